"""A stored trial is loaded exactly when computing it would give the same result."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from thesis_lib import add_method, minimize, problems
from thesis_lib.experiments import session
from thesis_lib.experiments.experiment import Experiment
from thesis_lib.experiments.keys import compute_case_keys
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.experiments.sampling import SampleMismatchError
from thesis_lib.experiments.status import quote_markdown
from thesis_lib.problems import get
from thesis_lib.study import Claim, Study

CASES = [{"problem": "5.10", "size": size} for size in np.arange(3)]
SCALE = [1.0]
VALUES = []


def scale_value(value):
    return SCALE[0] * value


def draw_value(problem, size, rng):
    return {"f": scale_value(size + rng.random()), "holds": [False, False, None, True][size]}


def return_size(problem, size, rng):
    return {"f": float(size)}


def select_value(problem, size, rng):
    return {"value": VALUES[size]}


def solve_problem(problem, method, size, rng):
    return {"f": minimize(get(problem).fun, [1.0, 1.0], method=method, maxfev=2).fun}


@pytest.fixture(autouse=True)
def commit_trial_functions(monkeypatch):
    """Make the functions above count as a chapter's own."""
    functions = draw_value, return_size, select_value, solve_problem
    keys = [compute_case_keys(Experiment("", function, CASES, 1, 0))[0] for function in functions]
    entries = {"other": {"code": [key.code_digests[0] for key in keys]}}
    monkeypatch.setattr(session, "read_entries", lambda *_: entries)


@pytest.fixture
def computed(monkeypatch):
    """The size and run of each trial that was computed, as opposed to loaded."""
    trials = set()
    run_trials = TrialRunner.run_trials

    def record_trials(self, experiment, *arguments):
        for trial_id, result in run_trials(self, experiment, *arguments):
            trials.add((int(experiment.cases[trial_id.case_index]["size"]), trial_id.run))
            yield trial_id, result

    monkeypatch.setattr(TrialRunner, "run_trials", record_trials)
    return trials


@pytest.fixture
def run_trials(computed):
    def run_trials(trial=draw_value, cases=CASES, runs=2, **parameters):
        computed.clear()
        study = Study(5, {"workers": 1, "rerun": "changed"} | parameters)
        return study.trials("mine", trial, cases, runs).drop(columns="seconds")

    return run_trials


def test_numpy_label_becomes_column(run_trials):
    assert run_trials(runs=1)["size"].tolist() == [0, 1, 2]


def test_loaded_trials_give_same_verdict(run_trials):
    for rerun in (True, False):
        assert Claim("", "", "", run_trials(rerun=rerun).holds).verdict == "not reproduced"


@pytest.mark.parametrize("source", ["store", "cache"])
@pytest.mark.parametrize(
    "values",
    [
        [True, None, False],
        ["007", "", "NA"],
        ["a\r\nb", 'say "c"', None],
        [1, "one", 1.5],
        [np.float32(0.1), np.inf, np.nan],
        [2**62 + 1, np.int8(2), 3],
        [(1, 2), [1.0, None], {"a": 1, 2: (3,)}],
        [np.eye(2), np.arange(3), np.array([], bool)],
    ],
    ids=repr,
)
def test_values_round_trip(values, source, run_trials, computed, tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "VALUES", values)
    expected = run_trials(select_value, out=tmp_path)
    rerun = {"sample": str(tmp_path)} if source == "store" else "changed"
    actual = run_trials(select_value, rerun=rerun)
    assert source == "store" or not computed
    assert actual.dtypes.equals(expected.dtypes)
    assert repr(actual.value.tolist()) == repr(expected.value.tolist())


@pytest.mark.parametrize("values", [{100: 0.5}, 0.5, None, [("f", 1)]])
def test_invalid_return_value_is_refused(values, run_trials):
    with pytest.raises(ValueError, match="must return a dict whose keys are strings"):
        run_trials(lambda problem, size, rng: values)


@pytest.mark.parametrize(
    ("cases", "runs", "message"),
    [([{"size": 1}], 1, "string 'problem'"), (CASES, 0, "runs must be"), (CASES, 1.5, "runs must")],
)
def test_invalid_experiment_is_refused(cases, runs, message, run_trials):
    with pytest.raises(ValueError, match=message):
        run_trials(cases=cases, runs=runs)


def test_unserializable_value_is_recomputed(run_trials, computed):
    for _ in range(2):
        table = run_trials(lambda problem, size, rng: {"value": {1, 2}}, runs=1)
        assert table.value[0] == {1, 2}
        assert len(computed) == 3


def test_only_new_cases_and_runs_are_computed(run_trials, computed):
    run_trials()
    run_trials(cases=CASES[1:], runs=1)
    assert not computed
    cases = [CASES[1] | {"label": "renamed"}, {"problem": "5.10", "size": 3}]
    actual = run_trials(cases=cases, runs=3)
    assert computed == {(1, 2), (3, 0), (3, 1), (3, 2)}
    pd.testing.assert_frame_equal(actual, run_trials(cases=cases, runs=3, rerun=True))
    run_trials(seed=1)
    assert len(computed) == 6


@pytest.mark.parametrize("rerun", [True, "auto"])
def test_batch_run_computes_all_trials(rerun, run_trials, computed):
    run_trials()
    run_trials(rerun=rerun)
    assert len(computed) == 6


def test_changed_global_variable_outdates_trials(run_trials, monkeypatch):
    original = run_trials()
    monkeypatch.setitem(globals(), "SCALE", [2.0])
    with pytest.raises(ValueError, match="no saved trials match 6 of the 6"):
        run_trials(rerun=False)
    assert run_trials().f.tolist() == (2 * original.f).tolist()


def test_replaced_helper_makes_trial_user_code(run_trials, computed, monkeypatch):
    run_trials()
    monkeypatch.setitem(globals(), "scale_value", lambda value: 0.0)
    with pytest.raises(ValueError, match="no saved trials match"):
        run_trials(rerun=False)
    for _ in range(2):
        assert set(run_trials().f) == {0}
        assert len(computed) == 6
    assert set(run_trials(rerun=False).f) == {0}
    assert not computed


def test_object_argument_is_loaded_only_with_rerun_false(run_trials, computed):
    cases = [{"problem": "p", "size": Fraction(size)} for size in (1, 2)]
    for _ in range(2):
        run_trials(return_size, cases)
        assert len(computed) == 4
    assert run_trials(return_size, cases[::-1], rerun=False).f.tolist() == [2, 2, 1, 1]


def test_interrupted_experiment_resumes(run_trials, computed, monkeypatch):
    run_all_trials = TrialRunner.run_trials

    def interrupt_trials(*arguments):
        yield from list(run_all_trials(*arguments))[:4]
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(TrialRunner, "run_trials", interrupt_trials)
        run_trials()
    actual = run_trials()
    assert len(computed) == 2
    pd.testing.assert_frame_equal(actual, run_trials(rerun=True))


def test_only_cases_that_name_user_code_are_always_computed(run_trials, computed):
    pairs = [("2.1", "hooke-jeeves"), ("2.1", "mine"), ("own", "hooke-jeeves")]
    cases = [
        {"problem": problem, "method": method, "size": index}
        for index, (problem, method) in enumerate(pairs)
    ]
    for value, expected_sizes in [(1, {0, 1, 2}), (1, {1, 2}), (5, {1, 2})]:
        add_method("minimize", "mine", lambda objective, x, *_: objective.value(x))
        problems.add("own", lambda x, value=value: value, chapter=2, x0=[1, 1])
        assert run_trials(solve_problem, cases, runs=1).f[2] == value
        assert {size for size, _ in computed} == expected_sizes
    assert run_trials(solve_problem, cases, runs=1, rerun=False).f[2] == 5
    add_method("minimize", "mine", lambda *_: 1 / 0)
    with pytest.raises(ValueError, match="no saved trials match 1 of the 3"):
        run_trials(solve_problem, cases, runs=1, rerun=False)


@pytest.mark.parametrize(
    ("file", "corrupt"),
    [
        ("mine.csv", lambda text: "".join(text.splitlines(keepends=True)[:2])),
        ("mine.csv", lambda text: text[:-3]),
        ("mine.csv", lambda text: text.replace("false", "true", 1)),
        ("mine.csv", lambda text: ""),
        ("manifest.json", lambda text: text[:200]),
        ("manifest.json", lambda text: text.replace('   "runs": 2', '   "runs": 3')),
        ("manifest.json", lambda text: text.replace('"checksum"', '"sum"')),
        ("manifest.json", lambda text: text.replace('"columns"', '"kinds"')),
    ],
)
def test_corrupt_store_is_refused_and_then_replaced(file, corrupt, run_trials, tmp_path):
    expected = run_trials(rerun=True, out=tmp_path)
    path = tmp_path / "data/trials/chapter_5" / file
    path.write_text(corrupt(path.read_text("utf-8")))
    with pytest.raises(ValueError, match=r"(mine\.csv|manifest\.json) .*truncated"):
        run_trials(rerun=False, out=tmp_path)
    run_trials(out=tmp_path)
    pd.testing.assert_frame_equal(run_trials(rerun=False, out=tmp_path), expected)


def test_store_loads_without_cache_and_with_crlf(run_trials, tmp_path, scratch_directory):
    expected = run_trials(rerun=True, out=tmp_path)
    for path in tmp_path.glob("data/trials/*/*"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    (scratch_directory / "cache/trials.sqlite").unlink()
    pd.testing.assert_frame_equal(run_trials(rerun=False, out=tmp_path), expected)


def test_corrupt_cache_is_empty(run_trials, computed, scratch_directory):
    expected = run_trials()
    (scratch_directory / "cache/trials.sqlite").write_text("not a database" * 100)
    pd.testing.assert_frame_equal(run_trials(), expected)
    assert len(computed) == 6


def test_sample_names_first_differing_trial(run_trials, computed, tmp_path, monkeypatch):
    expected = run_trials(runs=100, out=tmp_path)
    rerun = {"sample": str(tmp_path)}
    pd.testing.assert_frame_equal(run_trials(runs=100, rerun=rerun), expected)
    assert len(computed) == 3 * 30
    with pytest.raises(SampleMismatchError, match=r"expected \(3, 100\), actual \(3, 2\)"):
        run_trials(rerun=rerun)
    monkeypatch.setitem(globals(), "SCALE", [2.0])
    with pytest.raises(SampleMismatchError, match=r"5\.10, run 0: f expected \S+, actual \S+"):
        run_trials(runs=100, rerun=rerun)


def test_name_in_status_line_stays_text():
    assert quote_markdown("`<img>`\n*") == "`` `<img>` * ``"
