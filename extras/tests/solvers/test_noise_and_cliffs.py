"""Functions that are noisy, rounded, in steps, or forbidden beyond a cliff."""

import numpy as np
import pytest
from references import solve_or_none
from scipy import signal

import thesis_lib as tl
from thesis_lib import minimize

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_a_garch_likelihood_that_returns_a_large_number_when_not_stationary():
    rng, h, r = np.random.default_rng(1), 1e-4, np.zeros(800)
    for t in range(r.size):
        r[t] = h**0.5 * rng.normal()
        h = 2e-6 + 0.12 * r[t] ** 2 + 0.88 * h

    def misfit(p):
        if p.min() <= 0 or p[1] + p[2] >= 1:
            return 1e10
        h = signal.lfilter([1], [1, -p[2]], np.append(r.var(), p[0] + p[1] * r[:-1] ** 2))
        return 0.5 * np.sum(np.log(h) + r * r / h)

    known = misfit(np.array([3.154e-6, 0.2017, 0.7982]))  # SLSQP's answer, given the constraint
    found = minimize(misfit, [0.1 * r.var(), 0.1, 0.8])
    assert found.success == (found.fun < known + 0.01)


def test_a_budget_enforced_by_returning_a_large_number():
    def cost(x):
        return np.sum((x - [1, 2, 3]) ** 2) if x.sum() <= 3 else 1e6

    found = minimize(cost, [0, 0, 0])
    assert not found.success and "constraint" in found.message  # it stops at 3.5, above 3


def test_the_day_on_which_a_level_changed():
    day = np.arange(365.0)
    level = np.where(day > 250, 5, 1) + 0.2 * np.random.default_rng(0).normal(size=365)

    def misfit(p):
        return np.sum((np.where(day > p[0], p[2], p[1]) - level) ** 2)

    found = minimize(misfit, [180.5, level.mean(), level.mean() + 1])
    assert 250 <= found.x[0] < 251 and found.success  # each day up to 250 is a step down


@pytest.mark.parametrize("large", [1e3, 1e20, np.inf])
@pytest.mark.parametrize(("budget", "is_inside"), [(3, False), (6.001, True)])
def test_a_cliff_is_named_unless_the_minimum_is_clear_of_it(large, budget, is_inside):
    found = minimize(
        lambda x: [1, 4, 9] @ (x - [1, 2, 3]) ** 2 if x.sum() <= budget else large, [0.1, 0.2, 0.1]
    )
    assert found.success == is_inside == ("as a constraint" not in found.message)
    assert found.fun < 1e-8 or not is_inside


@pytest.mark.parametrize("rounded", [np.floor, np.round])
def test_staircases_from_the_edge_of_a_step(rounded):
    found = minimize(lambda x: np.sum((rounded(x[:2]) - [37, -4]) ** 2) + (x[2] - 1) ** 2, [0] * 3)
    assert found.success and found.fun < 1e-8


@pytest.mark.parametrize(("blur", "calls"), [("relative", 50), ("absolute", 50), ("rounded", 125)])
def test_noise_is_seen_in_the_first_calls(blur, calls):
    rng = np.random.default_rng(0)

    def bowl(x):
        return [1, 2, 3, 4] @ (x - [2, 3, 1, 4]) ** 2

    fun = {
        "relative": lambda x: bowl(x) * rng.normal(1, 1e-3),
        "absolute": lambda x: bowl(x) + rng.normal(0, 0.05),
        "rounded": lambda x: float(f"{bowl(x):.3g}"),
    }[blur]
    assert bowl(minimize(fun, np.ones(4), maxfev=calls).x) < 0.1 * bowl(np.ones(4))


@pytest.mark.parametrize("seed", range(5))
def test_a_simulation_with_noise_in_its_third_digit(seed):
    rng = np.random.default_rng(seed)
    result = tl.minimize(lambda x: np.sum((x - [1, 2, 3]) ** 2) + 1e-3 * rng.normal(), np.zeros(3))
    assert np.abs(result.x - [1, 2, 3]).max() < 0.1 and result.nfev < 2000


@pytest.mark.parametrize("is_global", [False, True])
def test_a_constraint_in_steps_is_not_broken_by_one_step(is_global):
    trucks = {"type": "ineq", "fun": lambda x: 300 - np.ceil(x.sum() / 10)}
    solve = tl.minimize_global if is_global else tl.minimize
    box = [(1, 1e5), (0, 1e4)]
    result = solve(lambda x: -x @ [3, 2], x0=[1000, 500], bounds=box, constraints=trucks, rng=0)
    assert 2990 < result.x.sum() <= 3000


def test_a_value_printed_to_four_decimals():
    result = tl.minimize(lambda x: round(np.sum((x - [1, 2, 3]) ** 2) + 7, 4), np.zeros(3))
    assert np.abs(result.x - [1, 2, 3]).max() < 0.03
    assert "noise" in result.message


@pytest.mark.parametrize("method", [None, "quasisecant", "pbun"])
def test_single_precision_inside_the_function(method):
    def fun(x):
        return float(np.float32(np.sum((x.astype(np.float32) - 1) ** 2) + 1))

    assert tl.minimize(fun, [3.1, 4.2], method=method).x == pytest.approx([1, 1], abs=1e-2)


def test_a_noisy_constraint_holds_within_its_noise():
    excesses = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        disc = {"type": "ineq", "fun": lambda x, rng=rng: 1 - x @ x + rng.normal(0, 0.01)}
        result = solve_or_none(minimize, np.sum, [0, 0], constraints=disc, rng=0)
        excesses.append((result.x @ result.x - 1 - result.maxcv) / 0.01 if result else 0)
    assert np.mean(excesses) < 1.5  # standard deviations


def test_the_value_of_a_noisy_function_is_not_flattered():
    errors = []
    for seed in range(16):
        rng = np.random.default_rng(seed)

        def noisy(x, rng=rng):
            return 5 + (x - 1) @ (x - 1) + rng.normal(0, 0.01)

        result = solve_or_none(minimize, noisy, [0, 0], rng=0)
        errors.append((result.fun - 5 - (result.x - 1) @ (result.x - 1)) / 0.01 if result else 0)
    assert np.mean(errors) > -1  # standard deviations
