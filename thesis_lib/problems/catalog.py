"""Build each `Problem` from its formula, starting point, bounds and verified optimum."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from thesis_lib._core.options import format_unknown_choice
from thesis_lib._jit.routines import (
    Routine,
    adapt_data_function,
    adapt_scalar_function,
    adapt_vector_function,
)
from thesis_lib.problems import appendix_a, appendix_b, appendix_c, systems
from thesis_lib.problems.composed import build_max_function
from thesis_lib.problems.data import parse_vector, read_rows
from thesis_lib.problems.formulas import adapt_gradient, adapt_jacobian
from thesis_lib.problems.problem import Problem
from thesis_lib.problems.user_problems import find_user_problem


def _create_scalar_routines(formula: Callable[..., Any], n: int) -> tuple[Routine, Routine]:
    """Return a scalar function of `n` variables and its complex-step gradient."""
    fun = Routine(adapt_scalar_function, formula, n, ())
    jac = Routine(adapt_gradient, formula, n, (n,))
    return fun, jac


def _create_vector_routines(formula: Callable[..., Any], m: int, n: int) -> tuple[Routine, Routine]:
    """Return a function of `n` variables with `m` components, and its complex-step Jacobian."""
    fun = Routine(adapt_vector_function, formula, n, (m,))
    jac = Routine(adapt_jacobian, formula, n, (m, n))
    return fun, jac


def build_nonsmooth_problems() -> Iterator[Problem]:
    """Yield the problems of Appendix A (chapter 2)."""
    for row in read_rows("reference/minimax_optima"):
        name = row["problem"]
        n = int(row["n"])
        if name in appendix_a.MAX_PROBLEMS:
            formula, piece_count, absolute, x0 = appendix_a.MAX_PROBLEMS[name]
            pieces, pieces_jac = _create_vector_routines(formula, piece_count, n)
            if name in appendix_a.ANALYTIC_JACOBIANS:
                analytic_jacobian = appendix_a.ANALYTIC_JACOBIANS[name]
                pieces_jac = Routine(adapt_vector_function, analytic_jacobian, n, (piece_count, n))
            fun, jac = build_max_function(pieces, pieces_jac, absolute)
        else:
            objective, x0 = appendix_a.NONREGULAR_PROBLEMS[name]
            fun, jac = _create_scalar_routines(objective, n)
            pieces = None
            pieces_jac = None
            absolute = False
        yield Problem(
            name=name,
            title=row["name"],
            fun=fun,
            jac=jac,
            f_opt=float(row["f_opt"]),
            x_opt=parse_vector(row["x_opt"]),
            x0=tuple(map(float, x0)),
            pieces=pieces,
            pieces_jac=pieces_jac,
            absolute=absolute,
        )


def build_box_problems() -> Iterator[Problem]:
    """Yield the problems of Appendix B (chapter 3)."""
    for row in read_rows("reference/box_optima"):
        name = row["problem"]
        n = int(row["n"])
        family = name.partition("-")[0]
        formula, analytic_gradient = appendix_b.FUNCTIONS[family]
        fun, jac = _create_scalar_routines(formula, n)
        if analytic_gradient:
            jac = Routine(adapt_vector_function, analytic_gradient, n, (n,))
        lower = parse_vector(row["lower"])
        upper = parse_vector(row["upper"])
        yield Problem(
            name=name,
            title=family.capitalize(),
            fun=fun,
            jac=jac,
            f_opt=float(row["f_opt"]),
            x_opt=parse_vector(row["x_opt"]),
            bounds=tuple(zip(lower, upper, strict=True)),
        )


def build_constrained_problems() -> Iterator[Problem]:
    """Yield the problems of Appendix C (chapter 4)."""
    for row in read_rows("reference/constrained_optima"):
        name = row["problem"]
        n = int(row["n"])
        definition = appendix_c.PROBLEMS[name]
        objective, constraint_formula, inequality_count, equality_count, bounds = definition
        fun, jac = _create_scalar_routines(objective, n)
        m = inequality_count + equality_count
        constraint_fun, constraint_jac = _create_vector_routines(constraint_formula, m, n)
        lb = np.repeat([-np.inf, 0.0], [inequality_count, equality_count])
        ub = np.zeros(m)
        yield Problem(
            name=name,
            title=row["g_name"],
            fun=fun,
            jac=jac,
            f_opt=float(row["f_opt"]),
            x_opt=parse_vector(row["x_opt"]),
            bounds=tuple((float(lower), float(upper)) for lower, upper in bounds),
            constraints=(NonlinearConstraint(constraint_fun, lb, ub, jac=constraint_jac),),
        )


def system_cases(name: str) -> list[Problem]:
    """Return a system of chapter 5 with each published parameter and starting point.

    Parameters
    ----------
    name : str
        Name of the system, from ``problems.names(5)``.

    Returns
    -------
    cases : list of Problem
        One problem for each row of the system's table in the thesis. A user-defined system has
        a single case.
    """
    if name not in systems.SYSTEMS:
        user_problem = find_user_problem(name)
        if user_problem is None:
            raise ValueError(format_unknown_choice("system", name, systems.SYSTEMS))
        return [user_problem]
    formula, title, table = systems.SYSTEMS[name]
    cases = []
    for row in read_rows(f"published/table_{table}"):
        parameter = parse_vector(row["x_bar"])
        x0 = parse_vector(row["start"])
        n = len(x0)
        fun = Routine(adapt_data_function, formula, n, (n,), parameter)
        jac = Routine(adapt_jacobian, formula, n, (n, n), parameter)
        cases.append(Problem(name, title, fun, jac, f_opt=0.0, x0=x0, is_system=True))
    return cases
