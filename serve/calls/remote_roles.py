"""The model roles, over the handles of their deployments."""

import asyncio
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_delay, wait_random_exponential

from cascade.common import timing
from cascade.common.tasks import start, together
from cascade.errors import CovrageError, OverloadedError
from cascade.footage import Footage, Images
from cascade.models.transcriber import Heard
from cascade.roles import PROBES, Embedding, Neighbour, Space, Vector
from cascade.search.replies import read_scores
from cascade.video.speech.utterances import Sound
from serve.calls.workload import Reply

if TYPE_CHECKING:
    from serve.calls.remote import DeploymentClient

_Address = tuple[str, str, Footage | None]
"""A replica, a text and a source."""


class _Role:
    def __init__(self, remote: "DeploymentClient", retry_seconds: float) -> None:
        self.remote, self._retry_seconds = remote, retry_seconds
        self.model = ""
        """The identity of the model that answered last."""

    async def _call(self, method: str, *args: Any, replica: str = "") -> Any:
        reply: Reply = await self._send(replica, method, *args)
        self.model = reply.model
        self.remote.pool.heard(replica, reply.load)
        return reply.answer

    async def _send(self, replica: str, method: str, *args: Any) -> Any:
        if not self._retry_seconds:
            return await self.remote.call_on(replica, method, *args)
        retrying = AsyncRetrying(
            retry=retry_if_exception_type(OverloadedError),
            wait=wait_random_exponential(0.1, max=5),
            stop=stop_after_delay(self._retry_seconds),
            reraise=True,
        )
        return await retrying(self.remote.call_on, replica, method, *args)


class RemoteEmbedder(_Role):
    _space: Space | None = None

    async def space(self) -> Space:
        # The space is cached, since a new embedder means a redeployment, unless a model server is behind it.
        if self._space is None or PROBES in self._space.fingerprint:
            self._space = cast(Space, await self._call("space"))
        return self._space

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        return cast(Vector, await self._call("embed_query", source, text))

    async def embed_clip(self, clip: Footage) -> Embedding:
        return cast(Embedding, await self._call("behind_queries", "embed_clip", clip))

    async def add_context(self, clip: Embedding, neighbours: Sequence[Neighbour]) -> Embedding:
        return cast(Embedding, await self._call("behind_queries", "add_context", clip, neighbours))

    async def is_weak_match(self, text: str, source: Footage | None, clip: Footage) -> bool:
        return cast(bool, await self._call("is_weak_match", text, source, clip))

    async def probe(self, images: Images) -> Vector:
        route = ("behind_queries", "probe") if self._retry_seconds else ("probe",)
        return cast(Vector, await self._call(*route, images))


@dataclass
class _Batch:
    """The parts of pages that go to one replica in one call."""

    parts: list[list[Footage]]
    call: asyncio.Task[list[Sequence[float] | CovrageError]]
    waiting: int = 0


class RemoteReranker(_Role):
    def __init__(self, remote: "DeploymentClient", retry_seconds: float) -> None:
        super().__init__(remote, retry_seconds)
        self._unsent: dict[_Address, _Batch] = {}

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        """The page is split among the replicas."""
        scores = [0.0] * len(candidates)

        async def score_part(replica: str, places: list[int]) -> None:
            part = await self._score_part((replica, text, source), [candidates[place] for place in places])
            for place, score in zip(places, read_scores(part, len(places)), strict=True):
                scores[place] = score

        pool = self.remote.pool
        spread = pool.spread([candidate.key for candidate in candidates])
        await together(pool.start(name, len(places), score_part(name, places)) for name, places in spread.items())
        return scores

    async def _score_part(self, address: _Address, part: list[Footage]) -> Sequence[float]:
        """Scores a part of a page. Parts that start in one loop iteration share a call, to save CPU, but fail alone."""
        if (batch := self._unsent.get(address)) is None:
            parts: list[list[Footage]] = []
            batch = self._unsent[address] = _Batch(parts, start(self._post(address, parts)))
        place = len(batch.parts)
        batch.parts.append(part)
        batch.waiting += 1
        try:
            # The call's own spans lie under the first part.
            with timing.span("shared call", "waiting") if place else nullcontext():
                answer = (await asyncio.shield(batch.call))[place]
        finally:
            batch.waiting -= 1
            if not batch.waiting:
                batch.call.cancel()
        if isinstance(answer, CovrageError):
            raise answer
        return answer

    async def _post(self, address: _Address, parts: list[list[Footage]]) -> Any:
        del self._unsent[address]
        replica, text, source = address
        return await self._call("score", text, source, parts, replica=replica)


class RemoteTranscriber(_Role):
    async def transcribe(self, sound: Sound) -> Heard:
        return cast(Heard, await self._call("transcribe", sound))


class RemoteGenerator(_Role):
    async def describe(self, source: Footage, edit: str) -> str:
        return await self._generate(source, "describe", source, edit)

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        return await self._generate(candidate, "verify", source, edit, candidate)

    async def _generate(self, about: Footage, method: str, *args: Any) -> str:
        (replica,) = self.remote.pool.spread([about.key])
        return cast(str, await self.remote.pool.start(replica, 1, self._call(method, *args, replica=replica)))
