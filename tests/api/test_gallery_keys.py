"""Keys for some galleries only, and the links that they sign."""

import json
import re
from types import SimpleNamespace
from urllib.parse import quote

import httpx
import pytest

from cascade.errors import InputError, SettingsError, StorageError
from cascade.settings import Settings
from covrage.blocking import Client
from serve.api.keys import sign
from serve.api.signed_links import address
from serve.deployments.arguments import public_args, secret_variables
from tests.api.sites import problem, raw_request
from tests.support.api import Hold
from tests.support.cli import covrage_json
from tests.support.waiting import until

ALL, OURS, READER, SLOW = (f"{name}-key-0123456789" for name in ("every", "ours", "reader", "slow"))
API = {
    "write_keys": [ALL],
    "gallery_keys": [
        {"key": OURS, "galleries": ["ours", "ours-*"], "scope": "write"},
        {"key": READER, "galleries": ["ours"]},
        {"key": SLOW, "galleries": ["ours"], "per_minute": 2},
    ],
}
# It begins like the name `ours`, which is not a prefix.
THEIRS = "ourselves"
ODD = "a b/é&x=1#.mp4"


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


@pytest.fixture(scope="module")
def keyed(host, clips):
    async def metrics():
        return f'videos{{gallery="{THEIRS}"}} 1\n'

    for gallery in ("ours", "ours-2", THEIRS):
        host.call(host.engine.add, clips["red"], ODD, gallery=gallery)
    api = API | {"fetch_from": [str(clips["red"].parent)]}
    with host.serve(api=api, metrics=metrics) as url, httpx.Client(base_url=url, timeout=120, trust_env=False) as http:
        yield http


@pytest.fixture(scope="module")
def imports(keyed, clips):
    """By gallery, the id of a finished import."""
    with Client(str(keyed.base_url), ALL) as client:
        started = [client.start_import([str(clips["blue"])], gallery=gallery) for gallery in ("ours", THEIRS)]
        return {it.gallery: client.wait_for_import(it.id).id for it in started}


def test_no_route_tells_of_another_gallery_or_changes_it(host, keyed, imports):
    def ask(method, path, gallery, name):
        filled = re.sub("{.*?}", quote(name, safe=""), path.replace("{gallery}", gallery))
        answer = keyed.request(method, filled, params={"id": name}, headers=bearer(OURS) | {"X-Request-ID": "one"})
        assert THEIRS not in answer.text and "default" not in answer.text, (method, path)
        return answer.status_code, answer.text.replace(name, "ID")

    paths, before = keyed.get("/openapi.json").json()["paths"], host.call(host.engine.videos, gallery=THEIRS)
    operations = [(method.upper(), path) for path in paths for method in paths[path]]
    for method, path in [*operations, ("HEAD", "/v1/galleries/{gallery}/media")]:
        if "{gallery}" in path:
            refusal = ask(method, path, THEIRS, "blue.mp4")
            assert refusal[0] == 403 and refusal == ask(method, path, "absent", "blue.mp4"), (method, path)
            assert ask(method, path, "ours-absent", "blue.mp4")[0] not in (401, 403), (method, path)
        # Another gallery's job is as one that never was, also under a gallery of the key's own.
        if "{id}" in path or "{gallery}" not in path:
            assert ask(method, path, "ours", imports[THEIRS]) == ask(method, path, "ours", "0" * 32), (method, path)
    assert host.call(host.engine.videos, gallery=THEIRS) == before
    assert keyed.get("/metrics", headers=bearer(OURS)).status_code == 403


def test_a_key_does_what_its_scope_allows_in_its_galleries(keyed, clips, imports):
    with Client(str(keyed.base_url), OURS) as ours, Client(str(keyed.base_url), ALL) as every:
        assert [gallery.name for gallery in ours.galleries()] == ["ours", "ours-2"]
        assert THEIRS in [gallery.name for gallery in every.galleries()]
        assert ours.add(clips["green"], "new", gallery="ours-3").outcome == "added"
        started = ours.start_import([str(clips["blue"])], gallery="ours-3")
        assert ours.wait_for_import(started.id).succeeded == ours.job(started.id, gallery="ours-3").done == 1
        ours.drop("ours-3")
    assert keyed.post("/v1/galleries/ours/search", json={"edit": "red"}, headers=bearer(READER)).status_code == 200
    assert "only read" in problem(keyed.delete("/v1/galleries/ours", headers=bearer(READER)), 403)


def test_a_cookie_has_its_keys_galleries(keyed):
    keyed.post("/v1/session", headers=bearer(OURS))
    found = [keyed.get(f"/v1/galleries/{name}/thumbnail", params={"id": ODD}) for name in ("ours", THEIRS)]
    keyed.cookies.clear()
    assert [answer.status_code for answer in found] == [200, 403]
    assert found[0].headers["cache-control"].startswith("private")
    assert found[0].headers["cross-origin-resource-policy"] == "same-origin"


def test_a_fault_of_the_store_names_no_gallery(host):
    class Broken:
        async def galleries(self, wanted=None):
            raise StorageError(f"cannot read galleries/{THEIRS}/manifest.json")

    with host.serve(Broken(), api=API) as url:
        answers = [httpx.get(f"{url}/v1/galleries", headers=bearer(key), trust_env=False) for key in (OURS, ALL)]
    assert [THEIRS in problem(answer, 503) for answer in answers] == [False, True]


def test_a_key_has_a_rate_of_its_own(keyed):
    answers = [keyed.get("/v1/galleries/ours", headers=bearer(SLOW)) for _ in range(3)]
    assert [answer.status_code for answer in answers] == [200, 200, 429]
    assert "2 requests a minute" in problem(answers[2], 429) and 1 < int(answers[2].headers["retry-after"]) <= 30
    assert keyed.get("/v1/galleries/ours", headers=bearer(READER)).status_code == 200
    assert keyed.get("/v1/galleries/ours/thumbnail", params={"id": ODD}, headers=bearer(SLOW)).status_code == 200


def test_a_link_opens_one_thing_on_any_replica_until_its_time_or_key_goes(host, keyed):
    def status(url):
        return httpx.get(url, timeout=120, trust_env=False).status_code

    here = str(keyed.base_url)
    [link] = covrage_json("links", ODD, "-g", "ours", env={"COVRAGE_SERVER": here, "COVRAGE_API_KEY": OURS})["links"]
    thumbnail, clip, media = link["thumbnail"], link["clip"], link["media"]
    assert [status(url) for url in (thumbnail, clip, media)] == [200] * 3 and OURS not in str(link)
    unsigned, what = thumbnail.rpartition("=")[0], address("ours", "thumbnail", [("id", ODD)])
    assert status(f"{unsigned}={sign(OURS, what, 1 << 33)}") == 200
    for changed in (
        f"{unsigned}={sign(OURS, what, 1)}",
        thumbnail.replace("signature=", "signature=9"),
        thumbnail.replace("/ours/", "/ours-2/"),
        *(thumbnail.replace("/thumbnail", route) for route in ("/media", "/frames")),
        *(f"{media}&{more}" for more in ("original=true", "id=blue.mp4")),
    ):
        assert status(changed) == 401, changed
    with host.serve(api=API) as replica, host.serve(api={"write_keys": [ALL]}) as rotated:
        assert [status(thumbnail.replace(here, other)) for other in (replica, rotated)] == [200, 401]
    with Client(here, OURS) as client, pytest.raises(InputError, match="seconds"):
        client.links([ODD], gallery="ours", seconds=86_401)


def test_a_links_visitors_cannot_spend_its_keys_rate_or_all_the_cuts(host):
    with host.serve(api=API) as url, Client(url, SLOW, retries=0) as application:
        [link] = application.links([ODD], gallery="ours").links
        answers = [httpx.get(link.clip, timeout=120, trust_env=False) for _ in range(3)]
        assert [answer.status_code for answer in answers[:2]] == [200, 200]
        assert "the links of this API key are limited to 2" in problem(answers[2], 429)
        assert application.gallery("ours").name == "ours"

    hold = Hold(host.engine.save_clip)
    held = SimpleNamespace(save_clip=hold, hashes=host.engine.hashes)
    with host.serve(held, api=API | {"max_cuts": 2}) as url, Client(url, OURS) as application:
        [link] = application.links([ODD], gallery="ours").links
        unsigned = link.clip.partition("&signature")[0].removeprefix(url)
        with raw_request(url, "GET", link.clip.removeprefix(url), {}):
            until(lambda: hold.started == 1)
            assert "for links" in problem(httpx.get(link.clip, trust_env=False), 429)
            with raw_request(url, "GET", unsigned, bearer(OURS)):
                until(lambda: hold.started == 2)


def test_a_link_ends_with_the_content_that_it_was_made_for(keyed, clips):
    def statuses(link):
        return {httpx.get(url, trust_env=False).status_code for url in (link.thumbnail, link.clip, link.media)}

    with Client(str(keyed.base_url), OURS) as client:
        client.add(clips["red"], "a", gallery="ours-linked")
        [old] = client.links(["a"], gallery="ours-linked").links
        client.update_metadata("a", {"year": 2024}, gallery="ours-linked")
        assert statuses(old) == {200}
        client.add(clips["blue"], "a", gallery="ours-linked", replace=True)
        [new] = client.links(["a"], gallery="ours-linked").links
        assert (statuses(old), statuses(new)) == ({404}, {200})
        signed = old.media.rpartition("-")[0]
        for forged in (signed, f"{signed}-{new.media.rpartition('-')[2]}"):
            assert httpx.get(forged, trust_env=False).status_code == 401
        client.drop("ours-linked")


def test_gallery_keys_are_secrets_that_reach_replicas_by_variable(monkeypatch):
    settings = Settings(api=API)
    assert OURS not in json.dumps(public_args(settings)) + repr(settings)
    for name, value in secret_variables(settings).items():
        monkeypatch.setenv(name, value)
    assert Settings.load().api == settings.api


@pytest.mark.parametrize(
    ("api", "message"),
    [
        ({"gallery_keys": [{"key": OURS, "galleries": []}]}, "at least 1"),
        ({"gallery_keys": [{"key": OURS, "galleries": ["a*b"]}]}, "gallery's name"),
        ({"gallery_keys": [{"key": OURS, "galleries": ["a"]}], "read_keys": [OURS]}, "also given elsewhere"),
        ({"read_keys": [f"{ALL} {OURS}"]}, "no spaces"),
        ({"read_keys": [f"{OURS} name=a b"]}, "a key's name"),
        ({"read_keys": [OURS, f"{ALL} name={OURS}"]}, "may not hold a key"),
        ({"gallery_keys": [{"key": OURS, "galleries": ["a"]}], "read_keys": [f"{OURS} name=a"]}, "given elsewhere"),
        ({"origins": ["*"]}, "no path or wildcard"),
    ],
)
def test_unclear_rights_are_refused(api, message):
    with pytest.raises(SettingsError, match=message) as refusal:
        Settings.load(api=api)
    assert OURS not in str(refusal.value)
