"""Helpers for the places that videos are fetched from: web URLs, buckets and server folders."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from cascade.common.urls import WEB_SCHEMES
from cascade.errors import ForbiddenError, InputError, NotFoundError, StorageError


class PassingFetchError(InputError):
    """Fetching the caller's source failed, perhaps only temporarily. This server is not at fault."""


def scheme_of(place: str) -> str:
    """Returns a URL's scheme in lower case, or an empty string for a path."""
    found = re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", place)
    return found[1].lower() if found else ""


def shown(place: str) -> str:
    """Removes a URL's password and query, which may be secrets."""
    place = re.sub(r"(?<=://)[^/?#]*@", "", place, count=1)
    return re.split(r"[?#]", place)[0] if scheme_of(place) in WEB_SCHEMES else place


def not_allowed(place: str) -> ForbiddenError:
    return ForbiddenError(f"{shown(place)} is not within the server's allow-list, api.fetch_from")


@contextmanager
def callers_fault() -> Iterator[None]:
    """Turns storage errors into input errors: an unreadable source does not mean that our own store is down."""
    try:
        yield
    except NotFoundError as error:
        raise InputError(str(error)) from None
    except StorageError as error:
        raise PassingFetchError(str(error)) from None
