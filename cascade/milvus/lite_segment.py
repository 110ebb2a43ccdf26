"""Evaluates an expression on one of Milvus Lite's segments, with the index of dynamic fields that Lite lacks.

Lite parses every row's JSON for each expression that names a dynamic field, and then makes a column for each name.
A segment never changes, so here its JSON is parsed once. Its arrays of numbers get an inverted index too.
"""

import json
import threading
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from cachetools import LRUCache
from milvus_lite.search.filter import CompiledExpr, ast, evaluate_mask
from milvus_lite.storage.segment import Segment
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
Positions = NDArray[np.intp]

_META = "$meta"
_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


class _Ranks:
    """Each row's place among a field's distinct texts, so that comparing them is comparing small numbers."""

    def __init__(self, texts: Sequence[str | None], text_of_row: Positions) -> None:
        """`text_of_row` points into `texts`, and is -1 for a row that lacks the field."""
        self._texts = sorted({text for text in texts if text is not None})
        rank_of: dict[str | None, int] = {text: rank for rank, text in enumerate(self._texts)}
        self._ranks = np.array([*(rank_of.get(text, -1) for text in texts), -1], np.int32)[text_of_row]

    def comparing(self, sign: str, bound: str) -> Flags:
        first, after = bisect_left(self._texts, bound), bisect_right(self._texts, bound)
        low = {">": after, ">=": first, "==": first}.get(sign, 0)
        high = {"<": first, "<=": after, "==": after}.get(sign, len(self._texts))
        return (self._ranks >= low) & (self._ranks < high)


class _Postings:
    """The rows whose array has each number."""

    def __init__(self, column: pa.ChunkedArray) -> None:
        numbers = pc.list_flatten(column).to_numpy()
        order = np.argsort(numbers)
        self._numbers, self._count = numbers[order], len(column)
        self._rows = pc.list_parent_indices(column).to_numpy().astype(np.int32)[order]

    def having_all(self, wanted: list[int]) -> Flags:
        flags = np.ones(self._count, bool)
        for first, after in zip(*(self._numbers.searchsorted(wanted, side) for side in _SIDES), strict=True):
            has = np.zeros(self._count, bool)
            has[self._rows[first:after]] = True
            flags &= has
        return flags


class IndexedSegment:
    def __init__(self, segment: Segment) -> None:
        self.segment = segment
        self.contents: Positions | None = None
        """For each row, a number that stands for its hash in the whole collection. A grouped search fills it in."""
        self._dynamic: _DynamicIndex | None = None
        self._ranks: LRUCache[str, _Ranks] = LRUCache(64)
        self._postings: dict[str, _Postings] = {}
        self._indexing = threading.RLock()

    @cached_property
    def table(self) -> pa.Table:
        """The scalar fields, each in one piece."""
        return self.segment.table.drop_columns(["vector", _META]).combine_chunks()

    @cached_property
    def key_order(self) -> Positions:
        return np.array(sorted(range(self.segment.num_rows), key=self.segment.pks.__getitem__), np.intp)

    def older_than(self, sequences: dict[str, int]) -> list[int]:
        """Returns the rows that were written before the sequence number that their key has in `sequences`."""
        row_of, written = self.segment.pk_to_row, self.segment.seqs
        return [row_of[key] for key in row_of.keys() & sequences.keys() if written[row_of[key]] < sequences[key]]

    def rows(self, positions: Positions, fields: Iterable[str]) -> list[dict[str, Any]]:
        fixed = [name for name in fields if name in self.table.column_names]
        found: list[dict[str, Any]] = self.table.select(fixed).take(positions).to_pylist()
        if "vector" in fields:
            for row, vector in zip(found, self.segment.vectors[positions], strict=True):
                row["vector"] = vector
        if dynamic := set(fields) - {"vector", *fixed}:
            for row, position in zip(found, positions.tolist(), strict=True):
                values = json.loads(self.segment.table[_META][position].as_py() or "{}")
                row.update((name, values[name]) for name in dynamic & values.keys())
        return found

    def matching(self, node: Any) -> Flags:
        """Flags the rows for which the expression is true. A test of a missing dynamic field is false."""
        match node:
            case ast.And():
                flags = np.ones(self.segment.num_rows, bool)
                for operand in node.operands:
                    flags &= self.matching(operand)
                    if not flags.any():
                        break
                return flags
            case ast.Or():
                return self._any_of(list(_alternatives(node)))
            case ast.Not():
                return ~self.matching(node.operand)
            case ast.IsNullOp(field=ast.MetaAccess(), negate=True):
                return self._index().having([node.field.key])
            case ast.CmpOp(right=ast.StringLit()) if node.op != "!=":
                name = node.left.key if isinstance(node.left, ast.MetaAccess) else node.left.name
                return self._ranks_of(name).comparing(node.op, node.right.value)
            case ast.InOp(field=ast.FieldRef(name="key")):
                row_of, flags = self.segment.pk_to_row, np.zeros(self.segment.num_rows, bool)
                flags[[row_of[key.value] for key in node.values.elements if key.value in row_of]] = True
                return ~flags if node.negate else flags
            case ast.InOp(negate=False) if node.field.name not in self.table.column_names:
                return self._index().among(node.field.name, [text.value for text in node.values.elements])
            case ast.ArrayContainsOp(mode="all"):
                return self._postings_of(node.value.name).having_all([it.value for it in node.values.elements])
        # What is left tests only fixed fields, which Lite does quickly.
        return np.asarray(evaluate_mask(CompiledExpr(node, {}, "arrow", ""), self.table))

    def _any_of(self, nodes: list[Any]) -> Flags:
        """Looks up all the `exists` tests at once, so that a long list of values costs what it matches."""
        names, flags = [], np.zeros(self.segment.num_rows, bool)
        for node in nodes:
            if isinstance(node, ast.IsNullOp) and isinstance(node.field, ast.MetaAccess) and node.negate:
                names.append(node.field.key)
            else:
                flags |= self.matching(node)
        return flags | self._index().having(names) if names else flags

    def _ranks_of(self, name: str) -> _Ranks:
        with self._indexing:
            if name not in self._ranks:
                if name in self.table.column_names:
                    self._ranks[name] = _Ranks(self.table[name].to_pylist(), np.arange(self.segment.num_rows))
                else:
                    self._ranks[name] = self._index().ranks(name)
            return self._ranks[name]

    def _postings_of(self, name: str) -> _Postings:
        with self._indexing:
            if name not in self._postings:
                self._postings[name] = _Postings(self.table[name])
            return self._postings[name]

    def _index(self) -> "_DynamicIndex":
        with self._indexing:
            self._dynamic = self._dynamic or _DynamicIndex(self.segment.table[_META])
            return self._dynamic


class _DynamicIndex:
    """For each dynamic field, the JSON documents that have it. The clips of one video share a document."""

    def __init__(self, column: pa.ChunkedArray) -> None:
        documents: dict[str | None, int] = {}
        self._document_of = np.array([documents.setdefault(it, len(documents)) for it in column.to_pylist()], np.intp)
        self._count = len(documents)
        self._codes: dict[str, int] = {}
        codes, sizes, texts = array("i"), [], list[str | None]()
        for document in documents:
            fields = json.loads(document or "{}")
            codes.extend([self._codes.setdefault(name, len(self._codes)) for name in fields])
            texts += [value if isinstance(value, str) else None for value in fields.values()]
            sizes.append(len(fields))
        order = np.argsort(codes)
        self._starts = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        self._documents = np.repeat(np.arange(self._count, dtype=np.int32), sizes)[order]
        self._texts = pa.array(texts, pa.large_string()).take(order)

    def having(self, names: Iterable[str]) -> Flags:
        flags = np.zeros(self._count, bool)
        for name in self._codes.keys() & names:
            flags[self._documents[self._entries(name)]] = True
        return flags[self._document_of]

    def among(self, name: str, wanted: list[str]) -> Flags:
        flags, entries = np.zeros(self._count, bool), self._entries(name)
        is_wanted = pc.is_in(self._texts[entries], pa.array(wanted, pa.large_string()))
        flags[self._documents[entries]] = is_wanted.to_numpy(zero_copy_only=False)
        return flags[self._document_of]

    def ranks(self, name: str) -> _Ranks:
        texts, text_of = self._texts[self._entries(name)].to_pylist(), np.full(self._count, -1)
        text_of[self._documents[self._entries(name)]] = np.arange(len(texts))
        return _Ranks(texts, text_of[self._document_of])

    def _entries(self, name: str) -> slice:
        if (code := self._codes.get(name)) is None:
            return slice(0)
        return slice(int(self._starts[code]), int(self._starts[code + 1]))


def _alternatives(node: Any) -> Iterator[Any]:
    if isinstance(node, ast.Or):
        for operand in node.operands:
            yield from _alternatives(operand)
    else:
        yield node
