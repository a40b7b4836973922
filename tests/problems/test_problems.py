"""Check each problem against its verified optimum, and its derivatives by finite differences."""

import pickle

import numpy as np
import pytest
from references import compute_central_differences
from scipy.optimize import minimize as scipy_minimize

from thesis_lib import problems
from thesis_lib.problems.catalog import system_cases
from thesis_lib.problems.composed import moved
from thesis_lib.problems.data import parse_vector, read_rows

MINIMIZATION_PROBLEMS = problems.names(2) + problems.names(3) + problems.names(4)


def test_problem_counts_match_thesis():
    assert [len(problems.names(chapter)) for chapter in (2, 3, 4, 5)] == [25, 41, 13, 5]


@pytest.mark.parametrize("name", MINIMIZATION_PROBLEMS)
def test_x_opt_is_feasible_and_attains_f_opt(name):
    problem = problems.get(name)
    assert problem.fun(problem.x_opt) == pytest.approx(problem.f_opt, rel=1e-9, abs=2e-9)
    for constraint in problem.constraints:
        values = constraint.fun(problem.x_opt)
        assert np.all((values >= constraint.lb - 1e-8) & (values <= constraint.ub + 1e-8))


@pytest.mark.parametrize(
    "row", read_rows("reference/minimax_optima"), ids=lambda row: row["problem"]
)
def test_value_at_x0_matches_reference(row):
    problem = problems.get(row["problem"])
    assert problem.fun(problem.x0) == pytest.approx(float(row["f_at_start"]), rel=1e-10)


@pytest.mark.parametrize("name", problems.names(3) + problems.names(4))
def test_slsqp_does_not_improve_on_x_opt(name):
    problem = problems.get(name)
    result = scipy_minimize(
        problem.fun,
        problem.x_opt,
        jac=problem.jac,
        bounds=problem.bounds,
        constraints=problem.constraints,
        method="SLSQP",
    )
    assert abs(problem.error(result.fun)) < 1e-5


@pytest.mark.parametrize("name", MINIMIZATION_PROBLEMS + problems.names(5))
def test_derivatives_match_finite_differences(name):
    problem = problems.get(name)
    rng = np.random.default_rng(0)
    function_pairs = [(problem.fun, problem.jac)]
    function_pairs += [(constraint.fun, constraint.jac) for constraint in problem.constraints]
    if problem.pieces:
        function_pairs.append((problem.pieces, problem.pieces_jac))
    for _ in range(5):
        if problem.bounds:
            x = rng.uniform(*np.transpose(problem.bounds))
        else:
            x = problem.x0 + rng.uniform(-0.3, 0.3, problem.n)
        for fun, jac in function_pairs:
            expected = compute_central_differences(fun, x)
            assert jac(x) == pytest.approx(expected, abs=1e-6 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize(("name", "table"), [("5.8", 2), ("5.10", 3), ("5.12", 4), ("5.13", 5)])
def test_published_solutions_solve_systems(name, table):
    incorrect_rows = {("5.12", "1"), ("5.13", "5")}
    rows = read_rows(f"published/table_5_{table}")
    for case, row in zip(system_cases(name), rows, strict=True):
        residual = np.abs(case.fun(parse_vector(row["solution"]))).max()
        if (name, row["k"]) in incorrect_rows:
            assert residual > 0.1
        else:
            assert residual < 1e-3


def test_moved_problem_has_same_minimum_and_correct_gradient():
    problem = moved(problems.get("rosenbrock-5"), np.random.default_rng(1))
    lower, upper = np.transpose(problem.bounds)
    assert np.all((lower < problem.x_opt) & (problem.x_opt < upper))
    assert problem.fun(problem.x_opt) == pytest.approx(0, abs=1e-20)
    assert problem.jac(lower) == pytest.approx(
        compute_central_differences(problem.fun, lower), rel=1e-6
    )


def test_compiled_function_is_picklable():
    problem = problems.get("2.1")
    problem.fun(problem.x0)
    unpickled_fun = pickle.loads(pickle.dumps(problem.fun))
    assert "address" not in vars(unpickled_fun)
    assert unpickled_fun(problem.x0) == 20


def test_invalid_arguments_raise_descriptive_errors():
    with pytest.raises(ValueError, match="Did you mean 'rastrigin-10'"):
        problems.get("rastrigin10")
    with pytest.raises(ValueError, match="must be text"):
        problems.get(2.10)
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        problems.get("2.1").fun([1, 2, 3])


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["2.7", "4.8"])
def test_derivative_at_pole_is_nan(name):
    problem = problems.get(name)
    assert np.isnan(problem.jac(np.zeros(problem.n))).all()


def test_unknown_system_is_named():
    with pytest.raises(ValueError, match=r"unknown system '5\.99'"):
        system_cases("5.99")
