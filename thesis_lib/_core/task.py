"""A validated problem and the limits on its run, which the public interface passes to a method."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import OptimizeResult

from thesis_lib._core.arrays import Matrix, Vector
from thesis_lib._core.options import NonNegative, OneOf, Positive
from thesis_lib._core.user_function import UserFunction

# Reductions of the objective's values to a scalar. The order matters: from NORM on, the values
# are the residuals of a system of equations.
SCALAR = 0
MAX = 1
MAX_ABS = 2
NORM = 3
HALF_SQUARED_NORM = 4

# Penalty functions, in the order of the choices of the option `penalty`.
EXACT = 0  # (4.6)
QUADRATIC = 1  # (4.5)


class PenaltyOptions(NamedTuple):
    """The options of a constrained run."""

    mu: Positive = 1e4
    penalty: Annotated[int, OneOf("exact", "quadratic")] = EXACT
    ctol: NonNegative = 1e-6


class Constraint(NamedTuple):
    """The constraint lower ≤ function(x) ≤ upper."""

    function: UserFunction
    lower: Vector
    upper: Vector
    feasible_region: FeasibleRegion | None = None


class FeasibleRegion(NamedTuple):
    """Linear constraints, matrix @ x ≤ limits, that hold wherever `fun` is called."""

    matrix: Matrix
    limits: Vector


@dataclass
class Task:
    """A validated problem, with the limits and reporting options of its run."""

    objective: UserFunction
    x0: Vector
    lower: Vector
    upper: Vector
    rng: Generator
    constraints: list[Constraint] = field(default_factory=list)
    reduction: int = SCALAR
    penalty: PenaltyOptions = field(default_factory=PenaltyOptions)
    maxfev: int | None = None
    maxtime: float = math.inf
    target: float = -math.inf
    callback: Callable[[Any], Any] | None = None
    progress: bool = False
    trace: bool = False
    workers: Any = 1
    complementary: bool = False
    residual_tolerance: float = -math.inf
    result_type: Callable[..., OptimizeResult] = OptimizeResult
    has_history: bool = False  # whether the result includes `history`
    is_global: bool = False
    feasible_region: FeasibleRegion | None = None
    has_user_ctol: bool = False
    has_user_target: bool = False  # whether the user set a target or a residual tolerance
    seconds_spent: float = 0.0  # the part of `maxtime` used; set when a run ends
    is_integer: Any = None  # a Boolean mask of the integer variables, or None if there are none

    @property
    def functions(self) -> list[UserFunction]:
        """The objective, followed by the constraint functions."""
        return [self.objective, *(constraint.function for constraint in self.constraints)]

    def is_in_feasible_region(self, x: Vector) -> bool:
        region = self.feasible_region
        return region is None or bool(np.all(region.matrix @ x <= region.limits))

    def get_row_slices(self) -> list[slice]:
        """Return each function's slice of the stacked values. Each must have been called once."""
        offsets = accumulate((function.row_count for function in self.functions), initial=0)
        return [slice(start, stop) for start, stop in pairwise(offsets)]

    def get_row_limits(self) -> tuple[Vector, Vector]:
        """Return the lower and upper limits of the stacked function values."""
        row_slices = self.get_row_slices()
        lower, upper = np.zeros((2, row_slices[-1].stop))
        if self.complementary:
            lower[:] = self.lower
            upper[:] = self.upper
        for constraint, rows in zip(self.constraints, row_slices[1:], strict=True):
            function = constraint.function
            if not {constraint.lower.size, constraint.upper.size} <= {1, function.row_count}:
                raise ValueError(
                    f"the limits of {function.name} must be scalars or match its "
                    f"{function.row_count} values; got lb of size {constraint.lower.size} "
                    f"and ub of size {constraint.upper.size}"
                )
            lower[rows] = constraint.lower
            upper[rows] = constraint.upper
        return lower, upper
