"""Constrained problems as users pose them, against values found another way."""

import numpy as np
import pytest
from references import create_transport_constraints, solve_or_none
from scipy import optimize, sparse, special
from scipy.optimize import Bounds, LinearConstraint, milp

import thesis_lib as tl
from thesis_lib import minimize, minimize_global

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


derivatives = pytest.mark.parametrize("jac", [None, "cs"])


def test_an_order_split_evenly_among_suppliers_with_bulk_discounts():
    total = {"type": "eq", "fun": lambda x: x.sum() - 900}
    found = minimize(
        lambda x: 40 * np.sqrt(x).sum(), [300] * 3, bounds=[(0, 900)] * 3, constraints=total
    )
    assert found.fun == pytest.approx(1200, rel=1e-4)  # the start is the dearest split of all


def test_the_first_principal_component_from_a_start_of_ones():
    S = np.array([[2.0, -1.0], [-1.0, 2.0]])
    unit = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    found = minimize(lambda x: -x @ S @ x, [1, 1], jac=lambda x: -2 * S @ x, constraints=unit)
    assert found.fun == pytest.approx(-3, rel=1e-5)


def test_steam_reforming_with_trace_species():
    # CH4, C2H4, C2H2, CO2, CO, O2, H2, H2O, C2H6; the rows are C, O and H
    atoms = np.array(
        [[1, 2, 2, 1, 1, 0, 0, 0, 2], [0, 0, 0, 2, 1, 2, 0, 1, 0], [4, 4, 2, 0, 0, 0, 2, 2, 6]]
    )
    g, feed = np.array([2.3, 14.2, 20.4, -47.6, -24.1, 0, 0, -23.2, 13.1]), np.array([1, 3, 10])

    def conditions(z):  # in the elements' potentials and the log of the total
        logs = z[:3] @ atoms - g
        return np.append(np.log(atoms @ np.exp(z[3] + logs) / feed), special.logsumexp(logs))

    z = optimize.least_squares(conditions, [-2, -24, 0, 2]).x
    found = minimize(
        lambda n: n @ (g + np.log(n / n.sum())),
        np.full(9, 0.5),
        bounds=[(0, None)] * 9,
        constraints={"type": "eq", "fun": lambda n: atoms @ n - feed},
    )
    exact = np.exp(z[3] + z[:3] @ atoms - g)
    assert found.x == pytest.approx(exact, abs=1e-3) and found.success


def test_a_shipping_table_with_all_its_row_and_column_totals():
    rng, A = np.random.default_rng(1), np.vstack(create_transport_constraints(3, 3))
    b, cost = A @ (1e3 * rng.integers(10, 90, 9)), 1.0 * rng.integers(1, 9, 9)
    found = minimize(
        lambda x: cost @ x,
        np.zeros(9),
        bounds=[(0, None)] * 9,
        constraints={"type": "eq", "fun": lambda x: A @ x - b},
        maxfev=10_000,  # a few hundred do if the last row is left out
    )
    assert found.success
    assert found.fun == pytest.approx(optimize.linprog(cost, A_eq=A, b_eq=b).fun, rel=1e-6)


def test_a_portfolio_of_25_assets_with_a_turnover_limit():
    rng, n = np.random.default_rng(2), 25
    F = rng.normal(size=(n, 3)) * 0.008
    S, held = F @ F.T + np.diag(rng.uniform(0.005, 0.02, n) ** 2), rng.dirichlet(np.ones(n) * 3)
    limits = [
        {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: np.ones(n)},
        {
            "type": "ineq",
            "fun": lambda w: 0.2 - np.abs(w - held).sum(),
            "jac": lambda w: np.sign(held - w),
        },
    ]
    found = minimize(
        lambda w: w @ S @ w, held, jac=lambda w: 2 * S @ w, bounds=[(0, 1)] * n, constraints=limits
    )
    assert found.fun == pytest.approx(1.29029035e-5, rel=1e-4)  # the QP in buys and sells


@derivatives
def test_a_saddle_at_a_bound_whose_multiplier_is_zero(jac):
    """Hock and Schittkowski's problem 33."""
    cones = optimize.NonlinearConstraint(
        lambda x: np.array([x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x - 4]), 0, np.inf, jac=jac
    )
    found = minimize(
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        [0, 0, 3],
        jac=jac,
        bounds=[(0, 5)] * 3,
        constraints=cones,
    )
    assert found.success and found.fun == pytest.approx(2**0.5 - 6)


@derivatives
def test_the_largest_box_from_a_start_of_zeros(jac):
    found = minimize(lambda x: -x.prod(), [0, 0, 0], jac=jac, bounds=[(0, 2)] * 3)
    assert found.success and found.fun == pytest.approx(-8)


def test_an_inflection_along_a_constraint():
    level = optimize.LinearConstraint([1, -1], 0, 0)
    found = minimize(
        lambda x: (1 + np.sum(x**3), 3 * x**2),
        [1, 1],
        jac=True,
        bounds=[(-1, 2)] * 2,
        constraints=level,
    )
    assert found.success and found.x == pytest.approx([-1, -1])


def test_a_smooth_programme_stops_soon_after_its_minimum():
    """Hock and Schittkowski's problem 71, with their minimum."""
    found = minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        jac=lambda x: (
            x[0] * x[3] * np.r_[1, 1, 1, 0] + [x[3] * x[:3].sum(), 0, 1, x[0] * x[:3].sum()]
        ),
        bounds=[(1, 5)] * 4,
        constraints=[
            {"type": "ineq", "fun": lambda x: x.prod() - 25, "jac": lambda x: x.prod() / x},
            {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
        ],
    )
    assert found.success and found.fun == pytest.approx(17.0140173) and found.nfev <= 12
    assert found.multipliers == pytest.approx([0.55229366, -0.16146857], rel=1e-4)


@pytest.mark.parametrize("with_jac", [False, True])
def test_boltzmann_s_distribution(with_jac):
    energies = np.random.default_rng(0).uniform(0, 30, 12)
    found = minimize(
        lambda p: p @ energies + special.xlogy(p, p).sum(),
        np.full(12, 1 / 12),
        jac=(lambda p: energies + 1 + np.log(p)) if with_jac else None,
        bounds=[(0, 1)] * 12,
        constraints=optimize.LinearConstraint(np.ones(12), 1, 1),
    )
    assert found.success and found.x == pytest.approx(special.softmax(-energies), abs=1e-4)


def test_flows_that_balance_at_every_node():
    edges = np.array([[1, 1, 0, 0, 0], [-1, 0, 1, 1, 0], [0, -1, -1, 0, 1], [0, 0, 0, -1, -1]])
    supply = np.array([700.0, 0, -200, -500])
    balance = {"type": "eq", "fun": lambda x: edges @ x - supply}
    found = minimize(lambda x: x @ x, np.zeros(5), constraints=balance, maxfev=1500)
    assert found.success and found.x == pytest.approx(np.linalg.pinv(edges) @ supply, rel=1e-4)


def test_a_total_of_one_hundred():
    total = {"type": "eq", "fun": lambda x: x.sum() - 100}
    result = tl.minimize(lambda x: x[0] ** 2 + 3 * x[1] ** 2, [50, 50], constraints=total)
    assert result.success and result.x == pytest.approx([75, 25], rel=1e-5)


def test_a_budget_split_evenly_at_the_start():
    shares, budget = np.array([1.0, 2, 3, 4]), 50_000
    result = tl.minimize(
        lambda x: -shares @ np.log(x),
        np.full(4, budget / 4),
        bounds=[(1, budget)] * 4,
        constraints={"type": "eq", "fun": lambda x: x.sum() - budget},
    )
    assert result.success and result.x == pytest.approx(budget * shares / 10, rel=1e-3)


@pytest.mark.parametrize("start", [(1, 1), (3, 10), (5, 5), (10, 10)])
def test_the_can_with_the_least_tin(start):
    result = tl.minimize(
        lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        start,
        bounds=[(0, None)] * 2,
        constraints={"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - 330},
    )
    assert result.success and result.fun == pytest.approx(264.35681, rel=1e-6)


def test_a_hanging_chain_of_sixty_links():
    links, length = 60, 2 / 60

    def joints(z):
        return np.vstack([(0, 0), z.reshape(-1, 2), (1, 0)])

    t = np.linspace(0, 1, links + 1)[1:-1]
    problem = {
        "fun": lambda z: z[1::2].sum(),
        "x0": np.column_stack([t, -3 * t * (1 - t)]).ravel(),
        "jac": lambda z: np.tile([0.0, 1.0], links - 1),
        "constraints": {
            "type": "eq",
            "fun": lambda z: (np.diff(joints(z), axis=0) ** 2).sum(1) - length**2,
        },
    }
    peer = optimize.minimize(**problem, method="SLSQP", options={"maxiter": 1000, "ftol": 1e-12})
    result = tl.minimize(**problem, maxfev=20 * peer.nfev)
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-4)


def test_minimax_under_a_constraint():
    result = tl.minimax(
        lambda x: x * [1, 2], [3, 0], constraints=optimize.LinearConstraint([[1, 1]], 3, 3)
    )
    assert result.success and result.x == pytest.approx([2, 1], abs=1e-6)


def test_multipliers_are_the_prices_of_the_limits():
    def solve(limits):
        rows = optimize.LinearConstraint([[1, 1, 1], [1, 0, 0]], [limits[0], -np.inf], limits[:2])
        floor = {"type": "ineq", "fun": lambda x: x[1:] - limits[2:]}
        return tl.minimize(lambda x: x**2 @ [1, 2, 3], [0, 0, 0], constraints=[rows, floor])

    limits = np.array([10.0, 2, -5, 4])
    prices = [
        (solve(limits + step).fun - solve(limits - step).fun) / 0.02 for step in np.eye(4) / 100
    ]
    assert solve(limits).multipliers == pytest.approx(prices, abs=1e-2)


def test_many_sparse_linear_constraints():
    rng, n = np.random.default_rng(0), 200
    rows = sparse.random_array((n // 2, n), density=4 / n, rng=rng) + sparse.eye_array(n // 2, n)
    best, is_active = rng.normal(size=n), np.arange(n // 2) % 2
    centre, limits = best + rows.T @ is_active, rows @ best + 1 - is_active
    result = tl.minimize(
        lambda x: (np.sum((x - centre) ** 2), 2 * (x - centre)),
        np.zeros(n),
        jac=True,
        constraints=optimize.LinearConstraint(rows, ub=limits),
    )
    assert result.success and result.x == pytest.approx(best, abs=1e-4)


def test_whole_numbers_that_must_fill_a_capacity_exactly():
    rng = np.random.default_rng(3)
    values, sizes = rng.integers(10, 100, 8), rng.integers(10, 60, 8)
    full = LinearConstraint(sizes[None], 3 * sizes.sum(), 3 * sizes.sum())
    best = milp(-values, constraints=full, integrality=np.ones(8), bounds=Bounds(0, 6)).fun
    given = {"integrality": True, "constraints": full, "rng": 0}
    if result := solve_or_none(minimize_global, lambda x: -values @ x, [(0, 6)] * 8, **given):
        assert result.fun == pytest.approx(best, rel=0.01)
