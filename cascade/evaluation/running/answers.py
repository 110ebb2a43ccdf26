"""Caches model answers on disk, so that a resumed run, or a run with other gates, repeats no model call."""

import hashlib
import json
import sqlite3
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cascade.errors import StorageError


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class CachedAnswer:
    value: Any
    """A vector's bytes, a score or a reply."""
    seconds: float
    """How long the model took to answer."""


class Answers:
    """The cached answers of one `identity`, which is everything besides the question that shapes an answer."""

    def __init__(self, file: Path, identity: object) -> None:
        self._file, self._identity = file, digest(identity)
        self.asked = self.reused = 0
        file.parent.mkdir(parents=True, exist_ok=True)
        self._database = sqlite3.connect(file, isolation_level=None)
        # Each answer is committed by itself. In this mode that costs no flush, and still survives a killed process.
        self._execute("PRAGMA journal_mode = WAL")
        self._execute("PRAGMA synchronous = NORMAL")
        self._execute(
            "CREATE TABLE IF NOT EXISTS answers (identity, question, value, seconds, UNIQUE (identity, question))"
        )

    def get(self, question: str) -> CachedAnswer | None:
        kept = self._stored(question)
        self.reused += kept is not None
        return kept

    def put(self, question: str, value: bytes | float | str, seconds: float) -> CachedAnswer:
        """Stores an answer and returns the stored one. If two queries asked at once, the first answer wins."""
        self.asked += 1
        self._execute("INSERT OR IGNORE INTO answers VALUES (?, ?, ?, ?)", self._identity, question, value, seconds)
        return self._stored(question) or CachedAnswer(value, seconds)

    def forget(self) -> None:
        self._execute("DELETE FROM answers WHERE identity = ?", self._identity)

    def close(self) -> None:
        self._database.close()

    def _stored(self, question: str) -> CachedAnswer | None:
        select = "SELECT value, seconds FROM answers WHERE identity = ? AND question = ?"
        row = self._execute(select, self._identity, question)
        return CachedAnswer(*row) if row else None

    def _execute(self, statement: str, *values: object) -> Any:
        try:
            return self._database.execute(statement, values).fetchone()
        except sqlite3.Error as error:
            raise StorageError(f"cannot keep answers in {self._file}: {error}; if it is damaged, delete it") from None
