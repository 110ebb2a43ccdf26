"""Gives one piece of work to all who ask for it at once, and keeps good answers for those who ask later."""

import asyncio
import hashlib
import json
import sys
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cachetools import LRUCache

from cascade.common.caches import keep
from cascade.common.tasks import failed

T = TypeVar("T")
Question = Sequence[str | None]

# The key, and the cache's own records of an entry.
_ENTRY_BYTES = 400


def answer_cache(size: int) -> LRUCache[Any, Any]:
    return LRUCache(size, getsizeof=lambda answer: _ENTRY_BYTES + sys.getsizeof(answer))


@dataclass(eq=False)
class _Flight:
    keys: list[bytes]
    task: asyncio.Future[Sequence[Any]]
    waiting: int = 0


class Shared(Generic[T]):
    """The answers of one kind."""

    def __init__(self, cache: LRUCache[Any, Any], model: Callable[[], str], is_good: Callable[[T], bool]) -> None:
        """`model` names the one that answered last. `is_good` is false of a failure in disguise."""
        self.hits = self.misses = 0
        self._cache, self._model, self._is_good = cache, model, is_good
        self._flights: dict[bytes, _Flight] = {}

    async def one(self, question: Question, work: Callable[[], Awaitable[T]]) -> T:
        async def as_batch(_: Sequence[int]) -> list[T]:
            return [await work()]

        return (await self.many([question], as_batch))[0]

    async def many(
        self, questions: Sequence[Question], work: Callable[[Sequence[int]], Awaitable[Sequence[T]]]
    ) -> list[T]:
        """`work` is given the places of the questions that nobody has asked yet."""
        keys = [hashlib.blake2b(json.dumps(question).encode(), digest_size=20).digest() for question in questions]
        model = self._model()
        answers: dict[bytes, T] = {key: self._cache[model, key] for key in keys if (model, key) in self._cache}
        new = {key: place for place, key in enumerate(keys) if key not in answers and key not in self._flights}
        self.hits, self.misses = self.hits + len(keys) - len(new), self.misses + len(new)
        if new:
            self._launch(list(new), work(list(new.values())))
        flights = list(dict.fromkeys(self._flights[key] for key in keys if key not in answers))
        for flight in flights:
            flight.waiting += 1
        try:
            for flight in flights:
                await asyncio.wait([flight.task])
                if flight.task.exception() and not set(flight.keys) <= set(keys):
                    # The cause may be a question that this caller never asked.
                    return list(await work(range(len(keys))))
                answers.update(zip(flight.keys, flight.task.result(), strict=True))
        finally:
            for flight in flights:
                self._leave(flight)
        return [answers[key] for key in keys]

    def _launch(self, keys: list[bytes], work: Awaitable[Sequence[T]]) -> None:
        flight = _Flight(keys, asyncio.ensure_future(work))
        self._flights.update(dict.fromkeys(keys, flight))
        flight.task.add_done_callback(lambda _: self._land(flight))

    def _land(self, flight: _Flight) -> None:
        self._forget(flight)
        if failed(flight.task) or len(flight.task.result()) != len(flight.keys):
            return
        for key, answer in zip(flight.keys, flight.task.result(), strict=True):
            if self._is_good(answer):
                keep(self._cache, (self._model(), key), answer)

    def _leave(self, flight: _Flight) -> None:
        """The work ends with its last caller, and at once, so that no newcomer joins what is being cancelled."""
        flight.waiting -= 1
        if not flight.waiting and flight.task.cancel():
            self._forget(flight)

    def _forget(self, flight: _Flight) -> None:
        for key in flight.keys:
            if self._flights.get(key) is flight:
                del self._flights[key]
