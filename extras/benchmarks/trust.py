"""Whether `success` means solved: planted problems, and two sets from CUTEst."""

import inspect
import itertools
import re
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks.planted_problems import KINKED, LIMITS, SMOOTH, planted, posed
from benchmarks.timing import Tables
from thesis_lib import minimize, root
from thesis_lib._core.arrays import Vector

ACCURACY, FEASIBLE = 1e-5, 1e-6
SOLVERS: dict[str, Callable[..., Any]] = {
    "minimize": minimize,
    "SciPy SLSQP": partial(optimize.minimize, method="SLSQP", tol=1e-12, options={"maxiter": 1000}),
}


def _watch(
    solve: Callable[..., Any], problem: dict[str, Any], score: Callable[[Vector], float]
) -> Any:
    """The result, and the score at each call of the objective: infinite where infeasible."""
    scores = []

    def fun(x: Vector) -> float:
        scores.append(score(x))
        return problem["fun"](x)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return solve(**problem | {"fun": fun}), np.array(scores)


def _outcome(result: Any, scores: Vector, last: float, target: float) -> dict[str, Any]:
    hits = np.flatnonzero(scores <= target)
    cost = hits[0] + 1 if hits.size and last <= target else np.nan
    return {"solved": last <= target, "success": result.success, "cost": cost, "nfev": scores.size}


def play_planted(
    solver: str, kind: str, limits: str, decades: int, with_jac: bool, seed: int
) -> dict[str, Any]:
    rng = np.random.default_rng([seed, len(kind), len(limits), decades, with_jac])
    case = planted(kind, limits, rng)
    problem, units = posed(case, decades, with_jac, rng)

    def score(x: Vector) -> float:
        return case.oracle(x / units)[0] if case.violation(x / units) <= FEASIBLE else np.inf

    result, scores = _watch(SOLVERS[solver], problem, score)
    labels = {
        "solver": solver,
        "case": (kind, limits, decades, with_jac, seed),
        "error": score(result.x),
    }
    return labels | _outcome(result, scores, score(result.x), ACCURACY)


def _summary(runs: pd.DataFrame) -> pd.DataFrame:
    """The calls are geometric means over the cases that both solvers solve.

    Those to the stop leave out the cases where either reports failure, which can take very long.
    """
    flags = runs.assign(
        false_successes=runs.success & ~runs.solved, false_failures=runs.solved & ~runs.success
    )
    table = flags.groupby("solver")[["solved", "false_successes", "false_failures"]].sum()
    table["of"] = runs.case.nunique()
    for title, column, chosen in [
        ("calls to the first hit", "cost", runs.solved),
        ("calls to the stop", "nfev", runs.solved & runs.success),
    ]:
        if column in runs:
            calls = runs[chosen].pivot(index="case", columns="solver", values=column).dropna()
            table[title] = np.exp(np.log(calls).mean()).round(1)
    return table.reset_index()


def planted_runs(seeds: range, solvers: Any = SOLVERS) -> pd.DataFrame:
    jobs = itertools.product(solvers, SMOOTH + KINKED, LIMITS, (0, 6), (True, False), seeds)
    return pd.DataFrame(
        joblib.Parallel(n_jobs=-1)(joblib.delayed(play_planted)(*job) for job in jobs)
    )


def planted_contest() -> Tables:
    """Convex problems with a planted solution, in clean and wild units."""
    runs = planted_runs(range(300, 310))  # lower seeds are for tuning
    yield "All", _summary(runs)
    clean = runs[runs.case.str[2] == 0]
    yield "In clean units", _summary(clean)
    yield "Smooth, in clean units", _summary(clean[clean.case.str[0].isin(SMOOTH)])


def _collection() -> tuple[Any, Path]:
    try:
        from optiprofiler.problem_libs.s2mpj import s2mpj_load
    except ModuleNotFoundError as error:
        error.add_note("extras/docs/benchmarks.md says how to install optiprofiler.")
        raise

    return s2mpj_load, Path(inspect.getfile(s2mpj_load)).parent


def _remembered(function: Callable[[Vector], Any]) -> Callable[[Vector], Any]:
    """The collection's functions are slow, and the referee asks at the same points."""
    cached = lru_cache(8)(lambda key: function(np.frombuffer(key)))
    return lambda x: cached(np.asarray(x, float).tobytes())


def play_programme(solver: str, name: str) -> dict[str, Any]:
    one = _collection()[0](name)
    limits: list[Any] = []
    for matrix, side, is_equality in ((one.aub, one.bub, False), (one.aeq, one.beq, True)):
        if side.size:
            limits.append(optimize.LinearConstraint(matrix, side if is_equality else -np.inf, side))
    for count, rows, jac, low in (
        (one.m_nonlinear_ub, one.cub, one.jcub, -np.inf),
        (one.m_nonlinear_eq, one.ceq, one.jceq, 0),
    ):
        if count:
            limits.append(optimize.NonlinearConstraint(_remembered(rows), low, 0, jac))
    fun = _remembered(one.fun)

    def score(x: Vector) -> float:
        values = [(c.A @ x if hasattr(c, "A") else c.fun(x), c.lb, c.ub) for c in limits]
        is_feasible = all(
            np.all((lb - FEASIBLE <= v) & (v <= ub + FEASIBLE)) for v, lb, ub in values
        )
        return fun(x) if is_feasible else np.inf

    problem = {"fun": fun, "x0": one.x0, "jac": one.grad, "constraints": limits}
    result, scores = _watch(
        SOLVERS[solver], problem | {"bounds": optimize.Bounds(one.xl, one.xu)}, score
    )
    return {
        "solver": solver,
        "case": name,
        "result": result,
        "scores": scores,
        "last": score(result.x),
    }


def _recorded(name: str) -> float:
    """The highest optimum that the problem's file records, since some list several local ones."""
    text = (_collection()[1] / f"src/python_problems/{name}.py").read_text()
    found = re.findall(r"# *LO SOLTN\S* +([-+.\dDE]+)", text)
    return max((float(word.replace("D", "E")) for word in found), default=np.inf)


def _names(query: str) -> list[str]:
    return list(pd.read_csv(_collection()[1] / "probinfo_python.csv").query(query).problem_name)


def programme_runs(played: list[dict[str, Any]]) -> pd.DataFrame:
    """The target is the least value that either solver ends at, or the recorded one if higher."""
    least = pd.DataFrame(played).groupby("case")["last"].min()
    rows = []
    for run in played:
        recorded = _recorded(run["case"])
        best = max(least[run["case"]], recorded if recorded < np.inf else -np.inf)
        target = best + ACCURACY * (1 + abs(best)) if best < np.inf else -np.inf
        labels = {key: run[key] for key in ("solver", "case", "last")} | {"recorded": recorded}
        rows.append(labels | _outcome(run["result"], run["scores"], run["last"], target))
    return pd.DataFrame(rows)


def hock_schittkowski() -> Tables:
    """Hock and Schittkowski's programmes from CUTEst, with derivatives."""
    names = _names(r"problem_name.str.fullmatch('HS[0-9]+')")
    jobs = (joblib.delayed(play_programme)(*job) for job in itertools.product(SOLVERS, names))
    runs = programme_runs(joblib.Parallel(n_jobs=-1)(jobs))
    yield "Hock and Schittkowski", _summary(runs)
    doubtful = runs.query(
        "not (solved and success and last < recorded + 1e-4 * (1 + abs(recorded)))"
    ).query("solver == 'minimize'")
    yield (
        "Ours that miss, fail, or end above the recorded value",
        doubtful[["case", "last", "recorded", "success"]],
    )


def play_system(solver: str, name: str) -> dict[str, Any]:
    one = _collection()[0](name)

    def fun(x: Vector) -> Vector:
        return np.concatenate([one.aeq @ x - one.beq, one.ceq(x)])

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        solve = partial(root, rng=0, maxfev=3000) if solver == "root" else optimize.root
        result = solve(
            fun, one.x0, jac=lambda x: np.vstack([one.aeq, one.jceq(x).reshape(-1, x.size)])
        )
        size = np.linalg.norm(fun(result.x))
    return {
        "solver": solver,
        "case": name,
        "size": size,
        "solved": size <= FEASIBLE,
        "success": result.success,
    }


def system_runs() -> pd.DataFrame:
    names = _names("isfeasibility == 1 and mb == 0 and m_ub == 0 and m_eq == dim and dim <= 30")
    jobs = (
        joblib.delayed(play_system)(*job)
        for job in itertools.product(("root", "SciPy root"), names)
    )
    return pd.DataFrame(joblib.Parallel(n_jobs=-1)(jobs))


def systems() -> Tables:
    """CUTEst's square systems of up to 30 unknowns, with Jacobians, to a residual of 1e-6."""
    yield "Square systems", _summary(system_runs())
