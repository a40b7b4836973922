"""Read a sheet's cells as numbers and ids, and name the row of one that cannot be right."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from thesis_extras.sensors.reading.headings import label
from thesis_extras.sensors.reading.table_forms import Sheet
from thesis_lib._core.arrays import Indices, Vector

_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SMALL_WHOLE = re.compile(r"[+-]?[1-9]\d{0,2}")


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)


def fault(sheet: Sheet, wrong: Any, column: str, cause: str) -> str:
    """A message about the first of the `wrong` rows, if there is one."""
    rows = np.flatnonzero(wrong)
    if not rows.size:
        return ""
    cell = sheet.cells[column].iloc[rows[0]]
    what = "is missing" if pd.isna(cell) or not label(cell) else f"{label(cell)[:40]!r} {cause}"
    more = f" ({rows.size} rows in all)" if rows.size > 1 else ""
    return f"{sheet.name}, row {sheet.cells.index[rows[0]]}: {column} {what}{more}"


def refuse(sheet: Sheet, wrong: Any, column: str, cause: str = "") -> None:
    if message := fault(sheet, wrong, column, cause):
        raise ValueError(message)


def read_ids(sheet: Sheet, columns: list[str]) -> tuple[Indices, pd.Index, Any]:
    """A code for each cell, row by row; the labels; and each label's first value as given."""
    same_kind = sheet.cells[columns].dtypes.nunique() == 1
    cells = sheet.cells[columns].to_numpy(None if same_kind else object)
    codes, values = pd.factorize(cells.ravel())
    merged, labels = pd.factorize(np.array([*map(label, values), ""], dtype=object))
    for k, column in enumerate(columns):
        refuse(sheet, merged[codes[k :: len(columns)]] == merged[-1], column)
    first = np.unique(merged[:-1], return_index=True)[1]
    return merged[codes], pd.Index(labels[:-1], dtype=object), values[first]


def read_numbers(sheet: Sheet, roles: Sequence[str], decimal: str | None) -> dict[str, Vector]:
    """Those of the columns that the sheet has, with NaN for what is no finite number."""
    present = [role for role in roles if role in sheet.cells]
    decimal, found = decimal or _decimal_mark(sheet, present), {}
    for role in present:
        cells = sheet.cells[role]
        if cells.dtype.kind in "fiu":
            numbers = cells.to_numpy(float, na_value=np.nan)
        else:
            numbers = np.array([_number(cell, decimal) for cell in cells.tolist()], dtype=float)
        found[role] = np.where(np.isfinite(numbers), numbers, np.nan)
    return found


def _decimal_mark(sheet: Sheet, columns: list[str]) -> str:
    """The first number that can be read only one way decides for the whole sheet.

    Without one, a point is decimal only if every length has one, as a program would write them.
    """
    doubt, has_whole = None, False
    for column in columns:
        cells = sheet.cells[column]
        for row, cell in enumerate(() if cells.dtype.kind in "fiu" else cells):
            if isinstance(cell, str) and (marks := re.findall("[.,]", cell)):
                if len(marks) > 1 and len(set(marks)) == 1:
                    return "." if marks[0] == "," else ","
                if not _THOUSANDS_OR_DECIMAL.fullmatch(cell.strip()):
                    return marks[-1]
                doubt = doubt or (column, row, marks[0])
            elif column != "weight":
                has_whole |= bool(_SMALL_WHOLE.fullmatch(label(cell)))
    if doubt and (doubt[2] == "," or has_whole or sheet.separator == ";"):
        cause = "may have a decimal mark or a thousands separator; give decimal (--decimal)"
        refuse(sheet, np.arange(len(sheet.cells)) == doubt[1], doubt[0], cause)
    return "."


def _number(cell: Any, decimal: str) -> float:
    if isinstance(cell, str):
        text, grouping = cell.strip().replace("−", "-"), "," if decimal == "." else "."
        if grouping in text or " " in text or "'" in text or not text.isascii():
            if not re.fullmatch(
                rf"[+-]?[1-9]\d{{0,2}}([{grouping}\s'’]\d{{3}})+([{decimal}]\d*)?", text
            ):
                return np.nan
            text = re.sub(rf"[{grouping}\s'’]", "", text)
        cell = text.replace(",", ".").replace("_", "?")
    try:
        return np.nan if isinstance(cell, bool) else float(cell)
    except TypeError, ValueError:
        return np.nan
