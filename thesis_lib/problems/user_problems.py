"""Validation and lookup of user-defined problems."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from thesis_lib._core.options import check_finite
from thesis_lib._core.task import Task
from thesis_lib._core.user_function import UserFunction
from thesis_lib.optimize.constraints import set_constraints
from thesis_lib.optimize.validation import parse_bounds, parse_numbers, parse_start
from thesis_lib.problems.problem import Problem

# Maps a lowercase name to the chapter and the problem.
USER_PROBLEMS: dict[str, tuple[int, Problem]] = {}


def find_user_problem(name: str) -> Problem | None:
    """Return the user-defined problem with the case-insensitive `name`, or None."""
    if name.lower() not in USER_PROBLEMS:
        return None
    _, problem = USER_PROBLEMS[name.lower()]
    return problem


def validate_problem(problem: Problem) -> Problem:
    """Check `problem`, and return a copy whose points, bounds and constraints are tuples."""
    if problem.x0 is None and problem.bounds is None:
        raise ValueError("a problem needs x0 or bounds; got None for both")
    x0 = None if problem.x0 is None else parse_start(problem.x0)
    lower, upper = parse_bounds(problem.bounds, None if x0 is None else x0.size)
    if x0 is None and not np.isfinite(upper - lower).all():
        raise ValueError(f"bounds must be finite if x0 is None; got {problem.bounds!r}")

    constraints: Any = problem.constraints
    if constraints is None:
        constraints = ()
    elif not isinstance(constraints, list | tuple):
        constraints = (constraints,)
    # The task is never run: building it validates fun, jac and the constraints.
    objective = UserFunction("fun", problem.fun, problem.jac)
    task = Task(objective, lower, lower, upper, np.random.default_rng(0))
    set_constraints(task, constraints)

    x_opt = None if problem.x_opt is None else parse_numbers("x_opt", problem.x_opt)
    if x_opt is not None and x_opt.shape != lower.shape:
        raise ValueError(f"x_opt must have {lower.size} coordinates; got shape {x_opt.shape}")
    f_opt = 0.0 if problem.is_system else math.nan
    # The self-comparison excludes NaN. Unlike math.isnan, it accepts a value of any type.
    if problem.f_opt is not None and problem.f_opt == problem.f_opt:
        f_opt = check_finite("f_opt", problem.f_opt)

    bounds = tuple(zip(lower.tolist(), upper.tolist(), strict=True))
    return replace(
        problem,
        f_opt=f_opt,
        x_opt=None if x_opt is None else tuple(x_opt.tolist()),
        x0=None if x0 is None else tuple(x0.tolist()),
        bounds=None if problem.bounds is None else bounds,
        constraints=tuple(constraints),
    )


def validate_for_chapter(chapter: int, problem: Problem) -> Problem:
    """Return `validate_problem(problem)`, checked against the requirements of `chapter`."""
    if chapter in (2, 5) and problem.x0 is None:
        raise ValueError(
            f"a problem of chapter {chapter} needs x0, the starting point of its first run; "
            "got x0=None"
        )
    if chapter in (3, 4) and problem.bounds is None:
        raise ValueError(f"a problem of chapter {chapter} needs bounds; got bounds=None")
    problem = validate_problem(problem)
    if chapter in (3, 4) and not np.isfinite(problem.bounds or ()).all():
        raise ValueError(f"bounds must be finite in chapter {chapter}; got {problem.bounds!r}")
    if bool(problem.constraints) != (chapter == 4):
        raise ValueError(
            "chapter must be 4 for a problem with constraints, and 2, 3 or 5 for one without; "
            f"got chapter={chapter} and {len(problem.constraints)} constraint(s)"
        )
    return problem
