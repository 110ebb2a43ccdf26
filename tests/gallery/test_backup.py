"""Backups. The writes of a real engine are recorded once, and played back in between a backup's reads."""

import asyncio
import hashlib
import itertools
import json
import os
import random
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest

from cascade.errors import ConflictError, InputError, NotFoundError, StorageError
from cascade.format.claims import Holder
from cascade.format.layout import LostIndexError, digest
from cascade.format.record_store import RecordStore
from cascade.gallery.backup.place import LEASE_SECONDS, MARKER, Marker
from cascade.gallery.backup.run import BackupRun, back_up
from cascade.gallery.service.gallery_service import GalleryService
from cascade.settings import Settings
from cascade.storage.folder import FolderStore
from cascade.storage.store import RefusedWriteError
from tests.gallery.conftest import Site, open_site
from tests.gallery.helpers import SMALL, found, read, talk, tell, whole_state
from tests.support.cli import covrage


class Recording(FolderStore):
    """Notes each write as a key and its bytes, and each deleted file as a key and None."""

    def __init__(self, root):
        super().__init__(root)
        self.steps = []

    def _write(self, file, content, draft):
        data = content.read_bytes() if isinstance(content, Path) else content
        super()._write(file, content, draft)
        self.steps.append((str(file.relative_to(self.root)), data))

    async def delete(self, key):
        await super().delete(key)
        self.steps.append((key, None))

    async def delete_names(self, folder, names):
        for name in names:
            await (self.delete_folder if (self.root / folder / name).is_dir() else self.delete)(f"{folder}/{name}")

    async def delete_folder(self, folder):
        for key in await self.keys(folder):
            await self.delete(key)
        await super().delete_folder(folder)


class Interrupted(FolderStore):
    """Calls `before(key)` ahead of each use of the disk."""

    def __init__(self, root, before):
        super().__init__(root)
        self._before = before

    async def _run(self, key, action):
        self._before(key)
        return await super()._run(key, action)


@dataclass
class History:
    start: list
    writes: list
    reindexing: list


@pytest.fixture(scope="module")
async def history(decoder, clips, tmp_path_factory):
    values = SMALL | {"data_dir": tmp_path_factory.mktemp("history")}
    store = Recording(values["data_dir"] / "store")
    site = Site(values, store, GalleryService(Settings(**values), store), decoder)

    def steps():
        taken, store.steps = [step for step in store.steps if step[0].startswith(("galleries", "trash"))], []
        return taken

    try:
        engine = site.engine()
        await engine.add(clips("red"), "linked")
        await engine.add(clips("red", "blue", seconds=4), "kept", copy=True)
        for video in ("replaced", "removed", "old name"):
            await engine.add(clips("green"), video, copy=True)
        await engine.add(clips("red"), "only", gallery="dropped")
        await tell(engine, "default", "kept", talk((0, 1, "Before")))
        start = steps()
        await engine.add(clips("blue"), "replaced", copy=True, replace=True)
        await engine.remove("removed")
        await engine.add(clips("green"), "new name", copy=True)
        await engine.remove("old name")
        await engine.update_metadata("kept", {"n": 1})
        await tell(engine, "default", "kept", talk((0, 1, "After")))
        await engine.add(clips("red"), "replaced", copy=True, replace=True)
        await engine.drop("dropped")
        writes = steps()
        await site.engine("other").reindex()
        return History(start, writes, steps())
    finally:
        await site.gallery_service.close()


def play(root, steps):
    for key, data in steps:
        (file := root / key).parent.mkdir(parents=True, exist_ok=True)
        if data is None:
            file.unlink(missing_ok=True)
            while file.parent != root and not any(file.parent.iterdir()):
                (file := file.parent).rmdir()
        else:
            # A reader in another thread must never see half a file.
            (root / ".step").write_bytes(data)
            (root / ".step").replace(file)


def files(root):
    return {str(it.relative_to(root)): it.read_bytes() for it in root.rglob("*") if it.is_file()}


def videos(root):
    """What a restore would find: each video's record and files, by gallery and id."""
    shown = {}
    for manifest in root.glob("galleries/*/manifest.json"):
        generation = manifest.parent / json.loads(manifest.read_bytes())["current"]["id"]
        for file in generation.glob("videos/*.json"):
            record = json.loads(file.read_bytes())
            content = generation / "content" / file.stem / record["content"]
            words = f"words/{record.get('words', {}).get('file')}.jsonl"
            its = {name: data for name, data in files(content).items() if name == words or "words/" not in name}
            shown[manifest.parent.name, record["id"]] = record, its
    return shown


def leftovers(root):
    """The number of files that belong to no video, and are neither a manifest nor its spare."""
    needed = sum(1 + len(its) for _, its in videos(root).values()) + 2 * len(
        list(root.glob("galleries/*/manifest.json"))
    )
    return len(files(root / "galleries")) - needed


class Pair:
    """A store in the state in which the history starts, and a place for its backup."""

    def __init__(self, folder, history):
        self.store, self.place = folder / "store", folder / "backup"
        play(self.store, history.start)

    async def back_up(self, **options):
        return await back_up(Settings(store={"url": str(self.store)}), str(self.place), **options)

    async def interrupted(self, before_source=lambda _: None, before_backup=lambda _: None):
        source, backup = Interrupted(self.store, before_source), Interrupted(self.place, before_backup)
        return await BackupRun(RecordStore(source), RecordStore(backup), "the store", "the place").run()

    def file(self, video, name, root=None):
        pattern = f"videos/{digest(video)}.json" if name == "record" else f"content/{digest(video)}/*/{name}"
        return next((root or self.store).glob(f"galleries/default/*/{pattern}"))


@pytest.fixture
def pair(tmp_path, history):
    return Pair(tmp_path, history)


def problems(report):
    return {problem.id: problem.error for gallery in report.galleries for problem in gallery.problems}


def counts(report):
    return {it.name: (it.videos, it.linked, it.copied, it.removed) for it in report.galleries}


async def test_only_changes_are_copied(pair, history):
    assert counts(await pair.back_up()) == {"default": (5, 1, 5, 0), "dropped": (1, 1, 1, 0)}
    stamps = {it: it.stat().st_ino for it in pair.place.glob("galleries/**/*") if it.is_file()}
    assert counts(await pair.back_up()) == {"default": (5, 1, 0, 0), "dropped": (1, 1, 0, 0)}
    assert {it: it.stat().st_ino for it in stamps} == stamps

    play(pair.store, history.writes)
    pair.file("linked", "0").joinpath("transcript").write_bytes(b"a kind of file that is yet to come")
    report, now = await pair.back_up(), videos(pair.store)
    assert (counts(report), report.dropped) == ({"default": (4, 1, 4, 2)}, ["dropped"])
    new = [data for video in ("replaced", "new name") for data in now["default", video][1].values()]
    new += [data for name, data in now["default", "kept"][1].items() if name.startswith("words/")]
    assert report.galleries[0].bytes == sum(map(len, new)) + 34
    assert (videos(pair.place), leftovers(pair.place)) == (now, 0)


@pytest.mark.parametrize("seed", range(12))
async def test_a_backup_is_whole_during_writes_and_a_switch(pair, history, seed):
    chance, steps = random.Random(seed), history.writes + history.reindexing
    if seed % 2:
        await pair.back_up()
    # A third of the runs start just before the switch, to meet the old generation while it is being deleted.
    switch = max(place for place, (key, _) in enumerate(steps) if key.endswith("manifest.json"))
    done = switch - 8 if seed % 3 == 0 else chance.randrange(len(history.writes) // 2)
    play(pair.store, steps[:done])
    states, pace = [videos(pair.store)], chance.choice([0.3, 0.6, 0.9])

    def write_some(_):
        nonlocal done
        while done < len(steps) and chance.random() < pace:
            play(pair.store, [steps[done]])
            if "/videos/" in steps[done][0] or "manifest" in steps[done][0]:
                states.append(videos(pair.store))
            done += 1

    assert problems(await pair.interrupted(write_some)) == {}
    copied = videos(pair.place)
    for video in {video for state in (*states, copied) for video in state}:
        assert any(state.get(video) == copied.get(video) for state in states), video
    assert copied.keys() & {("default", "old name"), ("default", "new name")}

    play(pair.store, steps[done:])
    await pair.back_up()
    assert (videos(pair.place), leftovers(pair.place)) == (videos(pair.store), 0)


async def test_a_video_that_is_renamed_behind_the_listing_is_not_lost(pair, history):
    await pair.back_up()
    waiting = [history.writes]

    def rename(key):
        if key.endswith(f"{digest('old name')}.json") and waiting:
            play(pair.store, waiting.pop())

    await pair.interrupted(rename)
    assert videos(pair.place).keys() & {("default", "old name"), ("default", "new name")} == {("default", "new name")}


@pytest.mark.parametrize("reindexed", [False, True])
async def test_the_backup_is_whole_at_whatever_moment_a_run_dies(pair, history, reindexed):
    await pair.back_up()
    before = videos(pair.place)
    play(pair.store, history.writes + history.reindexing * reindexed)
    after, deaths = videos(pair.store), 0

    def die_after(limit, calls, _):
        if next(calls) > limit:
            raise RefusedWriteError("dead")

    for limit in range(30, 1000, 3):
        try:
            await pair.interrupted(before_backup=partial(die_after, limit, itertools.count()))
            break
        except StorageError:
            deaths += 1
            left = videos(pair.place)
            assert all(left.get(it) in (before.get(it), after.get(it)) for it in before | after | left)
            assert left.keys() & {("default", "old name"), ("default", "new name")}
    assert deaths > 4
    assert (videos(pair.place), leftovers(pair.place)) == (after, 0)


def cut(file):
    os.truncate(file, file.stat().st_size // 2)


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


DAMAGE = [
    *((name, harm) for name in ("record", "original", "vectors.f32", "1/*.pack") for harm in (cut, Path.unlink)),
    ("0/thumbnail.jpg", cut),
]


@pytest.mark.parametrize(("name", "harm"), DAMAGE)
async def test_a_damaged_video_is_named_and_keeps_its_last_good_copy(pair, history, name, harm):
    await pair.back_up()
    good = videos(pair.place)["default", "kept"]
    play(pair.store, history.writes)
    expected = videos(pair.store) | {("default", "kept"): good}
    harm(pair.file("kept", name))
    assert list(problems(await pair.back_up())) == ["kept"]
    assert videos(pair.place) == expected


@pytest.mark.parametrize("name", ["original", "1/*.pack", "vectors.f32"])
async def test_a_changed_bit_is_not_copied(pair, name):
    expected = {video: state for video, state in videos(pair.store).items() if video[1] != "kept"}
    flip(pair.file("kept", name))
    assert "repair --check" in problems(await pair.back_up())["kept"]
    assert (videos(pair.place), leftovers(pair.place)) == (expected, 0)


async def test_damage_in_the_backup_is_mended(pair):
    await pair.back_up()
    for file in (pair.file("kept", "original", pair.place), pair.file("linked", "record", pair.place)):
        cut(file)
    pair.file("removed", "vectors.f32", pair.place).unlink()
    (pair.place / "galleries/dropped/manifest.json").write_bytes(b"")
    (pair.place / MARKER).write_bytes(b"")
    assert problems(await pair.back_up()) == {}
    assert videos(pair.place) == videos(pair.store)


async def test_a_new_generation_does_not_replace_a_whole_video_with_none(pair, history):
    play(pair.store, history.writes)
    await pair.back_up()
    good = videos(pair.place)
    play(pair.store, history.reindexing)
    cut(pair.file("kept", "original"))
    assert list(problems(await pair.back_up())) == ["kept", "galleries/default/manifest.json"]
    assert videos(pair.place) == good


@pytest.mark.parametrize("loss", ["cut manifest", "no manifest", "no records", "no generation"])
async def test_a_damaged_gallery_keeps_its_backup_and_stops_no_other(pair, loss):
    await pair.back_up()
    good, manifest = videos(pair.place), pair.store / "galleries/default/manifest.json"
    records = pair.file("kept", "record").parent
    if loss.endswith("manifest"):
        cut(manifest) if loss == "cut manifest" else manifest.unlink()
    else:
        shutil.rmtree(records if loss == "no records" else records.parent)
    report = await pair.back_up()
    assert [(it.name, it.videos, bool(it.problems)) for it in report.galleries] == [
        ("default", 5, True),
        ("dropped", 1, False),
    ]
    assert videos(pair.place) == good


async def test_a_store_that_is_gone_empty_or_another_harms_nothing(pair, new_site, clips):
    await pair.back_up()
    good = videos(pair.place)

    def unmount(key):
        if "/content/" in key and (pair.store / "galleries").exists():
            (pair.store / "galleries").rename(pair.store.with_name("away"))

    with pytest.raises(ConflictError, match="has no gallery"):
        await pair.interrupted(unmount)
    with pytest.raises(ConflictError, match="has no gallery"):
        await pair.back_up()
    shutil.rmtree(pair.store)
    with pytest.raises(NotFoundError, match="there is no store"):
        await pair.back_up(force=True)
    assert not pair.store.exists()
    await (await new_site(store={"url": str(pair.store)})).engine().add(clips("red"), "linked")
    with pytest.raises(ConflictError, match="the backup of other galleries"):
        await pair.back_up()
    assert videos(pair.place) == good
    await pair.back_up(force=True)
    assert (videos(pair.place), leftovers(pair.place)) == (videos(pair.store), 0)


async def test_a_place_that_is_not_for_backups_is_refused(pair, tmp_path, s3):
    shutil.copytree(pair.store, tmp_path / "another store")
    (tmp_path / "link").symlink_to(pair.store)
    (tmp_path / "file").write_text("mine")
    before, settings = files(tmp_path), Settings(store={"url": str(pair.store)})
    refusals = {"store": "overlap", "store/copy": "overlap", "link/a/b": "overlap", "store/..": "overlap"}
    for place, cause in (refusals | {"another store": "holds 'galleries'", "file": "File exists"}).items():
        with pytest.raises((InputError, StorageError), match=cause):
            await back_up(settings, str(tmp_path / place), force=True)
    assert files(tmp_path) == before
    in_bucket = Settings(store=s3.store_settings())
    with pytest.raises(InputError, match="overlap"):
        await back_up(in_bucket, f"{in_bucket.store.url}/copy/")
    (pair.place / "lost+found").mkdir(parents=True)
    assert problems(await pair.back_up()) == {}


async def test_one_run_writes_at_a_time(pair):
    outcomes = await asyncio.gather(pair.back_up(), pair.back_up(), return_exceptions=True)
    assert sorted(type(outcome).__name__ for outcome in outcomes) == ["Backup", "ConflictError"]
    elsewhere = Holder(machine="another pod")
    (pair.place / MARKER).write_bytes(Marker(holder=elsewhere).encode())
    with pytest.raises(ConflictError, match="another backup is writing"):
        await pair.back_up()
    dead = elsewhere.model_copy(update={"time": elsewhere.time - LEASE_SECONDS - 1})
    (pair.place / MARKER).write_bytes(Marker(holder=dead).encode())
    assert problems(await pair.back_up()) == {}


async def test_a_backup_goes_through_buckets_and_is_restored(pair, s3, decoder, clips, tmp_path):
    # An original of several parts, which takes the path that streams.
    large = clips("green").read_bytes() + random.Random(0).randbytes(11 << 20)
    pair.file("removed", "original").write_bytes(large)
    record = json.loads((file := pair.file("removed", "record")).read_bytes())
    file.write_text(json.dumps(record | {"size": len(large), "sha256": hashlib.sha256(large).hexdigest()}))

    places = [str(pair.store), s3.bucket(), f"{s3.bucket()}/deep/er/", str(pair.place)]
    for source, place in itertools.pairwise(places):
        settings = Settings(store={"url": source, "options": s3.options})
        assert counts(await back_up(settings, place)) == {"default": (5, 1, 5, 0), "dropped": (1, 1, 1, 0)}
    assert (
        counts(await back_up(Settings(store={"url": places[0], "options": s3.options}), places[1]))["default"][2] == 0
    )
    assert videos(pair.place) == videos(pair.store)

    async with open_site(decoder, data_dir=tmp_path / "new", store={"url": str(pair.place)}) as site:
        engine = site.engine()
        with pytest.raises(LostIndexError, match="covrage repair"):
            await found(engine, "default")
        report = await engine.repair()
        assert (report.videos, report.problems) == (5, [])
        assert len(await whole_state(site, "default")) == 5
        assert await read(await engine.media("removed", playable=False)) == large
        assert problems(await pair.back_up()) == {}
        await engine.add(clips("blue"), "added there")
    with pytest.raises(ConflictError, match=r"in use as a store.*'added there'"):
        await pair.back_up()


def test_the_command(pair, s3):
    env = {"COVRAGE_STORE__URL": pair.store}
    assert "2 videos are only linked" in covrage("backup", pair.place, env=env).stdout
    cut(pair.file("kept", "original"))
    done = covrage("backup", pair.place, "--json", env=env, check=False)
    assert (
        done.returncode == 1 and "failed: default: kept: stored files are missing or damaged (original)" in done.stderr
    )
    assert [(it["name"], it["videos"], it["linked"]) for it in json.loads(done.stdout)["galleries"]] == [
        ("default", 5, 1),
        ("dropped", 1, 1),
    ]
    done = covrage("backup", pair.place, env={"COVRAGE_SERVER": s3.endpoint}, check=False)
    assert "does not go through a server" in done.stderr
