"""One trial of a comparison: a method, restarted from new points until its budget is exhausted."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from thesis_lib._core.arrays import Vector
from thesis_lib._core.run import use_jacobian_cost
from thesis_lib._numerics.elementary import exp, log
from thesis_lib.optimize.equations import root
from thesis_lib.optimize.global_search import minimize_global
from thesis_lib.optimize.local import minimax, minimize
from thesis_lib.optimize.optimality import call_without_optimality_check
from thesis_lib.problems import get
from thesis_lib.problems.problem import Problem

_CHECKPOINT_COUNT = 25
_SOLVERS = {solver.__name__: solver for solver in (minimize, minimax, minimize_global, root)}


class Restart(NamedTuple):
    """The result of one start, and the evaluation counts of all earlier starts."""

    prior_nfev: int
    prior_njev: int
    result: Any

    @property
    def total_nfev(self) -> int:
        return self.prior_nfev + self.result.nfev

    @property
    def total_njev(self) -> int:
        return self.prior_njev + self.result.njev


def compute_checkpoints(budget: int) -> Vector:
    """Return the costs at which a run's error is recorded, log-spaced from 1 to `budget`."""
    fractions = np.arange(_CHECKPOINT_COUNT - 1) / (_CHECKPOINT_COUNT - 1)
    return np.array([*(exp(fraction * log(float(budget))) for fraction in fractions), budget])


def get_jacobian_cost(problem: Problem, subgradient_cost: float) -> float:
    """Return the cost of one subgradient of `problem`, in evaluations.

    It is zero for finite differences and the complex step, which ``nfev`` already counts.
    """
    return subgradient_cost if callable(problem.jac) or problem.jac is True else 0.0


def _sample_start(problem: Problem, rng: Generator) -> Vector:
    """Return a uniform point within the bounds and, if any is infinite, within 1 of ``x0``."""
    lower, upper = np.transpose(problem.bounds or [(-np.inf, np.inf)] * problem.n)
    if not np.isfinite(upper - lower).all():
        x0 = np.clip(problem.x0 or (), lower, upper)
        lower = np.maximum(lower, x0 - 1)
        upper = np.minimum(upper, x0 + 1)
    return lower + rng.random(problem.n) * (upper - lower)


def generate_restarts(
    problem: Problem,
    rng: Generator,
    solver: str,
    budget: int,
    jacobian_cost: float,
    **solver_arguments: Any,
) -> Iterator[Restart]:
    """Call `solver` from random points until `budget` is exhausted, and yield each result."""
    # Separate streams give every method the same starts, however many numbers it draws.
    start_rng, method_rng = rng.spawn(2)
    solver_arguments.update(fun=problem.fun, jac=problem.jac, bounds=problem.bounds, rng=method_rng)
    if solver == "minimax":
        solver_arguments.update(
            fun=problem.pieces, jac=problem.pieces_jac, absolute=problem.absolute
        )
    if problem.constraints:
        solver_arguments["constraints"] = problem.constraints
    nfev = 0
    njev = 0
    while (remaining_budget := math.floor(budget - nfev - jacobian_cost * njev)) >= 1:
        x0 = _sample_start(problem, start_rng)
        with use_jacobian_cost(jacobian_cost):
            result = call_without_optimality_check(
                _SOLVERS[solver], x0=x0, maxfev=remaining_budget, **solver_arguments
            )
        yield Restart(nfev, njev, result)
        nfev += result.nfev
        njev += result.njev


def run_budgeted_trial(
    problem: str,
    rng: Generator,
    budget: int,
    price: float,
    tolerance: float,
    given: Problem | None = None,
    **solver_arguments: Any,
) -> dict[str, Any]:
    """Run one trial. Only feasible points count, so ``f`` is infinite if there is none.

    The parameter names are the stored keys of a case from `create_cases`. `price` is the cost of a
    subgradient, in evaluations. `given` is the problem, unless `problem` names it in the catalog.
    """
    definition = given or get(problem)
    jacobian_cost = get_jacobian_cost(definition, price)
    cost_arrays = [np.zeros(1)]
    value_arrays = [[math.inf]]
    start_count = 0
    for restart in generate_restarts(
        definition, rng, budget=budget, jacobian_cost=jacobian_cost, **solver_arguments
    ):
        start_count += 1
        history = restart.result.history
        nfev = restart.prior_nfev + history.nfev
        njev = restart.prior_njev + history.njev
        cost_arrays.append((nfev + jacobian_cost * njev)[history.feasible])
        value_arrays.append(history.fun[history.feasible])
    costs = np.concatenate(cost_arrays)
    best_values = np.minimum.accumulate(np.concatenate(value_arrays))
    errors = (best_values - definition.f_opt) / (1 + abs(definition.f_opt))
    curve = errors[np.searchsorted(costs, compute_checkpoints(budget), "right") - 1]
    return {
        "f": best_values[-1],
        "nfev": restart.total_nfev,
        "njev": restart.total_njev,
        "n": definition.n,
        "starts": start_count,
        "error": errors[-1],
        "cost_to_target": costs[errors <= tolerance].min(initial=math.inf),
        "curve": np.array([float(f"{error:.3g}") for error in curve]),
    }
