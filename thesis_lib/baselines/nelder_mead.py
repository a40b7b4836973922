"""The Nelder-Mead simplex search, which is the final stage of SAHPS and FSA."""

import numpy as np

from thesis_lib._core.arrays import Vector
from thesis_lib._evaluation.objective import Objective
from thesis_lib._jit.compiler import compilable
from thesis_lib._numerics.vectors import add_scaled, copy_vector


@compilable
def _reflect_vertex(
    f: Objective, center: Vector, factor: float, vertex: Vector
) -> tuple[Vector, float]:
    """Return `vertex` reflected through `center` and scaled by `factor`, and its value."""
    y = center + factor * (center - vertex)
    return y, f.value(y)


@compilable
def nelder_mead(
    f: Objective, x: Vector, edge_fraction: float, epsilon: float, max_iterations: int
) -> Vector:
    """Return the best vertex. The initial edges from x are `edge_fraction` of the box's widths."""
    n = x.size
    simplex = np.empty((n + 1, n))
    values = np.empty(n + 1)
    for k in range(n + 1):
        copy_vector(simplex[k], x)
        if k < n:
            step = edge_fraction * (f.upper[k] - f.lower[k])
            simplex[k, k] += step if x[k] + step <= f.upper[k] else -step
        values[k] = f.value(simplex[k])
    for _ in range(max_iterations):
        best_index = values.argmin()
        worst_index = values.argmax()
        f_best = values[best_index]
        f_worst = values[worst_index]
        if f.stopped or f_worst - f_best <= epsilon * (1 + abs(f_best)):
            break
        centroid = np.zeros(n)
        f_second_worst = f_best
        for k in range(n + 1):
            if k != worst_index:
                add_scaled(centroid, 1 / n, simplex[k])
                f_second_worst = max(f_second_worst, values[k])
        y, fy = _reflect_vertex(f, centroid, 1.0, simplex[worst_index])
        if fy < f_best or fy >= f_second_worst:
            if fy < f_best:
                factor = 2.0  # expansion
            elif fy < f_worst:
                factor = 0.5  # outside contraction
            else:
                factor = -0.5  # inside contraction
            z, fz = _reflect_vertex(f, centroid, factor, simplex[worst_index])
            if fz < min(fy, f_worst):
                y = z
                fy = fz
            elif factor < 1:  # the contraction failed, so shrink toward the best vertex
                for k in range(n + 1):
                    if k != best_index:
                        z, values[k] = _reflect_vertex(f, simplex[best_index], -0.5, simplex[k])
                        copy_vector(simplex[k], z)
                continue
        copy_vector(simplex[worst_index], y)
        values[worst_index] = fy
    return simplex[values.argmin()]
