"""Validate a sweep before anything runs, and name its points."""

import ast
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from thesis_lib._core.digests import compute_digest
from thesis_lib._core.options import format_unknown_choice
from thesis_lib.experiments.settings import convert_value
from thesis_lib.study.directories import format_parameters, format_value
from thesis_lib.study.injection import check_injected_type
from thesis_lib.study.parameters import (
    EXECUTION_DEFAULTS,
    parse_parameters,
    read_defaults,
    select_json_values,
    select_result_parameters,
)
from thesis_lib.workflows.notebook_source import NotebookSource

_MAX_POINT_COUNT = 10_000
_VALUE_PATTERN = re.compile(r"((?:\[[^\]]*\]|[^,])*),")  # a comma in brackets separates no values


class Plan(NamedTuple):
    source: NotebookSource
    grid: dict[str, list[Any]]
    fixed_parameters: dict[str, Any]  # all others that affect the results
    workers: int
    points: dict[str, dict[str, Any]]  # the swept values, by the name of the point's directory


class _ParameterParser:
    """Parses the parameters of a chapter, or of a copy with the defaults in its own cell."""

    def __init__(self, source: NotebookSource) -> None:
        self._source = source
        self._user_defaults = {}
        self.defaults = read_defaults(source.chapter)
        if source.is_copy:
            declared = select_result_parameters(source.evaluate_parameters())
            self._user_defaults = {
                name: declared.pop(name) for name in list(declared) if name not in self.defaults
            }
            self.defaults = parse_parameters(source.chapter, declared) | EXECUTION_DEFAULTS
            # papermill would change the type of any other default, so that stays in its cell.
            for name, value in select_json_values(self._user_defaults, self._user_defaults).items():
                if repr(value) == repr(self._user_defaults[name]):
                    self.defaults[name] = value

    def parse(self, values: Mapping[str, Any]) -> dict[str, Any]:
        known_names = self.defaults | self._user_defaults
        chapter_values = {}
        user_values = {}
        for name, value in values.items():
            if name in self._user_defaults:
                user_values[name] = _parse_user_value(name, value, self._user_defaults[name])
            elif name in known_names or not self._source.is_copy:
                chapter_values[name] = value
            else:
                message = format_unknown_choice("parameter", name, known_names)
                raise ValueError(f"in {self._source.path}: {message}")
        return parse_parameters(self._source.chapter, chapter_values) | user_values


def _parse_user_value(name: str, value: Any, default: Any) -> Any:
    """Return `value` with the type of `default`, or raise ValueError."""
    if isinstance(default, bool | str | float):
        return convert_value(name, value, float if isinstance(default, float) else type(default))
    if isinstance(value, str):
        is_text_list = type(default) is list and any(isinstance(item, str) for item in default)
        if is_text_list:
            return [item.strip("'\"") for item in convert_value(name, value, list)]
        with suppress(ValueError, SyntaxError):
            value = ast.literal_eval(value.strip())
    if isinstance(default, int) and type(value) is not int:
        number = convert_value(name, value, float)
        return int(number) if number.is_integer() else number
    if not (values := select_json_values([name], {name: value})):
        raise ValueError(f"{name} must be a number, text or a list; got {value!r}")
    check_injected_type(name, values[name], default)
    return values[name]


def create_plan(
    chapter: int | str | PathLike[str], grid: Mapping[str, Any], values: Mapping[str, Any]
) -> Plan:
    """Return the plan of a sweep over `grid`, with other parameters set to `values`."""
    if not isinstance(chapter, str | PathLike):
        source = NotebookSource.read_chapter(chapter)
    elif str(chapter).isdigit():
        source = NotebookSource.read_chapter(int(str(chapter)))
    else:
        source = NotebookSource.read_copy(Path(chapter))
    parser = _ParameterParser(source)
    parameters = parser.defaults | parser.parse(values)
    if parameters["out"] or parameters["rerun"] not in (True, "auto"):
        raise ValueError("a sweep sets the parameters out and rerun itself")
    if parameters["scheduler"]:
        raise ValueError("give a sweep its scheduler as an argument, not as a parameter")
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must name at least one parameter, with its values; got {grid!r}")
    axes = {name: _list_values(name, axis) for name, axis in grid.items()}
    if math.prod(map(len, axes.values())) > _MAX_POINT_COUNT:
        names = " and ".join(grid)
        raise ValueError(f"the grid over {names} may have {_MAX_POINT_COUNT:,} points at most")
    axes = {name: _parse_axis(parser, name, axis) for name, axis in axes.items()}
    if conflicting_names := axes.keys() & values.keys():
        raise ValueError(f"{min(conflicting_names)} is both set and swept")
    for name in ("problems", "experiments"):
        selections = axes.get(name, [parameters.get(name, [])])
        source.check_selection({name: set(itertools.chain(*selections))})
    fixed_parameters = select_result_parameters(parameters)
    fixed_parameters = {name: value for name, value in fixed_parameters.items() if name not in axes}
    points = {}
    for combination in itertools.product(*axes.values()):
        swept_values = dict(zip(axes, combination, strict=True))
        point_parameters = parser.parse(fixed_parameters | swept_values)  # some rules involve two
        digest = compute_digest(json.dumps(point_parameters, sort_keys=True))
        points[f"{format_parameters(swept_values)}_{digest[:8]}"] = swept_values
    return Plan(source, axes, fixed_parameters, parameters["workers"], points)


def _list_values(name: str, axis: Any) -> list[Any]:
    """Return the values of one axis, but only as many as show that there are too many."""
    if name in EXECUTION_DEFAULTS:
        raise ValueError(f"{name} does not change the results, so it cannot be swept")
    if isinstance(axis, str):
        texts = _VALUE_PATTERN.findall(f"{axis},")
        if not all(map(str.strip, texts)):
            raise ValueError(f"the grid has an empty value for {name}, in {axis!r}")
        if any(re.fullmatch(r"0\d\d(\.\d*)?", text) for text in texts[1:]):
            raise ValueError(f"commas separate the values of {name}, not thousands; got {axis!r}")
        return texts
    if not isinstance(axis, Iterable):
        return [axis]
    if not (values := list(itertools.islice(axis, _MAX_POINT_COUNT + 1))):
        raise ValueError(f"the grid has no value for {name}")
    return values


def _parse_axis(parser: _ParameterParser, name: str, axis: list[Any]) -> list[Any]:
    values = {}
    for item in axis:
        value = parser.parse({name: item})[name]
        if repr(value) in values:
            raise ValueError(f"the grid has {name}={format_value(value)} twice")
        values[repr(value)] = value
    return list(values.values())
