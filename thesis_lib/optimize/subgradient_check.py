"""Check a user's subgradient, since an incorrect one is the most common cause of failure."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from thesis_lib._core.arrays import EPS, Vector
from thesis_lib._core.options import check_count
from thesis_lib._core.user_function import UserFunction
from thesis_lib.optimize.validation import pack_args, parse_bounds, parse_rng, parse_start

_MAX_RELATIVE_ERROR = 1e-4

# These are relative to the scale of each variable.
_SAMPLING_RADII = (0.01, 0.1, 1.0)
_DOUBLE_PRECISION_STEPS = (1e-4, 1e-6, 1e-8)
_LOW_PRECISION_STEPS = (1e-2, 1e-3, 1e-4)


def check_subgradient(
    fun: Callable[..., Any],
    jac: Any,
    x0: ArrayLike,
    *,
    args: Any = (),
    bounds: Any = None,
    samples: int = 10,
    rng: Any = 0,
) -> OptimizeResult:
    """Compare `jac` with finite differences of `fun` at random points around `x0`.

    A derivative passes if it matches the forward or the backward difference at any of three step
    sizes, so a kink causes no false positive.

    Parameters
    ----------
    fun : callable
        The function, ``fun(x, *args)``. It returns a float or an array of shape (m,).
    jac : callable or True
        The subgradient or Jacobian to check, ``jac(x, *args)``, of shape (n,) or (m, n). If True,
        `fun` returns ``(value, derivative)``.
    x0 : array_like, shape (n,)
        Center of the sampled region. It also sets the scale of each variable.
    args : tuple, optional
        Extra arguments passed to `fun` and `jac`.
    bounds : sequence or scipy.optimize.Bounds, optional
        A ``(min, max)`` pair for each variable, with None for no bound. `fun` is never called
        outside the bounds.
    samples : int, optional
        Number of random points. Default is 10.
    rng : int, numpy.random.Generator or None, optional
        Seed or generator. Default is 0.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        It has these fields:

        success : bool
            Whether `error` is at most 1e-4.
        message : str
            Description of the outcome.
        error : float
            The largest relative error of a derivative.
        x : ndarray, shape (n,)
            The point with that error.
        index : int
            The index of the variable with that error.

    Raises
    ------
    ValueError
        If an argument is invalid, or if `fun` is not finite at any sampled point.
    """
    if not (callable(jac) or jac is True):
        raise ValueError(f"jac must be callable or True; got {jac!r}")
    function = UserFunction("fun", fun, jac, pack_args(fun, args))
    start = parse_start(x0)
    generator = parse_rng(rng)
    lower, upper = parse_bounds(bounds, start.size)
    start = np.clip(start, lower, upper)
    if start.any():
        scales = np.maximum(np.abs(start), 0.1 * np.abs(start).max())
    else:
        scales = np.ones(start.size)

    result = OptimizeResult(error=-1.0)
    for sample_index in range(int(check_count("samples", samples))):
        radius = scales * _SAMPLING_RADII[sample_index % len(_SAMPLING_RADII)]
        x = generator.uniform(np.maximum(start - radius, lower), np.minimum(start + radius, upper))
        errors = _compute_relative_errors(function, x, scales, lower, upper)
        if errors is not None and errors.max() > result.error:
            result.update(error=float(errors.max()), x=x, index=int(errors.argmax()))
    if result.error < 0:
        raise ValueError(f"fun was not finite at any of the {samples} points sampled around x0")

    result.success = result.error <= _MAX_RELATIVE_ERROR
    if result.success:
        result.message = "jac agrees with finite differences."
    else:
        result.message = (
            f"jac is wrong in the derivative by x[{result.index}]: off by {result.error:.2%} at x."
        )
    return result


def _compute_relative_errors(
    function: UserFunction, x: Vector, scales: Vector, lower: Vector, upper: Vector
) -> Vector | None:
    """Return the largest relative error in each column of the Jacobian at `x`.

    Return None if the function is not finite at `x`.
    """
    fx = np.atleast_1d(function.evaluate(x))
    if not np.isfinite(fx).all():
        return None
    jacobian = function.evaluate_jacobian(x)
    relative_steps = _DOUBLE_PRECISION_STEPS if function.roundoff == 1 else _LOW_PRECISION_STEPS
    errors = np.zeros(x.size)
    for i in np.flatnonzero(lower < upper):
        row_errors = np.full(fx.size, np.inf)  # the minimum over the steps
        for step in np.outer(relative_steps, [scales[i], -scales[i]]).ravel():
            y = x.copy()
            y[i] = np.clip(x[i] + step, lower[i], upper[i])
            with np.errstate(all="ignore"):
                h = y[i] - x[i]
                slope = (function.evaluate(y) - fx) / h
                rounding_error = 4 * EPS * function.roundoff * np.abs(fx / h)
                excess_error = np.abs(slope - jacobian[:, i]) - rounding_error
                min_slope_scale = 1e-3 * np.abs(jacobian * scales).max(axis=1) / scales[i]
                slope_scale = np.maximum(np.abs(slope), min_slope_scale)
                step_errors = np.where(excess_error <= 0, 0, excess_error / slope_scale)
                row_errors = np.fmin(row_errors, step_errors)
        errors[i] = row_errors.max()
    return errors
