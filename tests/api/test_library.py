"""`import covrage`: local use beside the client."""

import inspect
import subprocess
import sys
import tomllib

import pytest

import covrage
import serve.client
from cascade.errors import OverloadedError
from cascade.format.frame_loader import frame_loader
from covrage.arguments import KINDS, QueryFields
from covrage.interface import BlockingInterface, Interface
from tests.support.cli import covrage as command
from tests.support.components import ROOT
from tests.support.roles import ColourModels

METHODS = sorted(name for name in vars(BlockingInterface) if not name.startswith("_"))


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    settings = covrage.Settings(data_dir=tmp_path_factory.mktemp("data"), profile="paper", gates={"rerank": "always"})
    with covrage.Library(settings, ColourModels(frame_loader(settings))) as library:
        yield library


@pytest.fixture(params=["library", "client"])
def either(request):
    return request.getfixturevalue(request.param)


def test_local_use_and_the_client_answer_alike(either, gallery, clips, tmp_path):
    for colour in ("red", "blue"):
        assert either.add(clips[colour], colour, gallery=gallery, metadata={"is": colour}).outcome == "added"
    assert [hit.id for hit in either.search("blue", gallery=gallery, top=1).results] == ["blue"]
    assert [hit.id for hit in either.search(video_id="blue", gallery=gallery).results] == ["red"]
    assert either.search(covrage.Query(edit="red"), gallery=gallery, filter={"is": "blue"}).results[0].id == "blue"
    rankings = [ranking.trace.ranking for ranking in either.stream("blue", clips["green"], gallery=gallery)]
    assert (rankings[0], rankings[-1]) == ("embedding", "final")
    either.download("red", tmp_path / "red.mp4", gallery=gallery)
    assert (tmp_path / "red.mp4").read_bytes() == clips["red"].read_bytes()
    assert either.videos(gallery=gallery, limit=1).next == "blue"
    assert either.search("blue", gallery=gallery, offset=1, min_similarity=-1).results[0].id == "red"
    assert either.update_metadata("red", {"year": 2024}, gallery=gallery).metadata == {"is": "red", "year": 2024}
    assert [video.id for video in either.videos(gallery=gallery, filter={"year": 2024}, name="E").videos] == ["red"]
    assert either.metadata_keys(gallery=gallery).keys[-1].values == [2024]
    assert either.frames("red", gallery=gallery).images.shape[-1] == 3
    assert (either.info().profile, either.info().version) == ("paper", covrage.__version__)
    with pytest.raises(covrage.IdTakenError):
        either.add(clips["green"], "red", gallery=gallery)
    either.drop(gallery)
    with pytest.raises(covrage.NotFoundError):
        list(either.stream("blue", gallery=gallery))


def test_a_local_import_goes_on_when_the_data_is_opened_again(tmp_path, clips, monkeypatch):
    (tmp_path / "in").mkdir()
    for colour in ("red", "blue"):
        (tmp_path / "in" / f"{colour}.mp4").write_bytes(clips[colour].read_bytes())
    (tmp_path / "in" / "broken.mp4").write_text("not a video")
    settings = covrage.Settings(data_dir=tmp_path / "data")
    models = ColourModels(frame_loader(settings))
    models.model.failing["embed_clip"] = OverloadedError("busy, so that neither import can finish")
    monkeypatch.chdir(tmp_path)
    with covrage.Library(settings, models) as library:
        with pytest.raises(covrage.InputError, match="only a server"):
            library.start_import(["http://127.0.0.1/a.mp4"])
        cancelled = library.cancel_import(library.start_import(["in"], gallery="other").id)
        started = library.start_import([covrage.ImportSource(url="in", id="card", metadata={"year": 2024})])
        assert not library.import_status(started.id).finished
    models.model.failing.clear()
    monkeypatch.chdir(tmp_path / "data")
    with covrage.Library(settings, models) as library:
        status = library.wait_for_import(started.id)
        assert (status.succeeded, [error.id for error in status.errors]) == (2, ["card/broken.mp4"])
        assert library.search("blue", filter={"year": 2024}).results[0].id == "card/blue.mp4"
        assert [(it.id, it.state) for it in library.imports()] == [(started.id, "done"), (cancelled.id, "cancelled")]


def test_every_method_is_on_all_three(library):
    assert (covrage.Client, covrage.AsyncClient) == (serve.client.Client, serve.client.AsyncClient)
    for kind in (covrage.Library, covrage.Client, covrage.AsyncClient):
        assert [name for name in dir(kind) if not name.startswith("_")] == METHODS
    assert sorted(["close", *(name for name in dir(Interface) if not name.startswith("_"))]) == METHODS
    assert isinstance(library._background.target, Interface) and issubclass(covrage.AsyncClient, Interface)


def test_every_argument_is_checked():
    names = {name for method in METHODS for name in inspect.signature(getattr(BlockingInterface, method)).parameters}
    switches = {"replace", "playable", "link", "prune", "copy", "rehash", "photos", "check", "append", "transcribe"}
    # Each of `picks` is checked as it is read.
    assert names - KINDS.keys() == {"self", "fields", "picks", *switches}
    assert QueryFields.__annotations__.keys() == covrage.Query.model_fields.keys()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: it.search({"edit": "red"}), "query must be the edit's text or a Query, not dict"),
        (lambda it: it.search("red", b"bytes"), "video must be a path, not bytes"),
        (lambda it: it.search("red", top="many"), "top: Input should be a valid integer"),
        (lambda it: it.search("red", vidoe_id="a"), "vidoe_id: unknown key"),
        (lambda it: it.search("red", edit="blue"), "given twice"),
        (lambda it: it.add("a.mp4", 7), r"add\(\): video_id must be text, not int"),
        (lambda it: it.add("a.mp4", "a", metadata="year=2024"), "metadata must be a dict"),
        (lambda it: it.videos(limit=2.5), "limit must be a whole number"),
        (lambda it: it.drop(None), "name must be text, not NoneType"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named(either, call, message):
    with pytest.raises(covrage.InputError, match=message):
        call(either)


async def test_the_async_client_checks_too(url):
    async with covrage.AsyncClient(url) as client:
        with pytest.raises(covrage.InputError, match="video_id must be text"):
            await client.video(7)


async def test_a_notebook_can_open_the_same_data_again(tmp_path):
    """A loop is running here, as it is in a notebook."""
    first, second = covrage.open(tmp_path), covrage.open(tmp_path)
    with pytest.raises(covrage.StorageError, match="is using the data"):
        covrage.open(tmp_path, profile="paper")
    first.close()
    assert second.galleries() == []
    second.close()
    with pytest.raises(RuntimeError, match="closed"):
        second.galleries()
    with covrage.open(tmp_path, profile="paper") as third:
        assert third.info().profile == "paper"


def test_a_script_needs_no_guard_and_no_close_beside_its_own_serve(tmp_path, clips):
    (tmp_path / "serve.py").write_text("raise SystemExit('the application was imported')")
    (tmp_path / "script.py").write_text(
        "import covrage\n"
        "from cascade.format.frame_loader import frame_loader\n"
        "from tests.support.roles import ColourModels\n"
        "settings = covrage.Settings(data_dir='data')\n"
        "library = covrage.Library(settings, ColourModels(frame_loader(settings)))\n"
        f"library.add({str(clips['red'])!r}, 'red')\n"
        "print(library.search('red').results[0].id)\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("red\n", "")
    assert (tmp_path / "data" / "milvus.lock").read_bytes() == b"", "Milvus Lite was not closed cleanly"


def test_the_clients_need_only_what_their_own_package_lists():
    script = "from covrage import *; import sys; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "httpx" in loaded
    assert not loaded & {"serve", "torch", "ray", "pymilvus", "av", "fastapi", "obstore", "cachetools", "tenacity"}
    whole, client = (tomllib.loads((ROOT / it / "pyproject.toml").read_text())["project"] for it in (".", "client"))
    assert client["version"] == whole["version"] and set(client["dependencies"]) < set(whole["dependencies"])


def test_the_client_alone_indexes_searches_in_bulk_and_says_what_a_bucket_needs(url, gallery, clips, tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys("serve torch ray pymilvus av fastapi obstore cachetools tenacity psutil".split()))
sys.modules.update(dict.fromkeys("pyarrow pandas typer rich".split()))
import covrage
with covrage.Client({url!r}) as client:
    print(client.index({str(clips["red"].parent)!r}, gallery={gallery!r}).added)
    print(client.search_many(["red"])[0]._repr_html_().count("<img"), len([*client.matches("red", min_similarity=-1)]))
    client.save_vectors({str(tmp_path / "v.parquet")!r})
    client.index("s3://bucket/videos")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "4\n4 4\n" and "need the whole of covrage, and obstore" in done.stderr, done.stderr


def test_help_and_version():
    assert command("--version").stdout == f"covrage {covrage.__version__}\n"
    assert "--edit" in command("search", "-h").stdout


def test_conflicts_have_a_code_beside_their_type(host, http, gallery, clips):
    host.call(host.engine.add, clips["red"], "a", gallery=gallery)
    problem = http.put(f"/v1/galleries/{gallery}/videos/a", content=clips["blue"].read_bytes()).json()
    assert (problem["type"], problem["code"]) == ("urn:covrage:problem:conflict", "id-taken")
