"""Who may call the HTTP API, and what it may fetch."""

import operator
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, IPvAnyNetwork, SecretStr, model_validator

from cascade.common.schema import Strict
from cascade.common.urls import BUCKET_SCHEMES, WEB_SCHEMES, is_loopback
from cascade.errors import SettingsError


def _split(given: Any) -> Any:
    """Splits a text at commas and line ends, since a variable or a Kubernetes Secret holds a list as one text."""
    return [part.strip() for part in re.split(r"[,\r\n]", given) if part.strip()] if isinstance(given, str) else given


def _usable_key(key: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[!-~]{16,}", key.get_secret_value()):
        raise ValueError("a key needs 16 or more ASCII characters and no spaces; `openssl rand -hex 24` makes one")
    return key


def split_key(entry: SecretStr) -> tuple[str, str | None]:
    """Splits `KEY name=NAME`. The `name=` is required, so that a second key is never taken for a name, and logged."""
    found = re.fullmatch(r"(.*?)(?: +name=(.*))?", entry.get_secret_value(), re.DOTALL)
    assert found
    return found[1], found[2]


def _usable_entry(entry: SecretStr) -> SecretStr:
    key, name = split_key(entry)
    _usable_key(SecretStr(key))
    if name is not None:
        _usable_name(name)
    return entry


def _usable_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}", name):
        raise ValueError("a key's name has up to 64 of a-z, A-Z, 0-9, '.', '_', '@' and '-'")
    return name


def _usable_place(place: str) -> str:
    if Path(place).is_absolute():
        return place
    url = urlsplit(place)
    if url.scheme not in (*WEB_SCHEMES, *BUCKET_SCHEMES) or not url.hostname or url.port == 0:
        raise ValueError("must be an absolute folder, or start with http://, https://, s3://, gs:// or az://")
    if "@" in url.netloc or "*" in place or url.query or url.fragment:
        raise ValueError("must be a plain prefix, with no user name, wildcard, query or fragment")
    return place


def _usable_galleries(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}\*?|\*", name):
        raise ValueError("must be a gallery's name, or the start of one followed by *")
    return name


def _usable_origin(origin: str) -> str:
    """Checks an origin, and returns it as a browser writes it: in lower case and without a default port."""
    found = re.fullmatch(r"(https?)://([a-z0-9._-]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?/?", origin.lower())
    if not found:
        raise ValueError("must be like https://app.example.com or http://localhost:3000, with no path or wildcard")
    scheme, host, port = found.groups("")
    return f"{scheme}://{host}{'' if (scheme, port) in (('http', ':80'), ('https', ':443')) else port}"


_Key = Annotated[SecretStr, AfterValidator(_usable_key)]
_Keys = Annotated[tuple[Annotated[SecretStr, AfterValidator(_usable_entry)], ...], BeforeValidator(_split)]


class GalleryKey(Strict):
    key: _Key
    galleries: Annotated[tuple[Annotated[str, AfterValidator(_usable_galleries)], ...], BeforeValidator(_split)] = (
        Field(min_length=1)
    )
    """Names, or prefixes that end in `*`."""
    scope: Literal["read", "write"] = "read"
    per_minute: int | None = Field(None, ge=1)
    """Requests on one API replica; more get 429."""
    name: Annotated[str, AfterValidator(_usable_name)] | None = Field(None, exclude_if=operator.not_)
    """What logs and metrics call the key."""


class Api(Strict):
    read_keys: _Keys = ()
    """Keys that may search and read, each as `KEY` or `KEY name=NAME`. In a variable, commas separate them."""
    write_keys: _Keys = ()
    """Keys that may also add, import and remove."""
    gallery_keys: tuple[GalleryKey, ...] = ()
    """Keys for some galleries, with `key`, `galleries`, `scope`, `per_minute` and `name`. In a variable, JSON."""
    origins: Annotated[tuple[Annotated[str, AfterValidator(_usable_origin)], ...], BeforeValidator(_split)] = ()
    """Other origins whose pages may call the API, such as https://app.example.com."""
    allow_unauthenticated: bool = False
    """Listen beyond loopback without keys, so that anyone who reaches the port may read and delete everything."""
    hosts: Annotated[tuple[str, ...], BeforeValidator(_split)] = ()
    """Names besides localhost by which a server without keys may be called."""

    fetch_from: Annotated[tuple[Annotated[str, AfterValidator(_usable_place)], ...], BeforeValidator(_split)] = ()
    """URL prefixes, bucket prefixes and server folders that `video_url` and imports may read."""
    fetch_networks: Annotated[tuple[IPvAnyNetwork, ...], BeforeValidator(_split)] = ()
    """Private networks, such as 10.2.0.0/16, into which the host names of `fetch_from` may resolve."""
    fetch_seconds: float = Field(1800, gt=0)
    """The longest that one download may take."""
    idle_seconds: float = Field(60, gt=0)
    """The longest that an upload or a download may stall."""

    max_searches: int = Field(64, ge=1)
    """Searches in progress on one API replica; more get 429."""
    max_uploads: int = Field(8, ge=1)
    """Gallery uploads in progress on one API replica; more get 429."""
    max_cuts: int = Field(4, ge=1)
    """Clips being cut or sent by one API replica; more get 429."""
    max_imports: int = Field(32, ge=1)
    """Unfinished imports; more get 429."""
    import_items: int = Field(100_000, ge=1)
    """The most sources in one import. A prefix or a folder is one, whatever it holds."""
    import_concurrency: int = Field(4, ge=1)
    """Steps of jobs, such as imported videos, in progress at once. On Ray, more replicas raise it."""
    import_lease_seconds: float = Field(30, gt=0)
    """How long a job waits for a silent replica before another takes it over."""

    @model_validator(mode="after")
    def _one_meaning_each(self) -> Self:
        general = [split_key(entry) for entry in (*self.read_keys, *self.write_keys)]
        scoped = [(entry.key.get_secret_value(), entry.name) for entry in self.gallery_keys]
        if len(dict(scoped).keys() - dict(general).keys()) < len(scoped):
            raise ValueError("a key in gallery_keys is also given elsewhere, so its rights are unclear")
        if any(key in name for key, _ in general + scoped for _, name in general + scoped if name):
            raise ValueError("a key's name is logged, so it may not hold a key")
        return self

    @property
    def has_keys(self) -> bool:
        return bool(self.read_keys or self.write_keys or self.gallery_keys)

    def check_listening(self, host: str) -> None:
        """Refuses to open the API to a network by accident."""
        if not (self.has_keys or self.allow_unauthenticated or is_loopback(host)):
            raise SettingsError(
                f"refusing to listen on {host} without API keys: set COVRAGE_API__WRITE_KEYS, or to let anyone "
                "who reaches the port read and delete everything, set api.allow_unauthenticated=true"
            )
