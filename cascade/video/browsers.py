"""A file's container name and media type, and whether browsers play it as it is."""

import av

from cascade.video.colour import needs_mapping
from cascade.video.headers.sound_tracks import sound_groups
from cascade.video.media import Media
from cascade.video.scans import SECOND, Track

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
    "avif": "image/avif",
    "heif": "image/heif",
    "tiff": "image/tiff",
    "bmp": "image/bmp",
}
_BRANDS = {b"avif": "avif", b"avis": "avif", b"heic": "heif", b"heix": "heif", b"mif1": "heif", b"msf1": "heif"}
_CODECS = {"mp4": {"h264", "aac", "mp3"}, "webm": {"vp8", "vp9", "opus", "vorbis"}}


def container_name(media: Media) -> str:
    """Returns the container's precise name. FFmpeg has one for MP4, QuickTime and HEIF, and one for WebM and MKV."""
    if media.format == "mov" and media.head[4:8] == b"ftyp" and media.head[8:10] != b"qt":
        return _BRANDS.get(media.head[8:12], "mp4")
    if media.format == "matroska" and b"webm" in media.head[:64]:
        return "webm"
    return media.format.removesuffix("_pipe")


def media_type(container: str) -> str:
    return _MEDIA_TYPES.get(container, "application/octet-stream")


def plays(media: Media, video: av.VideoStream, first: av.VideoFrame, track: Track) -> bool:
    streams = [video, *media.container.streams.audio]
    codecs = {stream.codec_context and stream.codec_context.codec.canonical_name for stream in streams}
    return (
        codecs <= _CODECS.get(container_name(media), set())
        and video is media.container.streams.video[0]
        # A browser plays one sound track, so it would leave out a second microphone.
        and all(len(main) == 1 for main in sound_groups(media)[:1])
        and first.format.name in ("yuv420p", "yuvj420p")
        and not (first.interlaced_frame or needs_mapping(first) or track.crop)
        # A player must be able to seek, and to find a clip at the time that a result gives.
        and media.container.duration is not None
        and abs(track.timeline.origin) <= SECOND // 10
        and not track.timeline.restarts
    )
