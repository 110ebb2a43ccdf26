"""What a caller knows of another deployment's replicas, and how it shares work among them."""

import asyncio
import hashlib
import math
import time
from collections import Counter, defaultdict, deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import cache
from statistics import fmean
from typing import Any, TypeVar

from cascade.common import tasks

T = TypeVar("T")

# A replica may run this far above the mean backlog before it loses a clip that it has cached. That applies only to
# the backlog beyond a few items each: below it, an uneven split leaves replicas idle while a search waits.
_SLACK, _FEW_ITEMS = 0.25, 4
# Other callers' work is judged by the last few replies, unless those are old.
_REPORTS, _REPORT_SECONDS = 8, 10


class Pool:
    def __init__(self) -> None:
        self.replicas: tuple[str, ...] = ()
        self.drain_seconds = 0.0
        """How long a replica that has left may go on with the calls that it has."""
        self._after_drain_tasks: set[asyncio.Task[None]] = set()
        self._empty_since: float | None = None
        self._items: Counter[str] = Counter()
        self._reports: deque[tuple[float, int]] = deque(maxlen=_REPORTS)

    def update(self, replicas: Sequence[str]) -> None:
        self.replicas = tuple(replicas)
        self._empty_since = None if replicas else self._empty_since or time.monotonic()

    def after_draining(self, action: Callable[[], Awaitable[None]]) -> None:
        async def later() -> None:
            await asyncio.sleep(self.drain_seconds)
            await action()

        self._after_drain_tasks.add(task := tasks.start(later()))
        task.add_done_callback(self._after_drain_tasks.discard)

    def empty_for(self, seconds: float) -> bool:
        since = self._empty_since
        return since is not None and time.monotonic() - since >= seconds

    @property
    def backlog(self) -> int:
        """The items that this caller is waiting for."""
        return self._items.total()

    def heard(self, replica: str, load: int) -> None:
        """Records the `load` that a replica reported with its answer: the items that it held, of all callers."""
        self._reports.append((time.monotonic(), max(load - self._items[replica], 0)))

    def room(self, items_each: int) -> int:
        """How many more items it would take to give each replica this many."""
        since = time.monotonic() - _REPORT_SECONDS
        of_others = fmean([items for when, items in self._reports if when > since] or [0])
        return max(round((items_each - of_others) * len(self.replicas)) - self.backlog, 0)

    def start(self, replica: str, items: int, call: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Counts the items against the replica from now until the call ends."""
        self._items[replica] += items

        def release(_: object) -> None:
            self._items -= Counter({replica: items})

        task = asyncio.create_task(call)
        task.add_done_callback(release)
        return task

    def spread(self, keys: Sequence[str]) -> dict[str, list[int]]:
        """Assigns each position in `keys` to the key's preferred replica, unless that has more than its share."""
        replicas = self.replicas or ("",)
        items = Counter({replica: self._items[replica] for replica in replicas})
        mean = items.total() / len(replicas)
        share = math.ceil((items.total() + len(keys)) / len(replicas) + _SLACK * max(mean - _FEW_ITEMS, 0))
        places = defaultdict(list)
        for place, key in enumerate(keys):
            chosen = max((replica for replica in replicas if items[replica] < share), key=lambda r: _affinity(key, r))
            items[chosen] += 1
            places[chosen].append(place)
        return places


@cache
def pool(app: str, deployment: str) -> Pool:
    """Returns this process's pool for the deployment, which the router keeps current."""
    return Pool()


def _affinity(key: str, replica: str) -> bytes:
    """Rendezvous hashing: every caller agrees, and a new replica takes only its own share of the keys."""
    return hashlib.blake2b(f"{replica}/{key}".encode(), digest_size=8).digest()
