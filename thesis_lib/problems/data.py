"""The published and reference tables, as they were when the library was imported."""

import csv
from functools import cache

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib._core.source import TEXT_AT_IMPORT


@cache
def read_rows(name: str) -> list[dict[str, str]]:
    """Return the rows of `data/<name>.csv`, with their values as strings."""
    text = TEXT_AT_IMPORT[PROJECT_ROOT / f"data/{name}.csv"]
    return list(csv.DictReader(text.splitlines()))


def parse_vector(text: str) -> tuple[float, ...]:
    """Return the whitespace-separated numbers in `text`."""
    return tuple(float(token) for token in text.split())
