"""A trial runs on fresh copies of the user's objects, so the workers cannot change its result."""

import importlib
import sys
import threading

import numpy as np
import pytest
from cells import execute_source

from thesis_lib import add_method, compare, problems
from thesis_lib._jit.compiler import is_compilation_enabled, uncompiled
from thesis_lib.experiments.experiment import Experiment
from thesis_lib.experiments.runner import TrialRunner
from thesis_lib.experiments.session import compute_table
from thesis_lib.problems import Problem

BOUNDS = [(-3, 3)] * 2
METHODS = {"first": "uniform", "second": "uniform"}
MODULE_SOURCE = "OFFSET = 0.0\ndef compute_cost(x):\n    return x @ x + OFFSET\n"

each_worker_count = pytest.mark.parametrize("workers", [1, 2])


def sample_uniformly(objective, x, settings, rng):
    while True:
        objective.value(rng.uniform(objective.lower, objective.upper))


@pytest.fixture(autouse=True)
def register_method(monkeypatch):
    add_method("minimize_global", "uniform", sample_uniformly)
    monkeypatch.delenv("PYTEST_CURRENT_TEST")


@pytest.fixture(scope="module")
def module_directory(tmp_path_factory):
    """One directory for all tests, since a change of `sys.path` restarts the workers."""
    directory = tmp_path_factory.mktemp("modules")
    sys.path.insert(0, str(directory))
    yield directory
    sys.path.remove(str(directory))


@pytest.fixture
def create_module(module_directory, monkeypatch):
    def create_module(name, source):
        (module_directory / f"{name}.py").write_text(source)
        names.append(name)
        sys.modules.pop(name, None)
        importlib.invalidate_caches()

    names = []
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield create_module
    for name in names:
        sys.modules.pop(name, None)


def define_function(source):
    """Return `fun` as a notebook cell with this source defines it."""
    namespace = {"__name__": "__main__"}
    execute_source(source, namespace)
    return namespace["fun"]


def compute_final_values(fun, workers, methods=METHODS, runs=2):
    problem = Problem("p", fun=fun, bounds=BOUNDS)
    return compare(methods, problem, budget=10, runs=runs, workers=workers).trials.f


def compute_values(trial, workers):
    experiment = Experiment("", trial, [{"problem": "p"}], 3, 0)
    return compute_table(experiment, TrialRunner(workers)).value.tolist()


@each_worker_count
@pytest.mark.parametrize(
    "source",
    [
        "from model import compute_cost as fun",
        "import model\ndef fun(x): return model.compute_cost(x)",
        "lazy import model\ndef fun(x): return model.compute_cost(x)",
        "def fun(x):\n    import model\n    return model.compute_cost(x)",
        "import importlib\ndef fun(x): return importlib.import_module('model').compute_cost(x)",
    ],
)
def test_trial_uses_current_module_variable(source, workers, create_module):
    create_module("model", MODULE_SOURCE)
    importlib.import_module("model").OFFSET = 100.0
    assert compute_final_values(define_function(source), workers).min() >= 100


@each_worker_count
def test_module_copy_is_namespace_of_its_functions(workers, create_module):
    create_module("model", f"import helper\n{MODULE_SOURCE}")
    create_module("helper", "import model")  # a cycle
    model = importlib.import_module("model")

    def trial(problem, rng):
        model.OFFSET += 7
        return {"value": model.helper.model.compute_cost(np.zeros(1))}

    assert compute_values(trial, workers) == [7, 7, 7]
    assert model.OFFSET == 0


def test_worker_reimports_edited_module(create_module):
    for value in (1, 22):
        create_module("settings_file", f"VALUE = {value}")
        source = (
            "def fun(problem, rng):\n    import settings_file as s\n    return {'value': s.VALUE}"
        )
        assert compute_values(define_function(source), 2) == [value] * 3


def test_stateful_objective_is_independent_of_worker_count():
    noise = np.random.default_rng(0)
    serial, parallel = (compute_final_values(lambda x: noise.normal(), count) for count in (1, 2))
    assert serial.tolist() == parallel.tolist()


@pytest.mark.parametrize("is_default", [True, False])
def test_option_mutation_does_not_reach_other_runs(is_default):
    def search_with_halving(objective, x, settings, rng):
        settings.step[:] *= 0.5
        objective.value(settings.step)
        sample_uniformly(objective, x, settings, rng)

    options = {"step": np.full(2, 1e-3)}
    add_method("minimize_global", "halving", search_with_halving, options=options)
    methods = {"a": ("halving", {} if is_default else options), "b": "uniform"}
    values = compute_final_values(lambda x: x @ x, 1, methods, runs=4)
    assert values[:4].tolist() == [5e-7] * 4


@each_worker_count
@pytest.mark.parametrize(
    "source",
    [
        "lazy import cmath\ndef fun(x): return cmath.sqrt(x @ x).real",
        "lazy from statistics import fmean\ndef fun(x): return fmean(x * x)",
        "def fun(x: NotImported) -> float: return x @ x",
        "class Cost:\n    a: NotImported\n    def __call__(self, x: NotImported): return x @ x\n"
        "fun = Cost()",
        "import dataclasses\n@dataclasses.dataclass\nclass Cost:\n    a: NotImported\n"
        "    def __call__(self, x): return self.a * x @ x\nfun = Cost(2)",
        "import numpy as np\nbuffer = np.zeros(300_000)\n"
        "def fun(x):\n    buffer[:2] = x\n    return buffer[:2] @ buffer[:2]",
        "import enum\nclass Kind(enum.Enum):\n    A = 1\ndef fun(x): return Kind.A.value * x @ x",
        "import numba\n@numba.njit\ndef fun(x): return (x * x).sum()",
    ],
)
def test_ordinary_function_reaches_workers(source, workers):
    values = compute_final_values(define_function(source), workers)
    assert values.between(0, 36).all()


def test_annotations_are_restored():
    fun = define_function("def fun(x: Later): return x @ x")
    compute_final_values(fun, 1)
    fun.__globals__["Later"] = int
    assert fun.__annotations__ == {"x": int}


@each_worker_count
def test_unused_unpicklable_problem_blocks_no_experiment(workers):
    lock = threading.RLock()
    problems.add("unused", lambda x: lock and x @ x, chapter=3, bounds=[(0, 1)])
    assert len(compute_final_values(lambda x: x @ x, workers)) == 4


def test_unpicklable_problem_runs_only_serially():
    lock = threading.RLock()
    problems.add("locking", lambda x: lock and x @ x, chapter=3, bounds=[(0, 1)])
    for problem in ("locking", Problem("locking", fun=lambda x: lock and x @ x, bounds=BOUNDS)):
        assert len(compare(METHODS, problem, budget=2, runs=1, workers=1).trials) == 2
        with pytest.raises(ValueError, match=r"case locking.*RLock.*workers=1"):
            compare(METHODS, problem, budget=2, runs=1, workers=2)


@each_worker_count
def test_uncompiled_applies_to_trials(workers):
    with uncompiled():
        assert (
            compute_values(lambda problem, rng: {"value": is_compilation_enabled()}, workers)
            == [False] * 3
        )


class ModelError(Exception):
    pass


class TwoArgumentError(Exception):
    def __init__(self, code, text):
        super().__init__(text)


def test_exception_keeps_its_class_in_process():
    def trial(problem, rng):
        raise ModelError("diverged")

    with pytest.raises(ModelError, match="diverged"):
        compute_values(trial, 1)


def test_unpicklable_exception_is_reported():
    def trial(problem, rng):
        raise TwoArgumentError(3, "diverged")

    with pytest.raises(Exception, match="diverged"):
        compute_values(trial, 2)


def test_worker_traceback_shows_line_of_cell():
    trial = define_function("def fun(problem, rng):\n    return {'value': 1 / 0}")
    with pytest.raises(ZeroDivisionError) as caught:
        compute_values(trial, 2)
    assert "return {'value': 1 / 0}" in str(caught.value.__cause__)
