"""Queries and searches of Milvus Lite's own segments, which do with arrays what Lite does row by row.

For each call, Lite works out in Python which of all its rows are current, and copies every vector. It does so on the
one thread that serves all collections. Here that thread only hands over a snapshot. No row is stored twice, and
writes are left to Lite. Every private name of Lite's that the project uses is in `_Collection.refresh`.
"""

import itertools
import threading
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from milvus_lite import MilvusLite
from milvus_lite.search.filter import parse_expr
from milvus_lite.storage.segment import Segment
from numpy.typing import NDArray

from cascade.milvus.lite_segment import Flags, IndexedSegment, Positions
from cascade.roles import Vector

Row = dict[str, Any]

_NUMBERING = threading.Lock()


@dataclass(frozen=True)
class _Snapshot:
    current: dict[IndexedSegment, Flags]
    """For each segment, the rows that have not been replaced or deleted."""
    content_numbers: dict[str, int]

    def matching(self, expression: str) -> dict[IndexedSegment, Flags]:
        if not expression:
            return self.current
        tree = parse_expr(expression)
        return {segment: current & segment.matching(tree) for segment, current in self.current.items()}


class _Collection:
    """Follows which rows of one collection are current. A write costs as much as it changed."""

    def __init__(self) -> None:
        self._snapshot = _Snapshot({}, {})
        self._flushed: dict[Segment, IndexedSegment] = {}
        self._next_sequence = 0

    def refresh(self, collection: Any) -> _Snapshot:
        """Must run on Lite's thread, between its writes."""
        segments, flushed_deletions = collection._read_snapshot()
        memtable, next_sequence = collection._memtable, collection._next_seq
        if next_sequence == self._next_sequence and self._flushed.keys() == set(segments):
            return self._snapshot
        deleted = flushed_deletions.snapshot | {key: it[0] for key, it in memtable.delete_index_snapshot().items()}
        newly_deleted = {key: sequence for key, sequence in deleted.items() if sequence >= self._next_sequence}
        flushed = {segment: self._flushed.get(segment) or IndexedSegment(segment) for segment in segments}
        known = self._snapshot.current
        # The flags are copied, as other threads may still be reading the earlier snapshot.
        current = {segment: known[segment].copy() for segment in flushed.values() if segment in known}
        for segment, flags in current.items():
            flags[segment.older_than(newly_deleted)] = False
        for new in [*(segment for segment in flushed.values() if segment not in known), *_unflushed(memtable)]:
            _add(current, new, deleted)
        self._flushed, self._next_sequence = flushed, next_sequence
        self._snapshot = _Snapshot(current, self._snapshot.content_numbers)
        return self._snapshot


def _unflushed(memtable: Any) -> list[IndexedSegment]:
    keys, sequences, _, _, table = memtable.to_search_snapshot(None, include_table=True)
    if not keys:
        return []
    vectors = table["vector"].combine_chunks().flatten().to_numpy().reshape(len(keys), -1)
    return [IndexedSegment(Segment("", "", "key", "vector", keys, sequences, vectors, table))]


def _add(current: dict[IndexedSegment, Flags], new: IndexedSegment, deleted: dict[str, int]) -> None:
    """Adds a segment. Of two rows with one key, the one that was written later is current."""
    flags, ours = np.ones(new.segment.num_rows, bool), new.segment
    flags[new.older_than(deleted)] = False
    for other, other_flags in current.items():
        theirs = other.segment
        for key in ours.pk_to_row.keys() & theirs.pk_to_row.keys():
            our_row, their_row = ours.pk_to_row[key], theirs.pk_to_row[key]
            if ours.seqs[our_row] > theirs.seqs[their_row]:
                other_flags[their_row] = False
            else:
                flags[our_row] = False
    current[new] = flags


class LiteReads:
    """Has the reading methods of `MilvusClient`, with those of their arguments that mean something to Lite."""

    def __init__(self, database: MilvusLite, lite_thread: Executor) -> None:
        self._database, self._lite_thread = database, lite_thread
        self._collections: WeakKeyDictionary[Any, _Collection] = WeakKeyDictionary()

    def load_collection(self, name: str, *, timeout: float) -> None:
        """Opens the collection. Lite's own loading would add a second copy of the vectors, as a FLAT index."""
        self._snapshot(name, timeout)

    def query(
        self, name: str, filter: str, *, output_fields: list[str], timeout: float, limit: int | None = None, **_: Any
    ) -> list[Row]:
        """Returns the matching rows in key order, or their count."""
        matching = self._snapshot(name, timeout).matching(filter)
        if output_fields == ["count(*)"]:
            return [{"count(*)": sum(map(np.count_nonzero, matching.values()))}]
        firsts = {it: it.key_order[flags[it.key_order]][:limit] for it, flags in matching.items() if flags.any()}
        keys = {it: [it.segment.pks[row] for row in rows.tolist()] for it, rows in firsts.items()}
        wanted = set(sorted(itertools.chain(*keys.values()))[:limit])
        fields, found = list(dict.fromkeys(["key", *output_fields])), []
        for segment, rows in firsts.items():
            found += segment.rows(rows[: len(wanted.intersection(keys[segment]))], fields)
        return sorted(found, key=lambda row: row["key"])

    def search(
        self,
        name: str,
        data: list[Vector],
        *,
        filter: str,
        limit: int,
        output_fields: list[str],
        timeout: float,
        best_clips: bool = False,
        **_: Any,
    ) -> list[list[Row]]:
        """Searches exactly, for one vector. `best_clips` keeps only each content's nearest clip, with its copies."""
        snapshot, query = self._snapshot(name, timeout), np.asarray(data, np.float32)
        rows = {it: np.flatnonzero(flags) for it, flags in snapshot.matching(filter).items() if flags.any()}
        if not rows:
            return [[]]
        distances = np.concatenate([_distances(query, it.segment.vectors, rows[it]) for it in rows])
        chosen = _best_clips(snapshot, rows, distances) if best_clips else np.arange(len(distances))
        if len(chosen) > limit:
            chosen = chosen[np.argpartition(distances[chosen], limit - 1)[:limit]]
        hits, start = [], 0
        for segment, positions in rows.items():
            own = chosen[(start <= chosen) & (chosen < start + len(positions))]
            found = zip(segment.rows(positions[own - start], output_fields), distances[own].tolist(), strict=True)
            hits += [{"entity": row, "distance": -distance} for row, distance in found]
            start += len(positions)
        return [sorted(hits, key=lambda hit: -hit["distance"])]

    def _snapshot(self, name: str, timeout: float) -> _Snapshot:
        def take() -> _Snapshot:
            collection = self._database.get_collection(name)
            return self._collections.setdefault(collection, _Collection()).refresh(collection)

        taking = self._lite_thread.submit(take)
        try:
            return taking.result(timeout)
        except TimeoutError:
            taking.cancel()
            raise TimeoutError(f"it was still busy after {timeout:g} s (milvus.seconds)") from None


def _distances(query: Vector, vectors: Vector, rows: Positions) -> NDArray[np.float32]:
    """Returns the negated inner products with these rows. Copying rows out pays only if they are few."""
    few = len(rows) < len(vectors) // 8
    # Lite's matrix product would wake BLAS's threads, which then spin on every other core for a tenth of a second.
    found: NDArray[np.float32] = -np.vecdot(vectors[rows] if few else vectors, query)
    return found if few else found[rows]


def _best_clips(snapshot: _Snapshot, rows: dict[IndexedSegment, Positions], distances: Vector) -> Positions:
    """Returns the places in `distances` of each content's nearest clip, in every video that has that content."""
    contents = np.concatenate([_contents(it, snapshot.content_numbers)[rows[it]] for it in rows])
    clips = np.concatenate([it.table["number"].to_numpy()[rows[it]] for it in rows])
    least = np.full(contents.max() + 1, np.inf, np.float32)
    np.minimum.at(least, contents, distances)
    nearest = distances == least[contents]
    first = np.full(len(least), clips.max())
    np.minimum.at(first, contents[nearest], clips[nearest])
    return np.flatnonzero(clips == first[contents])


def _contents(segment: IndexedSegment, numbers: dict[str, int]) -> Positions:
    with _NUMBERING:
        if segment.contents is None:
            hashes = segment.table["sha256"].to_pylist()
            segment.contents = np.array([numbers.setdefault(it, len(numbers)) for it in hashes], np.intp)
        return segment.contents
