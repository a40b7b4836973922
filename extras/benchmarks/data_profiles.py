"""Without derivatives and on a small budget: data profiles, after Moré and Wild (2009)."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks.contest import Referee, verdicts
from benchmarks.fitting_problems import REPORTED, TUNING, Fit, fits
from benchmarks.timing import Tables
from thesis_lib import minimize
from thesis_lib._core.arrays import Vector

BUDGETS, GAPS, NOISE = (10, 25, 100), (1e-1, 1e-3), 1e-3
KINDS = "smooth", "kinked", "noisy"
SOLVERS: dict[str, Callable[..., Any]] = {
    "minimize": minimize,
    "COBYQA": partial(optimize.minimize, method="COBYQA", tol=1e-10),
    "Nelder-Mead": partial(optimize.minimize, method="Nelder-Mead", tol=1e-14),
}


def misfit(kind: str, fit: Fit, x: Vector) -> float:
    return np.sum(np.abs(fit.residuals(x)) ** (1 if kind == "kinked" else 2))


def to_its_stop(kind: str, fit: Fit) -> tuple[bool, bool, bool]:
    """The referee is Nelder and Mead's method, from the answer and without noise."""
    exact, rng, noise = (
        partial(misfit, kind, fit),
        np.random.default_rng(0),
        NOISE * (kind == "noisy"),
    )
    result = minimize(lambda x: exact(x) * rng.normal(1, noise), fit.x0)
    least = SOLVERS["Nelder-Mead"](exact, result.x, options={"maxfev": 2000 * fit.x0.size}).fun
    gap = (exact(result.x) - least) / (exact(fit.x0) - least)
    return result.success, gap <= 1e-5, gap > GAPS[-1]


def progress(solver: str, kind: str, fit: Fit) -> Vector:
    """The least true value at the start, and within each budget."""
    calls, rng, values = np.array(BUDGETS) * (fit.x0.size + 1), np.random.default_rng(0), []
    referee = Referee(-math.inf, 0, calls[-1])

    def fun(x: Vector) -> float:
        values.append(misfit(kind, fit, x))
        referee.count()
        return values[-1] * rng.normal(1, NOISE * (kind == "noisy"))

    referee.watch(lambda: SOLVERS[solver](fun, fit.x0))
    return np.array([np.nanmin(values[:count]) for count in (1, *calls)])


def shares(values: Any) -> pd.DataFrame:
    """`values` is by solver, kind and fit. The gap is to the least value that any solver finds."""
    least = values.min(axis=(0, 3), keepdims=True)
    gaps = (values[..., 1:] - least) / (values[..., :1] - least)
    rows = [
        [kind, gap, budget, *(100 * (gaps[:, k, :, b] <= gap).mean(axis=1)).round()]
        for gap, (k, kind), (b, budget) in itertools.product(
            GAPS, enumerate(KINDS), enumerate(BUDGETS)
        )
    ]
    return pd.DataFrame(rows, columns=["kind", "gap left", "calls / (n + 1)", *SOLVERS])


def data_profiles() -> Tables:
    """Smooth, kinked and noisy fits without derivatives, at three small budgets."""
    for title, models, first in (("Tuning", TUNING, 0), ("Reported", REPORTED, 102)):
        jobs = itertools.product(SOLVERS, KINDS, fits(models, range(first, first + 9)))
        values = joblib.Parallel(n_jobs=-1)(joblib.delayed(progress)(*job) for job in jobs)
        yield (
            f"{title}, %",
            shares(np.reshape(values, (len(SOLVERS), len(KINDS), -1, len(BUDGETS) + 1))),
        )
    for kind in KINDS:
        runs = (joblib.delayed(to_its_stop)(kind, fit) for fit in fits(REPORTED, range(102, 111)))
        yield f"Reported, {kind}: minimize to its own stop", verdicts(joblib.Parallel(-1)(runs))
