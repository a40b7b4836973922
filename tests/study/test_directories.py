"""An output directory holds one run, and a run uses the parameters that the user passed."""

import json
import os
import stat
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import nbformat
import pytest
from cells import run_chapter
from projects import (
    NOTEBOOK_PATH,
    build_environment,
    find_changed_files,
    get_code_cells,
    run_command,
    write_minimal_notebook,
)

from thesis_lib import open_sweep, open_trials, sweep
from thesis_lib.cli import main
from thesis_lib.study import Claim, Study

TRIAL_TEMPLATE = "def trial(problem, rng, h0):\n    return {'v': %s}"
QUICK_OPTIONS = ["--set=runs=1", "--set=problems=5.13", "--set=workers=1", "--set=rerun=changed"]


def return_h0(problem, rng, h0):
    return {"v": h0}


def write_results(study, name="e"):
    """Save one trial and one table under `name`, and return the output directory."""
    table = study.trials(name, return_h0, [{"problem": "p", "h0": study.options["h0"]}], 1)
    study.table(f"5.{name}", table[["v"]])
    return study.folder


def run_papermill(project, *options, **parameters):
    """Run papermill on the `copy.ipynb` of `project`."""
    arguments = ["copy.ipynb", f"{uuid.uuid4()}.ipynb"]
    if parameters:
        arguments += ["-y", json.dumps(parameters)]
    return run_command(project, sys.executable, "-m", "papermill", *arguments, *options)


@pytest.mark.filterwarnings("ignore:.*another value of h0")
def test_concurrent_runs_with_same_out_use_separate_directories(tmp_path):
    studies = [Study(5, {"out": str(tmp_path), "workers": 1, "h0": h0}) for h0 in (1, 2, 3, 4)]
    with ThreadPoolExecutor(4) as pool:
        directories = list(pool.map(write_results, studies))
    assert len(set(directories)) == 4
    assert tmp_path in directories
    for h0, directory in enumerate(directories, 1):
        trials = open_trials(directory, 5)["e"]
        assert trials.v[0] == trials.attrs["h0"] == h0
        assert (directory / "data/results/table_5_e.csv").read_text("utf-8") == f"v\n{h0}\n"


def test_latest_parameters_cell_declares_user_parameters(tmp_path):
    first_source = "runs = 1\nseed = 0\nh0 = 1.0"
    latest_source = "runs = 1\nseed = 0\nif runs:\n    level = nan"
    history = ["", first_source, latest_source]
    namespace = {"__name__": "__main__", "_ih": history, "out": str(tmp_path)}
    study = Study(5, namespace | {"level": float("nan"), "workers": 1})
    assert "level=nan" in Study(5, namespace | {"level": float("nan"), "out": ""}).folder.name
    assert write_results(study) == tmp_path


def test_redirected_run_warns_with_its_directory(tmp_path):
    write_results(Study(5, {"out": str(tmp_path), "workers": 1}))
    with pytest.warns(match=r"another value of h0, so this run writes to .*chapter_5_h0=0\.1_"):
        write_results(Study(5, {"out": str(tmp_path), "workers": 1, "h0": 0.1}), "other")
    assert list(open_trials(tmp_path, 5)) == ["e"]


@pytest.mark.skipif(os.name != "posix", reason="requires POSIX file modes")
def test_overwritten_file_keeps_its_mode(tmp_path):
    write_results(Study(5, {"out": str(tmp_path), "workers": 1}))
    paths = list(tmp_path.glob("data/**/*.csv"))
    for path in paths:
        path.chmod(0o600)
    write_results(Study(5, {"out": str(tmp_path), "workers": 1}))
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o600] * 2


def test_verdicts_on_problem_subset_are_labeled(tmp_path):
    claims = [Claim("", "It works", "", [True], "reproduced")]
    verdicts = Study(5, {"out": str(tmp_path / "some"), "problems": ["5.13"]}).verdicts(claims)
    csv_text = next(tmp_path.rglob("*.csv")).read_text("utf-8")
    for text in (repr(verdicts), verdicts._repr_html_(), csv_text):
        assert "on a subset: this run has 1 of the chapter" in text
    assert "subset" not in repr(Study(5, {"out": str(tmp_path / "all")}).verdicts(claims))


def test_misspelled_parameter_is_refused_in_script():
    with pytest.raises(ValueError, match=r"unknown parameter 'h_0'\. Did you mean 'h0'"):
        Study(5, {"h_0": 4})


@pytest.mark.end_to_end
def test_concurrent_papermill_runs_use_separate_directories(project):
    source = TRIAL_TEMPLATE % "h0 * scale"
    write_minimal_notebook(project / "copy.ipynb", source, declarations="scale = 1")
    points = [{"h0": h0, "scale": scale} for h0, scale in [(1, 1), (1, 1), (1, 10), (3, 10)]]
    with ThreadPoolExecutor(4) as pool:
        for process in pool.map(lambda point: run_papermill(project, **point), points):
            assert process.returncode == 0, process.stdout
    tables = [open_trials(directory, 5)["e"] for directory in project.glob("scratch/chapter_5_*")]
    assert sorted(table.v[0] for table in tables) == [1, 1, 10, 30]
    assert all(table.v[0] == table.attrs["h0"] * table.attrs["scale"] for table in tables)
    assert find_changed_files(project) == []


@pytest.mark.end_to_end
@pytest.mark.parametrize(
    ("parameters", "later_source", "message"),
    [
        ({"h_0": 4}, "", "unknown parameter 'h_0'. Did you mean 'h0'?"),
        ({"h0": 4}, "h0 = 2; study = Study(5, globals())", "h0 was given as 4.0, but a later"),
        ({"scale": "1e-6"}, "", "scale must have the type of its default"),
        ({"scale": 4}, "scale = 2", "scale was 4 when the study was set up"),
    ],
)
def test_papermill_fails_if_parameter_cannot_take_effect(
    parameters, later_source, message, project
):
    source = f"{TRIAL_TEMPLATE % 'h0'}\n{later_source}"
    write_minimal_notebook(project / "copy.ipynb", source, declarations="scale = 1")
    process = run_papermill(project, **parameters)
    assert process.returncode != 0, process.stdout
    assert message in process.stdout, process.stdout


@pytest.mark.end_to_end
def test_papermill_applies_added_option(project):
    source = TRIAL_TEMPLATE % "[study.options['max_steps'], study.options['maxiter']]"
    declarations = "max_steps = 7\nmaxiter = 3"
    write_minimal_notebook(project / "copy.ipynb", source, declarations=declarations)
    process = run_papermill(project, "--inject-paths", out="out")
    assert process.returncode == 0, process.stdout
    assert open_trials(project / "out", 5)["e"].v[0] == [7, 3]


@pytest.mark.end_to_end
def test_second_reproduction_preserves_first(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for h0, experiment in (("4", "distant_starts"), ("0.1", "unit_cube")):
        options = [*QUICK_OPTIONS, f"--set=h0={h0}", f"--set=experiments={experiment}"]
        assert main(["reproduce", "5", *options]) == 0
        output_directory = capsys.readouterr().out.split("results are in ")[1].strip()
        tables = open_trials(output_directory, 5)
        assert list(tables) == [experiment]
        assert tables[experiment].attrs["h0"] == float(h0)
    first_path = next(tmp_path.rglob("table_5_random_starts.csv"))
    second_path = next(tmp_path.rglob("table_5_unit_cube.csv"))
    assert first_path.parent != second_path.parent


@pytest.mark.end_to_end
def test_sweep_point_that_exits_is_failure(tmp_path):
    source = TRIAL_TEMPLATE % "h0" + "\nif h0 == 2:\n    raise SystemExit"
    write_minimal_notebook(tmp_path / "copy.ipynb", source)
    with pytest.warns(match="failed with SystemExit"):
        sweep(tmp_path / "copy.ipynb", {"h0": [1, 2]}, tmp_path / "out")
    assert open_sweep(tmp_path / "out").trials.v.tolist() == [1]


def test_chapter_5_compares_user_method_with_only_norm_model(tmp_path):
    source = "import thesis_lib; thesis_lib.add_method('root', 'idle', lambda *_: True)"
    parameters = {"runs": 20, "problems": ["5.12"], "model": "norm", "experiments": ["contest"]}
    run_chapter(5, tmp_path, lambda _: source, **parameters)
    costs = open_trials(tmp_path, 5)["contest"].groupby("method").cost_to_target.max()
    assert costs["quasisecant"] < costs["idle"] == float("inf")


@pytest.mark.end_to_end
def test_notebook_runs_without_home_directory(project):
    regular_file = project.parent / "file"
    regular_file.touch()  # not even root can create a directory below a file
    notebook = nbformat.read(project / NOTEBOOK_PATH, 4)
    notebook.cells = get_code_cells(notebook)[:2]
    nbformat.write(notebook, project / "start.ipynb")
    environment = {
        name: value
        for name, value in build_environment(project, HOME=regular_file / "home").items()
        if not name.startswith(("XDG_", "MPL", "IPYTHON"))
    }
    for module, arguments in (
        ("pytest", ["-q", "--nbval", "--nbval-current-env", "start.ipynb"]),
        ("thesis_lib.cli", ["reproduce", "5", *QUICK_OPTIONS, "--out=out"]),
    ):
        source = f"import sys, {module} as module; sys.exit(module.main({arguments}))"
        command = [sys.executable, "-c", source]
        process = subprocess.run(
            command, cwd=project, env=environment, capture_output=True, text=True
        )
        assert process.returncode == 0, process.stdout + process.stderr
    assert "stderr" not in (project / "out" / NOTEBOOK_PATH).read_text("utf-8")


def test_each_study_without_out_has_new_directory():
    directories = [write_results(Study(5, {"workers": 1})) for _ in range(2)]
    assert directories[0] != directories[1]
    assert all(list(open_trials(directory, 5)) == ["e"] for directory in directories)


@pytest.mark.filterwarnings("ignore:.*from another notebook")
def test_copies_in_jupyterlab_do_not_share_out(tmp_path, monkeypatch):
    monkeypatch.setattr("thesis_lib.study.configuration.is_interactive_session", lambda: True)
    directories = []
    for name in ("first.ipynb", "first.ipynb", "second.ipynb"):
        monkeypatch.setenv("JPY_SESSION_NAME", f"notebooks/{name}")
        directories.append(Study(5, {"out": str(tmp_path)}).folder)
    assert directories[:2] == [tmp_path, tmp_path]
    assert directories[2].parent == tmp_path
