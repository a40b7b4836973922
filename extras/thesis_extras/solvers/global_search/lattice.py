"""A local search on integers, and whether it has room to work."""

from typing import Any

import numpy as np

from thesis_extras.evaluation.differences import change_along_axes
from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_lib._core.arrays import Matrix


def walk(evaluator: Evaluator, point: Point) -> Point:
    """Along each axis in turn, doubling the step while it pays, until no step of one does."""

    def rank(one: Point) -> tuple[float, float]:
        return (0.0 if one.violation <= 1 else evaluator.violations(one.rows).sum()), one.f

    n, idle, turn = point.x.size, 0, 0
    while idle < n:
        before, axis = point, np.arange(n) == turn % n
        for step in (1.0, -1.0):
            while ((y := evaluator.clip(point.x + step * axis)) != point.x).any():
                trial = evaluator.at(y)
                if not (trial.f < np.inf and rank(trial) < rank(point)):
                    break
                point, step = trial, 2 * step
            if point is not before:
                break
        idle, turn = idle + 1 if point is before else 0, turn + 1
    evaluator.end_iteration()
    return point


def is_isolated(evaluator: Evaluator, point: Point) -> bool:
    """Whether an equality keeps some integer from changing by one, even with another.

    No neighbour can then show that the point is a minimum. It calls only the constraints.
    """
    n, wanted = point.x.size, list(range(1, len(evaluator.functions)))
    if not (evaluator.integers.size and wanted):
        return False
    ends = [evaluator.clip(point.x + step) for step in (1.0, -1.0)]
    steps = np.vstack([change_along_axes(evaluator, point, one, wanted) for one in ends])
    owners, has_room = np.tile(np.arange(n), 2), np.hstack(ends) != np.tile(point.x, 2)
    steps, owners = steps[has_room], owners[has_room]
    involves = steps[:, evaluator.pieces :] != 0

    def are_met(changes: Matrix) -> Any:
        return evaluator.violations(point.rows + changes) <= evaluator.tolerances

    # However an equality is written, none of its variables can change alone.
    is_loose = ~np.isin(owners, evaluator.integers)
    is_loose |= np.isin(owners, owners[are_met(steps).all(axis=1)])
    is_rigid = ~involves[is_loose].any(axis=0)
    stuck = set(owners[involves[:, is_rigid].any(axis=1)])
    for owner, step in zip(owners, steps, strict=True):
        if are_met(step + steps[owners != owner])[:, is_rigid].all(axis=1).any():
            stuck.discard(owner)
    return bool(stuck)
