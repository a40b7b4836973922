"""Equations and complementarity problems in any units, against values found another way."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from references import create_transport_constraints
from scipy import optimize

import thesis_lib as tl
from thesis_lib import root, solve_complementarity

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def as_complementarity(cost, A, b):
    """The optimality conditions of: least cost @ x with A @ x >= b and x >= 0."""
    M = np.block([[np.zeros((cost.size,) * 2), -A.T], [A, np.zeros((b.size,) * 2)]])
    return M, np.append(cost, -b)


def equilibrium_conditions(seed, players, moves):
    """Of a game in which each pair of players meets. Every such game has an equilibrium."""
    size, rng = players * moves, np.random.default_rng(seed)
    sums = np.kron(np.eye(players), np.ones(moves))
    losses = np.where(sums.T @ sums, 1, rng.integers(1, 250, (size, size)))
    matrix = np.block([[losses, -sums.T], [sums, np.zeros((players, players))]])
    return matrix, np.r_[np.zeros(size), -np.ones(players)]


def test_market_prices_when_supply_equals_demand():
    cost, (out, into) = np.array([5.0, 7, 6, 8, 2, 8, 1, 5, 3]), create_transport_constraints(3, 3)
    A, b = np.vstack([-out, into]), np.array([-1100.0, -1400, -800, 1400, 800, 1100])
    M, q = as_complementarity(cost, A, b)
    found = solve_complementarity(lambda z: M @ z + q, np.zeros(15), jac=lambda z: M, rng=0)
    least = optimize.linprog(cost, -A, -b).fun
    assert cost @ found.x[:9] == pytest.approx(least, rel=1e-6) and found.success


def test_the_mixed_strategy_of_a_zero_sum_game():
    loss, one = 1.0 * np.random.default_rng(2).integers(1, 99, (5, 5)), np.append(np.ones(5), 0)
    A = np.vstack([np.column_stack([-loss, np.ones(5)]), one, -one])
    cost, b = 1 - one, np.append(np.zeros(5), [1, -1])
    M, q = as_complementarity(cost, A, b)
    found = solve_complementarity(lambda z: M @ z + q, np.zeros(13), jac=lambda z: M, rng=0)
    assert found.x[5] == pytest.approx(optimize.linprog(cost, -A, -b).fun, rel=1e-8)
    assert found.success


@pytest.mark.parametrize("seed", [32, 34])
def test_an_equilibrium_of_four_players_is_reported_as_found(seed):
    M, q = equilibrium_conditions(seed, players=4, moves=4)
    found = solve_complementarity(lambda z: M @ z + q, np.zeros(q.size), jac=lambda z: M, rng=0)
    assert np.abs(np.minimum(found.x, M @ found.x + q)).max() < 1e-10
    assert found.success, found.message


@pytest.mark.parametrize("seed", range(12))
def test_balanced_markets_clear_at_finite_prices(seed):
    rng, (out, into) = np.random.default_rng(seed), create_transport_constraints(3, 4)
    cost, A = 1.0 * rng.integers(1, 9, 12), np.vstack([-out, into])
    M, q = as_complementarity(cost, A, b := A @ (100.0 * rng.integers(1, 9, 12)))
    jac = (lambda z: M) if seed % 2 else None
    found = solve_complementarity(lambda z: M @ z + q, np.zeros(q.size), jac=jac, rng=0)
    assert found.success and cost @ found.x[:12] == pytest.approx(
        optimize.linprog(cost, -A, -b).fun
    )


def test_a_good_without_supply_has_no_price():
    found = solve_complementarity(lambda p: [0, 2] * p - 50 * np.exp(-p), [1, 1], rng=0)
    assert not found.success


def test_a_distant_root_that_the_equations_hold_is_a_root():
    found = root(lambda x: [x[0] - x[1], x[0] + x[1] - 2e12 / 3], [0, 0], rng=0)
    assert found.success and found.x == pytest.approx([1e12 / 3] * 2)


def test_the_acidity_of_a_weak_base():
    def balance(h):  # charge balance, in mol/l, of 0.1 mol/l sodium acetate
        return h + 0.1 * h / (h + 1.8e-5) - 1e-14 / h

    result = tl.root(lambda x: balance(x) * x, [1e-7])
    assert result.success and -np.log10(result.x[0]) == pytest.approx(8.872, abs=1e-3)


def test_a_large_square_root():
    result = tl.root(lambda x: x**2 - 2e12, [1e6])
    assert result.success and result.x[0] == pytest.approx(np.sqrt(2e12), rel=1e-12)


@pytest.mark.parametrize(
    "fun", [lambda x: np.exp(-x * x), lambda x: 1e-9 * np.exp(-x), lambda x: 1 / x]
)
def test_an_asymptote_is_no_root(fun):
    with np.errstate(all="ignore"):
        assert not tl.root(fun, [1.0], rng=0).success


def test_a_flat_stretch_of_roots():
    result = tl.root(lambda x: np.maximum(np.sqrt(np.abs(x)) - 1, 0), [3.0], rng=0)
    assert result.success and abs(result.x[0]) <= 1


def test_a_root_within_bounds():
    result = tl.root(lambda x: x**2 - 4, [-0.5], bounds=[(-1, 5)])
    assert result.success and result.x == pytest.approx([2])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([1e-6, 1, 1e6]), min_size=6, max_size=6), st.sampled_from([0, 1]))
def test_wild_units_change_neither_the_root_nor_success(units, start):
    def fun(z):
        x, y, w = z / units[:3]
        return (
            np.array([np.arcsinh(x) - y + 2, x + y**3 + y - 10, abs(w - x) + 3 * w - 4]) * units[3:]
        )

    result = tl.root(fun, start * np.array(units[:3]), rng=0)
    assert result.success and result.x / units[:3] == pytest.approx([0, 2, 1], abs=1e-6)
