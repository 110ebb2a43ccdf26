"""One folder sync: `index`, an import and the client make the same gallery of the same folders."""

import asyncio
import json
import os
import shutil
from collections import Counter
from contextlib import ExitStack
from hashlib import sha256
from pathlib import Path

import pytest

import covrage
from cascade.errors import ModelError, OverloadedError
from cascade.files import discovery
from cascade.format.frame_loader import frame_loader
from cascade.jobs.kinds import import_plans
from cascade.settings import Settings
from cascade.video.workers import pool
from covrage.background import Background
from serve.owner import OwnerClient
from serve.server_file import ServerRecord
from tests.support.api import Hold, api_host, colour_clip
from tests.support.cli import covrage as command
from tests.support.components import ROOT
from tests.support.roles import COLOURS, ColourModels

OWNER_KEY = "the-key-of-the-user-who-runs-the-server"


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    settings = Settings(data_dir=tmp_path_factory.mktemp("data"), profile="paper", retries={"first_wait": 0})
    models = ColourModels(frame_loader(settings))
    with covrage.Library(settings, models) as library:
        library.model = models.model
        yield library


@pytest.fixture(scope="module")
def colours(tmp_path_factory):
    folder = tmp_path_factory.mktemp("colours")
    return {colour: colour_clip(folder / f"{colour}.mp4", colour) for colour in COLOURS}


@pytest.fixture
def put(tmp_path, colours):
    def put(folder, files):
        for name, colour in files.items():
            (tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(colours[colour], tmp_path / folder / name)
        return tmp_path / folder

    return put


def by_index(backend, gallery, link):
    def sync(*folders, **options):
        return sorted(
            problem.id for problem in backend.index(folders, gallery=gallery, copy=not link, **options).failed
        )

    return backend, sync


def by_import(backend, gallery, link):
    def sync(*folders, metadata=None, prefix=None, **options):
        sources = [covrage.ImportSource(url=str(folder), id=prefix, metadata=metadata) for folder in folders]
        status = backend.wait_for_import(backend.start_import(sources, gallery=gallery, link=link, **options).id)
        assert status.state == "done"
        return sorted(error.id for error in status.errors)

    return backend, sync


@pytest.mark.parametrize("link", [True, False], ids=["linked", "copied"])
def test_index_an_import_and_the_client_make_the_same_gallery(library, host, gallery, put, colours, tmp_path, link):
    with ExitStack() as stack:
        url = stack.enter_context(host.serve(owner_key=OWNER_KEY, api={"fetch_from": [str(tmp_path)]}))
        client = stack.enter_context(covrage.Client(url))
        # Only the client of the user who runs the server can link to files.
        uploader = stack.enter_context(covrage.Client(url))
        if link:
            uploader.close()
            uploader._background = Background(OwnerClient(ServerRecord(url=url, key=OWNER_KEY), host.settings()))
        ways = {
            f"{gallery}{name}": how(backend, f"{gallery}{name}", link)
            for name, how, backend in [
                ("-index", by_index, library),
                ("-import", by_import, library),
                ("-client-index", by_index, uploader),
                ("-client-import", by_import, client),
            ]
        }
        colour_of = {sha256(file.read_bytes()).hexdigest(): colour for colour, file in colours.items()}

        def synced(*folders, failed=(), **options):
            """The colour and metadata of each video, which must be the same in all four galleries."""
            galleries = {}
            for name, (backend, sync) in ways.items():
                assert sync(*folders, **options) == list(failed), name
                videos = backend.videos(gallery=name).videos
                galleries[name] = {video.id: (colour_of[video.sha256], video.metadata) for video in videos}
            first = galleries[f"{gallery}-index"]
            assert galleries == dict.fromkeys(ways, first)
            return first

        monday, tuesday = {"day": 1}, {"day": 2}
        one = put("one", {"DCIM/1.mp4": "red", "DCIM/2.mp4": "green", "proxies/1.mp4": "black"})
        expected = {"DCIM/1.mp4": ("red", monday), "DCIM/2.mp4": ("green", monday)}
        assert synced(one, metadata=monday, exclude=["proxies"]) == expected
        shutil.rmtree(one / "proxies")

        # A second card has the same paths. Later files join their own card.
        two = put("two", {"DCIM/1.mp4": "blue"})
        expected["two/DCIM/1.mp4"] = ("blue", tuesday)
        assert synced(two, metadata=tuesday) == expected
        put("two", {"DCIM/3.mp4": "yellow"})
        expected["two/DCIM/3.mp4"] = ("yellow", {})
        assert synced(one, two) == expected

        # A moved file keeps its metadata. A link follows it, and a stored copy also stays under its old id.
        (one / "DCIM/2.mp4").rename(one / "best.mp4")
        expected["best.mp4"] = expected.pop("DCIM/2.mp4") if link else expected["DCIM/2.mp4"]
        assert synced(one) == expected

        # Other content needs `replace`, and a broken file fails alone.
        put("one", {"DCIM/1.mp4": "purple"})
        (one / "broken.mp4").write_text("not a video")
        assert synced(one, failed=["DCIM/1.mp4", "broken.mp4"]) == expected
        (one / "broken.mp4").unlink()
        expected["DCIM/1.mp4"] = ("purple", monday)
        assert synced(one, replace=True) == expected

        # A deleted file stays until `prune`, which never takes a stored copy.
        (two / "DCIM/3.mp4").unlink()
        assert synced(two) == expected
        if link:
            del expected["two/DCIM/3.mp4"]
        assert synced(two, prune=True) == expected

        # A folder that was moved whole is no second card, and a prefix is.
        assert synced(one.rename(tmp_path / "archive")) == expected
        expected["spare/DCIM/1.mp4"] = ("white", {})
        assert synced(put("three", {"DCIM/1.mp4": "white"}), prefix="spare/") == expected


def test_two_cards_in_one_import_are_told_apart_across_its_pages(library, gallery, put, monkeypatch):
    for module in (discovery, import_plans):
        monkeypatch.setattr(module, "IMPORT_PAGE", 2)
    one = put("one", {"1.mp4": "red", "2.mp4": "green"})
    two = put("two", {"1.mp4": "blue", "2.mp4": "yellow", "3.mp4": "white"})
    for _ in range(2):
        status = library.wait_for_import(library.start_import([str(one), str(two)], gallery=gallery).id)
        ids = [video.id for video in library.videos(gallery=gallery).videos]
        assert (status.succeeded, ids) == (5, ["1.mp4", "2.mp4", "two/1.mp4", "two/2.mp4", "two/3.mp4"])
    first = library.import_status(library.imports(2)[1].id)
    assert first.notes == [f"Other videos have the ids of files in {two}, so these go under two/"]


@pytest.mark.parametrize("way", [by_index, by_import])
def test_duplicates_that_move_each_keep_their_own_metadata(library, gallery, put, way):
    folder = put("card", dict.fromkeys(("a.mp4", "b.mp4", "c.mp4"), "red"))
    for file in folder.iterdir():
        os.utime(file, (1, 2 if file.name == "c.mp4" else 1))
    _, sync = way(library, gallery, link=True)
    sync(folder)
    for name in "bc":
        library.update_metadata(f"{name}.mp4", {"is": name}, gallery=gallery)
    (folder / "x").mkdir()
    for old, new in {"a": "a", "b": "b", "c": "renamed"}.items():
        (folder / f"{old}.mp4").rename(folder / "x" / f"{new}.mp4")
    sync(folder)
    videos = {video.id: video.metadata for video in library.videos(gallery=gallery).videos}
    assert videos == {"x/a.mp4": {}, "x/b.mp4": {"is": "b"}, "x/renamed.mp4": {"is": "c"}}


def test_an_import_leaves_alone_a_video_that_was_given_another_id(library, gallery, put):
    folder = put("card", {"a.mp4": "red"})
    _, sync = by_import(library, gallery, link=False)
    sync(folder / "a.mp4", prefix="intro", metadata={"mine": 1})
    sync(folder, metadata={"batch": 2})
    videos = {video.id: video.metadata for video in library.videos(gallery=gallery).videos}
    assert videos == {"intro": {"mine": 1}, "a.mp4": {"batch": 2}}


def test_rehash_finds_a_change_that_kept_the_size_and_time(library, gallery, put):
    folder = put("card", {"a.mp4": "red"})
    _, sync = by_import(library, gallery, link=True)
    assert sync(folder) == []
    before = (folder / "a.mp4").stat()
    (folder / "a.mp4").write_bytes(b"0" * before.st_size)
    os.utime(folder / "a.mp4", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (sync(folder), sync(folder, rehash=True)) == ([], ["a.mp4"])


def test_index_reports_as_it_goes_and_reads_a_table(library, gallery, put, tmp_path):
    folder, seen = put("card", {"a.mp4": "red", "b.mp4": "green"}), []
    (folder / "table.csv").write_text("file,year\na.mp4,2024\n")
    report = library.index(
        folder, gallery=gallery, metadata=folder / "table.csv", on_progress=lambda it: seen.append((it.done, it.total))
    )
    assert (report.added, len(report.notes), seen[-3:]) == (2, 2, [(0, 2), (1, 2), (2, 2)])
    assert library.video("a.mp4", gallery=gallery).metadata == {"year": 2024}
    for wrong, cause in [({"concurrency": 0}, "1 or more"), ({"prefix": 7}, "prefix must be text")]:
        with pytest.raises(covrage.InputError, match=cause):
            library.index(folder, **wrong)


@pytest.mark.parametrize("where", ["library", "client"])
def test_a_killed_decoder_fails_one_file_by_name(request, where, gallery, put, colours, monkeypatch):
    folder, run = put("card", {"a.mp4": "red", "b.mp4": "green", "c.mp4": "blue"}), pool._Worker.run

    async def run_or_be_killed(worker, job, *rest):
        name, (path, *_) = job
        if name == "scan" and Path(path).read_bytes() == colours["green"].read_bytes():
            if not worker._started:
                await run(worker, job, *rest)
            worker._process.kill()
        return await run(worker, job, *rest)

    monkeypatch.setattr(pool._Worker, "run", run_or_be_killed)
    report = request.getfixturevalue(where).index(folder, gallery=gallery, concurrency=1)
    assert (report.added, [problem.id for problem in report.failed]) == (2, ["b.mp4"])
    assert "killed" in report.failed[0].error


def test_a_broken_model_stops_index_and_fails_an_import(library, gallery, put):
    folder = put("card", {f"{colour}.mp4": colour for colour in COLOURS})
    library.model.failing["embed_clip"] = ModelError("the weights are damaged")
    try:
        with pytest.raises(ModelError, match="the weights are damaged"):
            library.index(folder, gallery=gallery)
        status = library.wait_for_import(library.start_import([str(folder)], gallery=gallery).id)
    finally:
        library.model.failing.clear()
    assert status.state == "failed" and "the weights are damaged" in status.error
    assert status.succeeded == 0 and 3 <= status.failed < len(COLOURS)
    assert (library.job(status.id, gallery=gallery).state, library.imports(1)[0].error) == ("failed", status.error)


def test_a_linked_import_has_the_limit_of_links_and_not_that_of_uploads(tmp_path, put):
    folder = put("card", {"a.mp4": "red"})
    values = {"limits": {"video_bytes": 100}, "api": {"fetch_from": [str(folder)]}}
    with api_host(tmp_path / "data", **values) as host, host.serve() as url, covrage.Client(url) as client:
        copied = client.wait_for_import(client.start_import([str(folder)]).id)
        linked = client.wait_for_import(client.start_import([str(folder)], link=True).id)
    assert "limits.video_bytes" in copied.errors[0].detail
    assert (linked.succeeded, linked.errors) == (1, [])


def test_add_stores_a_copy_on_request(library, client, gallery, put, colours, tmp_path):
    file = put("temporary", {"a.mp4": "red"}) / "a.mp4"
    for backend in (library, client):
        backend.add(file, "a", gallery=gallery, copy=True)
    with pytest.raises(covrage.InputError, match="stores a copy"):
        client.add(file, "b", gallery=gallery, copy=False)
    library.add(file, "linked", gallery=gallery)
    assert library.original("linked", gallery=gallery).url == file.as_uri()
    file.unlink()
    for backend in (library, client):
        backend.download("a", tmp_path / "saved.mp4", gallery=gallery)
        assert (tmp_path / "saved.mp4").read_bytes() == colours["red"].read_bytes()


def test_an_upload_of_an_original_that_the_server_lacked_is_an_update(host, client, gallery, put):
    folder = put("card", {"a.mp4": "red"})
    host.call(host.engine.add, put("elsewhere", {"a.mp4": "red"}) / "a.mp4", "a.mp4", gallery=gallery)
    first, second = (client.index(folder, gallery=gallery) for _ in range(2))
    assert (first.updated, first.unchanged, second.updated, second.unchanged) == (1, 0, 0, 1)


def test_open_goes_to_a_server_only_when_it_is_told_to(url, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("COVRAGE_SERVER", url)
    monkeypatch.setenv("COVRAGE_DATA_DIR", str(tmp_path))
    with covrage.open(server=url) as library:
        assert library.gallery().videos == 4
    with covrage.open(server=None) as library:
        assert library.galleries() == [] and not caplog.records
    with covrage.open() as library:
        assert library.galleries() == [] and "Pass server=URL" in caplog.text


async def test_imports_that_start_at_once_on_several_replicas_keep_to_the_limit(host, site, tmp_path):
    own = {"store": {"url": str(tmp_path / "store")}, "api": {"fetch_from": [site.url], "max_imports": 2}}
    never = Hold(None)
    with host.serve(ingest=never, **own) as one, host.serve(ingest=never, **own) as other:
        async with covrage.AsyncClient(one, retries=0) as first, covrage.AsyncClient(other, retries=0) as second:
            starts = [client.start_import([f"{site.url}/a.mp4"]) for client in [first, second] * 10]
            answers = await asyncio.gather(*starts, return_exceptions=True)
            assert Counter(map(type, answers)) == {covrage.ImportStatus: 2, OverloadedError: 18}
            await first.cancel_import((await first.imports())[0].id)
            assert not (await second.start_import([f"{site.url}/a.mp4"])).finished


def test_the_import_command_works_here_and_on_a_server(host, gallery, put, tmp_path):
    folder = put("card", {"a.mp4": "red", "skip.mp4": "green"})
    (folder / "broken.mp4").write_text("not a video")
    arguments = ["import", folder, "-g", gallery, "--exclude", "skip*", "--id", "card", "--metadata", '{"day": 1}']
    local = {"COVRAGE_DATA_DIR": tmp_path / "data", "COVRAGE_SERVICE__FAMILY": "tests.support.roles"}
    done = command(*arguments, env=local | {"PYTHONPATH": ROOT}, check=False)
    assert (done.returncode, done.stdout) == (1, f"{gallery}: done; 1 in, 0 removed, 1 failed\n")
    assert "failed: card/broken.mp4: " in done.stderr
    assert "--detach needs a server" in command(*arguments, "--detach", env=local, check=False).stderr
    with host.serve(api={"fetch_from": [str(folder)]}) as url, covrage.Client(url) as client:
        started = json.loads(command(*arguments, "--detach", "--json", env={"COVRAGE_SERVER": url}).stdout)
        assert client.wait_for_import(started["id"]).succeeded == 1
        assert client.video("card/a.mp4", gallery=gallery).metadata == {"day": 1}
