"""Reads the profiles that `aws configure` and `aws configure sso` write. obstore reads only options and variables."""

import atexit
import os
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

from cascade.errors import SettingsError, StorageError

_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
_CREDENTIAL_KEYS = {
    "aws_access_key_id",
    "credential_process",
    "login_session",
    "role_arn",
    "sso_account_id",
    "sso_session",
    "sso_start_url",
}
_CONTAINER = {"container_credentials_relative_uri", "container_credentials_full_uri"}
_ENDPOINTS = ("endpoint_url_s3", "endpoint", "endpoint_url")
_fetching = threading.Lock()

_Stamps = tuple[tuple[str, int], ...]
"""The path and the modification time of each of the AWS files that exists."""


def with_profile(options: Mapping[str, Any]) -> dict[str, Any]:
    """Adds the profile's credentials, region and endpoint to obstore's options for S3, where those lack them.

    As in the `aws` command, keys among the options or the variables win, unless the option `profile` is given.
    """
    options, given = dict(options), with_variables(options)
    named = options.pop("profile", None)
    if is_true(given.get("skip_signature")) or (
        not named and given.keys() & {"access_key_id", "web_identity_token_file"}
    ):
        return options
    name = given.get("profile") or given.get("default_profile")
    profile = _profile(name, _stamps())
    if "region" in profile and not given.keys() & {"region", "default_region"}:
        options["region"] = profile["region"]
    if (endpoint := profile.get("endpoint_url")) and not endpoint_of(given):
        options = {"endpoint": endpoint, "allow_http": endpoint.startswith("http://"), **options}
    # obstore would ask the machine's metadata service for credentials, even where that has been turned off.
    has_no_other_source = is_true(given.get("ec2_metadata_disabled")) and not given.keys() & _CONTAINER
    if profile.keys() & _CREDENTIAL_KEYS or has_no_other_source:
        options["credential_provider"] = ProfileCredentials(name)
    return options


def with_variables(options: Mapping[str, Any]) -> dict[str, Any]:
    """The `AWS_*` variables and, on top of them, the options, all under obstore's short names."""
    variables = {name: value for name, value in os.environ.items() if name.startswith("AWS_") and value}
    return {name.lower().removeprefix("aws_"): value for name, value in (*variables.items(), *options.items())}


def endpoint_of(given: Mapping[str, Any]) -> str | None:
    return next((given[name] for name in _ENDPOINTS if name in given), None)


def is_true(value: object) -> bool:
    return str(value).lower() in ("true", "1", "yes", "y", "on")


@dataclass(frozen=True)
class ProfileCredentials:
    """A credential provider for obstore. botocore renews credentials well before they expire, whenever it is asked."""

    name: str | None
    refresh_threshold = timedelta(0)

    def __call__(self) -> dict[str, Any]:
        from botocore.exceptions import BotoCoreError, ClientError, SSOError, TokenRetrievalError

        try:
            with _fetching:
                found = _session(self.name, _stamps()).get_credentials()
                keys = found and found.get_frozen_credentials()
        except (BotoCoreError, ClientError, OSError, RuntimeError, ValueError) as error:
            # The session may remember a login that has ended, and would then miss a new one.
            _session.cache_clear()
            name = self.name or "default"
            needs_login = isinstance(error, SSOError | TokenRetrievalError)
            advice = f"; run `aws sso login --profile {name}`" if needs_login else ""
            raise StorageError(f"the AWS profile {name} gives no credentials: {error}{advice}") from None
        if not keys:
            raise StorageError("there are no AWS credentials; run `aws configure`, or set AWS_PROFILE")
        return {
            "access_key_id": keys.access_key,
            "secret_access_key": keys.secret_key,
            "token": keys.token,
            # obstore asks again after this time, which also brings in keys that a tool has rewritten in the files.
            "expires_at": datetime.now(UTC) + timedelta(seconds=1),
        }


@atexit.register
def _finish_fetching() -> None:
    """Python aborts if it ends while obstore's thread is still fetching credentials for a call that was cancelled."""
    if _fetching.locked() and _fetching.acquire(timeout=5):
        _fetching.release()
        # This lets that thread return to obstore.
        time.sleep(0.2)


def _stamps() -> _Stamps:
    paths = (Path(os.environ.get(variable, usual)).expanduser() for variable, usual in _FILES.items())
    return tuple((str(path), path.stat().st_mtime_ns) for path in paths if os.access(path, os.R_OK))


def _profile(name: str | None, stamps: _Stamps) -> dict[str, Any]:
    """The profile's settings, with the endpoint for S3 from its `services` section, if it has one."""
    if not name and not stamps:
        return {}
    from botocore.exceptions import BotoCoreError

    try:
        session = _session(name, stamps)
        profile = session.get_scoped_config()
    except BotoCoreError as error:
        raise SettingsError(f"cannot use the AWS profile {name or 'default'}: {error}") from None
    s3 = session.full_config.get("services", {}).get(profile.get("services"), {}).get("s3")
    return {**profile, **(s3 if isinstance(s3, dict) else {})}


@lru_cache(8)
def _session(name: str | None, stamps: _Stamps) -> Any:
    """All buckets share one session, and so one login, until the files change."""
    # botocore is slow to import, and is not needed where keys are given.
    from botocore.session import Session

    session = Session(profile=name)
    # A machine's or a container's own identity is left to obstore.
    for method in ("container-role", "iam-role"):
        session.get_component("credential_provider").remove(method)
    return session
