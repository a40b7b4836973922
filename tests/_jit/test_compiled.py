"""Test compiled objectives, KeyboardInterrupt, the compile notice and the cache of machine code."""

import gc
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import numba
import numpy as np
import pytest
from jupyter_client.manager import run_kernel
from scipy.optimize import NonlinearConstraint

import thesis_lib
from thesis_lib import minimize, minimize_global, problems
from thesis_lib._core.paths import PROJECT_ROOT
from thesis_lib._core.user_function import UserFunction


@numba.njit
def compute_nonsmooth_value(x):
    return abs(x[0] - 0.25) + 3 * abs(x[1] + 0.5 * x[0])


@numba.njit
def compute_nonsmooth_gradient(x):
    sign = np.sign(x[1] + 0.5 * x[0])
    return np.array([np.sign(x[0] - 0.25) + 1.5 * sign, 3 * sign])


@numba.njit
def compute_constraint_values(x):
    return (x[0] * x[0] + x[1] * x[1], x[0])


@pytest.fixture
def python_calls(monkeypatch):
    """The points at which the interpreter has called a user's function."""
    points = []
    original_evaluate = UserFunction.evaluate

    def record_call(self, x):
        points.append(x)
        return original_evaluate(self, x)

    monkeypatch.setattr(UserFunction, "evaluate", record_call)
    return points


@pytest.mark.parametrize("method", ["hqsm", "gahj"])
def test_numba_function_bypasses_interpreter_with_same_result(method, python_calls):
    def solve_problem(fun, jac, constraint_function):
        constraint = NonlinearConstraint(constraint_function, [0.5, 0], [2, 1])
        return minimize_global(
            fun, [(-2, 2)] * 2, jac=jac, constraints=constraint, method=method, rng=0, maxfev=2000
        )

    functions = [compute_nonsmooth_value, compute_nonsmooth_gradient, compute_constraint_values]
    actual = solve_problem(*functions)
    assert len(python_calls) == 2  # one call each for the shapes of the objective and constraint
    expected = solve_problem(*(function.py_func for function in functions))
    assert actual.x.tolist() == expected.x.tolist()
    assert actual.nfev == expected.nfev


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("method", [None, "quasisecant"])
def test_mutation_of_array_in_args_is_visible(method, stride, is_nested):
    data = np.array([0.7, 0, 0.0, 0])[::stride]
    compute_value = numba.njit(lambda x, data: abs(x[0] - 2) ** 1.5 + data[0])
    if is_nested:
        fun = numba.njit(lambda x, pair: compute_value(x, pair[1]))
        args = ((1, data),)
    else:
        fun = compute_value
        args = (data,)

    def mutate_data(x):
        data[0] = -5

    result = minimize(fun, [0.3], args=args, method=method, callback=mutate_data)
    assert result.fun == fun(result.x, *args) == pytest.approx(-5, abs=1e-4)


def test_exception_in_numba_function_propagates():
    @numba.njit
    def raise_below_threshold(x):
        if x[0] < 0.5:
            raise ArithmeticError("too small")
        return x[0]

    with pytest.raises(ArithmeticError, match="too small"):
        minimize(raise_below_threshold, [1.0], method="quasisecant")


@pytest.mark.parametrize("is_interpreted", [False, True])
def test_keyboard_interrupt_stops_run(is_interpreted):
    problem = problems.get("rastrigin-10")
    fun = (lambda x: problem.fun(x)) if is_interpreted else problem.fun
    minimize_global(fun, problem.bounds, method="ga", maxfev=5)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores SIGINT
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt) as exception_info:
        minimize_global(fun, problem.bounds, method="ga", options={"max_gene": 10**15})
    result = exception_info.value.result
    assert result.fun == problem.fun(result.x)


@pytest.mark.parametrize(
    "convert_array",
    [
        pytest.param(lambda array: pickle.loads(pickle.dumps(array)), id="unpickled"),
        pytest.param(lambda array: array.astype(">f8"), id="big-endian"),
        pytest.param(np.asfortranarray, id="Fortran order"),
    ],
)
def test_result_is_independent_of_array_layout(convert_array):
    def solve_problem(x0, bounds):
        return minimize(lambda x: np.abs(x - 0.5).sum(), x0, bounds=bounds, method="quasisecant")

    x0 = np.array([1.0, 2.0])
    bounds = np.array([[0.0, 3.0], [1.0, 4.0]])
    actual = solve_problem(convert_array(x0), convert_array(bounds))
    expected = solve_problem(x0, bounds)
    assert actual.x.tolist() == expected.x.tolist()


def test_solvers_can_be_nested():
    def solve_inner_problem(x):
        return minimize(lambda y: abs(y[0] - x[0]) + abs(x[0] - 2), [0.0]).fun

    result = minimize(solve_inner_problem, [0.0], method="hooke-jeeves")
    assert result.x == pytest.approx([2], abs=1e-4)


def run_script(script, working_directory=None, **environment):
    """Run `script` in a new interpreter, assert that it succeeds, and return its output."""
    process = subprocess.run(
        [sys.executable, "-c", script],
        cwd=working_directory,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.strip()


def test_import_does_not_load_heavy_packages():
    packages = "{'pandas', 'matplotlib', 'IPython', 'joblib', 'tqdm', 'thesis_extras'}"
    assert run_script(f"import sys, thesis_lib; print({packages} & set(sys.modules))") == "set()"


DEFAULT_SOLVERS_SCRIPT = """
import numpy as np
import pandas as pd
import thesis_lib as tl
from thesis_extras.sensors.first_map import growth
from thesis_lib.algorithms.hull import solve_filled_hull

kernels = [solve_filled_hull, growth.grow, growth.find_simplex, growth.reconsider]
for kernel in kernels:
    kernel.compile_threshold_seconds = {threshold_seconds}
fun = lambda x: abs(x[0] - 1) + 2 * abs(x[1] + x[0] ** 2)
constraint = dict(type="ineq", fun=lambda x: 1 - x @ x)
points = np.random.default_rng(0).random((7, 2))
i, j = np.triu_indices(7, 1)
links = dict(i=i, j=j, distance=np.linalg.norm(points[i] - points[j], axis=1).round(2))
for result in [
    tl.minimize(fun, [2, 2], constraints=constraint),
    tl.minimize_global(fun, [(-2, 2)] * 2, rng=0, maxfev=500),
    tl.minimax(lambda x: [x @ x, 3 - x.sum()], [2, 0]),
    tl.root(lambda x: np.abs(x) + x[::-1] ** 2 - [1, 3], [0, 0], rng=0),
    tl.locate_sensors(pd.DataFrame(links)),
]:
    print(result.x.tolist(), result.nfev)
print(sum(kernel.is_compiled for kernel in kernels))
"""


def test_first_call_is_interpreted_and_matches_compiled_call(tmp_path):
    interpreted_lines = run_script(
        DEFAULT_SOLVERS_SCRIPT.format(threshold_seconds=1e9), NUMBA_CACHE_DIR=str(tmp_path)
    ).splitlines()
    compiled_lines = run_script(DEFAULT_SOLVERS_SCRIPT.format(threshold_seconds=0)).splitlines()
    assert interpreted_lines[-1] == "0"
    assert compiled_lines[-1] == "4"
    assert interpreted_lines[:-1] == compiled_lines[:-1]


NOTICE_SCRIPT = """
import time
from thesis_lib._jit.compiler import show_compile_notice

with show_compile_notice():
    time.sleep(1.5)
"""


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="Windows has no pseudo-terminals")
def test_compile_notice_is_written_to_terminal_but_not_to_pipe():
    command = [sys.executable, "-c", NOTICE_SCRIPT]
    controller_descriptor, terminal_descriptor = os.openpty()
    subprocess.run(command, stderr=terminal_descriptor, check=True)
    assert b"compiling" in os.read(controller_descriptor, 1000)
    assert subprocess.run(command, capture_output=True).stderr == b""


@pytest.mark.end_to_end
def test_compile_notice_is_displayed_only_in_interactive_notebook():
    # An interactive client gets the notice and the update that erases it. nbval allows no stdin.
    with run_kernel() as client:
        for is_interactive, expected in [(True, [True, False]), (False, [])]:
            messages = []
            client.execute_interactive(
                NOTICE_SCRIPT, allow_stdin=is_interactive, output_hook=messages.append
            )
            contents = [message["content"] for message in messages]
            outputs = [content["data"] for content in contents if "data" in content]
            assert ["compiling" in str(output) for output in outputs] == expected


@pytest.fixture
def minimal_package(tmp_path):
    """A copy of the compiler's modules, with a function that calls one in another file."""
    source_directory = Path(thesis_lib.__file__).parent
    package = tmp_path / "thesis_lib"
    shutil.copytree(source_directory / "_core", package / "_core")
    (package / "_jit").mkdir()
    for name in ("compiler.py", "linking.py", "structs.py"):
        shutil.copy(source_directory / "_jit" / name, package / "_jit")
    (package / "__init__.py").touch()
    header = "from thesis_lib._jit.compiler import Kernel, compilable\n"
    (package / "_jit/callee.py").write_text(header + "@compilable\ndef inner(): return 1\n")
    (package / "_jit/caller.py").write_text(
        header
        + "from thesis_lib._jit.callee import inner\n@compilable\ndef outer(): return inner()\n"
    )
    return package


# Prints the kernel's result and the number of cache hits.
KERNEL_SCRIPT = """
from thesis_lib._jit.caller import Kernel, outer

kernel = Kernel(outer)
print(kernel(), len(kernel.dispatcher.stats.cache_hits))
"""


def test_edit_to_callee_invalidates_cache(minimal_package):
    assert run_script(KERNEL_SCRIPT, minimal_package.parent) == "1 0"
    assert run_script(KERNEL_SCRIPT, minimal_package.parent) == "1 1"
    callee_path = minimal_package / "_jit/callee.py"
    callee_path.write_text(callee_path.read_text("utf-8").replace("return 1", "return 22"))
    assert run_script(KERNEL_SCRIPT, minimal_package.parent) == "22 0"


@pytest.mark.parametrize("line", ['print(f"{1.0:.4f}")', "open('log.txt')", "return 1 + 'a'"])
def test_compile_error_reports_line_and_workaround(line, minimal_package):
    callee_path = minimal_package / "_jit/callee.py"
    source = callee_path.read_text("utf-8")
    callee_path.write_text(source.replace(" return 1", f"\n    k = 1\n    {line}"))
    command = [sys.executable, "-c", KERNEL_SCRIPT]
    process = subprocess.run(command, cwd=minimal_package.parent, capture_output=True, text=True)
    assert f"callee.py, line 5:\n    {line}\n" in process.stderr
    assert "NUMBA_DISABLE_JIT=1" in process.stderr
    assert process.stderr.count("\n") < 30


PIPELINE_SCRIPT = """
import numba
if {is_untested}:
    numba.version_info = numba.version_info._replace(short=(9, 9))
import thesis_lib
from thesis_lib._jit.linking import get_helper_options

result = thesis_lib.minimize(lambda x: abs(x[0] - 0.3) + x[1] ** 2, [2, 1], method="hooke-jeeves")
print(bool(get_helper_options()), result.x.tolist(), result.nfev)
"""


def test_untested_numba_version_uses_default_pipeline_with_same_result(tmp_path):
    custom_output = run_script(PIPELINE_SCRIPT.format(is_untested=False)).split()
    default_output = run_script(
        PIPELINE_SCRIPT.format(is_untested=True), NUMBA_CACHE_DIR=str(tmp_path)
    ).split()
    assert custom_output[0] == "True"
    assert default_output[0] == "False"
    assert custom_output[1:] == default_output[1:]


@pytest.mark.parametrize("method", [None, "quasisecant", "pbun"])
def test_finished_run_frees_workspace(method):
    def measure_memory_after_run():
        minimize(lambda x: np.abs(x).sum(), np.ones(100), jac=np.sign, method=method, maxfev=40)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    measure_memory_after_run()  # the first run may compile
    tracemalloc.start()
    try:
        allocated_bytes = [measure_memory_after_run() for _ in range(8)]
    finally:
        tracemalloc.stop()
    assert np.median(np.diff(allocated_bytes)) < 10_000  # the smallest workspace has 200,000


def test_compilation_needs_no_writable_directory(minimal_package):
    blocked_path = minimal_package / "_jit/__pycache__"
    blocked_path.touch()  # a file, which prevents even root from creating the directory
    environment = dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "HOME"], str(blocked_path))
    assert run_script(KERNEL_SCRIPT, minimal_package.parent, **environment) == "1 0"


@pytest.mark.end_to_end
def test_small_cases_pass_with_jit_disabled():
    test_paths = ["tests/optimize/test_solver_contract.py", "tests/algorithms/test_hull.py"]
    command = [sys.executable, "-m", "pytest", "-q", *test_paths, "-k", "budget or bounds or hull"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    process = subprocess.run(
        command, cwd=PROJECT_ROOT, env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stdout[-2000:]
