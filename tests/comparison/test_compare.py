"""`compare`: equal budgets and starts, statistics against known values, and false positives."""

import math
import traceback

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from thesis_lib import add_method, compare, minimize, problems
from thesis_lib.comparison import statistics
from thesis_lib.problems import Problem
from thesis_lib.study import Study

SERIAL_SETTINGS = {"workers": 1, "runs": 3}
LOCAL_METHODS = {"a": "quasisecant", "b": ("quasisecant", {"h0": 0.5})}
X1_AT_LEAST_ONE = {"type": "ineq", "fun": lambda x: x[0] - 1}


def sphere(x):
    return np.square(x).sum()


def create_problem(fun=sphere, jac=None, f_opt=0.0, **fields):
    """Return a problem named "custom". Without `fields`, its bounds are [-1, 2]²."""
    fields = fields or {"bounds": [(-1, 2)] * 2}
    return Problem("custom", "custom", fun, jac, f_opt, **fields)


def test_summary_and_data_profile_match_known_values():
    costs = [100, 300, math.inf, math.inf]
    trials = pd.DataFrame({"problem": "p", "method": "a", "cost_to_target": costs, "n": 9})
    trials = trials.assign(budget=1000, error=[0, 0, 1, 3], f=[0, 0, 1, 3])
    row = statistics.summarize_trials(trials).iloc[1]
    assert row.expected_cost == (400 + 2000) / 2
    assert row.success_pct == 50
    assert row.median_error == 0.5
    interval = binomtest(2, 4).proportion_ci(method="wilson")
    assert (row.success_low / 100, row.success_high / 100) == pytest.approx(interval, abs=1e-4)
    profile = statistics.compute_data_profile(trials, np.array([9.9, 10, 29, 30, 1e9]))
    assert profile.tolist() == [0, 25, 25, 50, 50]
    assert statistics.compute_expected_cost(trials[2:]) == math.inf


def test_holm_correction_matches_known_values():
    adjusted = statistics.apply_holm_correction(pd.Series([0.04, 0.01, 0.03, 0.005]))
    assert adjusted.tolist() == pytest.approx([0.06, 0.03, 0.06, 0.02])


@pytest.mark.parametrize("method_count", [2, 3, 5])
def test_required_problem_count_is_minimum_for_significance(method_count):
    def is_significant(problem_count):
        """Test methods that rank in the same order on every problem."""
        grid = pd.MultiIndex.from_product([range(method_count), range(problem_count), range(2)])
        trials = grid.to_frame(index=False, name=["f", "problem", "run"])
        trials = trials.assign(method=trials.f.astype(str), cost_to_target=math.inf)
        return any(statistics.compute_pairwise_tests(trials).query("problem == 'all'").better)

    required_count = statistics.count_required_problems(method_count)
    assert is_significant(required_count)
    assert not is_significant(required_count - 1)


def test_cost_includes_evaluations_and_subgradients():
    def run_fixed_sequence(objective, x, settings, rng):
        objective.value(x)
        objective.subgradient()
        objective.value([0, 0] if settings.succeeds else [2, 2])

    add_method("minimize_global", "scripted", run_fixed_sequence, options={"succeeds": True})
    methods = {"success": "scripted", "failure": ("scripted", {"succeeds": False})}
    problem = create_problem(jac=lambda x: 2 * x)
    trials = compare(
        methods, problem, budget=21, tolerance=1e-12, subgradient_cost=3, **SERIAL_SETTINGS
    ).trials
    assert trials.cost_to_target.tolist() == [5] * 3 + [math.inf] * 3
    assert {*zip(trials.nfev, trials.njev, trials.starts, strict=True)} == {(9, 4, 5)}


@pytest.mark.parametrize(
    ("methods", "problem_name"),
    [
        (["quasisecant", "pmin"], "2.1"),
        (["hqsm", "quasisecant"], "camel-2"),
        (["gahj", "hqsm"], "4.6"),
        ({"a": "quasisecant", "b": ("quasisecant", {"model": "norm"})}, "5.13"),
    ],
)
def test_each_problem_type_uses_full_budget_and_replays_exactly(methods, problem_name):
    comparison = compare(methods, problem_name, budget=lambda n: 700 * n, **SERIAL_SETTINGS)
    budget = 700 * problems.get(problem_name).n
    trials = comparison.trials
    assert (trials.nfev + trials.njev).between(budget - 1, budget).all()
    initial_points = set()
    for row in trials.query("run == 2").itertuples():
        result = comparison.replay(row.method, problem_name, 2)
        assert (result.nfev, result.njev, len(result.trace)) == (row.nfev, row.njev, row.nfev)
        assert result.history.fun[-1] == row.f or not result.history.feasible[-1]
        assert result.trace.njev.is_monotonic_increasing
        initial_points.add((result.trace.x1[0], result.trace.x2[0]))
    assert len(initial_points) == 1


def test_restart_points_are_independent_of_method_random_draws():
    def draw_numbers(objective, x, settings, rng):
        return rng.random(settings.draw_count).any()

    add_method("minimize", "idle", draw_numbers, options={"draw_count": 1})
    methods = {"a": "idle", "b": ("idle", {"draw_count": 9})}
    comparison = compare(methods, create_problem(x0=[5, 5]), budget=4, **SERIAL_SETTINGS)
    starts_a = comparison.replay("a", "custom", 0).trace[["x1", "x2"]]
    starts_b = comparison.replay("b", "custom", 0).trace[["x1", "x2"]]
    assert starts_a.equals(starts_b)
    assert len(starts_a.drop_duplicates()) == 4
    assert (starts_a - 5).abs().max().max() <= 1


def test_cost_to_target_is_exact_after_thousands_of_improvements():
    def improve_slowly(objective, *_):
        objective.values([[2, 2]] * 98 + [[1e-9 / k, 0] for k in range(1, 9000)])

    add_method("minimize_global", "slow", improve_slowly)
    comparison = compare(
        ["slow", "de"], create_problem(), budget=9000, tolerance=1e-9, runs=1, workers=1
    )
    assert comparison.trials.cost_to_target[0] == 100


def test_infeasible_points_are_ignored():
    add_method("minimize_global", "infeasible", lambda objective, *_: objective.value([0, 0]))
    add_method("minimize_global", "feasible", lambda objective, *_: objective.value([2, 2]))
    constraint = {"type": "ineq", "fun": lambda x: x.sum() - 4}
    problem = create_problem(f_opt=8, bounds=[(0, 2)] * 2, constraints=constraint)
    comparison = compare(["infeasible", "feasible"], problem, budget=2, runs=8, workers=1)
    assert comparison.summary.success_pct.tolist() == [0, 100] * 2
    assert comparison.trials.f.tolist() == [math.inf] * 8 + [8] * 8
    assert "infeasible is worse than feasible" in str(comparison)


def test_final_values_are_compared_when_f_opt_is_unknown(tmp_path):
    problem = create_problem(f_opt=math.nan)
    comparison = compare(["hqsm", "sa"], problem, budget=60, runs=8, workers=1, out=tmp_path)
    assert comparison.summary.success_pct.isna().all()
    assert "hqsm is better than sa" in str(comparison)
    assert "succeed" not in str(comparison)


def test_false_positive_rate_is_within_significance_level():
    """Runs have independent seeds, so any split of one method's runs satisfies the null."""
    names = ["ackley-2", "griewank-2", "rastrigin-2", "schwefel-2", "levy-2", "shubert-2", "perm-2"]
    trials = compare(["hqsm", "de"], names, budget=200, runs=40, workers=1).trials
    trials = trials.query("method == 'hqsm'")
    rng = np.random.default_rng(0)
    false_positive_count = 0
    for _ in range(100):
        sample = trials.iloc[rng.permutation(len(trials))].groupby("problem").head(20)
        labels = np.where(sample.groupby("problem").cumcount() < 10, "a", "b")
        tests = statistics.compute_pairwise_tests(sample.assign(method=labels))
        false_positive_count += tests.better.any()
    assert false_positive_count <= 100 * statistics.SIGNIFICANCE_LEVEL


def test_output_escapes_labels_and_rejects_different_comparison(tmp_path):
    methods = {"=$x_$": "hqsm", "_b<i>": "de"}
    settings = SERIAL_SETTINGS | {"budget": 300, "out": tmp_path}
    for _ in range(2):  # the same comparison may overwrite its files
        comparison = compare(methods, ["camel-2", "matyas-2"], **settings)
    file_names = {path.name for path in tmp_path.iterdir()}
    assert file_names >= {"profile.pdf", "convergence.png", "tests.csv"}
    assert "\n'=$x_$," in (tmp_path / "trials.csv").read_text("utf-8")
    assert "<i>" not in comparison._repr_html_()
    latex = (tmp_path / "summary.tex").read_text("utf-8")
    assert r"=\$x\_\$" in latex
    assert r"\label{tab:comparison}" in latex
    assert r"\caption{" in latex
    assert rf"\textbf{{{comparison.summary.expected_cost[:2].min():,.0f}}}" in latex
    with pytest.raises(ValueError, match="contains other files"):
        compare(methods, "camel-2", **settings)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"methods": ["hqsm", "hqms"]}, "Did you mean 'hqsm'"),
        ({"methods": "hqsm"}, "at least 2"),
        ({"methods": ["hqsm", "hqsm"]}, "unique names; got 'hqsm' 2 times"),
        ({"methods": ["hqsm", sphere]}, "add_method"),
        ({"methods": {"a": "de", "b": ("hqsm", {"m": 3})}}, "b: unknown option 'm'"),
        ({"problems": "2.1"}, "hqsm cannot run on 2.1: it needs finite bounds"),
        ({"problems": 6}, "chapter must be"),
        ({"problems": [2.1]}, "must be text"),
        ({"problems": []}, "at least 1"),
        ({"problems": sphere}, "as Problem"),
        ({"problems": Problem(3, fun=sphere, x0=[1])}, "name must be a string"),
        ({"problems": Problem("all", fun=sphere, x0=[1])}, "no problem may be named"),
        ({"problems": Problem("p", fun=sphere)}, "problem p: a problem needs x0 or bounds"),
        ({"problems": Problem("p", x0=[1])}, "problem p: fun"),
        ({"problems": create_problem(f_opt="low")}, "problem custom: f_opt"),
        ({"methods": {"a": "de", "b": ("hqsm", {"maxiter": -1})}}, "b: maxiter"),
        ({"out": 3}, "out must be"),
        ({"budget": lambda n: 0.5}, "budget must be an integer"),
        ({"runs": 0}, "runs must be"),
        ({"workers": 0}, "workers must be"),
        ({"subgradient_cost": -1}, "subgradient_cost must be"),
        ({"out": __file__}, "cannot create the directory"),
    ],
)
def test_invalid_arguments_raise_before_any_trial_runs(overrides, message, monkeypatch):
    monkeypatch.delattr("thesis_lib.comparison.api.compute_table")
    arguments = {"methods": ["hqsm", "de"], "problems": "camel-2", "budget": 9} | overrides
    with pytest.raises(ValueError, match=message):
        compare(**arguments)


@pytest.mark.parametrize("workers", [1, 2])
def test_traceback_includes_failing_line_of_user_method(workers):
    def call_misspelled_method(objective, x, settings, rng):
        return objective.valeu(x)

    add_method("minimize_global", "faulty", call_misspelled_method)
    with pytest.raises(AttributeError) as exc_info:
        compare(["faulty", "de"], "camel-2", budget=9, runs=2, workers=workers)
    traceback_text = "".join(traceback.format_exception(exc_info.value))
    assert "return objective.valeu(x)" in traceback_text
    assert "camel-2" in traceback_text


def test_study_replays_one_trial_of_experiment(tmp_path):
    def run_trial(problem, rng, method):
        return {"f": minimize(problems.get(problem).fun, rng.random(2), method=method).fun}

    study = Study(2, {"out": str(tmp_path), "workers": 1, "seed": 4})
    cases = [{"problem": "2.1", "method": method} for method in ("quasisecant", "hooke-jeeves")]
    trials = study.trials("custom", run_trial, cases, 3, other_seeds=True)
    result = study.replay("custom", 2, method="hooke-jeeves")
    assert result.fun == trials.f[5]
    assert len(result.trace) == result.nfev
    with pytest.raises(ValueError, match="2 cases match"):
        study.replay("custom", problem="2.1")
    with pytest.raises(ValueError, match="from 0 to 2"):
        study.replay("custom", 3, method="hooke-jeeves")
    study.compare("comparison", ["quasisecant", "hooke-jeeves"], ["2.1"], budget=50, runs=1)
    with pytest.raises(ValueError, match="the replay of its result"):
        study.replay("comparison", method="quasisecant")


@pytest.mark.parametrize(
    ("fields", "expected_minimum"),
    [
        ({"fun": lambda x: (x - 1) ** 2 - 4, "x0": [3]}, -4),
        ({"fun": lambda x: (x - 1) ** 2 - 4, "x0": [3], "is_system": True}, 0),
        ({"fun": lambda x: x - [1, 2], "bounds": [(0, 3)] * 2, "is_system": True}, 0),
        ({"fun": lambda x: (x @ x, 2 * x), "jac": True, "x0": [1, 2]}, 0),
        ({"fun": sphere, "x0": [3, 2], "constraints": X1_AT_LEAST_ONE}, 1),
    ],
)
def test_problem_fields_determine_problem_type(fields, expected_minimum):
    comparison = compare(LOCAL_METHODS, Problem("custom", **fields), budget=3000, **SERIAL_SETTINGS)
    assert comparison.trials.f.tolist() == pytest.approx([expected_minimum] * 6, abs=0.01)


def test_replay_raises_if_result_has_changed():
    shift = [0.0]
    problem = create_problem(lambda x: sphere(x - shift[0]) + shift[0])
    comparison = compare(LOCAL_METHODS, problem, budget=50, **SERIAL_SETTINGS)
    shift[0] = 1.0
    with pytest.raises(ValueError, match="differs from the recorded run"):
        comparison.replay("a", "custom", 0)


def test_values_below_f_opt_are_reported():
    comparison = compare(LOCAL_METHODS, create_problem(f_opt=1), budget=50, **SERIAL_SETTINGS)
    assert "below f_opt on custom" in str(comparison)
    comparison = compare(LOCAL_METHODS, create_problem(), budget=50, **SERIAL_SETTINGS)
    assert "below" not in str(comparison)


def test_different_problem_with_same_name_does_not_overwrite_output(tmp_path):
    settings = SERIAL_SETTINGS | {"budget": 20, "out": tmp_path}
    compare(LOCAL_METHODS, create_problem(), **settings)
    with pytest.raises(ValueError, match="another comparison"):
        compare(LOCAL_METHODS, create_problem(x0=[1, 2, 3]), **settings)
