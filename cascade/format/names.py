"""Checks gallery names and video ids, and builds clip ids. A raw id never goes into a path or an expression."""

import re

from cascade.errors import InputError, LimitError

MAX_ID_BYTES = 1024

_GALLERY = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_SEGMENT = re.compile(r"#t=[0-9.]+,[0-9.]+\Z")
_RANGE_CHARACTERS = 64


def check_gallery(name: str) -> None:
    if not _GALLERY.fullmatch(name):
        raise InputError(
            f"{name[:80]!r} cannot name a gallery: use up to 64 of a-z, A-Z, 0-9, '.', '_' and '-', "
            "with a letter or digit first"
        )


def check_video_id(video: str) -> None:
    if not video.strip():
        raise InputError("a video's id cannot be blank")
    if len(encode(video, f"the id {video[:80]!r}")) > MAX_ID_BYTES:
        raise LimitError(f"the id {video[:80]!r}... is longer than {MAX_ID_BYTES} bytes")
    if _CONTROL.search(video):
        raise InputError(f"the id {video!r} holds a control character")
    if _SEGMENT.search(video):
        raise InputError(f"{video!r} ends like the id of a clip, not of a video; use {video_of(video)!r}")


def check_clip_id(clip: str) -> None:
    """Checks the id of a clip or of a video."""
    check_video_id(video := video_of(clip))
    if len(clip) - len(video) > _RANGE_CHARACTERS:
        raise LimitError(f"the range in the id {clip[:80]!r}... is longer than {_RANGE_CHARACTERS} characters")


def encode(text: str, what: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{what} is not valid Unicode: it holds bytes that are not UTF-8") from None


def clip_id(video: str, start: float, end: float, clips: int) -> str:
    """A video's only clip has the video's id. Other clips add their range, as a media fragment does."""
    return video if clips == 1 else f"{video}#t={_seconds(start)},{_seconds(end)}"


def video_of(clip: str) -> str:
    return _SEGMENT.sub("", clip)


def _seconds(time: float) -> str:
    return f"{time:.3f}".rstrip("0").rstrip(".")
