"""A chapter's parameters: their defaults, and the conversion and validation of other values.

The defaults come from `data/parameters.json`, not from the notebook, which a user edits.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from thesis_lib._core.options import (
    Range,
    check_count,
    check_positive,
    format_unknown_choice,
    parse_options,
)
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.experiments.settings import check_limit, convert_value, parse_setting
from thesis_lib.study.chapters import get_chapter

DEFAULTS_PATH = PROJECT_ROOT / "data/parameters.json"
# These decide how and where a chapter runs, and affect no result.
EXECUTION_DEFAULTS = {"rerun": "auto", "workers": -1, "scheduler": "", "out": ""}
# Options of every method, which a user may add to the parameters cell.
OPTIONAL_PARAMETERS = ("maxiter", "ctol")
# For these, zero means that the method derives the value from the problem.
AUTOMATIC_PARAMETERS = ("n_b", "starts", "popu_size", "max_gene")

# Larger values would exhaust the memory or never finish.
_LIMITS = {
    **dict.fromkeys(["n_b", "sensor_n_b", "members_per_variable"], 10_000),
    **dict.fromkeys(["M", "sensor_M", "popu_size"], 100_000),
    **dict.fromkeys(["generations_per_variable", "max_gene"], 10_000_000),
}
_RANGES = {"members_per_variable": Range("an integer of at least 3", lambda value: value >= 3)}
_RERUN_VALUES = {"true": True, "false": False, "changed": "changed", "auto": "auto"}


def read_defaults(chapter: int) -> dict[str, Any]:
    """Return the parameters with which the committed results were made."""
    get_chapter(chapter)
    return json.loads(DEFAULTS_PATH.read_bytes())[str(chapter)] | EXECUTION_DEFAULTS


def select_result_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters that affect the results."""
    return {name: value for name, value in parameters.items() if name not in EXECUTION_DEFAULTS}


def find_difference(expected: Mapping[str, Any], actual: Mapping[str, Any]) -> str | None:
    """Return the first parameter in both that affects the results, and whose values differ."""
    for name, value in select_result_parameters(expected).items():
        other = actual.get(name, value)
        if value != other and repr(value) != repr(other):  # NaN equals NaN here
            return name
    return None


def select_method_options(chapter: int, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters that are options of the chapter's method."""
    names = (*get_chapter(chapter).settings_class._fields, *OPTIONAL_PARAMETERS)
    options = {name: value for name, value in parameters.items() if name in names}
    if options.get("model") == "both":  # chapter 5's notebook then runs each model
        del options["model"]
    return options


def select_json_values(names: Collection[str], variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the named variables that a manifest can hold, as it would hold them."""
    values = {}
    for name in names:
        with suppress(AttributeError, KeyError, TypeError, ValueError):
            text = json.dumps(variables[name], default=lambda array: array.tolist())
            values[name] = json.loads(text)
    return values


def parse_parameters(chapter: int, values: Mapping[str, Any]) -> dict[str, Any]:
    """Convert each of `values` to the type of its default, and validate it.

    The names of problems and experiments are checked elsewhere, since a notebook may add some.
    """
    defaults = read_defaults(chapter)
    parameters = {}
    for name, value in values.items():
        if name not in defaults:
            raise ValueError(format_unknown_choice(f"chapter {chapter} parameter", name, defaults))
        parameters[name] = _parse_parameter(chapter, name, value, type(defaults[name]))
    parse_options(select_method_options(chapter, parameters), get_chapter(chapter).settings_class)
    return parameters


def _parse_parameter(chapter: int, name: str, value: Any, target_type: type) -> Any:
    if name in ("runs", "seed", "workers"):
        return parse_setting(name, value)
    if name == "rerun":
        return _parse_rerun(value)
    value = convert_value(name, value, target_type)
    check_limit(name, value, _LIMITS.get(name))
    if name == "experiments":
        return [str(item).strip("'\"") for item in value]
    if name == "problems":
        return [_parse_problem_name(chapter, item) for item in value]
    if target_type in (int, float) and name not in get_chapter(chapter).settings_class._fields:
        _RANGES.get(name, check_count if target_type is int else check_positive)(name, value)
    return value


def _parse_rerun(value: Any) -> Any:
    """`{"sample": directory}` checks the trials in that directory by a sample, and loads them."""
    if isinstance(value, dict) and value.keys() == {"sample"}:
        return value
    if (text := str(value).strip().lower()) not in _RERUN_VALUES:
        raise ValueError(f"rerun must be true or false, 'changed' or 'auto'; got {value!r}")
    return _RERUN_VALUES[text]


def _parse_problem_name(chapter: int, value: Any) -> str:
    """papermill's command line turns a name such as 5.13 into a number."""
    name = str(value).strip("'\"")
    if isinstance(value, float) and f"{name}0" in get_chapter(chapter).list_problems():
        raise ValueError(
            f"problems got the number {name}, which may be {name} or {name}0. "
            "Put the name in quotes, or give it to papermill with -r"
        )
    return name


def check_problem_names(names: Iterable[str], available_names: Sequence[str]) -> None:
    for name in names:
        if name not in available_names:
            hint = "A problem of your own must be added in the notebook's cell for that."
            raise ValueError(f"{format_unknown_choice('problem', name, available_names)} {hint}")


def resolve_output_directory(directory: Path) -> Path:
    """Return the absolute path, or raise ValueError if results there would replace the record."""
    directory = directory.expanduser().resolve()
    if directory == PROJECT_ROOT.resolve():
        raise ValueError(
            f"{directory} holds the checkout's own results, which only `thesis reproduce` at the "
            "recorded parameters may replace: choose another directory"
        )
    return directory
