"""Milvus or the store loses data, goes away, or holds something unexpected."""

import asyncio
import json
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest

from cascade.errors import ConflictError, StorageError
from cascade.format.claims import Claim, write_claim
from cascade.milvus.collection import Collection
from tests.gallery.conftest import open_site
from tests.gallery.helpers import Watched, claims, content_folders, found, hits, listed
from tests.support.components import ROOT, missing
from tests.support.s3 import s3_server


async def test_repair_rebuilds_a_lost_collection_with_no_model(site, name, clips):
    engine = site.engine()
    files = clips("red"), clips("red"), clips("blue"), clips("red", "green", "blue", seconds=5)
    await asyncio.gather(*(engine.add(file, f"v{n}", gallery=name, metadata={"n": n}) for n, file in enumerate(files)))

    async def answers():
        both = await hits(engine, name), await hits(engine, name, "blue", filter={"n": {"$gt": 0}})
        return {(n, hit.id, str(hit.metadata)): hit.similarity for n, found in enumerate(both) for hit in found}

    before = await answers()

    generation = await engine._deps.record_store.current(name)
    await Collection.of(site.gallery_service._milvus, generation.id).drop()
    for use in (
        found(engine, name),
        listed(engine, name),
        engine.add(clips("red"), "v0", gallery=name),
        engine.add(clips("red"), "new", gallery=name),
        engine.remove("v0", gallery=name),
    ):
        with pytest.raises(StorageError, match=f"covrage repair --gallery {name}"):
            await use

    site.model.calls.clear()
    report = await engine.repair(name)
    assert (report.videos, report.restored, report.problems, site.model.calls) == (4, 4, [], [])
    # The last bit of a similarity depends on where its row lies.
    assert await answers() == pytest.approx(before, abs=1e-6)
    assert (await engine.repair(name)).restored == 0


async def test_deleting_lites_folder_asks_for_repair(decoder, clips, tmp_path):
    async with open_site(decoder, data_dir=tmp_path) as site:
        await site.engine().add(clips("red"), "v")
    shutil.rmtree(tmp_path / "milvus")
    async with open_site(decoder, data_dir=tmp_path) as site:
        with pytest.raises(StorageError, match="covrage repair"):
            await found(site.engine(), "default")
        await site.engine().repair()
        assert await found(site.engine(), "default") == ["v"]


async def test_repair_deletes_orphans_spares_writers_and_reports_damage(new_site, clips):
    site = await new_site()
    engine = site.engine()
    for id in ("kept", "vanished", "garbled"):
        await engine.add(clips("red"), id)
    generation = await engine._deps.record_store.current("default")
    await site.store.delete_folder(
        generation.content_folder(await engine._deps.record_store.record(generation, "vanished"))
    )
    await site.store.delete(generation.record_key("vanished"))
    await site.store.put(generation.record_key("garbled"), b"{")
    busy = Claim(video="busy", content="1" * 32, machine="another")
    forgotten = Claim(video="forgotten", content="2" * 32, machine="another", time=0)
    for claim in (busy, forgotten):
        await write_claim(site.store, generation, claim)
        await site.store.put(f"{generation.content_of(claim.video, claim.content)}/0/thumbnail.jpg", b"")

    report = await engine.repair()
    assert (report.videos, report.removed, report.orphans) == (1, 1, 1)
    assert [(problem.id, "damaged" in problem.error) for problem in report.problems] == [("garbled", True)]
    await engine.remove("garbled")
    assert await found(engine, "default") == ["kept"]
    contents = {folder[-1] for folder in await content_folders(site.store, "default")}
    assert len(contents) == 2 and busy.content in contents


async def test_a_newer_format_is_refused_and_left_alone(new_site, clips):
    site = await new_site()
    await site.engine().add(clips("red"), "v")
    key = "galleries/default/manifest.json"
    await site.store.put(key, json.dumps({"format": 2, "all": "new"}).encode())
    engine, keys = site.engine(), await site.store.keys("galleries")
    for use in (found(engine, "default"), engine.add(clips("red"), "w"), engine.repair(), engine.drop("default")):
        with pytest.raises(ConflictError, match=r"format 2.*upgrade covrage"):
            await use
    assert await site.store.keys("galleries") == keys


async def test_a_folder_that_goes_away_is_not_an_empty_store(new_site, clips, tmp_path):
    site = await new_site()
    engine = site.engine()
    await engine.add(clips("red"), "v")
    site.store.root.rename(tmp_path / "away")
    for use in (engine.check(), engine.add(clips("red"), "w"), engine.remove("v"), engine.galleries(), engine.repair()):
        with pytest.raises(StorageError, match="is gone"):
            await use
    (tmp_path / "away").rename(site.store.root)
    assert await found(engine, "default") == ["v"]


async def test_a_bucket_that_goes_away(new_site, clips):
    with s3_server() as s3:
        engine = (await new_site(store=s3.store_settings())).engine()
        await engine.add(clips("red"), "v")
        with pytest.raises(StorageError, match="NoSuchBucket"):
            await (await new_site(store={"url": "s3://absent", "options": s3.options})).engine().video("v")
    for error in await asyncio.gather(engine.check(), engine.add(clips("red"), "w"), return_exceptions=True):
        assert isinstance(error, StorageError) and "testing" not in str(error)


@pytest.mark.slow
async def test_a_restarted_milvus_heals(milvus, new_site, clips):
    patient, hasty = [(await new_site(milvus={"uri": milvus.uri, "seconds": wait})).engine() for wait in (120, 3)]

    async def first_answer():
        """A slow machine makes calls time out, which is no failure to heal."""
        while True:
            with suppress(StorageError):
                return await found(hasty, "default")
            await asyncio.sleep(0.5)

    await patient.add(clips("red"), "before")
    assert await first_answer() == ["before"]
    await asyncio.to_thread(milvus.stop)
    try:
        uses = hasty.check(), found(hasty, "default"), hasty.add(clips("blue"), "during")
        assert all(isinstance(error, StorageError) for error in await asyncio.gather(*uses, return_exceptions=True))
    finally:
        await asyncio.to_thread(milvus.start)
    assert await first_answer() == ["before"]


async def test_a_second_owner_of_local_data_is_told_so(new_site):
    await (await new_site()).gallery_service.start()
    with pytest.raises(StorageError, match=r"another covrage process \(\d+\).*COVRAGE_SERVER"):
        await (await new_site()).gallery_service.start()


def test_a_full_disk(tmp_path, clips):
    """`full_disk.py` runs on a small disk of its own."""
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o size=4m tmpfs "$0" && exec "$@"']
    if not shutil.which("unshare") or subprocess.run([*mounted, tmp_path, "true"], capture_output=True).returncode:
        missing("a small disk needs a mount namespace, and `unshare` cannot make one here")
    command = [*mounted, tmp_path, sys.executable, "-m", "tests.gallery.full_disk", tmp_path, clips("red")]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


async def test_a_gallery_that_cannot_be_used_does_not_hide_the_others(new_site, clips):
    site = await new_site()
    engine = site.engine()
    for name in ("damaged", "fine", "lost", "newer"):
        await engine.add(clips("red"), "v", gallery=name)
    await Collection.of(site.gallery_service._milvus, (await engine._deps.record_store.current("lost")).id).drop()
    await site.store.put("galleries/damaged/manifest.json", b"{")
    await site.store.put("galleries/newer/manifest.json", b'{"format": 2}')
    damaged, fine, lost, newer = await site.engine().galleries()
    assert (fine.videos, fine.error) == (1, None)
    assert "is damaged" in damaged.error and "covrage repair --gallery lost" in lost.error and "upgrade" in newer.error


async def test_what_an_outage_kept_a_writer_from_tidying_goes_with_its_next_write(new_site, clips):
    site, away = await new_site(), []

    async def fail_from_the_vectors_on(method, arguments):
        if (method == "put" and arguments[0].endswith("vectors.f32") and not away) or away == [True]:
            away[:] = [True]
            raise StorageError("away")

    engine = site.engine(store=Watched(site.store, fail_from_the_vectors_on))
    with pytest.raises(StorageError):
        await engine.add(clips("red"), "cut short")
    assert await claims(site.store, "default")
    away[:] = [False]
    # This service would end the claim itself, as it is in the writer's process.
    sync = site.gallery_service._open.sync(await engine._deps.record_store.current("default"))
    sync.recover = lambda: asyncio.sleep(0, 0)
    await engine.add(clips("blue"), "next")
    assert not await claims(site.store, "default") and len(await content_folders(site.store, "default")) == 1
