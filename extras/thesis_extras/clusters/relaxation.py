"""Limited-memory BFGS, for relaxing a cluster to the nearest minimum of its energy."""

import math
from typing import NamedTuple

import numpy as np

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import (
    add_scaled,
    copy_vector,
    dot,
    norm,
    scale_vector,
    step_along,
)

_PAIRS = 8
_LONGEST_MOVE = 0.3  # of one coordinate in one step; more would push atoms through each other
_HOPELESS, _ROUGHEST = 0.3, 8.0  # the gradient to give up at: a unit above a cutoff, and at most


class Memory(NamedTuple):
    steps: Matrix
    changes: Matrix
    curvatures: Vector
    shares: Vector


@compilable
def _direction(memory: Memory, count: int, g: Vector, d: Vector) -> None:
    """The two-loop recursion: d = H g."""
    steps, changes, curvatures, shares = memory
    copy_vector(d, g)
    oldest = max(count - _PAIRS, 0)
    for k in range(count - 1, oldest - 1, -1):
        shares[k % _PAIRS] = dot(steps[k % _PAIRS], d) / curvatures[k % _PAIRS]
        add_scaled(d, -shares[k % _PAIRS], changes[k % _PAIRS])
    last = (count - 1) % _PAIRS
    scale_vector(d, curvatures[last] / dot(changes[last], changes[last]) if count else 0.004, d)
    for k in range(oldest, count):
        back = dot(changes[k % _PAIRS], d) / curvatures[k % _PAIRS]
        add_scaled(d, shares[k % _PAIRS] - back, steps[k % _PAIRS])


@compilable
def _squeezed(objective: Objective, x: Vector, squeeze: float, g: Vector) -> float:
    f = objective.value(x)
    step_along(g, objective.subgradient(), 2 * squeeze, x)
    return math.inf if math.isnan(g[0]) else f + squeeze * dot(x, x)


@compilable
def relax(objective: Objective, x: Vector, squeeze: float, force: float, cutoff: float) -> float:
    """Minimise f + squeeze |x|² until the gradient is below `force`, and return the value.

    It ends sooner once the gradient is small beside the distance down to `cutoff`.
    """
    n = x.size
    memory = Memory(
        np.empty((_PAIRS, n)), np.empty((_PAIRS, n)), np.empty(_PAIRS), np.empty(_PAIRS)
    )
    g, d, y, gy = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    fx, count = _squeezed(objective, x, squeeze, g), 0
    for _ in range(200 + 10 * n):
        if fx == math.inf or norm(g) < max(force, min(_HOPELESS * (fx - cutoff), _ROUGHEST)):
            break
        _direction(memory, count, g, d)
        t, fy = 1.0, math.inf
        for move in d:
            t = min(t, _LONGEST_MOVE / abs(move))
        for _ in range(6):
            step_along(y, x, -t, d)
            fy, t = _squeezed(objective, y, squeeze, gy), t / 4
            if fy <= fx + 1e-14 * abs(fx):
                break
        else:
            break
        step, change = memory.steps[count % _PAIRS], memory.changes[count % _PAIRS]
        step_along(d, y, -1.0, x)
        step_along(g, gy, -1.0, g)
        if dot(d, g) > 0:
            copy_vector(step, d)
            copy_vector(change, g)
            memory.curvatures[count % _PAIRS] = dot(d, g)
            count += 1
        copy_vector(x, y)
        copy_vector(g, gy)
        fx = fy
    return fx
