"""Wraps the models for one query, to record every answer and to call a model only for uncached ones."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import numpy as np

from cascade.common.vectors import unit
from cascade.errors import ModelError, TransientModelError
from cascade.evaluation.running.answers import Answers, CachedAnswer, digest
from cascade.footage import Footage
from cascade.results import Stage
from cascade.roles import Models, Vector
from cascade.search.replies import read_description, read_scores, read_verdict

_UNRESOLVED_RETRIES = 10


class Recorder:
    """The cascade may run on a recorder many times. No call is repeated within a query, even if it failed."""

    def __init__(self, edit: str, models: Models, answers: Answers) -> None:
        self._edit, self._models, self._answers = edit, models, answers
        self.edit_scores: dict[str, float | None] = {}
        self.description_scores: dict[str, float | None] = {}
        self.seconds: dict[Stage, float] = defaultdict(float)
        """The models' time by stage. A cached answer counts with the time that it first took."""
        self.retries = 0
        self._vectors: dict[str, Vector] = {}
        self._descriptions: list[asyncio.Task[str]] = []
        self._verdicts: dict[str, asyncio.Task[str]] = {}
        self._descriptions_given = 0

    def start_run(self) -> Models:
        self._descriptions_given, real = 0, self._models
        return Models(self, real.reranker and self, real.describer and self, real.verifier and self)

    async def descriptions(self) -> list[str | None]:
        """Also awaits a description that a bypass left running, or every resumed run would ask for it again."""
        return [await _reply(task) for task in self._descriptions]

    async def verdicts(self) -> dict[str, str | None]:
        return {clip: await _reply(task) for clip, task in self._verdicts.items()}

    def cancel(self) -> None:
        for task in (*self._descriptions, *self._verdicts.values()):
            task.cancel()

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        async def ask() -> bytes:
            return unit(await self._models.embedder.embed_query(source, text)).tobytes()

        # An early description starts now even if this answer is known, so a resumed run records what a first one does.
        await asyncio.sleep(0)
        question = digest("embed", source and source.cache_key, text)
        if question not in self._vectors:
            self._vectors[question] = np.frombuffer(await self._answer("embed", question, ask), np.float32)
        return self._vectors[question]

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        table = self.edit_scores if text == self._edit else self.description_scores
        new = [candidate for candidate in candidates if candidate.clip not in table]
        table.update({candidate.clip: None for candidate in new})
        for candidate, kept in zip(new, await self._scores(text, source, new), strict=True):
            table[candidate.clip] = self._use("rerank", kept)
        scores = [score for candidate in candidates if (score := table[candidate.clip]) is not None]
        if len(scores) < len(candidates):
            raise ModelError("this page has failed before")
        return scores

    async def describe(self, source: Footage, edit: str) -> str:
        describer, number = self._models.describer, self._descriptions_given
        assert describer is not None
        self._descriptions_given += 1
        if number == len(self._descriptions):
            question = digest("describe", source.cache_key, edit, number)
            work = self._generate("describe", question, lambda: describer.describe(source, edit), _is_description)
            self._descriptions.append(asyncio.create_task(work))
        return await asyncio.shield(self._descriptions[number])

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        verifier = self._models.verifier
        assert verifier is not None
        if candidate.clip not in self._verdicts:
            question = digest("verify", source.cache_key, edit, candidate.cache_key)
            work = self._generate("verify", question, lambda: verifier.verify(source, edit, candidate), _is_verdict)
            self._verdicts[candidate.clip] = asyncio.create_task(work)
        return await self._verdicts[candidate.clip]

    async def _scores(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> list[CachedAnswer]:
        assert self._models.reranker is not None
        questions = {digest("rerank", text, source and source.cache_key, c.cache_key): c for c in candidates}
        kept = {question: found for question in questions if (found := self._answers.get(question))}
        if unknown := [question for question in questions if question not in kept]:
            started = time.perf_counter()
            scores = await self._models.reranker.score(text, source, [questions[question] for question in unknown])
            share = (time.perf_counter() - started) / len(unknown)
            for question, score in zip(unknown, read_scores(scores, len(unknown)), strict=True):
                kept[question] = self._answers.put(question, score, share)
        return [kept[question] for question in questions]

    async def _generate(
        self, stage: Stage, question: str, ask: Callable[[], Awaitable[str]], resolved: Callable[[str], bool]
    ) -> str:
        for attempt in range(_UNRESOLVED_RETRIES):
            try:
                if resolved(reply := str(await self._answer(stage, digest(question, attempt), ask))):
                    return reply
            except TransientModelError:
                # The role has already retried this one.
                raise
            except ModelError:
                pass
            self.retries += 1
        return str(await self._answer(stage, digest(question, _UNRESOLVED_RETRIES), ask))

    async def _answer(self, stage: Stage, question: str, ask: Callable[[], Awaitable[bytes | str]]) -> Any:
        if (kept := self._answers.get(question)) is None:
            started = time.perf_counter()
            kept = self._answers.put(question, await ask(), time.perf_counter() - started)
        return self._use(stage, kept)

    def _use(self, stage: Stage, kept: CachedAnswer) -> Any:
        self.seconds[stage] += kept.seconds
        return kept.value


def _is_description(reply: str) -> bool:
    return read_description(reply) is not None


def _is_verdict(reply: str) -> bool:
    return read_verdict(reply) != "unclear"


async def _reply(task: asyncio.Task[str]) -> str | None:
    try:
        return await task
    except Exception:
        return None
