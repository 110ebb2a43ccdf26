"""API keys, and the cookie that stands in for one where a browser cannot send a header."""

import hashlib
import hmac
import re
import time

from cascade.errors import AuthenticationError
from cascade.settings.api import Api
from covrage.messages import Scope

COOKIE = "covrage_media"
COOKIE_SECONDS = 12 * 3600


class Keys:
    def __init__(self, api: Api) -> None:
        scopes: dict[str, Scope] = {key.get_secret_value(): "read" for key in api.read_keys}
        scopes.update({key.get_secret_value(): "write" for key in api.write_keys})
        self._scopes = {_digest(key): scope for key, scope in scopes.items()}

    def scope_of(self, key: str | None) -> Scope:
        if not self._scopes:
            return "write"
        if key is None:
            raise AuthenticationError("this server needs an API key, sent as `Authorization: Bearer KEY`")
        # Digests are of one length, and all are compared, so that the time taken tells nothing.
        digest = _digest(key)
        matches = [scope for known, scope in self._scopes.items() if hmac.compare_digest(known, digest)]
        if not matches:
            raise AuthenticationError("the API key is not one that this server knows")
        return matches[0]

    def accepts_cookie(self, cookie: str | None) -> bool:
        found = re.fullmatch(r"([0-9]{1,12})\.[0-9a-f]{64}", cookie or "")
        if not found or int(found[1]) < time.time():
            return False
        return sum(hmac.compare_digest(_signed(known, int(found[1])), found[0]) for known in self._scopes) > 0


def cookie_for(key: str, seconds: int = COOKIE_SECONDS) -> str:
    """Signed by the key itself: every replica can check it, and it dies with the key."""
    return _signed(_digest(key), int(time.time()) + seconds)


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode()).digest()


def _signed(secret: bytes, expires: int) -> str:
    return f"{expires}.{hmac.digest(secret, f'media until {expires}'.encode(), 'sha256').hex()}"
