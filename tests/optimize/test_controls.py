"""Limits, callbacks and derivatives follow SciPy's conventions."""

import inspect
import re
import warnings

import numba
import numpy as np
import pytest
from scipy import optimize

from thesis_lib import add_method, minimax, minimize, minimize_global, root, solve_complementarity
from thesis_lib._jit import compiler
from thesis_lib.algorithms import hull

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
BOUNDS = [(-5, 5)] * 3


def test_transposed_compiled_jacobian_is_rejected():
    def constraint_fun(x):
        return np.array([x[0] + 2 * x[1], 3 * x[1] + x[2]])

    transposed_jac = numba.njit(lambda x: np.array([[1.0, 0.0], [2.0, 3.0], [0.0, 1.0]]))
    constraint = optimize.NonlinearConstraint(constraint_fun, -np.inf, 1, jac=transposed_jac)
    with pytest.raises(ValueError, match="shape"):
        minimize_global(
            lambda x: (x - 2) @ (x - 2),
            [(-3, 3)] * 3,
            jac=lambda x: 2 * (x - 2),
            constraints=constraint,
            method="hqsm",
            options={"M": 3, "mu": 20},
            rng=0,
        )


def test_root_callback_receives_residual():
    norms = []
    root(lambda x: x**3 - [1, 8], [2, 3], callback=lambda x, f: norms.append(np.linalg.norm(f)))
    assert norms[-1] < norms[0]


def test_user_method_that_skips_x0_returns_consistent_result():
    def evaluate_shifted_point(objective, x, settings, rng):
        objective.value(x + 5)
        return True

    add_method("minimize", "shifted", evaluate_shifted_point)
    result = minimize(lambda x: x @ x, [0.0], method="shifted")
    assert result.fun == result.x @ result.x


def test_complex_step_through_abs_is_rejected_or_correct():
    try:
        result = minimize(lambda x: np.abs(x - 1).sum(), [0, 0], jac="cs")
    except ValueError as error:
        assert "cs" in str(error)
    else:
        assert result.fun < 1e-6 and result.success


def test_keep_feasible_constraint_is_never_violated():
    def fun(x):
        assert x.sum() <= 1 + 1e-12, "fun was called outside a keep_feasible constraint"
        return np.sum((x - 2) ** 2)

    constraint = optimize.LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    assert minimize(fun, [0, 0], constraints=constraint).x == pytest.approx([0.5, 0.5], abs=1e-5)


@pytest.mark.parametrize("solver", [minimize, minimax, root, solve_complementarity])
def test_maxiter_stops_run_and_disp_prints_message(solver, capsys):
    def residuals(x):
        return np.exp(x) - [2, 30]

    def sum_of_squares(x):
        return residuals(x) @ residuals(x)

    fun = sum_of_squares if solver is minimize else residuals
    result = solver(fun, [5, 5], options={"maxiter": 2, "disp": True})
    assert (result.nit, result.success) == (2, False)
    assert "maxiter" in capsys.readouterr().out


def test_keep_feasible_is_rejected_for_nonlinear_constraint():
    constraint = optimize.NonlinearConstraint(lambda x: x @ x, 0, 1, keep_feasible=True)
    with pytest.raises(ValueError, match="keep_feasible"):
        minimize(np.sum, [0, 0], constraints=constraint)


def test_recompiled_objective_is_used():
    shift = 1.0

    @numba.njit
    def fun(x):
        return np.abs(x).sum() + shift

    assert minimize(fun, [1.0], method="hooke-jeeves").fun == pytest.approx(1, abs=1e-3)
    shift = 9.0
    fun.recompile()
    assert minimize(fun, [1.0], method="hooke-jeeves").fun == pytest.approx(9, abs=1e-3)


@pytest.mark.parametrize("method", [None, "hooke-jeeves"])
@pytest.mark.parametrize(
    "fun",
    [lambda x: x @ x + np.abs(x - 1).sum(), lambda x: np.linalg.norm(x - 1) + x.sum() / 9],
)
def test_complex_step_with_partly_discarded_imaginary_part_is_rejected(fun, method):
    with pytest.raises(ValueError, match="cannot be 'cs'"):
        minimize(fun, [0, 0], jac="cs", method=method)


def test_complex_safe_nonsmooth_objective_is_accepted_and_counted():
    calls = []

    def fun(x):
        calls.append(x)
        return np.where(x.real > 1, x - 1, 1 - x).sum()

    result = minimize(fun, [1, 0], jac="cs")
    assert result.success and result.fun < 1e-9 and result.nfev == len(calls)


@pytest.mark.parametrize("method", [None, "quasisecant"])
def test_strict_target_overrides_residual_tolerance(method):
    assert not root(lambda x: 1e9 * (x * x - 2), [1], target=1e-12, method=method, rng=0).success
    assert abs(root(lambda x: x**3, [1], target=1e-30, rng=0).fun[0]) <= 1e-30


@pytest.mark.parametrize("controls", [{"maxfev": 1}, {"maxfev": 5}, {"callback": lambda x: True}])
def test_early_stop_reports_nan_stationarity_and_radius(controls):
    result = minimize(optimize.rosen, [0, 0], **controls)
    assert np.isnan([result.stationarity, result.radius]).all()


@pytest.mark.parametrize("method", [None, "quasisecant"])
@pytest.mark.parametrize("solver", [minimize, root])
def test_maxiter_zero_returns_x0(solver, method):
    result = solver(lambda x: x @ x, [3.0], method=method, options={"maxiter": 0})
    assert (result.x[0], result.nit, result.success) == (3, 0, False)
    assert "maxiter" in result.message


@pytest.mark.parametrize("callback", [lambda x: 1, lambda x, f, context: np.int64(1)])
def test_callback_returning_one_stops_global_search(callback):
    assert minimize_global(optimize.rosen, BOUNDS, callback=callback, rng=0).status == 3


def test_x0_outside_bounds_warns_at_call_site():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        minimize(np.sum, [0, 9, 0], bounds=BOUNDS)
        minimize_global(np.sum, BOUNDS, x0=[0, 9, 0], maxfev=9)
        solve_complementarity(lambda x: x - 1, [-3])
    assert [warning.filename for warning in caught] == [__file__, __file__]
    assert all("index 1" in str(warning.message) for warning in caught)


def test_short_maxtime_skips_compilation(monkeypatch):
    kernel = compiler.Kernel(hull._solve_filled_hull, compile_threshold_seconds=1e3)
    monkeypatch.setattr("thesis_extras.solvers.local.subproblem.solve_filled_hull", kernel)
    monkeypatch.setitem(compiler._interpreted_seconds, hull.__name__, 1e3)
    monkeypatch.setattr("pathlib.Path.glob", lambda *_: iter(()))  # as with an empty cache
    constraint = optimize.LinearConstraint(np.random.default_rng(0).normal(size=(198, 200)), 1, 1)
    result = minimize(
        lambda x: (x @ x, 2 * x), np.zeros(200), jac=True, constraints=constraint, maxtime=0.2
    )
    assert "time ran out" in result.message and not kernel.is_compiled


@pytest.mark.parametrize(
    "solver", [minimize, minimax, minimize_global, root, solve_complementarity]
)
def test_docstring_lists_every_parameter_and_common_result_fields(solver):
    parameters_section, returns_section = solver.__doc__.split("\nReturns\n")
    documented_names = re.findall(r"^(\w+) : ", parameters_section, re.MULTILINE)
    assert documented_names == list(inspect.signature(solver).parameters)
    assert "\n    success : bool\n" in returns_section
