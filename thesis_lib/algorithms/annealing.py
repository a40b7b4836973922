"""Simulated annealing as in section 1.3.2, and the parts that its variants share."""

import math
from typing import NamedTuple

from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import AUTO, Count, Fraction, Method
from thesis_lib._core.trace import Step
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.elementary import exp, log
from thesis_lib._numerics.vectors import sample_direction


class Settings(NamedTuple):
    """Options of simulated annealing. The thesis gives no values, and no rule for trial points."""

    cooling: Fraction = 0.9
    epoch: Count = AUTO  # trials at each temperature; 10n by default
    final_temperature: Fraction = 1e-8  # relative to the initial temperature


@compilable
def apply_metropolis_test(increase: float, temperature: float, rng: Generator) -> bool:
    """Return whether to accept a trial point that raises f by `increase`, by (1.39)."""
    return increase <= 0 or rng.random() < exp(-increase / temperature)


@compilable
def shift_point(f: Objective, x: Vector, step: float, direction: Vector) -> Vector:
    """Return x moved by `step` box widths along `direction`, and clipped to the box."""
    return f.clip(x + step * direction * (f.upper - f.lower))


@compilable
def sample_neighbor(f: Objective, x: Vector, radius: float, rng: Generator) -> Vector:
    """Return a random point of the box within `radius` box widths of x."""
    direction = sample_direction(rng, x.size)
    return shift_point(f, x, radius * rng.random(), direction)


@compilable
def estimate_initial_temperature(f: Objective, x: Vector, fx: float, rng: Generator) -> float:
    """Return the temperature at which a typical uphill trial is accepted with probability 0.9."""
    total_change = 0.0
    sample_count = 0
    for _ in range(5):
        change = abs(f.value(sample_neighbor(f, x, 0.1, rng)) - fx)
        if change < math.inf:
            total_change += change
            sample_count += 1
    return total_change / sample_count / -log(0.9) if total_change > 0 else 1.0


@compilable
def annealing(f: Objective, x: Vector, settings: Settings, rng: Generator) -> bool:
    """Run simulated annealing from x. An iteration is one temperature level."""
    x, fx = f.find_finite_start(x, rng)
    initial_temperature = estimate_initial_temperature(f, x, fx, rng)
    relative_temperature = 1.0
    radius = 0.5
    epoch = settings.epoch or 10 * x.size
    while relative_temperature > settings.final_temperature and not f.stopped:
        f.set_trace_step(Step.TRIAL_POINT, radius)
        temperature = relative_temperature * initial_temperature
        accepted_count = 0
        for _ in range(epoch):
            y = sample_neighbor(f, x, radius, rng)
            fy = f.value(y)
            if apply_metropolis_test(fy - fx, temperature, rng):
                x = y
                fx = fy
                accepted_count += 1
        # Adapt the radius toward an acceptance rate of 0.4.
        radius = min(1.0, radius * (0.6 + accepted_count / epoch))
        relative_temperature *= settings.cooling
        f.end_iteration()
    return True


ANNEALING = Method(annealing, Settings, "final_temperature")
