"""Copy the project, and run commands and notebooks in the copy as a user would."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
import zlib
from contextlib import contextmanager, suppress

import nbformat
import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbformat.v4 import new_code_cell, new_notebook, output_from_msg

from thesis_lib._core.paths import PROJECT_ROOT

NOTEBOOK_PATH = "notebooks/chapter_5_equations.ipynb"
GIT_COMMAND = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org"]
THESIS_COMMAND = [sys.executable, "-m", "thesis_lib"]

_CHECKSUM_FILE = ".checksums"
_UNTRACKED_PATH_PATTERN = re.compile(r"(^|/)(\.|__py|scratch/|build/)")
_TRIAL_COUNT_PATTERN = re.compile(r"Experiment ` (\S+) `, trials loaded: (\d+); computed: (\d+)")
_SMALL_CHAPTER_SOURCES = [
    "from thesis_lib.study import Study\n\nstudy = Study(5, globals())",
    "def trial(problem, rng, h0):\n    return {'nfev': 1 + int(100 * h0 * rng.random())}",
    "cases = [{'problem': name, 'h0': h0} for name in study.names]\n"
    'results = study.trials("unit_cube", trial, cases, runs)\n'
    "study.table('5.5', results[['problem', 'run', 'nfev']].tail(3))",
]

requires_signals = pytest.mark.skipif(os.name == "nt", reason="Windows has no POSIX signals")


def copy_files(source, target, *ignore_patterns):
    """Copy the directory `source` to `target`, and return `target`."""

    def link_or_copy(source_file, target_file):
        # Numba never modifies a cached object file in place, so a hard link is safe.
        with suppress(OSError):
            if source_file.endswith(".nbc"):
                return os.link(source_file, target_file)
        return shutil.copy2(source_file, target_file)

    ignore = shutil.ignore_patterns(*ignore_patterns)
    return shutil.copytree(source, target, ignore=ignore, copy_function=link_or_copy)


def copy_project(target):
    """Copy the project without its history or tests, and with only the results of chapter 5."""
    excluded = [".venv", ".git", ".*_cache", ".hypothesis", "build", "scratch", "tests", "docs"]
    other_chapters = ["chapter_[23467]", "chapter_[23467]_*", "figure_[23467]_*"]
    copy_files(PROJECT_ROOT, target, *excluded, *other_chapters)
    for path in (target / "data/results").glob("*[es]_[23467][_.]*"):
        path.unlink()
    return target


def _compute_checksums(project):
    """Return the checksum of each file that git would track, by relative path."""
    names = (path.relative_to(project).as_posix() for path in project.rglob("*") if path.is_file())
    return {
        name: zlib.crc32((project / name).read_bytes())
        for name in names
        if not _UNTRACKED_PATH_PATTERN.search(name)
    }


def save_checksums(project):
    """Save the baseline for `find_changed_files`. A downloaded archive has no git history."""
    (project / _CHECKSUM_FILE).write_text(json.dumps(_compute_checksums(project)))


def find_changed_files(project, *directories):
    """Return the files that were added, deleted or modified since `save_checksums`.

    `directories` defaults to those of the committed results; "." selects the whole project.
    """
    before = json.loads((project / _CHECKSUM_FILE).read_text("utf-8"))
    after = _compute_checksums(project)
    prefixes = tuple(directory.strip(".") for directory in directories or ("data", "figures"))
    return [
        name
        for name in before | after
        if name.startswith(prefixes) and before.get(name) != after.get(name)
    ]


def create_git_repository(directory):
    """Commit the contents of `directory` to a new repository, or skip the test without git."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    for arguments in (["init", "-q"], ["add", "-A"], ["commit", "-qm", "first"]):
        subprocess.run([*GIT_COMMAND, *arguments], cwd=directory, check=True)


def build_environment(project, **variables):
    """Return the environment of a process that imports `thesis_lib` from `project`."""
    inherited = {name: value for name, value in os.environ.items() if name != "THESIS_OUT"}
    defaults = {
        "PYTHONPATH": project,
        "IPYTHONDIR": project.parent / "ipython",
        "LOKY_MAX_CPU_COUNT": 1,
    }
    return inherited | {name: str(value) for name, value in (defaults | variables).items()}


def run_command(project, *command, **variables):
    """Run `command` in `project` with the environment `variables`, merging stderr into stdout."""
    return subprocess.run(
        list(map(str, command)),
        cwd=project,
        env=build_environment(project, **variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=900,
        text=True,
        errors="replace",
    )


def run_thesis(project, *arguments, **variables):
    """Run the `thesis` command of `project`."""
    return run_command(project, *THESIS_COMMAND, *arguments, **variables)


def run_notebook_check(project):
    """Run `make notebooks`, the nbval comparison, on chapter 5."""
    return run_command(project, sys.executable, "make.py", "notebooks", "CHAPTERS=5", "VENV=")


def wait_until(condition, timeout=300):
    """Poll `condition` until it is true, and fail after `timeout` seconds."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"condition is still false after timeout={timeout} s"
        time.sleep(0.02)


def get_code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def find_cell(cells, text):
    """Return the first cell whose source contains `text`."""
    return next(cell for cell in cells if text in cell.source)


def replace_parameters(source, **parameters):
    """Return the `source` of a parameters cell with new values assigned to `parameters`."""
    for name, value in parameters.items():
        source, count = re.subn(rf"(?m)^{name} = \S+", f"{name} = {value!r}", source)
        assert count == 1, f"expected 1 assignment to {name}; got {count}"
    return source


def save_parameters(project, **parameters):
    """Edit the parameters cell of chapter 5, save the notebook and return it."""
    notebook = nbformat.read(project / NOTEBOOK_PATH, 4)
    parameters_cell = get_code_cells(notebook)[0]
    parameters_cell.source = replace_parameters(parameters_cell.source, **parameters)
    nbformat.write(notebook, project / NOTEBOOK_PATH)
    return notebook


@contextmanager
def start_kernel(project, **variables):
    """Start a kernel, and yield a function that runs a cell as JupyterLab does.

    `run_cell(cell, interrupt_at=None)` allows input prompts, stores the outputs in `cell` and
    returns whether it succeeded. It interrupts the kernel once if display data contains the text
    `interrupt_at`.
    """
    manager = KernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    environment = build_environment(project, **variables)
    manager.start_kernel(cwd=str(project / "notebooks"), env=environment)
    client = manager.client()
    client.start_channels()

    def run_cell(cell, interrupt_at=None):
        cell.outputs = []
        outputs_by_display_id = {}

        def store_output(message):
            nonlocal interrupt_at
            message_type = message["msg_type"]
            content = message["content"]
            if interrupt_at and interrupt_at in str(content.get("data")):
                manager.interrupt_kernel()
                interrupt_at = None
            display_id = content.get("transient", {}).get("display_id")
            if message_type == "update_display_data" and display_id in outputs_by_display_id:
                outputs_by_display_id[display_id].data = content["data"]
            elif message_type in ("stream", "display_data", "execute_result", "error"):
                output = output_from_msg(message)
                outputs_by_display_id[display_id] = output
                cell.outputs.append(output)

        reply = client.execute_interactive(
            cell.source, allow_stdin=True, output_hook=store_output, timeout=600
        )
        return reply["content"]["status"] == "ok"

    try:
        client.wait_for_ready(120)
        yield run_cell
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def parse_trial_counts(cells):
    """Return the numbers of loaded and computed trials by experiment, from the status lines."""
    status_lines = [
        output.get("data", {}).get("text/markdown", "") for cell in cells for output in cell.outputs
    ]
    text = re.sub(r"(?<=\d),", "", " ".join(status_lines))  # remove thousands separators
    return {
        name: (int(loaded), int(computed))
        for name, loaded, computed in _TRIAL_COUNT_PATTERN.findall(text)
    }


def write_minimal_notebook(path, trial_source, final_source="", declarations=""):
    """Write the smallest notebook that counts as a copy of chapter 5.

    `trial_source` defines `trial`, `final_source` runs after the experiment "e", and
    `declarations` is appended to the parameters cell.
    """
    parameters_source = f"runs = 2\nseed = 0\nh0 = 1.0\nworkers = 1\n{declarations}"
    cells = [
        new_code_cell(parameters_source, metadata={"tags": ["parameters"]}),
        new_code_cell("from thesis_lib.study import Study\nstudy = Study(5, globals())"),
        new_code_cell(trial_source),
        new_code_cell('study.trials("e", trial, [{"problem": "p", "h0": h0}], 1)'),
        new_code_cell(final_source),
    ]
    kernelspec = {"name": "python3", "language": "python", "display_name": "Python 3"}
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernelspec}), path)


def write_small_chapter(path, final_source=""):
    """Write a notebook with chapter 5's parameters and one cheap experiment; return `path`."""
    notebook = nbformat.read(PROJECT_ROOT / NOTEBOOK_PATH, 4)
    parameters_cell = get_code_cells(notebook)[0]
    notebook.cells = [parameters_cell, *map(new_code_cell, _SMALL_CHAPTER_SOURCES)]
    if final_source:
        notebook.cells.append(new_code_cell(final_source))
    nbformat.write(notebook, path)
    return path
