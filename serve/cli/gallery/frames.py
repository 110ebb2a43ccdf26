"""`covrage frames`: the frames that a model would see."""

import asyncio
import math
import re
from contextlib import AsyncExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import ValidationError

from cascade.errors import InputError, LimitError, VideoError, explain
from cascade.footage import Frames, Images, View
from cascade.roles import Vector
from cascade.settings import Settings
from covrage.export.times import read_time
from serve.cli import common

if TYPE_CHECKING:
    from cascade.models.local import LocalModels

app = typer.Typer()

_SHEET = "contact-sheet.png"
_FRAME = re.compile(r"frame-\d{3}\.png")


class Selection(StrEnum):
    even = "even"
    novelty = "novelty"


@app.command()
def frames(
    video: Annotated[Path, typer.Argument(help="A video or a picture.")],
    view: Annotated[Selection, typer.Option(help="Evenly spaced, or where the picture changes.")] = Selection.even,
    size: Annotated[int, typer.Option(metavar="PX", help="The most pixels on the long side.")] = 512,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write; replaces earlier frames.")] = Path("frames"),
    budget: Annotated[int, typer.Option(help="The most frames.")] = 15,
    timestamps: Annotated[bool, typer.Option("--timestamps", help="Draw each frame's time on it.")] = False,
    start: Annotated[
        str, typer.Option(metavar="TIME", help="Where the clip starts: seconds, or 1:02.5. Times count from here.")
    ] = "0",
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Where the clip ends.")] = None,
    as_json: common.JsonOption = False,
    profile: common.ProfileOption = None,
    config: common.ConfigOption = None,
    assignments: common.SetOption = None,
) -> None:
    """Write the frames that a model would see, and a contact sheet."""
    settings = common.load_settings(config, assignments, profile)
    try:
        wanted = View(selection=view.value, size=size, budget=budget, timestamps=timestamps)
    except ValidationError as error:
        raise InputError(f"--{explain(error)}") from None
    first, last = read_time(start, "--start") or 0, read_time(end, "--end")
    try:
        chosen = asyncio.run(_choose(video, first, math.inf if last is None else last, wanted, settings))
    except (VideoError, LimitError) as error:
        raise type(error)(f"{video}: {error}") from None
    rows = list(zip(chosen.times, _write(chosen, out.absolute(), video), strict=True))
    if as_json:
        listed = [{"time": time, "file": str(file)} for time, file in rows]
        common.print_json({"frames": listed, "contact_sheet": str(out.absolute() / _SHEET)})
    else:
        common.print_table(["time", "file"], [(f"{time:.2f}", out / file.name) for time, file in rows])
        common.out.print(f"Contact sheet: {common.printable(out / _SHEET)}")


class _LazyProber:
    """Loads the profile's embedder only if there is something to probe."""

    def __init__(self, settings: Settings, cleanup: AsyncExitStack) -> None:
        self._settings, self._cleanup = settings, cleanup
        self._models: LocalModels | None = None

    async def probe(self, images: Images) -> Vector:
        from cascade.format.frame_loader import frame_loader
        from cascade.models.local import LocalModels

        if self._models is None:
            self._models = LocalModels(self._settings, frame_loader(self._settings))
            self._cleanup.push_async_callback(self._models.close)
        return await (await self._models.embedder()).probe(images)


async def _choose(video: Path, start: float, end: float, view: View, settings: Settings) -> Frames:
    from cascade.video import Decoder, packs

    limits = settings.limits
    async with AsyncExitStack() as cleanup:
        decoder = Decoder(settings.decoding)
        cleanup.push_async_callback(decoder.close)
        scan = await decoder.scan(
            video, max_bytes=limits.video_bytes, max_seconds=limits.video_seconds, max_pixels=limits.frame_pixels
        )
        sample = await decoder.sample(scan, start, end, [view], settings.frames.probe, _LazyProber(settings, cleanup))
    common.print_warnings(f"{video}: {warning}" for warning in scan.warnings + sample.warnings)
    return packs.unpack(sample.packs[view.pack], view.timestamps)


def _write(chosen: Frames, folder: Path, video: Path) -> list[Path]:
    from PIL import Image

    from cascade.video import contact_sheet

    folder.mkdir(parents=True, exist_ok=True)
    earlier = [file for file in folder.iterdir() if _FRAME.fullmatch(file.name) or file.name == _SHEET]
    if any(file.resolve() == video.resolve() for file in earlier):
        raise InputError(f"{video} would be overwritten: choose another --out")
    for file in earlier:
        file.unlink()
    files = [folder / f"frame-{number:03}.png" for number in range(len(chosen.times))]
    for image, file in zip(chosen.images, files, strict=True):
        Image.fromarray(image).save(file, compress_level=1)
    contact_sheet(chosen).save(folder / _SHEET, compress_level=1)
    return files
