"""Validate the arguments of a comparison before anything runs, and convert them to cases."""

import numbers
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from thesis_lib import problems as catalog
from thesis_lib._core.options import Range, check_positive, format_unknown_choice, parse_options
from thesis_lib._core.task import PenaltyOptions
from thesis_lib.optimize.equations import ROOT_METHODS
from thesis_lib.optimize.global_search import GLOBAL_METHODS
from thesis_lib.optimize.local import LOCAL_METHODS, MINIMAX_METHODS
from thesis_lib.problems.problem import Problem
from thesis_lib.problems.user_problems import validate_problem

ALL_PROBLEMS = "all"  # the problem name of the rows that aggregate every problem

_METHODS_BY_SOLVER: dict[str, Mapping[str, Any]] = {
    "minimize_global": GLOBAL_METHODS,
    "minimize": LOCAL_METHODS,
    "minimax": MINIMAX_METHODS,
    "root": ROOT_METHODS,
}
_SOLVER_REQUIREMENTS = {
    "minimize_global": "finite bounds",
    "minimize": "a scalar function",
    "minimax": "a maximum of pieces, without constraints",
    "root": "a system of equations, with is_system=True and no constraints",
}
_check_budget = Range(
    "an integer from 1 to 10,000,000", lambda value: 1 <= value <= 10**7, integer=True
)
_check_maxiter = Range("a non-negative integer", lambda value: value >= 0, integer=True)
_check_cost = Range("a finite non-negative number", lambda value: 0 <= value < np.inf)


def create_cases(
    methods: Any, problems: Any, budget: Any, subgradient_cost: Any, tolerance: Any
) -> list[dict[str, Any]]:
    """Return a case for each method and problem. The arguments are those of `compare`.

    The keys of a case are stored with its trials, and are passed to `run_budgeted_trial`. Only a
    problem that was passed as an object is included in its case, under "given".
    """
    method_specs = list(_parse_methods(methods))
    problem_specs = list(_parse_problems(problems))
    problem_names = [problem.name for problem, _ in problem_specs]
    _check_names("methods", [label for label, _, _ in method_specs], min_count=2)
    _check_names("problems", problem_names, min_count=1)
    if ALL_PROBLEMS in problem_names:
        raise ValueError(
            f"no problem may be named {ALL_PROBLEMS!r}, which is reserved for the aggregate rows"
        )

    cases = []
    for label, method, options in method_specs:
        for problem, is_in_catalog in problem_specs:
            solver = _select_solver(method, problem)
            if "ctol" in options and problem.constraints:
                raise ValueError(
                    f"{label} may not set ctol, because all methods must have the same feasibility "
                    f"tolerance; got ctol={options['ctol']!r}"
                )
            with _prefix_errors(label):
                _check_options(options, _METHODS_BY_SOLVER[solver][method].settings)
            case: dict[str, Any] = {
                "problem": problem.name,
                "label": label,
                "method": method,
                "solver": solver,
                "options": options,
                "tolerance": check_positive("tolerance", tolerance),
                "budget": _check_budget("budget", _resolve_value(budget, problem.n)),
                "price": _check_cost(
                    "subgradient_cost", _resolve_value(subgradient_cost, problem.n)
                ),
            }
            if not is_in_catalog:
                case["given"] = problem
            cases.append(case)
    return cases


def _resolve_value(value: Any, n: int) -> Any:
    """Return `value`, or its result for `n` variables if it is a function."""
    return value(n) if callable(value) else value


@contextmanager
def _prefix_errors(prefix: str) -> Iterator[None]:
    """Prepend `prefix` to the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{prefix}: {error}") from None


def _check_options(options: Mapping[str, Any], settings_type: Any) -> None:
    method_options = dict(options)
    _check_maxiter("maxiter", method_options.pop("maxiter", 0))
    parse_options(method_options, settings_type, PenaltyOptions)


def _check_names(argument: str, names: list[str], min_count: int) -> None:
    if len(names) < min_count:
        raise ValueError(f"the number of {argument} must be at least {min_count}; got {len(names)}")
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{argument} must have unique names; got {name!r} {count} times")


def _convert_to_list(value: Any) -> list[Any]:
    """Return the items of an iterable, or else a list of `value` alone. A string is one item."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _parse_methods(methods: Any) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield the label, the lower-case name and the options of each method."""
    if isinstance(methods, Mapping):
        labeled_specs = list(methods.items())
    else:
        labeled_specs = [(spec, spec) for spec in _convert_to_list(methods)]
    known_names = dict.fromkeys(name for table in _METHODS_BY_SOLVER.values() for name in table)
    for label, spec in labeled_specs:
        match spec:
            case str(name):
                options: Mapping[str, Any] = {}
            case (str(name), Mapping() as options) if isinstance(methods, Mapping):
                pass
            case _:
                raise ValueError(
                    "methods must be names, or a dictionary such as {'few spheres': ('hqsm', "
                    f"{{'M': 10}})}}; got {spec!r}. Use `add_method` to register a function"
                )
        if name.lower() not in known_names:
            raise ValueError(format_unknown_choice("method", name, known_names))
        yield str(label), name.lower(), dict(options)


def _parse_problems(problems: Any) -> Iterator[tuple[Problem, bool]]:
    """Yield each problem, and whether it was looked up in the catalog."""
    for spec in _convert_to_list(problems):
        if isinstance(spec, Problem):
            if not isinstance(spec.name, str):
                raise ValueError(f"a problem's name must be a string; got {spec.name!r}")
            with _prefix_errors(f"problem {spec.name}"):
                problem = validate_problem(spec)
            yield problem, False
        elif isinstance(spec, numbers.Integral):
            for name in catalog.names(int(spec)):
                yield catalog.get(name), True
        elif callable(spec):
            raise ValueError(
                f"problems takes a function as Problem(name, fun=..., bounds=...); got {spec!r}"
            )
        else:
            yield catalog.get(spec), True


def _select_solver(method: str, problem: Problem) -> str:
    """Return the first solver that has `method` and supports `problem`.

    A local method also supports a global problem, because it is restarted.
    """
    has_finite_bounds = problem.bounds is not None and np.isfinite(problem.bounds).all()
    is_supported = {
        "minimize_global": has_finite_bounds and not problem.is_system,
        "minimize": not problem.is_system,
        "minimax": bool(problem.pieces),
        "root": problem.is_system and not problem.constraints,
    }
    solvers = [solver for solver, table in _METHODS_BY_SOLVER.items() if method in table]
    for solver in solvers:
        if is_supported[solver]:
            return solver
    requirement = _SOLVER_REQUIREMENTS[solvers[0]]
    raise ValueError(f"{method} cannot run on {problem.name}: it needs {requirement}")
