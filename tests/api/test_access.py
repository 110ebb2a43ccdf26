import logging
import re

import httpx
import pytest

from cascade.errors import SettingsError, StorageError
from cascade.settings import Settings
from serve.api.keys import COOKIE, cookie_for
from tests.api.sites import problem, raw_request, status_on

READ, WRITE = "reading-key-0123456789", "writing-key-0123456789"
KEYS = {"read_keys": [READ], "write_keys": [WRITE]}
OPEN = {("GET", "/healthz"), ("GET", "/readyz"), ("DELETE", "/v1/session")}
THUMBNAIL = "/v1/galleries/default/thumbnail?id=red.mp4"


def bearer(key):
    return {"Authorization": f"Bearer {key}"}


def get(url, **headers):
    return httpx.get(url, headers=headers, timeout=120, trust_env=False)


@pytest.fixture(scope="module")
def keyed_url(host):
    async def metrics():
        return "up 1\n"

    with host.serve(api=KEYS, metrics=metrics) as url:
        yield url


@pytest.fixture
def keyed(keyed_url):
    with httpx.Client(base_url=keyed_url, timeout=120, trust_env=False) as http:
        yield http


@pytest.fixture(scope="module")
def operations(http):
    """Every method and path of the OpenAPI document that is not meant to be open."""
    paths = http.get("/openapi.json").json()["paths"]
    found = {(method.upper(), re.sub("{.*?}", "absent", path)) for path in paths for method in paths[path]}
    assert found > OPEN
    return sorted(found - OPEN)


@pytest.mark.parametrize("headers", [{}, bearer(WRITE[:-1]), bearer(WRITE + "0"), {"Authorization": b"Bearer \xe9"}])
def test_every_route_needs_a_known_key(keyed, operations, headers):
    for method, path in [*operations, ("GET", f"/v1/info?api_key={WRITE}")]:
        answer = keyed.request(method, path, headers=headers)
        problem(answer, 401)
        assert answer.headers["www-authenticate"] == "Bearer"
    assert all(keyed.request(method, path).is_success for method, path in OPEN)


def test_the_openapi_document_asks_for_a_key_exactly_where_one_is_needed(http, keyed, operations):
    def guarded(server):
        paths = server.get("/openapi.json").json()["paths"]
        return [operation for path in paths.values() for operation in path.values() if operation.get("security")]

    assert (len(guarded(keyed)), len(guarded(http))) == (len(operations), 0)


def test_a_read_key_cannot_change_anything(keyed, operations):
    for method, path in operations:
        writes = method != "GET" and not path.endswith(
            ("/search", "/searches", "/matches", "/session", "/links", "/timelines")
        )
        assert (keyed.request(method, path, headers=bearer(READ)).status_code == 403) == writes, (method, path)
        assert keyed.request(method, path, headers=bearer(WRITE)).status_code not in (401, 403)


@pytest.mark.parametrize(("method", "path"), [("PUT", "videos/a"), ("POST", "search"), ("POST", "imports")])
def test_the_key_is_checked_before_the_body_is_read(keyed_url, method, path):
    headers = {"Content-Type": "application/json", "Content-Length": 100, "Expect": "100-continue"}
    with raw_request(keyed_url, method, f"/v1/galleries/default/{path}", headers) as connection:
        assert status_on(connection) == 401


def test_info_tells_a_page_what_it_may_do(http, keyed):
    info = http.get("/v1/info").json()
    assert (info["profile"], info["needs_key"], info["scope"], info["fetches"]) == ("paper", False, "write", False)
    assert (info["limits"]["video_bytes"], info["limits"]["edit_characters"]) == (4 << 30, 4000)
    info = keyed.get("/v1/info", headers=bearer(READ)).json()
    assert (info["needs_key"], info["scope"]) == (True, "read")


def test_the_cookie_opens_pictures_and_playback_only(keyed, operations):
    cookie = keyed.post("/v1/session", headers=bearer(WRITE)).headers["set-cookie"]
    assert WRITE not in cookie and "HttpOnly" in cookie and "SameSite=strict" in cookie and "Secure" not in cookie
    opened = [path for method, path in operations if keyed.request(method, path).status_code != 401]
    assert opened == [f"/v1/galleries/absent/{route}" for route in ("clip", "media", "thumbnail")]
    assert keyed.get(THUMBNAIL).status_code == 200
    keyed.delete("/v1/session")
    assert keyed.get(THUMBNAIL).status_code == 401
    over_tls = keyed.post("/v1/session", headers={**bearer(READ), "Origin": "https://videos.example"})
    assert "Secure" in over_tls.headers["set-cookie"]


def test_the_cookie_holds_on_other_replicas_until_its_key_or_time_goes(host, keyed):
    def status(url, cookie):
        return get(url + THUMBNAIL, Cookie=f"{COOKIE}={cookie}").status_code

    cookies = {key: keyed.post("/v1/session", headers=bearer(key)).cookies[COOKIE] for key in (READ, WRITE)}
    with host.serve(api={"write_keys": [WRITE]}) as other:
        assert status(other, cookies[WRITE]) == 200
        for cookie in (cookies[READ], cookie_for(WRITE, -1), "9" + cookies[WRITE], "", WRITE):
            assert status(other, cookie) == 401


@pytest.mark.parametrize(
    "headers",
    [{"Host": name} for name in ("other.example", "localhost.other.example", "other.example@localhost", "10.0.0.7")]
    + [{"Origin": origin} for origin in ("https://other.example", "null", "http://127.0.0.1:1")],
)
def test_without_keys_foreign_callers_are_refused(http, keyed, headers):
    for path in ("/v1/galleries", "/healthz", "/"):
        assert "no keys" in problem(http.get(path, headers=headers), 403)
    assert keyed.get("/v1/galleries", headers={**headers, **bearer(READ)}).status_code == 200


def test_without_keys_the_servers_own_names_pass(host, http):
    for name in ("localhost:9", "[::1]:9", "127.0.0.1"):
        assert http.get("/v1/info", headers={"Host": name, "Origin": f"http://{name}"}).status_code == 200
    with host.serve(api={"allow_unauthenticated": True, "hosts": ["Videos.example"]}) as url:
        names = ("videos.example:8000", "10.0.0.7:8000", "other.example")
        assert [get(f"{url}/healthz", Host=name).status_code for name in names] == [200, 200, 403]


def test_listening_beyond_loopback_needs_keys_or_so_many_words():
    for address in ("0.0.0.0", "::", "", "videos.example"):
        with pytest.raises(SettingsError, match="allow_unauthenticated"):
            Settings().api.check_listening(address)
        Settings(api=KEYS).api.check_listening(address)
        Settings(api={"allow_unauthenticated": True}).api.check_listening(address)
    for address in ("127.0.0.1", "::1", "localhost"):
        Settings().api.check_listening(address)


def test_keys_come_from_a_variable_and_are_never_shown(monkeypatch):
    monkeypatch.setenv("COVRAGE_API__WRITE_KEYS", f"{READ}, {WRITE}\n")
    settings = Settings.load()
    assert [key.get_secret_value() for key in settings.api.write_keys] == [READ, WRITE]
    assert WRITE not in repr(settings) + settings.model_dump_json()
    monkeypatch.setenv("COVRAGE_API__WRITE_KEYS", "hunter2")
    with pytest.raises(SettingsError, match="16 or more") as refusal:
        Settings.load()
    assert "hunter2" not in str(refusal.value)


class Broken:
    async def galleries(self):
        raise RuntimeError("inner detail")

    async def check(self):
        raise StorageError("inner detail")


def test_a_fault_is_logged_by_request_id_and_shows_no_key_or_detail(host, caplog):
    caplog.set_level(logging.DEBUG)
    with host.serve(Broken(), api=KEYS) as url:
        answer = get(f"{url}/v1/galleries", **bearer(WRITE))
        assert READ not in get(f"{url}/v1/galleries", **bearer(READ + "x")).text
        assert get(f"{url}/v1/galleries", **{"X-Request-ID": "mine-1"}).json()["request_id"] == "mine-1"
    assert "inner detail" not in problem(answer, 500)
    assert answer.headers["x-request-id"] in caplog.text and "inner detail" in caplog.text
    assert WRITE not in caplog.text and READ not in caplog.text


@pytest.mark.parametrize(("api", "says_why"), [({}, True), (KEYS, False)])
def test_a_broken_backend_is_alive_but_not_ready(host, api, says_why):
    with host.serve(Broken(), api=api) as url:
        assert get(f"{url}/healthz").status_code == 200
        assert ("inner detail" in problem(get(f"{url}/readyz"), 503)) == says_why


def test_metrics_are_plain_text(keyed):
    answer = keyed.get("/metrics", headers=bearer(READ))
    assert (answer.text, answer.headers["content-type"].split(";")[0]) == ("up 1\n", "text/plain")


def test_unknown_routes_methods_and_parameters_are_problems(http):
    problem(http.get("/v2"), 404)
    assert "limit" in problem(http.get("/v1/galleries/default/videos?limit=0"), 422)
    answer = http.post("/v1/galleries/default/videos/red.mp4")
    problem(answer, 405)
    assert answer.headers["allow"] == "DELETE, GET, PATCH, PUT"


def test_a_slip_for_a_parameter_is_refused_and_others_are_ignored(http):
    for slip, meant in {"fliter": "filter", "Limit": "limit", "nmae": "name", "filters": "filter"}.items():
        assert f"{slip!r}; did you mean {meant!r}" in problem(http.get(f"/v1/galleries/default/videos?{slip}=1"), 422)
    assert http.head("/v1/galleries/default/media?id=red.mp4&orignal=true").status_code == 422
    assert http.get("/v1/galleries/default/videos?_=1&utm_source=a&page=2&v=3").status_code == 200
    assert http.get(f"{THUMBNAIL}&sid=7&t=1").status_code == 200


@pytest.mark.parametrize(
    ("method", "path", "cause"),
    [
        ("GET", "/v1/galleries?limt=1", "'limt'; in its URL, this route takes none"),
        ("GET", "/v1/galleries/default/keys?filter=1", "takes none"),
        ("GET", "/v1/galleries/default/videos?offset=10", "takes after, limit, filter, name"),
        ("POST", "/v1/galleries/default/search?top=1", "takes none"),
        ("GET", "/v1/galleries/default/videos?name=red&name=blue", "'name' takes one value"),
    ],
)
def test_a_parameter_that_would_be_dropped_is_refused(http, method, path, cause):
    assert cause in problem(http.request(method, path, json={"edit": "red"}), 422)
    assert http.get("/v1/galleries?_=1&utm_source=a&sid=7&format=json").status_code == 200


def test_the_page_needs_no_key_and_only_its_own_files_are_served(keyed, tmp_path, monkeypatch):
    (tmp_path / "web").mkdir()
    for name in ("web/index.html", "web/app.js", "web/__init__.py", "beside.js"):
        (tmp_path / name).write_text(name)
    monkeypatch.setattr("serve.api.routes.page._FOLDER", tmp_path / "web")
    page = keyed.get("/")
    assert page.text == "web/index.html"
    policy = page.headers["content-security-policy"]
    assert "default-src 'none'; script-src 'self';" in policy and "unsafe" not in policy
    assert keyed.get("/static/app.js").headers["content-type"].startswith("text/javascript")
    for name in ("__init__.py", "..%2Fbeside.js", f"{tmp_path}/beside.js"):
        problem(keyed.get(f"/static/{name}"), 404)
