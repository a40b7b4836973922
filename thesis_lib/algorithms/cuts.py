"""The cutting-plane model (1.7): subgradients with their linearization errors at the center."""

from typing import NamedTuple

import numpy as np

from thesis_lib._core.arrays import Indices, Matrix, Vector
from thesis_lib._jit.compiler import compilable, inlined
from thesis_lib._numerics.vectors import copy_vector


class Cuts(NamedTuple):
    """A fixed-capacity list of cuts, oldest first."""

    size: Indices  # the number of cuts, in a one-element array so that it is mutable
    slopes: Matrix  # ξⱼ
    points: Matrix  # yⱼ
    values: Vector  # f(yⱼ)
    weights: Vector  # λⱼ of the last direction


def create_cuts(capacity: int, n: int) -> Cuts:
    """Return empty storage for `capacity` cuts in n variables."""
    return Cuts(
        size=np.zeros(1, np.int64),
        slopes=np.zeros((capacity, n)),
        points=np.zeros((capacity, n)),
        values=np.zeros(capacity),
        weights=np.zeros(capacity),
    )


@compilable
def add_cut(cuts: Cuts, y: Vector, fy: float, slope: Vector) -> None:
    """Append a cut. At full capacity, first remove the oldest cut of minimum weight."""
    if cuts.size[0] == cuts.values.size:
        remove_cut(cuts, int(cuts.weights.argmin()))
    j = cuts.size[0]
    copy_vector(cuts.slopes[j], slope)
    copy_vector(cuts.points[j], y)
    cuts.values[j] = fy
    cuts.weights[j] = 0.0
    cuts.size[0] += 1


@compilable
def remove_cut(cuts: Cuts, index: int) -> None:
    """Remove the cut at `index`, preserving the order of the others."""
    cuts.size[0] -= 1
    for j in range(index, cuts.size[0]):
        copy_vector(cuts.slopes[j], cuts.slopes[j + 1])
        copy_vector(cuts.points[j], cuts.points[j + 1])
        cuts.values[j] = cuts.values[j + 1]
        cuts.weights[j] = cuts.weights[j + 1]


@inlined
def compute_linearization_error(cuts: Cuts, j: int, x: Vector, fx: float) -> float:
    """Return the error (1.8) of cut j at x. It is negative only if f is nonconvex."""
    slope = cuts.slopes[j]
    y = cuts.points[j]
    linear_change = 0.0
    for i in range(x.size):
        linear_change += slope[i] * (x[i] - y[i])
    return fx - cuts.values[j] - linear_change
