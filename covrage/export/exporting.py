"""Saves picks through the interface. A pick that fails is reported, and does not stop the others."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Protocol, TypeVar

from cascade.common.tasks import each
from cascade.errors import InputError, NotFoundError, StorageError
from cascade.format.names import check_clip_id, check_gallery, video_of
from cascade.records import Original, Problem, VideoInfo
from cascade.results import Hit, SearchResult
from covrage.export import timelines
from covrage.export.messages import Exported, Pick
from covrage.export.names import base_name, path_in, place, stem_of, unfinished_folder
from covrage.export.picks import Picks, Selection, numbered_picks, select
from covrage.export.timelines.shots import Shot

T = TypeVar("T")
R = TypeVar("R")

_AT_ONCE = 2


class Galleries(Protocol):
    """The part of the interface that an export reads through."""

    async def video(self, video_id: str, *, gallery: str) -> VideoInfo: ...

    async def original(self, video_id: str, *, gallery: str) -> Original: ...

    async def thumbnail(self, clip_id: str, *, gallery: str) -> bytes: ...

    async def save_clip(
        self, clip_id: str, destination: Path, *, gallery: str, start: float | None, end: float | None
    ) -> list[str]: ...


def prepare(folder: Path | None, timeline: Path | None, append: bool) -> None:
    """Makes the folders, and refuses at the start what could not be written at the end."""
    folder, timeline = folder and folder.expanduser(), timeline and timeline.expanduser()
    if append and not timeline:
        raise InputError("append needs a timeline to append to")
    if timeline:
        timelines.check_file(timeline, append)
    for needed in filter(None, (folder, timeline and timeline.parent)):
        with suppress(OSError):
            needed.mkdir(parents=True, exist_ok=True)
        if not needed.is_dir() or not os.access(needed, os.W_OK):
            raise InputError(f"cannot write in {needed}: it is not a folder, or it is read-only")


class Export:
    def __init__(self, galleries: Galleries, gallery: str, describe: Callable[[Exception], str] = str) -> None:
        """`describe` words a failure for the report."""
        check_gallery(gallery)
        self._galleries, self._gallery, self._describe = galleries, gallery, describe
        self.report = Exported()

    async def run(
        self,
        picks: Picks,
        folder: Path | None,
        timeline: Path | None,
        append: bool,
        name: str,
        media_folder: str,
        on_progress: Callable[[Exported], None],
    ) -> Exported:
        if not folder and not timeline:
            raise InputError("give a folder to save the clips in, a timeline, or both")
        numbered = numbered_picks(picks)
        await asyncio.to_thread(prepare, folder, timeline, append)
        selections = await self.select(numbered)
        if folder and selections:
            await self._save_clips(selections, folder, on_progress)
            if isinstance(picks, SearchResult):
                await self._save_sheet(picks.results, folder)
        if timeline and (shots := await self.shots(selections, media_folder, timeline.parent / "originals")):
            saving = asyncio.to_thread(timelines.save, timeline, name or timeline.stem, shots, append)
            self.report.timeline, warnings = await saving
            self.report.warnings += warnings
        return self.report

    async def select(self, picks: Sequence[tuple[int, Pick]]) -> list[Selection]:
        def video_in(pick: Pick) -> tuple[str, str]:
            return pick.gallery or self._gallery, video_of(pick.id)

        async def look_up(key: tuple[str, str]) -> VideoInfo:
            check_gallery(key[0])
            check_clip_id(key[1])
            return await self._galleries.video(key[1], gallery=key[0])

        async def find(numbered: tuple[int, Pick]) -> Selection:
            check_clip_id(numbered[1].id)
            gallery, _ = key = video_in(numbered[1])
            return select(*numbered, gallery, videos[key])

        wanted = dict.fromkeys(video_in(pick) for _, pick in picks)
        videos = dict(await self._for_each(look_up, wanted, lambda key: key[1]))
        known = [(number, pick) for number, pick in picks if video_in(pick) in videos]
        return [found for _, found in await self._for_each(find, known, lambda numbered: numbered[1].id)]

    async def shots(self, selections: Sequence[Selection], media_folder: str, copies: Path | None) -> list[Shot]:
        """Each shot points at its original if that is a file here, or else at its saved clip, or else at its name.

        `copies` is the folder for originals that have no name in the store. A server passes None, and its shots then
        hold nothing of where the originals are.
        """

        async def find(key: tuple[str, str]) -> tuple[Original, Path | None]:
            original = await self._galleries.original(key[1], gallery=key[0])
            if media_folder or not copies or not original.url.startswith("file:"):
                return original, None
            from covrage.export.named_originals import named_original

            return original, await asyncio.to_thread(named_original, key[1], original.url, copies)

        wanted = dict.fromkeys((it.gallery, it.video.id) for it in selections)
        originals = dict(await self._for_each(find, wanted, lambda key: key[1]))
        shots, contents = [], dict[PurePath, str]()
        for it in selections:
            if (it.gallery, it.video.id) not in originals:
                continue
            original, file = originals[it.gallery, it.video.id]
            shot = Shot.of(it, original, base_name(it.video.id), file or path_in(media_folder, it.video.id))
            if copies and not media_folder:
                shot.notes["original"] = original.url
                if not file:
                    saved = self.report.clips.get(self._key(it))
                    shot = shot.cut_to(saved) if saved else replace(shot, url=original.url)
            if contents.setdefault(shot.path, it.video.sha256) != it.video.sha256:
                self.report.warnings.append(f"two different videos are called {shot.path}; relink one of them by hand")
            shots.append(shot)
        return shots

    async def _save_clips(
        self, selections: Sequence[Selection], folder: Path, on_progress: Callable[[Exported], None]
    ) -> None:
        """No file is overwritten: the new one gets a number. What was picked twice is saved once."""
        digits = max(2, len(str(max(it.number for it in selections))))
        once: dict[str, Selection] = {}
        for selection in selections:
            once.setdefault(self._key(selection), selection)
        with unfinished_folder(folder) as unfinished:

            async def save(it: Selection) -> Path:
                file = Path(unfinished) / f"{it.number:0{digits}}_{stem_of(it.id)}.mp4"
                name, start, end = (it.id, None, None) if it.is_clip else (it.video.id, it.start, it.end)
                warnings = await self._galleries.save_clip(name, file, gallery=it.gallery, start=start, end=end)
                self.report.warnings += [f"{it.id}: {warning}" for warning in warnings]
                self.report.clips[self._key(it)] = saved = place(file, folder / file.name)
                on_progress(self.report)
                return saved

            in_order = await self._for_each(save, once.values(), lambda it: it.video.id)
        self.report.clips = {self._key(it): file for it, file in in_order}

    async def _save_sheet(self, hits: Sequence[Hit], folder: Path) -> None:
        from covrage.export import sheet

        async def thumbnail(hit: Hit) -> bytes:
            return await self._galleries.thumbnail(hit.id, gallery=self._gallery)

        if tiles := await self._for_each(thumbnail, hits, lambda hit: hit.video):
            with unfinished_folder(folder) as unfinished:
                file = Path(unfinished) / "results.jpg"
                await asyncio.to_thread(lambda: sheet.draw(tiles).save(file, quality=90))
                self.report.picture = place(file, folder / file.name)

    def _key(self, selection: Selection) -> str:
        return selection.id if selection.gallery == self._gallery else f"{selection.gallery}:{selection.id}"

    async def _for_each(
        self, work: Callable[[T], Awaitable[R]], items: Iterable[T], id_of: Callable[[T], str]
    ) -> list[tuple[T, R]]:
        """Runs `work` on each item, and returns the successes with their results. Failures go to the report."""

        async def attempt(item: T) -> list[tuple[T, R]]:
            try:
                return [(item, await work(item))]
            except (InputError, NotFoundError, StorageError) as error:  # One original's bucket may be gone.
                name = id_of(item).encode(errors="backslashreplace").decode()
                if (problem := Problem(id=name, error=self._describe(error))) not in self.report.failed:
                    self.report.failed.append(problem)
                return []

        return [done for part in await each(attempt, list(items), _AT_ONCE) for done in part]
