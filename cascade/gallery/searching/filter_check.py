"""Checks a filter against a gallery's metadata keys, and warns of unknown keys and mismatched types."""

import asyncio
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cascade.errors import CovrageError
from cascade.format.layout import Generation
from cascade.format.metadata import BUILT_IN_KEYS
from cascade.gallery.service.gallery_service import GalleryService
from cascade.milvus.filters import Use, as_operator, compile_filter, has_built_in_key, suggestion, uses
from cascade.milvus.known_keys import SAMPLE, Keys, Kind, Sample, keys_of, kind

_MOST_KEYS = 20
_YEAR_OR_MONTH = re.compile(r"\d{4}(-\d\d)?")
_LOCAL_DATE = re.compile(r"\d\d?([-/.])\d\d?\1\d\d")
_DATES: set[Kind] = {"ISO dates", "ISO dates with times"}


class FilterCheck:
    def __init__(self, gallery_service: GalleryService, generation: Generation, conditions: object, depth: int) -> None:
        self._gallery_service, self._generation = gallery_service, generation
        self._conditions, self._depth = conditions, depth
        self._uses: list[Use] = []
        self._lowered: set[str] = set()

    async def expression(self) -> str:
        """Compiles the filter. A key that no video has as spelled is read in lower case, as table columns are."""
        if self._conditions is None:
            return ""
        self._uses = await asyncio.to_thread(uses, self._conditions, self._depth)
        if has_built_in_key(self._conditions):
            await self._gallery_service.upgrade(self._generation)
        for key in sorted({use.key for use in self._uses if use.key != use.key.lower()})[:_MOST_KEYS]:
            if not await self._gallery_service.has_key(self._generation, key):
                self._lowered.add(key)
        return await asyncio.to_thread(compile_filter, self._conditions, self._depth, self._lowered)

    async def warnings(self, found: Iterable[Mapping[str, Any]], deadline: float | None = None) -> list[str]:
        """Returns the warnings. The gallery is sampled only if `found`, the hits' metadata, leaves a key in doubt."""
        found = list(found)
        if not self._uses or not (doubts := await asyncio.to_thread(self._doubts, found)):
            return []
        try:
            async with asyncio.timeout_at(deadline):
                sample = await self._gallery_service.sample_keys(self._generation)
        except (TimeoutError, CovrageError):
            # The search has its results, so it must not fail for the sake of a warning.
            return []
        return await asyncio.to_thread(self._remarks, doubts, found, sample)

    def _doubts(self, found: Sequence[Mapping[str, Any]]) -> list[Use]:
        """Returns the tests that no hit has a fitting value for."""
        doubts: dict[str, list[Use]] = {}
        for use in self._uses:
            doubts.setdefault(self._stored(use), []).append(use)
        tried = set()
        for metadata in found:
            for key, examples in keys_of([metadata]).items():
                # Whether a test fits depends only on the kinds of value that its key holds.
                if key in doubts and (kinds := (key, *examples)) not in tried:
                    tried.add(kinds)
                    doubts[key] = [use for use in doubts[key] if not _fits(use, examples)]
            if not any(doubts.values()):
                break
        return [use for of_key in doubts.values() for use in of_key]

    def _remarks(self, doubts: list[Use], found: Sequence[Mapping[str, Any]], sample: Sample) -> list[str]:
        keys = sample.keys | {key: sample.keys.get(key, {}) | examples for key, examples in keys_of(found).items()}
        remarks = {use.key: use for use in doubts if not _fits(use, keys.get(self._stored(use)))}
        texts = (self._remark(use, keys, sample, bool(found)) for use in list(remarks.values())[:_MOST_KEYS])
        return list(filter(None, texts))

    def _stored(self, use: Use) -> str:
        return use.key.lower() if use.key in self._lowered else use.key

    def _remark(self, use: Use, keys: Keys, sample: Sample, has_hits: bool) -> str | None:
        key = repr(use.key[:80])
        if examples := keys.get(self._stored(use)):
            held, example = next(iter(examples.items()))
            advice = ""
            if held == "ISO dates with times" and kind(use.value) == "ISO dates":
                advice = "; for that whole day, give it as both $gte and $lte"
            elif any(_LOCAL_DATE.match(str(value)) for value in examples.values()):
                advice = "; index the videos again with --metadata, which stores dates as ISO"
            return f"the filter compares {key} with {use.value!r:.40}, but it holds {held} such as {example!r}{advice}"
        near = _near(use.key, keys)
        if sample.whole:
            return f"no video has the key {key}{near}"
        # In a large gallery, a key that the sample lacks may only be rare.
        return f"no video of the {SAMPLE} that were checked has the key {key}{near}" if near or not has_hits else None


def _fits(use: Use, examples: Mapping[Kind, object] | None) -> bool:
    """Whether the key is there, with values that the filter's value can be compared with."""
    if examples is None:
        return False
    wanted = kind(use.value)
    if wanted == "nothing" or not examples:
        return True
    if use.is_bound and wanted in _DATES:
        return not _DATES.isdisjoint(examples)
    if use.is_bound and isinstance(use.value, str) and _YEAR_OR_MONTH.fullmatch(use.value):
        return not _DATES.isdisjoint(examples) or "other text" in examples
    return wanted in examples


def _near(key: str, keys: Keys) -> str:
    first, *rest = key.split(".")
    for word in (*reversed(rest), first):
        if operator := as_operator(word):
            return f"; did you mean {operator!r} for {word!r}?"
    return suggestion(key, [*BUILT_IN_KEYS, *keys])
