"""The bundle of our local method: linearisations from earlier points, under a learned metric.

Beside each cut it keeps the slope and the displacement from the centre in the metric's
coordinates, and updates them as the metric changes. So a step costs no product with a matrix for
each cut.
"""

import numpy as np

from thesis_extras.solvers.local.metric import Metric
from thesis_lib._core.arrays import Vector

OBJECTIVE = -1  # the owner of a cut that belongs to no constraint


class Cuts:
    """Each attribute has a row for each cut, oldest first."""

    metric: Metric

    def __init__(self, capacity: int, n: int) -> None:
        self._vectors, self._numbers = np.empty((4, capacity, n)), np.empty((5, capacity))
        self.capacity = capacity
        self._resize(0)

    def _resize(self, size: int) -> None:
        vectors, numbers, self.size = self._vectors, self._numbers, size
        self.slopes, self.points = vectors[0, :size], vectors[1, :size]
        self.scaled_slopes, self.scaled_displacements = vectors[2, :size], vectors[3, :size]
        self.values, self.weights = numbers[0, :size], numbers[1, :size]
        self.is_vertex, self.owners = numbers[2, :size], numbers[3, :size]
        self.spreads = numbers[4, :size]  # of a merged cut: how far from its point its parts lie

    def clear(self) -> None:
        self._resize(0)

    def restart(self, metric: Metric, widths: Vector, x: Vector) -> None:
        """Keep the cuts, under a metric that is still diagonal."""
        self.metric, diagonal = metric, metric.size * widths
        self.scaled_slopes[:], self.scaled_displacements[:] = (
            self.slopes * diagonal,
            (self.points - x) / diagonal,
        )

    def add(
        self, y: Vector, value: float, slope: Vector, displacement: Vector | float, owner: int
    ) -> None:
        if self.size == self.capacity:
            self._make_room()
        else:
            self._resize(self.size + 1)
        self.slopes[-1], self.points[-1], self.scaled_displacements[-1] = slope, y, displacement
        self.scaled_slopes[-1] = self.metric.transform(slope)
        self._numbers[:, self.size - 1] = value, 0.0, owner == OBJECTIVE, owner, 0.0

    def drop(self, j: int) -> None:
        self._close_gap(j)
        self._resize(self.size - 1)

    def _close_gap(self, j: int) -> None:
        self._vectors[:, j : self.size - 1] = self._vectors[:, j + 1 : self.size]
        self._numbers[:, j : self.size - 1] = self._numbers[:, j + 1 : self.size]

    def _make_room(self) -> None:
        """Drop the idlest cut. If even that is in use, it lives on merged into the oldest other."""
        idlest = int(self.weights.argmin())
        if self.weights[idlest] > 0:
            heirs = [j for j in np.flatnonzero(self.owners == self.owners[idlest]) if j != idlest]
            if heirs:
                self._merge(int(heirs[0]), idlest)
        self._close_gap(idlest)

    def _merge(self, heir: int, j: int) -> None:
        pair, total = [heir, j], self.weights[heir] + self.weights[j]
        shares = self.weights[pair] / total
        mixed = shares @ self._vectors[:, pair]
        displacements = mixed[1] - self.points[pair]
        self.values[heir] = shares.dot(
            self.values[pair] + np.vecdot(self.slopes[pair], displacements)
        )
        self.spreads[heir] = (
            self.spreads[pair] + np.sqrt(np.vecdot(displacements, displacements))
        ).max()
        self._vectors[:, heir], self.weights[heir] = mixed, total

    def values_at(self, x: Vector) -> Vector:
        return self.values + np.vecdot(self.slopes, x - self.points)

    def stretch(self, factor: float) -> None:
        """Lengthen the model's steps by factor²."""
        self.metric.size *= factor
        self.scaled_slopes *= factor
        self.scaled_displacements /= factor

    def learn(self, step: Vector, change: Vector, least: float, most: float) -> Vector:
        """A BFGS update. Returns the step in the new coordinates."""
        u = self.metric.update(step, change, least, most)
        if u is None:
            return step
        renewed = step / (1 + u.dot(step))
        self.scaled_slopes += self.scaled_slopes.dot(step)[:, None] * u
        self.scaled_displacements -= self.scaled_displacements.dot(u)[:, None] * renewed
        return renewed
