"""Folders as people keep them, indexed again and again."""

import json
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from cascade.errors import InputError, LimitError
from cascade.files.links import is_gone
from cascade.files.video_file import VideoFile
from cascade.format.layout import Link
from cascade.format.origins import Lookup
from cascade.storage.bucket import open_object
from cascade.sync.indexing import Indexing, Options
from cascade.sync.local import LocalDestination
from covrage.client import AsyncClient
from covrage.uploading import ServerDestination
from tests.gallery.helpers import Watched, found, listed, read
from tests.support.api import api_host


@dataclass
class Indexer:
    destination: object
    settings: object
    said: list = field(default_factory=list)
    failed: dict = field(default_factory=dict)

    async def __call__(self, *places, metadata=None, **options):
        with tempfile.NamedTemporaryFile("w", suffix=".json") as table:
            if metadata:
                json.dump([{"id": video, "metadata": values} for video, values in metadata.items()], table)
                table.flush()
                options["metadata"] = Path(table.name)
            indexing = Indexing(self.destination, self.settings, Options(**options), lambda report: None)
            report = await indexing.run([str(place) for place in places])
        self.said, self.failed = report.notes, {problem.id: problem.error for problem in report.failed}
        return report.model_dump(exclude={"failed", "notes", "total"}, exclude_defaults=True)


async def destination(engine, gallery, copy):
    return LocalDestination.of(await engine.dependencies(gallery), gallery, copies=copy)


@pytest.fixture
async def engine(new_site):
    return (await new_site()).engine()


@pytest.fixture
async def index(engine):
    return Indexer(await destination(engine, "default", copy=False), engine.settings)


@pytest.fixture
def put(tmp_path, clips):
    def put(**folders):
        for folder, files in folders.items():
            for name, colour in files.items():
                (tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(clips(colour), tmp_path / folder / name)
        return tmp_path / folder

    return put


@pytest.fixture
def hashed(monkeypatch):
    """The names of the files that were read, which always begins with hashing them."""
    names, sha256 = [], VideoFile.sha256
    monkeypatch.setattr(VideoFile, "sha256", lambda file: names.append(file.path.name) or sha256(file))
    return names


async def test_moves_cost_nothing_and_pruning_leaves_what_exists(site, name, put, hashed):
    engine = site.engine()
    index = Indexer(await destination(engine, name, copy=False), engine.settings)
    nas = put(nas={"trip/a.mp4": "red", "gone.mp4": "green", "stays.mp4": "blue"})
    assert await index(nas, metadata={"trip/a.mp4": {"year": 2024}}) == {"added": 3}
    hashed.clear()
    assert (await index(nas), hashed) == ({"unchanged": 3}, [])

    (nas / "trip").rename(nas / "Oslo")
    (nas / "gone.mp4").unlink()
    shutil.copy(nas / "stays.mp4", nas / "stays copy.mp4")
    site.decoder, decoder = Watched(site.decoder), site.decoder
    engine, watched, site.decoder = site.engine(), site.decoder, decoder
    index.destination = await destination(engine, name, copy=False)
    assert await index(nas) == {"moved": 1, "added": 1, "unchanged": 1, "missing": 1}
    assert (site.model.calls, watched.calls) == ([], [])
    assert (await engine.video("Oslo/a.mp4", gallery=name)).metadata == {"year": 2024}
    assert await read(await engine.media("Oslo/a.mp4", gallery=name)) == (nas / "Oslo/a.mp4").read_bytes()
    assert await index(nas, prune=True) == {"unchanged": 3, "removed": 1}
    assert await listed(engine, name) == ["Oslo/a.mp4", "stays copy.mp4", "stays.mp4"]
    assert await found(engine, name, top=1, policy="paper", filter={"$folder": "Oslo"}) == ["Oslo/a.mp4"]


async def test_only_what_changed_is_read(index, engine, put, hashed):
    nas = put(nas={"a.mp4": "red", "b.mp4": "green"})
    await index(nas)
    hashed.clear()
    assert await index(nas, metadata={"a.mp4": {"n": 1}}) == {"updated": 1, "unchanged": 1}
    assert await index(nas, metadata={"a.mp4": {"n": True}}) == {"updated": 1, "unchanged": 1}
    assert (await index(nas / ".." / "nas"), hashed) == ({"unchanged": 2}, [])
    os.utime(nas / "a.mp4", (1, 1))
    assert (await index(nas), await index(nas), hashed) == ({"unchanged": 2}, {"unchanged": 2}, ["a.mp4"])

    (nas / "a.mp4").write_bytes((nas / "a.mp4").read_bytes()[:-1] + b"!")
    os.utime(nas / "a.mp4", (1, 1))
    assert await index(nas) == {"unchanged": 2}
    assert await index(nas, rehash=True) == {"unchanged": 1} and "--replace" in index.failed["a.mp4"]
    put(nas={"a.mp4": "blue"})
    assert await index(nas, replace=True) == {"replaced": 1, "unchanged": 1}
    assert (await engine.video("a.mp4")).metadata == {"n": True}


async def test_a_folder_inside_an_indexed_one_keeps_its_ids(index, engine, put):
    nas = put(nas={"trip/a.mp4": "red", "b.mp4": "green"})
    await index(nas)
    put(nas={"trip/new.mp4": "blue"})
    assert await index(nas / "trip") == {"unchanged": 1, "added": 1}
    assert await index(nas / "trip/a.mp4", nas, nas / "trip") == {"unchanged": 3}
    assert await listed(engine, "default") == ["b.mp4", "trip/a.mp4", "trip/new.mp4"]


@pytest.mark.parametrize("how", ["in turn", "ejected", "at once"])
async def test_a_second_card_goes_under_its_name(index, engine, put, tmp_path, how):
    card_a = put(cardA={"DCIM/1.MP4": "red"})
    card_b = put(cardB={"DCIM/1.MP4": "green", "DCIM/2.MP4": "blue"})
    # Cameras cut their recordings into files of one size, and a flat battery resets their clocks.
    for card in (card_a, card_b):
        os.truncate(card / "DCIM/1.MP4", 9000)
        os.utime(card / "DCIM/1.MP4", (1, 1))
    if how != "at once":
        await index(card_a)
    if how == "ejected":
        shutil.rmtree(card_a)
    await index(*([card_a, card_b] if how == "at once" else [card_b]))
    assert "go under cardB/" in index.said[0] and not index.failed
    put(cardB={"DCIM/3.MP4": "yellow"})
    assert await index(card_b, replace=True, prune=True) == {"added": 1, "unchanged": 2}
    third = put(**{"other/cardB": {"DCIM/1.MP4": "white"}})
    await index(third)
    ids = ["DCIM/1.MP4", *(f"cardB/DCIM/{n}.MP4" for n in "123"), "other/cardB/DCIM/1.MP4"]
    assert await listed(engine, "default") == ids


async def test_a_moved_folder_is_no_second_card(index, engine, put, tmp_path):
    await index(put(old={"a.mp4": "red", "b.mp4": "green"}), metadata={"a.mp4": {"n": 1}})
    (tmp_path / "old").rename(tmp_path / "new")
    new = put(new={"b.mp4": "blue"})
    assert await index(new) == {"unchanged": 1} and "--replace" in index.failed["b.mp4"]
    assert await read(await engine.media("a.mp4")) == (new / "a.mp4").read_bytes()

    (tmp_path / "sorted").mkdir()
    (new / "a.mp4").rename(tmp_path / "sorted/renamed.mp4")
    assert await index(tmp_path / "sorted", prefix="2024-") == {"added": 1}
    assert (await engine.video("2024-renamed.mp4")).metadata == {"n": 1}


async def test_what_pruning_never_removes(index, engine, put, tmp_path):
    nas = put(nas={"a.mp4": "red", "raw/b.mp4": "green", "copied.mp4": "blue"}, drive={"c.mp4": "white"}).with_name(
        "nas"
    )
    (nas / "drive").symlink_to(tmp_path / "drive")
    await Indexer(await destination(engine, "default", copy=True), engine.settings)(nas / "copied.mp4")
    await index(nas, put(nas2={"d.mp4": "yellow"}))
    everything = await listed(engine, "default")
    assert len(everything) == 5
    for folder in ("drive", "nas2"):
        shutil.rmtree(tmp_path / folder)
    (nas / "copied.mp4").unlink()
    assert await index(nas, prune=True, exclude=["raw"]) == {"unchanged": 1}

    (nas / "a.mp4").unlink()
    (nas / "unreadable.mp4").symlink_to("nowhere")
    assert await index(nas, prune=True) == {"unchanged": 1} and "Nothing is pruned" in index.said[0]
    shutil.rmtree(nas)
    assert await index(nas, prune=True) == {} and "no such file" in index.failed["nas"]
    nas.mkdir()
    with pytest.raises(InputError, match="no videos"):
        await index(nas, prune=True)
    assert await listed(engine, "default") == everything


def test_a_file_on_an_unmounted_drive_is_not_gone(tmp_path):
    link = Link(place=(tmp_path / "a.mp4").as_uri(), mount=tmp_path.as_uri())
    assert not is_gone(link)
    assert is_gone(Link(place=link.place))


async def test_odd_names_and_large_files(new_site, put):
    engine = (await new_site(limits={"video_bytes": 100, "linked_bytes": 100_000})).engine()
    index = Indexer(await destination(engine, "default", copy=False), engine.settings)
    nas = put(nas={os.fsdecode(b"caf\xe9.mp4"): "red", "two\nlines.mp4": "green", "huge.mp4": "blue"})
    os.truncate(nas / "huge.mp4", 100_001)
    assert await index(nas) == {"added": 2} and "limits.linked_bytes" in index.failed["huge.mp4"]
    assert await index(nas) == {"unchanged": 2}
    assert await listed(engine, "default") == ["caf\\xe9.mp4", "two\\x0alines.mp4"]
    assert await read(await engine.media("caf\\xe9.mp4"))
    with pytest.raises(LimitError, match=r"limits\.video_bytes"):
        await engine.add(nas / "huge.mp4", "copy", copy=True)


async def test_a_bucket_goes_by_etags(s3, new_site, clips, hashed):
    url, engine = s3.bucket(), (await new_site(store={"options": s3.options})).engine()
    index = Indexer(await destination(engine, "default", copy=False), engine.settings)
    bucket, _ = open_object(url, engine.settings.store)
    for key, colour in {"a.mp4": "red", "b.mp4": "green", "raw/c.mp4": "blue"}.items():
        await bucket.put(f"in/{key}", clips(colour))
    assert await index(f"{url}/in") == {"added": 3}
    hashed.clear()
    assert (await index(f"{url}/in/"), await index(f"{url}/in/a.mp4"), hashed) == (
        {"unchanged": 3},
        {"unchanged": 1},
        [],
    )
    await bucket.put("in/a.mp4", clips("white"))
    await bucket.delete("in/b.mp4")
    assert await index(f"{url}/in", prune=True, replace=True, exclude=["raw/"]) == {"replaced": 1, "removed": 1}
    assert await listed(engine, "default") == ["a.mp4", "raw/c.mp4"]
    await engine.update_metadata("a.mp4", {"is": "white"})
    for key, colour in {"a.mp4": "blue", "raw/c.mp4": "white"}.items():
        await bucket.put(f"in/{key}", clips(colour))
    assert await index(f"{url}/in") == {"moved": 2}
    assert [video.metadata for video in (await engine.videos()).videos] == [{}, {"is": "white"}]


async def test_a_server_is_sent_only_what_it_lacks(tmp_path, put, hashed, clips):
    nas = put(nas={"a.mp4": "red", "b.mp4": "green"})
    with api_host(tmp_path / "server") as host, host.serve(backend := Uploads(host.engine)) as url:
        host.call(host.engine.add, clips("white"), "linked")
        async with AsyncClient(url) as client:
            index = Indexer(ServerDestination(client._connection, "default"), host.settings())
            assert await index(nas) == {"added": 2}
            hashed.clear()
            assert await index(nas, metadata={"a.mp4": {"n": 1}}) == {"updated": 1, "unchanged": 1}
            assert hashed == []
            (nas / "a.mp4").rename(nas / "c.mp4")
            os.utime(nas / "b.mp4", (1, 1))
            assert await index(nas, prune=True) == {"added": 1, "unchanged": 1}
            assert sorted(backend.ids) == ["a.mp4", "b.mp4"]
            assert (await client.video("c.mp4")).metadata == {"n": 1}
            await client.remove("a.mp4")
            await client.download("c.mp4", tmp_path / "saved")
            assert (tmp_path / "saved").read_bytes() == clips("red").read_bytes()
            assert await index(put(card={"b.mp4": "blue"})) == {"added": 1} and "under card/" in index.said[0]

            everything = await index.destination.known(Lookup())
            assert len(everything.videos) == 4 and tmp_path.parent.name not in everything.model_dump_json()
            with pytest.raises(InputError, match="only places"):
                await index.destination.known(Lookup(under="file:///"))


class Uploads:
    def __init__(self, engine):
        self._engine, self.ids = engine, []

    def __getattr__(self, method):
        return getattr(self._engine, method)

    async def add(self, path, video_id, **options):
        self.ids.append(video_id)
        return await self._engine.add(path, video_id, **options)
