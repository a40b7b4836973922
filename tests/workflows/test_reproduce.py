"""A user's ordinary workflow and configuration change no committed result."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from projects import (
    GIT_COMMAND,
    NOTEBOOK_PATH,
    THESIS_COMMAND,
    build_environment,
    copy_project,
    create_git_repository,
    find_cell,
    find_changed_files,
    get_code_cells,
    parse_trial_counts,
    replace_parameters,
    requires_signals,
    run_command,
    run_notebook_check,
    run_thesis,
    save_checksums,
    save_parameters,
    start_kernel,
    wait_until,
    write_small_chapter,
)

pytestmark = pytest.mark.end_to_end

QUICK_OPTIONS = ["--set", "runs=1", "--set", "problems=5.13", "--set", "workers=1"]
REPRODUCE_ARGUMENTS = ["reproduce", 5, *QUICK_OPTIONS]
SWEEP_ARGUMENTS = ["sweep", 5, "--grid", "h0=2", *QUICK_OPTIONS, "--out", "radii"]


def create_file_listed_before(original_path, names):
    """Create the first sibling in `names` that `os.listdir` lists before `original_path`."""
    for name in names:
        path = original_path.with_name(name)
        path.touch()
        listing = os.listdir(path.parent)
        if listing.index(name) < listing.index(original_path.name):
            return path
        path.unlink()
    pytest.skip(f"this file system lists {original_path.name} first")


def replace_in_file(path, old, new):
    """Replace the first occurrence of `old`, which must exist."""
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), "utf-8")


def modify_small_chapter(project, appended_source):
    """Change the trial's results, append to the last cell and save the new checksums."""
    notebook = nbformat.read(project / NOTEBOOK_PATH, 4)
    trial_cell = find_cell(notebook.cells, "def trial(")
    trial_cell.source = trial_cell.source.replace("1 + int", "2 + int")
    notebook.cells[-1].source += f"\n{appended_source}"
    nbformat.write(notebook, project / NOTEBOOK_PATH)
    save_checksums(project)


def test_editing_restarting_and_interrupting_preserve_committed_results(project):
    cells = get_code_cells(save_parameters(project, runs=2))
    with start_kernel(project) as run_cell:
        assert all(map(run_cell, cells))
    assert str(project / "scratch") in cells[1].outputs[0].data["text/markdown"]
    trial_counts = parse_trial_counts(cells)
    assert trial_counts["unit_cube"] == (20, 0)
    assert {computed_count for _, computed_count in trial_counts.values()} == {0}
    (trials_path,) = project.glob("scratch/chapter_5_runs=2_*/data/trials/chapter_5/unit_cube.csv")
    assert len(trials_path.read_text("utf-8").split("\n")) == 22

    cells = get_code_cells(save_parameters(project, runs=1500, problems=["5.13"]))
    experiment_cell = find_cell(cells[1:], '"unit_cube"')
    preceding_cells = cells[: cells.index(experiment_cell)]
    with start_kernel(project) as run_cell:
        assert all(map(run_cell, preceding_cells))
        assert not run_cell(experiment_cell, interrupt_at="computed so far")
    with start_kernel(project) as run_cell:
        assert all(map(run_cell, [*preceding_cells, experiment_cell]))
    loaded_count, computed_count = parse_trial_counts([experiment_cell])["unit_cube"]
    assert loaded_count > 200
    assert computed_count > 0
    assert loaded_count + computed_count == 3000

    assert find_changed_files(project) == []
    process = run_thesis(project, "reproduce", 5, "--set", "rerun=false")
    assert process.returncode == 0, process.stdout


def test_parameter_change_without_rerunning_setup_stops_experiment(small_project):
    cells = get_code_cells(nbformat.read(small_project / NOTEBOOK_PATH, 4))
    experiment_cell = find_cell(cells[1:], '"unit_cube"')
    with start_kernel(small_project) as run_cell:
        assert all(map(run_cell, [*cells[:2], find_cell(cells, "def trial(")]))
        cells[0].source = replace_parameters(cells[0].source, runs=3)
        assert run_cell(cells[0])
        assert not run_cell(experiment_cell)
    assert "runs was 100 when the study was set up" in experiment_cell.outputs[-1].evalue
    assert find_changed_files(small_project) == []


def test_papermill_writes_to_scratch_and_reports_directory(small_project):
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    command = [sys.executable, "-m", "papermill", NOTEBOOK_PATH, "executed.ipynb"]
    process = run_command(small_project, *command, PATH=search_path)
    assert process.returncode == 0, process.stdout
    (output_directory,) = small_project.glob("scratch/chapter_5_defaults_*")
    notebook_text = (small_project / "executed.ipynb").read_text("utf-8")
    assert output_directory.name in notebook_text
    assert "trials loaded" not in notebook_text
    assert (output_directory / "data/results/table_5_5.csv").is_file()
    assert find_changed_files(small_project) == []


def test_only_solver_library_edit_outdates_trials(project):
    """A saved trial is valid as long as the code that computed it is unchanged."""
    solver_path = project / "thesis_lib/algorithms/quasisecant.py"
    replace_in_file(
        project / "extras/thesis_extras/sensors/solver.py", "_TOL = 1e-6", "_TOL = 1e-7"
    )
    replace_in_file(project / "thesis_lib/reporting/rates.py", "_Z = 1.645", "_Z = 1.6450")
    replace_in_file(
        project / "extras/thesis_extras/solvers/newton.py", "NEWTON =", "UNUSED = 1\nNEWTON ="
    )
    replace_in_file(solver_path, "# Step 1", "# The first step")
    cells = get_code_cells(save_parameters(project, runs=2))
    experiment_cell = find_cell(cells, "def run_from_printed_starts(")
    verdicts_cell = find_cell(cells, "study.verdicts(")
    with start_kernel(project) as run_cell:
        assert all(map(run_cell, cells))
        trial_counts = parse_trial_counts(cells)
        assert [name for name, (_, computed_count) in trial_counts.items() if computed_count] == []
        replace_in_file(solver_path, "_ROUNDING = 1e-13", "_ROUNDING = 1e-12")
        assert run_cell(verdicts_cell)
        assert not run_cell(experiment_cell)
    assert "Restart the kernel" in experiment_cell.outputs[-1].evalue
    process = run_thesis(project, "reproduce", 5, "--set", "rerun=false")
    assert "the library's code has changed" in process.stdout


# Only `thesis reproduce` replaces committed results, and only with a full chapter at its defaults.


def test_reproduce_rebuilds_identical_results_from_unchanged_code(project):
    (project / "data/results/table_5_5.csv").unlink()
    (project / "data/trials/chapter_5/unit_cube.csv").write_text("truncated")
    process = run_thesis(project, "reproduce", 5)
    assert process.returncode == 0, process.stdout
    assert find_changed_files(project, "data/results", "data/trials") == []
    save_checksums(project)  # figures may differ between platforms, but not between runs
    assert run_thesis(project, "reproduce", 5).returncode == 0
    assert find_changed_files(project, ".") == []


def test_saved_parameter_becomes_default_only_with_new_defaults_flag(small_project):
    path = small_project / NOTEBOOK_PATH
    original_notebook = nbformat.read(path, 4)
    replace_in_file(path, "tol = 1e-8", "tol = 1/10**9")
    edited_bytes = path.read_bytes()
    process = run_thesis(small_project, "reproduce", 5)
    assert process.returncode == 0, process.stdout
    assert "--new-defaults" in process.stdout
    assert find_changed_files(small_project, "data") == []
    assert path.read_bytes() == edited_bytes

    nbformat.write(original_notebook, path)
    save_parameters(small_project, runs=60, h0=1)
    assert run_thesis(small_project, "reproduce", 5, "--new-defaults").returncode == 0
    for name in ("parameters.json", "trials/chapter_5/manifest.json"):
        assert '"runs": 60,' in (small_project / "data" / name).read_text("utf-8")
    assert run_thesis(small_project, *REPRODUCE_ARGUMENTS, "--set", "h0=0.5").returncode == 0

    replace_in_file(small_project / "data/parameters.json", '"runs": 60', '"runs": 50')
    assert "add --new-defaults" in run_thesis(small_project, "reproduce", 5).stdout


@pytest.mark.parametrize(
    ("source", "exit_code", "output_pattern"),
    [
        ("1 / 0", 1, "failed/chapter_5_*/notebooks/*"),
        (
            "import thesis_lib; thesis_lib.add_method('root', 'custom', lambda *_: True)",
            0,
            "*/data",
        ),
        ("import sys; sys.exit()", 1, "failed/chapter_5_*/error.txt"),
        ("runs = 3; study = Study(5, globals())", 1, "failed/chapter_5_*/error.txt"),
    ],
    ids=["exception", "user method", "exit", "parameter set in later cell"],
)
def test_failed_or_customized_run_changes_no_file(source, exit_code, output_pattern, small_project):
    modify_small_chapter(small_project, f"{source}\nstudy.trials('later', trial, cases, 1)")
    assert run_thesis(small_project, "reproduce", 5).returncode == exit_code
    assert find_changed_files(small_project, ".") == []
    assert list(small_project.glob(f"scratch/{output_pattern}"))


@pytest.mark.parametrize("termination", [pytest.param("interrupt", marks=requires_signals), "kill"])
def test_terminated_run_changes_no_file(termination, small_project):
    modify_small_chapter(small_project, "import time; time.sleep(120)")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores SIGINT
    temporary_directory = small_project.parent / "temporary"
    temporary_directory.mkdir()
    environment = build_environment(small_project, TMPDIR=temporary_directory)
    command = [*THESIS_COMMAND, "reproduce", "5"]
    with subprocess.Popen(command, cwd=small_project, env=environment) as process:
        wait_until(lambda: list(temporary_directory.glob("*/5/data/trials/*/*.csv")))
        if termination == "kill":
            process.kill()
        else:
            process.send_signal(signal.SIGINT)
        assert process.wait(60) != 0
    assert find_changed_files(small_project, ".") == []


def test_output_directory_with_other_parameters_is_refused(small_project):
    arguments = [*REPRODUCE_ARGUMENTS, "--out", "out"]
    assert run_thesis(small_project, *arguments).returncode == 0
    process = run_thesis(small_project, *arguments, "--set", "h0=2")
    assert "with another value of h0" in process.stdout
    assert run_thesis(small_project, *arguments).returncode == 0


def test_jupyterlab_duplicate_is_not_selected_as_chapter(small_project):
    original_path = small_project / NOTEBOOK_PATH
    notebook = nbformat.read(original_path, 4)
    parameters_cell = get_code_cells(notebook)[0]
    parameters_cell.source = replace_parameters(parameters_cell.source, h0=4.0)
    names = (f"chapter_5_equations-Copy{number}.ipynb" for number in range(1, 300))
    nbformat.write(notebook, create_file_listed_before(original_path, names))
    process = run_thesis(small_project, *REPRODUCE_ARGUMENTS, "--out", "out")
    assert process.returncode == 0, process.stdout
    manifest_path = small_project / "out/data/trials/chapter_5/manifest.json"
    assert json.loads(manifest_path.read_text("utf-8"))["parameters"]["h0"] == 1.0


def test_checkpoint_of_library_file_does_not_prevent_resuming(small_project):
    """JupyterLab copies each file that it opens into `.ipynb_checkpoints`."""
    assert run_thesis(small_project, *SWEEP_ARGUMENTS).returncode == 0
    path = small_project / "thesis_lib/algorithms/quasisecant.py"
    checkpoint_directory = path.parent / ".ipynb_checkpoints"
    checkpoint_directory.mkdir()
    shutil.copy(path, checkpoint_directory / "quasisecant-checkpoint.py")
    process = run_thesis(small_project, *SWEEP_ARGUMENTS)
    assert process.returncode == 0, process.stdout


def test_chdir_in_ipython_startup_file_does_not_move_results(small_project):
    startup_path = small_project.parent / "ipython/profile_default/startup/00-chdir.py"
    startup_path.parent.mkdir(parents=True)
    other_directory = small_project.parent / "work"
    other_directory.mkdir()
    startup_path.write_text(f"import os\nos.chdir({str(other_directory)!r})\n")
    process = run_thesis(small_project, *SWEEP_ARGUMENTS, PYTHONSTARTUP=startup_path)
    assert process.returncode == 0, process.stdout
    assert (small_project / "radii/table_5_5.csv").is_file(), process.stdout
    assert not list(other_directory.iterdir())


def test_matplotlibrc_and_kernel_name_do_not_affect_output(small_project):
    """JupyterLab writes the name of the user's kernel into the notebook."""
    figure_source = (
        "from thesis_lib.study import style\n"
        "figure, axes = style.panels()\n"
        "axes.plot(results.nfev)\n"
        "study.figure('5.1', figure, 'Costs')"
    )
    write_small_chapter(small_project / NOTEBOOK_PATH, figure_source)
    assert run_thesis(small_project, *REPRODUCE_ARGUMENTS, "--out", "plain").returncode == 0

    replace_in_file(
        small_project / NOTEBOOK_PATH, '"name": "python3"', '"name": "conda-env-user-py"'
    )
    rc_path = small_project.parent / "matplotlibrc"
    rc_path.write_text("text.usetex: True\nfigure.dpi: 31\nbad: 1\n")
    # With only Python's directory on PATH, LaTeX is unavailable on every machine.
    variables = {"MATPLOTLIBRC": rc_path, "PATH": Path(sys.executable).parent}
    process = run_thesis(small_project, *REPRODUCE_ARGUMENTS, "--out", "out", **variables)
    assert process.returncode == 0, process.stdout
    assert run_thesis(small_project, *SWEEP_ARGUMENTS, **variables).returncode == 0

    paths = [path for path in small_project.glob("plain/**/*.*") if path.name != "timings.json"]
    assert len(paths) > 5
    for expected_path in paths:
        actual_path = small_project / "out" / expected_path.relative_to(small_project / "plain")
        assert actual_path.read_bytes() == expected_path.read_bytes()


def test_long_temporary_directory_path_is_supported(small_project):
    """The kernel uses Unix sockets, whose paths are limited to 107 bytes."""
    directory = small_project.parent / ("cluster_scratch_" * 6)
    directory.mkdir()
    process = run_thesis(small_project, *REPRODUCE_ARGUMENTS, "--out", "out", TMPDIR=directory)
    assert process.returncode == 0, process.stdout[-600:]


def test_download_inside_other_repository_records_no_revision(tmp_path):
    outer_repository = tmp_path / "my-paper"
    outer_repository.mkdir()
    (outer_repository / "notes.txt").write_text("to do\n")
    create_git_repository(outer_repository)
    project = copy_project(outer_repository / "compendium-main")
    write_small_chapter(project / NOTEBOOK_PATH)
    assert run_thesis(project, *SWEEP_ARGUMENTS).returncode == 0
    assert json.loads((project / "radii/manifest.json").read_text("utf-8"))["revision"] is None


def test_notebook_check_passes_in_clone_with_autocrlf(small_project):
    create_git_repository(small_project)
    clone = small_project.parent / "clone"
    command = [*GIT_COMMAND, "clone", "-qc", "core.autocrlf=true", small_project, clone]
    subprocess.run(command, check=True)
    process = run_notebook_check(clone)
    assert process.returncode == 0, process.stdout[:600]


def test_notebook_check_passes_after_run_all_and_save(project):
    """Running and saving an unedited notebook changes no result."""
    notebook = nbformat.read(project / NOTEBOOK_PATH, 4)
    with start_kernel(project) as run_cell:
        assert all(map(run_cell, get_code_cells(notebook)))
    nbformat.write(notebook, project / NOTEBOOK_PATH)
    assert "widget" not in str([cell.outputs for cell in get_code_cells(notebook)])
    for directory in ("notebooks", "data/results"):
        shutil.copytree(project / directory, project / directory / ".ipynb_checkpoints")
    (project / NOTEBOOK_PATH.replace(".ipynb", "-Copy1.ipynb")).write_text("half saved")
    process = run_notebook_check(project)
    assert process.returncode == 0, re.findall(r"FAILED.*|\d+ failed.*", process.stdout)
