"""What a caller knows of another deployment's replicas, and how it shares work among them."""

import asyncio
import hashlib
import math
import time
from collections import Counter, defaultdict
from collections.abc import Coroutine, Sequence
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

# A replica may run this far above the mean backlog before it loses a clip that it has cached.
_SLACK = 1.25


class Pool:
    def __init__(self) -> None:
        self.replicas: tuple[str, ...] = ()
        self._empty_since: float | None = None
        self._items: Counter[str] = Counter()

    def update(self, replicas: Sequence[str]) -> None:
        self.replicas = tuple(replicas)
        self._empty_since = None if replicas else self._empty_since or time.monotonic()

    def empty_for(self, seconds: float) -> bool:
        since = self._empty_since
        return since is not None and time.monotonic() - since >= seconds

    @property
    def backlog(self) -> int:
        """The items that this caller is waiting for."""
        return self._items.total()

    def start(self, replica: str, items: int, call: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Counts the items against the replica from now until the call ends."""
        self._items[replica] += items

        def release(_: object) -> None:
            self._items -= Counter({replica: items})

        task = asyncio.create_task(call)
        task.add_done_callback(release)
        return task

    def spread(self, keys: Sequence[str]) -> dict[str, list[int]]:
        """The places in `keys` for each replica: a key's own favourite, unless that has more than its share."""
        replicas = self.replicas or ("",)
        items = Counter({replica: self._items[replica] for replica in replicas})
        share = math.ceil((_SLACK * items.total() + len(keys)) / len(replicas))
        places = defaultdict(list)
        for place, key in enumerate(keys):
            chosen = max((replica for replica in replicas if items[replica] < share), key=lambda r: _affinity(key, r))
            items[chosen] += 1
            places[chosen].append(place)
        return places


@cache
def pool(app: str, deployment: str) -> Pool:
    """One for each process, kept current by the router."""
    return Pool()


def _affinity(key: str, replica: str) -> bytes:
    """Rendezvous hashing: every caller agrees, and a new replica takes only its own share of the keys."""
    return hashlib.blake2b(f"{replica}/{key}".encode(), digest_size=8).digest()
