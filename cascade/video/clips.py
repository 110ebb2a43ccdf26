"""How a long video becomes clips."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # Workers import this package, and start faster without the settings.
    from cascade.settings.video import Splitting


def split(duration: float, splitting: "Splitting") -> list[tuple[float, float]]:
    """Each clip's start and end. They are equally long, so that no stub is left at the end."""
    if not splitting.enabled or duration <= splitting.above_seconds:
        return [(0.0, duration)]
    overlap = splitting.overlap_seconds
    count = max(1, round((duration - overlap) / (splitting.clip_seconds - overlap)))
    step = (duration - overlap) / count
    starts = [round(number * step, 3) for number in range(count)]
    ends = [round(start + overlap, 3) for start in starts[1:]]
    return list(zip(starts, [*ends, duration], strict=True))
