"""Turns what a caller picked into a range of a video."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from cascade.errors import InputError
from cascade.format.names import clip_id, video_of
from cascade.records import VideoInfo
from cascade.results import Hit, SearchResult
from covrage.arguments import listed, require
from covrage.export.messages import Pick

Picks = SearchResult | Iterable[Pick | Hit | str] | Pick | Hit | str

# A photo is indexed as a video of one frame.
_STILL_SECONDS = 0.05


@dataclass(frozen=True)
class Selection:
    """A pick that was found in its gallery."""

    number: int
    """Its place among the picks, or a hit's rank."""
    gallery: str
    video: VideoInfo
    id: str
    start: float
    end: float

    @property
    def is_still(self) -> bool:
        return self.video.duration < _STILL_SECONDS

    @property
    def is_clip(self) -> bool:
        return any(clip.id == self.id for clip in self.video.clips)


def numbered_picks(picks: Picks) -> list[tuple[int, Pick]]:
    if isinstance(picks, SearchResult):
        return [(hit.rank, _pick_of(hit)) for hit in picks.results]
    # A model can be iterated, and would give its fields.
    return list(enumerate(map(_pick_of, [picks] if isinstance(picks, Pick | Hit) else listed(picks)), 1))


def select(number: int, pick: Pick, gallery: str, video: VideoInfo) -> Selection:
    """The id of a clip has rounded times, so a range that has a clip's id is that clip."""
    clips = {clip.id: (clip.start, clip.end) for clip in video.clips}
    name, (start, end) = pick.id, clips.get(pick.id) or _range_in(pick.id) or (0, video.duration)
    if (pick.start, pick.end) != (None, None):
        start, end = start if pick.start is None else pick.start, pick.end or end
        name = range_id(video.id, start, min(end, video.duration))
    if start >= video.duration:
        raise InputError(f"the pick starts at {start:g} s, and the video ends at {video.duration:g} s")
    if start >= end:
        raise InputError(f"a pick needs start < end, not start {start:g} and end {end:g}")
    return Selection(number, gallery, video, name, *clips.get(name, (start, min(end, video.duration))))


def range_id(video: str, start: float, end: float) -> str:
    return clip_id(video, start, end, clips=2)


def _pick_of(picked: Pick | Hit | str) -> Pick:
    require("export(): each of picks", picked, (Pick, Hit, str), "an id, a Pick or a Hit")
    if isinstance(picked, Hit):
        # Spoken words are handed over as their whole sentence, which may reach beyond the hit's clip.
        said = picked.passage
        return (
            Pick(id=picked.id, start=said.start, end=said.end) if said and said.start < said.end else Pick(id=picked.id)
        )
    return picked if isinstance(picked, Pick) else Pick.model_construct(id=picked)


def _range_in(name: str) -> tuple[float, float] | None:
    if not (fragment := name.removeprefix(video_of(name))):
        return None
    if not (found := re.fullmatch(r"#t=([0-9]+\.?[0-9]*|\.[0-9]+),([0-9]+\.?[0-9]*|\.[0-9]+)", fragment)):
        raise InputError(f"a range is written as #t=START,END in seconds, not as {fragment}")
    return float(found[1]), float(found[2])
