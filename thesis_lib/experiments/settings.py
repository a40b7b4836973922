"""Conversion of values that may be given as text, and the settings that every experiment has."""

import numbers
import os
from pathlib import Path
from typing import Any

from thesis_lib._core.options import Range, check_count

_MAX_RUN_COUNT = 100_000
_MAX_WORKER_COUNT = max(64, 2 * (os.cpu_count() or 1))

_TYPE_DESCRIPTIONS = {
    bool: "true or false",
    int: "an integer",
    float: "a number",
    str: "text",
    list: "a list of names, such as [2.1,2.10]",
}
_SETTING_RANGES = {
    "runs": check_count,
    "seed": Range("an integer of at least 0", lambda value: value >= 0),
    "workers": Range("a number of processes or -1", lambda value: value != 0),
}
_SETTING_LIMITS = {"runs": _MAX_RUN_COUNT, "workers": _MAX_WORKER_COUNT}


def parse_setting(name: str, value: Any) -> int:
    """Return the checked value of "runs", "seed" or "workers"."""
    number = convert_value(name, value, int)
    check_limit(name, number, _SETTING_LIMITS.get(name))
    _SETTING_RANGES[name](name, number)
    return number


def check_limit(name: str, value: Any, limit: int | None) -> None:
    if limit is not None and value > limit:
        raise ValueError(f"{name} may be {limit:,} at most; got {value:,}")


def convert_value(name: str, value: Any, target_type: type) -> Any:
    """Convert `value`, which may be text from a command line, or raise ValueError."""
    try:
        if target_type is bool:
            return {"true": True, "false": False}[str(value).strip().lower()]
        if target_type is list:
            if isinstance(value, str):
                return value.strip("[] ").replace(",", " ").split()
            return [value] if isinstance(value, float) else list(value)
        if target_type is str and isinstance(value, str | numbers.Real | Path):
            return str(value).strip()
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            if target_type is float:
                return float(value)
            if str(value).strip().isdigit():  # exact, however many digits it has
                return int(str(value))
            if float(value).is_integer():
                return int(float(value))
    except KeyError, TypeError, ValueError, OverflowError:
        pass
    raise ValueError(f"{name} must be {_TYPE_DESCRIPTIONS[target_type]}; got {value!r}")
