"""The nearest clips that a query may be shown: whole videos only, no source, no overlaps and no copies."""

import json
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cascade.milvus.collection import Collection, most_rows
from cascade.milvus.filters import join
from cascade.milvus.rows import HIT_FIELDS, Row, clip_id_of, key_of
from cascade.queries import Group
from cascade.roles import Vector

# Extra rows are fetched in case the source is among them, so that most searches ask Milvus once.
_SPARE = 4
# Clips that only touch, give or take rounding, do not overlap.
_TOUCH_SECONDS = 0.002
# A search stops looking for further copies of a hit that has this many.
_ENOUGH_COPIES = 1000
# Copies that were embedded apart differ in similarity by less than this.
_ROUNDING = 0.01


class Span(NamedTuple):
    """A video, or a range of it. It is known by its content, so it stands for its copies too."""

    sha256: str
    start: float = -math.inf
    end: float = math.inf


@dataclass(frozen=True)
class Mask:
    """The footage that a query is not shown: its source, and the clips that it names."""

    spans: frozenset[Span] = frozenset()

    @classmethod
    def of(cls, sha256: str, start: float = -math.inf, end: float = math.inf) -> "Mask":
        return cls(frozenset([Span(sha256, start, end)]))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.spans | other.spans)

    def __len__(self) -> int:
        return len(self.spans)

    def hides(self, row: Row) -> bool:
        return any(
            row["sha256"] == sha256 and (row["clips"] == 1 or _overlap(row, start, end))
            for sha256, start, end in self.spans
        )

    def expression(self) -> str:
        """Returns an expression for the rows that `hides` is true of."""
        whole = sorted(span.sha256 for span in self.spans if span == Span(span.sha256))
        ranges = [
            f'(sha256 == "{sha256}" and (clips == 1 or '
            f"(start < {end - _TOUCH_SECONDS:.9f} and end > {start + _TOUCH_SECONDS:.9f})))"
            for sha256, start, end in sorted(span for span in self.spans if span != Span(span.sha256))
        ]
        return join("or", [f"(sha256 in {json.dumps(whole)})", *ranges] if whole else ranges)


async def nearest(
    collection: Collection, vector: Vector, count: int, expression: str, mask: Mask, group: Group
) -> list[list[Row]]:
    """Returns a list for each hit: its row, followed by the rows of its copies.

    Milvus is asked until there are enough hits, each time for rows that can still add to them.
    """
    limit, looked_again = count + _SPARE + len(mask), False
    seen: list[Row] = []
    revisions: dict[str, str] = {}
    # If Milvus picks each video's best clip, it must not pick one that is hidden.
    left_out = [mask.expression()] if mask and group == "video" else []
    while True:
        limit = min(limit, most_rows(HIT_FIELDS))
        where = " and ".join(filter(None, [expression, f"(not {join('or', left_out)})" if left_out else ""]))
        found = await collection.search(vector, limit, where, best_clips=group == "video" and not looked_again)
        now = await _revisions(collection, found, revisions)
        if not looked_again and any(now.get(row["video"]) != row["revision"] for row in found):
            # A video was replaced between the two reads, and neither of its revisions would be shown.
            looked_again = True
            continue
        seen, revisions = seen + found, now
        current = [row for row in seen if revisions.get(row["video"]) == row["revision"]]
        kept = folded([row for row in current if not mask.hides(row)], group)
        # Copies rank side by side, so the last hit's copies are complete only once another hit follows it.
        if len(kept) > count or len(found) < limit:
            return kept[:count]
        left_out = [*([mask.expression()] if mask else []), *_used_up(seen, kept, group)]
        limit *= 4


async def vectors_of(collection: Collection, hits: list[Row]) -> dict[str, Vector]:
    """Returns each hit's stored vector, by the clip's id. A hit that has been removed meanwhile is left out."""
    ids = {key_of(row["video"], row["revision"], row["number"]): clip_id_of(row) for row in hits}
    stored = await collection.page("a", len(ids), ["vector"], f"key in {json.dumps(list(ids))}")
    vectors = {row["key"]: np.asarray(row["vector"], np.float32) for row in stored}
    return {clip: vectors[key] for key, clip in ids.items() if key in vectors}


async def _revisions(collection: Collection, found: list[Row], known: dict[str, str]) -> dict[str, str]:
    """Adds the current revisions of the rows' videos. Known ones stay, so that no video is shown in two."""
    revisions = {row["video"]: row["revision"] for row in found if row["number"] == 0} | known
    if unknown := {row["video"] for row in found} - revisions.keys():
        revisions |= await collection.revisions(sorted(unknown))
    return revisions


def _used_up(seen: list[Row], kept: list[list[Row]], group: Group) -> list[str]:
    """Returns expressions for the rows that can add no hit and no copy, which include all that were seen."""
    farthest = min(row["similarity"] for row in seen)
    contents: dict[str, set[str]] = defaultdict(set)
    shown: dict[str, int] = {}
    for hit, *copies in kept:
        number, has_enough = hit["number"], len(copies) >= _ENOUGH_COPIES
        if group == "video":
            is_complete = has_enough or hit["similarity"] > farthest + _ROUNDING
            contents["number >= 0" if is_complete else f"number != {number}"].add(hit["sha256"])
            shown[hit["sha256"]] = number
        elif has_enough:
            contents[f"number == {number}"].add(hit["sha256"])
    others = (row for row in seen if shown.get(row["sha256"], row["number"]) == row["number"])
    keys = [key_of(row["video"], row["revision"], row["number"]) for row in others]
    by_content = [f"(sha256 in {json.dumps(sorted(hashes))} and {clips})" for clips, hashes in contents.items()]
    return [f"(key in {json.dumps(keys)})", *by_content]


def folded(found: list[Row], group: Group) -> list[list[Row]]:
    """Groups each hit with its copies. Of one video's clips that overlap, only the most similar stays."""
    kept: list[dict[str, Row]] = []
    by_video: dict[str, dict[int, tuple[Row, dict[str, Row]]]] = defaultdict(dict)
    # Ties go by id, so that the order does not depend on how Milvus was filled.
    for row in sorted(found, key=lambda row: (-row["similarity"], row["video"], row["number"])):
        better = by_video[row["video" if group == "none" else "sha256"]]
        if row["number"] in better:
            better[row["number"]][1].setdefault(row["video"], row)
        elif not any(group == "video" or _overlap(row, other["start"], other["end"]) for other, _ in better.values()):
            kept.append({row["video"]: row})
            better[row["number"]] = row, kept[-1]
    # Copies that were embedded apart differ by rounding, which must not choose the one that is shown.
    return [
        [{**copies[video], "similarity": next(iter(copies.values()))["similarity"]} for video in sorted(copies)]
        for copies in kept
    ]


def _overlap(row: Row, start: float, end: float) -> bool:
    return bool(row["start"] < end - _TOUCH_SECONDS and start < row["end"] - _TOUCH_SECONDS)
