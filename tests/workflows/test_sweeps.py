"""Sweeps: aggregation, summaries, interruption and resumption, corruption and partial failure."""

import json
import re
import shutil
import signal
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import numpy as np
import psutil
import pytest
from nbclient.exceptions import CellTimeoutError
from projects import (
    THESIS_COMMAND,
    find_cell,
    requires_signals,
    wait_until,
    write_minimal_notebook,
    write_small_chapter,
)
from scipy.stats import binomtest

from thesis_lib import open_sweep, sweep
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib.cli import main
from thesis_lib.study.chapters import CHAPTERS
from thesis_lib.study.parameters import read_defaults
from thesis_lib.workflows.execution import execute_notebook
from thesis_lib.workflows.notebook_source import NotebookSource
from thesis_lib.workflows.sweeps.plan import create_plan
from thesis_lib.workflows.sweeps.plots import draw_summary

pytestmark = pytest.mark.end_to_end

GRID = {"h0": [0.5, 2]}
FIXED_PARAMETERS = {"runs": 2, "problems": ["5.13"]}
RADII = np.linspace(0.1, 0.7, 4)[1:3]

CATCH_INTERRUPT_SOURCE = """
import sys, time, thesis_lib
try:
    parameters = {"runs": 100_000, "workers": 4, "experiments": "unit_cube"}
    thesis_lib.sweep(5, {"h0": [1, 2]}, sys.argv[1], set=parameters)
except KeyboardInterrupt:
    time.sleep(600)  # stay alive, as the user's kernel would
"""

FILE_READING_TRIAL_SOURCE = """
def trial(problem, rng, h0):
    return {"nfev": int(open("input.txt").read()), "success": True}
"""


class CompletedSweep(NamedTuple):
    notebook: int | Path  # a chapter number or the path of a copy
    directory: Path
    result: Any


def run_sweep(notebook, grid, directory, fixed_parameters):
    result = sweep(notebook, grid, directory, set=fixed_parameters)
    return CompletedSweep(notebook, directory, result)


@pytest.fixture(scope="module")
def chapter_5_sweep(tmp_path_factory):
    return run_sweep(5, GRID, tmp_path_factory.mktemp("chapter_5"), FIXED_PARAMETERS)


@pytest.fixture(scope="module")
def chapter_2_sweep(tmp_path_factory):
    """Return a sweep of one experiment over a categorical and a numeric parameter."""
    grid = {"first_direction": ["diagonal", "random"], "h0": RADII}
    fixed_parameters = {"runs": 4, "problems": ["2.1", "2.3"], "experiments": ["random_starts"]}
    return run_sweep(2, grid, tmp_path_factory.mktemp("chapter_2"), fixed_parameters)


@pytest.fixture(scope="module")
def small_sweep(tmp_path_factory):
    """Return a sweep of a notebook with a few cells."""
    path = write_small_chapter(tmp_path_factory.mktemp("small") / "small.ipynb")
    return run_sweep(path, GRID, path.with_name("out"), FIXED_PARAMETERS)


def build_arguments(notebook_path, output_directory):
    """Return the command-line arguments for a sweep with `GRID` and `FIXED_PARAMETERS`."""
    options = "--grid h0=0.5,2e0 --set runs=2 --set problems=5.13 --set workers=1"
    return ["sweep", str(notebook_path), *options.split(), "--out", str(output_directory)]


def read_csv_files(directory):
    return {path.name: path.read_bytes() for path in directory.glob("*.csv")}


def write_user_notebook(directory, final_source, declarations=""):
    """Write the small chapter with an extra last cell and extra parameters; return its path."""
    path = write_small_chapter(directory / "copy.ipynb", final_source)
    notebook = nbformat.read(path, 4)
    find_cell(notebook.cells, "runs = 100").source += f"\n{declarations}"
    nbformat.write(notebook, path)
    return path


def truncate_file(path):
    """Remove the last two lines, which a CSV parser cannot detect."""
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-2]))


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_tables_are_concatenated_with_swept_parameter(chapter_5_sweep):
    _, directory, result = chapter_5_sweep
    errors = result.tables["table_5_5"].query("k == 5 and model == '(5.3)'").set_index("h0").e
    assert errors[0.5] < 1e-8
    assert errors[2.0] > 0.3
    assert {"h0", "row_h0"} <= set(result.tables["table_5_fifth_start"])
    assert len(list(directory.glob("points/*/notebooks/*.ipynb"))) == 2
    assert (directory / "summary.png").is_file()
    loaded_tables = open_sweep(directory).tables
    assert all(table.equals(loaded_tables[name]) for name, table in result.tables.items())
    manifest = json.loads((directory / "manifest.json").read_text("utf-8"))
    assert manifest["format"] == 2
    assert manifest["seeds"] == [0]
    assert manifest["parameters"]["runs"] == 2
    assert {"numba", "scipy"} <= set(manifest["versions"])


def test_killed_sweep_resumes_without_repeating_point(small_sweep, tmp_path, capsys):
    arguments = build_arguments(small_sweep.notebook, tmp_path)
    with subprocess.Popen([*THESIS_COMMAND, *arguments], stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: list(tmp_path.glob("points/*")))
        process.kill()
    (notebook_path,) = tmp_path.glob("points/*/notebooks/*")
    modification_time = notebook_path.stat().st_mtime_ns
    assert main(arguments) == 0
    assert "1 points ran, 1 were already there" in capsys.readouterr().out
    assert notebook_path.stat().st_mtime_ns == modification_time
    assert read_csv_files(tmp_path) == read_csv_files(small_sweep.directory)


def test_incompatible_output_directory_is_refused(chapter_5_sweep, monkeypatch, tmp_path):
    directory = chapter_5_sweep.directory
    with pytest.raises(ValueError, match="with runs=2"):
        sweep(5, GRID, directory, set=FIXED_PARAMETERS | {"runs": 3})
    with pytest.raises(ValueError, match="a point that this grid lacks"):
        sweep(5, {"h0": [2]}, directory, set=FIXED_PARAMETERS)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match="not empty"):
        sweep(5, GRID, tmp_path, set=FIXED_PARAMETERS)
    monkeypatch.setattr(
        "thesis_lib.workflows.sweeps.store.compute_code_digest", lambda *_: "edited"
    )
    with pytest.raises(ValueError, match="other code"):
        sweep(5, GRID, directory, set=FIXED_PARAMETERS)


def test_failed_point_does_not_stop_other_points(tmp_path, capsys):
    path = write_user_notebook(tmp_path, "assert h0 != 0.5, 'diverged'")
    assert main(build_arguments(path, tmp_path / "out")) == 1
    assert "AssertionError: diverged" in capsys.readouterr().err
    assert (tmp_path / "out/table_5_5.csv").read_text("utf-8").count("\n2.0,") == 2
    failures = open_sweep(tmp_path / "out").failures
    assert list(failures.values()) == ["chapter 5 failed with AssertionError: diverged"]
    assert len(list(tmp_path.glob("out/failed/h0=0.5*/notebooks/*.ipynb"))) == 1


def test_grid_values_take_types_of_defaults():
    grid = {
        "delta": "1e-6,1",
        "corrected": "false,True",
        "problems": "[2.1,2.10],[2.3]",
        "n_b": "1e1",
    }
    expected = {
        "delta": [1e-6, 1.0],
        "corrected": [False, True],
        "problems": [["2.1", "2.10"], ["2.3"]],
        "n_b": [10],
    }
    assert repr(create_plan(2, grid, {}).grid) == repr(expected)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("alhpa=0.5", "Did you mean 'alpha'"),
        ("alpha=0.5,2", "between 0 and 1"),
        ("alpha=0.5,5e-1", "twice"),
        ("alpha=0.5,", "an empty value"),
        ("problems=2.1,", "an empty value"),
        ("n_b=1,000", "not thousands"),
        ("alpha=__import__('os').getcwd()", "must be a number"),
        ('first_direction=";print(1);"', "unknown option 'first_direction'"),
        ("workers=1,2", "cannot be swept"),
        ("experiments=random_strats", "Did you mean 'random_starts'"),
    ],
)
def test_invalid_grid_is_refused_before_execution(grid, message, tmp_path, capsys):
    assert main(["sweep", "2", "--grid", grid, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("grid", "fixed_parameters", "message"),
    [
        ({"M": [10]}, {"runs": 10**9}, "runs may be 100,000 at most"),
        ({"M": [10, 10**9]}, {}, "M may be 100,000 at most"),
        ({"M": [10]}, {"workers": 10**5}, "workers may be"),
        ({"seed": range(10**12)}, {}, "grid over seed may have 10,000 points"),
        ({"seed": range(200), "M": range(1, 200)}, {}, "grid over seed and M"),
    ],
)
def test_oversized_sweep_is_refused_with_parameter_name(grid, fixed_parameters, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep(3, grid, tmp_path / "out", set=fixed_parameters)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_every_method_option_is_chapter_parameter(chapter):
    per_problem_options = {"mu", "penalty"}  # chapter 4 runs both penalties, and has mu_factor
    options = set(CHAPTERS[chapter].settings_class._fields)
    assert options - per_problem_options <= read_defaults(chapter).keys()


def test_only_selected_trials_run_and_baseline_trials_are_loaded(chapter_2_sweep):
    _, directory, result = chapter_2_sweep
    assert result.trials.groupby(["experiment", "problem", "method"]).size().to_dict() == {
        ("random_starts", problem, method): 16
        for problem in ("2.1", "2.3")
        for method in ("pmin", "quasisecant")
    }
    text = " ".join(path.read_text("utf-8") for path in directory.glob("points/*/notebooks/*"))
    loaded_count = sum(map(int, re.findall(r"loaded: (\d+)", text)))
    assert loaded_count >= 4 * 8  # 8 PMIN trials at each of 4 points


def test_swept_values_round_trip_without_warning(chapter_2_sweep):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = open_sweep(chapter_2_sweep.directory)
    for table in (result.trials, result.summary, result.tables["table_2_3"]):
        assert set(table.h0) == set(RADII)


def test_summary_has_wilson_interval_and_geometric_mean(chapter_2_sweep):
    result = chapter_2_sweep.result
    columns = ["first_direction", "h0", "method"]
    for key, trials in result.trials.groupby(columns):
        row = result.summary.set_index(columns).loc[key]
        interval = binomtest(trials.success.sum(), 8).proportion_ci(method="wilson")
        assert (row.success_low / 100, row.success_high / 100) == pytest.approx(interval)
        assert row.cost == pytest.approx(np.exp(np.log(trials.nfev).mean()))
        assert row.cost_low < row.cost < row.cost_high


@pytest.mark.parametrize(("parameter", "linestyle"), [("h0", "-"), ("seed", "None")])
def test_plot_connects_points_only_for_quantitative_parameter(
    parameter, linestyle, chapter_2_sweep
):
    _, directory, result = chapter_2_sweep
    manifest_text = (directory / "manifest.json").read_text("utf-8")
    manifest = json.loads(manifest_text.replace('"h0"', f'"{parameter}"'))
    summary = result.summary.rename(columns={"h0": parameter})
    axes = draw_summary(summary, result.changed_verdicts, manifest).axes[0]
    lines = [line for line in axes.lines if line.get_marker() != "None" and len(line.get_xdata())]
    assert [line.get_linestyle() for line in lines] == [linestyle] * 2
    assert "random_starts" in axes.get_title("left")
    assert (directory / "summary.pdf").read_bytes().startswith(b"%PDF")


def test_changed_verdicts_are_reported(chapter_5_sweep):
    verdicts = chapter_5_sweep.result.changed_verdicts
    rows = verdicts[verdicts.claim.str.startswith("From the fifth start")]
    assert rows.set_index("h0").verdict.to_dict() == {0.5: "not reproduced", 2.0: "reproduced"}
    assert not verdicts.claim.str.contains("Newton").any()


def test_copy_can_add_parameters_modules_and_experiments(tmp_path):
    module_path = tmp_path / "helper.py"
    module_path.write_text("def trial(problem, rng, scale):\n    return {'nfev': scale}\n")
    source = (
        "import helper\nstudy.trials('custom', helper.trial, [{'problem': 'a', 'scale': scale}], 1)"
    )
    path = write_user_notebook(tmp_path, source, "scale = 1")
    grid = {"scale": [3, 4]}
    fixed_parameters = {"experiments": "custom"}
    assert sweep(path, grid, tmp_path / "out", set=fixed_parameters).trials.nfev.tolist() == [3, 4]
    module_path.write_text("def trial(problem, rng, scale):\n    return {'nfev': 0}\n")
    with pytest.raises(ValueError, match=r"cannot be resumed.* nfev expected [34], actual 0"):
        sweep(path, grid, tmp_path / "out", set=fixed_parameters)


@pytest.mark.parametrize(
    ("relative_path", "corrupt_file"),
    [
        ("data/results/table_5_5.csv", truncate_file),
        ("data/results/table_5_5.csv", Path.unlink),
        ("data/trials/chapter_5/unit_cube.csv", truncate_file),
        ("checksums.json", truncate_file),
    ],
)
def test_corrupt_point_is_reported_and_rerun(relative_path, corrupt_file, small_sweep, tmp_path):
    directory = shutil.copytree(small_sweep.directory, tmp_path / "out")
    path = min(directory.glob("points/*")) / relative_path
    corrupt_file(path)
    with pytest.warns(match=re.escape(str(path))):
        assert len(open_sweep(directory).failures) == 1
    with pytest.warns(match="runs again"):
        result = sweep(small_sweep.notebook, GRID, directory, set=FIXED_PARAMETERS)
    assert result[1:] == ({}, 1, 1)
    assert read_csv_files(directory) == read_csv_files(small_sweep.directory)


@pytest.mark.parametrize("corrupt_file", [truncate_file, Path.unlink])
def test_corrupt_point_of_format_1_is_reported(corrupt_file, tmp_path):
    directory = shutil.copytree(PROJECT_ROOT / "tests/stored/sweep_format_1", tmp_path / "out")
    path = min(directory.glob("points/*/data/results/table_5_5.csv"))
    corrupt_file(path)
    with pytest.warns(match=re.escape(str(path))):
        assert open_sweep(directory).kept == 1


@requires_signals
@pytest.mark.parametrize(
    ("command", "signal_number"),
    [
        ([sys.executable, "-c", CATCH_INTERRUPT_SOURCE], signal.SIGINT),
        (
            [*THESIS_COMMAND, "reproduce", "5", "--set=runs=100000", "--set=workers=2", "--out"],
            signal.SIGTERM,
        ),
    ],
)
def test_signal_terminates_kernels_and_workers(command, signal_number, tmp_path):
    def has_workers():
        with suppress(psutil.NoSuchProcess):
            children = parent.children(recursive=True)
            return any("LokyProcess" in str(child.cmdline()) for child in children)
        return False

    def restore_sigint_handler():  # a shell's background job inherits an ignored SIGINT
        signal.signal(signal.SIGINT, signal.default_int_handler)

    parent = psutil.Popen(
        [*command, tmp_path], stderr=subprocess.DEVNULL, preexec_fn=restore_sigint_handler
    )
    try:
        wait_until(has_workers)
        descendants = parent.children(recursive=True)
        parent.send_signal(signal_number)
        wait_until(lambda: not any(map(is_alive, descendants)), timeout=60)
    finally:
        parent.kill()


def test_notebook_is_saved_after_kernel_crash(tmp_path):
    path = write_user_notebook(tmp_path, "import os; os._exit(1)")
    with pytest.warns(match="its kernel stopped"):
        sweep(path, {"h0": [1]}, tmp_path / "out")
    cells = nbformat.read(next(tmp_path.glob("out/failed/*/notebooks/copy.ipynb")), 4).cells
    assert find_cell(cells, "runs = 100").execution_count == 1


def test_unresponsive_kernel_is_reported(monkeypatch, tmp_path):
    def raise_timeout(*_, **__):
        raise CellTimeoutError("Timeout waiting for IOPub output")

    monkeypatch.setattr("papermill.execute_notebook", raise_timeout)
    assert "did not answer" in str(execute_notebook(NotebookSource.read_chapter(5), {}, tmp_path))


@pytest.mark.parametrize("text", ["", "[]", '{"format": 2}', '{"format": 2, "grid": {"h0'])
def test_corrupt_manifest_is_reported(text, small_sweep, tmp_path):
    directory = shutil.copytree(small_sweep.directory, tmp_path / "out")
    (directory / "manifest.json").write_text(text)
    message = r"manifest\.json is corrupt"
    with pytest.raises(ValueError, match=message):
        open_sweep(directory)
    with pytest.raises(ValueError, match=message):
        sweep(small_sweep.notebook, GRID, directory, set=FIXED_PARAMETERS)


def test_user_parameters_take_types_of_defaults(tmp_path):
    declarations = "import numpy as np\nnames = ['a']\nflag = True\nstep = 0.1\nshift = np.ones(2)"
    path = write_user_notebook(tmp_path, "", declarations)
    plan = create_plan(path, {"names": "[a,b],[c]", "flag": "false", "step": "1e-6"}, {})
    assert plan.grid == {"names": [["a", "b"], ["c"]], "flag": [False], "step": [1e-6]}
    assert "shift" not in plan.fixed_parameters  # papermill would inject a list
    with pytest.raises(ValueError, match="shift must have the type of its default"):
        create_plan(path, {"shift": [np.array([1.0, 3.0])]}, {})


def test_changed_data_file_fails_verification_and_stops_resuming(tmp_path, monkeypatch, capsys):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "input.txt").write_text("7")
    path = tmp_path / "copy.ipynb"
    write_minimal_notebook(path, FILE_READING_TRIAL_SOURCE)
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell("1 / 0", metadata={"tags": ["skip-execution"]}))
    nbformat.write(notebook, path)
    summary = sweep(path, {"h0": [1]}, "~/out").summary
    assert summary[["experiment", "success_pct"]].to_numpy().tolist() == [["e", 100]]
    assert summary.cost[0] == pytest.approx(7)
    assert main(["verify", "~/out"]) == 0
    assert capsys.readouterr().out.endswith("2 identical, 0 changed\n")

    (tmp_path / "input.txt").write_text("999")
    assert main(["verify", "~/out"]) == 1
    assert "p, run 0: nfev expected 7, actual 999" in capsys.readouterr().out
    with pytest.raises(ValueError, match="cannot be resumed"):
        sweep(path, {"h0": [1, 2]}, "~/out")
    assert open_sweep("~/out").trials.nfev.tolist() == [7]


def test_unknown_experiment_of_copy_stops_sweep(small_sweep, tmp_path):
    fixed_parameters = FIXED_PARAMETERS | {"experiments": "unit_cub"}
    with pytest.raises(ValueError, match="Did you mean 'unit_cube'"):
        sweep(small_sweep.notebook, GRID, tmp_path, set=fixed_parameters)


def test_sweep_of_chapter_verifies(chapter_2_sweep, capsys):
    assert main(["verify", str(chapter_2_sweep.directory)]) == 0
    assert capsys.readouterr().out.endswith("8 identical, 0 changed\n")
