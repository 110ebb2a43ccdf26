"""A job's next run goes on from what the last one stored."""

import asyncio
from dataclasses import replace

import pytest

from cascade.errors import ModelError
from cascade.format.layout import Generation, digest
from cascade.gallery.writing.reindex_video import reindex_video
from cascade.jobs.context import JobContext
from cascade.jobs.executor import StepExecutor
from cascade.jobs.kinds.reindexing import reindex
from cascade.jobs.kinds.repairing import repair
from cascade.jobs.kinds.transcribing import transcribe
from cascade.jobs.state import State
from cascade.milvus.collection import Collection
from cascade.storage.folder import FolderStore
from tests.gallery.helpers import whole_state
from tests.support.speech import talking_video

COLOURS = ("red", "green", "blue")


class Runs:
    """Each run does one step at a time, and starts from the JSON state of the run before."""

    def __init__(self, site, kind, gallery):
        self.site, self.state, self.steps = site, State.new(kind, gallery), []

    async def take(self, job, stops_at=lambda name, count: False):
        deps, self.steps = self.site.engine()._deps, []
        self.state = State.model_validate_json(self.state.model_dump_json())

        async def perform(step):
            self.steps.append(name := next(it for it in (*step.args, step.function) if callable(it)).__name__)
            if stops_at(name, self.steps.count(name)):
                raise ModelError("stopped")
            return await step.do(deps, None)

        return await job(JobContext(self.state, deps, StepExecutor(perform, lambda: 1), lambda: asyncio.sleep(0)))


@pytest.fixture
async def gallery(site, name, clips):
    for colour in COLOURS:
        await site.engine().add(clips(colour), colour, gallery=name)
    return name


async def test_reindexing_skips_what_is_done_and_misses_no_write_behind_it(site, gallery, clips):
    runs, writer = Runs(site, "reindex", gallery), site.engine()
    with pytest.raises(ModelError):
        await runs.take(reindex, lambda name, count: (name, count) == ("reindex_video", 3))
    with pytest.raises(ModelError):
        await runs.take(reindex, lambda name, _: name == "sweep")
    assert (runs.steps.count("reindex_video"), runs.state.status.succeeded) == (1, 3)
    await writer.add(clips("red"), "red", gallery=gallery, metadata={"n": 1})
    await writer.remove("blue", gallery=gallery)
    assert (await runs.take(reindex)).finished and "compare" not in runs.steps
    assert await whole_state(site, gallery) == {"red": {"n": 1}, "green": {}}
    # As if it had been killed just after the switch.
    assert ((await runs.take(reindex)).embedded, runs.steps) == (3, [])


async def test_a_removal_reaches_milvus_although_the_catching_up_with_it_was_cut_short(site, gallery):
    runs = Runs(site, "reindex", gallery)
    with pytest.raises(ModelError):
        await runs.take(reindex, lambda name, _: name == "sweep")
    for colour in ("green", "blue"):
        await site.engine().remove(colour, gallery=gallery)
    with pytest.raises(ModelError):
        await runs.take(reindex, lambda name, count: (name, count) == ("reindex_video", 2))
    assert (await runs.take(reindex)).finished
    assert (await site.engine().gallery(gallery)).videos == 1
    assert await whole_state(site, gallery) == {"red": {}}


async def test_checkpoints_are_given_up_once_another_run_has_taken_the_notes(site, gallery, clips):
    first, second = (Runs(site, "reindex", gallery) for _ in range(2))
    with pytest.raises(ModelError):
        await first.take(reindex, lambda name, _: name == "sweep")
    await site.engine().remove("blue", gallery=gallery)
    with pytest.raises(ModelError):
        await second.take(reindex, lambda name, _: name == "draft" or name == "compare")
    assert (await first.take(reindex)).finished
    assert await whole_state(site, gallery) == {"red": {}, "green": {}}


async def test_repair_goes_on_unless_milvus_has_lost_the_collection_again(site, gallery):
    runs, generation = Runs(site, "repair", gallery), await site.engine()._deps.record_store.current(gallery)
    for _ in range(2):
        await Collection.of(site.gallery_service._milvus, generation.id).drop()
        with pytest.raises(ModelError):
            await runs.take(repair, lambda name, _: name == "sweep")
    report = await runs.take(repair)
    assert (report.videos, report.restored, runs.steps) == (3, 3, ["sweep", "remove_strays"])
    assert sorted(await whole_state(site, gallery)) == sorted(COLOURS)


async def test_transcribing_goes_on_with_the_videos_that_are_left(site, name, tmp_path):
    for at in range(3):
        await site.engine().add(talking_video(tmp_path / f"{at}.mp4", [at]), str(at), gallery=name)
    runs = Runs(site, "transcribe", name)
    with pytest.raises(ModelError):
        await runs.take(transcribe, lambda _, count: count == 3)
    report = await runs.take(transcribe)
    assert (report.videos, report.transcribed, len(runs.steps)) == (3, 3, 1)


async def test_a_video_that_is_replaced_while_its_original_is_read_is_no_problem(site, name, clips):
    engine = site.engine()
    await engine.add(clips("red"), "a", gallery=name, copy=True)
    deps, old = engine._deps, await engine._deps.record_store.current(name)
    new = Generation(gallery=name, recipe=old.recipe)
    await deps.record_store.change_manifest(name, lambda _: {"next": new})

    class OvertakenDecoder:
        def __getattr__(self, method):
            return getattr(deps.decoder, method)

        async def scan(self, path):
            await engine.add(clips("blue"), "a", gallery=name, copy=True, replace=True)
            return await deps.decoder.scan(path)

    done = await reindex_video(replace(deps, decoder=OvertakenDecoder()), old, new, digest("a"))
    assert done.problem is None
    if isinstance(deps.store, FolderStore):
        # From a bucket the original was downloaded first, and the writer's note brings the change later.
        assert (await deps.record_store.record(new, "a")).sha256 == (await engine.video("a", gallery=name)).sha256
