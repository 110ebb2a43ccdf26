"""Groups and sorts more rows than memory should hold, in a temporary SQLite database."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import groupby
from operator import itemgetter

from cascade.errors import StorageError
from cascade.milvus.nearest import folded
from cascade.milvus.rows import Row
from cascade.queries import Group

_TABLES = """
PRAGMA journal_mode = OFF;
CREATE TABLE revisions (video TEXT PRIMARY KEY, revision TEXT) WITHOUT ROWID;
CREATE TABLE found (content TEXT, video TEXT, revision TEXT, data TEXT);
CREATE TABLE hits (similarity REAL, video TEXT, number INTEGER, data TEXT);
"""


class DiskRanking:
    """Takes rows in any order, and then gives the hits that a search would make of them. Use it from one thread."""

    def __init__(self, group: Group) -> None:
        self._group = group

    def add(self, rows: Iterable[Row]) -> None:
        rows, content = list(rows), "video" if self._group == "none" else "sha256"
        with _naming_the_disk():
            # A video that is replaced meanwhile is shown only in the revision that was seen last.
            self._database.executemany("REPLACE INTO revisions VALUES (:video, :revision)", rows)
            found = ((row[content], row["video"], row["revision"], json.dumps(row)) for row in rows)
            self._database.executemany("INSERT INTO found VALUES (?, ?, ?, ?)", found)

    def take(self, count: int) -> list[list[Row]]:
        """Returns the next hits, each as its row followed by those of its copies. Nothing can be added after this."""
        with _naming_the_disk():
            return [json.loads(data) for (data,) in self._sorted.fetchmany(count)]

    def close(self) -> None:
        self._database.close()

    @cached_property
    def _database(self) -> sqlite3.Connection:
        # A database with no name is a file that is unlinked at once, so not even a kill leaves it behind.
        database = sqlite3.connect("")
        database.executescript(_TABLES)
        return database

    @cached_property
    def _sorted(self) -> sqlite3.Cursor:
        found = self._database.execute("SELECT content, data FROM found NATURAL JOIN revisions ORDER BY content")
        # Only clips of the same content can hide or copy each other, so one content at a time is in memory.
        contents = ([json.loads(data) for _, data in rows] for _, rows in groupby(found, itemgetter(0)))
        hits = (hit for rows in contents for hit in folded(rows, self._group))
        values = ((hit[0]["similarity"], hit[0]["video"], hit[0]["number"], json.dumps(hit)) for hit in hits)
        self._database.executemany("INSERT INTO hits VALUES (?, ?, ?, ?)", values)
        return self._database.execute("SELECT data FROM hits ORDER BY similarity DESC, video, number")


@contextmanager
def _naming_the_disk() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise StorageError(f"cannot sort the matches in the temporary folder (TMPDIR): {error}") from None
