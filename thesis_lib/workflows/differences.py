"""Describe how two CSV files, or the tables of two runs, differ."""

from pathlib import Path

import numpy as np
import pandas as pd

from thesis_lib.reporting.tables import parse_csv
from thesis_lib.study.directories import TABLE_PATTERNS, find_chapter_files

# Columns that identify a row.
_KEY_COLUMNS = ["id", "problem", "method", "model", "reading", "change", "label", "source", "start"]
_KEY_COLUMNS += ["M", "h0", "atoms", "nodes", "radio_range", "statement", "run"]


def find_tables(directory: Path, chapter: int) -> list[Path]:
    """Return the relative paths of a chapter's tables, without JupyterLab's copies of them."""
    paths = find_chapter_files(directory, chapter, TABLE_PATTERNS)
    return [path for path in paths if "-Copy" not in path.stem]


def compare_tables(
    expected_directory: Path, actual_directory: Path, chapter: int, ignore_blanks: bool = False
) -> list[str]:
    """Return a line for each of the chapter's tables that differs between the directories."""
    paths = {*find_tables(expected_directory, chapter), *find_tables(actual_directory, chapter)}
    lines = [
        compare_csv_files(expected_directory / path, actual_directory / path, ignore_blanks)
        for path in sorted(paths)
    ]
    return list(filter(None, lines))


def compare_csv_files(expected_path: Path, actual_path: Path, ignore_blanks: bool = False) -> str:
    """Describe the largest difference; "" if there is none.

    With `ignore_blanks`, columns that are wholly blank in the actual file are not compared.
    """
    name = expected_path.name
    if not actual_path.is_file():
        return f"{name} was not made"
    if not expected_path.is_file():
        return f"{name} is not among the stored results"
    contents = expected_path.read_bytes(), actual_path.read_bytes()
    if contents[0].splitlines() == contents[1].splitlines():
        return ""
    try:
        expected, actual = (parse_csv(content, None).fillna("") for content in contents)
    except ValueError as error:
        return f"{name} cannot be read ({str(error).strip()})"
    if list(expected) != list(actual):
        return f"{name}: expected the columns {', '.join(expected)}; actual {', '.join(actual)}"
    if len(expected) != len(actual):
        return f"{name}: expected {len(expected)} rows, actual {len(actual)}"
    if ignore_blanks:
        actual = actual.loc[:, (actual != "").any()]
        expected = expected[actual.columns]
    return "" if expected.equals(actual) else f"{name}: {_describe_largest(expected, actual)}"


def _describe_largest(expected: pd.DataFrame, actual: pd.DataFrame) -> str:
    old, new = (table.apply(pd.to_numeric, errors="coerce") for table in (expected, actual))
    gaps = new.astype(float) - old.astype(float)
    sizes = (gaps.abs() / np.maximum(old.abs(), new.abs())).fillna(np.inf)  # infinite for text
    sizes = sizes.where(expected != actual).dropna(axis=1, how="all")
    column = "verdict" if "verdict" in sizes else sizes.max().idxmax()
    row = sizes[column].idxmax()
    keys = [key for key in _KEY_COLUMNS if key in expected and expected[key][row]]
    location = ", ".join(f"{key} {expected[key][row]}" for key in keys) or f"row {row + 1}"
    gap = f" ({gaps[column][row]:+.3g})" if np.isfinite(gaps[column][row]) else ""
    return (
        f"{sizes.count().sum()} of {expected.size} cells differ. The largest change is in "
        f"{column}, at {location}: expected {expected[column][row] or 'a blank'}, "
        f"actual {actual[column][row] or 'a blank'}{gap}"
    )
