"""Trials use the current user code, and registered methods and problems use their snapshots."""

import importlib
import sys

import nbformat
import pytest
from cells import execute_source
from projects import find_cell

from thesis_lib import minimize_global, problems
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.study import Study
from thesis_lib.study.chapters import get_notebook_path
from thesis_lib.study.parameters import read_defaults

SETUP_SOURCE = """\
import functools, numba, numpy as np, pandas as pd, thesis_lib
from thesis_lib.study import Study
study = Study(5, globals())"""
TRIAL_TEMPLATE = '\ndef trial(problem, rng):\n    return {"v": %s}\n'


class FakeKernel:
    """An in-process notebook namespace. Creating one unloads user modules, as a restart does."""

    def __init__(self, directory, source="", **parameters):
        for name in list(sys.modules):
            if name.startswith("user_module"):
                del sys.modules[name]
        importlib.invalidate_caches()
        overrides = {"out": str(directory / "out"), "workers": 1, "runs": 2, "rerun": "changed"}
        self.namespace = {"__name__": "__main__"} | read_defaults(5) | overrides | parameters
        self.run_cell(SETUP_SOURCE)
        self.run_cell(source)

    def run_cell(self, source):
        execute_source(source, self.namespace)

    def run_script(self, path):
        """Execute the file at `path` as `%run -i` does."""
        exec(compile(path.read_text("utf-8"), str(path), "exec"), self.namespace)

    def run_trials(self):
        """Return the table of an experiment with the namespace's `trial` and `runs`."""
        study = self.namespace["study"]
        return study.trials(
            "e", self.namespace["trial"], [{"problem": "p"}], self.namespace["runs"]
        )

    def get_values(self):
        """Run the experiment, and return its column "v"."""
        return self.run_trials().v.tolist()


@pytest.fixture
def directory(tmp_path, monkeypatch):
    """Return a temporary working directory that is on `sys.path`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return tmp_path


WRAPPER_CLASS_SOURCE = """
class Shifted:
    def __init__(self, fun, shift):
        functools.update_wrapper(self, fun)
        self.fun = fun
        self.shift = shift
    def __call__(self, x):
        return self.fun(x + self.shift)
f = Shifted(abs, VALUE)"""

# The source before the trial, the expression that the trial returns, and the user's files.
EDIT_CASES = {
    "module in namespace package": (
        "import user_module.costs",
        "user_module.costs.f()",
        {"user_module/costs.py": "def f(): return VALUE"},
    ),
    "getattr on module": (
        "import user_module",
        "getattr(user_module, problem)()",
        {"user_module.py": "def p(): return VALUE"},
    ),
    "import inside function": (
        "def f():\n    from user_module import costs\n    return costs.K",
        "f()",
        {"user_module/__init__.py": "", "user_module/costs.py": "K = VALUE"},
    ),
    "data file": ("", "np.loadtxt('measured.txt')[()]", {"measured.txt": "VALUE"}),
    "private class attribute": (
        "class A:\n    _k = VALUE\n    def f(self): return self._k",
        "A().f()",
        {},
    ),
    "decorated method": (
        "class A:\n    def __init__(self, k): self.k = k\n    @np.errstate(all='ignore')\n"
        "    def f(self): return self.k\nf = A(VALUE).f",
        "f()",
        {},
    ),
    "wrapper of library function": (
        "from scipy.optimize import rosen\n@functools.wraps(rosen)\n"
        "def f(x): return VALUE * rosen(x)",
        "f(np.zeros(2))",
        {},
    ),
    "wrapper object": (WRAPPER_CLASS_SOURCE, "f(0)", {}),
}


@pytest.mark.parametrize("case_name", EDIT_CASES)
def test_edit_takes_effect(directory, case_name):
    source, expression, files = EDIT_CASES[case_name]
    worker_counts = (1, 2) if files else (1,)  # worker processes outlive the edit of a file
    for value in (1, 2):
        for name, text in files.items():
            (directory / name).parent.mkdir(exist_ok=True)
            (directory / name).write_text(text.replace("VALUE", str(value)))
        kernel = FakeKernel(
            directory, source.replace("VALUE", str(value)) + TRIAL_TEMPLATE % expression
        )
        for workers in worker_counts:
            kernel.run_cell(f"workers = {workers}")
            assert kernel.get_values() == [value] * 2


def test_workers_use_current_working_directory(directory, monkeypatch):
    source = TRIAL_TEMPLATE % "np.loadtxt('d.txt')[()]"
    for value in (1, 2):
        subdirectory = directory / str(value)
        subdirectory.mkdir()
        monkeypatch.chdir(subdirectory)
        (subdirectory / "d.txt").write_text(str(value))
        assert FakeKernel(directory, source, workers=2).get_values() == [value] * 2


def test_edited_script_takes_effect_only_when_run_again(directory):
    kernel = FakeKernel(directory)
    script_path = directory / "methods.py"
    script_path.write_text(TRIAL_TEMPLATE % "1")
    kernel.run_script(script_path)
    script_path.write_text(TRIAL_TEMPLATE % "20")
    assert kernel.get_values() == [1, 1]
    kernel.run_script(script_path)
    assert kernel.get_values() == [20, 20]


def test_changed_global_of_numba_function_takes_effect_after_restart(directory):
    source = "@numba.njit\ndef f(): return k" + TRIAL_TEMPLATE % "f()"
    kernel = FakeKernel(directory, "k = 1\n" + source)
    kernel.run_trials()
    kernel.run_cell("k = 2")
    kernel.run_trials()  # Numba froze k at compile time, so the user restarts the kernel
    assert FakeKernel(directory, "k = 2\n" + source).get_values() == [2, 2]


@pytest.mark.filterwarnings("ignore:.*another value of runs")
def test_replaced_trials_are_not_restored_after_fewer_runs(directory):
    source = TRIAL_TEMPLATE % "int(np.loadtxt('d.txt'))"
    (directory / "d.txt").write_text("1")
    FakeKernel(directory, source, runs=4).run_trials()
    (directory / "d.txt").write_text("2")
    assert FakeKernel(directory, source, runs=4, rerun=True).get_values() == [2] * 4
    FakeKernel(directory, source, runs=2).run_trials()
    (directory / "d.txt").write_text("3")
    assert FakeKernel(directory, source, runs=4, rerun=False).get_values() == [2] * 4
    FakeKernel(directory, source, runs=2, out="").run_trials()
    with pytest.raises(ValueError, match="match 2 of the 4"):
        FakeKernel(directory, source, runs=4, rerun=False, out="").run_trials()
    assert FakeKernel(directory, source, runs=4).get_values() == [3] * 4


def test_rerun_false_does_not_load_trials_of_other_parameters(directory):
    FakeKernel(directory, TRIAL_TEMPLATE % "h0", h0=4.0).run_trials()
    with pytest.warns(match="value of h0"), pytest.raises(ValueError, match="no saved trials"):
        FakeKernel(directory, TRIAL_TEMPLATE % "h0", rerun=False).run_trials()


def test_trial_can_override_seconds_column(directory):
    source = "def trial(problem, rng):\n    return {'v': 1, 'seconds': 123.0}"
    for rerun in ("changed", False):
        table = FakeKernel(directory, source, rerun=rerun).run_trials()
        assert table.seconds.tolist() == [123, 123]


class TrialComputedError(Exception):
    """A trial was about to be computed instead of loaded."""


CHAPTER_TRIAL_CELL = find_cell(nbformat.read(get_notebook_path(5), 4).cells, "def trial(")
CHAPTER_TRIAL_SOURCE = CHAPTER_TRIAL_CELL.source.partition("\n\n\n")[0]
CHAPTER_IMPORTS = "from thesis_lib import root\nfrom thesis_lib.study import system_cases\n"
WRAP_ROOT_SOURCE = "root = functools.wraps(root)(lambda *a, **k: thesis_lib.root(*a, **k))"


@pytest.mark.parametrize(
    ("later_source", "is_loaded"),
    [
        ("", True),
        (CHAPTER_TRIAL_SOURCE.replace("    return", "    # a remark\n    return"), True),
        (CHAPTER_TRIAL_SOURCE.replace("1e-4", "1e-3"), False),
        ("trial.__defaults__ = (2, 0.0, 0.0)", False),
        (WRAP_ROOT_SOURCE, False),
        ("import math as np", False),
        ("root = thesis_lib.minimize", False),
    ],
    ids=["none", "comment", "constant", "default", "wrapper", "module", "other function"],
)
def test_only_unmodified_chapter_trial_is_loaded(later_source, is_loaded, directory, monkeypatch):
    def refuse_trials(runner, experiment, trial_ids, *_):
        if list(trial_ids):
            raise TrialComputedError
        yield from ()

    monkeypatch.setattr(TrialRunner, "run_trials", refuse_trials)
    # With Homebrew, the standard library's files are not under `sys.base_prefix`.
    monkeypatch.setattr(sys, "base_prefix", "/opt/homebrew/opt/python")
    kernel = FakeKernel(directory, CHAPTER_IMPORTS + CHAPTER_TRIAL_SOURCE)
    kernel.run_cell(later_source)
    study = kernel.namespace["study"]
    trial = kernel.namespace["trial"]
    options = study.options | {"model": "squared"}
    case = {"problem": "5.8-corrected", "method": "quasisecant", "options": options, "tol": 1e-8}
    if is_loaded:
        assert study.trials("corrected", trial, [case], 1).solved.all()
    else:
        with pytest.raises(TrialComputedError):
            study.trials("corrected", trial, [case], 1)


# The source that defines `f`, and a later cell that changes a value on which `f` depends.
MUTATION_CASES = {
    "rebinding": ("def f(x): return means[0]", "means = {'f': 'mean'}"),
    "in-place change": ("def f(x): return means[0]", "means[0] = 9"),
    "new helper": ("def g(): return means[0]\ndef f(x): return g()", "def g(): return 9"),
    "class": ("class A:\n    k = 1.0\n    def f(self, x): return self.k\nf = A().f", "A.k = 9"),
    "Numba": ("@numba.njit\ndef f(x): return means[0]", "means = np.array([9.0])"),
    "module": ("import user_module\ndef f(x): return user_module.K", "user_module.K = 9"),
    "cached": ("@functools.cache\ndef g(): return means[0]\ndef f(x): return g()", "means[0] = 9"),
    "module with lock": ("import user_module_with_lock as m\ndef f(x): return m.get()", "m.K = 9"),
}
LOCKING_MODULE_SOURCE = """\
import threading
K = 1.0
lock = threading.Lock()
def get():
    with lock:
        return K
"""


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("case_name", MUTATION_CASES)
def test_later_cell_does_not_change_registered_problem_or_method(case_name, workers, directory):
    definition_source, mutation_source = MUTATION_CASES[case_name]
    (directory / "user_module.py").write_text("K = 1.0")
    (directory / "user_module_with_lock.py").write_text(LOCKING_MODULE_SOURCE)
    kernel = FakeKernel(directory, "means = np.array([1.0])\n" + definition_source, workers=workers)
    kernel.run_cell("thesis_lib.problems.add('custom', f, chapter=2, x0=[0])")
    kernel.run_cell(
        "thesis_lib.add_method('minimize', 'custom', "
        "lambda objective, x, *_: objective.value([-f(x)]))"
    )
    kernel.run_cell(mutation_source)
    problem_expression = "thesis_lib.problems.get('custom').fun(np.zeros(1))"
    method_expression = "thesis_lib.minimize(np.sum, [0], method='custom').fun"
    kernel.run_cell(TRIAL_TEMPLATE % f"[{problem_expression}, {method_expression}]")
    assert kernel.get_values() == [[1, -1]] * 2
    if case_name == "class":
        assert kernel.namespace["A"].k == 9  # restoring the snapshot must not modify the original


def test_user_problem_is_included_with_selected_problems(tmp_path):
    problems.add("custom", abs, chapter=5, x0=[1])
    study = Study(5, {"out": str(tmp_path), "problems": ["5.13"]})
    assert study.names == ["5.13", "custom"]
    assert study.thesis_names == ["5.13"]


@pytest.mark.parametrize(("chapter", "name"), [(2, "max_steps"), (3, "M"), (4, "repair")])
def test_study_in_script_uses_chapter_defaults(chapter, name):
    assert Study(chapter, {}).options[name] == read_defaults(chapter)[name]


def test_zero_selects_option_default_as_in_notebooks():
    problem = problems.get("camel-2")

    def count_evaluations(options):
        return minimize_global(
            problem.fun, problem.bounds, method="hqsm", rng=0, options=options
        ).nfev

    assert count_evaluations({"n_b": 0, "starts": 0}) == count_evaluations({})
    with pytest.raises(ValueError, match="at least 1"):
        minimize_global(problem.fun, problem.bounds, method="hqsm", options={"M": 0})


@pytest.mark.parametrize(
    "template",
    [
        "table = pd.DataFrame({'x': [VALUE]})\ndef f(): return table.x[0]",
        "class A:\n    def __call__(self): return VALUE\nf = A()",
        "@numba.njit\ndef f(): return VALUE",
        "f = lambda: study.options['h0'] * VALUE",
    ],
)
def test_rerun_false_loads_only_trials_of_same_objects(template, directory):
    def get_values(value, rerun):
        source = template.replace("VALUE", str(value)) + TRIAL_TEMPLATE % "f()"
        return FakeKernel(directory, f"# {rerun}\n{source}", rerun=rerun, out="").get_values()

    assert get_values(1, True) == get_values(1, False) == [1, 1]
    with pytest.raises(ValueError, match="no saved trials match"):
        get_values(2, False)


def test_edited_method_of_chapter_7_does_not_load_committed_trials():
    namespace = {"__name__": "__main__"}
    sources = {cell.id: cell.source for cell in nbformat.read(get_notebook_path(7), 4).cells}
    execute_source(sources["parameters"] + "\nrerun = False", namespace)
    for cell_id in ("imports", "split", "two-groups", "table-7-hybrid_tuning"):
        execute_source(sources[cell_id], namespace)
    execute_source(sources["two-groups"].replace("return True", "raise RuntimeError"), namespace)
    with pytest.raises(ValueError, match="no saved trials match"):
        execute_source(sources["table-7-hybrid_tuning"], namespace)
