"""Checks a video's metadata, and turns it into facets that every Milvus filters in the same way.

Milvus Lite and the servers disagree about JSON: missing keys under `not`, whole and real numbers, lists, escapes.
So Milvus sees only facets, whose names are digests and whose values are hexadecimal text. No text of a user's
reaches an expression.
"""

import base64
import hashlib
import json
import math
import struct
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import chain
from typing import Any

from cascade.errors import InputError, LimitError
from cascade.format.names import encode
from cascade.settings.limits import Limits

Scalar = str | int | float | bool | None

ORDERED_BYTES = 128
"""How many leading bytes of a text count in a range filter."""
BUILT_IN_KEYS = ("$folder", "$duration", "$width", "$height", "$recorded")
"""The keys by which any video can be filtered."""
BUILT_IN = "\ud800"
"""The prefix of a built-in key's path. A user's key may begin with `$` too, but cannot hold a lone surrogate."""
MAX_KEY_CHARACTERS = 1024
_MAX_DEPTH = 32
# Milvus holds at most 64 KiB in a text or JSON field.
MAX_FIELD_BYTES = 65_000


def check_metadata(metadata: object, limits: Limits) -> None:
    """Refuses metadata that cannot be stored. Each step's cost is bounded by the step before it."""
    if not isinstance(metadata, dict):
        raise InputError("metadata must be a JSON object")
    _check_size(metadata, min(limits.metadata_bytes, MAX_FIELD_BYTES), "limits.metadata_bytes")
    for path, _ in values_by_path(metadata):
        if len(path) > MAX_KEY_CHARACTERS:
            raise LimitError(
                f"the metadata key {path[:80]!r}... is longer than the limit of {MAX_KEY_CHARACTERS:,} characters, "
                "counting the keys that it is nested in"
            )
    if len(json.dumps(facets(metadata))) > MAX_FIELD_BYTES:
        raise LimitError("the metadata has too many keys and values to filter by; about 800 keys or 3,500 values fit")


def check_patch(patch: object, limits: Limits) -> None:
    """A patch may be larger than metadata, since it can remove every key and add as many."""
    if not isinstance(patch, dict):
        raise InputError("metadata must be a JSON object")
    _check_size(patch, 3 * min(limits.metadata_bytes, MAX_FIELD_BYTES), "three times limits.metadata_bytes")


def _check_size(metadata: Mapping[str, Any], most: int, setting: str) -> None:
    """Refuses what is not JSON, or takes more than `most` bytes as JSON. It gives up after reading that many."""
    limit, least_size = f"the limit is {most:,} ({setting})", 0
    waiting: list[tuple[str, Any, int]] = [("", metadata, 0)]
    while waiting:
        key, value, depth = waiting.pop()
        if depth > _MAX_DEPTH:
            raise LimitError(f"the metadata is nested more than {_MAX_DEPTH} deep")
        least_size += len(value) if isinstance(value, str | list | dict) else 1
        if least_size > most:
            raise LimitError(f"the metadata takes at least {least_size:,} bytes, and {limit}")
        if isinstance(value, list):
            waiting += [(key, item, depth + 1) for item in value]
        elif isinstance(value, dict):
            waiting += [(_checked_key(name), item, depth + 1) for name, item in value.items()]
        else:
            check_scalar(value, f"the metadata's {key[:80]!r}")
    if (size := len(as_text(metadata).encode())) > most:
        raise LimitError(f"the metadata takes {size:,} bytes, and {limit}")


def _checked_key(key: object) -> str:
    if not isinstance(key, str):
        raise InputError(f"the metadata key {key!r} is not text")
    encode(key, "a metadata key")
    return key


def as_text(metadata: Mapping[str, Any], *, sort_keys: bool = False) -> str:
    return json.dumps(metadata, ensure_ascii=False, separators=(",", ":"), sort_keys=sort_keys)


def facets(metadata: Mapping[str, Any], built_in: Mapping[str, Any] | None = None) -> dict[str, int | str]:
    """Returns the facets that Milvus filters on. `built_in` has the known values of `BUILT_IN_KEYS`."""
    found: dict[str, int | str] = {}
    ordered: dict[tuple[str, str], list[str]] = {}
    for path, value in chain(values_by_path(metadata), _members(built_in or {}, BUILT_IN)):
        found[present(path)] = 1
        if isinstance(value, list | dict):
            continue
        found[equal(path, value)] = 1
        if isinstance(value, str | int | float) and not isinstance(value, bool):
            ordered.setdefault(extremes(path, value), []).append(ordinal(value))
    for (lowest, highest), ordinals in ordered.items():
        found[lowest] = min(ordinals)
        if max(ordinals) != min(ordinals):
            found[highest] = max(ordinals)
    return found


def values_by_path(metadata: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Every value at any depth, under the key by which a filter names it."""
    return _members(metadata, "")


@lru_cache(1024)
def present(path: str) -> str:
    """The facet of a video that has this key."""
    return _facet("present", path)


def equal(path: str, value: Scalar) -> str:
    """The facet of a video that has this value under this key, alone or in a list."""
    return _facet("equal", path, int(value) if isinstance(value, float) and value.is_integer() else value)


def extremes(path: str, like: str | float) -> tuple[str, str]:
    """Names the facets for a key's lowest and highest value of the type of `like`. An equal highest is not stored."""
    return _extremes(path, "text" if isinstance(like, str) else "number")


@lru_cache(1024)
def _extremes(path: str, kind: str) -> tuple[str, str]:
    return _facet("lowest", path, kind), _facet("highest", path, kind)


def ordinal(value: str | float) -> str:
    """Hexadecimal text that sorts as the texts, or the numbers, do."""
    if isinstance(value, str):
        return "0" + value.encode()[:ORDERED_BYTES].hex()
    nearest = float(value) + 0.0
    (bits,) = struct.unpack(">Q", struct.pack(">d", nearest))
    bits ^= (1 << 64) - 1 if nearest < 0 else 1 << 63
    # Past 2**53, several whole numbers share their nearest float.
    remainder = value - int(nearest) if isinstance(value, int) else 0
    return f"{bits:016x}{remainder + 0x800:03x}"


def from_ordinal(text: str, like: str | float) -> str | float:
    """Inverts `ordinal`, for a short text or a small number. `like` gives the type."""
    if isinstance(like, str):
        return bytes.fromhex(text[1:]).decode(errors="ignore")
    bits = int(text[:16], 16)
    (number,) = struct.unpack(">d", struct.pack(">Q", bits ^ (1 << 63 if bits >> 63 else (1 << 64) - 1)))
    return int(number) if number.is_integer() else float(number)


def check_scalar(value: object, what: str) -> None:
    if isinstance(value, str):
        encode(value, what)
    elif isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{what} is {value}, which is not a JSON number")
    elif isinstance(value, int) and abs(value) >= 1 << 64:
        raise InputError(f"{what} is a whole number of more than 64 bits; write it as text")
    elif not isinstance(value, Scalar):
        raise InputError(f"{what} must be text, a number, true, false or null, not a {type(value).__name__}")


def _members(container: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in container.items():
        yield from _values(prefix + key, value)


def _values(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield from _members(value, f"{path}.")
    elif isinstance(value, list):
        for item in value:
            yield from _values(path, item)
    yield path, value


def _facet(*parts: Scalar) -> str:
    # The name has 55 bits of the digest, after a letter that no field of the collection begins with.
    return "F" + base64.b32encode(hashlib.sha256(json.dumps(parts).encode()).digest()[:10]).decode()[:11]
