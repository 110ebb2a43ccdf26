"""Builds OpenTimelineIO's objects, for its adapters to write."""

from collections.abc import Sequence
from typing import Any

import opentimelineio as otio


def frame_range(first: float, count: float, rate: float) -> Any:
    return otio.opentime.TimeRange(otio.opentime.RationalTime(first, rate), otio.opentime.RationalTime(count, rate))


def gap(count: float, rate: float) -> Any:
    return otio.schema.Gap(source_range=frame_range(0, count, rate))


def timeline_of(name: str, picture: Sequence[Any], sound: Sequence[Any] = ()) -> Any:
    """Sound has a track of its own, or an editing program would leave it out."""
    tracks = [otio.schema.Track("Video", list(picture), kind=otio.schema.TrackKind.Video)]
    if any(isinstance(item, otio.schema.Clip) for item in sound):
        tracks.append(otio.schema.Track("Audio", list(sound), kind=otio.schema.TrackKind.Audio))
    return otio.schema.Timeline(name, tracks)
