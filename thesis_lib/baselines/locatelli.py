"""SA, a baseline of chapter 3: a reconstruction of Locatelli's simulated annealing (2000).

The temperature and the sampling radius are small at points whose value is near the best value, and
large elsewhere. The formulas and constants that achieve this are this project's, not the paper's.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import Fraction, Method
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib.algorithms.annealing import (
    apply_metropolis_test,
    estimate_initial_temperature,
    sample_neighbor,
)


class Settings(NamedTuple):
    """Options of Locatelli's annealing. `min_gap` is the margin that counts as near the best."""

    cooling: Fraction = 0.9  # multiplies `min_gap` after every 10n trials
    epsilon: Fraction = 1e-8  # final `min_gap`, relative to its initial value


@compilable
def locatelli(f: Objective, x: Vector, settings: Settings, rng: Generator) -> bool:
    """Run Locatelli's simulated annealing from x. An iteration is 10n trials."""
    x, fx = f.find_finite_start(x, rng)
    f_best = fx
    f_scale = estimate_initial_temperature(f, x, fx, rng)
    min_gap = 1.0
    while min_gap > settings.epsilon and not f.stopped:
        for _ in range(10 * x.size):
            gap = min_gap + (fx - f_best) / f_scale
            y = sample_neighbor(f, x, 0.5 * min(1.0, np.sqrt(gap)), rng)
            fy = f.value(y)
            if apply_metropolis_test(fy - fx, 0.1 * f_scale * gap, rng):
                x = y
                fx = fy
                f_best = min(f_best, fy)
        min_gap *= settings.cooling
        f.end_iteration()
    return True


LOCATELLI = Method(locatelli, Settings, "epsilon")
