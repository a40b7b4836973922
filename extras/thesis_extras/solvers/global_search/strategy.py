"""An explorer for rotated and rugged landscapes: Beyer and Sendhoff's matrix adaptation ES.

It is CMA-ES with the square root of the covariance updated directly, so it needs no
eigendecomposition. It works in shares of the box, mirrored at the faces.
"""

import math

import numpy as np
from numpy.random import Generator

from thesis_extras.solvers.global_search.descents import Descents, mirrored
from thesis_lib._core.arrays import Vector, compute_norm


class Strategy:
    """The rates are those of Hansen's tutorial on CMA-ES."""

    def __init__(self, descents: Descents, mean: Vector, size: int) -> None:
        self.descents, self.mean, self.size, n = descents, mean, size, mean.size
        self.sigma = 0.25
        self.factor, self.path = np.eye(n), np.zeros(n)  # the covariance is factor factorᵀ
        self.best = self.middle = math.inf  # the least merit, and the last generation's median
        self.idle, self.half = 0, size // 2  # generations since `best` fell
        weights = np.log((size + 1) / 2 / np.arange(1, size + 1))
        self.weights = weights / weights[: self.half].sum()
        parents = self.parents = 1 / self.weights[: self.half].dot(self.weights[: self.half])
        self.c_path = (parents + 2) / (n + parents + 5)
        self.c_one = 2 / ((n + 1.3) ** 2 + parents)
        self.c_many = min(
            1 - self.c_one, 2 * (parents - 1.75 + 1 / parents) / ((n + 2) ** 2 + parents)
        )
        self.damping = 1 + self.c_path + 2 * max(0.0, math.sqrt((parents - 1) / (n + 1)) - 1)
        # The worse half gets negative weights, which narrow the directions that failed.
        self.negative = min(1 + self.c_one / self.c_many, 1 / (n * self.c_many))
        self.weights[self.half :] *= self.negative / -self.weights[self.half :].sum()

    def evolve(self, rng: Generator) -> None:
        """One generation."""
        n, half, weights = self.mean.size, self.half, self.weights.copy()
        z = rng.standard_normal((self.size, n))
        d = z.dot(self.factor.T)
        merits = self.descents.merits(self.descents.place(mirrored(self.mean + self.sigma * d)))
        order = merits.argsort(kind="stable")
        z, d, merits = z[order], d[order], merits[order]
        self.mean = self.mean + self.sigma * weights[:half].dot(d[:half])
        pull = math.sqrt(self.parents * self.c_path * (2 - self.c_path))
        self.path = (1 - self.c_path) * self.path + pull * weights[:half].dot(z[:half])
        weights[half:] *= n / np.vecdot(z[half:], z[half:])
        self.factor = (
            (1 - self.c_one / 2 - self.c_many / 2 * (1 - self.negative)) * self.factor
            + self.c_one / 2 * self.factor.dot(self.path)[:, None] * self.path
            + self.c_many / 2 * (d.T * weights).dot(z)
        )
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        growth = self.c_path / self.damping * (compute_norm(self.path) / expected - 1)
        self.sigma *= math.exp(min(1.0, growth))
        self.idle = 0 if merits[0] < self.best else self.idle + 1
        self.best, self.middle = min(self.best, merits[0]), merits[half]

    def is_spent(self) -> bool:
        """Whether the run has converged, stagnated, or settled clearly above the best value."""
        spread = self.sigma * compute_norm(self.factor.ravel()) / math.sqrt(self.mean.size)
        flat = max(1e-13 * abs(self.best), 1e-2 * (self.best - self.descents.best_value))
        return (
            not 1e-14 < spread < 10
            or self.middle - self.best <= flat
            or self.idle > 30 + 100 * self.mean.size // self.size
        )
