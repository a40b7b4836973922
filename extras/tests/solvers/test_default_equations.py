"""The default method of `root` and `solve_complementarity`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, lsq_linear

from benchmarks.equation_problems import CLASSICS, obstacle
from thesis_lib import root, solve_complementarity
from thesis_lib.problems.catalog import system_cases


@pytest.mark.parametrize("case", system_cases("5.13"))
def test_every_printed_start_of_example_5_3_4(case):
    assert np.linalg.norm(root(case.fun, case.x0, jac=case.jac, rng=0).fun) <= 1e-10


@pytest.mark.parametrize("name", CLASSICS)
def test_classic_complementarity_problems(name):
    f, n = CLASSICS[name]
    for x0 in np.random.default_rng(0).uniform(-10, 10, (10, n)):
        with np.errstate(all="ignore"):
            result = solve_complementarity(f, x0, rng=0)
        assert result.success
        assert np.abs(np.minimum(result.x, f(result.x))).max() <= 1e-8


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_mixed_bounds_agree_with_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((12, 6)), 3 * rng.standard_normal(12)
    lower, upper = rng.choice([-np.inf, -0.3], 6), rng.choice([np.inf, 0.4], 6)
    result = solve_complementarity(
        lambda x: (a @ x - b) @ a, np.zeros(6), bounds=Bounds(lower, upper)
    )
    assert result.x == pytest.approx(lsq_linear(a, b, (lower, upper), "bvls").x, abs=1e-7)


@pytest.mark.parametrize(("side", "dim"), [(60, 2), (5000, 1)])
def test_sparse_obstacle_problems(side, dim):
    matrix, load, floor = obstacle(side, dim)
    result = solve_complementarity(
        lambda x: matrix @ x - load, 0 * load, jac=lambda x: matrix, bounds=Bounds(floor, np.inf)
    )
    assert result.success
    assert np.abs(np.minimum(result.x - floor, matrix @ result.x - load)).max() < 1e-10


@pytest.mark.parametrize("form", [None, np.asarray, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("shape", [(3, 5), (4, 4), (7, 3)])
def test_any_shape_and_any_kind_of_jacobian(shape, form):
    a = np.random.default_rng(0).standard_normal(shape)
    b = np.sinh(a @ np.ones(shape[1]))
    jac = form and (lambda x: form(np.cosh(a @ x)[:, None] * a))
    result = root(lambda x: np.sinh(a @ x) - b, np.zeros(shape[1]), jac=jac)
    assert result.success
    assert result.fun.shape == shape[:1]


def test_a_start_where_the_residual_is_astronomical():
    f, n = CLASSICS["Kanzow"]
    starts = np.random.default_rng(0).uniform(-10, 10, (1000, n))
    with np.errstate(all="ignore"):
        sizes = np.array([np.abs(np.minimum(x, f(x))).max() for x in starts])
        for x0 in starts[(sizes > 1e143) & (sizes < 1e152)]:
            assert root(lambda x: np.minimum(x, f(x)), x0, tol=1e-10, rng=0).success


def test_an_inconsistent_system_gives_its_least_squares_point_and_no_success():
    result = root(lambda x: [x[0] - 1, x[0] - 3], [0.0], rng=0)
    assert not result.success
    assert result.x == pytest.approx([2], abs=1e-6)


def test_a_complementarity_problem_without_a_solution_says_so():
    result = solve_complementarity(lambda x: -1 - x, [1.0], rng=0)
    assert not result.success
    assert "no solution" in result.message
