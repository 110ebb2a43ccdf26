"""Searches of a gallery that never changes, so that every answer can be compared with the one before any fault."""

import itertools
from pathlib import Path
from typing import Any

import pytest

from cascade.results import Hit, SearchResult
from tests.drills.harness.run import Stuck
from tests.drills.harness.traffic import Traffic
from tests.service.clips import PAIRS, write_clip

GALLERY = "/v1/galleries/fixed"
# Batching changes the last digits of a real model's numbers.
_TOLERANCE = 1e-4


class Searches:
    def __init__(self, traffic: Traffic, folder: Path, clips: int) -> None:
        self._traffic = traffic
        source, *self._clips = [write_clip(folder, *pair) for pair in PAIRS[: clips + 1]]
        top = len(self._clips)
        self._requests: list[dict[str, Any]] = [
            {"json": {"video_id": self._clips[0].name, "edit": "make it yellow", "top": top}},
            {"json": {"edit": "something purple", "top": top}},
            {"data": {"edit": "make it blue", "top": top}, "files": {"video": source.read_bytes()}},
        ]
        self._turns = itertools.cycle(range(len(self._requests)))
        self._right: list[SearchResult] = []

    async def prepare(self) -> None:
        for clip in self._clips:
            if not await self._traffic.send("PUT", f"{GALLERY}/videos/{clip.name}", [201], content=clip.read_bytes()):
                raise Stuck(f"the gallery could not be filled: {self._traffic.causes}")
        for request in self._requests:
            response = await self._traffic.send("POST", f"{GALLERY}/search", [200], **request)
            result = response and SearchResult.model_validate_json(response.content)
            if not result or not result.results or result.trace.degraded:
                raise Stuck(f"a search failed before any fault: {result and result.trace} {self._traffic.causes}")
            self._right.append(result)

    async def one(self) -> bool:
        """Sends the next search, and says whether it gave its full, right answer."""
        turn = next(self._turns)
        response = await self._traffic.send("POST", f"{GALLERY}/search", [200], **self._requests[turn])
        if response is None:
            return False
        result = SearchResult.model_validate_json(response.content)
        outcome = judge(result, self._right[turn])
        self._traffic.run.require(outcome != "wrong", f"search {turn} gave a wrong answer: {result.results}")
        self._traffic.count(outcome, response)
        return outcome == "right"

    async def all_right(self) -> bool:
        return all([await self.one() for _ in self._requests])


def judge(result: SearchResult, right: SearchResult) -> str:
    """A degraded answer may have another order and lack scores, but must have the same clips and similarities."""
    if result.trace.degraded:
        similarities = {hit.id: hit.similarity for hit in result.results}
        sound = similarities == pytest.approx({hit.id: hit.similarity for hit in right.results}, abs=_TOLERANCE)
        return "degraded" if sound else "wrong"
    same = list(map(_facts, result.results)) == [pytest.approx(_facts(hit), abs=_TOLERANCE) for hit in right.results]
    return "right" if same else "wrong"


def _facts(hit: Hit) -> tuple[object, ...]:
    return hit.id, hit.similarity, hit.relevance, hit.verdict
