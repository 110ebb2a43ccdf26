"""The nearest clips that a query may be shown: whole videos only, no source, no overlaps and no copies."""

import math
from collections import defaultdict
from dataclasses import dataclass

from cascade.milvus.collection import MAX_RESULTS, Collection
from cascade.milvus.rows import Row
from cascade.queries import Group
from cascade.roles import Vector

# Extra rows are fetched in case the source is among them, so that most searches ask Milvus once.
_SPARE = 4
# Clips that only touch, give or take rounding, do not overlap.
_TOUCH_SECONDS = 0.002


@dataclass(frozen=True)
class Mask:
    """The source of a query, known by its content, so that its copies are hidden too."""

    sha256: str | None = None
    start: float = -math.inf
    end: float = math.inf

    def hides(self, row: Row) -> bool:
        return row["sha256"] == self.sha256 and (row["clips"] == 1 or _overlap(row, self.start, self.end))


async def nearest(
    collection: Collection, vector: Vector, count: int, expression: str, mask: Mask, group: Group
) -> list[list[Row]]:
    """Returns a list for each hit: its row, followed by the rows of its copies."""
    limit, looked_again = count + _SPARE, False
    while True:
        limit = min(limit, MAX_RESULTS)
        found = await collection.search(vector, limit, expression)
        current = await _of_current_revisions(collection, found)
        if len(current) < len(found) and not looked_again:
            # A video was replaced between the two reads, and neither of its revisions would be shown.
            looked_again = True
            continue
        kept = _folded([row for row in current if not mask.hides(row)], group)
        # Copies rank side by side, so the last hit's copies are complete only once another hit follows it.
        if len(kept) > count or len(found) < limit or limit == MAX_RESULTS:
            return kept[:count]
        limit *= 4


async def _of_current_revisions(collection: Collection, found: list[Row]) -> list[Row]:
    revisions = {row["video"]: row["revision"] for row in found if row["number"] == 0}
    if unknown := {row["video"] for row in found} - revisions.keys():
        revisions |= await collection.revisions(sorted(unknown))
    return [row for row in found if revisions.get(row["video"]) == row["revision"]]


def _folded(found: list[Row], group: Group) -> list[list[Row]]:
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
