"""FSA, a baseline of chapter 4: a reconstruction of Hedar and Fukushima's filter annealing (2006).

Each point has two criteria: its value f and its squared constraint violation G. A trial point that
no filter entry dominates is accepted; any other must pass the Metropolis test. Annealing restarts
from points spread over the box, and a simplex search refines the best point. The constants are this
project's, not the paper's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.options import Count, Fraction, Method, Positive
from thesis_lib._evaluation.counting import set_penalty
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import copy_vector, sample_point
from thesis_lib.algorithms.annealing import (
    apply_metropolis_test,
    estimate_initial_temperature,
    shift_point,
)
from thesis_lib.baselines.nelder_mead import nelder_mead
from thesis_lib.baselines.sahps import approximate_descent_direction

_FILTER_CAPACITY = 200


class Settings(NamedTuple):
    """Options of FSA."""

    starts: Count = 20
    cooling: Fraction = 0.9
    final_temperature: Fraction = 1e-5  # relative to the initial temperature
    epsilon: Positive = 1e-12  # tolerance of the final simplex searches


@compilable
def _update_filter(entries: Matrix, size: int, f: float, g: float) -> int:
    """Insert (f, G) in the filter and return its new size, or 0 if an entry dominates the pair.

    Entries that the pair dominates are removed. In a full filter it replaces the largest G.
    """
    for k in range(size):
        if entries[k, 0] <= f and entries[k, 1] <= g:
            return 0
    retained_count = 0
    worst_index = 0
    for k in range(size):
        if entries[k, 0] < f or entries[k, 1] < g:
            copy_vector(entries[retained_count], entries[k])
            if entries[retained_count, 1] > entries[worst_index, 1]:
                worst_index = retained_count
            retained_count += 1
    index = retained_count if retained_count < len(entries) else worst_index
    entries[index, 0] = f
    entries[index, 1] = g
    return min(retained_count + 1, len(entries))


@compilable
def _run_annealing(
    f: Objective,
    x: Vector,
    filter_entries: Matrix,
    filter_size: int,
    temperature_scale: float,
    settings: Settings,
    rng: Generator,
) -> int:
    """Anneal from x, and return the new size of the filter.

    `temperature_scale` multiplies the estimated initial temperature.
    """
    x, x_merit = f.find_finite_start(x, rng)
    fx = f.last.f
    gx = f.last.penalty
    initial_temperature = estimate_initial_temperature(f, x, x_merit, rng)
    relative_temperature = temperature_scale
    radius = 0.5 * math.sqrt(temperature_scale)
    while relative_temperature > temperature_scale * settings.final_temperature and not f.stopped:
        temperature = relative_temperature * initial_temperature
        for _ in range(2 * x.size):
            is_infeasible = gx > 0
            reference_value = gx if is_infeasible else x_merit
            d = approximate_descent_direction(f, x, reference_value, is_infeasible, 2, rng)
            y = shift_point(f, x, radius * rng.random(), d)
            y_merit = f.value(y)
            if y_merit == math.inf:
                continue
            fy = f.last.f
            gy = f.last.penalty
            new_size = _update_filter(filter_entries, filter_size, fy, gy)
            is_nondominated = new_size > 0
            if is_nondominated:
                filter_size = new_size
            if is_nondominated or apply_metropolis_test(max(fy - fx, gy - gx), temperature, rng):
                x = y
                x_merit = y_merit
                fx = fy
                gx = gy
        relative_temperature *= settings.cooling
        radius *= math.sqrt(settings.cooling)
        f.end_iteration()
    return filter_size


@compilable
def fsa(f: Objective, x: Vector, settings: Settings, rng: Generator) -> bool:
    """Run FSA from x. An iteration is one temperature level."""
    set_penalty(f.state, 1.0, True)
    filter_entries = np.empty((_FILTER_CAPACITY, 2))
    filter_size = 0
    for _ in range(settings.starts):  # diversification
        if f.stopped:
            return False
        filter_size = _run_annealing(f, x, filter_entries, filter_size, 1.0, settings, rng)
        x = sample_point(rng, f.lower, f.upper)
    _run_annealing(f, f.best, filter_entries, filter_size, 1e-3, settings, rng)  # intensification
    x = f.best
    f_scale = 1 + abs(f.best_value)
    for weight in (1e2, 1e4, 1e6, 1e8, 1e10):
        if not f.stopped:
            set_penalty(f.state, weight * f_scale, True)
            x = nelder_mead(f, x, 0.01, settings.epsilon, 1000 * x.size)
    return True


FSA = Method(fsa, Settings, "epsilon")
