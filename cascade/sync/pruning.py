"""Removes the videos whose files are gone."""

from collections.abc import Container, Iterable

from cascade.common.tasks import each
from cascade.format.origins import Known
from cascade.sync.destination import Destination


def may_prune(video: Known, failed_sizes: Container[int]) -> bool:
    """A stored copy is never pruned, as it may be the only one left.

    Nor is a video with the size of a file that failed. That file may be this video after a move, and should still find
    its metadata in the next sync.
    """
    return video.linked and video.size not in failed_sizes


async def prune(destination: Destination, missing: Iterable[Known], failed_sizes: Container[int]) -> int:
    """Returns how many of the `missing` videos it removed."""
    return sum(await each(destination.remove, [video for video in missing if may_prune(video, failed_sizes)], 8))
