"""Which keys a gallery's metadata has, learned from a bounded sample of its videos."""

import asyncio
import json
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from cachetools import TTLCache

from cascade.format.metadata import Scalar, present, values_by_path
from cascade.milvus.collection import Collection

T = TypeVar("T")
Kind = Literal["numbers", "ISO dates", "ISO dates with times", "other text", "true or false", "nothing"]
Keys = dict[str, dict[Kind, Scalar]]
"""For each metadata key, an example of each kind of value that it holds."""

SAMPLE = 500
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.ASCII)


@dataclass(frozen=True)
class Sample:
    keys: Keys
    whole: bool
    """Whether the sample holds every video that has metadata."""


class SampleCache(Generic[T]):
    """Caches what a sample of a gallery showed, since reading one takes longer than a search."""

    def __init__(self, learn: Callable[[Collection], Awaitable[tuple[T, bool]]], seconds: float) -> None:
        """`learn` also says whether it saw the whole gallery. If it did not, its answer is kept for `seconds`."""
        self._learn = learn
        # A small gallery's answer expires at once after a write from this process, and soon after another's.
        self._small: TTLCache[tuple[str, int], T] = TTLCache(64, ttl=5)
        self._large: TTLCache[str, T] = TTLCache(64, ttl=seconds)

    async def of(self, collection: Collection) -> T:
        version = collection.name, collection.writes
        if known := self._large.get(collection.name) or self._small.get(version):
            return known
        found, whole = await self._learn(collection)
        if whole:
            self._small[version] = found
        else:
            self._large[collection.name] = found
        return found


async def _sample(collection: Collection) -> tuple[Sample, bool]:
    rows = await collection.heads('metadata != "{}"', ["metadata"], SAMPLE + 1)
    whole = len(rows) <= SAMPLE
    keys = await asyncio.to_thread(keys_of, (json.loads(row["metadata"]) for row in rows[:SAMPLE]))
    return Sample(keys, whole), whole


class KnownKeys:
    def __init__(self) -> None:
        self.sample = SampleCache(_sample, seconds=600).of
        self._held: TTLCache[tuple[str, str], bool] = TTLCache(4096, ttl=60)

    async def has(self, collection: Collection, key: str) -> bool:
        """Whether any video has the key, also beyond the sample."""
        sample = await self.sample(collection)
        if sample.whole or key in sample.keys:
            return key in sample.keys
        facet = present(key)
        if (held := self._held.get((collection.name, facet))) is None:
            found = await collection.heads(f'(exists $meta["{facet}"])', ["key"], 1)
            held = self._held[collection.name, facet] = bool(found)
        return held


def keys_of(videos: Iterable[Mapping[str, Any]]) -> Keys:
    keys: Keys = {}
    for metadata in videos:
        for path, value in values_by_path(metadata):
            examples = keys.setdefault(path, {})
            if (found := kind(value)) != "nothing":
                examples.setdefault(found, value[:40] if isinstance(value, str) else value)
    return keys


def kind(value: object) -> Kind:
    if isinstance(value, str):
        found = _ISO.fullmatch(value)
        if not found:
            return "other text"
        return "ISO dates with times" if found[1] else "ISO dates"
    if isinstance(value, bool):
        return "true or false"
    return "numbers" if isinstance(value, int | float) else "nothing"
