"""The one number that a method minimises, from the rows that the user's functions give."""

from typing import Any

import numpy as np

from thesis_lib._core.arrays import Indices, Vector
from thesis_lib._core.result import compute_residuals
from thesis_lib._core.task import MAX, NORM, Task


def reduce(task: Task, x: Any, pieces: Any) -> Any:
    """f from the objective's rows, at one point or at several."""
    if task.reduction < NORM:
        return (pieces if task.reduction <= MAX else np.abs(pieces)).max(axis=-1)
    pieces = compute_residuals(task, x, pieces)
    return np.sqrt(np.vecdot(pieces, pieces))


def reduce_subgradient(
    task: Task, x: Vector, pieces: Vector, jacobian: Any, free: Indices
) -> Vector:
    """Of f, from the Jacobian of those rows by the free variables."""
    if task.reduction < NORM:  # section 2.5: the gradient of an active piece
        signs = np.where((pieces < 0) & (task.reduction > MAX), -1.0, 1.0)
        active = (signs * pieces).argmax()
        return signs[active] * jacobian[active]
    residual = compute_residuals(task, x, pieces)
    from_rows = np.where(residual == pieces, pieces, 0.0)
    from_bounds = (residual - from_rows)[free] if task.complementary else 0.0
    return (from_rows @ jacobian + from_bounds) / (reduce(task, x, pieces) or 1.0)
