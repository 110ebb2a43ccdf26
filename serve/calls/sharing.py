"""Runs identical concurrent calls once, and caches good answers for later callers.

Both belong to one cascade replica, which learns of a changed model from its next reply. A shared call is cancelled only
when all its callers have left. Descriptions and verdicts are sampled, so the cache also makes a repeated search repeat
its answer.
"""

import asyncio
import hashlib
import json
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cachetools import LRUCache

from cascade.common import timing
from cascade.common.caches import keep
from cascade.common.tasks import failed

T = TypeVar("T")
Question = Sequence[str | None]

# The overhead of an entry: its key, and the cache's own bookkeeping.
_ENTRY_BYTES = 400


def answer_cache(size: int) -> LRUCache[Any, Any]:
    return LRUCache(size, getsizeof=lambda answer: _ENTRY_BYTES + sys.getsizeof(answer))


@dataclass(eq=False)
class _Call:
    keys: list[bytes]
    task: asyncio.Future[Sequence[Any]]
    waiting: int = 0


class Shared(Generic[T]):
    """Shares and caches the answers to one kind of call."""

    def __init__(self, cache: LRUCache[Any, Any], model: Callable[[], str], is_good: Callable[[T], bool]) -> None:
        """`model` names the model that answered last. Only answers that pass `is_good` are cached."""
        self.hits = self.misses = 0
        self._cache, self._model, self._is_good = cache, model, is_good
        self._calls: dict[bytes, _Call] = {}

    async def one(self, question: Question, work: Callable[[], Awaitable[T]]) -> T:
        async def as_batch(_: Sequence[int]) -> list[T]:
            return [await work()]

        return (await self.many([question], as_batch))[0]

    async def many(
        self, questions: Sequence[Question], work: Callable[[Sequence[int]], Awaitable[Sequence[T]]]
    ) -> list[T]:
        """Returns an answer for each question. `work` gets the positions of those neither cached nor in flight."""
        keys = [hashlib.blake2b(json.dumps(question).encode(), digest_size=20).digest() for question in questions]
        model = self._model()
        answers: dict[bytes, T] = {key: self._cache[model, key] for key in keys if (model, key) in self._cache}
        new = {key: place for place, key in enumerate(keys) if key not in answers and key not in self._calls}
        self.hits, self.misses = self.hits + len(keys) - len(new), self.misses + len(new)
        if new:
            self._launch(list(new), work(list(new.values())))
        calls = list(dict.fromkeys(self._calls[key] for key in keys if key not in answers))
        for call in calls:
            call.waiting += 1
        try:
            for call in calls:
                with nullcontext() if call.keys[0] in new else timing.span("shared call", "waiting"):
                    await asyncio.wait([call.task])
                if call.task.exception() and not set(call.keys) <= set(keys):
                    # The cause may be a question that this caller never asked.
                    return list(await work(range(len(keys))))
                answers.update(zip(call.keys, call.task.result(), strict=True))
        finally:
            for call in calls:
                self._leave(call)
        return [answers[key] for key in keys]

    def _launch(self, keys: list[bytes], work: Awaitable[Sequence[T]]) -> None:
        call = _Call(keys, asyncio.ensure_future(work))
        self._calls.update(dict.fromkeys(keys, call))
        call.task.add_done_callback(lambda _: self._on_done(call))

    def _on_done(self, call: _Call) -> None:
        self._forget(call)
        if failed(call.task) or len(call.task.result()) != len(call.keys):
            return
        for key, answer in zip(call.keys, call.task.result(), strict=True):
            if self._is_good(answer):
                keep(self._cache, (self._model(), key), answer)

    def _leave(self, call: _Call) -> None:
        """Cancels and forgets the work when its last caller leaves, so that no newcomer joins a cancelled call."""
        call.waiting -= 1
        if not call.waiting and call.task.cancel():
            self._forget(call)

    def _forget(self, call: _Call) -> None:
        for key in call.keys:
            if self._calls.get(key) is call:
                del self._calls[key]
