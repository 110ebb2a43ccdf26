import inspect
import socket
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from cascade import errors
from cascade.engine import Engine
from cascade.queries import Query
from covrage.blocking import Client
from covrage.client import AsyncClient
from covrage.problems import CODES, TABLE
from tests.support.cli import covrage, covrage_json
from tests.support.waiting import until

QUERY = Query(video_id="red.mp4", edit="make it blue")
ERRORS = [kind for kind in vars(errors).values() if isinstance(kind, type) and issubclass(kind, errors.CovrageError)]


def test_importing_the_client_loads_nothing_heavy():
    heavy = {"torch", "ray", "av", "pymilvus", "fastapi", "matplotlib"}
    code = f"import sys, serve.client; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_both_clients_have_the_same_methods_and_take_the_engines_arguments():
    names = {name for name in dir(AsyncClient) if not name.startswith("_")}
    assert names == {name for name in dir(Client) if not name.startswith("_")}
    shared = names & set(dir(Engine))
    assert len(shared) >= 13
    for name in shared:
        ours, engines = (inspect.signature(getattr(kind, name)).parameters for kind in (AsyncClient, Engine))
        assert set(ours) - {"video_url", "fields", "transcribe"} <= set(engines), name


async def test_the_async_client_gives_each_earlier_ranking(url, client):
    earlier = []
    async with AsyncClient(url) as other:
        await other.check()
        result = await other.search(QUERY, on_ranking=earlier.append)
    assert [ranking.trace.ranking for ranking in earlier] == ["embedding", "reranked"]
    # The blocking client also works inside a running loop.
    assert result.results == client.search(QUERY).results


def test_one_client_serves_many_threads(client):
    names = ["red.mp4", "green.mp4", "blue.mp4"] * 3
    with ThreadPoolExecutor(4) as threads:
        assert [video.id for video in threads.map(client.video, names)] == names


def test_each_error_crosses_as_itself(host):
    class Raising:
        async def gallery(self, name):
            raise getattr(errors, name)("the cause")

    assert set(ERRORS) == {*TABLE, *CODES.values()}
    with host.serve(Raising()) as url, Client(url, retries=0) as client:
        for kind in ERRORS:
            with pytest.raises(errors.CovrageError, match=r"^the cause$") as raised:
                client.gallery(kind.__name__)
            assert type(raised.value) is kind


def test_leaving_a_stream_stops_the_models(host, client):
    with host.holding("score") as reranker:
        for _ in client.stream(QUERY):
            until(lambda: reranker.started)
            break
        until(lambda: reranker.cancelled)


def test_misuse_fails_instead_of_hanging(url):
    with Client(url) as client, pytest.raises(RuntimeError, match="callback"):
        client.search(QUERY, on_ranking=lambda _: client.galleries())
    with pytest.raises(RuntimeError, match="closed"):
        client.galleries()


@pytest.mark.parametrize(
    ("status", "wait", "requests", "error"),
    [
        (429, "0", 3, errors.OverloadedError),
        (503, "Wed, 01 Jan 2025 00:00:00 GMT", 3, errors.UnavailableError),
        (503, "3600", 1, errors.UnavailableError),
        (503, None, 1, errors.UnavailableError),
        (502, "0", 1, errors.UnavailableError),
        (413, "0", 1, errors.LimitError),
    ],
)
def test_a_refusal_is_retried_only_if_invited_and_soon(site, status, wait, requests, error):
    site.pages["/behind/v1/galleries"] = (status, {"Retry-After": wait}, b"<html>from a proxy</html>")
    with Client(f"{site.url}/behind", retries=2) as client, pytest.raises(error, match=f"answered {status}"):
        client.galleries()
    assert len(site.seen) == requests


def test_a_refused_upload_is_sent_again_whole_until_there_is_room(host, clips, gallery):
    class Busy:
        refusals = 2

        async def add(self, *arguments, **options):
            if self.refusals:
                self.refusals -= 1
                raise errors.OverloadedError("full")
            return await host.engine.add(*arguments, **options)

    with host.serve(Busy()) as url, Client(url, retries=1) as client:
        assert client.add(clips["red"], "red", gallery=gallery).video.size == clips["red"].stat().st_size


def test_neither_side_holds_an_upload_in_memory(host, tmp_path):
    class Measuring:
        async def add(self, path, *_, **__):
            raise errors.ConflictError(str(path.stat().st_size))

    with (tmp_path / "large").open("wb") as file:
        file.truncate(64 << 20)
    with host.serve(Measuring()) as url, Client(url) as client:
        tracemalloc.start()
        try:
            with pytest.raises(errors.ConflictError, match=str(64 << 20)):
                client.add(tmp_path / "large", "large")
            assert tracemalloc.get_traced_memory()[1] < 16 << 20
        finally:
            tracemalloc.stop()


def test_an_unreachable_or_foreign_server_is_named(site):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unanswered.getsockname()[1]}"
        with Client(url) as client, pytest.raises(errors.UnavailableError, match=f"cannot reach the server at {url}"):
            client.galleries()
    site.pages["/v1/galleries"] = b"<html>Sign in</html>"
    with Client(site.url) as client, pytest.raises(errors.CovrageError, match="does not answer as a covrage server"):
        client.galleries()


def test_bad_arguments_are_refused_before_any_request(site, tmp_path, clips):
    for arguments in (["localhost:8000"], ["http://"], ["http://localhost:99999"], [site.url, "two\nlines"]):
        with pytest.raises(errors.SettingsError):
            Client(*arguments)
    with Client(site.url) as client:
        for call in (
            lambda: client.add(tmp_path / "absent.mp4", "a"),
            lambda: client.add(clips["red"], "a", metadata={"a": float("nan")}),
            lambda: client.search(Query(edit="\udce9"), clips["red"]),
            lambda: client.thumbnail("\udce9"),
            lambda: client.remove(""),
            lambda: client.drop("default/videos/red.mp4"),
            lambda: client.start_import([]),
        ):
            with pytest.raises(errors.InputError):
                call()
    assert not site.seen


def test_a_broken_download_leaves_no_file(site, tmp_path):
    site.pages["/v1/galleries/default/media"] = (200, {"Content-Length": 100}, b"short")
    with Client(site.url) as client, pytest.raises(errors.UnavailableError, match="lost the connection"):
        client.download("a", tmp_path / "a.mp4")
    assert not list(tmp_path.iterdir())


def test_the_cli_works_through_a_server(host, client, clips, gallery, tmp_path):
    key = "writing-key-0123456789"
    with host.serve(api={"write_keys": [key]}) as url:
        env = {"COVRAGE_SERVER": url, "COVRAGE_API_KEY": key, "COVRAGE_DATA_DIR": tmp_path / "unused"}

        def run(*arguments):
            return covrage_json(*arguments, "--gallery", gallery, env=env)

        run("index", clips["red"].parent)
        assert sorted(video["id"] for video in run("list")) == sorted(path.name for path in clips.values())
        assert run("search", "--video", clips["red"], "--edit", "make it blue")["results"][0]["id"] == "blue.mp4"
        run("remove", "blue.mp4")
        assert run("repair")["videos"] == client.gallery(gallery).videos == 3
        assert run("reindex")["finished"]
        refused = covrage("list", env={**env, "COVRAGE_API_KEY": "wrong"}, check=False)
    assert refused.returncode == 1 and "API key" in refused.stderr
    assert not (tmp_path / "unused").exists()
