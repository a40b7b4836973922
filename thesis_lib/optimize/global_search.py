"""Global minimization in a box: `minimize_global`."""

import numbers
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import OptimizeResult

from thesis_lib._core.arrays import Vector
from thesis_lib._core.task import Task
from thesis_lib._core.user_function import COMPLEX_STEP, UserFunction
from thesis_lib.algorithms.annealing import ANNEALING
from thesis_lib.algorithms.differential_evolution import DIFFERENTIAL_EVOLUTION
from thesis_lib.algorithms.gahj import GAHJ
from thesis_lib.algorithms.genetic import GENETIC
from thesis_lib.algorithms.hqsm import HQSM
from thesis_lib.baselines.fsa import FSA
from thesis_lib.baselines.locatelli import LOCATELLI
from thesis_lib.baselines.sahps import SAHPS
from thesis_lib.optimize.constraints import set_constraints
from thesis_lib.optimize.controls import Controls, accept_controls, run_task
from thesis_lib.optimize.plotting import Result
from thesis_lib.optimize.validation import (
    parse_bounds,
    parse_numbers,
    parse_rng,
    parse_start,
    unpack_args,
    warn_if_outside,
)

GLOBAL_METHODS = {
    "hqsm": HQSM,
    "gahj": GAHJ,
    "ga": GENETIC,
    "de": DIFFERENTIAL_EVOLUTION,
    "sa": ANNEALING,
    "sa-locatelli": LOCATELLI,
    "sahps": SAHPS,
    "fsa": FSA,
}


@accept_controls
def minimize_global(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: Any = (),
    x0: ArrayLike | None = None,
    jac: Any = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    workers: Any = 1,
    vectorized: bool = False,
    **controls: Unpack[Controls],
) -> OptimizeResult:
    """Search a box for the global minimum of a function that need not be smooth.

    The default method uses all of `maxfev` or `maxtime` if either is given. Otherwise it stops
    after a long period without improvement. `success` does not prove that the minimum is global.

    Parameters
    ----------
    fun : callable
        Objective function, ``fun(x, *args) -> float``, where `x` has shape (n,).
    bounds : sequence or scipy.optimize.Bounds
        A finite ``(min, max)`` pair for each variable. `fun` is never called outside the bounds.
    args : tuple, optional
        Extra arguments passed to `fun` and `jac`.
    x0 : array_like, shape (n,), optional
        Initial point; by default it is sampled uniformly. If it is outside `bounds`, it is
        clipped to them with a warning.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        Any one subgradient, ``jac(x, *args) -> array_like, shape (n,)``. If True, `fun` returns
        ``(value, subgradient)``. A string selects a finite-difference scheme; the default is
        forward differences.
    constraints : dict, LinearConstraint, NonlinearConstraint or a sequence of them, optional
        Constraints, as in `scipy.optimize.minimize`. `keep_feasible` is not supported.
    integrality : array_like of bool, shape (n,), optional
        True for each integer variable; `fun` receives only integer values of it. Requires the
        default method.
    workers : int or map-like callable, optional
        Number of processes (-1 for all cores), or a function such as ``pool.map``, used to
        evaluate populations and finite differences. The result does not depend on it.
        Default is 1.
    vectorized : bool, optional
        If True, `fun` and the nonlinear constraints accept an array of shape (n, S), with one
        column per point. Incompatible with `workers`, ``jac=True`` and ``jac="cs"``.
        Default is False.
    method : str, optional
        "hqsm", "gahj", "ga", "de", "sa", "sa-locatelli", "sahps", "fsa", or a name registered
        with `add_method`. If None (default), the library's recommended method is used.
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
        maxcv, penalized
            Under constraints, as in `minimize`.
        xl : ndarray, shape (k, n)
            The distinct local minima found, best first. Default method only.
        funl : ndarray, shape (k,)
            The objective values at `xl`. Default method only.
        nsearches : int
            Number of local searches. Default method only.
        nhits : int
            Number of local searches that ended at the best point or value. Default method only.
    """
    start = None if x0 is None else parse_start(x0)
    lower, upper = parse_bounds(bounds, None if start is None else start.size)
    is_finite = np.isfinite(upper - lower)
    if not is_finite.all():
        index = is_finite.argmin()
        raise ValueError(
            "bounds must be finite for a global search; "
            f"got ({lower[index]}, {upper[index]}) at index {index}"
        )
    rng = parse_rng(controls.get("rng"))
    if start is None:
        start = lower + rng.random(lower.size) * (upper - lower)
    else:
        warn_if_outside(start, lower, upper, stacklevel=3)
    is_integer = _parse_integrality(integrality, lower.size, controls.get("method"))
    _round_integer_bounds(lower, upper, is_integer)
    start = np.where(is_integer, np.rint(start) + 0.0, start)  # adding 0.0 turns -0.0 into 0.0

    objective = UserFunction("fun", fun, jac, unpack_args(fun, args))
    objective.row_count = 1
    task = Task(objective, np.clip(start, lower, upper), lower, upper, rng)
    set_constraints(task, constraints)
    task.workers = _parse_workers(workers)
    task.is_global = True
    task.is_integer = is_integer
    task.result_type = Result
    task.has_history = True
    if vectorized:
        _enable_vectorization(task)

    result = run_task(task, GLOBAL_METHODS, "GLOBAL_SEARCH", controls)
    if controls.get("method") is None and "xl" not in result:
        _add_local_minima_fields(result)
    return result


def _parse_integrality(integrality: Any, n: int, method: str | None) -> NDArray[np.bool_]:
    """Return a mask of the integer variables."""
    flags = parse_numbers("integrality", False if integrality is None else integrality).ravel()
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"integrality must contain only True or False; got {integrality!r}")
    if flags.size not in (1, n):
        raise ValueError(f"integrality has {flags.size} entries for {n} variables")
    if flags.any() and method is not None:
        raise ValueError(f"integrality requires the default method; got method={method!r}")
    return np.broadcast_to(flags == 1, n)


def _round_integer_bounds(lower: Vector, upper: Vector, is_integer: NDArray[np.bool_]) -> None:
    """Round the bounds of the integer variables inward, in place."""
    lower[is_integer] = np.ceil(lower[is_integer])
    upper[is_integer] = np.floor(upper[is_integer])
    empty_indices = np.flatnonzero(lower > upper)
    if empty_indices.size:
        raise ValueError(
            f"integrality is True, but bounds contain no integer at index {empty_indices[0]}"
        )


def _parse_workers(workers: Any) -> Any:
    if callable(workers) or (isinstance(workers, numbers.Integral) and workers != 0):
        return workers
    raise ValueError(f"workers must be a nonzero integer or a map-like callable; got {workers!r}")


def _enable_vectorization(task: Task) -> None:
    """Mark the functions of `task` as vectorized, or raise ValueError if an argument conflicts."""
    if task.workers != 1:
        raise ValueError(f"workers must be 1 with vectorized=True; got {task.workers!r}")
    for function in task.functions:
        if function.jac is True or function.derivative_source == COMPLEX_STEP:
            raise ValueError(
                f"with vectorized=True, {function.jac_name} cannot be {function.jac!r}"
            )
        function.vectorized = True


def _add_local_minima_fields(result: OptimizeResult) -> None:
    """Add the default method's fields to the result of a run that ended at its first point."""
    minimum_count = 1 if result.history.feasible[-1:].any() else 0
    result.update(
        xl=result.x[np.newaxis][:minimum_count].copy(),
        funl=np.full(minimum_count, result.fun),
        nsearches=0,
        nhits=0,
    )
