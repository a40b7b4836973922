"""The default methods of `minimize` and `minimax`."""

import numpy as np
import pytest
from scipy import optimize

from benchmarks.nonsmooth_problems import haarala, other_shapes
from thesis_lib import check_subgradient, minimax, minimize, problems, scipy_method


@pytest.mark.parametrize("name", problems.names(2))
@pytest.mark.parametrize(("f_unit", "x_unit"), [(1, 1), (1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_appendix_a_in_any_units(name, f_unit, x_unit):
    one = problems.get(name)
    result = minimize(
        lambda x: f_unit * one.fun(x / x_unit),
        x_unit * np.array(one.x0),
        jac=lambda x: f_unit / x_unit * one.jac(x / x_unit),
    )
    assert result.success
    assert one.error(result.fun / f_unit) <= 1e-6


@pytest.mark.parametrize("name", problems.names(2))
def test_appendix_a_without_derivatives(name):
    one = problems.get(name)
    assert one.error(minimize(one.fun, one.x0, maxfev=2000 * one.n).fun) <= 1e-4


@pytest.mark.parametrize("case", list(other_shapes(7))[:24], ids=lambda case: case.name)
def test_fits_and_eigenvalues(case):
    result = minimize(case.oracle, case.x0, jac=True)
    assert result.success
    assert result.fun == pytest.approx(case.f_opt, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", problems.names(2)[:22])
def test_minimax(name):
    one = problems.get(name)
    result = minimax(one.pieces, one.x0, jac=one.pieces_jac, absolute=one.absolute)
    assert result.success
    assert one.error(result.fun) <= 1e-6
    assert np.array_equal(result.pieces, one.pieces(result.x))


def test_minimax_copes_with_pieces_that_have_kinks():
    result = minimax(lambda x: [abs(x[0] - 1) + 3 * abs(x[1] - x[0]), -x[0]], [4.0, -2.0])
    assert result.fun == pytest.approx(0, abs=1e-5)


def test_the_evidence_is_true():
    one, seen = problems.get("2.5"), []
    result = minimize(one.fun, one.x0, jac=lambda x: seen.append(x) or one.jac(x))
    near = [x for x in seen if np.linalg.norm(x - result.x) <= result.radius * (1 + 1e-9)]
    slopes = np.array([one.jac(x) for x in near])
    shares = optimize.nnls(np.vstack([slopes.T, np.ones(len(near))]), np.eye(5)[4])[0]
    assert np.linalg.norm(shares @ slopes) / shares.sum() <= result.stationarity + 1e-9
    assert result.stationarity < 1e-2
    assert result.radius < 1e-3


def test_a_wrong_subgradient_is_no_success():
    result = minimize(lambda x: np.abs(x).sum(), [1.0, 2.0], jac=lambda x: -np.sign(x))
    assert not result.success
    assert "jac" in result.message


@pytest.mark.parametrize("n", [8, 300])
def test_bounds_with_full_and_limited_memory(n):
    centre = np.linspace(-2, 2, n)
    result = minimize(
        lambda x: (np.linalg.norm(x - centre), (x - centre) / np.linalg.norm(x - centre)),
        np.zeros(n),
        jac=True,
        bounds=[(-1, 1)] * n,
    )
    assert result.success
    assert result.x == pytest.approx(np.clip(centre, -1, 1), abs=2e-3)


@pytest.mark.parametrize("name", ["4.4", "4.5", "4.6", "4.7", "4.9", "4.10", "4.11"])
def test_the_penalty_weight_finds_itself(name):
    one = problems.get(name)
    x0 = np.array(one.bounds) @ [0.4, 0.6]
    result = minimize(one.fun, x0, jac=one.jac, bounds=one.bounds, constraints=one.constraints)
    assert result.success
    assert abs(one.error(result.fun)) < 1e-5


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_a_nonsmooth_constraint(kind):
    ball = {"type": kind, "fun": lambda x: 1 - np.abs(x).sum(), "jac": lambda x: -np.sign(x)}
    centre = np.array([1.2, -0.8, 0.1])
    result = minimize(lambda x: np.sum((x - centre) ** 2), [2, 2, 2], constraints=ball)
    assert result.success
    assert result.x == pytest.approx([0.7, -0.3, 0], abs=1e-3)


@pytest.mark.parametrize("case", list(haarala(200))[:6], ids=lambda case: case.name)
def test_limited_memory(case):
    target = case.f_opt + 1e-4 * (1 + abs(case.f_opt))
    assert minimize(case.oracle, case.x0, jac=True, target=target).fun <= target


def test_as_a_scipy_method():
    x0, seen = np.array([3.0, 3.0]), []
    result = optimize.minimize(
        lambda x, c: (np.abs(x - c).sum(), np.sign(x - c)),
        x0,
        args=(0.5,),
        jac=True,
        method=scipy_method,
        bounds=[(1, None), (None, None)],
        constraints=optimize.LinearConstraint([0, 1], lb=2),
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
        tol=1e-10,
    )
    assert result.x == pytest.approx([1, 2], abs=1e-5)
    assert x0.tolist() == [3, 3]
    assert len(seen) == result.nit


def test_scipy_options():
    options = {"method": "quasisecant", "alpha": 0.3, "maxiter": 2}
    result = optimize.minimize(optimize.rosen, [0, 0], method=scipy_method, options=options)
    assert (result.nit, result.success) == (2, False)
    assert "maxiter" in result.message


def test_inside_basinhopping():
    one = problems.get("rastrigin-2")
    local = {"method": scipy_method, "jac": one.jac}
    assert (
        optimize.basinhopping(one.fun, [3, 3], 40, stepsize=1, minimizer_kwargs=local, rng=0).fun
        < 1e-8
    )


@pytest.mark.parametrize("name", problems.names(2))
def test_the_check_passes_right_subgradients_even_from_a_kink(name):
    one = problems.get(name)
    assert check_subgradient(one.fun, one.jac, one.x0).success
    assert check_subgradient(one.fun, one.jac, one.x_opt).success


@pytest.mark.parametrize("factor", [0, -1, 1.01, np.nan])
def test_the_check_names_the_wrong_component(factor):
    one = problems.get("2.5")
    found = check_subgradient(one.fun, lambda x: one.jac(x) * [1, 1, factor, 1], one.x0)
    assert not found.success
    assert "x[2]" in found.message


@pytest.mark.parametrize("start", [0.0, 1e-4, 1e-2])
@pytest.mark.parametrize("derivatives", [False, True])
def test_a_constraint_that_is_flat_at_the_start(start, derivatives):
    circle = {
        "type": "eq",
        "fun": lambda x: x @ x - 1,
        "jac": (lambda x: 2 * x) if derivatives else None,
    }
    for c in np.random.default_rng(0).normal(size=(10, 2)):
        result = minimize(c.dot, [start, start], constraints=circle)
        assert result.success
        assert result.fun == pytest.approx(-np.linalg.norm(c), abs=1e-4)


@pytest.mark.parametrize(("start", "answer"), [(1e-17, 1), (1e-13, 1), (1e-6, 1e5), (1, 1e9)])
def test_a_start_that_is_tiny_beside_the_answer(start, answer):
    fit = minimax(lambda x: x - answer, [start, start], absolute=True)
    cone = minimize(lambda x: np.abs(x - answer).sum(), [start, start])
    assert fit.x == pytest.approx([answer, answer], rel=1e-6)
    assert cone.x == pytest.approx([answer, answer], rel=1e-6)


@pytest.mark.parametrize("sizes", [[1e4, 1e-4], [1e9, 1], [1e6, 1e-6], np.logspace(-4, 4, 120)])
def test_variables_of_very_different_sizes(sizes):
    result = minimize(lambda x: np.sum((x / sizes - 2) ** 2), sizes)
    assert result.x / sizes == pytest.approx(2, abs=1e-4)


def test_single_precision_values():
    def bowl(x):
        return np.float32(np.sum((x - 1) ** 2) + 1)

    assert minimize(bowl, [3, 4]).x == pytest.approx([1, 1], abs=2e-3)
    assert check_subgradient(bowl, lambda x: 2 * (x - 1), [3, 4]).success
    assert not check_subgradient(bowl, lambda x: 2.2 * (x - 1), [3, 4]).success


def test_an_empty_set_of_constraints_and_disp_none():
    none = {"type": "ineq", "fun": lambda x: x[:0]}
    result = optimize.minimize(
        optimize.rosen, [0, 0], method=scipy_method, constraints=none, options={"disp": None}
    )
    assert result.x == pytest.approx([1, 1], abs=1e-3)
