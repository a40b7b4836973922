"""Benchmark how often `success` is wrong for the named methods, with and without the check."""

import itertools
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult

from benchmarks.timing import Tables
from thesis_lib import minimax, minimize, minimize_global, problems
from thesis_lib.optimize.global_search import GLOBAL_METHODS
from thesis_lib.optimize.local import MINIMAX_METHODS

# Relative to 1 + |f|: a result is optimal within the first of the known minimum, and is not a
# local minimum if a nearby point is lower by the second.
OPTIMALITY_TOLERANCE = 1e-5
MIN_IMPROVEMENT = 1e-3
NEIGHBORHOOD_RADIUS = 0.05  # relative to 1 + |x|
FEASIBILITY_TOLERANCE = 1e-6
SEEDS = range(2)


def _solve_problem(method: str, problem: problems.Problem, seed: int) -> OptimizeResult:
    """Run `method` at its defaults. Local methods start from a perturbed x0 unless `seed` is 0."""
    rng = np.random.default_rng(seed)
    keywords: dict[str, Any] = {"method": method, "rng": rng, "constraints": problem.constraints}
    if problem.bounds:
        return minimize_global(problem.fun, problem.bounds, jac=problem.jac, **keywords)
    perturbation = rng.uniform(-1, 1, problem.n)  # drawn for every seed; the method shares `rng`
    x0 = np.array(problem.x0, dtype=float)
    if seed > 0:
        x0 += perturbation
    if method == "pmin" and problem.pieces:
        return minimax(
            problem.pieces, x0, jac=problem.pieces_jac, absolute=problem.absolute, **keywords
        )
    return minimize(problem.fun, x0, jac=problem.jac, **keywords)


def _run_trial(method: str, problem_name: str, seed: int) -> dict[str, Any]:
    """Return a table row that classifies the outcome of one run."""
    problem = problems.get(problem_name)
    with warnings.catch_warnings(action="ignore"):
        result = _solve_problem(method, problem, seed)
        has_converged = result.ncheck > 0  # the check runs only after the method's stopping test
        is_optimal = problem.error(result.fun) <= OPTIMALITY_TOLERANCE
        is_false_convergence = (
            has_converged and not is_optimal and _has_lower_neighbor(problem, result)
        )
    is_solution = is_optimal and _is_feasible(result)
    return {
        "method": method,
        "runs": 1,
        "own test met": has_converged,
        "wrong successes unchecked": is_false_convergence,
        "wrong successes": is_false_convergence and result.success,
        "wrong failures unchecked": is_solution and not has_converged,
        "wrong failures": is_solution and not result.success,
        "calls of the check": result.ncheck or np.nan,
    }


def _is_feasible(result: OptimizeResult) -> bool:
    return result.get("maxcv", 0) <= FEASIBILITY_TOLERANCE


def _has_lower_neighbor(problem: problems.Problem, result: OptimizeResult) -> bool:
    """Return whether the default solver finds a clearly lower feasible point near `result.x`.

    That solver shares no search code with the optimality check, so it is an independent test.
    """
    bounds = result.x[:, None] + NEIGHBORHOOD_RADIUS * np.outer(1 + np.abs(result.x), [-1, 1])
    if problem.bounds:
        lower, upper = np.hsplit(np.array(problem.bounds), 2)
        bounds = bounds.clip(lower, upper)
    keywords: dict[str, Any] = {"bounds": bounds, "constraints": problem.constraints}
    neighbor = minimize(problem.fun, result.x, jac=problem.jac, maxfev=3000, **keywords)
    threshold = result.fun - MIN_IMPROVEMENT * (1 + abs(result.fun))
    return _is_feasible(neighbor) and neighbor.fun < threshold


def benchmark_named_methods() -> Tables:
    """Count the wrong successes and wrong failures of each named method on Appendices A-C."""
    for title, chapter in (("Appendix A", 2), ("Appendix B", 3), ("Appendix C", 4)):
        methods = MINIMAX_METHODS if chapter == 2 else GLOBAL_METHODS
        jobs = [
            joblib.delayed(_run_trial)(method, name, seed)
            for method, name, seed in itertools.product(methods, problems.names(chapter), SEEDS)
            if method != "pmin" or problems.get(name).pieces
        ]
        trials = pd.DataFrame(joblib.Parallel(n_jobs=-1)(jobs))
        aggregations = dict.fromkeys(trials.columns[1:], "sum") | {"calls of the check": "median"}
        yield title, trials.groupby("method", sort=False).agg(aggregations).reset_index()
