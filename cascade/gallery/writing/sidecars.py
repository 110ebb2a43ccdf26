"""Gives a video the words of its subtitles, and the date of its Google Takeout file. No model is called."""

import asyncio
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from cascade.common.textfiles import decode
from cascade.errors import InputError, VideoError
from cascade.files.endings import is_json
from cascade.files.sidecar_files import MOST_FILES, SIDECAR, TRACK, SidecarFile, Sidecars
from cascade.format.layout import Record
from cascade.format.names import check_video_id
from cascade.gallery.dependencies import Dependencies
from cascade.gallery.originals import Originals
from cascade.gallery.writing.transcripts import change_transcripts
from cascade.records import Added, TranscriptOrigin
from cascade.transcripts import Cue, Transcript, Word, merged
from cascade.video import Scan
from cascade.video.subtitles.captions import Caption
from cascade.video.subtitles.files import read_subtitles

_HOUR = 3600
# The last cue is often timed by a sound track that is a little longer than the picture.
_LATE_SECONDS = 1
_LANGUAGE = re.compile(
    r"\.(?!sdh\.|cc\.|mp\w\.|mov\.|mkv\.|avi\.)([a-z]{2,3}(?:-[A-Z0-9]\w{1,3})?)(?:\.forced|\.sdh|\.cc)*\.\w+\Z"
)


@dataclass
class Found:
    transcripts: list[Transcript] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    recorded: str | None = None


async def embedded_tracks(deps: Dependencies, scan: Scan) -> Found:
    """Reads the text tracks inside a video. If that fails, the video is still good."""
    try:
        tracks = await deps.decoder.text_tracks(scan)
    except VideoError as error:
        return Found(warnings=[f"{TRACK}the text tracks cannot be read: {error}"])
    found = Found(warnings=[TRACK + warning for warning in tracks.warnings[:MOST_FILES]])
    for name, language, captions in tracks.tracks[:MOST_FILES]:
        found.transcripts.append(
            await asyncio.to_thread(_transcript, name, "embedded", language, captions, scan.duration)
        )
    return found


async def attach(deps: Dependencies, gallery: str, sidecars: Sidecars) -> Added:
    """The outcome is `updated` if the video's words or date have changed."""
    check_video_id(sidecars.id)
    generation = await deps.record_store.current(gallery)
    video = await deps.record_store.record(generation, sidecars.id)
    beside, inside = await asyncio.to_thread(_read, sidecars, video.duration), None
    if sidecars.read_tracks and all(transcript.origin != "embedded" for transcript in video.transcripts):
        async with Originals(deps).scanned(generation, video) as scan:
            inside = await embedded_tracks(deps, scan)
    is_updated = False

    def change(record: Record, old: list[Transcript]) -> tuple[Record, list[Transcript]]:
        nonlocal is_updated
        changed, new = _with_files(record, old, sidecars, beside)
        if inside and record.sha256 == video.sha256:
            warnings = [warning for warning in changed.warnings if not warning.startswith(TRACK)] + inside.warnings
            changed, new = changed.model_copy(update={"warnings": warnings}), merged(new, inside.transcripts)
        is_updated = new != old or changed.recorded != record.recorded
        return changed, new

    record = await change_transcripts(deps, gallery, sidecars.id, change)
    return Added(outcome="updated" if is_updated else "unchanged", video=record.info())


def with_sidecars_of(old: Record, record: Record) -> Record:
    """Gives a re-indexed record what a scan of the original cannot tell."""
    warnings = [warning for warning in record.warnings if not warning.startswith((SIDECAR, TRACK))]
    warnings += [warning for warning in old.warnings if warning.startswith((SIDECAR, TRACK))]
    recorded = old.recorded if old.dated_by_sidecar else record.recorded
    return record.model_copy(update={"warnings": warnings, "recorded": recorded})


def _with_files(
    record: Record, old: list[Transcript], sidecars: Sidecars, found: Found
) -> tuple[Record, list[Transcript]]:
    names = {file.name for file in sidecars.files}
    # A copy or a moved file has its words from elsewhere, and keeps them until it has subtitle files of its own.
    is_whole_list = sidecars.stamp is not None and (bool(record.sidecars) or not all(map(is_json, names)))
    unread = {file.name for file in sidecars.files if file.error}

    def stays(transcript: Transcript) -> bool:
        if transcript.origin not in ("upload", "sidecar") or transcript.name in unread:
            return True
        return transcript.name not in names and not (is_whole_list and transcript.origin == "sidecar")

    outdated = SIDECAR if is_whole_list else tuple(f"{SIDECAR}{name}{mark}" for name in names for mark in ",: ")
    warnings = [warning for warning in record.warnings if not warning.startswith(outdated)] + found.warnings
    fields: dict[str, object] = {"warnings": warnings}
    if sidecars.stamp is not None:
        fields["sidecars"] = sidecars.stamp
    # The camera's own date is in local time, and Takeout's is in UTC. The date stays when its file is deleted.
    if found.recorded and (not record.recorded or record.dated_by_sidecar):
        fields |= {"recorded": found.recorded, "dated_by_sidecar": True}
    return record.model_copy(update=fields), merged(filter(stays, old), found.transcripts)


def _read(sidecars: Sidecars, duration: float) -> Found:
    found = Found()
    for file in sidecars.files:
        try:
            if file.error:
                raise InputError(f"{file.name}: {file.error}")
            if is_json(file.name):
                found.recorded = _taken(file)
            else:
                _read_subtitles(file, "upload" if sidecars.stamp is None else "sidecar", duration, found)
        except InputError as error:
            if sidecars.stamp is None:
                raise
            found.warnings.append(f"{SIDECAR}{error}")
    return found


def _read_subtitles(file: SidecarFile, origin: TranscriptOrigin, duration: float, found: Found) -> None:
    subtitles = read_subtitles(file.name, file.data)
    captions, warnings, shift = subtitles.captions, [subtitles.warning], 0
    if captions and (first := captions[0].start) >= duration + _LATE_SECONDS:
        # Editing programs export the timeline's timecode, which starts at a full hour.
        shift = int(first // _HOUR)
        if not shift or captions[-1].start - shift * _HOUR >= duration + _LATE_SECONDS:
            raise InputError(f"{file.name} begins at {first:g} s, and the video ends at {duration:g} s")
        warnings.append(f"{file.name} begins after the video's end, so its times are counted from {shift:02}:00:00")
    elif late := sum(caption.start >= duration + _LATE_SECONDS for caption in captions):
        warnings.append(f"{file.name} goes on after the video's end, at {duration:g} s; cues left out: {late:,}")
    language = _LANGUAGE.search(file.name)
    found.transcripts.append(
        _transcript(file.name, origin, language and language[1], captions, duration, shift * _HOUR)
    )
    found.warnings += [SIDECAR + warning for warning in warnings if warning]


def _transcript(
    name: str,
    origin: TranscriptOrigin,
    language: str | None,
    captions: Sequence[Caption],
    duration: float,
    zero: float = 0,
) -> Transcript:
    """Keeps the captions that are shown during the video, whose start is at `zero`."""

    def times(caption: Caption) -> tuple[float, float]:
        start = min(max(caption.start - zero, 0), max(duration - 0.001, 0))
        return round(start, 3), round(max(start, min(caption.end - zero, duration)), 3)

    cues = []
    for caption in captions:
        if caption.end >= zero and caption.start - zero < duration + _LATE_SECONDS:
            start, end = times(caption)
            words = tuple(Word(*times(word), word.text) for word in caption.words)
            cues.append(Cue(start=start, end=end, text=caption.text, words=words))
    return Transcript(name=name, origin=origin, language=language, cues=tuple(cues))


def _taken(file: SidecarFile) -> str | None:
    """Returns when a Takeout file says that its video was recorded, in UTC. Takeout writes 0 if it does not know."""
    text = decode(Path(file.name), file.data)
    try:
        seconds = int(json.loads(text)["photoTakenTime"]["timestamp"])
        return (datetime(1970, 1, 1) + timedelta(seconds=seconds)).isoformat() if seconds else None
    except json.JSONDecodeError as error:
        raise InputError(f"{file.name}, line {error.lineno}: this is not JSON: {error.msg}") from None
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{file.name} has no photoTakenTime with a timestamp, as Google Takeout writes it") from None
