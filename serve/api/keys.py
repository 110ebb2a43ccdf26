"""API keys and what each may do, and the signatures that stand in for one where a browser cannot send a header."""

import hashlib
import hmac
import math
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass

from pydantic import SecretStr

from cascade.errors import AuthenticationError, OverloadedError
from cascade.settings.api import Api, split_key
from covrage.messages import Scope
from serve.metrics import NO_KEY

COOKIE = "covrage_media"
COOKIE_SECONDS = 12 * 3600
ANY_MEDIA = "media"
"""What a cookie is signed for. A link is signed for its own address."""


class RateError(OverloadedError):
    def __init__(self, whose: str, per_minute: int, seconds: int) -> None:
        super().__init__(f"{whose} limited to {per_minute} requests a minute; try again in {seconds} s")
        self.headers = {"Retry-After": str(seconds)}


class Rate:
    """A token bucket: a minute's requests may come at once, and the allowance refills evenly."""

    def __init__(self, per_minute: int, whose: str) -> None:
        self._whose = whose
        self._per_minute, self._left, self._counted = per_minute, float(per_minute), time.monotonic()

    def spend(self) -> None:
        now, per_second = time.monotonic(), self._per_minute / 60
        self._left, self._counted = min(self._left + (now - self._counted) * per_second, self._per_minute), now
        if self._left < 1:
            raise RateError(self._whose, self._per_minute, math.ceil((1 - self._left) / per_second))
        self._left -= 1


@dataclass(frozen=True)
class Grant:
    """What a caller may do."""

    name: str
    """What logs and metrics call the caller's key."""
    scope: Scope
    galleries: tuple[str, ...] = ("*",)
    rate: Rate | None = None
    link_rate: Rate | None = None
    """Links have an allowance of their own, so that a page's visitors cannot spend the application's."""
    is_owner: bool = False
    """Whether the caller is the user who runs this server, on its machine. No other caller may name its files."""

    @property
    def is_gallery_scoped(self) -> bool:
        return "*" not in self.galleries

    def covers(self, gallery: str) -> bool:
        return any(gallery.startswith(name[:-1]) if name[-1] == "*" else gallery == name for name in self.galleries)


class Keys:
    def __init__(self, api: Api, owner_key: str | None = None) -> None:
        grants = _grants(api.read_keys, "read") | _grants(api.write_keys, "write")
        for number, scoped in enumerate(api.gallery_keys, 1):
            rate = link_rate = None
            if most := scoped.per_minute:
                rate, link_rate = Rate(most, "this API key is"), Rate(most, "the links of this API key are")
            name = scoped.name or f"gallery-{number}"
            grants[scoped.key.get_secret_value()] = Grant(name, scoped.scope, scoped.galleries, rate, link_rate)
        if owner_key:
            grants[owner_key] = Grant("owner", "write", is_owner=True)
        self._grants, self._needed = {_digest(key): grant for key, grant in grants.items()}, api.has_keys

    def grant_of(self, key: str | None) -> Grant:
        # Digests are of one length, and all are compared, so that the time taken tells nothing.
        digest = _digest(key or "")
        if matches := [grant for known, grant in self._grants.items() if hmac.compare_digest(known, digest)]:
            return matches[0]
        if not self._needed:
            return Grant(NO_KEY, "write")
        if key is None:
            raise AuthenticationError("this server needs an API key, sent as `Authorization: Bearer KEY`")
        raise AuthenticationError("the API key is not one that this server knows")

    def signer_of(self, signature: str | None, what: str) -> Grant | None:
        """Returns the rights of the key that signed `what`, or None if the signature is wrong or has expired."""
        found = re.fullmatch(r"([0-9]{1,12})\.[0-9a-f]{64}", signature or "")
        if not found or int(found[1]) < time.time():
            return None
        signed = {_signed(known, what, int(found[1])): grant for known, grant in self._grants.items()}
        matches = [grant for text, grant in signed.items() if hmac.compare_digest(text, found[0])]
        return matches[0] if matches else None


def sign(key: str, what: str, expires: int) -> str:
    """Signs with the API key itself, so every replica can check the signature, and removing the key revokes it."""
    return _signed(_digest(key), what, expires)


def cookie_for(key: str, seconds: int = COOKIE_SECONDS) -> str:
    return sign(key, ANY_MEDIA, int(time.time()) + seconds)


def _grants(entries: Iterable[SecretStr], scope: Scope) -> dict[str, Grant]:
    named = enumerate(map(split_key, entries), 1)
    return {key: Grant(name or f"{scope}-{number}", scope) for number, (key, name) in named}


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


def _signed(secret: bytes, what: str, expires: int) -> str:
    return f"{expires}.{hmac.digest(secret, f'{what} until {expires}'.encode(), 'sha256').hex()}"
