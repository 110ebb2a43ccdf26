"""One generation's collection in Milvus."""

import asyncio
import json
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from cascade.milvus import rows
from cascade.milvus.connection import Milvus, MilvusError, NoCollectionError
from cascade.milvus.rows import Row
from cascade.roles import Vector

# Zilliz Cloud's smaller plans give the fewest results of any Milvus, and a server's reply may have 64 MB.
_MAX_RESULTS, _MAX_REPLY_BYTES = 1024, 64_000_000
# Of the rows that an index has missed, this many are compared with the query here.
_MOST_MISSED = 4096
_BATCH_BYTES = 8 << 20
# After each write to Lite, the next read goes through all the rows that are not flushed.
_UNFLUSHED_ROWS = 128
_GRAPH, _LISTS = {"M": 32, "efConstruction": 256}, {"nlist": 1024}
_SHAPES: dict[str, Mapping[str, object]] = {
    "HNSW": _GRAPH,
    "HNSW_SQ": {**_GRAPH, "sq_type": "SQ8"},
    "IVF_SQ8": _LISTS,
    "IVF_RABITQ": _LISTS,
}
_SCALAR_INDEXES = {"video": "Trie", "sha256": "Trie", "number": "STL_SORT"}


def most_rows(fields: Iterable[str]) -> int:
    """Returns how many rows one call may ask for, even if each of these fields is as long as it can be."""
    return min(_MAX_RESULTS, _MAX_REPLY_BYTES // rows.most_bytes(fields))


def _batches(all_rows: Iterable[Row]) -> Iterator[list[Row]]:
    batch: list[Row] = []
    size = 0
    for row in all_rows:
        batch.append(row)
        size += row["vector"].nbytes + len(row.get("metadata", "")) + len(row["video"]) + 64 * len(row)
        size += 4 * len(row.get("cues", "")) + 40 * len(row.get("terms", ()))
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _pages(keys: Sequence[str]) -> Iterator[Sequence[str]]:
    return (keys[start : start + _MAX_RESULTS] for start in range(0, len(keys), _MAX_RESULTS))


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
        self._add_fields(schema)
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
            kind = self._vector_index()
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
        # The rows may be made as they are taken, which is slow for a video with much metadata.
        batches = _batches(new_rows)
        while batch := await asyncio.to_thread(next, batches, None):
            await self._write(method, len(batch), data=batch)

    async def delete(self, keys: Sequence[str]) -> None:
        for page in _pages(keys):
            await self._write("delete", len(page), filter=f"key in {json.dumps(page)}")

    async def search(self, vector: Vector, limit: int, expression: str, *, best_clips: bool = False) -> list[Row]:
        """Returns the nearest rows, up to a `limit` of `most_rows(HIT_FIELDS)`. Fewer mean that no more match.

        With `best_clips`, Milvus Lite leaves out all but the nearest clip of each content. A server does not.
        """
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
            **({"best_clips": best_clips} if self.milvus.is_lite else {}),
        )
        hits = [{**hit["entity"], "similarity": hit["distance"]} for hit in found[0]]
        if len(hits) < limit and not self.milvus.is_lite:
            hits += await self._missed(vector, expression, hits)
            hits.sort(key=lambda row: -row["similarity"])
        return hits[:limit]

    async def _missed(self, vector: Vector, expression: str, hits: list[Row]) -> list[Row]:
        """Returns the rows that a short reply left out. An index misses those that lie outside the part it probes."""
        keys = [rows.key_of(row["video"], row["revision"], row["number"]) for row in hits]
        where = " and ".join(filter(None, [expression, f"(key not in {json.dumps(keys)})" if keys else ""]))
        missed = await self.page("a", _MOST_MISSED, [*rows.HIT_FIELDS, "vector"], where)
        return [{**row, "similarity": float(vector @ row["vector"])} for row in missed]

    async def revisions(self, heads: Sequence[str], *, strong: bool = False) -> dict[str, str]:
        """The revision of each of these heads that exists. `strong` waits until all earlier writes can be seen."""
        found = [await self._query(f"key in {json.dumps(page)}", ["revision"], strong) for page in _pages(heads)]
        return {row["key"]: row["revision"] for page in found for row in page}

    async def not_showing(self, wanted: Mapping[str, str | None]) -> set[str]:
        """Returns the heads that differ from `wanted` after all earlier writes. None means that a head is absent."""
        shown = await self.revisions(list(wanted), strong=True)
        # A server can hold two rows with one key, which only a count reveals.
        if not self.milvus.is_lite and await self._count(f"key in {json.dumps(list(wanted))}") > len(shown):
            return set(wanted)
        return {head for head, revision in wanted.items() if shown.get(head) != revision}

    async def page(self, after: str, limit: int, fields: list[str], where: str = "", strong: bool = False) -> list[Row]:
        """Returns the first `limit` rows whose keys follow `after`, in key order. Fewer mean that no more follow."""
        if strong:
            # pymilvus drops the consistency of a query that has an iterator, so another query does the waiting.
            await self.revisions([after], strong=True)
        found: list[Row] = []
        while size := min(limit - len(found), most_rows(fields)):
            expression = f'key > "{after}"' + (f" and {where}" if where else "")
            reply = await self._query(expression, fields, False, limit=size, iterator="True")
            found += sorted(reply, key=lambda row: row["key"])[:size]
            # A server's reply can be short although more rows follow, so there only an empty one is the last.
            if not reply or (self.milvus.is_lite and len(reply) < size):
                break
            after = found[-1]["key"]
        return found

    async def scan(self, fields: list[str], where: str = "") -> AsyncIterator[Row]:
        """Yields all matching rows, after waiting for every earlier write."""
        after, size = "a", most_rows(fields)
        while True:
            page = await self.page(after, size, fields, where, strong=after == "a")
            for row in page:
                yield row
            if len(page) < size:
                return
            after = page[-1]["key"]

    async def heads(self, where: str, fields: list[str], limit: int) -> list[Row]:
        """Returns the first `limit` videos' heads that match."""
        return await self.page(rows.head_key(""), limit, fields, where)

    async def counts(self) -> tuple[int, int]:
        """Returns the numbers of videos and of clips."""
        rows_in_all = await self._count("")
        later_clips = await self._count("number > 0")
        return max(0, rows_in_all - later_clips), rows_in_all

    async def flush(self) -> None:
        self._unflushed = 0
        await self._call("flush")

    def _add_fields(self, schema: Any) -> None:
        from pymilvus import DataType

        for name, length in rows.TEXT_FIELDS.items():
            schema.add_field(name, DataType.VARCHAR, max_length=length)
        for name in (*rows.WHOLE_FIELDS, *rows.REAL_FIELDS):
            schema.add_field(name, DataType.INT64 if name in rows.WHOLE_FIELDS else DataType.DOUBLE)

    def _vector_index(self) -> str:
        return "FLAT" if self.milvus.is_lite else self.milvus.settings.index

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
