"""Which keys a gallery's metadata has, learned from a bounded sample of its videos."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from cachetools import TTLCache

from cascade.format.metadata import Scalar, present, values_by_path
from cascade.milvus.collection import Collection
from cascade.milvus.sample_cache import SampleCache

Kind = Literal["numbers", "ISO dates", "ISO dates with times", "other text", "true or false", "nothing"]
Keys = dict[str, dict[Kind, Scalar]]
"""By key, an example of each kind of value."""

SAMPLE = 500
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?", re.ASCII)


@dataclass(frozen=True)
class Sample:
    keys: Keys
    whole: bool
    """It has every video that has metadata."""


async def _sample(collection: Collection) -> tuple[Sample, bool]:
    rows = await collection.some('number == 0 and metadata != "{}"', ["metadata"], SAMPLE + 1)
    whole = len(rows) <= SAMPLE
    return Sample(keys_of(json.loads(row["metadata"]) for row in rows[:SAMPLE]), whole), whole


class KnownKeys:
    def __init__(self) -> None:
        self.sample = SampleCache(_sample, seconds=600).of
        self._held: TTLCache[tuple[str, str], bool] = TTLCache(4096, ttl=60)

    async def has(self, collection: Collection, key: str) -> bool:
        """Whether any video has the key, also beyond the sample."""
        sample = await self.sample(collection)
        if sample.whole or key in sample.keys:
            return key in sample.keys
        if (held := self._held.get((collection.name, key))) is None:
            found = await collection.some(f'number == 0 and (exists $meta["{present(key)}"])', ["key"], 1)
            held = self._held[collection.name, key] = bool(found)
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
        return "other text" if not found else "ISO dates with times" if found[1] else "ISO dates"
    return "true or false" if isinstance(value, bool) else "numbers" if isinstance(value, int | float) else "nothing"
