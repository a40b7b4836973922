"""`minimize` and `minimax` beside their peers."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks.contest import Referee, contest
from benchmarks.nonsmooth_problems import Answer, Case, Oracle, appendix_a, haarala, other_shapes
from benchmarks.reported_local_problems import minimax_models, models
from benchmarks.timing import Tables
from thesis_lib import minimax, minimize, problems
from thesis_lib._core.arrays import Vector

BUDGET = 20_000

_NO_STALL_TEST = {"stall": 0, "max_steps": 100}  # which would end it short of these targets


def _granso(oracle: Oracle, x0: Vector) -> None:
    vars(import_module("numpy.core.numeric"))["Inf"] = np.inf  # PyGRANSO 1.2 expects NumPy 1
    import torch
    from pygranso.pygranso import pygranso
    from pygranso.pygransoStruct import pygransoStruct

    def combined(variables: Any) -> list[Any]:
        f, g = oracle(variables.x.detach().numpy().ravel())
        return [float(f), torch.tensor(g).reshape(-1, 1), None, None, None, None]

    options = pygransoStruct()
    options.x0, options.torch_device = torch.tensor(x0).reshape(-1, 1), torch.device("cpu")
    options.globalAD, options.print_level, options.quadprog_info_msg = False, 0, False
    options.maxit, options.opt_tol = BUDGET, 1e-12
    pygranso(var_spec={"x": [x0.size, 1]}, combined_fn=combined, user_opts=options)


def _scipy(method: str, **options: Any) -> Callable[..., Any]:
    return partial(
        optimize.minimize, method=method, tol=1e-14, options={"maxiter": 10**6} | options
    )


def _play(
    solve: Callable[..., Any], case: Case, f_unit: float = 1, x_unit: float = 1
) -> tuple[float, int]:
    referee = Referee(case.f_opt, 1e-6, BUDGET)

    def oracle(x: Vector) -> Answer:
        f, g = case.oracle(x / x_unit)
        referee.count(f)
        return f * f_unit, g * f_unit / x_unit

    return referee.watch(lambda: solve(oracle, case.x0 * x_unit))


def _play_blind(solve: Callable[..., Any], case: Case) -> tuple[float, int]:
    referee = Referee(case.f_opt, 1e-4, 2000 * case.x0.size)

    def fun(x: Vector) -> float:
        f = case.oracle(x)[0]
        referee.count(f)
        return f

    return referee.watch(lambda: solve(fun, case.x0))


def local() -> Tables:
    """Appendix A and other shapes, with and without subgradients, and in other units."""
    ours = partial(minimize, jac=True)
    solvers: dict[str, Callable[..., Any]] = {
        "minimize": ours,
        "the thesis's quasisecant": partial(ours, method="quasisecant", options=_NO_STALL_TEST),
        "our PBUN": partial(ours, method="pbun"),
        **{
            f"SciPy {name}": partial(_scipy(name), jac=True)
            for name in ("BFGS", "SLSQP", "L-BFGS-B")
        },
    }
    if find_spec("pygranso"):
        solvers["PyGRANSO"] = _granso
    printed = [(case,) for case in appendix_a()]
    yield "Appendix A (tuning)", contest(_play, solvers, printed, "local")
    yield "Other shapes (tuning)", contest(_play, solvers, [(case,) for case in other_shapes(3)])
    yield "Models (reported)", contest(_play, solvers, [(case,) for case in models(100)], "models")
    units = [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)]
    scaled = [(case, *unit) for (case,) in printed for unit in units]
    yield "Appendix A with f or x scaled by 1e±6", contest(_play, {"minimize": ours}, scaled)
    blind = {"minimize": minimize, "SciPy Powell": _scipy("Powell"), "SciPy BFGS": _scipy("BFGS")}
    blind["SciPy Nelder-Mead"] = _scipy("Nelder-Mead", adaptive=True)
    yield "Appendix A without subgradients, to 1e-4", contest(_play_blind, blind, printed)
    whole = [minimize(case.oracle, case.x0, jac=True).nfev for (case,) in printed]
    yield (
        "Calls until it stops by itself",
        pd.DataFrame({"cost": [np.exp(np.log(whole).mean()).round()]}),
    )


def _epigraph(pieces: Any, x0: Vector, jac: Any, absolute: bool) -> None:
    signs = (1, -1) if absolute else (1,)

    def slack(z: Vector) -> Vector:
        return z[-1] - np.outer(signs, pieces(z[:-1])).ravel()

    def slack_jac(z: Vector) -> Vector:
        rows = np.vstack([-sign * jac(z[:-1]) for sign in signs])
        return np.column_stack([rows, np.ones(len(rows))])

    z0, top = np.append(x0, -slack(np.append(x0, 0)).min()), np.eye(x0.size + 1)[-1]
    above = {"type": "ineq", "fun": slack, "jac": slack_jac}
    _scipy("SLSQP")(lambda z: z[-1], z0, jac=lambda z: top, constraints=above)


def _play_minimax(solve: Callable[..., Any], one: Any) -> tuple[float, int]:
    referee, seen = Referee(one.f_opt, 1e-6, BUDGET), set()

    def pieces(x: Vector) -> Vector:
        values = one.pieces(x)
        if x.tobytes() not in seen:  # SLSQP asks twice at its start
            seen.add(x.tobytes())
            referee.count(np.max(np.abs(values) if one.absolute else values))
        return values

    return referee.watch(
        lambda: solve(pieces, np.array(one.x0), jac=one.pieces_jac, absolute=one.absolute)
    )


def minimax_contest() -> Tables:
    """The largest of smooth pieces, counting points."""
    solvers = {
        "minimax": minimax,
        "our PMIN": partial(minimax, method="pmin"),
        "SciPy SLSQP, epigraph": _epigraph,
    }
    printed = [(problems.get(name),) for name in problems.names(2)[:22]]
    yield "Appendix A (tuning)", contest(_play_minimax, solvers, printed)
    fresh = [(one,) for one in minimax_models(100)]
    yield "Models (reported)", contest(_play_minimax, solvers, fresh)


def _timed(case: Case, **limits: Any) -> tuple[Any, float, float]:
    """The result, the seconds in all, and the solver's own microseconds a call."""
    inside = 0.0

    def oracle(x: Vector) -> Answer:
        nonlocal inside
        started = perf_counter()
        answer = case.oracle(x)
        inside += perf_counter() - started
        return answer

    started = perf_counter()
    with np.errstate(all="ignore"):
        result = minimize(oracle, case.x0, jac=True, **limits)
    seconds = perf_counter() - started
    return result, seconds, 1e6 * (seconds - inside) / result.nfev


def large() -> Tables:
    """Haarala's problems, and the solver's own time and memory."""
    small = [case for case in (*appendix_a(), *other_shapes(3)) if case.x0.size <= 20]
    own = [min(_timed(case)[2] for _ in range(3)) for case in small]
    yield (
        "Own µs a call, n ≤ 20",
        pd.DataFrame({"median": [np.median(own)], "worst": [max(own)]}).round(1),
    )
    rows = []
    for case in haarala(1000):
        scale = 1 + abs(case.f_opt)
        first, seconds, _ = _timed(case, maxtime=20, target=case.f_opt + 1e-3 * scale)
        last, total, _ = _timed(case, maxtime=20)
        hit = f"{seconds:.2f}" if first.fun - case.f_opt <= 1e-3 * scale else "missed"
        error = f"{(last.fun - case.f_opt) / scale:.0e}"
        rows.append((case.name, hit, error, round(total, 1), last.success))
    columns = ["problem", "s to 1e-3", "final error", "s to the stop", "success"]
    yield "Large problems", pd.DataFrame(rows, columns=columns)
    growth = []
    for n in (1000, 10_000):
        case = next(one for one in haarala(n) if "CB3 I " in one.name)
        overhead = _timed(case, maxfev=1000)[2]
        tracemalloc.start()  # Numba allocates through Python's allocator, so this sees the kernel
        _timed(case, maxfev=1000)
        growth.append((n, round(overhead), round(tracemalloc.get_traced_memory()[1] / 1e6, 1)))
        tracemalloc.stop()
    yield "Growth with n", pd.DataFrame(growth, columns=["n", "own µs a call", "peak MB"])
