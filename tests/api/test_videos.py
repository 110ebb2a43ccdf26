import tempfile
from pathlib import Path

import httpx
import pytest

from cascade.errors import ConflictError, NotFoundError
from covrage.blocking import Client
from tests.api.sites import problem, raw_request, status_on
from tests.support.cli import covrage
from tests.support.videos import CONFORMANCE
from tests.support.waiting import until

FORM = {"Content-Type": "multipart/form-data; boundary=b"}


@pytest.fixture(autouse=True)
def spooled(tmp_path, monkeypatch):
    """Lists the files of uploads in progress. Every test here must end with none."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def files():
        return [path for path in Path(tmp_path).rglob("incoming") if path.exists()]

    yield files
    until(lambda: not files())


def part(name, data):
    return b'--b\r\nContent-Disposition: form-data; name="%s"\r\n\r\n%s\r\n' % (name, data)


def test_the_life_of_a_video(http, client, clips, gallery):
    path = f"/v1/galleries/{gallery}/videos/dogs/snow.mp4"
    created = http.put(path, content=clips["red"].read_bytes())
    assert (created.status_code, created.json()["outcome"]) == (201, "added")
    found = http.post(f"/v1/galleries/{gallery}/search", json={"edit": "red"}).json()
    assert [hit["video"] for hit in found["results"]] == ["dogs/snow.mp4"]

    again = http.put(path, files={"video": clips["red"].read_bytes()}, data={"metadata": '{"場所": "東京"}'})
    assert (again.status_code, again.json()["outcome"]) == (200, "updated")
    assert http.get(path).json()["metadata"] == {"場所": "東京"}
    with pytest.raises(ConflictError):
        client.add(clips["blue"], "dogs/snow.mp4", gallery=gallery)
    assert client.add(clips["blue"], "dogs/snow.mp4", gallery=gallery, replace=True).outcome == "replaced"
    assert client.gallery(gallery).videos == 1

    assert http.delete(path).status_code == 204
    assert "dogs/snow.mp4" in problem(http.get(path), 404)
    assert gallery in [each.name for each in client.galleries()]
    client.drop(gallery)
    assert gallery in problem(http.get(f"/v1/galleries/{gallery}"), 404)


def test_every_id_names_its_own_video(client, clips, gallery):
    ids = ["a", "a/thumbnail", "a/media", "x/videos/a", "a..b", "100%", "%61", "a%2Fb", "a/b", "a?x=1", "a#b", "a+b &c"]
    ids += ["Été à 東京 (1).MOV", "<script>.mp4", "a\\b", "b/../a", ".."]
    for video_id in ids:
        client.add(clips["red"], video_id, gallery=gallery, metadata={"id": video_id})
    listed, after = [], None
    while after is not None or not listed:
        page = client.videos(gallery=gallery, after=after, limit=3)
        listed, after = listed + [video.id for video in page.videos], page.next
    assert sorted(listed) == sorted(ids)
    for video_id in ids:
        assert client.video(video_id, gallery=gallery).metadata == {"id": video_id}
        assert client.thumbnail(video_id, gallery=gallery).startswith(b"\xff\xd8")
    client.remove("..", gallery=gallery)
    assert client.gallery(gallery).videos == len(ids) - 1


@pytest.mark.parametrize("ending", ["%0A", "%FF", "%00"])
def test_a_malformed_id_does_not_reach_another_video(http, ending):
    assert http.get("/v1/galleries/default/videos/red.mp4").status_code == 200
    problem(http.get(f"/v1/galleries/default/videos/red.mp4{ending}"), 422)


def test_a_bad_file_is_refused_with_its_cause_and_no_server_path(http, gallery, tmp_path):
    page = (CONFORMANCE / "error-page.mp4").read_bytes()
    answer = http.put(f"/v1/galleries/{gallery}/videos/page.mp4", content=page)
    assert str(tmp_path) not in problem(answer, 422)
    assert answer.json()["type"].endswith(":video")
    assert "empty" in problem(http.put(f"/v1/galleries/{gallery}/videos/page.mp4", content=b""), 422)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (part(b"metadata", b"{}") + b"--b--", 422, "no `video`"),
        (part(b"file", b"x") + b"--b--", 422, "unknown form field 'file'"),
        (part(b"video", b"x") * 2 + b"--b--", 422, "twice"),
        (part(b"video", b"x"), 422, "ends before"),
        (b"--b\r\n\r\nx\r\n--b--", 422, "Content-Disposition"),
        (b"--b\r\nnot a header\r\n", 422, "malformed"),
        (part(b"video", b"x") + part(b"metadata", b"[1]") + b"--b--", 422, "JSON object"),
        (part(b"video", b"x") + part(b"metadata", b'{"a": NaN}') + b"--b--", 422, "not JSON"),
        (part(b"video", b"x") + part(b"metadata", b"\xff") + b"--b--", 422, "UTF-8"),
        (part(b"video", b"x") + part(b"metadata", b'{"a": "%s"}' % (b"x" * 17_000)) + b"--b--", 422, "metadata"),
        (part(b"metadata", b"x" * (2 << 20)) + b"--b--", 413, "text"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_bad_form_is_refused(http, body, status, cause):
    assert cause in problem(http.put("/v1/galleries/default/videos/new.mp4", content=body, headers=FORM), status)


@pytest.mark.parametrize(
    ("method", "path", "headers", "size"),
    [
        ("PUT", "videos/big.mp4", {}, (4 << 30) + 1),
        ("PUT", "videos/big.mp4", FORM, 5 << 30),
        ("POST", "search", FORM, 600 << 20),
    ],
)
def test_a_declared_size_is_refused_before_the_body_is_sent(url, method, path, headers, size):
    with raw_request(url, method, f"/v1/galleries/default/{path}", {**headers, "Content-Length": size}) as connection:
        assert status_on(connection) == 413


@pytest.mark.parametrize(
    ("headers", "data"), [({}, b"x" * 2000), (FORM, part(b"video", b"x" * 2000))], ids=["raw", "form"]
)
def test_an_undeclared_size_is_refused_before_the_body_ends(host, headers, data):
    headers, chunk = {**headers, "Transfer-Encoding": "chunked"}, b"%x\r\n%s\r\n" % (len(data), data)
    with (
        host.serve(limits={"video_bytes": 1000}) as url,
        raw_request(url, "PUT", "/v1/galleries/default/videos/big.mp4", headers, chunk) as connection,
    ):
        assert status_on(connection) == 413


def test_a_video_of_exactly_the_limit_is_taken(host, clips, gallery):
    with host.serve(limits={"video_bytes": clips["red"].stat().st_size}) as url, Client(url) as client:
        assert client.add(clips["red"], "red", gallery=gallery, metadata={"a": 1}).outcome == "added"


def test_an_upload_reaches_the_disk_as_it_comes_and_goes_when_abandoned(host, spooled):
    path = "/v1/galleries/default/videos/new.mp4"
    with host.serve(api={"max_uploads": 1}) as url:
        with raw_request(url, "PUT", path, {"Content-Length": 64 << 20}, bytes(4 << 20)):
            until(lambda: sum(file.stat().st_size for file in spooled()) >= 2 << 20)
            assert "uploads" in problem(httpx.put(url + path, content=b"x", trust_env=False), 429)
        until(lambda: not spooled())
        until(lambda: httpx.put(url + path, content=b"x", timeout=120, trust_env=False).status_code == 422)


def test_a_stalled_upload_gives_up_its_place(host):
    with (
        host.serve(api={"idle_seconds": 0.1}) as url,
        raw_request(url, "PUT", "/v1/galleries/default/videos/new.mp4", {"Content-Length": 9}, b"x") as connection,
    ):
        assert status_on(connection) == 408


def test_a_disconnect_stops_ingestion(host, url, client, clips, gallery):
    data = clips["red"].read_bytes()
    with host.holding("embed_clip") as embedder:
        with raw_request(url, "PUT", f"/v1/galleries/{gallery}/videos/a", {"Content-Length": len(data)}, data):
            until(lambda: embedder.started)
        until(lambda: embedder.cancelled)
    with pytest.raises(NotFoundError):
        client.video("a", gallery=gallery)


def test_a_patch_is_json_that_holds_metadata(host, http, gallery, clips):
    host.call(host.engine.add, clips["red"], "a/b", gallery=gallery, metadata={"old": 1})
    path, merge = f"/v1/galleries/{gallery}/videos/a/b", {"Content-Type": "application/merge-patch+json"}
    assert http.patch(path, content='{"metadata": {"old": null, "new": 2}}', headers=merge).json()["metadata"] == {
        "new": 2
    }
    assert "new: unknown key" in problem(http.patch(path, json={"new": 3}), 422)
    problem(http.patch(path, content='{"metadata": {"new": NaN}}', headers=merge), 422)
    problem(http.patch(path, content="{}"), 415)
    assert "filter is not JSON" in problem(http.get(f"/v1/galleries/{gallery}/videos?filter=new"), 422)


def test_the_commands_change_and_list_by_metadata(host, url, gallery, clips):
    def run(*arguments):
        return covrage(*arguments, "--gallery", gallery, env={"COVRAGE_SERVER": url}).stdout

    for colour in ("red", "green", "blue"):
        host.call(host.engine.add, clips[colour], colour, gallery=gallery, metadata={"year": 2020})
    assert run("update", "red", '{"year": 2024}') == 'red: {"year": 2024}\n'
    assert run("keys").splitlines()[-1].split() == ["year", "number", "2020", "to", "2024"]
    assert [line.split()[0] for line in run("list", "--filter", '{"year": 2020}', "--name", "r").splitlines()] == [
        "id",
        "green",
    ]
    assert "No clip is left" in run("search", "red", "--offset", "1", "--min-similarity", "0.5")
