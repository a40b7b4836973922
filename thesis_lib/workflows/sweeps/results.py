"""Join the tables and the trials of a sweep's finished points."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from thesis_lib._core.files import write_atomically
from thesis_lib.experiments.store import CorruptStoreError, get_stores
from thesis_lib.reporting.tables import format_csv, parse_csv
from thesis_lib.study.directories import format_value
from thesis_lib.workflows.sweeps.store import find_corrupt_file, get_point_directory, read_manifest
from thesis_lib.workflows.sweeps.summary import find_changed_verdicts, summarize_trials
lazy from thesis_lib.workflows.sweeps.plots import render_summary

type Points = Mapping[str, Mapping[str, Any]]  # the swept values, by the point's name


class _SweepFields(NamedTuple):
    tables: dict[str, pd.DataFrame]  # by name, such as "table_2_3"
    failures: dict[str, str]  # the cause, by the point's name
    ran: int
    kept: int  # points that an earlier run had finished


class SweepResult(_SweepFields):
    """It unpacks into those four fields. These DataFrames are attributes only."""

    trials: pd.DataFrame  # a row for each run of each experiment at each point
    summary: pd.DataFrame  # success and cost at each point, with intervals
    changed_verdicts: pd.DataFrame  # each point's verdict on the claims whose verdict varies


def read_sweep(
    directory: Path, new_point_count: int = 0, write_summary: bool = False
) -> SweepResult:
    """Read the points themselves, so that a sweep that was stopped opens too."""
    manifest = read_manifest(directory)
    grid = manifest["grid"]
    failures = {}
    points = {}
    for name, values in manifest["points"].items():
        if (error_path := directory / "failed" / name / "error.txt").is_file():
            failures[name] = error_path.read_text("utf-8")
        if get_point_directory(directory, name).is_dir():
            points[name] = values
    for name, path in _find_corrupt_files(directory, points, manifest["format"]).items():
        error = CorruptStoreError.for_path(path)
        failures.setdefault(name, str(error))
        warnings.warn(f"{error}. Its point is omitted.", stacklevel=3)
        del points[name]

    contents = _join_tables(directory, points)
    text_columns = [name for name, values in grid.items() if isinstance(values[0], str | list)]
    tables = {name: parse_csv(content, text_columns) for name, content in contents.items()}
    result = SweepResult(tables, failures, new_point_count, len(points) - new_point_count)
    trial_tables = [table for name in points for table in _read_trials(directory, name, manifest)]
    result.trials = _join_trials(trial_tables, grid)
    result.summary = summarize_trials(trial_tables, manifest)
    result.changed_verdicts = find_changed_verdicts(
        tables.get(f"verdicts_{manifest['chapter']}"), grid
    )
    if write_summary and points:
        contents["summary"] = format_csv(result.summary, exact=grid)
        files = {f"{name}.csv": content for name, content in contents.items()}
        files |= render_summary(result.summary, result.changed_verdicts, manifest)
        for name, content in files.items():
            write_atomically(directory / name, content)
    return result


def _find_corrupt_files(directory: Path, points: Points, version: int) -> dict[str, Path]:
    if version > 1:
        paths = {name: find_corrupt_file(get_point_directory(directory, name)) for name in points}
        return {name: path for name, path in paths.items() if path}
    # Format 1 has no checksums. But every point has every table, with the rows that were joined.
    corrupt_paths = {}
    for file_name in sorted(
        {path.name for path in directory.glob("points/*/data/results/[tv]*.csv")}
    ):
        joined_table = _read_text_table(directory / file_name)
        for name, swept_values in points.items():
            path = get_point_directory(directory, name) / "data/results" / file_name
            row_count = 0
            if joined_table is not None and set(swept_values) <= set(joined_table):
                labels = [format_value(value) for value in swept_values.values()]
                row_count = (
                    (joined_table[list(swept_values)].fillna("") == labels).all(axis=1).sum()
                )
            table = _read_text_table(path)
            is_expected = row_count or path.exists() or joined_table is None
            if is_expected and (table is None or len(table) < row_count):
                corrupt_paths[name] = path
    return corrupt_paths


def _read_text_table(path: Path) -> pd.DataFrame | None:
    """Read every cell as text, which keeps all digits. Return None for a corrupt file."""
    content = path.read_bytes() if path.is_file() else b""
    try:
        return parse_csv(content, None) if content.endswith(b"\n") else None
    except ValueError:
        return None


def _insert_columns(table: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    table = table.rename(columns={name: f"row_{name}" for name in values})
    for index, (name, value) in enumerate(values.items()):
        table.insert(index, name, value)
    return table


def _join_tables(directory: Path, points: Points) -> dict[str, bytes]:
    """Return the CSV content of each table, over all points."""
    parts = defaultdict(list)
    for name, swept_values in points.items():
        labels = {key: format_value(value) for key, value in swept_values.items()}
        for path in sorted(get_point_directory(directory, name).glob("data/results/[!.]*.csv")):
            if (table := _read_text_table(path)) is not None:
                parts[path.stem].append(_insert_columns(table, labels))
    return {name: format_csv(pd.concat(tables)) for name, tables in parts.items()}


def _read_trials(directory: Path, name: str, manifest: Mapping[str, Any]) -> list[pd.DataFrame]:
    """Return a table for each of a point's experiments. The first release stored none."""
    labels = {
        key: value if isinstance(value, int | float) else format_value(value)
        for key, value in manifest["points"][name].items()
    }
    tables = []
    for trial_store in get_stores(get_point_directory(directory, name), manifest["chapter"]):
        try:
            for experiment in trial_store.read_manifest()["experiments"]:
                table = trial_store.read_table(experiment)
                table.attrs = {}  # they differ between points
                tables.append(_insert_columns(table, labels | {"experiment": experiment}))
        except CorruptStoreError as error:  # in format 1
            warnings.warn(f"{error}. Those trials are omitted.", stacklevel=2)
    return [table for table in tables if len(table)]


def _join_trials(tables: list[pd.DataFrame], grid: Mapping[str, Any]) -> pd.DataFrame:
    if not tables:
        return pd.DataFrame(columns=[*grid, "experiment", "problem", "run"])
    trials = pd.concat(tables, ignore_index=True)
    # A boolean column that some experiments lack stays boolean.
    columns = [name for name in trials if pd.api.types.infer_dtype(trials[name]) == "boolean"]
    return trials.astype({name: "boolean" for name in columns if trials[name].hasnans})
