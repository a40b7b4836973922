"""Register a user-defined method with a solver: `add_method`."""

from collections import namedtuple
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from thesis_lib._core.options import Method, format_unknown_choice
from thesis_lib._core.task import PenaltyOptions
from thesis_lib.optimize import registry
from thesis_lib.optimize.equations import ROOT_METHODS
from thesis_lib.optimize.global_search import GLOBAL_METHODS
from thesis_lib.optimize.local import LOCAL_METHODS, MINIMAX_METHODS

METHOD_TABLES = {
    "minimize": LOCAL_METHODS,
    "minimax": MINIMAX_METHODS,
    "minimize_global": GLOBAL_METHODS,
    "root": ROOT_METHODS,
}
_BUILT_IN_NAMES = {name for table in METHOD_TABLES.values() for name in table}
_RESERVED_OPTIONS = {*PenaltyOptions._fields, "maxiter", "disp"}


def add_method(
    solver: str,
    name: str,
    method: Callable[..., Any],
    *,
    options: Mapping[str, Any] | None = None,
    tolerance: str | None = None,
) -> None:
    """Register a user-defined method, so that a solver accepts ``method=name``.

    The method gets the solver's input validation, limits and result.

    Parameters
    ----------
    solver : {"minimize", "minimax", "minimize_global", "root"}
        The solver to extend. A method of "minimize" is also available in `minimax`, and a method
        of "root" in `solve_complementarity`.
    name : str
        Case-insensitive name of the method. It must differ from every built-in name. An earlier
        user-defined method of `solver` with this name is replaced.
    method : callable
        A Python function, ``method(objective, x, settings, rng) -> bool``, that returns whether
        its stopping test was met. It accesses the problem only through `objective` (see Notes).
        `x` is the initial point, which is evaluated and counted even if the method does not use
        it. `settings` has the options as attributes, and `rng` is a `numpy.random.Generator`.
    options : dict, optional
        The method's options and their default values. The names `mu`, `penalty`, `ctol`,
        `maxiter` and `disp` are reserved.
    tolerance : str, optional
        The key of `options` that the solver's `tol` sets. By default `tol` does not apply.

    Raises
    ------
    ValueError
        If an argument is invalid.

    Notes
    -----
    `objective` has the following members. A call that reaches a limit ends the method.

    ``value(x)``, ``values(points)``
        The objective value, including any penalty, at one point or at each row.
    ``subgradient()``, ``violation()``
        A subgradient of that value, and the largest constraint violation, at the last point.
    ``rows()``, ``jacobian()``
        All values of the user's functions at the last point, and their derivatives.
    ``lower``, ``upper``, ``clip(x)``
        The bounds, and the nearest point within them.
    ``best``, ``best_value``
        The best point so far, and its value.
    ``end_iteration()``
        Count an iteration, and call the user's callback.
    """
    defaults = dict(options or {})
    if solver not in METHOD_TABLES:
        raise ValueError(format_unknown_choice("solver", solver, METHOD_TABLES))
    if not (isinstance(name, str) and name.strip()) or name.lower() in _BUILT_IN_NAMES:
        raise ValueError(
            f"name must be a non-empty string that no built-in method uses; got {name!r}"
        )
    if not callable(method):
        raise ValueError(f"method must be callable; got {method!r}")
    if reserved_names := defaults.keys() & _RESERVED_OPTIONS:
        raise ValueError(f"options must not contain {min(reserved_names)!r}, a reserved name")
    if tolerance is not None and tolerance not in defaults:
        raise ValueError(format_unknown_choice("tolerance", tolerance, defaults))
    definition = {"method": method, "defaults": defaults, "tolerance": tolerance}
    registry.register_entry(name, solver, partial(_install_method, solver, name), definition)


def _install_method(
    solver: str,
    name: str,
    method: Callable[..., Any],
    defaults: dict[str, Any],
    tolerance: str | None,
) -> None:
    """Add `method` to the method table of `solver`."""
    settings = namedtuple("Settings", defaults, defaults=defaults.values())  # type: ignore[misc]
    METHOD_TABLES[solver][name.lower()] = Method(method, settings, tolerance, is_interpreted=True)
