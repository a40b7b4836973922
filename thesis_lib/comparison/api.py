"""`compare`: the entry point for comparing methods."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from thesis_lib.comparison.cases import create_cases
from thesis_lib.comparison.result import Comparison, prepare_output_directory
from thesis_lib.comparison.trial import run_budgeted_trial
from thesis_lib.experiments.experiment import Experiment
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.experiments.session import compute_table
from thesis_lib.experiments.settings import parse_setting


def compare(
    methods: Any,
    problems: Any,
    *,
    budget: int | Callable[[int], int],
    runs: int = 10,
    seed: int = 0,
    workers: int = -1,
    scheduler: str = "",
    out: str | PathLike[str] | None = None,
    subgradient_cost: float | Callable[[int], float] = 1.0,
    tolerance: float = 0.01,
) -> Comparison:
    """Run methods from the same starting points with the same budget, and test which is better.

    Parameters
    ----------
    methods : sequence of str, or dict
        Method names, including those from `add_method`. Or a dictionary from labels to a name or
        to a pair ``(name, options)``. The first method is reported against each of the others.
    problems : str, Problem, int, or a sequence of these
        Problem names, `Problem` objects, or a chapter's number for all its problems.
    budget : int or callable
        The number of evaluations in one run, or a function ``budget(n)`` of the number of
        variables. A method that stops earlier is restarted from a new point.
    runs : int, default 10
        The number of runs of each method on each problem.
    seed : int, default 0
        The seed from which each run's seed is derived.
    workers : int, default -1
        The number of processes, or -1 for one on each core.
    scheduler : str, optional
        The address of a Dask scheduler, to use in place of local processes.
    out : str or path-like, optional
        The output directory for the tables and figures.
    subgradient_cost : float or callable, default 1.0
        The number of evaluations that one subgradient counts as, or a function like `budget`.
    tolerance : float, default 0.01
        A run succeeds once a feasible point has ``f <= f_opt + tolerance * (1 + abs(f_opt))``.

    Returns
    -------
    comparison : thesis_lib.study.Comparison
        The trials, with their statistics and plots. Print it for the conclusion.
    """
    runs = parse_setting("runs", runs)
    seed = parse_setting("seed", seed)
    runner = TrialRunner(parse_setting("workers", workers), scheduler)
    cases = create_cases(methods, problems, budget, subgradient_cost, tolerance)
    output_directory = None if out is None else prepare_output_directory(out, cases, runs, seed)
    table = compute_table(Experiment("", run_budgeted_trial, cases, runs, seed), runner)
    comparison = Comparison(table, cases, seed)
    if output_directory:
        comparison.save(output_directory)
    return comparison
