"""What a file is called on the web, and whether browsers play it as it is."""

import av

from cascade.video.colour import needs_mapping
from cascade.video.media import Media
from cascade.video.scans import SECOND, Timeline

_MEDIA_TYPES = {
    "mp4": "video/mp4",
    "mov": "video/quicktime",
    "webm": "video/webm",
    "matroska": "video/x-matroska",
    "avi": "video/x-msvideo",
    "mpegts": "video/mp2t",
    "mpeg": "video/mpeg",
    "ogg": "video/ogg",
    "gif": "image/gif",
    "jpeg": "image/jpeg",
    "png": "image/png",
    "webp": "image/webp",
}
_CODECS = {"mp4": {"h264", "aac", "mp3"}, "webm": {"vp8", "vp9", "opus", "vorbis"}}


def container_name(media: Media) -> str:
    """FFmpeg has one name for MP4 and QuickTime, and one for WebM and Matroska."""
    if media.format == "mov" and media.head[4:8] == b"ftyp" and media.head[8:10] != b"qt":
        return "mp4"
    if media.format == "matroska" and b"webm" in media.head[:64]:
        return "webm"
    return media.format.removesuffix("_pipe")


def media_type(media: Media) -> str:
    return _MEDIA_TYPES.get(container_name(media), "application/octet-stream")


def plays(media: Media, video: av.VideoStream, first: av.VideoFrame, timeline: Timeline) -> bool:
    streams = [video, *media.container.streams.audio]
    codecs = {stream.codec_context and stream.codec_context.codec.canonical_name for stream in streams}
    return (
        codecs <= _CODECS.get(container_name(media), set())
        and video is media.container.streams.video[0]
        and first.format.name in ("yuv420p", "yuvj420p")
        and not (first.interlaced_frame or needs_mapping(first))
        # A player must be able to seek, and to find a clip at the time that a result gives.
        and media.container.duration is not None
        and abs(timeline.origin) <= SECOND // 10
    )
