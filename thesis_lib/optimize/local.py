"""Local minimization: `minimize` and `minimax`."""

from collections import ChainMap
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from thesis_lib._core.task import MAX, MAX_ABS, Task
from thesis_lib._core.user_function import UserFunction
from thesis_lib.algorithms.bundle import BUNDLE_METHODS
from thesis_lib.algorithms.hooke_jeeves import HOOKE_JEEVES
from thesis_lib.algorithms.quasisecant import QUASISECANT
from thesis_lib.algorithms.subgradient import SUBGRADIENT
from thesis_lib.baselines.pmin import PMIN
from thesis_lib.optimize.constraints import set_constraints
from thesis_lib.optimize.controls import Controls, accept_controls, run_task, select_method
from thesis_lib.optimize.plotting import Result
from thesis_lib.optimize.validation import (
    pack_args,
    parse_bounds,
    parse_rng,
    parse_start,
    warn_if_outside,
)

LOCAL_METHODS = {
    "quasisecant": QUASISECANT,
    "hooke-jeeves": HOOKE_JEEVES,
    "subgradient": SUBGRADIENT,
    **BUNDLE_METHODS,
}
MINIMAX_METHODS = ChainMap({"pmin": PMIN}, LOCAL_METHODS)


@accept_controls
def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    *,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    **controls: Unpack[Controls],
) -> OptimizeResult:
    """Find a local minimum of a function that need not be smooth.

    Parameters
    ----------
    fun : callable
        Objective function, ``fun(x, *args) -> float``, where `x` has shape (n,).
    x0 : array_like, shape (n,)
        Initial point. If it is outside `bounds`, it is clipped to them with a warning.
    args : tuple, optional
        Extra arguments passed to `fun` and `jac`.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        Any one subgradient, ``jac(x, *args) -> array_like, shape (n,)``. If True, `fun` returns
        ``(value, subgradient)``. A string selects a finite-difference scheme; the default is
        forward differences. "cs" is rejected if `fun` discards the imaginary part, as `abs` does.
    bounds : sequence or scipy.optimize.Bounds, optional
        A ``(min, max)`` pair for each variable, with None for no bound. `fun` is never called
        outside the bounds. Equal bounds fix a variable.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence of them, optional
        Constraints, as in `scipy.optimize.minimize`. `keep_feasible` requires a linear
        constraint and the default method.
    method : str, optional
        A method of the thesis, such as "quasisecant", "hooke-jeeves", "subgradient" or
        "proximal-bundle", or a name registered with `add_method`. If None (default), the
        library's recommended method is used.
    %(controls)s

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        The best point evaluated; any feasible point ranks above an infeasible one. It has these
        fields:

        x : ndarray, shape (n,)
            The best point.
        fun : float
            The objective value at `x`.
        %(result_fields)s
        maxcv : float
            The largest constraint violation at `x`. Only under constraints.
        penalized : OptimizeResult
            `x`, `fun`, `penalty` and `maxcv` at the minimum of the penalized objective. Only for
            a named method under constraints.
        stationarity, radius : float
            A convex combination of subgradients taken within `radius` of `x`, plus normals of the
            active constraints and bounds, has the norm `stationarity`. Both are NaN if the run
            stopped before its first test. Default method only.
        multipliers : ndarray
            The Lagrange multiplier of each constraint component, in the order given. Only for the
            default method under constraints.

    Raises
    ------
    ValueError
        If an argument is invalid.
    KeyboardInterrupt
        On Ctrl-C. The exception's `result` attribute holds the best point so far.
    """
    objective = UserFunction("fun", fun, jac, pack_args(fun, args))
    task = create_local_task(objective, x0, bounds, constraints, controls)
    objective.row_count = 1
    return run_task(task, LOCAL_METHODS, "LOCAL_SEARCH", controls)


@accept_controls
def minimax(
    fun: Callable[..., Any],
    x0: ArrayLike,
    *,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    absolute: bool = False,
    **controls: Unpack[Controls],
) -> OptimizeResult:
    """Find a local minimum of the maximum of several smooth functions.

    Parameters
    ----------
    fun : callable
        The m functions, or pieces: ``fun(x, *args) -> array_like, shape (m,)``.
    x0 : array_like, shape (n,)
        Initial point. If it is outside `bounds`, it is clipped to them with a warning.
    args : tuple, optional
        Extra arguments passed to `fun` and `jac`.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        Jacobian of the pieces, ``jac(x, *args) -> array_like, shape (m, n)``. If True, `fun`
        returns ``(pieces, jacobian)``. A string selects a finite-difference scheme; the default
        is forward differences.
    bounds : sequence or scipy.optimize.Bounds, optional
        A ``(min, max)`` pair for each variable, with None for no bound. `fun` is never called
        outside the bounds.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence of them, optional
        Constraints, as in `minimize`.
    absolute : bool, optional
        If True, minimize the maximum absolute value of the pieces. Default is False.
    method : str, optional
        Any method of `minimize`, "pmin" (which does not support constraints), or a name
        registered with `add_method`. If None (default), the library's recommended method is used.
    %(controls)s

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        The best point evaluated; any feasible point ranks above an infeasible one. It has these
        fields:

        x : ndarray, shape (n,)
            The best point.
        fun : float
            The maximum of the pieces at `x`, or of their absolute values.
        pieces : ndarray, shape (m,)
            All the pieces at `x`.
        %(result_fields)s
        maxcv, penalized, stationarity, radius, multipliers
            As in `minimize`.
    """
    objective = UserFunction("fun", fun, jac, pack_args(fun, args))
    task = create_local_task(objective, x0, bounds, constraints, controls)
    task.reduction = MAX_ABS if absolute else MAX
    if task.constraints and select_method(MINIMAX_METHODS, controls.get("method")) is PMIN:
        raise ValueError("method 'pmin' does not support constraints")
    return run_task(task, MINIMAX_METHODS, "LOCAL_SEARCH", controls)


def create_local_task(
    objective: UserFunction, x0: ArrayLike, bounds: Any, constraints: Any, controls: Controls
) -> Task:
    """Validate the arguments of a local solver, and return its task."""
    start = parse_start(x0)
    lower, upper = parse_bounds(bounds, start.size)
    warn_if_outside(start, lower, upper, stacklevel=4)
    rng = parse_rng(controls.get("rng"))
    task = Task(objective, np.clip(start, lower, upper), lower, upper, rng)
    set_constraints(task, constraints)
    task.result_type = Result
    task.has_history = True
    return task
