"""A query's text as vectors: one for what it wants to see, and one for what it does not."""

from collections.abc import Callable
from typing import NamedTuple

from cascade.common.caches import LoadingCache
from cascade.models.siglip.edits import parse
from cascade.models.texts import text_key
from cascade.models.threads import ModelThreads
from cascade.roles import Vector

_KEPT_TEXTS = 256


class Request(NamedTuple):
    wanted: Vector | None
    unwanted: Vector | None


class RequestReader:
    """Parses and encodes a query's text, and caches the result, since each stage of a search asks for it."""

    def __init__(self, encode_text: Callable[[str], Vector], threads: ModelThreads) -> None:
        self._encode_text, self._threads = encode_text, threads
        self._recent: LoadingCache[Request] = LoadingCache(_KEPT_TEXTS, lambda _: 1)

    async def read(self, text: str, *, has_source: bool) -> Request:
        """Returns the text's vectors. Without a source, `wanted` is never None."""
        return await self._recent.get(f"{has_source}:{text_key(text)}", lambda: self._read(text, has_source))

    async def _read(self, text: str, has_source: bool) -> Request:
        edit = await self._threads.run(lambda: parse(text, has_source=has_source))
        parts = (edit.wanted or ("" if has_source else "a video"), edit.unwanted)
        return Request(*await self._threads.map(lambda part: self._encode_text(part) if part else None, parts))
