"""Saves a search's hits. A hit that fails is reported, and does not stop the others."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from cascade.common.tasks import each
from cascade.errors import InputError, NotFoundError, StorageError
from cascade.records import Original, Problem
from cascade.results import Hit
from serve.export import sheet
from serve.export.named_originals import named_original
from serve.export.names import place, stem_of, unfinished_folder
from serve.export.timeline import timeline_of

if TYPE_CHECKING:
    from covrage.interface import Interface

T = TypeVar("T")

_AT_ONCE = 2


@dataclass
class Saved:
    clips: dict[str, Path] = field(default_factory=dict)
    """The saved files, keyed by the hit's id."""
    picture: Path | None = None
    timeline: Path | None = None
    failed: list[Problem] = field(default_factory=list)


class Saver:
    def __init__(self, backend: "Interface", gallery: str, hits: Sequence[Hit]) -> None:
        self._backend, self._gallery, self._hits = backend, gallery, hits
        self.saved = Saved()

    async def clips(self, folder: Path, on_clip: Callable[[], None] = lambda: None) -> None:
        """Saves each hit and a contact sheet. No file is overwritten: the new one gets a number."""
        digits = max(2, len(str(max((hit.rank for hit in self._hits), default=0))))
        with unfinished_folder(folder) as unfinished:

            async def save(hit: Hit) -> Path:
                file = Path(unfinished) / f"{hit.rank:0{digits}}_{stem_of(hit.id)}.mp4"
                try:
                    await self._backend.save_clip(hit.id, file, gallery=self._gallery)
                finally:
                    on_clip()
                return place(file, folder / file.name)

            self.saved.clips = {hit.id: file for hit, file in await self._for_each(save)}
            if tiles := await self._for_each(lambda hit: self._backend.thumbnail(hit.id, gallery=self._gallery)):
                file = Path(unfinished) / "results.jpg"
                await asyncio.to_thread(lambda: sheet.draw(tiles).save(file, quality=90))
                self.saved.picture = place(file, folder / file.name)

    async def timeline(self, wanted: Path, name: str) -> None:
        """Saves the hits as a timeline. A file that has the wanted name stays, and the new one gets a number."""
        files: dict[str, Path] = {}

        async def find(hit: Hit) -> Original:
            original = await self._backend.original(hit.video, gallery=self._gallery)
            if original.url.startswith("file:"):
                copies = wanted.parent / "originals"
                files[hit.video] = await asyncio.to_thread(named_original, hit.video, original.url, copies)
            return original

        one_of_each = list({hit.video: hit for hit in self._hits}.values())
        originals = {hit.video: original for hit, original in await self._for_each(find, one_of_each)}
        if hits := [(hit, originals[hit.video]) for hit in self._hits if hit.video in originals]:
            with unfinished_folder(wanted.parent) as unfinished:
                file = Path(unfinished) / "timeline"
                file.write_text(timeline_of(name, hits, self.saved.clips, files), "utf-8")
                self.saved.timeline = place(file, wanted)

    async def _for_each(
        self, work: Callable[[Hit], Awaitable[T]], hits: Sequence[Hit] | None = None
    ) -> list[tuple[Hit, T]]:
        """Runs `work` on each hit, and returns the successes with their results. Failures go to `saved.failed`."""

        async def attempt(hit: Hit) -> list[tuple[Hit, T]]:
            try:
                return [(hit, await work(hit))]
            except (InputError, NotFoundError, StorageError) as error:  # One original's bucket may be gone.
                if (problem := Problem(id=hit.video, error=str(error))) not in self.saved.failed:
                    self.saved.failed.append(problem)
                return []

        return [done for part in await each(attempt, self._hits if hits is None else hits, _AT_ONCE) for done in part]
