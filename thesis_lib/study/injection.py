"""Check the parameters that papermill injected, against the cell that declares them.

papermill accepts a misspelt name and guesses each type. Only IPython's input history shows what it
injected. That history decides whether a run stops and how it is labelled, never what it computes.
"""

import numbers
import symtable
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from thesis_lib._core.notebook import is_interactive_session
from thesis_lib._core.options import format_unknown_choice

_INJECTED_CELL_PREFIX = "# Parameters\n"


class ParameterCells(NamedTuple):
    declaration: str  # the source of the parameters cell; empty if there is no history
    injection: str  # the source of papermill's cell, if there is one


def find_assigned_names(source: str) -> list[str]:
    """Return the public variables that `source` assigns, other than by import, def or class."""
    with suppress(SyntaxError):
        symbols = symtable.symtable(source, "cell", "exec").get_symbols()
        names = [
            item.get_name() for item in symbols if item.is_assigned() and not item.is_namespace()
        ]
        return [name for name in names if not name.startswith("_")]
    return []


def find_parameter_cells(namespace: Mapping[str, Any], names: Collection[str]) -> ParameterCells:
    """Return the latest cell that assigns most of `names`, and papermill's cell next to it."""
    cells = list(namespace.get("_ih", ()))
    counts = [len(set(find_assigned_names(cell)) & set(names)) for cell in cells]
    injection = ""
    for index in reversed(range(1, len(cells))):
        is_adjacent = counts[index - 1] or any(counts[index + 1 : index + 2])
        if cells[index].startswith(_INJECTED_CELL_PREFIX) and is_adjacent:
            # In an executed notebook that a user has opened, that cell is like any other.
            injection = "" if is_interactive_session() else cells[index]
            counts[index] = 0
            break
    candidates = [
        cell for cell, count in zip(cells, counts, strict=True) if 2 * count > max(counts)
    ]
    return ParameterCells(candidates[-1] if candidates else "", injection)


def read_injected_values(
    cells: ParameterCells, namespace: Mapping[str, Any], chapter_names: Collection[str]
) -> dict[str, Any]:
    """Return what papermill injected. Raise ValueError for an unknown name or a wrong type."""
    values: dict[str, Any] = {}
    exec(cells.injection, {}, values)
    values = {name: value for name, value in values.items() if not name.startswith("PAPERMILL_")}
    known_names = dict.fromkeys([*chapter_names, *find_assigned_names(cells.declaration)])
    for name in values:
        if name not in known_names:
            raise ValueError(format_unknown_choice("parameter", name, known_names))
    if user_names := values.keys() - set(chapter_names):
        defaults = dict(namespace)
        exec(cells.declaration, defaults)
        for name in sorted(user_names):
            check_injected_type(name, values[name], defaults[name])
    return values


def check_injected_type(name: str, value: Any, default: Any) -> None:
    """Raise ValueError unless `value` can stand for the `default` of a user's parameter."""
    if default is None or value is None or _get_type_name(value) == _get_type_name(default):
        return
    hints = {
        "bool": "Write True or False",
        "number": "With -y, write an exponent as in 1.0e-6",
        "str": "Give text with -r",
        "list": "Give a list with -y",
    }
    hint = hints.get(
        _get_type_name(default), "Declare it as a list, and convert it in a later cell"
    )
    raise ValueError(
        f"{name} must have the type of its default, {type(default).__name__}; got {value!r}. {hint}"
    )


def _get_type_name(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "bool"
    if isinstance(value, numbers.Real):
        return "number"
    return "list" if isinstance(value, list | tuple | range) else type(value).__name__
