"""The guarantees that all solvers share, tested on every method."""

import random

import numpy as np
import pytest
from solvers import CONSTRAINED_SOLVERS, SOLUTION, SOLVERS, START, Spy, linear_residuals

parametrize_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=str)
parametrize_constrained_solvers = pytest.mark.parametrize("solver", CONSTRAINED_SOLVERS, ids=str)


@parametrize_solvers
def test_easy_problem_is_solved_without_derivatives(solver):
    result = solver()
    assert result.x == pytest.approx(SOLUTION, abs=2e-2)
    assert result.success or solver.method == "subgradient"  # it has no stopping test
    assert {"x", "fun", "success", "status", "message", "nfev", "njev", "nit"} <= set(result)


@parametrize_solvers
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_evaluations_stay_within_bounds(solver, jac):
    spy = Spy()
    bounds = [(0.5, 2), (-0.6 - 1e-10, -0.6), (-2, 0.8)]
    result = solver(spy, x0=[5, 5, 0.8], bounds=bounds, jac=jac, maxfev=3000)
    lower, upper = np.transpose(bounds)
    assert np.all((lower <= spy.points) & (spy.points <= upper))
    assert result.x[0] == pytest.approx(0.5, abs=0.2)


@parametrize_solvers
def test_equal_bounds_fix_variable(solver):
    spy = Spy()
    result = solver(spy, bounds=[(-2, 2), (-0.6, -0.6), (-2, 2)], maxfev=20_000)
    assert {point[1] for point in spy.points} == {-0.6}
    assert result.x == pytest.approx(SOLUTION, abs=3e-2)


@parametrize_solvers
def test_bounds_can_fix_all_variables(solver):
    result = solver(bounds=[(1, 1)] * 3)
    assert (result.x.tolist(), result.nfev) == ([1, 1, 1], 1)
    assert result.success == (solver.function_name != "root")  # the point is not a root


def multimodal_residuals(x):
    return 1 + np.abs(x - SOLUTION) + np.sin(7 * x[::-1]) ** 2


@parametrize_solvers
@pytest.mark.parametrize("maxfev", [1, 2, 3, 7, 12])
def test_evaluation_budget_is_used_exactly(solver, maxfev):
    spy = Spy(multimodal_residuals)
    result = solver(spy, maxfev=maxfev)
    assert result.nfev == len(spy.points) == maxfev
    assert not result.success
    assert "maxfev" in result.message


@parametrize_solvers
def test_result_is_best_evaluated_point(solver):
    spy = Spy(multimodal_residuals)
    result = solver(spy, maxfev=700)
    assert result.nfev + result.get("ncheck", 0) == len(spy.points) <= 700
    if solver.function_name != "solve_complementarity":
        values = [
            solver.convert_residuals(multimodal_residuals(x)) for x in spy.points[: result.nfev]
        ]
        merits = [solver.compute_merit(value) for value in values]
        assert solver.compute_merit(result.fun) == pytest.approx(min(merits), rel=1e-14)
        expected = solver.convert_residuals(multimodal_residuals(result.x))
        assert np.array_equal(np.max(result.fun), np.max(expected))


@parametrize_constrained_solvers
def test_feasible_point_ranks_above_lower_infeasible_point(solver):
    spy = Spy()
    constraint = {"type": "ineq", "fun": lambda x: x[0] - 1}
    result = solver(spy, constraints=constraint, maxfev=2000, options={"ctol": 1e-6})
    feasible_points = [x for x in spy.points[: result.nfev] if x[0] >= 1 - 1e-6]
    assert result.fun == min(solver.convert_residuals(linear_residuals(x)) for x in feasible_points)
    assert result.maxcv <= 1e-6


@parametrize_constrained_solvers
def test_infeasible_problem_reports_minimum_violation(solver):
    spy = Spy()
    result = solver(spy, constraints={"type": "eq", "fun": lambda x: x[0] ** 2 + 1}, maxfev=2000)
    assert not result.success
    assert result.maxcv == min(x[0] ** 2 + 1 for x in spy.points)
    assert "feasible" in result.message


@parametrize_solvers
@pytest.mark.parametrize("nonfinite_value", [np.nan, np.inf])
def test_solver_avoids_nonfinite_region(solver, nonfinite_value):
    def residuals(x):
        if x[0] > 1.6 or x[1] < -0.9 or x[2] > 1.2:
            return np.full(3, nonfinite_value)
        return linear_residuals(x)

    assert solver(residuals, maxfev=30_000).x == pytest.approx(SOLUTION, abs=5e-2)


@parametrize_solvers
@pytest.mark.parametrize("nonfinite_value", [np.nan, np.inf])
def test_nonfinite_objective_fails_early(solver, nonfinite_value):
    result = solver(lambda x: np.full(3, nonfinite_value))
    assert not result.success
    assert result.nfev <= 1200
    assert "NaN or infinity" in result.message


@parametrize_solvers
def test_arrays_are_not_shared_with_caller(solver):
    received_arrays = []
    buffer = np.empty(3)

    def overwrite_argument(x):
        value = solver.convert_residuals(linear_residuals(x))
        received_arrays.append(x)
        x[:] = np.nan
        if solver.is_scalar:
            return value
        buffer[:] = value
        return buffer

    x0 = START.copy()
    result = solver.solve(overwrite_argument, x0, maxfev=300, callback=lambda x: x.fill(np.nan))
    assert np.array_equal(x0, START)
    assert np.array_equal(result.x, solver(maxfev=300).x)
    assert np.isnan(received_arrays).all()
    assert not np.shares_memory(result.fun, buffer)


@parametrize_solvers
@pytest.mark.parametrize("dtype", [int, np.float32])
def test_x0_dtype_does_not_change_result(solver, dtype):
    expected = solver(x0=[1.0, 1.0, -1.0], maxfev=100)
    assert np.array_equal(solver(x0=np.array([1, 1, -1], dtype), maxfev=100).x, expected.x)


@parametrize_solvers
@pytest.mark.parametrize("failing_call", [1, 2, 9])
def test_user_exception_propagates_unchanged(solver, failing_call):
    error = StopIteration("raised by fun")
    spy = Spy(multimodal_residuals)

    def raise_at_failing_call(x):
        if len(spy.points) + 1 == failing_call:
            raise error
        return spy(x)

    with pytest.raises(StopIteration) as caught:
        solver(raise_at_failing_call)
    assert caught.value is error
    assert len(spy.points) == failing_call - 1


@pytest.mark.parametrize("solver", [solver for solver in SOLVERS if solver.method is None], ids=str)
@pytest.mark.parametrize("is_converted", [False, True])
def test_stop_iteration_propagates_from_any_evaluation(solver, is_converted):
    def wrap_in_generator(iterator):
        """Yield from `supply`. The generator converts its StopIteration to RuntimeError."""
        while True:
            yield next(iterator)

    nfev = solver(multimodal_residuals, maxfev=1500).nfev
    for count in np.unique(np.geomspace(1, nfev, 25).astype(int)) - 1:
        iterator = iter(range(count))
        data = wrap_in_generator(iterator) if is_converted else iterator
        with pytest.raises(RuntimeError if is_converted else StopIteration):
            solver(lambda x, data=data: multimodal_residuals(x) + 0 * next(data), maxfev=1500)


@parametrize_solvers
def test_keyboard_interrupt_carries_best_point(solver):
    spy = Spy(multimodal_residuals)

    def interrupt_tenth_call(x):
        if len(spy.points) == 9:
            raise KeyboardInterrupt
        return spy(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        solver(interrupt_tenth_call)
    assert np.array_equal(caught.value.result.x, solver(multimodal_residuals, maxfev=9).x)


@parametrize_solvers
def test_callback_stops_run(solver):
    def raise_stop_iteration(intermediate_result):
        raise StopIteration

    for callback in (raise_stop_iteration, lambda x: True):
        result = solver(lambda x: np.sinh(linear_residuals(x)), callback=callback)
        assert (result.nit, result.success) == (1, False)
        assert "callback" in result.message


@parametrize_solvers
def test_target_stops_run_early(solver):
    def nonlinear_residuals(x):  # no method solves this in one step
        return np.sinh(linear_residuals(x))

    result = solver(nonlinear_residuals, target=0.5)
    assert result.success
    assert solver.compute_merit(result.fun) <= 0.5
    assert result.nfev < solver(nonlinear_residuals, maxfev=5000).nfev


@parametrize_solvers
def test_maxtime_stops_run(solver):
    result = solver(multimodal_residuals, maxtime=1e-9)
    assert not result.success
    assert "maxtime" in result.message


@parametrize_solvers
def test_seed_is_reproducible_and_global_random_state_is_unchanged(solver):
    python_state = random.getstate()
    numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
    first_result = solver(multimodal_residuals, rng=7, maxfev=500)
    second_result = solver(multimodal_residuals, rng=7, maxfev=500)
    solver(multimodal_residuals, rng=None, maxfev=50)
    assert np.array_equal(first_result.x, second_result.x)
    assert random.getstate() == python_state
    assert np.random.get_state()[1].tolist() == numpy_state  # noqa: NPY002


@parametrize_solvers
def test_args_are_passed_to_fun(solver):
    result = solver(lambda x, shift: x - shift, args=(SOLUTION,), maxfev=200)
    assert np.array_equal(result.x, solver(maxfev=200).x)


@parametrize_solvers
@pytest.mark.parametrize(
    ("kwargs", "argument_name"),
    [
        ({"x0": np.ones((3, 3))}, "x0"),
        ({"x0": [0, np.nan, 0]}, "x0"),
        ({"x0": "abc"}, "x0"),
        ({"method": "newton"}, "method"),
        ({"options": {"c_1": 0.1}}, "c_1"),
        ({"jac": "4-point"}, "jac"),
        ({"maxfev": 0}, "maxfev"),
        ({"maxtime": -1}, "maxtime"),
        ({"tol": -1}, "tol"),
        ({"rng": "seed"}, "rng"),
        ({"callback": 3}, "callback"),
    ],
)
def test_invalid_argument_is_named_in_error(solver, kwargs, argument_name):
    with pytest.raises(ValueError, match=argument_name):
        solver(**kwargs)


@parametrize_solvers
@pytest.mark.parametrize("bounds", [[(0, 1), (1, 0), (0, 1)], [(0, 1)] * 2, [(0, np.nan)] * 3, [1]])
def test_invalid_bounds_are_named_in_error(solver, bounds):
    with pytest.raises(ValueError, match="bounds"):
        solver(bounds=bounds)


@parametrize_solvers
@pytest.mark.parametrize("value", [None, "text", 1j, []])
def test_invalid_return_value_is_named_in_error(solver, value):
    with pytest.raises(ValueError, match="fun"):
        solver.solve(lambda x: value)
