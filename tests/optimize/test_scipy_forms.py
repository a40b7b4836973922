"""The solvers accept every argument format that SciPy accepts."""

import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from solvers import Spy

from thesis_lib import minimax, minimize, minimize_global, root, scipy_method

parametrize_local_methods = pytest.mark.parametrize("method", [None, "quasisecant"])


def quadratic(x):
    return (x[0] - 2) ** 2 + (x[1] - 2) ** 2


@parametrize_local_methods
@pytest.mark.parametrize("jac", [rosen_der, None, False, "2-point", "3-point", "cs", True])
def test_jac_formats(method, jac):
    calls = []

    def fun(x):
        calls.append(x)
        value = 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        return (value, rosen_der(x)) if jac is True else value

    result = minimize(fun, [-1.2, 1], jac=jac, method=method)
    assert result.x == pytest.approx([1, 1], abs=2e-3)
    assert result.nfev + result.get("ncheck", 0) == len(calls)


def test_njev_counts_jac_calls():
    jac = Spy(rosen_der)
    result = minimize(rosen, [0, 0], jac=jac)
    assert result.njev == len(jac.points)


def test_wrong_return_shape_is_rejected():
    with pytest.raises(ValueError, match=r"jac must return shape \(2,\)"):
        minimize(rosen, [0, 0], jac=lambda x: np.ones(3))
    with pytest.raises(ValueError, match=r"jac must return shape \(3, 2\)"):
        minimax(lambda x: np.ones(3), [0, 0], jac=lambda x: np.ones((2, 3)))
    with pytest.raises(ValueError, match="fun must return one number"):
        minimize(lambda x: x, [0, 0])


@parametrize_local_methods
@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 1), (None, 1)],
        Bounds(-np.inf, 1),
        Bounds([0, 0], [1, 1]),
        np.array([[0, 1], [0, 1]]),
    ],
)
def test_bounds_formats(method, bounds):
    assert minimize(quadratic, [0, 0], bounds=bounds, method=method).x == pytest.approx(
        [1, 1], abs=1e-5
    )


@parametrize_local_methods
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x: 2 - x.sum()},
        {"type": "eq", "fun": lambda x, s: x.sum() - s, "jac": lambda x, s: [1, 1], "args": (2,)},
        [{"type": "ineq", "fun": lambda x: 1 - x[0]}, LinearConstraint([0, 1], ub=1)],
        LinearConstraint(sparse.eye_array(2), -5, 1),
        NonlinearConstraint(lambda x: x @ x, 0, 2),
        NonlinearConstraint(lambda x: x**3, -np.inf, [1, 1], jac="3-point"),
    ],
)
def test_constraint_formats(method, constraints):
    options = {"mu": 10} if method else None
    result = minimize(
        quadratic,
        [0, 0.5],
        jac=lambda x: 2 * (x - 2),
        constraints=constraints,
        method=method,
        options=options,
    )
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize(
    "constraints",
    [
        {"fun": quadratic},
        {"type": "eq"},
        [3],
        LinearConstraint(np.eye(3), 0, 1),
        NonlinearConstraint(quadratic, 1, 0),
        NonlinearConstraint(quadratic, [0, 0], [1, 1]),
    ],
)
def test_invalid_constraint_is_named_in_error(constraints):
    with pytest.raises(ValueError, match=r"constraints\[0\]"):
        minimize(quadratic, [0, 0], constraints=constraints)


def test_weak_penalty_reports_failure():
    constraint = LinearConstraint([1, 1], ub=2)
    result = minimize(
        quadratic, [0, 0], constraints=constraint, method="quasisecant", options={"mu": 0.1}
    )
    assert not result.success
    assert "mu" in result.message
    assert result.maxcv <= 1e-6 < result.penalized.maxcv


def test_callback_signatures():
    received = {}
    callbacks = [
        lambda xk: received.update(minimize=xk),
        lambda intermediate_result: received.update(result=intermediate_result.x),
        lambda xk, convergence: received.update(evolution=xk),
        lambda xk, state: received.update(trust=state.x),
        lambda x, f, context: received.update(annealing=x),
    ]
    for callback in callbacks:
        result = minimize(quadratic, [0, 0], callback=callback, method="quasisecant")
    assert len(received) == 5
    assert all(np.array_equal(x, result.x) for x in received.values())


@pytest.mark.parametrize(
    "create_rng", [int, np.random.default_rng, np.random.SeedSequence, np.random.RandomState]
)
def test_rng_formats(create_rng):
    results = [
        minimize_global(rosen, [(-2, 2)] * 2, rng=create_rng(seed), maxfev=9) for seed in (1, 1, 2)
    ]
    assert results[0].fun == results[1].fun != results[2].fun


@pytest.mark.parametrize("method", [None, "gahj", "de", "hqsm"])
@pytest.mark.parametrize("controls", [{"maxfev": 450}, {"target": 0.05, "maxfev": 5000}])
def test_workers_and_vectorized_give_identical_results(method, controls):
    def solve(**kwargs):
        constraint = NonlinearConstraint(lambda x: x[0] * x[0] + x[1] * x[1], 0, 3)
        result = minimize_global(
            rosen, [(-2, 2)] * 2, constraints=constraint, method=method, rng=3, **controls, **kwargs
        )
        return result.x.tolist(), result.nfev

    with ThreadPoolExecutor(3) as pool:
        assert solve() == solve(workers=2) == solve(workers=pool.map) == solve(vectorized=True)


def test_vectorized_fun_must_return_one_value_per_column():
    with pytest.raises(ValueError, match="vectorized"):
        minimize_global(lambda x: np.sum(x**2), [(0, 1)] * 2, vectorized=True, method="gahj")


def test_worker_exception_propagates():
    def fail_near_upper_bound(x):
        return 1 // int(x[0] < 0.9)

    with pytest.raises(ZeroDivisionError):
        minimize_global(fail_near_upper_bound, [(0, 1)], x0=[0], workers=2, method="gahj", rng=0)


@parametrize_local_methods
def test_unbounded_objective_reports_failure(method):
    result = minimize(
        lambda x: x[0] + abs(x[1]), [0, 0], jac=lambda x: [1, np.sign(x[1])], method=method
    )
    assert not result.success
    assert "without limit" in result.message


@parametrize_local_methods
def test_system_without_root_reports_failure(method):
    result = root(lambda x: np.abs(x) + 1, [3.0], method=method)
    assert not result.success
    assert "no solution" in result.message


def test_progress_shows_evaluation_count(capsys):
    result = minimize(rosen, [0, 0], progress=True)
    assert f"{result.nfev} evaluations" in capsys.readouterr().err


class CustomError(Exception):
    """An exception whose `args` do not match its constructor, which defeats default pickling."""

    def __init__(self, location, reason):
        super().__init__(f"{reason} at {location}")
        self.location = location


@pytest.mark.parametrize(
    "create_error", [StopIteration, CustomError, lambda *_: OSError(2, "not found", "file.txt")]
)
@pytest.mark.parametrize("method", [None, "gahj"])
def test_worker_exception_keeps_type_and_attributes(create_error, method):
    def fail_in_worker(x, parent_pid):
        if os.getpid() != parent_pid:
            raise create_error("sensor", "timeout")
        return x.sum()

    expected = create_error("sensor", "timeout")
    with pytest.raises(type(expected)) as caught:
        minimize_global(fail_in_worker, [(0, 1)] * 4, args=(os.getpid(),), workers=2, method=method)
    assert (str(caught.value), vars(caught.value)) == (str(expected), vars(expected))


def minimize_with_two_workers():
    return minimize_global(np.sum, [(0, 1)] * 3, workers=2, maxfev=40, rng=0).fun


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("daemon", [False, True])
def test_forked_child_can_use_workers_after_parent(daemon):
    expected = minimize_with_two_workers()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(int(minimize_with_two_workers() != expected)), daemon=daemon
    )
    child.start()
    child.join(50)  # shorter than the idle timeout of a worker
    exit_code = child.exitcode
    child.kill()
    assert exit_code == 0
    assert minimize_with_two_workers() == expected


@pytest.mark.parametrize("return_value", [True, 1, np.float64(2), "yes"])
def test_differential_evolution_callback_signature(return_value):
    received = []

    def callback(point, state):
        received.append((state, state.fun, state["nit"]))
        return return_value

    result = minimize_global(quadratic, [(0, 3)] * 2, callback=callback, rng=0)
    assert isinstance(received[0][0], float)
    assert received == [(0, result.fun, 1)]
    assert result.status == 3


@pytest.mark.parametrize("container", [list, np.array])
def test_args_as_list_or_array(container):
    def fun_of_scalars(x, a, b):
        return (x[0] - a) ** 2 + (x[1] - b) ** 2

    def fun_of_sequence(x, center):
        return fun_of_scalars(x, *center)

    constraint = {"type": "ineq", "fun": lambda x, a, b: a * x[0] - b, "args": container([2, 3])}
    for fun in (fun_of_scalars, fun_of_sequence):
        kwargs = {"args": container([1, 2]), "constraints": constraint, "rng": 0}
        assert minimize(fun, [0, 0], **kwargs).x == pytest.approx([1.5, 2], abs=1e-4)
        result = minimize_global(fun, [(0, 3)] * 2, maxfev=100, **kwargs)
        assert result.x == pytest.approx([1.5, 2], abs=1e-4)


def test_bound_as_array_of_size_one():
    bounds = [(np.array([0.0]), np.array([1.0])), (None, np.array([1.5]))]
    assert minimize(quadratic, [0, 0], bounds=bounds).x == pytest.approx([1, 1.5])


@pytest.mark.parametrize("method", [None, "quasisecant"])
def test_scipy_method_accepts_standard_scipy_options(method):
    options = {"ftol": 1e-9, "eps": 1e-8, "maxfun": 5, "maxiter": np.inf, "method": method}
    with pytest.warns(optimize.OptimizeWarning, match="ftol, eps, maxfun"):
        result = optimize.minimize(quadratic, [0, 0], method=scipy_method, tol=0, options=options)
    assert result.x == pytest.approx([2, 2], abs=1e-5)
