"""GAHJ: the genetic algorithm, accelerated by Hooke-Jeeves whenever it improves (section 4.3.3)."""

import math
from typing import Annotated

from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.options import Method, OneOf, Positive, Rate
from thesis_lib._core.trace import Phase
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import copy_vector
from thesis_lib.algorithms.genetic import (
    GeneticOptions,
    Population,
    advance_generation,
    create_population,
    initialize_population,
)
from thesis_lib.algorithms.hooke_jeeves import pattern_search
from thesis_lib.algorithms.settings import as_named_tuple

# Values of the option `polish`: indices into its choices.
MEMBER = 0
COPY = 1


@as_named_tuple
class Settings(GeneticOptions):
    """Options of GAHJ. The thesis does not specify these three, which control the local search."""

    alpha: Rate = 1e-6  # initial step, relative to the minimum distance between two members
    epsilon: Positive = 1e-6
    # Step 2.5 does not say whether the polished point joins the population. With "copy" it does
    # not, and the local search runs whenever the genetic algorithm improves on its own best value.
    polish: Annotated[int, OneOf("member", "copy")] = COPY


@compilable
def _compute_min_distance(members: Matrix) -> float:
    """Return the minimum nonzero distance between two members. Selection creates duplicates."""
    min_squared_distance = math.inf
    for j in range(len(members)):
        for k in range(j):
            squared_distance = 0.0
            for i in range(members.shape[1]):
                squared_distance += (members[j, i] - members[k, i]) ** 2
                if squared_distance >= min_squared_distance:
                    break
            if 0 < squared_distance < min_squared_distance:
                min_squared_distance = squared_distance
    return math.sqrt(min_squared_distance)


@compilable
def gahj(
    f: Objective, x: Vector, settings: Settings, population: Population, rng: Generator
) -> bool:
    """Run the algorithm of section 4.3.3. An iteration is one generation."""
    f.set_trace_phase(Phase.GENETIC_ALGORITHM)
    initialize_population(f, population, x, rng)  # Step 1
    members = population.members
    values = population.values
    T = settings.max_gene or 400 * x.size
    f_best = math.inf
    for t in range(T):  # Steps 2 and 2.6
        if f.stopped:
            break
        advance_generation(f, population, t / T, settings, rng)  # Steps 2.1-2.4
        k = values.argmin()
        if values[k] < f_best:  # Step 2.5
            f.set_trace_phase(Phase.PATTERN_SEARCH)
            t0 = settings.alpha * _compute_min_distance(members)
            y, fy = pattern_search(f, members[k], values[k], t0, settings.epsilon, False)
            if settings.polish == MEMBER:
                copy_vector(members[k], y)
                values[k] = fy
            f_best = values[k]
            f.set_trace_phase(Phase.GENETIC_ALGORITHM)
        f.end_iteration()
    return True


GAHJ = Method(gahj, Settings, "epsilon", create_workspace=create_population)
