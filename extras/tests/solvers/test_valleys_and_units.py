"""Narrow valleys, wild units and many kinks, against values found another way."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import solve_or_none
from scipy import optimize
from scipy.optimize import linprog

import thesis_lib as tl
from benchmarks.nonsmooth_problems import haarala
from benchmarks.planted_problems import KINKED, LIMITS, SMOOTH
from benchmarks.trust import play_planted
from thesis_lib import minimax, minimize

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def least_absolute_error(A, b):
    """The exact minimum of sum |Ax - b|, from the dual linear programme."""
    A = A / np.abs(A).max(axis=0)
    return -optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun


def regression(n, decades, seed):
    rng = np.random.default_rng(seed)
    sizes = np.logspace(-decades, decades, n)
    A = rng.normal(size=(5 * n, n)) * sizes
    return A, A @ (rng.normal(size=n) / sizes) + rng.laplace(size=5 * n)


def test_a_clock_drift_fitted_against_unix_time():
    elapsed = 5.0 * np.arange(100)
    lag = 0.3 + 2e-4 * elapsed + 1e-3 * np.random.default_rng(1).normal(size=100)
    least = np.polyfit(elapsed, lag, 1, full=True)[1][0]
    found = minimize(lambda p: np.sum((p[0] + p[1] * (1.6e9 + elapsed) - lag) ** 2), [0, 0])
    assert found.fun < 1.01 * least and found.success


def test_a_cubic_fitted_against_the_year():
    share = np.linspace(0, 1, 60)
    y, powers = np.cos(3 * share), np.vander(1950 + 70 * share, 4)
    found = minimize(lambda p: np.sum((powers @ p - y) ** 2), np.zeros(4))
    assert found.fun == pytest.approx(np.polyfit(share, y, 3, full=True)[1][0], rel=1e-4)


def test_a_thousand_kinks():
    case = next(one for one in haarala(1000) if "CB3 I " in one.name)
    found = minimize(case.oracle, case.x0, jac=True)
    assert found.success and found.fun == pytest.approx(case.f_opt, rel=1e-8)
    moves = 1e-4 * np.vstack([np.eye(1000), -np.eye(1000)])
    assert min(case.oracle(found.x + move)[0] for move in moves) > found.fun


def test_powells_badly_scaled_function():
    def fun(x):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (np.exp(-x[0]) + np.exp(-x[1]) - 1.0001) ** 2

    result = tl.minimize(fun, [0, 1])
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize(("decades", "with_jac"), [(4, False), (6, True)])
def test_a_median_regression_with_columns_of_many_sizes(decades, with_jac):
    A, b = regression(8, decades, seed=1)
    jac = (lambda x: np.sign(A @ x - b) @ A) if with_jac else None
    result = tl.minimize(lambda x: np.abs(A @ x - b).sum(), np.zeros(8), jac=jac)
    assert result.success and result.fun == pytest.approx(least_absolute_error(A, b), rel=1e-5)


@pytest.mark.parametrize("n", [100, 101, 300])
def test_no_cliff_as_variables_are_added(n):
    A, b = regression(n, 2, seed=2)
    result = tl.minimize(
        lambda x: np.abs(A @ x - b).sum(),
        np.zeros(n),
        jac=lambda x: np.sign(A @ x - b) @ A,
    )
    assert result.nfev < 100 * n
    assert result.success and result.fun == pytest.approx(least_absolute_error(A, b), rel=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(SMOOTH + KINKED), st.sampled_from(LIMITS), st.booleans(), st.integers(0, 4))
def test_wild_units_change_neither_the_minimum_nor_success(kind, limits, with_jac, seed):
    outcome = play_planted("minimize", kind, limits, 6, with_jac, seed)
    assert outcome["solved"] and outcome["success"]


def test_a_robust_cubic_trend_in_calendar_years():
    years = np.arange(2000.0, 2021)
    u = (years - 2010) / 10
    y = 50 + 20 * u + 10 * u**2 + 8 * u**3 + np.random.default_rng(1).normal(0, 1, u.size)
    A, B, eye = np.vander(years, 4), np.vander(u, 4), np.eye(u.size)
    rows, costs = np.block([[B, -eye], [-B, -eye]]), np.r_[np.zeros(4), np.ones(u.size)]
    least = linprog(costs, rows, np.r_[y, -y], bounds=(None, None)).fun
    if result := solve_or_none(minimize, lambda x: np.abs(A @ x - y).sum(), np.zeros(4), rng=0):
        assert result.fun <= 1.01 * least


@pytest.mark.parametrize("seed", range(3))
def test_a_chebyshev_cubic_in_calendar_years(seed):
    years = np.arange(1995.0, 2021)
    u = (years - 2008) / 13
    y = 5 + 2 * u + 3 * u**3 + np.random.default_rng(seed).normal(0, 0.1, u.size)
    B, ones = np.vander(u, 4), np.ones((u.size, 1))
    rows = np.block([[B, -ones], [-B, -ones]])
    least = linprog([0, 0, 0, 0, 1], rows, np.r_[y, -y], bounds=(None, None)).fun
    raw, centred = (
        minimax(lambda x, A=A: A @ x - y, np.zeros(4), absolute=True)
        for A in (np.vander(years, 4), B)
    )
    assert raw.fun <= 1.01 * least or not raw.success
    assert centred.success and centred.fun == pytest.approx(least, rel=1e-5)
