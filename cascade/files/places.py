"""What the three kinds of place (web, bucket, server folder) have in common."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from cascade.common.urls import WEB_SCHEMES
from cascade.errors import ForbiddenError, InputError, NotFoundError, StorageError


class PassingFetchError(InputError):
    """The caller's source failed in a way that may pass. It is no fault of this server."""


def scheme_of(place: str) -> str:
    """Empty for a path."""
    found = re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", place)
    return found[1].lower() if found else ""


def shown(place: str) -> str:
    """Without a URL's password and query, which may be secrets."""
    place = re.sub(r"(?<=://)[^/?#]*@", "", place, count=1)
    return re.split(r"[?#]", place)[0] if scheme_of(place) in WEB_SCHEMES else place


def not_allowed(place: str) -> ForbiddenError:
    return ForbiddenError(f"{shown(place)} is not within the server's allow-list, api.fetch_from")


@contextmanager
def callers_fault() -> Iterator[None]:
    """A source that cannot be read does not mean that this server's own storage is down."""
    try:
        yield
    except NotFoundError as error:
        raise InputError(str(error)) from None
    except StorageError as error:
        raise PassingFetchError(str(error)) from None
