"""The real cascade, with recorded answers in place of the models."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from cascade.common.textfiles import read_text, replacing
from cascade.errors import InputError, ModelError, explain
from cascade.footage import Footage, View
from cascade.policy import Policy
from cascade.results import SearchResult, Stage
from cascade.roles import Candidate, Models, Vector
from cascade.search.method import search
from cascade.search.replies import read_description
from cascade.search.steps import ResolvedQuery
from cascade.settings.profiles import Role

T = TypeVar("T")


# A data frame saves the id 12 as 12.0.
_Id = Annotated[
    str, BeforeValidator(lambda value: int(value) if isinstance(value, float) and value % 1 == 0 else value)
]


class Setup(BaseModel):
    """The profile, policy and servers with which a record's answers were made."""

    model_config = ConfigDict(frozen=True)

    profile: str
    policy: Policy
    left_out: list[Stage] = []
    """Stages that the profile has no model for."""
    remote: dict[Role, str] = {}
    """The roles that a model server answered, each with its model's name."""


class Record(BaseModel):
    """The models' answers for one query. Null is a failure; an absent key was never recorded."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    id: _Id
    source: _Id | None = None
    edit: str | None = None
    similarities: dict[str, float]
    edit_scores: dict[str, float | None] = {}
    description_scores: dict[str, float | None] = {}
    descriptions: list[str | None] = []
    verdicts: dict[str, str | None] = {}
    targets: list[_Id] = []
    recorded_with: Setup | None = None

    @cached_property
    def ranked(self) -> dict[str, float]:
        """The similarities in embedding order, without the source unless it is a target."""
        clips = [clip for clip in self.similarities if clip != self.source or clip in self.targets]
        clips.sort(key=lambda clip: -self.similarities[clip])
        return {clip: self.similarities[clip] for clip in clips}

    @cached_property
    def candidates(self) -> list[Candidate]:
        return [Candidate(clip, clip, clip, similarity) for clip, similarity in self.ranked.items()]


@dataclass(frozen=True)
class Replayed:
    result: SearchResult
    unrecorded: list[str]
    """The answers that the cascade asked for and the record lacks. Each counted as a failure."""


def read_records(file: Path) -> Iterator[Record]:
    text = read_text(file)
    if not text.strip():
        raise InputError(f"{file} is empty")
    # splitlines() would also split at characters that JSON allows inside a string.
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            yield Record.model_validate(json.loads(line))
        except ValidationError as error:
            raise InputError(f"{file}, line {number}: {explain(error)}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{file}, line {number} is not JSON; records go one to a line ({error})") from None


def write_records(file: Path, records: Iterable[Record]) -> None:
    with replacing(file) as stream:
        stream.writelines(json.dumps(record.model_dump(), separators=(",", ":")) + "\n" for record in records)


async def replay(record: Record, policy: Policy, top: int | None = None) -> Replayed:
    """Runs the cascade on a record. The result holds the whole ranking, unless `top` is given."""
    roles = RecordedRoles(record)
    result = await search(roles.job(policy, top), roles, roles.models)
    return Replayed(result, roles.unrecorded)


class RecordedRoles:
    """The source, the index and every model of one recorded query."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._descriptions_given = 0
        self.unrecorded: list[str] = []

    @property
    def models(self) -> Models:
        left_out = self._record.recorded_with.left_out if self._record.recorded_with else ()
        reranker, describer, verifier = (None if it in left_out else self for it in ("rerank", "describe", "verify"))
        return Models(self, reranker, describer, verifier)

    def job(self, policy: Policy, top: int | None = None) -> ResolvedQuery:
        record = self._record
        edit = record.edit if record.edit and record.edit.strip() else None
        source = None if record.source is None else self
        return ResolvedQuery(source, edit, policy, "replay", top=top or len(record.candidates))

    async def footage(self, view: View) -> Footage:
        return Footage(self._record.source or "", "", view)

    async def nearest(self, vector: Vector, count: int) -> Sequence[Candidate]:
        return self._record.candidates[:count]

    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        # The recorded similarities already hold all that the vector decided.
        return np.ones(1, np.float32)

    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        record = self._record
        if text != record.edit:
            return [self._look_up(record.description_scores, c.clip, "description score") for c in candidates]
        # A description can equal the edit, and then either table holds the pair's score.
        scores = record.description_scores | record.edit_scores if self._described_as(text) else record.edit_scores
        return [self._look_up(scores, candidate.clip, "edit score") for candidate in candidates]

    async def describe(self, source: Footage, edit: str) -> str:
        self._descriptions_given += 1
        replies = {str(number): reply for number, reply in enumerate(self._record.descriptions, 1)}
        return self._look_up(replies, str(self._descriptions_given), "description")

    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        return self._look_up(self._record.verdicts, candidate.clip, "verdict")

    def _described_as(self, text: str) -> bool:
        given = self._record.descriptions[: self._descriptions_given]
        return any(reply and read_description(reply) == text for reply in given)

    def _look_up(self, answers: Mapping[str, T | None], key: str, kind: str) -> T:
        if key not in answers:
            self.unrecorded.append(f"{kind} {key}")
            raise ModelError(f"{kind} {key} was not recorded")
        if (answer := answers[key]) is None:
            raise ModelError(f"{kind} {key} is a recorded failure")
        return answer
