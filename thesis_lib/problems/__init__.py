"""Test problems by name, such as "2.5", "rastrigin-10" and "4.7", and user-defined problems."""

from collections.abc import Callable
from functools import cache
from typing import Any

from thesis_lib._core.options import format_unknown_choice
from thesis_lib.optimize import registry
from thesis_lib.problems import catalog, systems
from thesis_lib.problems.problem import Problem
from thesis_lib.problems.user_problems import USER_PROBLEMS, find_user_problem, validate_for_chapter

__all__ = ["Problem", "add", "get", "names"]


def names(chapter: int) -> list[str]:
    """Return the names of a chapter's problems.

    Parameters
    ----------
    chapter : {2, 3, 4, 5}
        Chapter of the thesis.

    Returns
    -------
    names : list of str
        The built-in problems in the thesis's order, then those registered with `add`.
    """
    _check_chapter(chapter)
    user_defined_names = [
        problem.name
        for problem_chapter, problem in USER_PROBLEMS.values()
        if problem_chapter == chapter
    ]
    return [*_get_problems_by_chapter()[chapter], *user_defined_names]


def get(name: str) -> Problem:
    """Return a built-in or user-defined problem.

    Parameters
    ----------
    name : str
        Case-insensitive name of the problem, as listed by `names`.

    Returns
    -------
    problem : Problem
        The problem. A system of chapter 5 has its first published parameter and starting point.

    Raises
    ------
    ValueError
        If `name` is not a string, or no problem has that name.
    """
    if not isinstance(name, str):
        raise ValueError(f"name must be text (str), so that '2.10' differs from 2.1; got {name!r}")
    builtin_problems = _get_builtin_problems()
    problem = builtin_problems.get(name.lower()) or find_user_problem(name)
    if problem is None:
        known_names = [*builtin_problems, *USER_PROBLEMS]
        raise ValueError(format_unknown_choice("problem", name, known_names))
    return problem


def add(
    name: str,
    fun: Callable[..., Any],
    *,
    chapter: int,
    jac: Any = None,
    x0: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    f_opt: float | None = None,
    x_opt: Any = None,
) -> None:
    """Register a user-defined problem for a chapter's experiments.

    Parameters
    ----------
    name : str
        Case-insensitive name, which must differ from those of the built-in problems. It replaces
        any user-defined problem of the same name.
    fun : callable
        Objective function ``fun(x)``. In chapter 5 it returns the residuals of the equations.
    chapter : {2, 3, 4, 5}
        Chapter 2 minimises `fun` from `x0`, chapter 3 within `bounds`, and chapter 4 within
        `bounds` subject to `constraints`. Chapter 5 solves ``fun(x) = 0`` from `x0`.
    jac : callable or bool, optional
        Derivative of `fun`, in any form that `minimize` accepts.
    x0 : array_like, shape (n,), optional
        Starting point. Required in chapters 2 and 5.
    bounds : sequence of (float, float) or scipy.optimize.Bounds, optional
        Bounds on the variables. Required, and finite, in chapters 3 and 4.
    constraints : constraint or sequence of constraints, optional
        Constraints, in any form that `minimize` accepts. Required in chapter 4, and rejected in
        the other chapters.
    f_opt : float, optional
        Minimum value, which defaults to 0 in chapter 5. Without it, success rates are left blank.
    x_opt : array_like, shape (n,), optional
        A minimiser.

    Raises
    ------
    ValueError
        If an argument is invalid, or one that `chapter` requires is missing.
    """
    _check_chapter(chapter)
    if not (isinstance(name, str) and name.strip()) or name.lower() in _get_builtin_problems():
        raise ValueError(
            f"name must be a non-blank string that no problem of the thesis has; got {name!r}"
        )
    unvalidated_f_opt: Any = f_opt  # validation replaces None
    problem = Problem(
        name=name,
        title=name,
        fun=fun,
        jac=jac,
        f_opt=unvalidated_f_opt,
        x_opt=x_opt,
        x0=x0,
        bounds=bounds,
        constraints=constraints,
        is_system=chapter == 5,
    )
    definition = {"chapter": chapter, "problem": validate_for_chapter(chapter, problem)}
    registry.register_entry(name, "problems", _install_problem, definition)


def _install_problem(chapter: int, problem: Problem) -> None:
    USER_PROBLEMS[problem.name.lower()] = chapter, problem


def _check_chapter(chapter: int) -> None:
    if chapter not in _get_problems_by_chapter():
        raise ValueError(f"chapter must be 2, 3, 4 or 5; got {chapter!r}")


def _get_builtin_problems() -> dict[str, Problem]:
    """Return the built-in problems of all chapters, by name."""
    return {
        name: problem
        for chapter_problems in _get_problems_by_chapter().values()
        for name, problem in chapter_problems.items()
    }


@cache
def _get_problems_by_chapter() -> dict[int, dict[str, Problem]]:
    """Return the built-in problems, by chapter and then by name."""
    problems_by_chapter = {
        2: catalog.build_nonsmooth_problems(),
        3: catalog.build_box_problems(),
        4: catalog.build_constrained_problems(),
        5: (catalog.system_cases(name)[0] for name in systems.SYSTEMS),
    }
    return {
        chapter: {problem.name: problem for problem in chapter_problems}
        for chapter, chapter_problems in problems_by_chapter.items()
    }
