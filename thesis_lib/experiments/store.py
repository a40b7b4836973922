"""A chapter's trials on disk: a CSV file for each experiment, and a manifest.

`data/README.md` specifies the formats.
"""

import hashlib
import io
import json
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from thesis_lib._core.files import write_atomically
from thesis_lib.experiments.experiment import TrialResult
from thesis_lib.experiments.serialization import decode_json, encode_json, is_formula

FORMAT_VERSION = 4

_NUMERIC_TYPES = {"b": "bool", "i": "int64", "f": "float64"}  # by dtype.kind
_PARSERS: dict[str, Callable[[str], Any]] = {
    "bool": lambda text: text == "True",
    "int64": int,
    "float64": lambda text: float(text or "nan"),
    "str": str,
    "json": decode_json,
}


class CorruptStoreError(ValueError):
    """A stored file is missing, truncated or edited, or has an unknown format."""

    @classmethod
    def for_path(cls, path: Path) -> CorruptStoreError:
        return cls(f"{path} is not as it was saved: it was truncated, edited or removed")


class StoredCase(NamedTuple):
    key: str
    results: list[TrialResult]  # by run; each has the median duration of the case


class TrialStore:
    """The trials of one chapter under `root`.

    Trials that are not `compared` only serve a figure, and are stored apart from the others.
    """

    def __init__(self, root: Path, chapter: int, compared: bool = True) -> None:
        self.directory = root / f"data/{'trials' if compared else 'uncompared'}/chapter_{chapter}"
        self.manifest_path = self.directory / "manifest.json"
        self._timings_path = root / f"data/uncompared/chapter_{chapter}/timings.json"

    def read_manifest(self) -> dict[str, Any]:
        """Return the manifest, which has no experiments if there is no file."""
        if not self.manifest_path.is_file():
            return {"parameters": {}, "experiments": {}}
        version = None
        with suppress(ValueError, KeyError, TypeError):
            manifest = json.loads(self.manifest_path.read_bytes())
            version = manifest["format"]
            is_complete = all(type(manifest[key]) is dict for key in ("parameters", "experiments"))
            if is_complete and version in range(1, FORMAT_VERSION + 1):
                return manifest
        if type(version) is int and version > FORMAT_VERSION:
            raise CorruptStoreError(
                f"{self.manifest_path} has format {version}; "
                f"this release reads 1 to {FORMAT_VERSION}"
            )
        raise CorruptStoreError.for_path(self.manifest_path)

    def read_table(self, name: str) -> pd.DataFrame:
        """Return an experiment as its notebook got it, with the parameters in `attrs`."""
        manifest = self.read_manifest()
        entry = manifest | manifest["experiments"][name]  # formats differ in where fields are
        table = mask_success(self._parse_table(name, entry), entry.get("unknown_minima", []))
        table.attrs = dict(entry["parameters"])
        return table

    def read_cases(self, name: str) -> list[StoredCase]:
        """Return the trials of an experiment; none if it is not stored, or only as text."""
        entry = self.read_manifest()["experiments"].get(name, {})
        if not entry.get("cases"):
            return []
        rows = self._parse_table(name, entry).to_dict("records")
        timings = self._read_timings().get(name, {})
        cases = []
        for index, case in enumerate(entry["cases"]):
            seconds = timings.get(case["key"], math.nan)
            results = [
                TrialResult({column: row[column] for column in entry["returned"]}, seconds)
                for row in rows[index * entry["runs"] : (index + 1) * entry["runs"]]
            ]
            cases.append(StoredCase(case["key"], results))
        return cases

    def _parse_table(self, name: str, entry: Mapping[str, Any]) -> pd.DataFrame:
        path = self.directory / f"{name}.csv"
        content = path.read_bytes().replace(b"\r\n", b"\n") if path.is_file() else b""
        is_format_1 = "design" in entry  # which has no checksum
        is_intact = is_format_1 or entry.get("checksum") == _compute_checksum(content, entry)
        # An entry without cases holds the str() of values that could not be serialized.
        parsers = _PARSERS if entry.get("cases") else _PARSERS | {"json": str}
        if is_intact and content.endswith(b"\n"):
            with suppress(ValueError):
                converters = {column: parsers[dtype] for column, dtype in entry["columns"].items()}
                return pd.read_csv(io.BytesIO(content), converters=converters, na_filter=False)
        raise CorruptStoreError.for_path(path)

    def write_table(
        self, name: str, table: pd.DataFrame, entry: dict[str, Any], header: Mapping[str, Any]
    ) -> bool:
        """Store an experiment beside the others, and return whether it can be loaded again.

        `entry` describes it in the manifest, and `header` has the manifest's top-level fields.
        """
        dtypes = {column: _infer_dtype(table[column]) for column in table}
        objects = {key: table[key].astype(object) for key in dtypes if dtypes[key] == "json"}
        try:
            encoded = {column: values.map(encode_json) for column, values in objects.items()}
        except TypeError:
            encoded = {column: values.map(str) for column, values in objects.items()}
            entry = entry | {"cases": []}
        content = table.assign(**encoded).to_csv(index=False, lineterminator="\n").encode()
        entry = {"columns": dtypes, **entry}
        experiments = {}
        with suppress(CorruptStoreError):
            experiments = self.read_manifest()["experiments"]
        experiments[name] = {"checksum": _compute_checksum(content, entry), **entry}
        manifest = {"format": FORMAT_VERSION, **header, "experiments": experiments}
        write_atomically(self.directory / f"{name}.csv", content)
        write_atomically(self.manifest_path, _format_manifest(manifest).encode())
        return bool(entry["cases"])

    def write_timings(self, name: str, seconds_by_key: Mapping[str, float]) -> None:
        """Timings are not reproducible, so they are stored apart from the results."""
        timings = self._read_timings() | {name: seconds_by_key}
        write_atomically(self._timings_path, json.dumps(timings, indent=1).encode())

    def _read_timings(self) -> dict[str, Any]:
        with suppress(OSError, ValueError):  # no result depends on them
            return json.loads(self._timings_path.read_bytes())
        return {}


def get_stores(root: Path, chapter: int) -> list[TrialStore]:
    """Return both stores of a chapter."""
    return [TrialStore(root, chapter, compared) for compared in (True, False)]


def read_entries(root: Path, chapter: int) -> dict[str, dict[str, Any]]:
    """Return the manifest entry of each stored experiment. A corrupt manifest gives none."""
    entries: dict[str, dict[str, Any]] = {}
    for store in get_stores(root, chapter):
        with suppress(CorruptStoreError):  # whoever loads the trials reports it
            entries |= store.read_manifest()["experiments"]
    return entries


def open_trials(folder: str | PathLike[str], chapter: int) -> dict[str, pd.DataFrame]:
    """Read the trials that any release saved for a chapter. Nothing is computed or written.

    Parameters
    ----------
    folder : str or path-like
        The output directory of a run. The project's root holds the committed trials.
    chapter : int
        The chapter's number.

    Returns
    -------
    tables : dict of str to DataFrame
        A table for each experiment, with a row for each run. Its ``attrs`` are the notebook's
        parameters. An experiment whose file is corrupt is omitted, with a warning.
    """
    root = Path(folder).expanduser()
    stores = get_stores(root, chapter)
    if not any(store.manifest_path.is_file() for store in stores):
        names = sorted({path.parents[2].name for path in root.glob(f"*/data/*/chapter_{chapter}")})
        hint = f". These subdirectories do: {', '.join(names)}" if names else ""
        raise ValueError(f"{root} holds no saved trials of chapter {chapter!r}{hint}")
    tables = {}
    for store in stores:
        for name in store.read_manifest()["experiments"]:
            try:
                tables[name] = store.read_table(name)
            except CorruptStoreError as error:
                warnings.warn(f"{error}. Those trials are omitted.", stacklevel=2)
    return tables


def mask_success(table: pd.DataFrame, problems: Collection[str]) -> pd.DataFrame:
    """Set `success` to NA on `problems`, whose minimum is unknown."""
    if "success" not in table or not table.problem.isin(problems).any():
        return table
    return table.assign(success=table.success.astype("boolean").mask(table.problem.isin(problems)))


def _infer_dtype(column: pd.Series) -> str:
    if column.dtype.kind in _NUMERIC_TYPES:
        return _NUMERIC_TYPES[column.dtype.kind]
    if not all(isinstance(value, str) for value in column):
        return "json"
    # JSON's quotes also prevent a spreadsheet from evaluating a label as a formula.
    needs_quotes = any("\r" in value or is_formula(value) for value in set(column))
    return "json" if needs_quotes else "str"


def _compute_checksum(content: bytes, entry: Mapping[str, Any]) -> str:
    metadata = json.dumps([entry.get(key) for key in ("columns", "runs", "returned", "cases")])
    return hashlib.sha256(content + metadata.encode()).hexdigest()[:16]


def _format_manifest(manifest: Mapping[str, Any]) -> str:
    """Return JSON with one line for each case: deeper levels are joined to the line before."""
    return re.sub(r"\n {5,}|\n {4}(?=\})", " ", json.dumps(manifest, indent=1)) + "\n"
