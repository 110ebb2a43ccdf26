"""A page of the ids that pass a filter and hold some text."""

from cascade.milvus import rows
from cascade.milvus.collection import Collection
from cascade.milvus.connection import MilvusError

_SPARE = 4000


async def video_ids(collection: Collection, after: str, limit: int, expression: str, text: str) -> list[str]:
    if text:
        narrowed = " and ".join(filter(None, [expression, f'key like "%{_pattern(text)}%"']))
        try:
            return await _read(collection, after, limit, narrowed, text)
        except MilvusError as error:
            # An older server matches only prefixes, so there all the ids are read and matched here.
            if "unsupported pattern" not in str(error):
                raise
    return await _read(collection, after, limit, expression, text)


async def _read(collection: Collection, after: str, limit: int, where: str, text: str) -> list[str]:
    found: list[str] = []
    size = limit + _SPARE if text else limit
    while len(found) < limit:
        page = [rows.video_id(row["key"]) for row in await collection.page(rows.head_key(after), size, ["key"], where)]
        # The pattern matches too much: any digit where the cases differ, and from the middle of a byte.
        found += [video for video in page if text.lower() in video.lower()]
        if len(page) < size:
            break
        after = page[-1]
    return found[:limit]


def _pattern(text: str) -> str:
    """Returns a LIKE pattern for the text in hexadecimal, as in keys, that matches either letter case."""
    pattern = ""
    for letter in text:
        forms = [form.encode().hex() for form in (letter, letter.lower(), letter.upper())]
        digits = zip(*(form for form in forms if len(form) == len(forms[0])), strict=True)
        pattern += "".join(first if {*others} <= {first} else "_" for first, *others in digits)
    return pattern
