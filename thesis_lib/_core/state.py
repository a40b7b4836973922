"""The state of a run, and the update rules that the Python and compiled evaluators share.

`_evaluation/` builds Numba structs from these dataclasses, and compiles these functions. A
field's annotation must therefore be spelled Vector, Matrix, int, float or bool.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

from thesis_lib._core.arrays import Matrix, Vector


class Status(IntEnum):
    """The reason why a run ended. `result.status` is its integer value."""

    SOLVED = 0
    MAXFEV = 1
    MAXTIME = 2
    CALLBACK = 3
    NOT_FINITE = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    STALLED = 7
    NO_ROOT = 8
    INTERRUPTED = 9
    WEAK_PENALTY = 10
    UNDETERMINED = 11


RUNNING = -1  # the status until the run ends
MAX_NONFINITE_EVALUATIONS = 1000  # a run stops after this many if none gave a finite value
DIVERGENCE_THRESHOLD = 1e100  # a best point or value beyond this marks an unbounded problem


@dataclass
class Limits:
    """The budget and tolerances of a run."""

    maxfev: int
    target: float
    ctol: float
    is_limited: bool  # by the user's maxfev or maxtime
    jacobian_cost: float = 0.0  # evaluations charged to maxfev for each derivative


@dataclass
class Counts:
    """The status of a run, and its evaluation and iteration counts."""

    status: int = RUNNING
    nfev: int = 0
    njev: int = 0
    nit: int = 0


@dataclass
class Incumbent:
    """The best point evaluated. Feasible points rank before infeasible ones."""

    point: Vector
    values: Vector
    history: Matrix  # nfev, njev, f, violation and feasibility, at each new best point
    history_rows: int = 0
    f: float = math.inf
    violation: float = math.inf
    feasible: bool = False


@dataclass
class PenalizedIncumbent:
    """The point of lowest merit, f + mu * penalty."""

    point: Vector
    merit: float = math.inf
    f: float = math.nan
    penalty: float = math.inf
    violation: float = math.inf


def is_within_budget(limits: Limits, nfev: int, njev: int) -> bool:
    return nfev + limits.jacobian_cost * njev <= limits.maxfev


def is_better(f: float, violation: float, best_f: float, best_violation: float) -> bool:
    """Return whether a point ranks before the incumbent, by violation and then by `f`.

    The caller must pass the same violation for all feasible points.
    """
    return violation < best_violation or (violation == best_violation and f < best_f)


def has_diverged(f: float, is_feasible: bool, size: float) -> bool:
    """Return whether `f`, or the magnitude `size` of an unbounded variable, shows divergence."""
    return (is_feasible and f < -DIVERGENCE_THRESHOLD) or size > DIVERGENCE_THRESHOLD


def extend_history(best: Incumbent, history: Matrix, nfev: int, njev: int) -> None:
    """Append the incumbent to `history`. If that is full, first discard every second row."""
    if best.history_rows == len(history):
        best.history_rows //= 2
        for index in range(best.history_rows):
            for column in range(history.shape[1]):
                history[index, column] = history[2 * index, column]
    row = history[best.history_rows]
    row[0] = nfev
    row[1] = njev
    row[2] = best.f
    row[3] = best.violation
    row[4] = best.feasible
    best.history_rows += 1
