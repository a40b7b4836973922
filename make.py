"""Set up `.venv` from the pins, and run a task in it: `python make.py test`, or `make test`.

NAME=VALUE after the task sets one of these, as the environment does:

    CHAPTERS  for `reproduce`, `verify`, `saved` and `notebooks`, such as "3 5"
    FLAGS     more arguments for `verify`, `lab` and `lock`
    NAMES     the benchmarks to run
    TESTS     pytest's arguments for `tests`
    VENV      the environment's directory; if empty, this Python is used and nothing is installed
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

# This file must parse on Python 3.6, so that an old interpreter reaches this check.
if sys.version_info < (3, 15):
    sys.exit(f"This needs Python 3.15 or later, and {sys.executable} is {sys.version.split()[0]}.")

PROJECT_ROOT = Path(__file__).resolve().parent
# Exact names, so that a user's copy in the same directory is not mistaken for a chapter.
NOTEBOOK_PATHS = {
    "2": "notebooks/chapter_2_quasisecant.ipynb",
    "3": "notebooks/chapter_3_hqsm.ipynb",
    "4": "notebooks/chapter_4_gahj.ipynb",
    "5": "notebooks/chapter_5_equations.ipynb",
    "6": "notebooks/chapter_6_applications.ipynb",
    "7": "notebooks/chapter_7_future_work.ipynb",
}
# Glob patterns of a chapter's committed files.
RESULTS_PATTERN = "data/results/*[es]_{chapter}[_.]*"
TRIALS_PATTERN = "data/trials/chapter_{chapter}/*"

Task = Callable[[], None]
TASKS: dict[str, Task] = {}
# What a task needs beyond the library: extras and dependency groups of pyproject.toml.
_TEST_DEPENDENCIES = ["--all-extras", "--group=test"]
DEPENDENCIES = {
    "lab": ["--extra=lab"],
    "site": ["--group=site"],
    "benchmarks": ["--group=benchmarks"],
    "lint": ["--group=lint", *_TEST_DEPENDENCIES],
    "tests": _TEST_DEPENDENCIES,
    "test": ["--group=lint", *_TEST_DEPENDENCIES],
    "saved": ["--group=notebooks"],
    "notebooks": ["--group=notebooks"],
}


def register_task(name: str) -> Callable[[Task], Task]:
    """Return a decorator that registers a task. The task's docstring is its help text."""

    def register_function(function: Task) -> Task:
        TASKS[name] = function
        return function

    return register_function


def get_arguments(variable: str) -> list[str]:
    """Return the environment variable `variable`, split into arguments as a shell would."""
    # shlex would treat the backslashes of Windows paths as escapes.
    return shlex.split(os.environ.get(variable, "").replace("\\", "/"))


def get_venv_directory() -> str:
    """Return the virtual environment's directory, or an empty string if none is to be used."""
    return os.environ.get("VENV", ".venv")


def run_command(*command: str, **variables: str) -> None:
    """Run `command` with additional environment `variables`. Exit with its status if it fails."""
    with subprocess.Popen(command, cwd=PROJECT_ROOT, env=os.environ | variables) as process:
        while process.returncode is None:
            # The child also receives Ctrl-C, and needs time to clean up.
            with suppress(KeyboardInterrupt):
                process.wait()
    if process.returncode:
        sys.exit(process.returncode)


def run_python(*arguments: str, **variables: str) -> None:
    """Run the virtual environment's Python, or the current one if VENV is empty."""
    executable = sys.executable
    venv_directory = get_venv_directory()
    if venv_directory:
        relative_path = "Scripts/python.exe" if os.name == "nt" else "bin/python"
        executable = str(PROJECT_ROOT / venv_directory / relative_path)
    run_command(executable, *arguments, **variables)


def install_dependencies(selection: list[str]) -> None:
    """Install the project, and the extras and groups in `selection`, from the pinned wheels."""
    venv_directory = get_venv_directory()
    if not venv_directory:
        return
    if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
        sys.exit("Numba has no wheels for Intel Macs. On Apple silicon, use an arm64 Python.")
    environment = PROJECT_ROOT / venv_directory
    checksum = zlib.crc32((PROJECT_ROOT / "requirements.txt").read_bytes())
    checksum = zlib.crc32((PROJECT_ROOT / "pyproject.toml").read_bytes(), checksum)
    stamp = environment / f"installed-{checksum:x}{''.join(selection)}"
    if stamp.exists():
        return
    print(f"Installing into {venv_directory}.", flush=True)
    pinned_wheels = ["-q", "--only-binary=:all:", "--constraint=requirements.txt"]
    # The default environment is replaced if another version of Python created it.
    interpreter_stamp = environment / f"created-by-{sys.implementation.cache_tag}"
    if not interpreter_stamp.exists():
        venv_flags = ["--clear"] if venv_directory == ".venv" else []
        run_command(sys.executable, "-m", "venv", *venv_flags, venv_directory)
        run_python("-m", "pip", "install", "--disable-pip-version-check", *pinned_wheels, "uv")
        interpreter_stamp.touch()
    for outdated_stamp in environment.glob("installed-*"):
        if not outdated_stamp.name.startswith(f"installed-{checksum:x}"):
            outdated_stamp.unlink()
    project = ["--no-binary=thesis-lib", "--editable=.", "--requirements=pyproject.toml"]
    build_pins = "--build-constraints=requirements.txt"
    run_python("-m", "uv", "pip", "install", *pinned_wheels, build_pins, *project, *selection)
    stamp.touch()


@register_task("lab")
def start_jupyterlab() -> None:
    """Read and rerun the chapters in JupyterLab."""
    # The kernel in docs/lab omits the Python version, which JupyterLab would write into notebooks.
    search_paths = [str(PROJECT_ROOT / "docs/lab")]
    if os.environ.get("JUPYTER_PATH"):
        search_paths.append(os.environ["JUPYTER_PATH"])
    run_python(
        "-m",
        "jupyterlab",
        "--ServerApp.root_dir=.",
        "--LabApp.app_settings_dir=docs/lab",
        "--LabApp.default_url=/lab/tree/notebooks/README.md",
        *get_arguments("FLAGS"),
        JUPYTER_PATH=os.pathsep.join(search_paths),
    )


@register_task("reproduce")
def reproduce_chapters() -> None:
    """Recompute the chapters, and replace the committed results."""
    run_python("-m", "thesis_lib", "reproduce", *get_arguments("CHAPTERS"))


@register_task("verify")
def verify_results() -> None:
    """Check the committed results against a fresh sample."""
    run_python("-m", "thesis_lib", "verify", *get_arguments("CHAPTERS"), *get_arguments("FLAGS"))


@register_task("findings")
def update_findings() -> None:
    """Regenerate the summaries of the verdicts."""
    run_python("docs/findings.py")


@register_task("site")
def build_site() -> None:
    """Build the web pages, in build/site."""
    run_python("-m", "sphinx", "-q", "-W", "-c", "docs", "-d", "build/doctrees", ".", "build/site")


@register_task("benchmarks")
def run_benchmarks() -> None:
    """Print the benchmarks' tables."""
    run_python("-m", "benchmarks", *get_arguments("NAMES"))


@register_task("test")
def run_all_checks() -> None:
    """Run lint, site, saved, tests and verify."""
    # These tasks use one core each, so they run concurrently. The other two use all cores.
    single_core_tasks = (check_saved_notebooks, run_linters, build_site)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda task: task(), single_core_tasks))
    run_tests()
    verify_results()


@register_task("lint")
def run_linters() -> None:
    """Run ruff and mypy."""
    run_python("-m", "ruff", "check", ".")
    run_python("-m", "ruff", "format", "--check", ".")
    run_python("-m", "mypy")


@register_task("tests")
def run_tests() -> None:
    """Run the tests of both packages, and the notebook of the extras."""
    pytest_arguments = get_arguments("TESTS")
    run_python("-m", "pytest", "-q", "-n", "auto", "--dist", "worksteal", *pytest_arguments)
    if not pytest_arguments:
        run_nbval("extras/defaults.ipynb")


@register_task("saved")
def check_saved_notebooks() -> None:
    """Check the notebooks on their saved trials, which must need no compiler."""
    numba_cache = PROJECT_ROOT / "build/saved/numba"
    check_chapters(
        "build/saved", [RESULTS_PATTERN], THESIS_RERUN="false", NUMBA_CACHE_DIR=str(numba_cache)
    )
    if any(numba_cache.rglob("*.nbi")):
        sys.exit("A notebook needed the compiler, although its trials are saved.")


@register_task("notebooks")
def check_recomputed_notebooks() -> None:
    """Recompute the notebooks, and compare their cells, tables and trials with the record."""
    check_chapters("build/rerun", [RESULTS_PATTERN, TRIALS_PATTERN])


def run_nbval(*paths: str, **variables: str) -> None:
    """Check the outputs of notebooks, ignoring the user's IPython and Matplotlib configuration."""
    variables |= {
        "IPYTHONDIR": str(PROJECT_ROOT / "build/ipython"),
        "MATPLOTLIBRC": os.devnull,
        "PYTHONSTARTUP": "",
    }
    run_python("-m", "pytest", "-q", "--nbval", "--nbval-current-env", *paths, **variables)


def check_chapters(output_directory: str, pattern_templates: list[str], **variables: str) -> None:
    """Run the notebooks of CHAPTERS, and compare the matching output files with those committed."""
    chapters = get_arguments("CHAPTERS") or list(NOTEBOOK_PATHS)
    if not set(chapters) <= set(NOTEBOOK_PATHS):
        sys.exit(f"CHAPTERS must be among {' '.join(NOTEBOOK_PATHS)}; got {' '.join(chapters)}")
    output_root = PROJECT_ROOT / output_directory
    shutil.rmtree(output_root, ignore_errors=True)
    notebook_paths = [NOTEBOOK_PATHS[chapter] for chapter in chapters]
    run_nbval(*notebook_paths, THESIS_OUT=str(output_root), **variables)

    patterns = [
        template.format(chapter=chapter) for template in pattern_templates for chapter in chapters
    ]
    expected = read_matching_files(PROJECT_ROOT, patterns)
    actual = read_matching_files(output_root, patterns)
    changed_files = [
        name for name in sorted(expected | actual) if expected.get(name) != actual.get(name)
    ]
    if changed_files:
        sys.exit(
            f"These files in {output_directory} are not the committed ones: "
            f"{', '.join(changed_files)}"
        )


def read_matching_files(root: Path, patterns: list[str]) -> dict[str, list[bytes]]:
    """Return the lines of each matching file by relative path, skipping copies made by a user."""
    return {
        path.relative_to(root).as_posix(): path.read_bytes().splitlines()
        for pattern in patterns
        for path in root.glob(pattern)
        if path.stem.isidentifier()
    }


@register_task("lock")
def lock_dependencies() -> None:
    """Pin what pyproject.toml needs, for every platform. Existing pins are kept if possible."""
    resolver_flags = ["--universal", "--only-binary=:all:", *DEPENDENCIES["test"]]
    output_flags = ["--no-header", "--no-annotate", "-q", "-o", "requirements.txt"]
    flags = [*resolver_flags, *output_flags, *get_arguments("FLAGS")]
    run_python("-m", "uv", "pip", "compile", "pyproject.toml", *flags)


@register_task("clean")
def remove_generated_files() -> None:
    """Remove .venv, build and the compiled code."""
    bytecode_directories = PROJECT_ROOT.rglob("__pycache__")
    for directory in [PROJECT_ROOT / ".venv", PROJECT_ROOT / "build", *bytecode_directories]:
        shutil.rmtree(directory, ignore_errors=True)


def main() -> None:
    """Apply the NAME=VALUE arguments to the environment, and run the named tasks in order."""
    task_names = []
    for argument in sys.argv[1:]:
        name, separator, value = argument.partition("=")
        if separator:
            os.environ[name] = value
        else:
            task_names.append(name)
    if not task_names or not set(task_names) <= set(TASKS):
        task_list = "\n".join(f"    {name:<11} {task.__doc__}" for name, task in TASKS.items())
        sys.exit(f"{__doc__}\nThe tasks are:\n\n{task_list}")
    # The tests start Python hundreds of times. Without bytecode, each would parse the library.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for name in task_names:
        if name != "clean":
            install_dependencies(DEPENDENCIES.get(name, []))
        TASKS[name]()


if __name__ == "__main__":
    main()
