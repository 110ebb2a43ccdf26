"""Each kind of job is killed at seeded moments, and meets a Milvus server that refuses writes."""

import asyncio
import json
import os
import random
import shutil
import signal
import sys
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pytest

from cascade.errors import UnavailableError
from cascade.format.frame_loader import frame_loader
from cascade.format.layout import Generation
from cascade.jobs.job_store import JobStore
from cascade.jobs.messages import JobStatus
from cascade.milvus.rows import head_key
from cascade.settings import Settings
from cascade.storage.store import RefusedWriteError
from covrage.local import Local, open_local
from tests.drills.faults.job_holder import file_of, start
from tests.drills.harness.run import Run, Stuck, until
from tests.drills.harness.service import environment
from tests.drills.harness.site import VALUES
from tests.drills.harness.writes import GALLERY, History, stray_keys
from tests.gallery.writer import words_of
from tests.support.milvus_server import milvus_server
from tests.support.roles import ColourModels

pytestmark = pytest.mark.drill

COPIES = 3
# These variables make Milvus's own quota refuse writes, without having to fill it.
_REFUSING = {"QUOTAANDLIMITS_ENABLED": "true", "QUOTAANDLIMITS_LIMITWRITING_FORCEDENY": "true"}


@dataclass
class Bench:
    run: Run
    milvus: Any
    values: dict[str, Any]
    library: Local
    model: Any
    history: History
    folders: list[Path]

    @property
    def imported(self) -> dict[str, dict[str, Any]]:
        return {f"{it.name}/{n}.mp4": {"file": str(file_of(it))} for it in self.folders for n in range(COPIES)}

    async def ended(self, job: str, gallery: str = GALLERY) -> JobStatus:
        async def finished() -> bool:
            self.library.runner.take(job)
            return (await self.library.job(job, gallery=gallery)).finished

        await until(finished, f"job {job} to end")
        status = await self.library.job(job, gallery=gallery)
        self.run.require(status.state == "done" and status.done == status.total, f"a job ended as {status}")
        return status


@pytest.fixture(scope="module")
async def bench(module_run: Run) -> AsyncIterator[Bench]:
    run = module_run
    history, folders = History(run.folder), []
    for file in history.files:
        folders.append(file.with_suffix(""))
        folders[-1].mkdir(parents=True)
        for number in range(COPIES):
            shutil.copy(file, folders[-1] / f"{number}.mp4")
    (folders[0] / "broken.mp4").write_text("not a video")
    with milvus_server(run.folder / "milvus") as milvus:
        values = {key: VALUES[key] for key in ("profile", "frames", "splitting")}
        values["data_dir"] = str(run.folder / "data")
        values |= {"milvus": {"uri": milvus.uri}, "retries": {"longest_wait": 2}}
        models = ColourModels(frame_loader(settings := Settings(**values)))
        async with open_local(settings, models, resumes=()) as library:
            yield Bench(run, milvus, values, library, models.model, history, folders)


async def test_kill_jobs(bench: Bench) -> None:
    """For each seed, a gallery is imported, transcribed, re-indexed under writes, repaired from nothing and dropped."""
    run, calls, seen = bench.run, dict[str, int](), Counter[tuple[str, str]]()
    for seed in (None, *run.seeds):
        for kind in ("import", "transcribe", "reindex", "repair", "drop"):
            if kind == "repair":
                await _lose_collection(bench)
            # The first round is not killed, and counts the store calls, one of which each later round dies at.
            fatal = 0 if seed is None else random.Random(f"{seed}{kind}").randint(1, calls[kind])
            if made := await _hold(bench, kind, fatal):
                calls.setdefault(kind, made)
            seen[kind, "killed"] += not made
            seen[kind, "checkpoint"] += await _finish(bench, kind, killed=not made)
            await _audit(bench, kind)
            if kind == "transcribe":
                await _give_words(bench)
    for kind in calls:
        run.require(seen[kind, "killed"], f"no {kind} was killed")
        kills, late = seen[kind, "killed"], seen[kind, "checkpoint"]
        run.note(f"{kind}: {kills} kills among its {calls[kind]} calls of the store, {late} of them after a checkpoint")
    run.note(f"{bench.history.acknowledged} writes were acknowledged during the re-indexings")


async def _hold(bench: Bench, kind: str, fatal: int) -> int:
    """Runs the job in a process of its own. Returns its number of store calls, or 0 if it was killed."""
    command = [sys.executable, "-m", "tests.drills.faults.job_holder", json.dumps(bench.values), kind, fatal]
    holder = await asyncio.create_subprocess_exec(
        *map(str, [*command, *bench.folders]), stdout=asyncio.subprocess.PIPE, env=environment(bench.run.folder / "tmp")
    )
    calls, events = 0, map(json.loads, (await holder.communicate())[0].splitlines())
    for event, video, state in events:
        if event == "calls":
            calls = state
        else:
            getattr(bench.history, event)(video, state)
    bench.run.require(holder.returncode in (0, -signal.SIGKILL), f"the {kind}'s process ended with {holder.returncode}")
    return calls


async def _finish(bench: Bench, kind: str, *, killed: bool) -> bool:
    """Takes the job over, and says whether that was from a checkpoint."""
    library, job_store = bench.library, JobStore((await bench.library.engine.dependencies(GALLERY)).store, "local")
    left = [it for it in await job_store.states(await job_store.unfinished()) if it.status.kind == kind]
    resumed = any(state.handled or state.done_below or state.done_above for state in left)
    if left:
        job = left[-1].status.id
    elif killed and (kind != "drop" or await library.galleries()):
        # It died before it had answered that the job was started, or just after the end.
        job = await start(library, kind, bench.folders)
    else:
        job = (await library.jobs(GALLERY))[0].id
    status = await bench.ended(job)
    counts = status.total, status.failed
    if kind == "import":
        bench.history.allowed = {video: [state] for video, state in bench.imported.items()}
        bench.history.with_words.clear()
        bench.run.require(counts == (len(bench.imported) + 1, 1), f"an import counted {counts}")
    else:
        bench.run.require(not status.failed, f"a {kind} reported {status.report}")
    return resumed and killed


async def _give_words(bench: Bench) -> None:
    for video, state in bench.imported.items():
        origins = [it.origin for it in await bench.library.transcripts(video, gallery=GALLERY)]
        bench.run.require(origins == ["speech"], f"{video} was not heard once, and has {origins}")
        await bench.library.set_transcript(video, words_of(state), gallery=GALLERY)
        bench.history.told(video, state)


async def _audit(bench: Bench, kind: str) -> None:
    run, store = bench.run, (await bench.library.engine.dependencies(GALLERY)).store
    if kind != "drop":
        # Recovery, which a repair also does, runs only every few seconds.
        async def tidy() -> bool:
            await bench.library.gallery(GALLERY)
            return not await stray_keys(store)

        await until(tidy, f"the files of a killed {kind} to go", 60)
        await bench.history.audit(run, bench.library)  # type: ignore[arg-type]
    generations = await store.folders(f"galleries/{GALLERY}")
    collections = {name.removesuffix("_words") for name in await _collections(bench)}
    left = len(generations), len(collections), await store.keys("trash")
    run.require(left == (kind != "drop", kind != "drop", []), f"a {kind} left {generations}, {collections}, {left[2]}")


async def test_refused_writes(bench: Bench) -> None:
    """An import, a re-indexing, a repair and a drop start while Milvus refuses every write."""
    run, library, kinds = bench.run, bench.library, ("import", "reindex", "repair", "drop")
    for gallery in kinds:
        await bench.ended(
            await start(library, "import", bench.folders[: 1 if gallery == "import" else 4], gallery), gallery
        )
    parts = await library.engine.dependencies("repair")
    generation = await parts.record_store.current("repair")
    lost = [head_key(min(bench.imported))]
    await parts.gallery_service.at_milvus(generation, lambda sync: sync.collection.delete(lost))
    # A search could otherwise still see the row.
    await parts.gallery_service.at_milvus(generation, lambda sync: sync.collection.revisions(lost, strong=True))
    # The quota reaches a new collection only at Milvus's next round, and so small a gallery would be written by then.
    # So the re-indexing finds its collection there, as after an interrupted run.
    new = Generation(gallery="reindex", recipe=await parts.recipe())
    await parts.record_store.change_manifest("reindex", lambda _: {"next": new})
    await parts.gallery_service.at_milvus(new, lambda sync: sync.collection.create(new.recipe.dimension))
    searched = [gallery for gallery in kinds if gallery != "drop"]

    async def refusing() -> bool:
        try:
            await parts.gallery_service.at_milvus(new, lambda sync: sync.collection.delete([head_key("absent")]))
        except UnavailableError as error:
            return isinstance(error, RefusedWriteError)
        return False

    async def rankings() -> list[list[str]]:
        found = [await library.search("red", gallery=it, policy="fast", top=100, group="none") for it in searched]
        return [sorted(hit.id for hit in one.results) for one in found]

    async def paused() -> bool:
        states = [await library.job(jobs[it], gallery=it) for it in searched]
        if ended := [state for state in states if state.finished]:
            raise Stuck(f"a job ended while writes were refused: {ended[0]}")
        return all(state.paused for state in states)

    before = await rankings()
    run.require(before[2] == before[1][1:], f"the repair has no row to restore: {before}")
    await _restart(bench, _REFUSING)
    await until(refusing, "Milvus to refuse writes")
    jobs = {kind: await start(library, kind, bench.folders, kind) for kind in kinds}
    seconds = await until(paused, "three jobs to pause", 90)
    await bench.ended(jobs.pop("drop"), "drop")
    for kind in searched:
        run.note(f"{kind} paused: {(await library.job(jobs[kind], gallery=kind)).paused}")
    spent = bench.model.calls.count("embed_clip")
    for _ in range(20):
        run.require((now := await rankings()) == before, f"while writes were refused, {before} became {now}")
        await asyncio.sleep(0.5)
    spent = bench.model.calls.count("embed_clip") - spent
    run.require(not spent, f"paused jobs made {spent} model calls")
    await _restart(bench, {})
    failed = {kind: (await bench.ended(job, kind)).failed for kind, job in jobs.items()}
    run.require(failed == {"import": 1, "reindex": 0, "repair": 0}, f"videos failed: {failed}")
    run.require(await rankings() == [before[1]] * 3, "the galleries are not whole afterwards")
    run.note(f"paused within {seconds:.0f} s; {20 * len(searched)} searches were right, and no clip was embedded")
    for gallery in searched:
        await library.drop(gallery)


async def _restart(bench: Bench, variables: dict[str, str]) -> None:
    async def answers() -> bool:
        with suppress(UnavailableError):
            return not any(gallery.error for gallery in await bench.library.galleries())
        return False

    await asyncio.to_thread(bench.milvus.stop)
    with patch.dict(os.environ, variables):
        await asyncio.to_thread(bench.milvus.start)
    await until(answers, "Milvus to answer again")


async def _lose_collection(bench: Bench) -> None:
    parts = await bench.library.engine.dependencies(GALLERY)
    await parts.gallery_service.drop_index((await parts.record_store.current(GALLERY)).id)


async def _collections(bench: Bench) -> list[str]:
    return list(
        await (await bench.library.engine.dependencies(GALLERY)).gallery_service._milvus.call("list_collections")
    )
