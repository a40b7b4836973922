"""An interior-point approach to a complementarity problem.

Semismooth steps free variables from their bounds one layer at a time, which on a fine grid can
take thousands of steps. From the interior, all of them move at once.
"""

import math

import numpy as np

from thesis_extras.evaluation.evaluator import Point
from thesis_extras.solvers.linear_steps import least_squares, plus_diagonal
from thesis_extras.solvers.newton_systems import Equations

_MOST_STEPS = 100
_REDUCTION = 1e-14  # of the residual, after which Newton steps can finish


def follow_central_path(system: Equations, point: Point) -> Point:
    """Drive each product of slack and multiplier to zero at the same pace."""
    evaluator, free, x = system.evaluator, system.evaluator.run.free_indices, point.x
    bounds = np.array([evaluator.lower, evaluator.upper])
    side, index = np.nonzero(np.isfinite(bounds))
    signs, limits = 1.0 - 2 * side, bounds[side, index]
    margin = np.minimum(
        0.1 * system.units * max(1.0, np.abs(x / system.units).max()), (bounds[1] - bounds[0]) / 3
    )
    point = evaluator.at(np.clip(x, bounds[0] + margin, bounds[1] - margin))
    if index.size == 0 or point.f == math.inf:
        return point
    multipliers, length = np.full(index.size, np.abs(point.rows).max() or 1.0), 1.0
    first = point.f
    for _ in range(_MOST_STEPS):
        rows, matrix = point.rows[free], system.user_jacobian(point)
        slacks = signs * (point.x[index] - limits)
        if slacks.min() <= 0:
            break
        goal = (0.05 if length > 0.7 else 0.3) * np.mean(slacks * multipliers)
        stiffness = np.bincount(index, multipliers / slacks, x.size)
        push = np.bincount(index, signs * goal / slacks, x.size)
        step = least_squares(plus_diagonal(matrix[free], stiffness), push - rows, 0.0)
        if step is None:
            break
        change = (goal - multipliers * signs * step[index]) / slacks - multipliers
        fastest = max((-signs * step[index] / slacks).max(), (-change / multipliers).max())
        length = 0.995 / max(fastest, 0.995)
        if length < 1e-3 or (trial := evaluator.at(point.x + length * step)).f == math.inf:
            break
        point, multipliers = trial, multipliers + length * change
        evaluator.end_iteration()
        if evaluator.best.f <= max(1e-3 * evaluator.task.residual_tolerance, _REDUCTION * first):
            break
    return point
