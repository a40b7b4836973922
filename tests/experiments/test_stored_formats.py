"""The output of every release loads completely, and no later run overwrites it.

These commits wrote the directories in `tests/stored`, whose figures and notebooks were deleted:
`sweep_format_1` by d1cc7ad, `trials_format_1` and `sweep_format_1_with_trials` by dae415c,
`trials_format_2` and `sweep_format_2` by 4a49535, and `trials_format_3` and
`sweep_format_2_trials_3` by ff91430.
"""

import shutil

import numpy as np
import pandas as pd
import pytest

from thesis_lib import open_sweep, open_trials, sweep
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.cli import main
from thesis_lib.study import Study

STORED_DIRECTORY = PROJECT_ROOT / "tests/stored"
TRIAL_FORMATS = ["trials_format_1", "trials_format_2", "trials_format_3"]
SWEEP_FORMATS = [
    "sweep_format_1",
    "sweep_format_1_with_trials",
    "sweep_format_2",
    "sweep_format_2_trials_3",
]
USER_EXPERIMENT = "mine"  # the stored experiment with user-defined columns


def read_files(directory):
    """Return the bytes of every file below `directory`, by path."""
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def read_with_pandas(path):
    return pd.read_csv(path, dtype={"problem": str})


@pytest.mark.parametrize("name", TRIAL_FORMATS)
def test_stored_trials_load_with_parameters(name):
    directory = STORED_DIRECTORY / name
    original_files = read_files(directory)
    tables = open_trials(directory, 5)
    paths = list(directory.glob("data/*/chapter_5/*.csv"))
    assert tables.keys() == {path.stem for path in paths}
    for path in paths:
        if path.stem != USER_EXPERIMENT:
            expected = read_with_pandas(path)
            pd.testing.assert_frame_equal(tables[path.stem], expected, check_exact=True)
    for table in tables.values():
        assert [table.attrs[key] for key in ("runs", "seed", "problems")] == [2, 3, ["5.13"]]
    assert read_files(directory) == original_files


@pytest.mark.parametrize("name", TRIAL_FORMATS[1:])
def test_user_columns_keep_their_types(name):
    table = open_trials(STORED_DIRECTORY / name, 5)[USER_EXPERIMENT]
    assert table.point[0].tolist() == [0, 1]
    assert table.pair[0] == (1, None)
    assert table.text[0] == "=1+1"


def test_success_is_missing_without_known_minimum():
    table = open_trials(STORED_DIRECTORY / "trials_format_2", 5)[USER_EXPERIMENT]
    assert table.success.tolist() == [False, pd.NA]


def test_current_format_and_committed_trials_load(tmp_path):
    study = Study(5, {"out": str(tmp_path), "workers": 1, "h0": 4})
    cases = [{"problem": "p"}]
    expected = study.trials("custom", lambda problem, rng: {"f": rng.random()}, cases, 3)
    actual = open_trials(str(tmp_path), 5)["custom"]
    assert np.array_equal(actual.f, expected.f)
    assert actual.attrs["h0"] == 4
    assert len(open_trials(PROJECT_ROOT, 5)["unit_cube"]) == 1000


def test_missing_chapter_and_corrupt_file_are_reported(tmp_path):
    directory = shutil.copytree(STORED_DIRECTORY / "trials_format_2", tmp_path / "run")
    with pytest.raises(ValueError, match="holds no saved trials of chapter 3"):
        open_trials(directory, 3)
    with pytest.raises(ValueError, match="These subdirectories do: run"):
        open_trials(tmp_path, 5)
    (directory / "data/trials/chapter_5/unit_cube.csv").write_text("problem\n")
    with pytest.warns(match=r"unit_cube\.csv is not as it was saved"):
        tables = open_trials(directory, 5)
    assert "unit_cube" not in tables
    assert USER_EXPERIMENT in tables


@pytest.mark.parametrize("name", SWEEP_FORMATS)
def test_stored_sweep_loads_completely(name):
    directory = STORED_DIRECTORY / name
    original_files = read_files(directory)
    result = open_sweep(directory)
    assert (result.ran, result.kept, result.failures) == (0, 2, {})
    assert set(result.tables) == {path.stem for path in directory.glob("*.csv")} - {"summary"}
    for table_name in result.tables:
        expected = read_with_pandas(directory / f"{table_name}.csv")
        pd.testing.assert_frame_equal(result.tables[table_name], expected, check_dtype=False)
    trial_tables = list(map(read_with_pandas, directory.glob("points/*/data/*/chapter_5/*.csv")))
    assert len(result.trials) == sum(map(len, trial_tables))
    assert bool(trial_tables) == (name != "sweep_format_1")
    assert read_files(directory) == original_files
    with pytest.raises(ValueError, match=r"manifest\.json is missing"):
        open_sweep(directory / "points")


@pytest.mark.parametrize("name", TRIAL_FORMATS)
def test_later_run_preserves_stored_trials(name, tmp_path, capsys):
    directory = shutil.copytree(STORED_DIRECTORY / name, tmp_path / "out")
    original_files = read_files(directory)
    parameters = open_trials(directory, 5)["unit_cube"].attrs
    with pytest.warns(match="holds .*chapter 5"):
        study = Study(5, parameters | {"out": str(directory), "workers": 1, "experiments": []})
    study.trials("unit_cube", lambda problem, rng: {"f": 1}, [{"problem": "5.13"}], 1)
    study.table("5.unit_cube", pd.DataFrame({"f": [1]}))
    assert main(["reproduce", "5", "--out", str(directory)]) == 2
    assert "choose another directory" in capsys.readouterr().err
    assert read_files(directory).items() > original_files.items()


@pytest.mark.parametrize("name", SWEEP_FORMATS)
def test_later_sweep_preserves_stored_sweep(name, tmp_path):
    directory = shutil.copytree(STORED_DIRECTORY / name, tmp_path / "out")
    original_files = read_files(directory)
    with pytest.raises(ValueError, match="other code"):
        sweep(5, {"h0": [1, 2]}, directory, set={"runs": 2, "problems": ["5.13"]})
    assert read_files(directory).items() >= original_files.items()
