"""The paths and bodies of the client's requests."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cascade.errors import InputError, VideoError


def segment(name: str) -> str:
    if not name:
        raise InputError("a name or id cannot be empty")
    # A bare `..` would be resolved on the way, and `DELETE .../videos/..` would then drop the gallery.
    return quote(name, safe="", errors="surrogatepass") if name.strip(".") else "%2E" * len(name)


def gallery_path(name: str) -> str:
    # The server decodes a path before routing it, so a slash here would reach another route.
    if "/" in name:
        raise InputError(f"a gallery's name cannot hold a slash: {name!r}")
    return f"/v1/galleries/{segment(name)}"


def video_path(gallery: str, video_id: str) -> str:
    return f"{gallery_path(gallery)}/videos/{segment(video_id)}"


def transcripts_path(gallery: str, video_id: str) -> str:
    return f"{gallery_path(gallery)}/transcripts/{segment(video_id)}"


@contextmanager
def body_of(
    fields: dict[str, Any], video: Path | str | None, accept: str = "application/json"
) -> Iterator[dict[str, Any]]:
    """Yields httpx's options for a JSON body or, with a video, for a form that is read from disk in pieces."""
    if video is None:
        yield {"content": as_json(fields), "headers": {"Content-Type": "application/json", "Accept": accept}}
        return
    texts = {name: value if isinstance(value, str) else as_json(value) for name, value in fields.items()}
    try:
        file = Path(video).open("rb")  # noqa: SIM115
    except OSError as error:
        raise VideoError(f"cannot read {video}: {error.strerror}") from None
    with file:
        yield {"data": texts, "files": {"video": ("video", file)}, "headers": {"Accept": accept}}


def as_json(value: Any) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot be sent as JSON: {error}") from None
