"""`PythonObjective` and `Objective` present a problem identically to a method."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import thesis_lib
from thesis_lib._core.options import Method
from thesis_lib._core.state import Status
from thesis_lib.optimize.user_methods import METHOD_TABLES
from thesis_lib.study import uncompiled

A = np.array([[1.0, -2, 0.5], [0.3, 1, -1], [-1, 0.2, 2]])
CONSTRAINT = NonlinearConstraint(lambda x: A[:2] @ x, [-1, 0.5], [1, 0.5], jac=lambda x: A[:2])
SCALAR_PROBLEM = {"fun": lambda x: x @ A @ x, "jac": lambda x: (A + A.T) @ x}
CONSTRAINED_PROBLEM = SCALAR_PROBLEM | {"constraints": CONSTRAINT}
VECTOR_PROBLEM = {"fun": lambda x: A @ x - 0.4, "jac": lambda x: A}
# The solver's name and its arguments, for each merit function.
MERIT_CASES = {
    "exact penalty": ("minimize", CONSTRAINED_PROBLEM | {"options": {"mu": 3}}),
    "quadratic": ("minimize", CONSTRAINED_PROBLEM | {"options": {"penalty": "quadratic"}}),
    "largest": ("minimax", VECTOR_PROBLEM),
    "largest magnitude": ("minimax", VECTOR_PROBLEM | {"absolute": True}),
    "norm": ("root", VECTOR_PROBLEM),
    "complementarity": ("solve_complementarity", VECTOR_PROBLEM),
}
COORDINATES = st.floats(-3, 3).map(lambda value: round(value, 3) + 1e-4)
POINTS = st.lists(COORDINATES, min_size=2, max_size=2)


def solve_with_both_objectives(solver_name, method, **arguments):
    """Return the results of `method` as a user's method and as a kernel."""
    solver = getattr(thesis_lib, solver_name)
    table_name = "root" if solver_name == "solve_complementarity" else solver_name
    thesis_lib.add_method(table_name, "custom", method)
    python_result = solver(method="custom", **arguments)
    methods = METHOD_TABLES[table_name]
    methods["custom"] = Method(method, methods["custom"].settings, None)
    with uncompiled():
        kernel_result = solver(method="custom", **arguments)
    return python_result, kernel_result


@pytest.mark.parametrize("case", MERIT_CASES)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(POINTS, min_size=1, max_size=6))
def test_values_subgradients_and_best_point_agree(case, path):
    solver_name, arguments = MERIT_CASES[case]
    logs = []

    def evaluate_path(objective, x0, *_):
        log = []
        for x in (x0, *map(np.array, path)):
            value = objective.value(x)
            subgradient = objective.subgradient()
            terms = [objective.last.f, objective.last.distance_to_box]
            log.append([value, *subgradient, *terms, *objective.clip(x), *objective.best])
        logs.append(np.array(log))

    bounds = [(-2, 2), (0.7, 0.7), (0, 2.5)]  # the path may leave them
    actual, expected = solve_with_both_objectives(
        solver_name, evaluate_path, x0=[1, 0.7, 1], bounds=bounds, **arguments
    )
    assert logs[0] == pytest.approx(logs[1], rel=1e-12, abs=1e-12)
    assert actual.x.tolist() == expected.x.tolist()
    assert actual.nfev == expected.nfev
    assert actual.status == expected.status
    assert actual.get("maxcv") == expected.get("maxcv")
    if "penalized" in expected:
        assert actual.penalized.x.tolist() == expected.penalized.x.tolist()
        assert actual.penalized.penalty == pytest.approx(expected.penalized.penalty)


@pytest.mark.parametrize(
    ("fun", "bounds", "expected_status"),
    [
        pytest.param(lambda x: -(x[0] ** 2), None, Status.UNBOUNDED, id="value diverges"),
        pytest.param(lambda x: 1 / (1 + x[0]), None, Status.UNBOUNDED, id="point diverges"),
        pytest.param(lambda x: -1e200 * x[0], [(0, 10)], Status.SOLVED, id="bounded"),
    ],
)
def test_divergence_detection_agrees(fun, bounds, expected_status):
    def evaluate_growing_points(objective, x0, *_):
        return [objective.value(x0 * 10.0**k) for k in range(120)]

    python_result, kernel_result = solve_with_both_objectives(
        "minimize", evaluate_growing_points, fun=fun, x0=[1.0], bounds=bounds
    )
    assert python_result.status == expected_status
    assert kernel_result.status == expected_status
    assert python_result.nfev == kernel_result.nfev


@pytest.mark.parametrize("name", ["quasisecant", "hooke-jeeves", "pbun", "hqsm", "gahj", "sahps"])
def test_builtin_kernel_gives_same_result_as_user_method(name):
    solver_name = "minimize" if name in METHOD_TABLES["minimize"] else "minimize_global"
    solver = getattr(thesis_lib, solver_name)
    method = METHOD_TABLES[solver_name][name]

    def call_kernel(objective, x0, _settings, rng):
        arguments = [objective, x0, method.settings()]
        if method.create_workspace:
            arguments.append(method.create_workspace(objective, method.settings()))
        return method.kernel(*arguments, rng)

    thesis_lib.add_method(solver_name, "custom", call_kernel)
    problem = SCALAR_PROBLEM | {"x0": [1, 0.7, 1], "bounds": [(-2, 2)] * 3, "maxfev": 300, "rng": 0}
    actual = solver(method="custom", **problem)
    expected = solver(method=name, **problem)
    assert actual.nfev == expected.nfev
    assert actual.x == pytest.approx(expected.x, abs=1e-9)


def test_call_from_thread_is_refused():
    def evaluate_in_threads(objective, x, settings, rng):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(objective.value, rng.random((8, x.size))))

    thesis_lib.add_method("minimize", "custom", evaluate_in_threads)
    with pytest.raises(ValueError, match="cannot be called from another thread"):
        thesis_lib.minimize(lambda x: x @ x, [1, 1], method="custom")


def test_method_can_catch_exception_of_objective():
    def skip_failures(objective, x, settings, rng):
        with pytest.raises(ZeroDivisionError):
            objective.value([0])
        return objective.value([4]) == 0.25

    thesis_lib.add_method("minimize", "custom", skip_failures)
    result = thesis_lib.minimize(lambda x: 1 / int(x[0]), [1], method="custom")
    assert result.success
    assert result.x.tolist() == [4]
