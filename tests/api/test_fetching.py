"""The allow-list. Names are resolved by a stub, and only ever to this test's own servers."""

import os
import socket
import ssl
import subprocess
import time
from ipaddress import ip_address

import pytest
from pydantic import ValidationError

from cascade.errors import ForbiddenError, InputError, LimitError
from cascade.settings import Settings
from serve.fetching.fetcher import Fetcher
from serve.fetching.web import is_public
from tests.api.sites import site_on

LOOPBACK = ["127.0.0.1/32"]


async def to_loopback(host):
    return ["127.0.0.1"]


@pytest.fixture
def fetch(tmp_path):
    async def fetch(place, allowed, resolver=to_loopback, limit=1000, **api):
        path = tmp_path / "fetched"
        path.unlink(missing_ok=True)
        fetcher = Fetcher(Settings(api={"fetch_from": [str(allowed)], **api}), resolver)
        await fetcher.download(str(place), path, limit)
        return path.read_bytes()

    return fetch


async def test_a_url_under_the_prefix_is_fetched_as_written(fetch, site):
    site.pages["/clips/%C3%A9%20a.mp4"] = b"video"
    assert await fetch(f"{site.url}/clips/é a.mp4?signature=a%2Fb", f"{site.url}/clips") == b"video"
    assert site.seen[0].path.endswith("?signature=a%2Fb")


@pytest.mark.parametrize(
    "place",
    [
        "http://media.test:{port}/private/a",
        "http://media.test:{port}/clips-private/a",
        "http://media.test:{port}/clips/../private/a",
        "http://media.test:{port}/clips/%2e%2e/private/a",
        "http://media.test:{port}/clips/%252e%252e/private/a",
        "http://media.test:{port}/clips/..%2fprivate/a",
        "http://media.test:{port}/clips/..\\private/a",
        "http://media.test:{port}/clips/..;/private/a",
        "http://media.test:{port}?/clips/a",
        "http://media.test.other.test:{port}/clips/a",
        "http://media.test:{port}@other.test:{port}/clips/a",
        "http://user:hunter2@media.test:{port}/clips/a",
        "https://media.test:{port}/clips/a",
        "ftp://media.test:{port}/clips/a",
        "http://127.0.0.1:{port}/clips/a?token=hunter2",
        "//media.test:{port}/clips/a",
        "",
    ],
)
async def test_lookalikes_of_a_prefix_are_refused_with_no_request(fetch, site, place):
    with pytest.raises(ForbiddenError, match="allow-list") as refusal:
        await fetch(place.format(port=site.port), f"http://media.test:{site.port}/clips/", fetch_networks=LOOPBACK)
    assert "hunter2" not in str(refusal.value)
    assert not site.seen


async def test_every_redirect_is_checked(fetch, site):
    with site_on() as other:
        other.pages["/clips/a"] = site.pages["/private"] = b"private"
        site.pages["/clips/a"] = b"video"
        site.pages["/clips/moved"] = (301, {"Location": "a"}, b"")
        assert await fetch(f"{site.url}/clips/moved", f"{site.url}/clips/") == b"video"
        for location in (f"{other.url}/clips/a", "../private"):
            site.pages["/clips/moved"] = (302, {"Location": location}, b"")
            with pytest.raises(ForbiddenError, match="redirects"):
                await fetch(f"{site.url}/clips/moved", f"{site.url}/clips/")
        assert not other.seen and "/private" not in [request.path for request in site.seen]


async def test_a_redirect_cannot_cross_to_an_allowed_folder(fetch, site, tmp_path):
    (tmp_path / "a").write_bytes(b"private")
    site.pages["/a"] = (302, {"Location": f"file://{tmp_path}/a"}, b"")
    with pytest.raises(ForbiddenError):
        await fetch(f"{site.url}/a", f"{site.url}", fetch_from=[site.url, str(tmp_path)])


async def test_a_name_may_lead_to_a_private_address_only_if_its_network_is_named(fetch, site):
    site.pages["/a"], origin = b"video", f"http://media.test:{site.port}"
    with pytest.raises(ForbiddenError, match=r"api\.fetch_networks"):
        await fetch(f"{origin}/a", origin)
    assert not site.seen
    assert await fetch(f"{origin}/a", origin, fetch_networks=LOOPBACK) == b"video"
    assert site.seen[0].headers["Host"] == f"media.test:{site.port}"


async def test_a_changed_dns_answer_is_checked_again_and_never_used_unchecked(fetch, site):
    site.pages["/a"], origin = (302, {"Location": "/b"}, b""), f"http://media.test:{site.port}"
    answers = [["127.0.0.1"], ["127.0.0.1", "127.0.0.2"]]

    async def changing(host):
        return answers.pop(0)

    with pytest.raises(ForbiddenError, match="private address"):
        await fetch(f"{origin}/a", origin, changing, fetch_networks=LOOPBACK)
    assert [request.path for request in site.seen] == ["/a"]
    assert not answers


def test_which_addresses_count_as_public():
    """Only classified: nothing connects to these."""
    for private in ("127.0.0.1", "10.0.0.1", "169.254.0.1", "100.64.0.1", "0.0.0.0", "224.0.0.1", "::1", "fd00::1"):
        assert not is_public(ip_address(private)), private
    for wrapped in ("::ffff:10.0.0.1", "64:ff9b::10.0.0.1", "2002:a00:1::", "::10.0.0.1"):
        assert not is_public(ip_address(wrapped)), wrapped
    for public in ("93.184.215.14", "2606:2800:21f:cb07::1", "64:ff9b::93.184.215.14"):
        assert is_public(ip_address(public)), public


async def test_proxy_variables_are_not_used(fetch, site, monkeypatch):
    site.pages["/a"] = b"video"
    with site_on() as proxy:
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, proxy.url)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        assert await fetch(f"{site.url}/a", site.url) == b"video"
        assert not proxy.seen


async def test_tls_is_verified_against_the_name_though_the_address_is_dialled(fetch, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=media.test -addext subjectAltName=DNS:media.test"
    subprocess.run([*command.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    with site_on(tls) as site:
        site.pages["/a"] = b"video"
        right, wrong = (f"https://{name}.test:{site.port}" for name in ("media", "other"))
        assert await fetch(f"{right}/a", right, fetch_networks=LOOPBACK) == b"video"
        with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED"):
            await fetch(f"{wrong}/a", wrong, fetch_networks=LOOPBACK)


def dripping(handler):
    handler.answer(200, {"Content-Length": None})
    for _ in range(900):
        handler.wfile.write(b"x")
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("page", "api", "error", "cause"),
    [
        ((200, {"Content-Length": 1001}, b""), {}, LimitError, "1,000 bytes"),
        ((200, {"Content-Length": None}, bytes(1001)), {}, LimitError, "1,000 bytes"),
        ((200, {"Content-Length": 10}, b"short"), {}, InputError, "cannot download"),
        ((404, {}, b""), {}, InputError, "answered 404"),
        ((302, {"Location": "/a"}, b""), {}, InputError, "redirects more than"),
        (dripping, {"fetch_seconds": 0.2}, LimitError, "fetch_seconds"),
        (lambda handler: handler.rfile.read(), {"idle_seconds": 0.2}, InputError, "Timeout"),
    ],
)
async def test_a_bad_download_names_its_cause(fetch, site, page, api, error, cause):
    site.pages["/a"] = page
    with pytest.raises(error, match=cause) as refusal:
        await fetch(f"{site.url}/a?signature=hunter2", site.url, **api)
    assert "hunter2" not in str(refusal.value)


async def test_an_unknown_name_is_the_callers_error(fetch):
    async def unknown(host):
        raise socket.gaierror("Name or service not known")

    with pytest.raises(InputError, match="not known"):
        await fetch("http://media.test/a", "http://media.test", unknown)


async def test_a_folder_holds_against_links_and_dots(fetch, tmp_path):
    allowed, private = tmp_path / "clips", tmp_path / "clips-private"
    for folder in (allowed, private):
        folder.mkdir()
        (folder / "a").write_bytes(folder.name.encode())
    (allowed / "inside").symlink_to("a")
    (allowed / "file").symlink_to(private / "a")
    (allowed / "folder").symlink_to(private)
    assert await fetch(allowed / "inside", allowed) == b"clips"
    outside = [private / "a", private / "absent", "clips/a", f"{allowed}/a\0", f"file://{private}/a"]
    for place in [*outside, *(allowed / name for name in ("../clips-private/a", "file", "folder/a"))]:
        with pytest.raises(ForbiddenError):
            await fetch(place, allowed)


async def test_only_plain_files_within_the_limit_are_read(fetch, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "large").write_bytes(bytes(1001))
    (tmp_path / "loop").symlink_to("loop")
    for name, cause in {"pipe": "not a file", ".": "not a file", "absent": "No such", "large": "limit"}.items():
        with pytest.raises(InputError, match=cause):
            await fetch(tmp_path / name, tmp_path)
    with pytest.raises(InputError, match="symbolic links"):
        await fetch(tmp_path / "loop", tmp_path)


def test_a_bucket_prefix_ends_at_a_slash():
    fetcher = Fetcher(Settings(api={"fetch_from": ["s3://footage/dogs"]}))
    for place in ("s3://footage/dogs", "s3://footage/dogs/", "s3://footage/dogs/a?b#c.mp4"):
        fetcher.check(place)
    for place in ("footage", "footage/dogs2/a", "footage/dogs/../cats/a", "footage2/dogs/a", "footage@other/dogs/a"):
        with pytest.raises(ForbiddenError):
            fetcher.check(f"s3://{place}")
    with pytest.raises(ForbiddenError):
        fetcher.check("gs://footage/dogs/a")


@pytest.mark.parametrize("entry", ["*", "media.test", "https://", "https://*.test", "https://a@b.test", "ftp://a.test"])
def test_a_vague_allow_list_is_a_settings_error(entry):
    with pytest.raises(ValidationError, match="fetch_from"):
        Settings(api={"fetch_from": [entry]})
