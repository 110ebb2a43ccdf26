"""OpenTimelineIO's own format, in which each clip keeps its file's frame rate."""

import json
import math
from collections.abc import Sequence
from typing import Any

import opentimelineio as otio

from covrage.export.timelines.shots import Shot, Written, leading
from covrage.export.timelines.tracks import frame_range, gap, timeline_of

_SAME_SECONDS = 1e-6


def write(name: str, shots: Sequence[Shot]) -> Written:
    rate = leading(shots).rate
    picture = [_clip(shot, rate if shot.is_still else shot.rate) for shot in shots]
    sound = [
        clip.clone() if shot.sound else otio.schema.Gap(duration=clip.duration())
        for shot, clip in zip(shots, picture, strict=True)
    ]
    timeline = timeline_of(name, picture, sound)
    # Editing programs take the sequence's frame rate from this.
    timeline.global_start_time = otio.opentime.RationalTime(0, rate)
    return Written(otio.core.serialize_json_to_string(timeline).encode(), [])


def append(existing: bytes, shots: Sequence[Shot]) -> Written:
    timeline = json.loads(existing)
    try:
        if _schema(timeline) != "Timeline":
            raise ValueError("it does not hold one timeline")
        if timeline["tracks"].get("source_range"):
            raise ValueError("it is trimmed as a whole, which would hide the new clips")
        tracks, end = timeline["tracks"]["children"], _seconds(timeline["tracks"])
        if not isinstance(tracks, list) or not math.isfinite(end):
            raise TypeError
        for new in json.loads(write("", shots).data)["tracks"]["children"] if shots else ():
            _extend(tracks, new, end, leading(shots).rate)
    except (KeyError, TypeError, AttributeError):
        raise ValueError("it is not laid out as OpenTimelineIO writes a timeline") from None
    return Written(json.dumps(timeline, indent=4, ensure_ascii=False).encode(errors="backslashreplace"), [])


def _clip(shot: Shot, rate: float) -> Any:
    zero, (first, count) = shot.zero(rate), shot.frames(rate)
    file = otio.schema.ExternalReference(shot.url or shot.address(), frame_range(zero, shot.length(rate), rate))
    file.name = shot.name
    return otio.schema.Clip(shot.name, file, frame_range(zero + first, count, rate), {"covrage": shot.notes})


def _extend(tracks: list[Any], new: Any, end: float, rate: float) -> None:
    """Adds a new track's items at `end`, on the first track of its kind that would show them, or else on a new one."""
    fitting = (it for it in tracks if _schema(it) == "Track" and it.get("kind") == new["kind"])
    track = next((it for it in fitting if not it.get("source_range") and it.get("enabled", True)), None)
    if track is None:
        tracks.append(track := {**new, "children": []})
    if (short := end - _seconds(track)) > _SAME_SECONDS:
        track["children"].append(json.loads(otio.core.serialize_json_to_string(gap(round(short * rate, 6), rate))))
    track["children"] += new["children"]


def _schema(item: Any) -> str:
    return str(item["OTIO_SCHEMA"].partition(".")[0])


def _seconds(item: Any) -> float:
    if _schema(item) == "Transition":
        return 0
    if not (used := item.get("source_range")):
        if _schema(item) == "Stack":
            return max(map(_seconds, item["children"]), default=0)
        if _schema(item) == "Track":
            return sum(map(_seconds, item["children"]))
        file = item.get("media_reference") or item["media_references"][item["active_media_reference_key"]]
        used = file["available_range"]
    return float(used["duration"]["value"] / used["duration"]["rate"])
