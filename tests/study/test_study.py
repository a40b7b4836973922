"""The parameters, trials and saved trials of a `Study`."""

import numpy as np
import pandas as pd
import pytest

from thesis_lib import minimize_global, problems
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.study import Study, grid

CASES = [{"problem": "5.10", "size": 1.5}, {"problem": "5.13", "size": 2.0}]


def draw_values(problem, size, rng):
    return {"f": size * rng.random() / 3, "solved": size > 1.7, "note": "NA", "miss": np.inf}


def test_parameters_are_converted_from_types_inferred_by_papermill(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace = {"problems": 2.13, "out": 2024, "corrected": "false", "delta": "1e-6", "h0": 2}
    Study(2, namespace)
    expected = {"problems": ["2.13"], "out": "2024", "corrected": False, "delta": 1e-6, "h0": 2.0}
    assert repr({name: namespace[name] for name in expected}) == repr(expected)
    with pytest.raises(ValueError, match=r"may be 2\.1 or 2\.10"):
        Study(2, {"problems": 2.1})


def test_study_never_writes_to_committed_results(monkeypatch, scratch_directory):
    monkeypatch.delenv("THESIS_OUT", raising=False)
    default_directory = Study(2, {}).folder
    variant_directory = Study(2, {"alpha": 0.4}).folder
    assert default_directory.parent == variant_directory.parent == scratch_directory
    assert variant_directory.name.startswith("chapter_2_alpha=0.4_")
    with pytest.raises(ValueError, match="checkout's own results"):
        Study(2, {"out": str(PROJECT_ROOT / "notebooks/..")})


def test_parameter_change_after_setup_stops_study(tmp_path):
    namespace = {"out": str(tmp_path), "workers": 1}
    study = Study(5, namespace)
    table = pd.DataFrame({"f": [1]})
    namespace["h0"] = 2
    message = r"h0 was 1\.0 when the study was set up, and is now 2"
    with pytest.raises(ValueError, match=message):
        study.trials("draws", draw_values, CASES, 1)
    with pytest.raises(ValueError, match=message):
        study.table("5.custom", table)
    with pytest.raises(ValueError, match=message):
        study.verdicts([])

    # `out` affects no result, and `from thesis_lib import problems` is not a parameter change.
    namespace |= {"h0": 1, "out": str(tmp_path / "other"), "problems": problems}
    study.table("5.custom", table)
    assert (tmp_path / "other/data/results/table_5_custom.csv").is_file()


def test_trial_is_independent_of_workers_and_other_trials():
    def trial(problem, rng):  # not importable, like a function defined in a notebook cell
        instance = problems.get(problem)
        result = minimize_global(instance.fun, instance.bounds, method="hqsm", rng=rng)
        return {"nfev": result.nfev}

    cases = [{"problem": name} for name in ("ackley-2", "camel-2")]
    serial = Study(3, {"seed": 4, "workers": 1}).trials(None, trial, cases[1:], 2)
    parallel = Study(3, {"seed": 4, "workers": 2}).trials(None, trial, cases, 3)
    assert serial.nfev.tolist() == parallel.nfev[3:5].tolist()


def test_saved_trials_load_exactly_and_only_for_same_experiment(tmp_path):
    parameters = {"out": str(tmp_path), "workers": 1, "runs": 3}
    expected = (
        Study(5, dict(parameters)).trials("draws", draw_values, CASES, 3).drop(columns="seconds")
    )
    study = Study(5, parameters | {"rerun": False})
    actual = study.trials("draws", draw_values, CASES, 3).drop(columns="seconds")
    pd.testing.assert_frame_equal(actual, expected, check_exact=True)
    with pytest.raises(ValueError, match="no saved trials match"):
        study.trials("draws", draw_values, CASES, 4)
    with pytest.raises(ValueError, match="no saved trials"), pytest.warns(match="value of h0"):
        Study(5, parameters | {"rerun": False, "h0": 2}).trials("draws", draw_values, CASES, 3)
    (tmp_path / "data/trials/chapter_5/manifest.json").write_text('{"format": 5}')
    with pytest.raises(ValueError, match="has format 5"):
        study.trials("draws", draw_values, CASES, 3)


def test_committed_trials_are_under_10_megabytes():
    paths = (PROJECT_ROOT / "data/trials").rglob("*.csv")
    assert 0 < sum(path.stat().st_size for path in paths) < 10e6


def test_grid_expands_labels_and_omits_none():
    def create_case(problem, size, label, offset=0):
        if (problem, size) == ("b", 2):
            return None
        return problem, size, label, offset

    cases = grid(create_case, problem=["a", "b"], size=[1, 2], label={"x": {"offset": 5}})
    assert cases == [("a", 1, "x", 5), ("a", 2, "x", 5), ("b", 1, "x", 5)]


def test_other_seeds_give_different_runs(tmp_path):
    study = Study(5, {"out": str(tmp_path), "workers": 1})
    default = study.trials("a", draw_values, CASES, 2, other_seeds=False).f
    reseeded = study.trials("b", draw_values, CASES, 2, other_seeds=True).f
    unsaved = study.trials(None, draw_values, CASES, 2, other_seeds=True).f
    assert (default != reseeded).all()
    assert reseeded.equals(unsaved)
