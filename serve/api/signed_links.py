"""What a link's signature covers: one route, one id, and the content that the id had when it was signed."""

import json
from dataclasses import dataclass

from cascade.errors import AuthenticationError
from serve.api.keys import Grant, Keys, sign

SIGNATURE = "signature"
QueryPairs = list[tuple[str, str]]

_SEPARATOR = "-"
_HASH_DIGITS = 16


@dataclass(frozen=True)
class SignedLink:
    grant: Grant
    content: str
    """The start of the video's hash, or empty if there was no such video when the link was signed."""


def signature_of(key: str, gallery: str, route: str, query: QueryPairs, sha256: str, expires: int) -> str:
    content = sha256[:_HASH_DIGITS]
    return _SEPARATOR.join(filter(None, [sign(key, address(gallery, route, query, content), expires), content]))


def verify(keys: Keys, gallery: str, route: str, query: QueryPairs) -> SignedLink:
    signed, _, content = dict(query)[SIGNATURE].partition(_SEPARATOR)
    unsigned = [pair for pair in query if pair[0] != SIGNATURE]
    if not (grant := keys.signer_of(signed, address(gallery, route, unsigned, content))):
        raise AuthenticationError("this link has expired, was changed, or was signed by a key that is gone")
    return SignedLink(grant, content)


def address(gallery: str, route: str, query: QueryPairs, content: str = "") -> str:
    """Returns the text that is signed."""
    return json.dumps([gallery, route, query, *filter(None, [content])])
