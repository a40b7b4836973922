"""Helpers for a notebook's cases and trials."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any


def grid(case: Callable[..., Any], **arguments: Any) -> list[dict[str, Any]]:
    """Call `case` with every combination of the arguments that are lists.

    Parameters
    ----------
    case : callable
        Returns a case, or None to omit that combination. ``dict`` returns the arguments.
    **arguments
        Lists of values, of which the first varies slowest, and constants. ``label`` may be a
        dict from labels to further arguments, such as the readings of a method.

    Returns
    -------
    cases : list of dict
    """
    axes = [_expand_axis(name, values) for name, values in arguments.items()]
    cases = []
    for combination in product(*axes):
        cases.append(case(**{name: value for part in combination for name, value in part.items()}))
    return [item for item in cases if item is not None]


def _expand_axis(name: str, values: Any) -> list[dict[str, Any]]:
    if name == "label" and isinstance(values, Mapping):
        return [{"label": label, **arguments} for label, arguments in values.items()]
    return [{name: value} for value in (values if isinstance(values, list) else [values])]


class Recorder:
    """A function that records its calls.

    Parameters
    ----------
    fun : callable
        The function of one argument to wrap.

    Attributes
    ----------
    points, values : list
        The argument and the return value of each call.
    """

    def __init__(self, fun: Callable[[Any], Any]) -> None:
        self.fun = fun
        self.points: list[Any] = []
        self.values: list[Any] = []

    def __call__(self, x: Any) -> Any:
        self.points.append(x)
        self.values.append(self.fun(x))
        return self.values[-1]
