"""Our default for clusters: many symmetric starts, and basin hopping from the best ones.

A start is squeezed, which favours compact shapes, relaxed, and given its best surface. The
search knows the pair potential and nothing about any particular cluster.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_extras.clusters.relaxation import relax
from thesis_extras.clusters.seeding import symmetric_start
from thesis_extras.clusters.surface import resurface
from thesis_lib._core.arrays import Vector
from thesis_lib._core.options import Method, Positive
from thesis_lib._core.state import Status
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import copy_vector

_LOWER = 1e-3  # the least decrease of energy that marks another minimum
_SQUEEZE = 3.0  # the stiffest spring that pulls a start to its centre
_PROMISING = 0.02  # a start this near the lowest, relatively, is worth hopping from
_HOPPING_SHARE = 0.1  # of all evaluations: for hops from starts, and again from the lowest
_HOPS, _FIRST_STARTS = 5, 100  # failures in a row; evaluations an atom, before hops from the lowest


class Settings(NamedTuple):
    tol: Positive = 1e-5  # the norm of the forces on the best cluster


@compilable
def _settle(objective: Objective, x: Vector, cutoff: float, rng: Generator) -> float:
    """Relax x, and rearrange its surface for as long as that lowers it."""
    atoms = x.size // 3
    fx = relax(objective, x, 0.0, 0.03, cutoff)
    while atoms > 4 and not objective.stopped:
        moved, changed = resurface(objective, x.reshape(atoms, 3), atoms, rng)
        if not changed:
            break
        y = moved.reshape(x.size)
        fy = relax(objective, y, 0.0, 0.03, min(fx, cutoff))
        if not fy < fx - _LOWER:
            break
        copy_vector(x, y)
        fx = fy
    return fx


@compilable
def _hop(objective: Objective, x: Vector, fx: float, rng: Generator) -> float:
    """Shake and settle until that has failed several times in a row."""
    y, failures = np.empty(x.size), 0
    while failures < _HOPS and not objective.stopped:
        size = 0.28 + 0.24 * rng.random()
        for i in range(x.size):
            y[i] = x[i] + size * (2 * rng.random() - 1)
        fy, failures = _settle(objective, y, fx, rng), failures + 1
        if fy < fx - _LOWER:
            copy_vector(x, y)
            fx, failures = fy, 0
    return fx


@compilable
def cluster_search(objective: Objective, x: Vector, settings: Settings, rng: Generator) -> bool:
    atoms, limits, counts = x.size // 3, objective.state.limits, objective.state.counts
    enough = min(300 * atoms**2, 2_000_000)  # evaluations without an improvement
    patience = enough * (10 if limits.target > -math.inf else 1)
    lowest, last_improvement, hopping, revisiting = objective.value(x), 0, 0, 0
    while not objective.stopped and (
        limits.is_limited or counts.nfev - last_improvement <= patience
    ):
        if counts.nfev > _FIRST_STARTS * atoms and revisiting < _HOPPING_SHARE * counts.nfev:
            before = counts.nfev
            copy_vector(x, objective.best)
            fx = _hop(objective, x, lowest, rng)
            revisiting += counts.nfev - before
        else:
            copy_vector(x, symmetric_start(atoms, rng).reshape(x.size))
            relax(objective, x, _SQUEEZE * rng.random(), 1.0, math.inf)
            fx = _settle(objective, x, lowest, rng)
            if hopping < _HOPPING_SHARE * counts.nfev and fx < lowest + _PROMISING * abs(lowest):
                before = counts.nfev
                fx = _hop(objective, x, fx, rng)
                hopping += counts.nfev - before
        if fx < lowest - 1e-7:
            last_improvement = counts.nfev if fx < lowest - _LOWER else last_improvement
            lowest = relax(objective, x, 0.0, settings.tol, math.inf)
        objective.end_iteration()
    settled = counts.nfev - last_improvement > enough
    if settled and counts.status in (Status.MAXFEV.value, Status.MAXTIME.value):
        counts.status = Status.SOLVED.value  # it spends all it is given, so this is no failure
    return settled


CLUSTER_SEARCH = Method(cluster_search, Settings, "tol")
