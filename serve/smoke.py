"""What `helm test` runs: `python -m serve.smoke URL`, with a write key in COVRAGE_API_KEY.

It indexes clips of its own in a gallery of its own, searches them, checks the answers, and drops the gallery.
"""

import contextlib
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Annotated

import av
import typer
from PIL import Image, ImageDraw
from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_fixed

from cascade.errors import CovrageError, NotFoundError, UnavailableError
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from serve.client import Client

COLOURS = ("red", "green", "blue")


class WrongAnswerError(CovrageError):
    """The service answered, but not as it should."""


def smoke(client: Client, folder: Path) -> None:
    gallery = f"smoke-{uuid.uuid4().hex[:12]}"
    try:
        for colour in COLOURS:
            client.add(_draw_clip(folder / f"{colour}.mp4", colour), colour, gallery=gallery)
        print(f"indexed {len(COLOURS)} clips")
        for colour in ("green", "blue"):
            found = client.search(Query(video_id="red", edit=f"make it {colour}"), gallery=gallery)
            _expect(found, colour, {"green", "blue"}, f'red with "make it {colour}"')
        # Other bytes than the indexed clip's, or that one would be masked as the source itself.
        found = client.search(Query(), _draw_clip(folder / "query.mp4", "red", frames=20), gallery=gallery)
        _expect(found, "red", set(COLOURS), "an uploaded red clip")
    finally:
        with contextlib.suppress(NotFoundError):
            client.drop(gallery)


def _expect(found: SearchResult, first: str, among: set[str], query: str) -> None:
    ids = [hit.id for hit in found.results]
    if found.trace.degraded:
        faults = "; ".join(f"{fault.stage}: {fault.detail}" for fault in found.trace.degraded)
        raise WrongAnswerError(f"a stage failed for {query}: {faults}")
    if sorted(ids) != sorted(among) or ids[0] != first:
        raise WrongAnswerError(f"{query} should find {sorted(among)} with {first} first, and found {ids}")
    print(f"{query} found {first} ({found.trace.profile} profile)")


def _draw_clip(path: Path, colour: str, frames: int = 24) -> Path:
    """A large ball that rolls across a paler ground."""
    ground = Image.blend(Image.new("RGB", (256, 144), colour), Image.new("RGB", (256, 144), "white"), 0.2)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=12)
        stream.width, stream.height = ground.size
        for number in range(frames):
            picture = ground.copy()
            ImageDraw.Draw(picture).circle((60 + 6 * number, 72), 56, fill=colour, outline="black", width=2)
            container.mux(stream.encode(av.VideoFrame.from_image(picture)))
        container.mux(stream.encode())
    return path


def main(url: str, wait: Annotated[float, typer.Option(help="Seconds to wait for the service.")] = 1500) -> None:
    try:
        key = Settings.load().api_key
        with Client(url, key and key.get_secret_value()) as client, tempfile.TemporaryDirectory() as folder:
            unready = retry_if_exception_type(UnavailableError)
            Retrying(retry=unready, stop=stop_after_delay(wait), wait=wait_fixed(2), reraise=True)(client.check)
            smoke(client, Path(folder))
    except CovrageError as error:
        sys.exit(f"failed: {error}")
    print("passed")


if __name__ == "__main__":
    typer.run(main)
