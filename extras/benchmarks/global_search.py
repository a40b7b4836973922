"""`minimize_global` beside its peers. Every solver is restarted until the budget ends."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any
from unittest.mock import patch

import joblib
import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import optimize

from benchmarks import global_problems
from benchmarks.box_problems import moved_boxes, moved_classics
from benchmarks.constrained_problems import (
    appendix_c,
    kinked_programmes,
    larger_programmes,
    nonsmooth_constraints,
    reported_programmes,
    tuning_programmes,
)
from benchmarks.contest import Referee, contest, verdicts
from benchmarks.global_problems import Case
from benchmarks.timing import Tables, measure_time
from thesis_extras.solvers.global_search import schedule
from thesis_lib import minimize_global
from thesis_lib._core.arrays import Vector

SEEDS, NEW_SEEDS = range(3), range(100, 103)  # for the tuning and the reported halves
Solver = Callable[[Case, Generator], Any]


def _ours(case: Case, rng: Generator, **controls: Any) -> Any:
    controls = {"jac": case.jac, "constraints": case.constraints, "maxfev": 10**9} | controls
    return minimize_global(case.fun, case.bounds, integrality=case.integrality, rng=rng, **controls)


def _annealing(case: Case, rng: Generator, **controls: Any) -> Any:
    local = {"method": "L-BFGS-B", "jac": case.jac, "bounds": case.bounds} if case.jac else None
    return optimize.dual_annealing(
        case.fun, case.bounds, minimizer_kwargs=local, rng=rng, **controls
    )


def _evolution(case: Case, rng: Generator) -> Any:
    limits = {"constraints": case.constraints, "tol": 1e-10, "integrality": case.integrality}
    return optimize.differential_evolution(case.fun, case.bounds, rng=rng, **limits)


def _multistart(method: str, case: Case, rng: Generator) -> Any:
    x0 = rng.uniform(*np.transpose(case.bounds))
    limits = {"bounds": case.bounds, "constraints": case.constraints, "tol": 1e-10}
    return optimize.minimize(case.fun, x0, jac=case.jac, method=method, **limits)


def _cma(case: Case, rng: Generator, bipop: bool = False) -> Any:
    import cma

    lower, upper = np.transpose(case.bounds)
    options = {"bounds": [0, 1], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    start = partial(rng.random, lower.size)
    return cma.fmin2(
        lambda u: case.fun(lower + u * (upper - lower)),
        start,
        0.25,
        options,
        restarts=9,
        bipop=bipop,
    )


def _play(accuracy: float, budget: int, solve: Solver, case: Case, seed: int) -> tuple[float, int]:
    """A gradient costs one more evaluation. Under constraints, each new point costs one."""
    referee = Referee(case.f_opt, accuracy, budget or 5000 * len(case.bounds))
    rng, seen = np.random.default_rng(seed), set()

    def judged(function: Callable[[Vector], Any], x: Vector) -> Any:
        if not case.constraints or x.tobytes() not in seen:
            seen.add(x.tobytes())
            rows = [(one.fun(x), one.lb, one.ub) for one in case.constraints]
            feasible = all(np.all((lb - 1e-6 <= c) & (c <= ub + 1e-6)) for c, lb, ub in rows)
            referee.count(case.fun(x) if feasible else np.inf)
        return function(x)

    def jac(x: Vector) -> Any:
        referee.count()
        return case.jac and case.jac(x)

    rows = tuple(
        optimize.NonlinearConstraint(partial(judged, one.fun), one.lb, one.ub)
        for one in case.constraints
    )
    watched = case._replace(
        fun=partial(judged, case.fun), jac=jac if case.jac else None, constraints=rows
    )

    def restart_for_ever() -> None:
        while True:
            with suppress(ValueError):  # SciPy raises this at a NaN
                solve(watched, rng)

    return referee.watch(restart_for_ever)


OURS: dict[str, Solver] = {"minimize_global": _ours}
SCIPY: dict[str, Solver] = {
    "SciPy dual annealing": _annealing,
    "multistart L-BFGS-B": partial(_multistart, "L-BFGS-B"),
    "SciPy differential evolution": _evolution,
}
IPOP: dict[str, Solver] = {"IPOP-CMA-ES": _cma}
BIPOP: dict[str, Solver] = {"BIPOP-CMA-ES": partial(_cma, bipop=True)}
SLSQP: dict[str, Solver] = {"multistart SLSQP": partial(_multistart, "SLSQP")}


def _cases(family: Callable[[int], Iterable[Case]], seeds: Iterable[int]) -> list[tuple[Case, int]]:
    return [(case, seed) for seed in seeds for case in family(seed)]


def box() -> Tables:
    """Smooth functions in boxes that are trimmed, mirrored and translated, with gradients."""
    play, solvers = partial(_play, 1e-4, 0), OURS | SCIPY | IPOP
    yield "Appendix B (tuning)", contest(play, solvers, _cases(moved_boxes, SEEDS))
    cases = _cases(moved_classics, range(100, 106))
    yield "Other classics (reported)", contest(play, solvers, cases, "box")


def rotated() -> Tables:
    """Rotated, ill-conditioned, rugged and nonsmooth functions, without gradients, to 1e-8."""
    play, solvers = partial(_play, 1e-8, 0), OURS | IPOP | BIPOP
    for half, shapes, seeds, picture in [
        ("tuning", global_problems.tuning_shapes, SEEDS, None),
        ("reported", global_problems.reported_shapes, NEW_SEEDS, "rotated"),
    ]:
        small = _cases(partial(global_problems.rotated, shapes, (2, 5, 10)), seeds)
        large = _cases(partial(global_problems.rotated, shapes, (20, 40)), seeds[:1])
        others = {} if picture is None else SCIPY
        yield f"2, 5 and 10 variables ({half})", contest(play, solvers | others, small, picture)
        yield f"20 and 40 variables ({half})", contest(play, solvers, large)


def _surrogate_cma(case: Case, rng: Generator) -> Any:
    import cma

    options = {"verbose": -9, "seed": int(rng.integers(1, 2**31))}
    start = partial(rng.uniform, -4, 4, len(case.bounds))
    return cma.fmin_lq_surr2(case.fun, start, 2, options, restarts=9)


def targets_reached(solve: Solver, case: Case, seed: int) -> float:
    """The share of 51 errors from 1e2 to 1e-8 within 200 calls a variable. The minimum is not 0."""
    rng, errors = np.random.default_rng(seed), []
    offset, referee = rng.normal(0, 100), Referee(0, 1e-8, 200 * len(case.bounds))

    def fun(x: Vector) -> float:
        errors.append(case.fun(np.asarray(x)))
        referee.count(errors[-1])
        return offset + errors[-1]

    referee.watch(lambda: solve(case._replace(fun=fun), rng))
    return float(np.mean(min(errors) <= np.logspace(2, -8, 51)))


def valleys() -> Tables:
    """Ill-conditioned, rotated functions within 200 calls a variable, beside lq-CMA-ES."""
    solvers = OURS | {"lq-CMA-ES": _surrogate_cma}
    for half, shapes, seeds in [
        ("tuning", global_problems.tuning_valleys, SEEDS),
        ("reported", global_problems.reported_valleys, NEW_SEEDS),
    ]:
        cases = _cases(partial(global_problems.rotated, shapes, (2, 5, 10)), seeds)
        jobs = (
            joblib.delayed(targets_reached)(one, *case)
            for one in solvers.values()
            for case in cases
        )
        shares = np.reshape(joblib.Parallel(n_jobs=-1)(jobs), (len(solvers), -1)).mean(axis=1)
        yield (
            f"Targets reached ({half})",
            pd.DataFrame({"solver": list(solvers), "%": (100 * shares).round(1)}),
        )


def constrained() -> Tables:
    """Appendix C, designs, planted minima and nonsmooth constraints, without derivatives."""
    play, solvers = partial(_play, 1e-4, 50_000), OURS | SLSQP
    for title, family, seeds, picture in [
        ("Appendix C (tuning)", lambda seed: appendix_c(), SEEDS, None),
        ("Nonsmooth constraints (tuning)", lambda seed: nonsmooth_constraints(), SEEDS, None),
        ("Designs and planted minima (tuning)", tuning_programmes, range(6), None),
        (
            "Designs and planted minima (reported)",
            reported_programmes,
            range(100, 106),
            "constrained",
        ),
        ("Larger planted minima (reported)", larger_programmes, range(200, 206), None),
        ("Kinked planted minima (reported)", kinked_programmes, range(200, 206), None),
    ]:
        yield title, contest(play, solvers, _cases(family, seeds), picture)
    cases = [(list(appendix_c())[1], seed) for seed in SEEDS]
    yield (
        "Problem 4.2, with 2,000,000 points",
        contest(partial(_play, 1e-4, 2 * 10**6), OURS, cases),
    )


def _without(move: str, case: Case, rng: Generator) -> Any:
    def fewer(moves: Any, arms: Any = schedule._arms) -> Any:
        return [arm for arm in arms(moves) if arm.move.__name__ != move]

    with patch.object(schedule, "_arms", fewer):
        return _ours(case, rng)


def ablation() -> Tables:
    """The tuning halves, with each move of the default method left out in turn."""
    moves = ("lines", "jump", "redraw", "explore", "follow")
    solvers = OURS | {f"without {move}": partial(_without, move) for move in moves}
    yield "Appendix B", contest(partial(_play, 1e-4, 0), solvers, _cases(moved_boxes, SEEDS))
    cases = _cases(
        partial(global_problems.rotated, global_problems.tuning_shapes, (2, 5, 10)), SEEDS
    )
    yield "Rotated", contest(partial(_play, 1e-8, 0), solvers, cases)


def integers() -> Tables:
    """Whole and mixed variables, with and without constraints, without derivatives."""
    solvers: dict[str, Solver] = {
        "minimize_global": _ours,
        "SciPy differential evolution": _evolution,
    }
    cases = _cases(global_problems.whole_numbers, NEW_SEEDS)
    yield "Whole numbers", contest(partial(_play, 1e-4, 0), solvers, cases)
    outcomes = joblib.Parallel(n_jobs=-1)(joblib.delayed(_to_its_stop)(*one) for one in cases)
    yield "One run of minimize_global, to its own stop", verdicts(outcomes)


def _to_its_stop(case: Case, seed: int) -> tuple[bool, bool, bool]:
    result = _ours(case, np.random.default_rng(seed), maxfev=None)
    is_low = result.fun - case.f_opt <= 1e-4 * (1 + abs(case.f_opt))
    is_right = is_low and result.get("maxcv", 0) <= 1e-6
    return result.success, is_right, not is_right


def _slow_rastrigin(x: Vector) -> float:
    time.sleep(0.01)
    return float(np.sum(x**2 - 10 * np.cos(2 * np.pi * x)))


def _seconds(run: Callable[[], Any]) -> float:
    return measure_time(run)[1]


def _anneal_to(target: float, case: Case, seed: int) -> None:
    referee, rng = Referee(target, 0, 5000 * len(case.bounds)), np.random.default_rng(seed)

    def fun(x: Vector) -> float:
        f = case.fun(x)
        referee.count(f)
        return f

    referee.watch(lambda: [_annealing(case._replace(fun=fun), rng) for _ in range(1000)])


def speed() -> Tables:
    """Wall time: to the target with a compiled objective, and with two workers on a slow one."""
    times = []
    for seed in (0, *SEEDS):  # the first round loads the compiled code
        for case in moved_boxes(seed):
            limits = {
                "target": case.f_opt + 1e-4 * (1 + abs(case.f_opt)),
                "maxfev": 5000 * len(case.bounds),
            }
            ours = _seconds(partial(_ours, case, np.random.default_rng(seed), **limits))
            times.append((ours, _seconds(partial(_anneal_to, limits["target"], case, seed))))
    kept = 1e3 * np.array(times[len(times) // 4 :])
    table = {
        "solver": ["minimize_global", "SciPy dual annealing"],
        "geometric mean ms": np.exp(np.log(kept).mean(axis=0)),
        "total ms": kept.sum(axis=0),
    }
    yield "Time to target", pd.DataFrame(table).round(2)
    rows = []
    for method, n in [(None, 5), (None, 10), ("gahj", 5)]:
        run = partial(minimize_global, _slow_rastrigin, [(-5, 4)] * n, method=method, rng=0)
        run(workers=2, maxfev=120)  # start the workers
        one, two = (_seconds(partial(run, workers=workers, maxfev=800)) for workers in (1, 2))
        rows.append((method or "default", n, round(one / two, 2)))
    yield "Two workers, 10 ms objective", pd.DataFrame(rows, columns=["method", "n", "speed-up"])
