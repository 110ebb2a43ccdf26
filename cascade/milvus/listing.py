"""A page of the ids that pass a filter and hold some words."""

import re
import unicodedata

from cascade.milvus import rows
from cascade.milvus.collection import Collection
from cascade.milvus.connection import MilvusError

MOST_FOLDED = 50_000
"""Milvus cannot ignore accents, so ids are read and matched here. One call reads no more than this many unnarrowed."""
_SPARE = 4000
# The words after these narrow too little to be worth a pattern each.
_MOST_PATTERNS = 4
# Accents, and the optional vowel marks of Hebrew and Arabic. Other scripts' marks make another letter.
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05bd\u064b-\u0652]")
# Unicode does not take these letters apart, and people type them as if it did.
_PLAIN = str.maketrans(dict(zip("øłđðħı’", "olddhi'", strict=True)) | {"æ": "ae", "œ": "oe"})


async def video_ids(collection: Collection, after: str, limit: int, expression: str, text: str) -> list[str]:
    """An id must hold each word of `text`, in any order, case and accents."""
    if not (words := folded(text).split()):
        return await _page(collection, after, limit, expression)
    found, unread_after = await _read(collection, after, limit, expression, words, MOST_FOLDED)
    if unread_after is None:
        return found
    narrowed = " and ".join(filter(None, [expression, *map(_holds, text.split()[:_MOST_PATTERNS])]))
    try:
        rest, _ = await _read(collection, unread_after, limit - len(found), narrowed, words)
    except MilvusError as error:
        # An older server matches only prefixes, so there all the ids are read and matched here.
        if "unsupported pattern" not in str(error):
            raise
        rest, _ = await _read(collection, unread_after, limit - len(found), expression, words)
    return found + rest


def folded(text: str) -> str:
    """Returns the text in lower case and without accents, however Unicode spells it."""
    if text.isascii():
        return text.lower()
    bare = _ACCENTS.sub("", unicodedata.normalize("NFKD", text).casefold())
    return unicodedata.normalize("NFC", bare).translate(_PLAIN)


async def _read(
    collection: Collection, after: str, limit: int, where: str, words: list[str], most: float = float("inf")
) -> tuple[list[str], str | None]:
    """Returns the matching ids. If `most` ids were read before the page was full, it also returns the last of those."""
    found: list[str] = []
    while most > 0:
        size = int(min(limit + _SPARE, most))
        page = await _page(collection, after, size, where)
        names = zip(page, map(folded, page), strict=True)
        found += [video for video, name in names if all(word in name for word in words)]
        if len(found) >= limit or len(page) < size:
            return found[:limit], None
        after, most = page[-1], most - size
    return found, after


async def _page(collection: Collection, after: str, limit: int, where: str) -> list[str]:
    return [rows.video_id(row["key"]) for row in await collection.page(rows.head_key(after), limit, ["key"], where)]


def _holds(word: str) -> str:
    """An expression for the keys that may hold the word, with its accents composed or not."""
    patterns = {_pattern(form) for form in (word, *(unicodedata.normalize(it, word) for it in ("NFC", "NFD")))}
    return "(" + " or ".join(f'key like "%{pattern}%"' for pattern in sorted(patterns)) + ")"


def _pattern(text: str) -> str:
    """Returns a LIKE pattern for the text in hexadecimal, as in keys, that matches either letter case.

    It matches too much: any digit where the cases differ, and from the middle of a byte.
    """
    pattern = ""
    for letter in text:
        forms = [form.encode().hex() for form in (letter, letter.lower(), letter.upper())]
        digits = zip(*(form for form in forms if len(form) == len(forms[0])), strict=True)
        pattern += "".join(first if {*others} <= {first} else "_" for first, *others in digits)
    return pattern
