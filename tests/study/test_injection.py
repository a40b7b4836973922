"""What papermill or nbval is given either runs, or stops the notebook."""

import sys

import pytest
from cells import execute_source
from projects import run_command, write_minimal_notebook

from thesis_lib import open_trials
from thesis_lib.study import Study

DECLARATION = "runs = 1\nseed = 0\nh0 = 1.0\nworkers = 1\n"


def create_study(declaration, injection, later_source=""):
    """Run the cells as papermill does, with IPython's input history."""
    cells = ["", DECLARATION + declaration, f"# Parameters\n{injection}", later_source]
    namespace = {"__name__": "__main__", "_ih": cells}
    for source in cells:
        execute_source(source, namespace)
    return Study(5, namespace)


@pytest.mark.parametrize(
    ("declaration", "injection", "message"),
    [
        ("", "h_0 = 4", r"unknown parameter 'h_0'\. Did you mean 'h0'"),
        ("flag = True", "flag = 'false'", "flag must have the type of its default, bool"),
        ("step = 0.1", "step = '1e-6'", r"step must .* float; got '1e-6'.* 1\.0e-6"),
        ("names = ['a']", "names = '[a,b]'", "names must have the type of its default, list"),
        ("label = 'a'", "label = 2024", "label must have the type of its default, str"),
        ("import numpy as np\nshift = np.ones(2)", "shift = [1, 3]", "shift must .* ndarray"),
        ("mu = 10", "", "mu cannot be a parameter"),
    ],
)
def test_wrong_name_or_type_is_refused(declaration, injection, message):
    with pytest.raises(ValueError, match=message):
        create_study(declaration, injection)


def test_compatible_types_are_accepted():
    study = create_study(
        "step = 0.1\nlimit = None\nmaxiter = 9", "step = 1\nlimit = 5\nmaxiter = 3"
    )
    assert study.options["maxiter"] == 3
    assert "limit=5,maxiter=3,runs=1,step=1" in study.folder.name


def test_overwritten_value_is_refused():
    with pytest.raises(ValueError, match=r"h0 was given as 4\.0, but a later cell sets it to 2"):
        create_study("", "h0 = 4", "h0 = 2")


def test_undeclared_option_variable_is_refused():
    with pytest.raises(ValueError, match="the variable maxiter would set an option"):
        create_study("", "", "maxiter = 500")


@pytest.mark.end_to_end
def test_nbval_applies_added_option(small_project):
    path = small_project / "copy.ipynb"
    source = "def trial(problem, rng, h0):\n    return {'v': study.options['maxiter']}"
    write_minimal_notebook(path, source, declarations="maxiter = 2\nout = 'out'")
    arguments = ["-q", "--nbval-lax", "--nbval-current-env", path.name]
    process = run_command(small_project, sys.executable, "-m", "pytest", *arguments)
    assert process.returncode == 0, process.stdout
    assert open_trials(small_project / "out", 5)["e"].v.tolist() == [2]
