"""Cuts a clip out as a file, and describes a video's original for an editing program."""

import math
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from cascade.errors import InputError, LimitError
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.originals import Originals
from cascade.gallery.searching.sources import find_clip
from cascade.records import Original
from cascade.settings.limits import Limits


async def save_clip(
    deps: Dependencies,
    originals: Originals,
    gallery: str,
    clip_id: str,
    start: float | None,
    end: float | None,
    destination: Path,
) -> list[str]:
    generation = await deps.record_store.current(gallery)
    record, number = await find_clip(deps.record_store, generation, clip_id)
    ranged = start is not None or end is not None
    if number is not None and ranged:
        raise InputError(f"{clip_id!r} is a clip; start and end go with the video's id, {record.id!r}")
    if number is not None or (len(record.clips) == 1 and not ranged):
        start, end = record.clips[number or 0]
    else:
        start, end = _range(start or 0, math.inf if end is None else end, record.duration, deps.settings.limits)
    async with originals.scanned(generation, record) as scan:
        if not scan.recorded and record.recorded:  # The date came from a sidecar file.
            scan = replace(scan, recorded=datetime.fromisoformat(record.recorded))
        return await deps.decoder.cut(scan, start, end, destination)


async def original(deps: Dependencies, originals: Originals, gallery: str, video_id: str) -> Original:
    generation = await deps.record_store.current(gallery)
    record, _ = await find_clip(deps.record_store, generation, video_id)
    async with originals.scanned(generation, record) as scan:
        rate, timecode, sound = await deps.decoder.timing(scan)
    url = originals.url(generation, record)
    return Original(url=url, duration=record.duration, frame_rate=float(rate), timecode=timecode, sound=sound)


def _range(start: float, end: float, duration: float, limits: Limits) -> tuple[float, float]:
    if not 0 <= start < end:
        raise InputError(f"a clip needs 0 <= start < end, not start {start:g} and end {end:g}")
    if (seconds := min(end, duration) - start) > limits.query_seconds:
        raise LimitError(
            f"the clip would be {seconds:g} s long, and the limit is {limits.query_seconds:g} s "
            "(limits.query_seconds); give a shorter range, or a clip's id"
        )
    return start, end
