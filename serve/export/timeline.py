"""Hits as an OpenTimelineIO timeline: one after the other, each a range of its original."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import opentimelineio as otio

from cascade.records import Original
from cascade.results import Hit
from serve.export.names import base_name
from serve.export.times import frames_of

# Matroska rounds a frame's time to the millisecond.
_SLACK = 0.001


def timeline_of(
    name: str, hits: Sequence[tuple[Hit, Original]], saved: Mapping[str, Path], files: Mapping[str, Path]
) -> str:
    """Returns the text of an .otio file. `saved` has clips by their id, and `files` has originals by their video's.

    Sound has a track of its own, or an editing program would leave it out.
    """
    picture = otio.schema.Track("Video", kind=otio.schema.TrackKind.Video)
    sound = otio.schema.Track("Audio", kind=otio.schema.TrackKind.Audio)
    for hit, original in hits:
        picture.append(clip := _clip(hit, original, saved.get(hit.id), files.get(hit.video)))
        sound.append(clip.clone() if original.sound else otio.schema.Gap(duration=clip.duration()))
    timeline = otio.schema.Timeline(name, [picture, sound] if any(it.sound for _, it in hits) else [picture])
    if hits:
        # Editing programs take the sequence's frame rate from this.
        timeline.global_start_time = otio.opentime.RationalTime(0, hits[0][1].frame_rate)
    return str(otio.core.serialize_json_to_string(timeline))


def _clip(hit: Hit, original: Original, saved: Path | None, whole: Path | None) -> Any:
    rate = original.frame_rate
    zero = frames_of(original.timecode, rate) if original.timecode else 0
    length = max(1, round(original.duration * rate))
    first, stop = (min(length, math.ceil((seconds - _SLACK) * rate)) for seconds in (hit.start, hit.end))
    first = max(0, min(first, length - 1))
    used = _range(zero + first, max(1, stop - first), rate)
    notes = {"id": hit.id, "rank": hit.rank, "original": original.url, "start_timecode": original.timecode}
    if saved and not whole:  # Editing programs open files, not URLs.
        used = _range(0, max(1, stop - first), rate)
        file, name = otio.schema.ExternalReference(_address(saved), used), saved.name
    else:
        file = otio.schema.ExternalReference(_address(whole) if whole else original.url, _range(zero, length, rate))
        name = base_name(hit.video)
    file.name = name
    return otio.schema.Clip(name, file, used, {"covrage": notes})


def _address(file: Path) -> str:
    """Returns a plain path, as DaVinci Resolve finds no `file:` URL. Only a URL can hold a name that is not Unicode."""
    try:
        return str(file).encode().decode()
    except UnicodeEncodeError:
        return file.as_uri()


def _range(first: int, count: int, rate: float) -> Any:
    return otio.opentime.TimeRange(otio.opentime.RationalTime(first, rate), otio.opentime.RationalTime(count, rate))
