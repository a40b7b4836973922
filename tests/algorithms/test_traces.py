"""Check that traces and their plots record a run's evaluations and internal state."""

import matplotlib
import numpy as np
import pytest

from thesis_lib import minimax, minimize, minimize_global, problems, root
from thesis_lib.optimize.global_search import GLOBAL_METHODS
from thesis_lib.optimize.local import LOCAL_METHODS
from thesis_lib.study import Recorder, nearest_point, uncompiled

matplotlib.use("agg")

CB2 = problems.get("2.1")
SHUBERT = problems.get("shubert-2")


def run_method(method, fun=None, **controls):
    """Run a local method on CB2 or a global method on Shubert; `fun` overrides the objective."""
    controls = {"method": method, "rng": 0, "maxfev": 3000} | controls
    if method in LOCAL_METHODS:
        return minimize(fun or CB2.fun, CB2.x0, **controls)
    return minimize_global(fun or SHUBERT.fun, SHUBERT.bounds, **controls)


@pytest.mark.parametrize("method", [*LOCAL_METHODS, *GLOBAL_METHODS])
def test_trace_records_every_evaluation_without_changing_result(method):
    recorder = Recorder(CB2.fun if method in LOCAL_METHODS else SHUBERT.fun)
    untraced = run_method(method, recorder)
    traced = run_method(method, trace=True)
    assert "trace" not in untraced
    assert traced.x.tolist() == untraced.x.tolist()
    assert traced.nfev == untraced.nfev
    assert traced.nit == untraced.nit
    assert traced.trace.nfev.tolist() == list(range(1, untraced.nfev + 1))
    assert np.array_equal(traced.trace[["x1", "x2"]], recorder.points[: untraced.nfev])
    values = recorder.values[: untraced.nfev]
    assert traced.trace.fun.tolist() == values
    assert traced.trace.best.tolist() == np.minimum.accumulate(values).tolist()


def test_vectorized_trace_equals_scalar_trace():
    def record_trace(**controls):
        return run_method("ga", lambda x: np.abs(x).sum(axis=0), trace=True, **controls).trace

    assert record_trace(vectorized=True).equals(record_trace())


def test_trace_columns_match_state_of_algorithm_2_3_1():
    trace = run_method("quasisecant", jac=CB2.jac, trace=True, options={"h0": 0.5}).trace
    direction_search = trace[1 : trace.step.eq("line search").argmax()]
    points = direction_search[["x1", "x2"]].to_numpy()
    assert np.linalg.norm(points - CB2.x0, axis=1) == pytest.approx(direction_search.radius)
    assert direction_search.bundle.tolist() == list(range(len(direction_search)))
    min_norm_vector = nearest_point(np.array([CB2.jac(point) for point in points[:-1]]))[0]
    assert direction_search.shortest.iloc[-1] == pytest.approx(np.linalg.norm(min_norm_vector))


@pytest.mark.parametrize("sphere_count", [2, 16, 32])
def test_first_sphere_search_follows_first_local_minimum(sphere_count):
    controls = {
        "x0": (-2.5, 1.5),
        "jac": SHUBERT.jac,
        "options": {"M": sphere_count},
        "trace": True,
    }
    trace = minimize_global(SHUBERT.fun, [(-3, 3)] * 2, method="hqsm", **controls).trace
    sphere_search = trace.query("nit == 0 and phase == 'sphere search'")
    local_search = trace[: sphere_search.index[0]]
    assert set(local_search.phase) == {"local search"}
    assert sphere_search.radius.nunique() == sphere_count + 1
    assert np.linalg.norm(SHUBERT.jac(local_search[["x1", "x2"]].iloc[-1])) < 1e-3
    assert local_search.best.iloc[-1] > -20  # the global minimum is -186.7


def test_trace_with_default_method_raises():
    with pytest.raises(ValueError, match="trace needs a named method"):
        minimize(CB2.fun, CB2.x0, trace=True)


@pytest.mark.parametrize(
    ("run_solver", "expected_scale"),
    [
        (lambda: minimize(lambda x: np.abs(x - 0.3).sum(), [4, 2]), "log"),
        (lambda: minimize(lambda x: np.abs(x).sum() - 1, [4, 2], method="quasisecant"), "linear"),
        (lambda: minimax(CB2.pieces, CB2.x0), "linear"),
        (lambda: root(lambda x: x**3 - 2, [4]), "log"),
        (lambda: minimize(lambda x: np.nan, [1]), "linear"),
    ],
)
def test_plot_selects_log_or_linear_scale(run_solver, expected_scale):
    assert run_solver().plot().get_yscale() == expected_scale


def test_plot_legend_lists_phases():
    labels = run_method("gahj", trace=True).plot().get_legend_handles_labels()[1]
    assert labels == ["best value", "genetic algorithm", "pattern search"]


@pytest.mark.parametrize("name", ["2.1", "2.24", "shubert-2", "5.13"])
def test_problem_values_agree_uncompiled_and_compiled(name):
    problem = problems.get(name)
    x = np.linspace(0.2, 0.9, problem.n)
    with uncompiled():
        expected_value = problem.fun(x)
        expected_derivative = problem.jac(x)
    assert problem.fun(x) == pytest.approx(expected_value, rel=1e-13)
    assert problem.jac(x) == pytest.approx(expected_derivative, rel=1e-13)
