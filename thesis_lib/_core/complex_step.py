"""Reject `jac="cs"` for a function that discards the imaginary part, as `abs` does."""

import numpy as np

from thesis_lib._core.arrays import EPS, Vector
from thesis_lib._core.state import Counts
from thesis_lib._core.task import Task
from thesis_lib._core.user_function import COMPLEX_STEP, IMAGINARY_STEP, UserFunction

# Both are relative to the scales of the variables. The offset avoids any kink at x.
_RELATIVE_OFFSET = 1e-3
_RELATIVE_STEP = 1e-6
# A discrepancy is significant above this multiple of the finite difference's error estimate.
_ERROR_MARGIN = 100
_MAX_ATTEMPTS = 3  # noise or a kink can make a single attempt fail
_EVALUATIONS_PER_ATTEMPT = 3


def check_complex_steps(task: Task, x: Vector, counts: Counts, maxfev: int) -> None:
    """Raise ValueError if a complex-step derivative near `x` contradicts finite differences.

    The check ends early if it would exhaust `maxfev` or leave the task's feasible region.
    """
    scales = np.minimum(np.where(x != 0, np.abs(x), 1.0), task.upper - task.lower)
    if task.is_integer is not None:
        scales = scales * ~task.is_integer
    inward_direction = np.where(task.upper - x < x - task.lower, -scales, scales)

    for function in task.functions:
        if function.derivative_source != COMPLEX_STEP:
            continue
        for attempt in range(_MAX_ATTEMPTS):
            direction = inward_direction * np.random.default_rng(attempt).uniform(0.5, 1, x.size)
            x_backward = x + (_RELATIVE_OFFSET - _RELATIVE_STEP) * direction
            x_center = x + _RELATIVE_OFFSET * direction
            x_forward = x + (_RELATIVE_OFFSET + _RELATIVE_STEP) * direction
            if counts.nfev + _EVALUATIONS_PER_ATTEMPT >= maxfev:
                return
            if not all(map(task.is_in_feasible_region, (x_backward, x_forward))):
                return
            if function is task.objective:
                counts.nfev += _EVALUATIONS_PER_ATTEMPT
            if _is_derivative_consistent(function, x_backward, x_center, x_forward, direction):
                break
        else:
            raise ValueError(
                f"{function.jac_name} cannot be 'cs': the complex-step derivative of "
                f"{function.name} disagrees with finite differences, which happens if it uses "
                "abs, a norm or float(). Omit the argument, or pass a callable"
            )


def _is_derivative_consistent(
    function: UserFunction,
    x_backward: Vector,
    x_center: Vector,
    x_forward: Vector,
    direction: Vector,
) -> bool:
    """Return whether the complex step along `direction` agrees with the central difference."""
    f_backward = function.evaluate(x_backward)
    f_forward = function.evaluate(x_forward)
    f_center = np.ravel(function.fun(x_center + 1j * IMAGINARY_STEP * direction, *function.args))
    with np.errstate(all="ignore"):
        difference = f_forward - f_backward
        second_difference = f_backward + f_forward - 2 * f_center.real
        rounding_error = EPS * function.roundoff * np.abs(f_center.real)
        error_estimate = np.abs(second_difference) + rounding_error + 1e-5 * np.abs(difference)
        discrepancy = difference - 2 * _RELATIVE_STEP * f_center.imag / IMAGINARY_STEP
    return not (np.abs(discrepancy) > _ERROR_MARGIN * error_estimate).any()
