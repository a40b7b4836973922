"""Differential evolution as in section 1.3.2: the best member plus two difference vectors."""

import math
from functools import partial
from typing import Annotated, NamedTuple

from numpy.random import Generator

from thesis_lib._core.arrays import Indices, Vector
from thesis_lib._core.options import AUTO, Method, PopulationSize, Positive, Range, Rate
from thesis_lib._core.trace import Step
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import copy_vector, sample_index
from thesis_lib.algorithms.genetic import (
    REFLECT,
    Population,
    create_population,
    initialize_population,
    repair_gene,
)


class Settings(NamedTuple):
    """Options of differential evolution. The thesis gives no values."""

    popu_size: PopulationSize = AUTO  # 10n by default
    F: Annotated[float, Range("above 0 and at most 1.2", lambda value: 0 < value <= 1.2)] = 0.5
    CR: Rate = 0.9
    epsilon: Positive = 1e-9  # tolerance on the range of the members' values, relative to 1 + |f|


@compilable
def _sample_four_indices(order: Indices, rng: Generator) -> None:
    """Move four distinct random entries to the front of `order`, by a partial shuffle."""
    for k in range(4):
        j = k + sample_index(rng, order.size - k)
        order[k], order[j] = order[j], order[k]


@compilable
def differential_evolution(
    f: Objective, x: Vector, settings: Settings, population: Population, rng: Generator
) -> bool:
    """Run differential evolution, and return whether the population converged."""
    initialize_population(f, population, x, rng)
    members = population.members
    values = population.values
    size = len(members)
    trials = population.pool[:size]
    order = population.order[:size]
    f.set_trace_step(Step.GENERATION, math.nan)
    while not f.stopped:
        best_index = values.argmin()
        if values.max() - values[best_index] <= settings.epsilon * (1 + abs(values[best_index])):
            return True
        for k in range(size):
            _sample_four_indices(order, rng)
            x1 = members[order[0]]
            x2 = members[order[1]]
            x3 = members[order[2]]
            x4 = members[order[3]]
            u = members[best_index] + settings.F * (x1 - x2 + x3 - x4)  # mutation
            beta = sample_index(rng, x.size)
            for i in range(x.size):  # crossover
                if rng.random() <= settings.CR or i == beta:
                    trials[k, i] = repair_gene(u[i], f.lower[i], f.upper[i], REFLECT)
                else:
                    trials[k, i] = members[k, i]
        for k, f_trial in enumerate(f.values(trials)):
            if f_trial < values[k]:  # greedy selection
                copy_vector(members[k], trials[k])
                values[k] = f_trial
        f.end_iteration()
    return False


DIFFERENTIAL_EVOLUTION = Method(
    differential_evolution,
    Settings,
    "epsilon",
    budget=10_000,
    create_workspace=partial(create_population, members_per_variable=10),
)
