"""Read a table as people save it, and write one that stays text in a spreadsheet."""

import codecs
import csv
import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import webencodings

from thesis_extras.sensors.reading.headings import METRES, is_number
from thesis_lib._core.files import write_atomically

LARGEST_FILE = 256 * 2**20  # bytes, which is some eight million links
_TITLE_ROWS, _SAMPLE = 100, 110  # rows searched for the header, and read to recognise a layout
_FORMULA = re.compile(r"[=+\-@\t\r]")
UNSAVED = "=?"  # stands for a formula whose value the workbook lacks

Rows = list[tuple[int, list[Any]]]  # each with its number


class Table(NamedTuple):
    name: str
    header: list[Any] | None
    body: pd.DataFrame  # its index holds the row numbers that messages give
    separator: str = ""
    is_sample: bool = False  # only the first rows, read to recognise the layout
    is_first: bool = True  # whether nothing but titles stands above it


class _Reading(NamedTuple):
    """A worksheet, or a text under one separator."""

    name: str
    separator: str
    rows: Callable[[], Iterator[tuple[int, list[Any]]]]


def read_table[Found](
    what: str, source: Any, layouts: Sequence[Callable[[Table], Found | None]], encoding: str | None
) -> Found | None:
    """What the first of the `layouts` that recognises the table makes of it."""
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source), layouts, encoding)
    if not isinstance(source, pd.DataFrame):
        raise ValueError(
            f"{what} must be a DataFrame or the path of a file, not {type(source).__name__}"
        )
    if source.empty:
        raise ValueError(f"{what} has no rows")
    header, index = list(source.columns), source.index
    is_bare = header == list(range(len(header)))
    tables = [Table(what, None if is_bare else header, source)]
    levels = index.to_frame().set_axis(range(-index.nlevels, 0), axis=1)
    body = pd.concat([levels, source], axis=1) if index.is_unique else None
    body = source.reset_index(allow_duplicates=True).set_axis(index) if body is None else body
    names = ["" if name is None else name for name in index.names]
    if any(names) or not index.equals(pd.RangeIndex(len(index))):
        tables.append(Table(what, names + header, body))
    results = (layout(table) for layout in layouts for table in tables)
    return next((one for one in results if one is not None), None)


def _read_file[Found](
    path: Path, layouts: Sequence[Callable[[Table], Found | None]], encoding: str | None
) -> Found | None:
    with path.open("rb") as file:
        size = path.stat().st_size
        content = file.read(LARGEST_FILE + 1 if size <= LARGEST_FILE else 0)
    if max(size, len(content)) > LARGEST_FILE:
        raise ValueError(f"{path} is over the limit of {LARGEST_FILE >> 20} MB; pass a DataFrame")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file; save it as .xlsx or CSV")
    if is_workbook := content.startswith(b"PK\x03\x04"):
        readings = [_Reading(name, "", rows.__iter__) for name, rows in _worksheets(path, content)]
    else:
        text = _decode(path, content, encoding or "utf-8").rstrip("\x1a")
        readings = [_Reading(str(path), one, partial(_split, path, text, one)) for one in ",;\t| "]
    matches, errors = list[Any](), []
    for reading in readings:
        try:
            matches += [(*match, reading) for match in islice(_recognise(reading, layouts), 1)]
        except ValueError as error:  # which may come only of the wrong separator
            errors.append(error)
    if errors and (is_workbook or not matches):
        raise errors[0]
    if is_workbook:  # of its sheets, one with a header counts
        matches = [one for one in matches if one[2] is not None] or matches
        if len(matches) > 1:
            names = " and ".join(one[3].name for one in matches[:2])
            raise ValueError(f"{names} both hold such a table")
    if not matches:
        return None
    first, layout, header, reading = min(matches, key=lambda one: (one[0], one[2] is None))
    if not (rows := list(islice(reading.rows(), first, None))):
        raise ValueError(f"{reading.name} has no rows")
    if _is_total(rows[-1][1], [row for _, row in rows[:-1]]):
        message = f"{reading.name}, row {rows.pop()[0]} sums up the others, and is skipped"
        warnings.warn(message, stacklevel=2)
    return layout(_table(reading, header, rows))


def _recognise(reading: _Reading, layouts: Sequence[Callable[[Table], Any]]) -> Iterator[Any]:
    """Where the data begin, their layout and their header. Titles may stand above that."""
    rows: Rows = []
    with suppress(ValueError):  # it comes again if this reading is chosen
        rows.extend(islice(reading.rows(), _SAMPLE))
    widest, is_first, is_past = max((len(one) for _, one in rows[1:]), default=0), True, False
    for k, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        is_comment = str(cells[0]).startswith(("#", "%"))
        starts: list[Any] = [] if is_comment or is_past else [(k, None)]
        header = _rejoined(cells) if reading.separator == " " else cells
        if len(header) > 1:  # the column of a matrix's labels may lack a heading, as from R
            below = [row for _, row in rows[k + 1 : k + 3] if len(rows[-1][1]) > len(header)]
            before, after = ([""] * ([row[end] for row in below] == header[:2]) for end in (0, -1))
            starts.append((k + 1, before + header + after))
        for first, top in starts:
            sample = _table(reading, top, rows[first:], is_sample=True)._replace(is_first=is_first)
            yield from ((first, layout, top) for layout in layouts if layout(sample) is not None)
        is_past |= len(cells) > 2 and all(is_number(one) or one == "" for one in cells[1:])
        is_words = len(cells) != widest and not any(map(is_number, cells))
        is_first &= is_comment or len(cells) < 3 or (is_words and reading.separator == " ")


def _is_total(last: list[Any], others: list[list[Any]]) -> bool:
    """A node may have the same name, but its row neither adds up nor lacks the second cell."""
    if str(last[0]).strip().lower() not in ("total", "sum", "mean", "average"):
        return False
    cells = pd.DataFrame([*others, last]).iloc[:, 1:].astype(str).replace(",", ".", regex=True)
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    given, above = numbers.iloc[-1].dropna(), numbers.iloc[:-1]
    adds_up = any(np.allclose(given, one[given.index], 0.01) for one in (above.sum(), above.mean()))
    return adds_up or not all(str(cell).strip() for cell in last[1:2])


def _is_comment(cells: list[Any]) -> bool:
    """An id may begin with the same mark, as "#7" does, but its row has numbers."""
    mark = str(cells[0]).partition(" ")[0]
    return mark in ("#", "%") or (mark.startswith(("#", "%")) and not any(map(is_number, cells)))


def _rejoined(words: list[str]) -> list[str]:
    """Headings that spaces have split: "x (m)", "x in m", "Tag ID"."""
    header: list[str] = []
    for word in words[words[0] in ("#", "%") :]:
        last = header[-1].lower() if header else ""
        is_key = word.lower() == "id" and last in ("tag", "anchor", "node", "point", "station")
        is_open = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        is_unit = word in METRES and len(words) > 3 and len(last) + len(word) > 2
        if header and (word.startswith(("(", "[", "/")) or is_open or is_key or is_unit):
            header[-1] += f" {word}"
        else:
            header.append(word)
    return header


def _table(
    reading: _Reading, header: list[Any] | None, rows: Rows, is_sample: bool = False
) -> Table:
    name, separator, _ = reading
    rows = [(number, row) for number, row in rows if row != header and not _is_comment(row)]
    widest = max((len(row) for _, row in rows), default=0)
    if header is not None and not is_sample and rows:
        if widest > len(header):
            number = next(number for number, row in rows if len(row) > len(header))
            raise ValueError(
                f"{name}, row {number}: more cells than the header has. "
                "If these are decimal commas, quote the numbers or separate with semicolons"
            )
        short = [number for number, row in rows if len(row) < len(header)]
        if separator == " " and short and header[0] and (len(header) > 3 or widest < 3):
            raise ValueError(
                f"{name}, row {short[0]}: fewer cells than the header, and spaces cannot show "
                "which is missing. Separate the columns with commas or tabs"
            )
    width = widest if header is None else len(header)
    cells = [(row + [""] * (width - len(row)))[:width] for _, row in rows]
    body = pd.DataFrame(cells, [number for number, _ in rows], range(width), dtype=object)
    return Table(name, header, body, separator, is_sample)


def _trimmed(rows: Iterator[tuple[int, list[Any]]]) -> Iterator[tuple[int, list[Any]]]:
    """Without empty rows, or empty cells at the end of a row."""
    for number, row in rows:
        while row and not str(row[-1]).strip():
            row.pop()
        if row:
            yield number, row


def _decode(path: Path, content: bytes, encoding: str) -> str:
    """A byte-order mark overrides the encoding."""
    try:
        named = webencodings.Encoding(encoding, codecs.lookup(encoding))
        text = str(webencodings.decode(content, named, errors="strict")[0])
        if "\0" in text.rstrip("\0"):
            raise UnicodeError("it has a NUL character")
        return text
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise ValueError(
            f"{path} is not {encoding} text: {error}. Give its encoding (--encoding), "
            "such as cp1252 for Western Europe or cp1250 for Central Europe"
        ) from None


def _split(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[Any]]]:
    lines = io.StringIO(text.replace("\t", " ") if separator == " " else text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = 0

    def numbered() -> Iterator[tuple[int, list[Any]]]:
        nonlocal last
        for row in reader:
            if reader.line_num > last + 1 and any(_holds_rows(one, separator) for one in row):
                raise csv.Error("the rows below it have become part of one cell")
            yield (last := reader.line_num), row

    try:
        yield from _trimmed(numbered())
    except csv.Error as error:
        cause = f"a quote seems not to be closed; {error}"
        raise ValueError(f"{path}, row {last + 1}: {cause}") from None


def _holds_rows(cell: str, separator: str) -> bool:
    """A note may run over several lines, but those do not have fields with numbers."""
    lines = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(line) > 2 and any(is_number(one.strip('"')) for one in line) for line in lines)


def _worksheets(path: Path, content: bytes) -> list[tuple[str, Rows]]:
    import openpyxl  # slow to import

    found = []
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > LARGEST_FILE:
            raise ValueError(f"it unpacks to over the limit of {LARGEST_FILE >> 20} MB; use CSV")
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=only).worksheets
            for only in (True, False)
        )
        for sheet, typed in zip(values, formulas, strict=True):
            sheet.reset_dimensions()
            typed.reset_dimensions()
            rows = (
                list(map(_cell_value, *pair, strict=False))
                for pair in zip(sheet, typed, strict=True)
            )
            found.append((f"{path} (sheet {sheet.title})", list(_trimmed(enumerate(rows, 1)))))
    except Exception as error:  # a damaged workbook can raise almost anything
        raise ValueError(f"{path} is not a readable .xlsx file: {error}") from None
    return found


def _cell_value(cell: Any, typed: Any) -> Any:
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))  # as the sheet shows it
    if cell.value is None:
        return UNSAVED if typed.data_type == "f" and cell.data_type == "n" else ""
    return cell.value


def as_text(table: pd.DataFrame, separator: str = ",") -> str:
    """An id that a spreadsheet would run as a formula gets an apostrophe, and all are quoted."""

    def safe(one: Any) -> Any:
        return f"'{one}" if isinstance(one, str) and _FORMULA.match(one) else one

    table = table.rename(index=safe).rename_axis(list(map(safe, table.index.names)))
    return table.to_csv(sep=separator, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def write_table(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".tsv", ".xlsx"):
        raise ValueError(f"cannot write {path}: give a file ending in .csv, .tsv, .xlsx")
    if path.suffix.lower() != ".xlsx":
        text = as_text(table, "\t" if path.suffix.lower() == ".tsv" else ",")
        write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))  # for Excel
        return
    import openpyxl

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    # A workbook has no infinite number, so that goes as the text that a CSV has.
    table = table.astype(object).mask(table == math.inf, "inf")
    keys, flat = table.index.nlevels, table.reset_index()
    for number, row in enumerate([flat.columns, *flat.itertuples(index=False)], 1):
        names = list(map(str, row[:keys]))
        try:
            book.active.append([*names, *(None if pd.isna(one) else one for one in row[keys:])])
        except openpyxl.utils.exceptions.IllegalCharacterError:
            raise ValueError(f"the id {names} has a character that .xlsx cannot hold") from None
        for cell in (book.active.cell(number, k + 1) for k in range(keys)):
            cell.data_type, cell.number_format = "s", "@"
    book.save(buffer)
    write_atomically(path, buffer.getvalue())
