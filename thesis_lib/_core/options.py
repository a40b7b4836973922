"""Option validation. A method's options are a named tuple whose annotations carry validators."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, TypeAliasType, get_type_hints

import numpy as np

AUTO = 0  # marks a default that the method derives from the problem
UNLIMITED = 2**62

# validator(name, value) returns the converted value, or raises ValueError.
type _Validator = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Range:
    """A validator for numbers that satisfy `predicate`. `description` completes "must be ..."."""

    description: str
    predicate: Callable[[float], bool]
    integer: bool = False

    def __call__(self, name: str, value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        is_in_range = is_number and self.predicate(value)
        if not is_in_range or (self.integer and value != int(value)):
            raise ValueError(f"{name} must be {self.description}; got {value!r}")
        return int(value) if self.integer else float(value)


class OneOf:
    """A validator for one of several strings. It returns the index, for use in compiled code."""

    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def __call__(self, name: str, value: Any) -> int:
        if value not in self.choices:
            raise ValueError(format_unknown_choice(name, value, self.choices))
        return self.choices.index(value)


def _check_boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


check_positive = Range("a positive number", lambda value: 0 < value < math.inf)
check_count = Range("an integer of at least 1", lambda value: 1 <= value <= UNLIMITED, integer=True)
check_finite = Range("a finite number", math.isfinite)
check_rate = Range("from 0 to 1", lambda value: 0 <= value <= 1)
_check_nonnegative = Range("zero or a positive number", lambda value: 0 <= value < math.inf)
_check_fraction = Range("strictly between 0 and 1", lambda value: 0 < value < 1)
_check_population_size = Range(
    "an integer of at least 5", lambda value: 5 <= value <= UNLIMITED, integer=True
)

type Positive = Annotated[float, check_positive]
type NonNegative = Annotated[float, _check_nonnegative]
type Finite = Annotated[float, check_finite]
type Fraction = Annotated[float, _check_fraction]
type Rate = Annotated[float, check_rate]
type Count = Annotated[int, check_count]
type PopulationSize = Annotated[int, _check_population_size]
type Flag = Annotated[bool, _check_boolean]


class Method(NamedTuple):
    """A named method. `kernel(f, x, settings, rng)` returns whether its stopping test was met."""

    kernel: Callable[..., bool]
    settings: Any  # the named tuple class of its options
    tolerance: str | None  # the option that `tol` sets
    budget: int | None = None  # default maxfev per variable, for a method that may converge slowly
    is_interpreted: bool = False  # the kernel is not compiled
    create_workspace: Callable[..., Any] | None = None  # its result is passed before `rng`


def parse_options(options: Mapping[str, Any] | None, *settings_types: Any) -> list[Any]:
    """Validate `options`, and return an instance of each named tuple class in `settings_types`.

    An option whose value is None keeps its default.
    """
    values = dict(options or {})
    valid_names = [name for settings_type in settings_types for name in settings_type._fields]
    for name in values:
        if name not in valid_names:
            raise ValueError(format_unknown_choice("option", name, valid_names))
    all_settings = [_create_settings(settings_type, values) for settings_type in settings_types]
    for settings in all_settings:
        if hasattr(settings, "check"):  # for rules that involve several options
            settings.check()
    return all_settings


def _create_settings(settings_type: Any, values: dict[str, Any]) -> Any:
    """Return a `settings_type` with the validated `values` of its own fields."""
    fields = {}
    for name, validator in _get_validators(settings_type).items():
        value = values.get(name)
        if not _selects_default(value, validator, settings_type._field_defaults[name]):
            fields[name] = validator(f"option {name!r}", value)
    return settings_type(**fields)


def _selects_default(value: Any, validator: _Validator, default: Any) -> bool:
    """Return whether `value` is None, or is AUTO for an integer option that defaults to AUTO."""
    if value is None:
        return True
    is_integer_option = isinstance(validator, Range) and validator.integer
    return is_integer_option and type(value) is int and value == default == AUTO


@lru_cache(maxsize=256)  # bounded, because each trial of a user-defined method has its own class
def _get_validators(settings_type: Any) -> dict[str, _Validator]:
    """Return the validator of each field, from its `Annotated` metadata."""
    annotations = get_type_hints(settings_type, include_extras=True)
    if not annotations:  # the options of a user-defined method accept any value
        return dict.fromkeys(settings_type._fields, lambda _name, value: value)
    validators = {}
    for name, annotation in annotations.items():
        while isinstance(annotation, TypeAliasType):
            annotation = annotation.__value__
        validators[name] = annotation.__metadata__[0]
    return validators


def format_unknown_choice(category: str, value: Any, choices: Iterable[str]) -> str:
    """Return the error message for a `value` that is not in `choices`, with the closest match."""
    names = list(choices)
    close_matches = get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {close_matches[0]!r}?" if close_matches else ""
    return f"unknown {category} {value!r}.{hint} The choices are: {', '.join(names)}."


def parse_assignments(flag: str, assignments: list[str]) -> dict[str, str]:
    """Return the NAME=VALUE arguments of the command-line option `flag` as a dictionary."""
    values: dict[str, str] = {}
    for assignment in assignments:
        name, separator, value = (part.strip() for part in assignment.partition("="))
        if not separator:
            raise ValueError(f"{flag} takes NAME=VALUE; got {assignment!r}")
        if name in values:
            raise ValueError(f"{flag} names {name} twice")
        values[name] = value
    return values
