"""An SQLite cache of finished trials. Every run shares it, and it may be deleted at any time."""

import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from thesis_lib.experiments.experiment import TrialResult
from thesis_lib.experiments.serialization import decode_json, encode_json

_LOCK_TIMEOUT_SECONDS = 60
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = OFF;
CREATE TABLE IF NOT EXISTS trials (
    key TEXT, run INTEGER, result TEXT, seconds REAL, PRIMARY KEY (key, run)
) WITHOUT ROWID;
"""


class TrialCache:
    """Each trial is committed as it finishes, so an interrupted experiment resumes.

    A cache that cannot be used, as in a read-only directory, is empty and stays so. `error` then
    has the cause.
    """

    def __init__(self, path: Path) -> None:
        self.error = ""
        self._path = path
        self._connection: sqlite3.Connection | None = None

    def read_results(self, key: str) -> dict[int, TrialResult]:
        """Return the cached runs of one case, by their number."""
        rows = self._execute("SELECT run, result, seconds FROM trials WHERE key = ?", [key])
        return {run: TrialResult(decode_json(text), seconds) for run, text, seconds in rows}

    def write_result(self, key: str, run: int, result: TrialResult) -> None:
        """Cache one trial, unless its values cannot be serialized."""
        with suppress(TypeError):
            row = key, run, encode_json(result.values), result.seconds
            self._execute("REPLACE INTO trials VALUES (?, ?, ?, ?)", row)

    def delete_results(self, key: str) -> None:
        self._execute("DELETE FROM trials WHERE key = ?", [key])

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def _execute(self, statement: str, parameters: Iterable[Any]) -> list[Any]:
        if self.error:
            return []
        try:
            if not self._connection:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._connection = sqlite3.connect(
                    self._path, timeout=_LOCK_TIMEOUT_SECONDS, autocommit=True
                )
                self._connection.executescript(_SCHEMA)
            return self._connection.execute(statement, tuple(parameters)).fetchall()
        except (OSError, sqlite3.Error) as error:
            self.error = f"{self._path}: {error}"
            return []
