"""What `helm test` runs: `python -m serve.smoke URL`, with a write key in COVRAGE_API_KEY.

It indexes clips of its own in a gallery of its own, searches them, checks the answers, and drops the gallery.
"""

import contextlib
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Annotated

import typer
from PIL import Image, ImageDraw
from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_fixed

from cascade.errors import CovrageError, ModelError, NotFoundError, UnavailableError
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from covrage.blocking import Client
from serve.clips import write_clip

COLOURS = ("red", "green", "blue")


class WrongAnswerError(CovrageError):
    """The service answered, but not as it should."""


def smoke(client: Client, folder: Path, wait: float) -> None:
    """`wait` is the seconds allowed for the service to be ready, and for each search that a loading model degrades."""
    unready = retry_if_exception_type(UnavailableError)
    retrying = Retrying(retry=unready, stop=stop_after_delay(wait), wait=wait_fixed(2), reraise=True)
    retrying(client.check)
    gallery = f"smoke-{uuid.uuid4().hex[:12]}"

    def expect(first: str, query: Query, video: Path | None = None) -> None:
        name = f'"{query.edit}" on red' if query.edit else "an uploaded red clip"
        ids = [hit.id for hit in _complete(client.search(query, video, gallery=gallery)).results]
        others = [colour for colour in COLOURS if colour not in (first, query.video_id)]
        if ids[:1] != [first] or sorted(ids[1:]) != sorted(others):
            raise WrongAnswerError(f"{name} should find {first} and then {' and '.join(others)}, but found {ids}")
        print(f"{name} found {first}")

    try:
        for colour in COLOURS:
            client.add(_draw_clip(folder / f"{colour}.mp4", colour), colour, gallery=gallery)
        print(f"indexed {len(COLOURS)} clips")
        for colour in ("green", "blue"):
            retrying(expect, colour, Query(video_id="red", edit=f"make it {colour}"))
        # The query has other bytes than the indexed red clip, which would otherwise be masked as the source itself.
        retrying(expect, "red", Query(), _draw_clip(folder / "query.mp4", "red", frames=20))
    finally:
        with contextlib.suppress(NotFoundError):
            client.drop(gallery)


def _complete(found: SearchResult) -> SearchResult:
    if found.trace.degraded:
        raise ModelError("; ".join(f"the {fault.stage} stage: {fault.detail}" for fault in found.trace.degraded))
    return found


def _draw_clip(path: Path, colour: str, frames: int = 24) -> Path:
    """A large ball that rolls across a paler ground."""
    ground = Image.blend(Image.new("RGB", (256, 144), colour), Image.new("RGB", (256, 144), "white"), 0.2)
    pictures = [ground.copy() for _ in range(frames)]
    for number, picture in enumerate(pictures):
        ImageDraw.Draw(picture).circle((60 + 6 * number, 72), 56, fill=colour, outline="black", width=2)
    return write_clip(path, pictures, rate=12)


def main(url: str, wait: Annotated[float, typer.Option(help="Seconds to wait for the service.")] = 1200) -> None:
    try:
        key = Settings.load().api_key
        with Client(url, key.get_secret_value() if key else None) as client, tempfile.TemporaryDirectory() as folder:
            smoke(client, Path(folder), wait)
    except CovrageError as error:
        sys.exit(f"failed: {error}")
    print("passed")


if __name__ == "__main__":
    typer.run(main)
