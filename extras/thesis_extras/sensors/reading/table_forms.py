"""Recognise how a table is laid out, and bring it into one form: a row for each link or anchor."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from thesis_extras.sensors.reading.files import Table
from thesis_extras.sensors.reading.headings import (
    ANCHOR_ROLES,
    LINK_ROLES,
    METRES,
    RANGE_WORDS,
    SUSPECT,
    anchor_in,
    find_roles,
    is_number,
    label,
    split_heading,
)

_NOTHING = re.compile(r"|[-–—x]|nan|na|inf|0*[.,]?0*(e[+-]?0+)?", re.IGNORECASE)  # or zero


class Sheet(NamedTuple):
    """A column for each role, and under its number each other one. The index holds the rows."""

    name: str
    cells: pd.DataFrame
    headings: dict[Any, Any]  # likewise; for a row's own heading, a column "heading" has it
    separator: str
    unused: tuple[Any, ...] = ()  # headings that might have mattered
    is_matrix: bool = False  # whose labels have become text


TableForm = Callable[[Table], Sheet | None]


def _is_nothing(cell: Any) -> bool:
    return bool(_NOTHING.fullmatch(label(cell)))


def _picked(table: Table, places: Mapping[str, int], skipped: Any = ()) -> Sheet:
    header = table.header or []
    others = {k: k for k in range(len(header)) if k not in (*places.values(), *skipped)}
    chosen: dict[Any, int] = {**places, **others}
    cells = table.body.iloc[:, list(chosen.values())].set_axis(list(chosen), axis=1)
    unused = [header[k] for k in others if SUSPECT.search(split_heading(header[k])[0])]
    headings = {role: header[k] for role, k in chosen.items()}
    return Sheet(table.name, cells, headings, table.separator, tuple(unused))


def _roles(table: Table, roles: Mapping[str, Any], named: Mapping[str, Any]) -> dict[str, int]:
    """Empty unless the header has every column that the user has named."""
    found = find_roles(table.name, table.header or [], roles, named)
    return found if roles.keys() & named.keys() <= found.keys() else {}


def _is_bare_list(table: Table) -> bool:
    return table.header is None and table.is_first and table.body.shape[1] in (3, 4)


def _numbered(form: TableForm, role: str, table: Table) -> Sheet | None:
    """A table without a header, whose columns the user has named as "column 1" and so on."""
    if table.header is not None or not table.is_first:
        return None
    sheet = form(table._replace(header=[f"column {k + 1}" for k in range(table.body.shape[1])]))
    return sheet if sheet and any(map(is_number, sheet.cells[role][:1])) else None


def anchor_forms(named: Mapping[str, Any]) -> list[TableForm]:
    def listed(table: Table) -> Sheet | None:
        if _is_bare_list(table) and all(map(is_number, table.body.iloc[:2, 1:3].values.flat)):
            has_z = table.body.shape[1] == 4 and is_number(table.body.iat[0, 3])
            table = table._replace(header=["id", "x", "y", "z"][: 3 + has_z])
        places = _roles(table, ANCHOR_ROLES, named)
        if "id" not in places and table.header and not label(table.header[0]):
            places["id"] = 0  # as pandas and R write an index
        has_plane = {"x", "y"} <= places.keys() or {"latitude", "longitude"} <= places.keys()
        return _picked(table, places) if "id" in places and has_plane else None

    return [listed, partial(_numbered, listed, "x")] if "x" in named else [listed]


def link_forms(named: Mapping[str, Any], anchors: pd.Index) -> list[TableForm]:
    """In order of preference: a matrix's labels may happen to be i, j and d."""

    def listed(table: Table) -> Sheet | None:
        places = _roles(table, LINK_ROLES, named)
        if "distance" not in places and "weight" in places and len(places) == table.body.shape[1]:
            places["distance"] = places.pop("weight")  # as in a graph
        return _picked(table, places) if {"i", "j", "distance"} <= places.keys() else None

    def of_one_tag(table: Table) -> Sheet | None:
        """The one column of ids holds anchors, whatever its heading."""
        places, top = _roles(table, LINK_ROLES, named), table.body[:20].map(label)
        free = (k for k in range(top.shape[1]) if k not in places.values())
        ids = [places.pop(end) for end in "ji" if end in places] or free
        j = next((k for k in ids if top.iloc[:, k].isin(anchors).mean() > 0.5), None)
        return None if j is None or "distance" not in places else _picked(table, places | {"j": j})

    def bare_list(table: Table) -> Sheet | None:
        """A fourth column comes first if the third holds ids. The user must say what it is."""
        if not _is_bare_list(table):
            return None
        top, header = table.body[:50].map(label), ["i", "j", "distance"]
        if top.shape[1] == 4:
            is_id = top[2].isin(anchors) | top[2].isin(top[1]) | ~top[2].map(is_number)
            header = ["column 1", *header] if is_id.mean() > 0.5 else [*header, "column 4"]
        if not all(map(is_number, top[header.index("distance")][:2])):
            return None
        sheet = listed(table._replace(header=header))
        spare = [header[k] for k in (0, 3) if sheet and k in sheet.cells]
        return sheet and sheet._replace(unused=tuple(spare))

    if "j" in named:
        return [
            listed,
            of_one_tag,
            *(partial(_numbered, one, "distance") for one in (listed, of_one_tag)),
        ]
    known, any_words = (partial(_by_anchor, named, anchors, one) for one in (True, False))
    if "distance" in named:
        return [listed, any_words, of_one_tag]
    return [_matrix, known, listed, any_words, of_one_tag, bare_list]


def _by_anchor(
    named: Mapping[str, Any], anchors: pd.Index, is_strict: bool, table: Table
) -> Sheet | None:
    """A column for each anchor. Other words in the headings tell ranges from signal strengths."""
    header, kinds = table.header or [], defaultdict[str, dict[int, str]](dict)
    for k, heading in enumerate(header):
        if found := anchor_in(heading, anchors):
            is_range = RANGE_WORDS.fullmatch(found[1]) and "distance" not in named
            kinds["" if is_range else found[1]][k] = found[0]
    if is_strict or "distance" in named:
        ends = kinds[split_heading(named.get("distance", ""))[0]]
    else:
        lengths = [one for one in kinds.values() if split_heading(header[min(one)])[1] in METRES]
        ends = (lengths or list(kinds.values()))[0] if len(lengths or kinds) == 1 else {}
    top = table.body.iloc[:20, list(ends)].to_numpy().flat
    filled = [one for one in top if not _is_nothing(one)]
    if len(set(ends.values())) < 2 or not sum(map(is_number, filled)) > 0.7 * len(filled):
        return None
    taken = {k for one in kinds.values() for k in one if len(one) > 1}
    others = table._replace(header=["" if k in taken else one for k, one in enumerate(header)])
    places = _roles(others, {role: LINK_ROLES[role] for role in ("i", "time")}, named)
    if "i" not in places and 0 not in (*taken, *places.values()):
        places["i"] = 0
    sheet = _picked(table, places, taken)
    if "i" not in places:  # one tag that moves, or a fix in each row
        sheet.cells["i"] = "tag" if places else [f"row {k}" for k in table.body.index]
    unused = tuple(one for k, one in sheet.headings.items() if k not in places)
    return _melted(sheet._replace(unused=unused), table, ends)


def _matrix(table: Table) -> Sheet | None:
    """Square or triangular. Its rows have labels in the first column, the last, or none."""
    size, width = table.body.shape
    sides = (0, width - 1, None) if 2 + (not table.header) <= size <= width else ()
    return next(filter(None, (_labelled_matrix(table, side) for side in sides)), None)


def _labelled_matrix(table: Table, side: int | None) -> Sheet | None:
    """Rows or columns without labels take those of the other, or are numbered from 0."""
    header, body = table.header, table.body
    columns = [k for k in range(body.shape[1]) if k != side]
    tops = [label(header[k]) if header else str(n) for n, k in enumerate(columns)]
    rows = tops[: len(body)] if side is None else list(map(label, body.iloc[:, side]))
    if side is None or not header:  # then only its shape shows that it is a matrix
        is_square = len(body) == len(columns) or (table.is_sample and len(body) >= 90)
        cells = body.iloc[:3, columns].to_numpy().flat if is_square else ["text"]
        if np.mean([is_number(one) or _is_nothing(one) for one in cells]) < 0.85:
            return None
        tops = tops if side is None else rows
    spelling = {one.casefold(): one for one in rows} | {one: one for one in rows}
    tops = [spelling.get(one, spelling.get(one.casefold(), one)) for one in tops]
    places = dict(zip(tops, columns, strict=False))
    diagonal = [body.iat[row, places[one]] for row, one in enumerate(rows) if one in places]
    corner = header[side] if header and side is not None else ""  # which may state the unit
    is_row = is_number(corner) and is_number(tops[0])  # of a matrix that has no header
    is_labelled = len(set(rows) - {""}) == len(rows) and not is_row
    has_diagonal = len(diagonal) >= max(len(rows) - 1, 2)
    if not (is_labelled and has_diagonal and np.mean([*map(_is_nothing, diagonal)]) >= 0.8):
        return None
    sheet = Sheet(table.name, pd.DataFrame({"i": rows}, body.index), {}, table.separator)
    table = table._replace(header=[corner if split_heading(corner)[1] else ""] * body.shape[1])
    ends = dict(zip(columns, tops, strict=False))
    return _each_once(_melted(sheet, table, ends), is_quiet=table.is_sample)


def _melted(sheet: Sheet, table: Table, ends: Mapping[int, str]) -> Sheet:
    """A row for each cell of the columns in `ends`. A blank one is a pair that was not measured."""
    cells = sheet.cells.iloc[np.repeat(np.arange(len(sheet.cells)), len(ends))].assign(
        j=list(ends.values()) * len(sheet.cells),
        distance=table.body.iloc[:, list(ends)].to_numpy().ravel(),
        heading=[(table.header or [])[k] for k in ends] * len(sheet.cells),
    )
    return sheet._replace(cells=cells[cells.distance.notna() & (cells.distance != "")])


def _each_once(sheet: Sheet, is_quiet: bool) -> Sheet:
    """Without a matrix's diagonal, its zeros, and the half that only repeats the other."""
    cells = sheet.cells
    pairs = np.sort(cells[["i", "j"]].to_numpy(object), axis=1)
    texts = cells.distance.to_numpy(object)
    numbers = pd.to_numeric(texts, errors="coerce")  # 15.3 and 1.53E+01 are one measurement
    keys = pd.DataFrame(pairs).assign(distance=np.where(pd.isna(numbers), texts, numbers))
    is_pair = (cells.i != cells.j).to_numpy()
    is_link = is_pair & ~cells.distance.map(_is_nothing).to_numpy(bool)
    zeros = is_pair & ~is_link & cells.distance.map(is_number).to_numpy(bool)
    if not is_quiet and keys[zeros].duplicated([0, 1]).any():
        warnings.warn(f"{sheet.name}: a zero off the diagonal means not measured", stacklevel=2)
    return sheet._replace(cells=cells[is_link & ~keys.duplicated().to_numpy()], is_matrix=True)
