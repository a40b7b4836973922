"""Nonsmooth equations: `root` and `solve_complementarity`."""

from collections.abc import Callable
from typing import Any, Unpack

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from thesis_lib._core.options import check_positive
from thesis_lib._core.task import NORM, Task
from thesis_lib._core.user_function import UserFunction
from thesis_lib.algorithms.quasisecant_root import QUASISECANT_ROOT
from thesis_lib.optimize.controls import Controls, accept_controls, run_task
from thesis_lib.optimize.local import create_local_task
from thesis_lib.optimize.validation import pack_args, parse_start

ROOT_METHODS = {"quasisecant": QUASISECANT_ROOT}

# Default `tol` of a named method. The thesis tests for a residual of exactly zero.
_NAMED_METHOD_TOLERANCE = 1e-8


@accept_controls
def root(
    fun: Callable[..., Any],
    x0: ArrayLike,
    *,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    **controls: Unpack[Controls],
) -> OptimizeResult:
    """Solve a system of equations ``fun(x) = 0``, which need not be smooth or square.

    Parameters
    ----------
    fun : callable
        Residual function, ``fun(x, *args) -> array_like, shape (m,)``.
    x0 : array_like, shape (n,)
        Initial point. If it is outside `bounds`, it is clipped to them with a warning.
    args : tuple, optional
        Extra arguments passed to `fun` and `jac`.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        Jacobian, ``jac(x, *args)``, as a dense or sparse matrix of shape (m, n). At a kink, the
        Jacobian of either side is valid. If True, `fun` returns ``(residual, jacobian)``.
        A string selects a finite-difference scheme; the default is forward differences.
    bounds : sequence or scipy.optimize.Bounds, optional
        A ``(min, max)`` pair for each variable, with None for no bound. `fun` is never called
        outside the bounds.
    method : str, optional
        "quasisecant", or a name registered with `add_method`. If None (default), the library's
        Newton method is used.
    %(controls)s

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        The evaluated point with the smallest residual norm. It has these fields:

        x : ndarray, shape (n,)
            The solution.
        fun : ndarray, shape (m,)
            The residual at `x`.
        %(result_fields)s

    Notes
    -----
    With `tol` or `target`, `success` means that the Euclidean norm of the residual is at most that
    value. A named method defaults to ``tol=1e-8``. Otherwise `success` means that the remaining
    Newton step is negligible, or that the residual has reached its rounding error or noise.
    """
    function = UserFunction("fun", fun, jac, pack_args(fun, args))
    task = create_local_task(function, x0, bounds, (), controls)
    return _solve_equations(task, controls)


@accept_controls
def solve_complementarity(
    fun: Callable[..., Any],
    x0: ArrayLike,
    *,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    **controls: Unpack[Controls],
) -> OptimizeResult:
    """Solve a complementarity problem: find x ≥ 0 with fun(x) ≥ 0 and x · fun(x) = 0.

    With `bounds`, the problem is the mixed one: each component of ``fun(x)`` must be zero, or
    positive where x is at its lower bound, or negative where x is at its upper bound.

    Parameters
    ----------
    fun : callable
        The function, ``fun(x, *args) -> array_like, shape (n,)``. It need not be smooth.
    x0 : array_like, shape (n,)
        Initial point. It is clipped to the bounds, with a warning if `bounds` is given.
    args : tuple, optional
        Extra arguments passed to `fun` and `jac`.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        Jacobian, ``jac(x, *args)``, as a dense or sparse matrix of shape (n, n). At a kink, the
        Jacobian of either side is valid. If True, `fun` returns ``(values, jacobian)``.
        A string selects a finite-difference scheme; the default is forward differences.
    bounds : sequence or scipy.optimize.Bounds, optional
        A ``(min, max)`` pair for each variable, with None for no bound. Default is ``(0, None)``
        for every variable. `fun` is never called outside the bounds.
    method : str, optional
        "quasisecant", or a name registered for "root" with `add_method`. If None (default), the
        library's Newton method is used.
    %(controls)s

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        The evaluated point with the smallest residual norm. `success` has the same meaning as in
        `root`. It has these fields:

        x : ndarray, shape (n,)
            The solution.
        fun : ndarray, shape (n,)
            The residual at `x`. For the default bounds it is ``minimum(x, fun(x))``.
        %(result_fields)s
    """
    function = UserFunction("fun", fun, jac, pack_args(fun, args))
    if bounds is None:
        x0 = parse_start(x0).clip(0)  # without a warning, since negative starts are customary
        bounds = [(0, None)]
    task = create_local_task(function, x0, bounds, (), controls)
    task.complementary = True
    function.row_count = task.x0.size
    return _solve_equations(task, controls)


def _solve_equations(task: Task, controls: Controls) -> OptimizeResult:
    """Minimize the norm of the residual, with `tol` as the norm that counts as a solution."""
    task.reduction = NORM
    tol = controls.get("tol")
    has_named_method = controls.get("method") is not None
    task.has_user_target = tol is not None
    if tol is not None:
        task.residual_tolerance = check_positive("tol", tol)
    elif has_named_method:
        task.residual_tolerance = _NAMED_METHOD_TOLERANCE
    # The default method continues past the tolerance, since one more step gains several digits.
    if has_named_method:
        task.target = task.residual_tolerance
    return run_task(task, ROOT_METHODS, "NEWTON", controls | {"tol": None})
