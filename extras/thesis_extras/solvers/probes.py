"""Look around a point with the thesis's quasisecants, which pass shallow stationary points."""

from collections.abc import Callable

import numpy as np

from thesis_extras.evaluation.evaluator import Evaluator, Point
from thesis_lib._core.arrays import Vector, compute_norm
from thesis_lib.algorithms.hull import nearest_point

_DESCENT = 0.2  # c₁ of the test (2.4)


def probe_sphere(
    evaluator: Evaluator,
    centre: Point,
    radii: Vector | float,
    direction: Vector,
    gradient: Callable[[Point], Vector | None],
    count: int,
) -> Point:
    """Algorithm 2.3.1 on the ellipsoid with those radii. Returns its last probe, lower or not."""
    slopes: list[Vector] = []
    trial = evaluator.at(centre.x + radii * direction / compute_norm(direction))
    while len(slopes) < count and (g := gradient(trial)) is not None:
        slopes.append(radii * g)
        shortest = nearest_point(np.array(slopes))[0]
        if not (length := compute_norm(shortest)) > 0:
            break
        trial = evaluator.at(centre.x - radii * shortest / length)
        if trial.f < centre.f - _DESCENT * length:
            break
    return trial
