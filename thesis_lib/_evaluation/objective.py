"""The interface of a problem for compiled methods. `PythonObjective` wraps it for a user's method.

It keeps every evaluation within the bounds and the budget, counts it, and tracks the best point.
Under Numba, an exception would leak every live array. So after the run has stopped, it returns
infinity without calling any function, and a method checks `stopped` in each outer loop.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.state import RUNNING
from thesis_lib._core.trace import Phase, Step
from thesis_lib._evaluation import counting
from thesis_lib._evaluation.derivatives import compute_subgradient
from thesis_lib._evaluation.state import EvaluatorState, LastEvaluation
from thesis_lib._jit.named_tuples import compilable_methods
from thesis_lib._jit.structs import view
from thesis_lib._numerics.vectors import sample_point


@compilable_methods
class Objective(NamedTuple):
    """The merit function of the free variables, with their bounds."""

    lower: Vector
    upper: Vector
    last: LastEvaluation  # has the terms of the last value: `f`, `penalty` and `distance_to_box`
    state: EvaluatorState

    def value(self, x: Vector) -> float:
        """Return the value with the penalty of any constraints; infinity if it is not finite.

        Outside the box it is the value at the nearest point inside, plus the distance to that
        point. This has the same minimizers, and lets methods without bounds run unchanged.
        """
        return counting.evaluate_point(self.state, x)

    def values(self, points: Matrix) -> Vector:
        """Return the value of each row. The rows must lie in the box, and may run in parallel."""
        return counting.evaluate_points(self.state, points)

    def find_finite_start(self, x: Vector, rng: Generator) -> tuple[Vector, float]:
        """Return x and its value. While that is not finite, x is redrawn from the box."""
        fx = self.value(x)
        while fx == math.inf and not self.stopped:
            x = sample_point(rng, self.lower, self.upper)
            fx = self.value(x)
            counting.check_nonfinite_limit(self.state)
        return x, fx

    def subgradient(self) -> Vector:
        """Return a subgradient of `value` at the last point; NaN if there is none."""
        return compute_subgradient(self.state)

    def clip(self, x: Vector) -> Vector:
        """Return the nearest point within the bounds."""
        clipped = np.empty(x.size)
        for i in range(x.size):
            clipped[i] = min(max(x[i], self.lower[i]), self.upper[i])
        return clipped

    def end_iteration(self) -> None:
        """Count an iteration, and call the user's callback."""
        counting.end_iteration(self.state)

    @property
    def stopped(self) -> bool:
        """Whether the run has stopped."""
        return self.state.counts.status != RUNNING

    @property
    def best(self) -> Vector:
        """The free variables of the best point."""
        point = view(self.state.best.point)
        free = view(self.state.box.free)
        return np.array([point[i] for i in free])

    @property
    def best_value(self) -> float:
        """The value at the best point, without the penalty."""
        return self.state.best.f

    # Only the trace reads the fields that these methods set, so they cannot change a result.

    def set_trace_step(self, step: Step, radius: float) -> None:
        """Label the following evaluations with the method's step and radius."""
        self.last.step = step.value
        self.last.radius = radius

    def set_trace_phase(self, phase: Phase) -> None:
        """Label the following evaluations with the method's phase."""
        self.last.phase = phase.value

    def set_trace_bundle(self, shortest: float, size: int) -> None:
        """Label the following evaluations with the bundle's size and its hull's smallest norm."""
        self.last.shortest_norm = shortest
        self.last.bundle_size = size
