"""Read, write, aggregate and format tables, and join them with the published ones."""

import html
import io
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib._numerics.elementary import exp, log
from thesis_lib.experiments.serialization import is_formula

_DEFAULT_TEXT_COLUMNS = ("problem", "problems", "x_bar", "start", "solution")
_EMPTY_TABLE_MESSAGE = "This run has no trials for this table."

# Columns that differ only by these suffixes share a heading. The values are their subheadings.
COMPANION_SUFFIXES = {
    "": "ours",
    "_thesis": "thesis",
    "_rival": "rival",
    "_thesis_rival": "rival in thesis",
}


def _map_strings(table: pd.DataFrame, transform: Callable[[str], str]) -> pd.DataFrame:
    """Return `table` with `transform` applied to every string, including the column names."""

    def transform_cell(cell: Any) -> Any:
        return transform(cell) if isinstance(cell, str) else cell

    table = table.rename(columns=transform_cell)
    for index, dtype in enumerate(table.dtypes):
        if dtype.kind != "O":
            continue
        column = table.iloc[:, index]
        if any(isinstance(cell, str) and transform(cell) != cell for cell in column):
            table.isetitem(index, column.map(transform_cell))
    return table


def _escape_formula(text: str) -> str:
    return f"'{text}" if is_formula(text) else text


def _unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and is_formula(text[1:]) else text


def format_csv(table: pd.DataFrame, exact: Collection[str] = ()) -> bytes:
    """Return `table` as CSV, with ten significant digits except in the `exact` columns.

    A string that a spreadsheet would evaluate gets a leading apostrophe, which `parse_csv` removes.
    """
    table = table.assign(**{name: table[name].map(str) for name in exact})
    table = _map_strings(table, _escape_formula)
    return table.to_csv(index=False, float_format="%.10g", lineterminator="\n").encode()


def parse_csv(content: bytes, text_columns: Collection[str] | None = ()) -> pd.DataFrame:
    """Return the table in `content`. `text_columns` stay strings; with None, all columns do."""
    # Only an empty cell is missing, because "NA" may be a label.
    na_options: dict[str, Any] = {"keep_default_na": False, "na_values": [""]}
    strings = pd.read_csv(io.BytesIO(content), dtype=str, **na_options)
    if text_columns is None:
        return _map_strings(strings, _unescape_formula)
    dtypes = dict.fromkeys([*_DEFAULT_TEXT_COLUMNS, *text_columns], str)
    table = pd.read_csv(io.BytesIO(content), dtype=dtypes, low_memory=False, **na_options)
    for name in table.select_dtypes(float):  # older versions of pandas misround the last bit
        table[name] = [float(text) for text in strings[name]]
    return _map_strings(table, _unescape_formula)


def read_data(name: str) -> pd.DataFrame:
    """Read a CSV file from the project's ``data/`` directory.

    Parameters
    ----------
    name : str
        The relative path without its extension, such as "results/table_3_2".

    Returns
    -------
    table : DataFrame
        The file's contents. Problem names such as "2.10" stay strings.
    """
    return parse_csv((PROJECT_ROOT / "data" / f"{name}.csv").read_bytes())


def published(number: str, *others: str) -> pd.DataFrame:
    """Read a table of the thesis as printed, including its misprints.

    Parameters
    ----------
    number : str
        The table's number, such as "3.2".
    *others : str
        The numbers of further tables, which are joined on their common columns.

    Returns
    -------
    table : DataFrame
        The published values.
    """
    table = read_data(f"published/table_{number.replace('.', '_')}")
    return table.merge(published(*others)) if others else table


def beside(ours: pd.DataFrame, theirs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Join the published values to a table of results.

    Parameters
    ----------
    ours : DataFrame
        The results. All its rows are kept.
    theirs : DataFrame
        The published table.
    keys : list of str
        The columns to join on.

    Returns
    -------
    table : DataFrame
        `ours`, with each column that `theirs` also has followed by ``<column>_thesis``.
    """
    common_columns = [column for column in ours if column in theirs and column not in keys]
    joined = ours.merge(
        theirs[keys + common_columns], on=keys, how="left", suffixes=("", "_thesis")
    )
    names = [name for column in ours for name in (column, f"{column}_thesis") if name in joined]
    return joined[names]


def summarise(trials: pd.DataFrame, keys: list[str], **columns: Any) -> pd.DataFrame:
    """Aggregate trials by group.

    Parameters
    ----------
    trials : DataFrame
        A row for each run.
    keys : list of str
        The columns to group by.
    **columns : tuple of (str, str or callable)
        Named aggregations as in pandas, such as ``cost=("nfev", "mean")``.

    Returns
    -------
    table : DataFrame
        A row for each group, in order of first appearance, with `keys` and `columns`.
    """
    nullable_columns = trials.columns[trials.dtypes == "boolean"]
    trials = trials.astype(dict.fromkeys(nullable_columns, float))  # Matplotlib cannot plot pd.NA
    # pandas' grouped "std" is compiled code that uses fused multiply-add on some processors.
    aggregations = {
        name: (aggregation[0], _compute_std) if aggregation[1] == "std" else aggregation
        for name, aggregation in columns.items()
    }
    return trials.groupby(keys, sort=False).agg(**aggregations).reset_index()


def _compute_std(values: pd.Series) -> float:
    with np.errstate(all="ignore"):  # a run's final value may be infinite
        return values.std()


def geometric_mean(values: pd.Series) -> float:
    """Return the geometric mean, with the same bits on every machine.

    Parameters
    ----------
    values : Series
        Positive numbers. Missing values are ignored.

    Returns
    -------
    mean : float
        The geometric mean.
    """
    return exp(values.astype(float).map(log).mean())


def percent(flags: pd.Series) -> float:
    """Return the percentage of true values.

    Parameters
    ----------
    flags : Series of bool
        The values, such as whether each run succeeded.

    Returns
    -------
    percentage : float
        From 0 to 100, or NaN if any value is missing.
    """
    return math.nan if flags.isna().any() else 100 * int(flags.sum()) / len(flags)


def format_caption(kind: str, number: str | None, caption: str) -> str:
    """Return a caption's HTML, by which the documentation site finds tables and figures."""
    if not caption:
        return ""
    label = f"<b>{kind} {html.escape(number)}.</b> " if number else ""
    return f'<p class="caption">{label}{html.escape(caption)}</p>'


class FormattedTable:
    """A table as a notebook displays it: with every row, and with the same text on every run.

    Parameters
    ----------
    table : DataFrame
        The values.
    columns : mapping of str to str
        "heading:format" for each column to display. One without a colon labels the rows. If the
        mapping is empty, every column is displayed under its name.
    across : str or None
        A column whose values become the top level of the headings.

    Attributes
    ----------
    text : DataFrame
        The displayed cells, as strings.
    number : str or None
        The table's number in its caption.
    caption : str
        The text above the table.
    """

    number: str | None = None
    caption = ""

    def __init__(self, table: pd.DataFrame, columns: Mapping[str, str], across: str | None) -> None:
        if columns:
            specs = {name: spec.partition(":") for name, spec in columns.items()}
        else:
            specs = {name: (name, ":", "") for name in table}

        row_labels = []
        cells = {}  # by (heading, subheading)
        for name, (heading, colon, format_spec) in specs.items():
            if not colon:
                row_labels.append(_format_column(table[name], "g").rename(heading))
                continue
            companions = {
                subheading: name + suffix
                for suffix, subheading in COMPANION_SUFFIXES.items()
                if name + suffix in table
            }
            for subheading, column in companions.items():
                key = (heading, subheading if len(companions) > 1 else "")
                cells[key] = _format_column(table[column], format_spec)

        text = pd.DataFrame(cells, table.index)
        if row_labels:
            text = text.set_index(row_labels)
        if across and len(text):
            groups = text.groupby(_format_column(table[across], "g").to_numpy(), sort=False)
            text = pd.concat(dict(list(groups)), axis=1).fillna("")
        if cells and not any(subheading for _, subheading in cells):
            text = text.droplevel(-1, axis=1)
        self.text = text

    @classmethod
    def from_dataframe(cls, table: pd.DataFrame) -> Self:
        """Format any DataFrame. Its index is included unless it only numbers the rows."""
        if any(table.index.names) or table.index.dtype.kind != "i":
            table = table.reset_index(allow_duplicates=True)
        cells = {index: _format_column(table.iloc[:, index], "") for index in range(table.shape[1])}
        instance = cls.__new__(cls)
        instance.text = pd.DataFrame(cells).reset_index(drop=True).set_axis(table.columns, axis=1)
        return instance

    def __repr__(self) -> str:
        return self.text.to_string() if len(self.text) else _EMPTY_TABLE_MESSAGE

    def _repr_html_(self) -> str:
        return format_caption("Table", self.number, self.caption) + self.format_html()

    def format_html(self) -> str:
        """Return the table's HTML, without its caption."""
        if not len(self.text):
            return f"<p>{_EMPTY_TABLE_MESSAGE}</p>"
        markup = self.text.to_html(border=0).replace('halign="left"', 'style="text-align: center"')
        return re.sub(r"(?<=\de)-", "−", markup)  # a browser would wrap 1e-09 at its hyphen


def _format_column(column: pd.Series, format_spec: str) -> pd.Series:
    return column.astype(object).map(lambda cell: _format_cell(cell, format_spec)).astype(str)


def _format_cell(cell: Any, format_spec: str) -> str:
    if isinstance(cell, str | bool | np.bool_):
        return {"True": "yes", "False": "no"}.get(str(cell), str(cell))
    if not isinstance(cell, numbers.Real):
        return "" if pd.isna(cell) is True else str(cell)  # for a sequence, isna returns an array
    if pd.isna(cell):
        return ""
    # A missing value converts a column of integers to floats, which the format "d" rejects.
    number = round(cell) if format_spec.endswith("d") else cell
    text = format(number, format_spec or ".7g")
    return re.sub(r"-(?=[0.]+(e\+00|%)?$)", "", text)  # remove the sign of a negative zero
