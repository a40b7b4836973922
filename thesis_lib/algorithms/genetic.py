"""The genetic algorithm of section 4.3.1, with the selection of section 4.3.3.

A run generates millions of children, so the operators use explicit loops and work in place.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Indices, Matrix, Vector
from thesis_lib._core.options import (
    AUTO,
    Count,
    Flag,
    Method,
    NonNegative,
    OneOf,
    PopulationSize,
    Rate,
)
from thesis_lib._core.trace import Step
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.elementary import real_power
from thesis_lib._numerics.vectors import copy_vector, sample_index, sample_point
from thesis_lib.algorithms.settings import as_named_tuple

# Values of the option `repair`: indices into its choices.
REFLECT = 0
CLIP = 1


class GeneticOptions:
    """Options of the genetic operators, shared by the genetic algorithm and GAHJ."""

    popu_size: PopulationSize = AUTO  # 20n by default
    max_gene: Count = AUTO  # number of generations; 400n by default
    cross_rate: Rate = 0.7
    mutate_rate: Rate = 0.1
    b: NonNegative = 1.0  # exponent of the nonuniform mutation (4.8)
    # The thesis does not specify the following options.
    repair: Annotated[int, OneOf("reflect", "clip")] = CLIP  # for children outside the box
    parents_compete: Flag = False  # true in section 1.3.2, false in section 4.3.3


@as_named_tuple
class Settings(GeneticOptions):
    """Options of the genetic algorithm."""


class Population(NamedTuple):
    """The members, one per row, and the buffers that a generation needs."""

    members: Matrix
    values: Vector
    pool: Matrix  # the children, followed by any parents that compete with them
    pool_values: Vector
    order: Indices  # a permutation of row indices of `pool`


def create_population(f: Any, settings: Any, members_per_variable: int = 20) -> Population:
    """Allocate a population. `members_per_variable` sets its size if `popu_size` is AUTO."""
    n = f.lower.size
    size = settings.popu_size or members_per_variable * n
    return Population(
        members=np.empty((size, n)),
        values=np.empty(size),
        pool=np.empty((3 * size, n)),
        pool_values=np.empty(3 * size),
        order=np.arange(3 * size),
    )


@compilable
def initialize_population(f: Objective, population: Population, x: Vector, rng: Generator) -> None:
    """Fill the population with x and uniform samples of the box, and evaluate them."""
    members = population.members
    values = population.values
    f.set_trace_step(Step.FIRST_POPULATION, math.nan)
    copy_vector(members[0], x)
    values[0] = f.value(x)
    for k in range(1, len(members)):
        copy_vector(members[k], sample_point(rng, f.lower, f.upper))
    copy_vector(values[1:], f.values(members[1:]))


@compilable
def repair_gene(gene: float, lower: float, upper: float, repair: int) -> float:
    """Return `gene` clipped or reflected into [lower, upper].

    Clipping concentrates children on the faces of the box; reflection does not.
    """
    clipped = min(max(gene, lower), upper)
    return clipped if repair == CLIP else min(max(2 * clipped - gene, lower), upper)


@compilable
def apply_crossover(
    f: Objective, members: Matrix, pool: Matrix, settings: GeneticOptions, rng: Generator
) -> int:
    """Write the children of arithmetic crossover (4.7) to `pool`, and return their number.

    β is uniform in [-1, 1]. The step numbers are those of the crossover operator.
    """
    lower = f.lower
    upper = f.upper
    repair = settings.repair
    child_count = 0
    unpaired_index = -1
    for k in range(len(members)):
        if rng.random() >= settings.cross_rate:  # Step 2
            continue
        if unpaired_index < 0:
            unpaired_index = k
            continue
        beta = 2 * rng.random() - 1  # Step 3
        parent1 = members[unpaired_index]
        parent2 = members[k]
        child1 = pool[child_count]
        child2 = pool[child_count + 1]
        for i in range(lower.size):
            step = beta * (parent1[i] - parent2[i])
            child1[i] = repair_gene(parent2[i] + step, lower[i], upper[i], repair)
            child2[i] = repair_gene(parent1[i] - step, lower[i], upper[i], repair)
        child_count += 2
        unpaired_index = -1
    return child_count


@compilable
def apply_mutation(
    f: Objective,
    members: Matrix,
    pool: Matrix,
    progress: float,
    settings: GeneticOptions,
    rng: Generator,
) -> int:
    """Write the children of nonuniform mutation (4.8) to `pool`, and return their number.

    `progress` is t/T.
    """
    rate = settings.mutate_rate
    scale = real_power(1 - progress, settings.b)
    lower = f.lower
    upper = f.upper
    child_count = 0
    # Step 2 of the operator draws a random number per gene. One draw per mutation gives the same
    # distribution: skip genes while the probability of skipping all of them exceeds that draw.
    threshold = rng.random()
    skip_probability = 1.0
    for k in range(len(members)):
        child_index = child_count
        for i in range(lower.size):
            skip_probability *= 1 - rate
            if skip_probability > threshold:
                continue
            if child_count == child_index:  # the first mutation of member k
                copy_vector(pool[child_index], members[k])
                child_count += 1
            gene = members[k, i]
            r = 2 * rng.random() - 1  # the sign of r represents γ
            # Computing both distances avoids a mispredicted branch.
            upper_distance = upper[i] - gene
            lower_distance = gene - lower[i]
            pool[child_index, i] = gene + (upper_distance if r > 0 else lower_distance) * r * scale
            threshold = rng.random()
            skip_probability = 1.0
    return child_count


@compilable
def _partition_smallest(values: Vector, order: Indices, count: int) -> None:
    """Permute `order` by quickselect, so that its first `count` entries index the lowest values."""
    low = 0
    high = order.size
    while high - low > 1:
        pivot = values[order[(low + high) // 2]]
        # Both partition loops are branchless, because the comparisons are unpredictable.
        split = low
        for k in range(low, high):
            index = order[k]
            order[k] = order[split]
            order[split] = index
            split += values[index] < pivot
        if count <= split:
            high = split
            continue
        low = split
        for k in range(split, high):
            index = order[k]
            order[k] = order[low]
            order[low] = index
            low += values[index] == pivot
        if count <= low:
            return


@compilable
def _select_members(
    population: Population, child_values: Vector, parents_compete: bool, rng: Generator
) -> None:
    """Fill half of the population with the best of the pool, and the rest with random samples."""
    members, values, pool, pool_values, order = population
    size = len(members)
    elite_count = size // 2
    pool_size = child_values.size
    copy_vector(pool_values[:pool_size], child_values)
    if parents_compete or pool_size < elite_count:  # too few children cannot fill the elite half
        for k in range(size):
            copy_vector(pool[pool_size + k], members[k])
            pool_values[pool_size + k] = values[k]
        pool_size += size
    for k in range(pool_size):
        order[k] = k
    _partition_smallest(pool_values, order[:pool_size], elite_count)
    for k in range(size):
        index = order[k] if k < elite_count else sample_index(rng, pool_size)
        copy_vector(members[k], pool[index])
        values[k] = pool_values[index]


@compilable
def advance_generation(
    f: Objective, population: Population, progress: float, settings: GeneticOptions, rng: Generator
) -> None:
    """Run Steps 2.1-2.4 of GAHJ in place. `progress` is t/T."""
    f.set_trace_step(Step.GENERATION, math.nan)
    members = population.members
    pool = population.pool
    count = apply_crossover(f, members, pool, settings, rng)  # Step 2.1
    count += apply_mutation(f, members, pool[count:], progress, settings, rng)  # Step 2.2
    values = f.values(pool[:count])  # Step 2.3
    _select_members(population, values, settings.parents_compete, rng)  # Step 2.4


@compilable
def genetic(
    f: Objective, x: Vector, settings: Settings, population: Population, rng: Generator
) -> bool:
    """Run the genetic algorithm for `max_gene` generations."""
    initialize_population(f, population, x, rng)
    T = settings.max_gene or 400 * x.size
    for t in range(T):
        if f.stopped:
            break
        advance_generation(f, population, t / T, settings, rng)
        f.end_iteration()
    return True


GENETIC = Method(genetic, Settings, None, create_workspace=create_population)
