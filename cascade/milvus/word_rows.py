"""A gallery's words in Milvus: a second collection, with a row for each window of a transcript.

It is created when the gallery first has words. Like a clip's row, a row counts only while the video's head has its
revision, and carries the video's facets. The words are looked up by their hashes, so none reaches an expression.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import Any

import numpy as np

from cascade.format.layout import Record
from cascade.format.words_file import tracks
from cascade.milvus import rows
from cascade.milvus.collection import Collection
from cascade.milvus.connection import NoCollectionError
from cascade.milvus.rows import Row
from cascade.spoken.phrases import keys_of
from cascade.spoken.windows import Window, windows

WINDOW_FIELDS = ["video", "revision", "sha256", "number", "own", "folded", "cues"]
FIRST_KEY = "w"
# Milvus wants a vector in every row, and no search uses this one.
_VECTOR = np.array([1, 0], np.float32)
_TEXT_FIELDS = {name: rows.TEXT_FIELDS[name] for name in ("video", "revision", "sha256")}


class WordCollection(Collection):
    def __init__(self, clips: Collection) -> None:
        super().__init__(clips.milvus, f"{clips.name}_words")
        self._clips, self._is_created = clips, False

    async def make(self) -> None:
        await self.create(len(_VECTOR))
        await self.load()
        self._is_created = True

    async def require(self) -> None:
        """Creates the collection for a gallery's first words. Raises if the gallery has words and Milvus lost them."""
        if self._is_created and await self.exists():
            return
        # A writer creates the collection before it writes the head, so the heads are read first.
        if await self._clips.heads(rows.HAS_WORDS, ["key"], 1) and not await self.exists():
            raise NoCollectionError
        await self.make()

    def _add_fields(self, schema: Any) -> None:
        from pymilvus import DataType

        for name, length in (_TEXT_FIELDS | {"folded": 65_535, "cues": 65_535}).items():
            schema.add_field(name, DataType.VARCHAR, max_length=length)
        for name in ("number", "own", "total"):
            schema.add_field(name, DataType.INT64)
        schema.add_field("terms", DataType.ARRAY, element_type=DataType.INT64, max_capacity=4096)

    def _vector_index(self) -> str:
        return "FLAT"


def word_rows(record: Record, file: bytes) -> Iterator[Row]:
    """Yields at least one row. The last has the number of rows as its `total`, by which a repair sees a gap."""
    shared: Row = {"video": rows.head_key(record.id), "revision": record.revision, "sha256": record.sha256}
    shared |= {"vector": _VECTOR, **rows.facets_of(record)}
    found = (window for _, cues in tracks(file) for window in windows(cues, record.clips, record.duration))
    first = next(found, Window("", 0, ""))
    for number, (window, following) in enumerate(pairwise(chain([first], found, [None]))):
        assert window is not None
        yield {
            # Copies of a video sort side by side, and one video's windows in order of time.
            "key": f"{FIRST_KEY}{record.sha256}.{number:08}.{record.revision}",
            "number": number,
            "total": 0 if following else number + 1,
            "terms": keys_of(window.folded) or [0],
            "own": window.own,
            "folded": window.folded,
            "cues": window.cues,
            **shared,
        }


def window_of(row: Row) -> Window:
    return Window(row["folded"], row["own"], row["cues"])


def having(alternatives: Iterable[list[int]]) -> str:
    """An expression for the rows that have all the keys of one of these lists."""
    return f"({' or '.join(f'array_contains_all(terms, {keys})' for keys in alternatives)})"


def after_content(sha256: str) -> str:
    """Returns a key that follows all the rows of the videos with this hash."""
    return f"{FIRST_KEY}{sha256}/"
