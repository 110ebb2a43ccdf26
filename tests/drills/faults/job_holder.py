"""Runs one job through the library, and kills its own process at a given call of the store.

Arguments: the settings as JSON, the job's kind, the call to die at (0 for none), and the folders to import.
It prints its writes during a re-indexing as `tests.gallery.writer` does, and at the end the calls that it made.
"""

import asyncio
import itertools
import json
import os
import signal
import sys
from pathlib import Path
from typing import Any

from pydantic import JsonValue

from cascade.format.frame_loader import frame_loader
from cascade.jobs.messages import ImportSource
from cascade.settings import Settings
from cascade.storage.folder import FolderStore
from covrage.local import Local, open_local
from tests.drills.harness.writes import GALLERY
from tests.gallery.writer import words_of
from tests.support.roles import ColourModels


def file_of(folder: Path) -> Path:
    """Returns the video that the folder holds copies of."""
    return folder.with_suffix(".mp4")


async def start(library: Local, kind: Any, folders: list[Path], gallery: str = GALLERY) -> str:
    if kind != "import":
        return (await library.start_job(kind, gallery)).id
    sources = [ImportSource(url=str(it), id=it.name, metadata={"file": str(file_of(it))}) for it in folders]
    return (await library.start_import(sources, gallery=gallery, link=True)).id


async def _write(library: Local, folders: list[Path], job: str) -> None:
    """Replaces one video after another and gives it words, and removes and adds back some."""
    for step, (folder, other) in enumerate(itertools.cycle(itertools.permutations(folders, 2))):
        video, file = f"{folder.name}/1.mp4", file_of(other)
        state: dict[str, JsonValue] = {"file": str(file), "step": step}
        for wanted in [state] if step % 3 else [None, state]:
            print(json.dumps(["begun", video, wanted]), flush=True)
            adding = wanted and library.add(file, video, gallery=GALLERY, metadata=wanted, replace=True)
            await (adding or library.remove(video, gallery=GALLERY))
            print(json.dumps(["done", video, wanted]), flush=True)
        await library.set_transcript(video, words_of(state), gallery=GALLERY)
        print(json.dumps(["told", video, state]), flush=True)
        if (await library.job(job, gallery=GALLERY)).finished:
            return


async def hold(settings: Settings, kind: str, fatal: int, folders: list[Path]) -> None:
    calls, run = itertools.count(1), FolderStore._run

    def counted(*args: Any) -> Any:
        # Waiting for the job is left out, as the number of those calls depends on the machine's speed.
        if not args[1].startswith(("jobs/all/", "imports/")) and next(calls) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        return run(*args)

    async with open_local(settings, ColourModels(frame_loader(settings)), resumes=()) as library:
        FolderStore._run = counted  # type: ignore[method-assign,assignment]
        job = await start(library, kind, folders)
        if kind == "reindex":
            await _write(library, folders, job)
        while not (await library.job(job, gallery=GALLERY)).finished:
            library.runner.take(job)
            await asyncio.sleep(0.2)
        print(json.dumps(["calls", "", next(calls)]), flush=True)


if __name__ == "__main__":
    values, wanted, call, *places = sys.argv[1:]
    asyncio.run(hold(Settings(**json.loads(values)), wanted, int(call), list(map(Path, places))))
