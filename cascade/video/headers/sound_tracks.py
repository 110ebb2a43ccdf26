"""Which of a file's sound tracks are heard together, and which are alternatives to each other."""

import re
from collections.abc import Sequence

import av
from av.stream import Disposition

from cascade.video.media import Media, dump_of

# Each track has a reader of its own, and no recorder makes more.
_MOST_TRACKS = 32
_ALTERNATIVE = (
    Disposition.dub
    | Disposition.comment
    | Disposition.karaoke
    | Disposition.hearing_impaired
    | Disposition.visual_impaired
    | Disposition.descriptions
    | Disposition.clean_effects
)


def sound_groups(media: Media) -> list[list[av.AudioStream]]:
    """Returns the sound tracks in groups that are each heard together, with the main sound first.

    Tracks are taken for separate microphones, unless they differ in language, or one is marked as a commentary or
    the like, or is a whole mix in surround.
    """
    tracks = [track for track in _of_the_programme(media) if track.codec_context][:_MOST_TRACKS]
    if not tracks:
        return []
    main = max(tracks, key=_rank)
    multilingual = len({_language(track) for track in tracks} - {None}) > 1

    def version(track: av.AudioStream) -> object:
        if track.disposition & _ALTERNATIVE or _is_surround(track):
            return track.index
        return _language(track) if multilingual else None

    groups: dict[object, list[av.AudioStream]] = {version(main): []}
    for track in tracks:
        if track.channels or version(track) == version(main):  # Broadcasts announce tracks that they never send.
            groups.setdefault(version(track), []).append(track)
    return list(groups.values())


def is_for_loudspeakers(channel_names: Sequence[str]) -> bool:
    """Whether the channels have directions. A recorder's channels, one for each microphone, have none."""
    return not {"FL", "FC", "AMBI0"}.isdisjoint(channel_names)


def _rank(track: av.AudioStream) -> tuple[bool, bool, bool]:
    """A track that begins after the part of the file that FFmpeg probed has no channels yet."""
    return track.channels > 0, not track.disposition & _ALTERNATIVE, bool(track.disposition & Disposition.default)


def _language(track: av.AudioStream) -> str | None:
    language = (track.language or "").lower()
    return None if language in ("", "und", "unk", "zxx", "mis") else language


def _is_surround(track: av.AudioStream) -> bool:
    return track.channels > 2 and is_for_loudspeakers([channel.name for channel in track.layout.channels])


def _of_the_programme(media: Media) -> list[av.AudioStream]:
    """Leaves out the tracks of other stations, which a recorded broadcast may carry too."""
    tracks = list(media.container.streams.audio)
    if media.format == "mpegts" and len(tracks) > 1:
        for programme in re.split(r"^ +(?:Program \d+|No Program)", dump_of(media.container), flags=re.MULTILINE):
            indexes = {int(index) for index in re.findall(r"^ +Stream #0:(\d+)", programme, re.MULTILINE)}
            if media.main_video().index in indexes:
                return [track for track in tracks if track.index in indexes] or tracks
    return tracks
