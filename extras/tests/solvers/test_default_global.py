"""The default method of `minimize_global`. Each test allows for its randomness."""

import re
from itertools import count

import joblib
import matplotlib
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from benchmarks.box_problems import moved_boxes
from benchmarks.constrained_problems import appendix_c, nonsmooth_constraints, tuning_programmes
from benchmarks.global_problems import rotated, tuning_shapes, whole_numbers
from thesis_lib import minimize_global, problems

matplotlib.use("agg")


def solves(case, accuracy, maxfev):
    target = case.f_opt + accuracy * (1 + abs(case.f_opt))
    result = minimize_global(
        case.fun,
        case.bounds,
        jac=case.jac,
        constraints=case.constraints,
        target=target,
        maxfev=maxfev,
        rng=0,
    )
    return result.fun <= target and result.get("maxcv", 0) <= 1e-6


def test_moved_boxes():
    assert sum(solves(case, 1e-4, 3000 * len(case.bounds)) for case in moved_boxes(0)) >= 39


def test_rotated_and_nonsmooth_functions_without_gradients():
    cases = rotated(tuning_shapes, [2], 0)
    assert sum(solves(case, 1e-8, 10_000) for case in cases) >= 11


def test_appendix_c_without_derivatives_or_weights():
    assert sum(solves(case, 1e-4, 50_000) for case in appendix_c()) >= 12


def test_nonsmooth_constraints():
    assert sum(solves(case, 1e-4, 50_000) for case in nonsmooth_constraints()) >= 7


def test_it_stops_by_itself_and_lists_the_minima():
    branin = problems.get("branin-2")
    result = minimize_global(branin.fun, branin.bounds, rng=0)
    assert result.success
    assert result.nfev < 10_000
    assert sorted(result.xl[:, 0]) == pytest.approx([-np.pi, np.pi, 3 * np.pi], abs=1e-3)
    assert result.funl == pytest.approx([branin.fun(x) for x in result.xl])
    assert np.array_equal(result.xl[0], result.x)


def test_the_listed_minima_are_minima():
    camel = problems.get("camel-2")
    result = minimize_global(camel.fun, camel.bounds, jac=camel.jac, rng=0)
    assert 4 <= len(result.xl) <= 6
    assert np.all(np.diff(result.funl) >= 0)
    assert max(np.abs(camel.jac(x)).max() for x in result.xl) < 1e-3


def test_a_given_budget_is_spent_and_a_settled_run_succeeds():
    result = minimize_global(lambda x: abs(x[0]), [(-1, 2)], maxfev=9000, rng=0)
    assert (result.nfev, result.success) == (9000, True)


@pytest.mark.parametrize("method", [None, "gahj"])
def test_the_history_and_its_plot(method):
    one, values = problems.get("ackley-2"), []
    result = minimize_global(
        lambda x: values.append(one.fun(x)) or values[-1],
        one.bounds,
        method=method,
        maxfev=500,
        rng=0,
    )
    assert np.array_equal(
        result.history.fun, np.minimum.accumulate(values)[result.history.nfev - 1]
    )
    assert result.plot().lines[0].get_ydata()[-1] == result.fun


def test_huge_values_in_a_box_do_not_mean_unbounded():
    below = {"type": "ineq", "fun": lambda x: 5 - x[0]}
    for constraints, answer in [((), 300), (below, 5)]:
        result = minimize_global(
            lambda x: -np.exp(x[0]), [(0, 300)], constraints=constraints, rng=0
        )
        assert result.success
        assert result.x == pytest.approx([answer], abs=1e-5)


def test_the_only_point_of_a_box_is_listed():
    assert minimize_global(np.sum, [(2, 2), (3, 3)]).xl.tolist() == [[2, 3]]


def test_workers_leave_joblib_usable():
    minimize_global(np.sum, [(0, 1)] * 3, workers=2, maxfev=20, rng=0)
    assert joblib.Parallel(n_jobs=2)(joblib.delayed(abs)(-k) for k in range(2)) == [0, 1]


def test_whole_numbers():
    def fun(x):
        assert x[0] == round(x[0])
        return np.sum((x - [2.6, 1.3]) ** 2)

    result = minimize_global(fun, [(-0.5, 5.5)] * 2, integrality=[True, False], rng=0)
    assert result.success and result.x == pytest.approx([3, 1.3], abs=1e-5)


@pytest.mark.parametrize("most", [1e4, 1e6])
def test_the_steps_of_a_large_whole_number_are_not_noise(most):
    result = minimize_global(
        lambda x: -3 * x[0] - 2 * x[1],
        [(1, most), (0, 1e4)],
        constraints={"type": "ineq", "fun": lambda x: 3000 - x.sum()},
        integrality=[True, False],
        rng=0,
    )
    assert result.success and "noise" not in result.message
    assert result.x == pytest.approx([3000, 0], abs=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize(("kind", "is_whole"), [("eq", True), ("eq", False), ("ineq", False)])
def test_a_constraint_on_whole_numbers_in_any_unit(unit, kind, is_whole):
    result = minimize_global(
        lambda x: (x[2] - 1) ** 2 - 2 * x[0] - 5 * x[1],
        [(0, 10), (0, 10), (0, 3)],
        constraints={"type": kind, "fun": lambda x: unit * (0.7 - 0.1 * x[0] - 0.2 * x[1])},
        integrality=[True, True, is_whole],
        maxfev=2000,
        rng=0,
    )
    assert result.x == pytest.approx([1, 3, 1], abs=1e-4) and result.history.feasible[-1]


def test_a_target_that_is_missed_is_mentioned():
    result = minimize_global(lambda x: x @ x, [(-1, 2)], target=-1, rng=0)
    assert "target was not reached" in result.message


@pytest.mark.parametrize("case", list(whole_numbers(0))[:8], ids=lambda case: case.name)
def test_whole_numbers_reach_the_known_optimum(case):
    limits = {"constraints": case.constraints, "integrality": case.integrality, "maxfev": 20_000}
    target = case.f_opt + 1e-4
    assert minimize_global(case.fun, case.bounds, **limits, target=target, rng=0).fun <= target


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"integrality": [1, 0, 1]}, "3 entries"),
        ({"integrality": [2, 0]}, "True or False"),
        ({"integrality": [np.nan, 0]}, "True or False"),
        ({"integrality": [0, 1]}, "no integer at index 1"),
        ({"integrality": [1, 0], "method": "de"}, "default method"),
    ],
)
def test_bad_integrality_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize_global(np.sum, [(0, 3), (0.2, 0.8)], **arguments)


def test_the_result_says_how_often_its_best_value_was_found():
    bowl = minimize_global(lambda x: (x - 1) @ (x - 1), [(-5, 5)] * 2, rng=0)
    rugged = problems.get("rastrigin-2")
    rugged = minimize_global(rugged.fun, rugged.bounds, rng=0)
    assert bowl.nhits > 0.9 * bowl.nsearches > 10
    assert 1 <= rugged.nhits < 0.7 * rugged.nsearches


def test_searches_that_end_at_the_best_point_count_though_only_the_record_is_polished():
    convex = next(one for one in tuning_programmes(0) if one.name == "ellipsoid 3")
    result = minimize_global(convex.fun, convex.bounds, constraints=convex.constraints, rng=0)
    assert result.nhits > 0.5 * result.nsearches


def test_the_best_point_was_found_at_least_once():
    def crowding(x):
        return -pdist(x.reshape(-1, 2)).min()

    for seed in range(3):
        assert minimize_global(crowding, [(0, 12)] * 8, maxfev=3000, rng=seed).nhits >= 1


def test_it_waits_longer_where_its_searches_disagree():
    def wait(fun):
        result = minimize_global(fun, [(-5, 4)] * 2, rng=0)
        return result.nfev - result.history.nfev[result.history.fun < result.fun + 1e-5][0]

    assert wait(lambda x: x @ x) < 4000
    assert wait(lambda x: x @ x - 10 * np.cos(20 * x).sum()) > 9000


@pytest.mark.parametrize("f_unit", [1e-6, 1, 1e6])
def test_a_box_with_sides_of_any_size_is_solved_like_a_cube(f_unit):
    one, units = problems.get("ackley-5"), np.logspace(-6, 6, 5)
    box = np.array(one.bounds) * units[:, None]
    result = minimize_global(lambda x: f_unit * one.fun(x / units), box, rng=0)
    assert result.success and result.x / units == pytest.approx(np.zeros(5), abs=1e-5)


def rotated_case(name, n):
    return next(case for case in rotated(tuning_shapes, [n], 7) if case.name == f"{name} {n}")


def test_a_trend_under_ripples_is_followed_in_few_evaluations():
    assert solves(rotated_case("Griewank", 10), 1e-8, 15_000)


@pytest.mark.parametrize("name", ["L1 norm", "sharp ridge", "largest magnitude"])
def test_a_rotated_kink_is_located_precisely(name):
    assert solves(rotated_case(name, 5), 1e-8, 10_000)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_constant_in_the_objective_does_not_hide_the_minimum(offset):
    one = problems.get("rastrigin-2")
    result = minimize_global(lambda x: one.fun(x) + offset, one.bounds, rng=0)
    assert result.success and one.fun(result.x) < one.f_opt + 1e-6


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
def test_noise_is_measured_and_the_search_still_ends_in_the_best_basin(noise):
    one, rng = problems.get("camel-2"), np.random.default_rng(0)
    result = minimize_global(lambda x: one.fun(x) + noise * rng.normal(), one.bounds, rng=0)
    assert result.success and result.nfev < 30_000
    assert one.fun(result.x) < one.f_opt + 1e-6 + 10 * noise
    stated = float(re.search(r"noise in fun is about (\S+)\.", result.message)[1])
    assert noise / 5 < stated < 5 * noise


@pytest.mark.parametrize(
    "case", [one for one in tuning_programmes(0) if one.name[-1] == "3"], ids=lambda case: case.name
)
def test_a_search_under_active_constraints_stops_by_itself(case):
    def fun(x):
        assert next(calls) < 100_000
        return case.fun(x)

    calls = count()
    result = minimize_global(fun, case.bounds, constraints=case.constraints, rng=0)
    assert result.success and result.maxcv <= 1e-6
