"""The queries of a run: the user's own, or scripted ones on a gallery that is made for them."""

import asyncio
import itertools
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cascade.errors import InputError
from cascade.tables.reading import read_table
from covrage.client import AsyncClient
from loadtests.samples import Request, Way
from loadtests.scenarios import Phase
from loadtests.scripts import TARGETS, script
from serve.clips import write_clip

SOURCE = "source"

_SOURCE_COLUMN = ("source", "video_id", "pth1", "video_source")
_EDIT_COLUMN = ("edit", "modification_text", "instruction")
_UPLOADS_AT_ONCE = 2


@dataclass(frozen=True)
class Search:
    source: str
    edit: str
    file: Path | None = None


@dataclass(frozen=True)
class Workload:
    gallery: str
    searches: Iterator[Search]
    upload: float = 0
    """The share of searches that upload their source."""
    stream: float = 0
    """The share that is streamed."""

    def requests(self, phases: Sequence[Phase], scratch: str = "", videos: Sequence[Path] = ()) -> list[Request]:
        """`videos` are ingested into the gallery `scratch`, again and again under new ids."""
        requests: list[Request] = []
        ways, files, start = self._ways(), itertools.cycle(videos), 0.0
        for phase in phases:
            for at, search, way in zip(phase.arrivals(phase.rate), self.searches, ways, strict=False):
                request = Request(phase=phase.name, at=start + at, way=way, gallery=self.gallery, edit=search.edit)
                request.video_id, request.file = (None, search.file) if way == "upload" else (search.source, None)
                requests.append(request)
            for at, file in zip(phase.arrivals(phase.ingest_rate), files, strict=False):
                name = f"added-{len(requests)}"
                requests.append(
                    Request(phase=phase.name, at=start + at, way="ingest", gallery=scratch, video_id=name, file=file)
                )
            start += phase.seconds
        return sorted(requests, key=lambda request: request.at)

    def _ways(self) -> Iterator[Way]:
        """Interleaves the ways of sending evenly, and independently of the routes that the scripts take."""
        for number in itertools.count():
            draw = (number * 11**0.5) % 1
            yield "upload" if draw < self.upload else "stream" if draw < self.upload + self.stream else "id"


def scripted(mix: str, scale: float = 1, file: Path | None = None) -> Iterator[Search]:
    """Every run takes the same routes, but with new edits, so that no cache can answer them."""
    run = secrets.token_hex(4)
    return (Search(SOURCE, script(mix, number, scale).edit(run), file) for number in itertools.count())


def read_searches(table: Path, videos: Path | None) -> list[Search]:
    """`videos` is the folder that was indexed, so a source's id is also its path in it."""
    searches = []
    for row in read_table(table, _SOURCE_COLUMN, _EDIT_COLUMN):
        source = row.text(*_SOURCE_COLUMN)
        file = videos and (videos / source).absolute()
        if file and not file.is_file():
            raise row.error(f"there is no file {file}")
        searches.append(Search(source, row.text(*_EDIT_COLUMN), file))
    if not searches:
        raise InputError(f"{table} holds no queries")
    return searches


def noise_clip(folder: Path, name: str) -> Path:
    """Writes half a second of noise, which differs for each name."""
    images = np.random.default_rng(list(name.encode())).integers(0, 256, (4, 64, 96, 3), np.uint8)
    return write_clip(folder / f"{name}.mp4", images, rate=8)


async def fill_gallery(client: AsyncClient, gallery: str, folder: Path) -> None:
    """Adds the source and the targets that the scripts refer to."""
    names = iter([SOURCE, *TARGETS])

    async def add_some() -> None:
        for name in names:
            await client.add(noise_clip(folder, name), name, gallery=gallery)

    await asyncio.gather(*(add_some() for _ in range(_UPLOADS_AT_ONCE)))
