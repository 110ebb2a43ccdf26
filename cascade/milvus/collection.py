"""One generation's collection in Milvus."""

import json
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from cascade.milvus import rows
from cascade.milvus.connection import Milvus, MilvusError, NoCollectionError
from cascade.milvus.rows import Row
from cascade.roles import Vector

MAX_RESULTS = 16_384
"""The most rows that a Milvus server returns at once."""
_PAGE = 4096
_BATCH_BYTES = 8 << 20
# Lite searches rows that it has not flushed about fifty times more slowly.
_UNFLUSHED_ROWS = 128
_GRAPH, _LISTS = {"M": 32, "efConstruction": 256}, {"nlist": 1024}
_SHAPES: dict[str, Mapping[str, object]] = {
    "HNSW": _GRAPH,
    "HNSW_SQ": {**_GRAPH, "sq_type": "SQ8"},
    "IVF_SQ8": _LISTS,
    "IVF_RABITQ": _LISTS,
}
_SCALAR_INDEXES = {"video": "Trie", "sha256": "Trie", "number": "STL_SORT"}


class Collection:
    def __init__(self, milvus: Milvus, name: str) -> None:
        self.milvus, self.name = milvus, name
        self.writes = 0
        self._unflushed = 0

    @classmethod
    def of(cls, milvus: Milvus, generation: str) -> "Collection":
        return cls(milvus, f"covrage_{generation}")

    def draft(self) -> "Collection":
        """Returns the collection in which this one is rebuilt, so that no search sees it half full."""
        return Collection(self.milvus, f"{self.name}_draft")

    async def exists(self) -> bool:
        return bool(await self._call("has_collection"))

    async def create(self, dimension: int) -> None:
        """Creates the collection and its indexes, or finishes a creation that was interrupted or is under way."""
        from pymilvus import DataType, MilvusClient

        schema = MilvusClient.create_schema(enable_dynamic_field=True)
        schema.add_field("key", DataType.VARCHAR, max_length=rows.TEXT_FIELDS["video"], is_primary=True)
        schema.add_field("vector", DataType.FLOAT_VECTOR, dim=dimension)
        for name, length in rows.TEXT_FIELDS.items():
            schema.add_field(name, DataType.VARCHAR, max_length=length)
        for name in (*rows.WHOLE_FIELDS, *rows.REAL_FIELDS):
            schema.add_field(name, DataType.INT64 if name in rows.WHOLE_FIELDS else DataType.DOUBLE)
        settings, is_lite = self.milvus.settings, self.milvus.is_lite
        mapped = {"mmap.enabled": "true"} if settings.mmap and not is_lite else {}
        if not await self.exists():
            # One shard applies writes in their order, which the head of a video relies on.
            await self._call("create_collection", schema=schema, num_shards=1, properties=mapped)
        if "vector" not in await self._call("list_indexes"):
            for field, kind in () if is_lite else _SCALAR_INDEXES.items():
                try:
                    await self._index(field, index_type=kind)
                except MilvusError as error:
                    # Scalar indexes only save time, and not every server has these kinds.
                    if "support" not in str(error):
                        raise
            kind = "FLAT" if is_lite else settings.index
            # The vectors have length 1, so the inner product is the cosine.
            await self._index("vector", index_type=kind, metric_type="IP", params=_SHAPES.get(kind, {}))

    async def load(self) -> None:
        await self._call("load_collection")

    async def drop(self) -> None:
        with suppress(NoCollectionError):
            await self._call("drop_collection")

    async def rename_to(self, other: "Collection") -> None:
        await self._call("rename_collection", other.name)

    async def put(self, new_rows: Iterable[Row]) -> None:
        """Writes the rows in order, and replaces any that have the same keys."""
        # Lite's upsert keeps the old row's facets, and a server's insert keeps the old row.
        method = "insert" if self.milvus.is_lite else "upsert"
        batch: list[Row] = []
        size = 0
        for row in new_rows:
            batch.append(row)
            size += row["vector"].nbytes + len(row["metadata"]) + len(row["video"]) + 64 * len(row)
            if size >= _BATCH_BYTES:
                await self._write(method, len(batch), data=batch)
                batch, size = [], 0
        if batch:
            await self._write(method, len(batch), data=batch)

    async def delete(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), _PAGE):
            page = keys[start : start + _PAGE]
            await self._write("delete", len(page), filter=f"key in {json.dumps(page)}")

    async def search(self, vector: Vector, limit: int, expression: str) -> list[Row]:
        # Each index type reads its own parameter, and the collection's type may differ from the settings'.
        breadth = max(limit, self.milvus.settings.breadth)
        effort = {"ef": breadth, "search_list": breadth, "nprobe": min(max(breadth // 4, 1), _LISTS["nlist"])}
        found = await self._call(
            "search",
            [vector],
            filter=expression,
            limit=limit,
            output_fields=rows.HIT_FIELDS,
            search_params={"metric_type": "IP", "params": effort},
            consistency_level=self.milvus.settings.consistency,
        )
        return [{**hit["entity"], "similarity": hit["distance"]} for hit in found[0]]

    async def revisions(self, heads: Sequence[str], *, strong: bool = False) -> dict[str, str]:
        """The revision of each of these heads that exists. `strong` waits until all earlier writes can be seen."""
        found = await self._query(f"key in {json.dumps(list(heads))}", ["revision"], strong)
        return {row["key"]: row["revision"] for row in found}

    async def not_showing(self, wanted: Mapping[str, str | None]) -> set[str]:
        """Returns the heads that differ from `wanted` after all earlier writes. None means that a head is absent."""
        shown = await self.revisions(list(wanted), strong=True)
        # A server can hold two rows with one key, which only a count reveals.
        if not self.milvus.is_lite and await self._count(f"key in {json.dumps(list(wanted))}") > len(shown):
            return set(wanted)
        return {head for head, revision in wanted.items() if shown.get(head) != revision}

    async def page(self, after: str, limit: int, fields: list[str], where: str = "", strong: bool = False) -> list[Row]:
        """Returns up to `limit` rows whose keys follow `after`, in key order."""
        expression = f'key > "{after}"' + (f" and {where}" if where else "")
        if strong:
            # pymilvus drops the consistency of a query that has an iterator, so another query does the waiting.
            await self.revisions([after], strong=True)
        found = await self._query(expression, fields, False, limit=limit, iterator="True")
        return sorted(found, key=lambda row: row["key"])[:limit]

    async def some(self, expression: str, fields: list[str], limit: int) -> list[Row]:
        """Returns up to `limit` matching rows, in no particular order."""
        return await self._query(expression, fields, False, limit=limit)

    async def scan(self, fields: list[str], where: str = "") -> AsyncIterator[Row]:
        """Yields all matching rows, after waiting for every earlier write."""
        after = "a"
        while page := await self.page(after, _PAGE, fields, where, strong=after == "a"):
            for row in page:
                yield row
            after = page[-1]["key"]

    async def counts(self) -> tuple[int, int]:
        """Returns the numbers of videos and of clips."""
        # Lite answers a count with a condition by copying out each row, so only split videos are asked for.
        rows_in_all = await self._count("")
        later_clips = await self._count("number > 0")
        return max(0, rows_in_all - later_clips), rows_in_all

    async def flush(self) -> None:
        self._unflushed = 0
        await self._call("flush")

    async def _index(self, field: str, **options: Any) -> None:
        from pymilvus import MilvusClient

        index = MilvusClient.prepare_index_params()
        index.add_index(field, **options)
        # The collection is empty, so there is no build to wait for.
        await self._call("create_index", index, sync=False)

    async def _write(self, method: str, count: int, **options: Any) -> None:
        await self._call(method, **options)
        self.writes += 1
        self._unflushed += count
        if self.milvus.is_lite and self._unflushed >= _UNFLUSHED_ROWS:
            await self.flush()

    async def _count(self, expression: str) -> int:
        return int((await self._query(expression, ["count(*)"], False))[0]["count(*)"])

    async def _query(self, expression: str, fields: list[str], strong: bool, **options: Any) -> list[Row]:
        level = "Strong" if strong else self.milvus.settings.consistency
        return list(await self._call("query", expression, output_fields=fields, consistency_level=level, **options))

    async def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        return await self.milvus.call(method, self.name, *arguments, **options)
