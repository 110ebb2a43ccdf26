"""Nested spans of time. They give a search's trace its breakdown, and a server can also export them.

A span starts only inside another, so code that runs outside any search or traced request records nothing.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from contextvars import ContextVar
from time import perf_counter
from typing import Literal, Protocol, Self, get_args

Activity = Literal["model", "decoding", "storage", "waiting", "other"]
"""What time is spent on. A moment in which several go on counts for the one that comes first here."""
Interval = tuple[float, float, Activity]
"""A start, an end and what went on between them."""
Attribute = str | int | bool

_ACTIVITIES: tuple[Activity, ...] = get_args(Activity)
_current: ContextVar["Span | None"] = ContextVar("span", default=None)


class Exported(Protocol):
    """A span's counterpart in a tracing system."""

    @property
    def trace_id(self) -> str: ...

    def headers(self) -> dict[str, str]:
        """Returns the headers with which another process continues the trace from this span."""

    def child(self, name: str, activity: Activity, is_call: bool) -> "Exported": ...

    def set(self, name: str, value: Attribute) -> None: ...

    def end(self, error: BaseException | None) -> None: ...


class Span:
    """Its activity holds for the time that none of its children covers. In a `with` block it is the current span."""

    def __init__(self, activity: Activity = "other", exported: Exported | None = None, *, timed: bool = False) -> None:
        """Only a `timed` span keeps its children, which are then timed too."""
        self.activity, self.exported, self.timed = activity, exported, timed
        self.started, self.ended = perf_counter(), math.inf
        self.root = self
        """The outermost span that is timed together with this one."""
        self._children: list[Span] = []

    def __enter__(self) -> Self:
        self._outer = _current.get()
        _current.set(self)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        _current.set(self._outer)
        self.end(error)

    def child(self, name: str, activity: Activity | None = None, *, is_call: bool = False) -> "Span":
        """Starts a span inside this one, by default of the same activity. `is_call` marks a call to another process."""
        activity = activity or self.activity
        child = Span(activity, self.exported and self.exported.child(name, activity, is_call), timed=self.timed)
        child.root = self.root
        if self.timed:
            self._children.append(child)
        return child

    def set(self, **attributes: Attribute) -> None:
        """Adds attributes for export. They leave the service, so they must never hold a user's text or a secret."""
        if self.exported:
            for name, value in attributes.items():
                self.exported.set(f"covrage.{name}", value)

    def end(self, error: BaseException | None = None) -> None:
        """Ends the span, unless it has ended. Any thread may call this."""
        now = perf_counter()
        if self.ended == math.inf:
            self.ended = now
            if self.exported:
                self.exported.end(error)

    def add(self, intervals: Iterable[Interval], shift: float = 0) -> None:
        """Adds children that were timed elsewhere, and are not exported. `shift` converts their times to our clock."""
        if self.timed:
            for started, ended, activity in intervals:
                child = Span(activity)
                child.started, child.ended = started + shift, ended + shift
                self._children.append(child)

    def add_earlier_wait(self, seconds: float) -> None:
        """Moves the span's start back by a wait in another process."""
        if seconds > 0:
            self.started -= seconds
            self.add([(0, seconds, "waiting")], self.started)

    def intervals(self, since: float = -math.inf, until: float = math.inf) -> Iterator[Interval]:
        """Yields what went on in the span between two times. The intervals of concurrent children overlap."""
        since, until = max(since, self.started), min(until, self.ended)
        covered = since
        for child in sorted(self._children, key=lambda child: child.started):
            if covered < (gap_end := min(child.started, until)):
                yield covered, gap_end, self.activity
            covered = max(covered, child.ended)
            yield from child.intervals(since, until)
        if covered < until:
            yield covered, until, self.activity

    def breakdown(self, since: float, until: float) -> dict[Activity, float]:
        """Divides the time between two moments among the activities, so that the parts add up to it."""
        edges = [
            (moment, change, activity)
            for started, ended, activity in self.intervals(since, until)
            for moment, change in ((started, 1), (ended, -1))
        ]
        running, seconds = dict.fromkeys(_ACTIVITIES, 0), dict.fromkeys(_ACTIVITIES, 0.0)
        for moment, change, activity in sorted([*edges, (until, 0, "other")]):
            seconds[next(filter(running.get, _ACTIVITIES), "other")] += moment - since
            running[activity] += change
            since = moment
        return {activity: part for activity, part in seconds.items() if part}


def current() -> Span | None:
    """Returns the current span, if any. A task that outlives the search or request that started it has none."""
    span = _current.get()
    return span if span and span.root.ended == math.inf else None


def span(name: str, activity: Activity | None = None, *, is_call: bool = False) -> AbstractContextManager[Span | None]:
    """Times a block as a child of the current span, if there is one."""
    parent = current()
    return parent.child(name, activity, is_call=is_call) if parent else nullcontext()


def timed(name: str) -> AbstractContextManager[Span]:
    """Starts a span that keeps all that happens inside it. Inside such a span, it gives that one."""
    parent = current()
    if parent and parent.timed:
        return nullcontext(parent.root)
    return Span(
        "other", parent.exported.child(name, "other", False) if parent and parent.exported else None, timed=True
    )


@asynccontextmanager
async def holding(lock: asyncio.Lock | asyncio.Semaphore, queue: str) -> AsyncIterator[None]:
    """Holds the lock for a block. Any wait for it is a span, with `queue` as its name."""
    with span(queue, "waiting") if lock.locked() else nullcontext():
        await lock.acquire()
    try:
        yield
    finally:
        lock.release()
