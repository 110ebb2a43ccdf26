"""Buckets as other services and other people's laptops have them. Every endpoint here is on loopback."""

import asyncio
import hashlib
import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from cascade.doctor.storage import check_writes
from cascade.errors import SettingsError, StorageError
from cascade.models.checking.report import Report
from cascade.settings import Settings
from cascade.storage.bucket import open_object
from cascade.storage.opening import open_store
from cascade.storage.store import RefusedWriteError
from tests.support.s3 import s3_front

DENIED = 403, b"<Error><Code>AccessDenied</Code></Error>"


@pytest.fixture
def behind(s3):
    """Opens a new bucket through a proxy that plays another service."""
    with ExitStack() as closing:

        def open_behind(change, **values):
            options = s3.options | {"endpoint": closing.enter_context(s3_front(s3, change))}
            return open_store(Settings(store=s3.store_settings() | {"options": options} | values))

        yield open_behind


@pytest.mark.parametrize("status", [429, 503])
async def test_writes_wait_for_a_service_that_limits_each_key(behind, status):
    writes = []

    def refuse_each_for_longer_than_obstore_tries(request):
        if request.command != "GET":
            writes.append(request.command)
            return (status, b"<Error><Code>SlowDown</Code></Error>") if len(writes) <= 6 else None
        return None

    store = behind(refuse_each_for_longer_than_obstore_tries)
    assert await store.swap("key", b"written", None)
    assert (len(writes), await store.get("key")) == (7, b"written")


async def test_one_write_a_second_loses_none(behind):
    last = {}

    def one_a_second(request):
        if request.command == "PUT":
            if time.monotonic() - last.get(request.path, -1) < 1:
                return 429, b"<Error><Code>TooManyRequests</Code></Error>"
            last[request.path] = time.monotonic()
        return None

    async def write_twice(key):
        await store.put(key, b"first")
        assert await store.swap(key, b"second", (await store.read(key)).tag)

    store = behind(one_a_second)
    await asyncio.gather(*(write_twice(f"key{number}") for number in range(20)))


async def test_a_service_that_always_says_wait_is_given_up_on(behind):
    with pytest.raises(RefusedWriteError, match="429"):
        await behind(lambda _: (429, b""), seconds=0.2).put("key", b"")


def without(header):
    return lambda request: request.headers.__delitem__(header)


@pytest.mark.parametrize(
    ("change", "failure"),
    [
        (lambda _: None, None),
        (without("If-None-Match"), "conditional writes: it created an object that existed already"),
        (without("If-Match"), "conditional writes: of 3 writers .* 3 won"),
        (lambda it: "If-Match" in it.headers and (412, b""), "conditional writes: of 3 writers .* 0 won"),
        (lambda it: "If-None-Match" in it.headers and (400, b"NotImplemented"), "conditional writes: .*NotImplemented"),
        (lambda it: it.command != "GET" and DENIED, "takes writes: .*AccessDenied"),
        (lambda it: it.command in ("DELETE", "POST") and DENIED, "takes writes: .*AccessDenied"),
    ],
    ids=["sound", "creates twice", "ignores versions", "refuses all", "has no conditions", "read-only", "no deletes"],
)
async def test_the_doctor_proves_writes(behind, change, failure):
    await check_writes(store := behind(change), report := Report(lambda _: None))
    failed = [f"{check.name}: {check.detail}" for check in report.checks if not check.passed]
    assert len(failed) == bool(failure) and (not failure or re.search(failure, failed[0])), failed
    assert "takes writes" in str(failure) or await store.keys("") == []


async def test_the_parts_of_killed_uploads_are_deleted(s3, behind, caplog):
    store = behind(lambda _: None)
    bucket = f"{s3.endpoint}/{store.url.split('/')[2]}"
    with httpx.Client(trust_env=False) as http:
        for key in ("store/galleries/a/original", "store/galleries/ab/original", "theirs/galleries/a/original"):
            http.post(f"{bucket}/{key}?uploads").raise_for_status()
        # moto dates every upload in 2010.
        assert await store.abort_uploads("galleries/a", 100 * 365 * 86400) == 0
        assert await store.abort_uploads("galleries/a", 86400) == 1
        left = re.findall("<Key>(.*?)</Key>", http.get(f"{bucket}?uploads").text)
    assert left == ["store/galleries/ab/original", "theirs/galleries/a/original"]
    assert await behind(lambda _: DENIED).abort_uploads("galleries", 0) == 0
    assert "lifecycle rule" in caplog.text


class Laptop:
    """A home folder with AWS files, and a proxy that notes who signed each request and also plays the SSO portal."""

    def __init__(self, home):
        self.home, self.signers, self.logins, self.endpoint = home, [], 0, ""
        (home / ".aws/sso/cache").mkdir(parents=True)

    def write(self, name, text):
        (self.home / ".aws" / name).write_text(text.replace("ENDPOINT", self.endpoint))

    def log_in(self, hours):
        token = {"accessToken": "token", "expiresAt": f"{datetime.now(UTC) + timedelta(hours=hours):%FT%TZ}"}
        self.write(f"sso/cache/{hashlib.sha1(b'work').hexdigest()}.json", json.dumps(token))

    def __call__(self, request):
        if request.path.startswith("/federation/credentials"):
            self.logins += 1
            # The first keys expire within minutes, and the next ones last.
            expiration = int(time.time() + (120 if self.logins == 1 else 3600)) * 1000
            keys = {"accessKeyId": f"sso{self.logins}", "secretAccessKey": "secret", "sessionToken": "session"}
            return 200, json.dumps({"roleCredentials": keys | {"expiration": expiration}}).encode()
        signer = re.search(r"Credential=(\w+)/\d+/([\w-]+)/", request.headers.get("Authorization", ""))
        self.signers.append(" in ".join(signer.groups()) if signer else "nobody")
        return None


@pytest.fixture
def laptop(s3, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    with s3_front(s3, laptop := Laptop(tmp_path)) as laptop.endpoint:
        variables = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_METADATA_ENDPOINT": laptop.endpoint}
        for name, value in (variables | {"HOME": str(tmp_path), "AWS_ENDPOINT_URL_SSO": laptop.endpoint}).items():
            monkeypatch.setenv(name, value)
        laptop.write("credentials", "".join(KEYS.format(name, name) for name in ("default", "other")))
        laptop.write("config", CONFIG)
        yield laptop


KEYS = "[{}]\naws_access_key_id = {}\naws_secret_access_key = secret\n"
CONFIG = """
[default]
region = eu-west-1
endpoint_url = ENDPOINT
[profile other]
region = eu-north-1
services = own
[services own]
s3 =
  endpoint_url = ENDPOINT
[profile tool]
credential_process = echo '{"Version": 1, "AccessKeyId": "tool", "SecretAccessKey": "secret"}'
endpoint_url = ENDPOINT
[profile bare]
endpoint_url = ENDPOINT
[profile work]
sso_session = work
sso_account_id = 123456789012
sso_role_name = editor
endpoint_url = ENDPOINT
[sso-session work]
sso_start_url = ENDPOINT/start
sso_region = us-east-1
"""
IN_VARIABLES = {"AWS_ACCESS_KEY_ID": "variable", "AWS_SECRET_ACCESS_KEY": "secret"}
OWN_ENDPOINT = {"AWS_ENDPOINT_URL": "ENDPOINT", "AWS_ALLOW_HTTP": "true"}


@pytest.mark.parametrize(
    ("variables", "options", "signer"),
    [
        ({}, {}, "default in eu-west-1"),
        ({"AWS_PROFILE": "other"}, {}, "other in eu-north-1"),
        ({"AWS_PROFILE": "tool", "AWS_REGION": "eu-south-1"}, {}, "tool in eu-south-1"),
        (IN_VARIABLES | OWN_ENDPOINT, {}, "variable in us-east-1"),
        (IN_VARIABLES, {"profile": "other", "region": "auto"}, "other in auto"),
        (OWN_ENDPOINT, {"aws_access_key_id": "option", "secret_access_key": "secret"}, "option in us-east-1"),
        (OWN_ENDPOINT, {"skip_signature": True}, "nobody"),
    ],
)
async def test_who_signs(s3, laptop, monkeypatch, variables, options, signer):
    for name, value in variables.items():
        monkeypatch.setenv(name, value.replace("ENDPOINT", laptop.endpoint))
    url = s3.bucket()
    await open_store(Settings(store={"url": url, "options": options})).put("a.mp4", b"")
    # A key with two slashes takes the listing of a source through botocore.
    httpx.put(f"{s3.endpoint}/{url[5:]}/b//c.mp4", trust_env=False).raise_for_status()
    source, _ = open_object(url, Settings(store={"source_options": options}).store)
    assert list(await source.objects("", "", 9)) == ["a.mp4", "b//c.mp4"]
    assert laptop.signers == [signer] * 3


async def test_keys_that_are_rewritten_are_taken_up(s3, laptop):
    store = open_store(Settings(store={"url": s3.bucket()}))
    await store.check()
    laptop.write("credentials", KEYS.format("default", "renewed"))
    await asyncio.sleep(1.05)
    await store.put("large", bytes(6 << 20))
    assert list(dict.fromkeys(laptop.signers)) == ["default in eu-west-1", "renewed in eu-west-1"]


async def test_a_profile_that_cannot_be_used_is_named(s3, laptop):
    with pytest.raises(SettingsError, match="AWS profile typo"):
        open_store(Settings(store={"url": s3.bucket(), "options": {"profile": "typo"}}))
    with pytest.raises(StorageError, match="no AWS credentials; run `aws configure`"):
        await open_store(Settings(store={"url": s3.bucket(), "options": {"profile": "bare"}})).check()
    assert laptop.signers == []


_CHECK_AT_EACH_LINE = """
import asyncio, sys
from cascade.errors import StorageError
from cascade.settings import Settings
from cascade.storage.opening import open_store

store = open_store(Settings(store={"url": sys.argv[1]}))
for _ in sys.stdin:
    try:
        print(asyncio.run(store.check()), flush=True)
    except StorageError as error:
        print(error, flush=True)
"""


_END_WHILE_FETCHING = """
import asyncio, pathlib, sys
from cascade.settings import Settings
from cascade.storage.opening import open_store

async def main():
    checking = asyncio.create_task(open_store(Settings(store={"url": sys.argv[1]})).check())
    while not (pathlib.Path.home() / "fetching").exists():
        await asyncio.sleep(0.01)

asyncio.run(main())
"""


def test_a_program_waits_at_its_end_for_credentials_that_are_being_fetched(s3, laptop):
    tool = 'sh -c "touch ~/fetching; sleep 0.5; touch ~/fetched"'
    laptop.write("config", f"[profile slow]\nendpoint_url = ENDPOINT\ncredential_process = {tool}\n")
    command = [sys.executable, "-c", _END_WHILE_FETCHING, s3.bucket()]
    subprocess.run(command, env=os.environ | {"AWS_PROFILE": "slow"}, check=True)
    assert (laptop.home / "fetched").exists()


def test_an_sso_login_is_used_and_renewed_with_no_restart(s3, laptop):
    """It needs a process of its own, because botocore finds the SSO cache when it is imported."""
    command, pipe = [sys.executable, "-c", _CHECK_AT_EACH_LINE, s3.bucket()], subprocess.PIPE
    with subprocess.Popen(command, env=os.environ | {"AWS_PROFILE": "work"}, stdin=pipe, stdout=pipe, text=True) as app:

        def check():
            print(file=app.stdin, flush=True)
            return app.stdout.readline().strip()

        laptop.log_in(hours=-1)
        assert "run `aws sso login --profile work`" in check()
        laptop.log_in(hours=8)
        assert check() == "None"
        time.sleep(1.05)
        assert check() == check() == "None"
    assert (laptop.signers, laptop.logins) == (["sso1 in us-east-1", *["sso2 in us-east-1"] * 2], 2)
