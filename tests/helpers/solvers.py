"""A uniform interface to every solver and method, so that one test covers all of them.

A test supplies `residuals(x)`, which is zero at the solution. The local and global methods minimize
the sum of its squares, `minimax` the largest square, and the equation solvers find its root.
"""

from dataclasses import dataclass

import numpy as np

import thesis_lib
from thesis_lib.optimize.equations import ROOT_METHODS
from thesis_lib.optimize.global_search import GLOBAL_METHODS
from thesis_lib.optimize.local import LOCAL_METHODS

SOLUTION = np.array([0.3, -0.6, 0.9])
START = np.array([1.5, 1.0, -1.0])
BOUNDS = [(-2.0, 2.0)] * 3


def linear_residuals(x):
    return x - SOLUTION


@dataclass(frozen=True)
class Solver:
    """A public solver function and one of its methods."""

    function_name: str
    method: str | None

    def __str__(self):
        return f"{self.function_name}-{self.method}"

    @property
    def is_scalar(self):
        return self.function_name in ("minimize", "minimize_global")

    def convert_residuals(self, residuals):
        """Return the value that this solver's `fun` must return for `residuals`."""
        if self.is_scalar:
            return np.sum(residuals**2)
        if self.function_name == "minimax":
            return residuals**2
        return residuals

    def compute_merit(self, value):
        """Return the scalar by which this solver ranks a return value of `fun`."""
        if self.is_scalar or self.function_name == "minimax":
            return np.max(value)
        return np.linalg.norm(value)

    def solve(self, fun, x0=START, bounds=None, **kwargs):
        """Call the solver with `fun` unchanged."""
        kwargs = {"method": self.method, "rng": 0} | kwargs
        if not bounds and self.function_name in ("minimize_global", "solve_complementarity"):
            bounds = BOUNDS
        return getattr(thesis_lib, self.function_name)(fun, x0=x0, bounds=bounds, **kwargs)

    def __call__(self, residuals=linear_residuals, x0=START, **kwargs):
        def fun(x, *args):
            return self.convert_residuals(residuals(x, *args))

        return self.solve(fun, x0, **kwargs)


SOLVERS = [
    *(Solver("minimize", method) for method in (None, *LOCAL_METHODS)),
    *(Solver("minimax", method) for method in (None, "quasisecant", "pmin")),
    *(Solver("minimize_global", method) for method in (None, *GLOBAL_METHODS)),
    *(Solver("root", method) for method in (None, *ROOT_METHODS)),
    *(Solver("solve_complementarity", method) for method in (None, *ROOT_METHODS)),
]
CONSTRAINED_SOLVERS = [solver for solver in SOLVERS if solver.is_scalar]


class Spy:
    """A wrapper of `fun` that records a copy of every argument in `points`."""

    def __init__(self, fun=linear_residuals):
        self.fun = fun
        self.points = []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.fun(x)
