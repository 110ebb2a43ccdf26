"""The nearest clips that a query may be shown: whole videos only, no source, and no overlaps."""

import math
from collections import defaultdict
from dataclasses import dataclass

from cascade.milvus.collection import MAX_RESULTS, Collection
from cascade.milvus.rows import Row, head_key
from cascade.roles import Vector

# Room for a masked source, so that most searches ask Milvus once.
_SPARE = 4
# Clips that only touch, give or take rounding, do not overlap.
_TOUCH_SECONDS = 0.002


@dataclass(frozen=True)
class Mask:
    """The source of a query, known by its video's id or by its content."""

    video: str | None = None
    sha256: str | None = None
    start: float = -math.inf
    end: float = math.inf

    def hides(self, row: Row) -> bool:
        same = row["sha256"] == self.sha256 or (self.video is not None and row["video"] == head_key(self.video))
        return same and (row["clips"] == 1 or _overlap(row, self.start, self.end))


async def nearest(collection: Collection, vector: Vector, count: int, expression: str, mask: Mask) -> list[Row]:
    limit, looked_again = count + _SPARE, False
    while True:
        limit = min(limit, MAX_RESULTS)
        found = await collection.search(vector, limit, expression)
        current = await _of_current_revisions(collection, found)
        if len(current) < len(found) and not looked_again:
            # A video was replaced between the two reads, and neither of its revisions would be shown.
            looked_again = True
            continue
        kept = _best_of_overlapping([row for row in current if not mask.hides(row)])
        if len(kept) >= count or len(found) < limit or limit == MAX_RESULTS:
            return kept[:count]
        limit *= 4


async def _of_current_revisions(collection: Collection, found: list[Row]) -> list[Row]:
    revisions = {row["video"]: row["revision"] for row in found if row["number"] == 0}
    if unknown := {row["video"] for row in found} - revisions.keys():
        revisions |= await collection.revisions(sorted(unknown))
    return [row for row in found if revisions.get(row["video"]) == row["revision"]]


def _best_of_overlapping(found: list[Row]) -> list[Row]:
    kept: list[Row] = []
    by_video: dict[str, list[Row]] = defaultdict(list)
    # Ties go by id, so that the order does not depend on how Milvus was filled.
    for row in sorted(found, key=lambda row: (-row["similarity"], row["video"], row["number"])):
        better = by_video[row["video"]]
        if not any(row["number"] == other["number"] or _overlap(row, other["start"], other["end"]) for other in better):
            better.append(row)
            kept.append(row)
    return kept


def _overlap(row: Row, start: float, end: float) -> bool:
    return bool(row["start"] < end - _TOUCH_SECONDS and start < row["end"] - _TOUCH_SECONDS)
