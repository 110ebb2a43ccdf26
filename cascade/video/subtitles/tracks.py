"""Reads the text tracks inside a video, through FFmpeg's decoders. It runs in a decoding process."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from fractions import Fraction

import av
from av.subtitles.stream import SubtitleStream
from av.subtitles.subtitle import AssSubtitle

from cascade.video.media import Media, Packet
from cascade.video.scans import SECOND, Scan
from cascade.video.subtitles.captions import Caption, TextTracks, is_telemetry, spoken

# A caption with no length stays until the next one, but no longer than this.
_OPEN_SECONDS = 5
# FFmpeg decodes every text format to SubStation, whose text comes after this many fields.
_FIELDS = 8
# The "erase displayed memory" command of CEA-608, with its parity bits, for the first field.
_ERASE_SCREEN = bytes([0xFC, 0x94, 0x2C])


def read_text_tracks(scan: Scan, progress: Callable[[], None]) -> TextTracks:
    """Reads the whole file only if it has a text track."""
    tracks, warnings, origin = [], [], scan.track.timeline.origin / SECOND
    if scan.track.by_pillow:
        return TextTracks([], [])
    with closing(Media(scan.path, progress, scan.track.max_pixels)) as media:
        streams = {f"track {number}": stream for number, stream in enumerate(media.container.streams.subtitles, 1)}
        texts = {
            name: stream
            for name, stream in streams.items()
            if stream.codec_context and stream.codec_context.codec.text_sub
        }
        for name, stream in streams.items():
            if name not in texts:
                is_pictures = stream.codec_context and stream.codec_context.codec.bitmap_sub
                warnings.append(
                    f"{name} is {'made of pictures' if is_pictures else 'in an unknown format'}, and is left out"
                )
        captions, damaged = defaultdict[int, list[Caption]](list), set()
        for packet in media.packets(*texts.values()) if texts else ():
            assert isinstance(packet.stream, SubtitleStream)
            try:
                captions[packet.stream_index] += _decoded(packet.stream, packet, origin)
            except av.FFmpegError:
                damaged.add(packet.stream_index)
        for name, stream in texts.items():
            if _is_closed_captions(stream):
                captions[stream.index] += _decoded(stream, _erasure(stream, origin + scan.duration), origin)
            if stream.index in damaged:
                warnings.append(f"{name} has cues that cannot be decoded, which are left out")
            if not is_telemetry(captions[stream.index]):
                tracks.append((name, _language(stream), spoken(_closed(captions[stream.index]))))
    return TextTracks(tracks, warnings)


def _language(stream: SubtitleStream) -> str | None:
    language = stream.metadata.get("language", "und")
    return None if language == "und" else language[:20]


def _decoded(stream: SubtitleStream, packet: Packet, origin: float) -> list[Caption]:
    if (shown := stream.decode2(packet)) is None:
        return []
    if _is_closed_captions(stream):
        start, length = shown.pts / SECOND, shown.end_display_time / 1000
    elif packet.pts is None:
        return []
    else:
        start, length = float(packet.pts * packet.time_base), float((packet.duration or 0) * packet.time_base)
    texts = (part.ass.decode(errors="replace") for part in shown if isinstance(part, AssSubtitle))
    return [Caption(start - origin, start - origin + length, text.split(",", _FIELDS)[-1]) for text in texts]


def _is_closed_captions(stream: SubtitleStream) -> bool:
    """Such a caption is built up over many packets, and comes out of the decoder only after it has left the screen."""
    return stream.codec_context.codec.canonical_name == "eia_608"


def _erasure(stream: SubtitleStream, seconds: float) -> Packet:
    """Returns a packet that takes the last closed caption off the screen."""
    packet = av.Packet(_ERASE_SCREEN)
    packet.time_base = stream.time_base or Fraction(1, SECOND)
    packet.pts = round(seconds / packet.time_base)
    return packet


def _closed(captions: list[Caption]) -> list[Caption]:
    ends = [*(caption.start for caption in captions[1:]), float("inf")]
    return [
        one if one.end > one.start else one._replace(end=max(one.start, min(end, one.start + _OPEN_SECONDS)))
        for one, end in zip(captions, ends, strict=False)
    ]
