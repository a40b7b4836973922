"""Code that is edited while Python runs is never cached under the digest of other code."""

import sys

import pytest
from projects import run_command, run_thesis, write_minimal_notebook

from thesis_lib import open_sweep, sweep
from thesis_lib.algorithms import quasisecant
from thesis_lib.study import Study

SYSTEMS_PATH = "thesis_lib/problems/systems.py"
EDIT_SOURCE = (
    f"path = Path({SYSTEMS_PATH!r}); "
    "path.write_bytes(path.read_bytes().replace(b'x4 - 6', b'x4 - 7'))"
)
PRINT_RESIDUAL_SOURCE = "print(thesis_lib.problems.get('5.13').fun([0, 0, 0, 0])[0])"

# The ways in which a notebook can load `K` from the user's file.
LOAD_SOURCES = {
    "import": "import user_module\nK = user_module.K",
    "import_module": "K = __import__('importlib').import_module('user_' + 'module').K",
    "run": "%run user_module.py",
    "exec": "exec(open('user_module.py').read())",
}


def run_python(project, *lines):
    """Run `lines` in a new interpreter that has imported `thesis_lib`, and return the output."""
    source = "\n".join(["import importlib, thesis_lib; from pathlib import Path", *lines])
    process = run_command(project, sys.executable, "-c", source, NUMBA_CACHE_DIR=project / "cache")
    return process.stdout.strip()


@pytest.mark.end_to_end
def test_edit_takes_effect_only_after_restart(project):
    assert run_python(project, EDIT_SOURCE, PRINT_RESIDUAL_SOURCE) == "-6.0"
    assert run_python(project, PRINT_RESIDUAL_SOURCE) == "-7.0"


@pytest.mark.end_to_end
def test_replaced_constant_is_not_cached(project):
    path = project / SYSTEMS_PATH
    path.write_text(path.read_text("utf-8").replace("x4 - 6", "x4 - K") + "K = 6", "utf-8")
    assert run_python(project, "thesis_lib.problems.systems.K = 7", PRINT_RESIDUAL_SOURCE) == "-7.0"
    assert run_python(project, PRINT_RESIDUAL_SOURCE) == "-6.0"


def test_replaced_constant_stops_experiment(tmp_path, monkeypatch):
    monkeypatch.setattr(quasisecant, "_ROUNDING", 0.5)
    with pytest.raises(ValueError, match=r"quasisecant\._ROUNDING has been replaced"):
        Study(5, {"out": str(tmp_path)}).trials("e", dict, [{"problem": "p"}], 1)


@pytest.mark.end_to_end
@pytest.mark.parametrize("load_method", LOAD_SOURCES)
def test_sweep_stops_after_user_file_edit(load_method, tmp_path):
    (tmp_path / "user_module.py").write_text("K = 1\n")
    source = LOAD_SOURCES[load_method] + "\ndef trial(problem, rng, h0):\n    return {'v': K}"
    path = tmp_path / "copy.ipynb"
    write_minimal_notebook(path, source, "open('user_module.py', 'w').write('K = 20')")
    for message in ("changed while the sweep ran", "cannot be resumed"):
        with pytest.raises(ValueError, match=message):
            sweep(path, {"h0": [1, 2]}, tmp_path / "out", set={"workers": 1})


@pytest.mark.end_to_end
def test_sweep_stops_after_library_edit(project):
    source = "from pathlib import Path\ndef trial(problem, rng, h0):\n    return {'v': h0}"
    write_minimal_notebook(project / "copy.ipynb", source, EDIT_SOURCE)
    arguments = ["copy.ipynb", "--grid=h0=1,2", "--set=workers=1", "--out=out"]
    process = run_thesis(project, "sweep", *arguments)
    assert process.returncode == 2
    assert "the code in thesis_lib changed" in process.stdout
    assert open_sweep(project / "out").kept == 0


@pytest.mark.end_to_end
def test_experiment_stops_after_library_edit(project):
    comparison_source = "thesis_lib.compare(['hqsm', 'de'], 'camel-2', budget=9)"
    output = run_python(project, EDIT_SOURCE, comparison_source)
    assert "systems.py has changed since" in output.splitlines()[-1]
