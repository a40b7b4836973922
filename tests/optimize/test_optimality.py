"""The optimality check revokes `success` exactly when a nearby point is lower."""

import numpy as np
import pytest
from references import solve_or_none
from scipy.optimize import rosen, rosen_der

import thesis_lib
from thesis_lib import minimize, minimize_global
from thesis_lib.optimize.optimality import call_without_optimality_check


def is_accurate_or_unsuccessful(result, x, tolerance):
    return not result.success or np.allclose(result.x, x, rtol=0, atol=tolerance)


@pytest.mark.parametrize("method", ["proximal-bundle", "cutting-plane"])
def test_bundle_method_succeeds_only_at_rosenbrock_minimum(method):
    if result := solve_or_none(minimize, rosen, [-1.2, 1], jac=rosen_der, method=method):
        assert result.fun < 1e-3


def test_hooke_jeeves_succeeds_only_at_minimum_of_max_norm():
    if result := solve_or_none(minimize, lambda x: np.abs(x).max(), [1, 1], method="hooke-jeeves"):
        assert result.fun < 1e-3


def test_quasisecant_succeeds_only_at_minimum_of_small_quadratic():
    def fun(x):
        return 1e-9 * (x - 3) @ (x - 3)

    def jac(x):
        return 2e-9 * (x - 3)

    if result := solve_or_none(minimize, fun, [0, 0], jac=jac, method="quasisecant"):
        assert result.x == pytest.approx([3, 3], abs=0.01)


def test_gahj_succeeds_only_at_local_minimum():
    problem = thesis_lib.problems.get("4.6")  # it has a single local minimum
    kwargs = {"constraints": problem.constraints, "method": "gahj"}
    for seed in range(4):
        if result := solve_or_none(
            minimize_global, problem.fun, problem.bounds, rng=seed, **kwargs
        ):
            assert result.fun == pytest.approx(problem.f_opt, rel=0.01)


def test_hooke_jeeves_succeeds_only_at_equality_constrained_minimum():
    # The minimum satisfies 6x = 2y on the line x + y = 2.
    constraint = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    result = minimize(
        lambda x: 3 * x[0] ** 2 + x[1] ** 2, [1, 1], constraints=constraint, method="hooke-jeeves"
    )
    assert is_accurate_or_unsuccessful(result, [0.5, 1.5], 1e-2)


@pytest.mark.parametrize("method", ["quasisecant", "hqsm"])
def test_small_objective_values_cause_no_false_success(method):
    # Fit a line to currents in amperes, with its slope and offset in microamperes.
    voltages = np.arange(5.0)

    def sum_of_squares(p):
        return np.sum((1e-6 * (p[0] * voltages + p[1]) - 1e-6 * (2.5 * voltages - 1.5)) ** 2)

    if method == "hqsm":
        result = minimize_global(sum_of_squares, [(-10, 10)] * 2, method=method, rng=0)
    else:
        result = minimize(sum_of_squares, [0, 0], method=method)
    assert is_accurate_or_unsuccessful(result, [2.5, -1.5], 1e-2)


def test_large_variables_cause_no_false_success():
    def fun(x):
        return ((x[0] - 7e10) / 1e9) ** 2 + ((x[1] - 2e10) / 1e9) ** 2

    result = minimize(fun, [4e10, 5e10], method="hooke-jeeves")
    assert is_accurate_or_unsuccessful(result, [7e10, 2e10], 1e8)


@pytest.mark.parametrize("method", ["quasisecant", "hooke-jeeves", "hqsm", "gahj"])
def test_true_minimum_reports_success(method):
    """The other tests would pass even if the check rejected every result."""

    def fun(x):
        return (x[0] - 1) ** 2 + 2 * abs(x[1] + 2)

    if method in ("hqsm", "gahj"):
        result = minimize_global(fun, [(-5, 5)] * 2, method=method, rng=0)
    else:
        result = minimize(fun, [3, 3], method=method)
    assert result.success and result.x == pytest.approx([1, -2], abs=0.01)


@pytest.mark.parametrize(("f_scale", "x_scale"), [(1, 1), (1e-9, 1), (1e6, 1e-6), (1, 1e9)])
def test_stall_at_kink_is_detected_at_any_scale(f_scale, x_scale):
    def max_norm(x):
        return f_scale * np.abs(x / x_scale).max()

    result = minimize(max_norm, [x_scale, x_scale], method="hooke-jeeves")
    assert not result.success and result.status == 7 and "nearby is lower" in result.message


def test_check_preserves_solution_and_respects_maxfev():
    calls = []

    def fun(x):
        calls.append(x)
        return rosen(x)

    kwargs = {"fun": fun, "x0": [-1.2, 1], "method": "hooke-jeeves"}
    unchecked = call_without_optimality_check(minimize, **kwargs)
    for spare_evaluations in (0, 3, 1000):
        calls.clear()
        result = minimize(**kwargs, maxfev=unchecked.nfev + 1 + spare_evaluations)
        assert (result.fun, result.nfev, result.nit) == (
            unchecked.fun,
            unchecked.nfev,
            unchecked.nit,
        )
        assert np.array_equal(result.x, unchecked.x)
        assert len(calls) == result.nfev + result.ncheck <= unchecked.nfev + 1 + spare_evaluations
        if spare_evaluations < 1000:
            assert not result.success
            assert "no room" in result.message
