"""The keys that a filter can use and their values, from a bounded sample of a gallery."""

import asyncio
import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any

from cascade.format.metadata import BUILT_IN, BUILT_IN_KEYS, extremes, from_ordinal, values_by_path
from cascade.milvus import rows
from cascade.milvus.collection import Collection
from cascade.milvus.known_keys import kind
from cascade.records import GalleryKeys, KeyInfo, KeyKind

SAMPLE = 1000
_MOST_KEYS, _MOST_VALUES, _LONGEST_VALUE = 200, 50, 200
_KINDS: dict[str, KeyKind] = {
    "numbers": "number",
    "ISO dates": "date",
    "ISO dates with times": "date",
    "other text": "text",
    "true or false": "boolean",
}
# A row holds these built-in keys only as facets. Each maps to an example of its type.
_MEASURES: dict[str, str | float] = {"$duration": 0, "$width": 0, "$height": 0, "$recorded": ""}
_FACETS = {key: extremes(BUILT_IN + key, like)[0] for key, like in _MEASURES.items()}
_FIELDS = ["key", "metadata", *_FACETS.values()]


async def key_values(collection: Collection) -> tuple[GalleryKeys, bool]:
    """Returns the sampled keys and values, and whether the sample is the whole gallery."""
    videos, _ = await collection.counts()
    whole = videos <= SAMPLE
    # A revision is a random token, so this is a random sample. The first rows would all be from one folder.
    drawn = "" if whole else f'revision < "{(SAMPLE << 32) // videos:08x}"'
    heads = await collection.heads(drawn, _FIELDS, 2 * SAMPLE)
    return await asyncio.to_thread(_summary, heads, whole=whole), whole


def _summary(heads: list[rows.Row], *, whole: bool) -> GalleryKeys:
    # Values are counted with their kind, since to Python True equals 1.
    values: dict[str, Counter[tuple[KeyKind, Any]]] = defaultdict(Counter)
    lists: set[str] = set()
    for head in heads:
        own = (pair for pair in values_by_path(json.loads(head["metadata"])) if not pair[0].startswith("$"))
        for key, value in chain(_built_in(head), own):
            if isinstance(value, list):
                lists.add(key)
            elif found := _KINDS.get(kind(value)):
                values[key]["text" if key == "$folder" else found, value] += 1
    common = sorted(values.keys() - {*BUILT_IN_KEYS}, key=lambda key: (-values[key].total(), key))
    keys = [*(key for key in BUILT_IN_KEYS if key in values), *sorted(common[:_MOST_KEYS])]
    return GalleryKeys(
        keys=[_described(key, values[key], key in lists) for key in keys], complete=whole and len(common) <= _MOST_KEYS
    )


def _built_in(head: rows.Row) -> Iterator[tuple[str, Any]]:
    yield from (("$folder", folder) for folder in rows.folders(rows.video_id(head["key"])))
    yield from ((key, from_ordinal(head[facet], _MEASURES[key])) for key, facet in _FACETS.items() if head.get(facet))


def _described(key: str, counts: Counter[tuple[KeyKind, Any]], is_list: bool) -> KeyInfo:
    kinds: Counter[KeyKind] = Counter()
    for (found, _), count in sorted(counts.items()):
        kinds[found] += count
    usual = kinds.most_common(1)[0][0]
    ordered = [value for found, value in counts if found == usual] if usual in ("number", "date") else []
    common = (value for _, value in sorted(counts, key=lambda pair: (-counts[pair], pair)))
    return KeyInfo(
        key=key,
        kind="list" if is_list else usual,
        values=[value for value in common if len(str(value)) <= _LONGEST_VALUE][:_MOST_VALUES],
        min=min(ordered, default=None),
        max=max(ordered, default=None),
    )
