"""Workers evaluate the current version of the user's function, or the run reports a mismatch."""

import importlib
import multiprocessing
import os
import sys

import numpy as np
import psutil
import pytest
from references import solve_or_none

from thesis_lib import minimize_global
from thesis_lib._core import workers

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

BOUNDS = [(-5, 5)] * 3


def minimize_with_two_workers(fun, maxfev=300):
    return minimize_global(fun, BOUNDS, workers=2, maxfev=maxfev, rng=0)


def test_constant_changed_after_import_is_used_or_reported(tmp_path, monkeypatch):
    source = "SHIFT = 1.0\ndef cost(x): return float(abs(x - SHIFT).sum() + SHIFT)\n"
    (tmp_path / "shifted_model.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("shifted_model")
    model.SHIFT = 4.0

    try:
        result = minimize_with_two_workers(model.cost, maxfev=600)
    except (ValueError, RuntimeError) as error:
        assert "worker" in str(error)
    else:
        assert result.fun == model.cost(result.x)


@pytest.mark.parametrize(
    "stale_expression",
    ["x @ x + 1", "1 / (os.getpid() == {pid}) + x @ x"],
    ids=["different_value", "raises_in_worker"],
)
def test_workers_use_reloaded_module(stale_expression, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "edited", raising=False)
    template = "import os\ndef sphere(x): return x @ x\ndef cost(x): return {}\n"
    module_path = tmp_path / "edited.py"
    module_path.write_text(template.format(stale_expression.format(pid=os.getpid())))
    module = importlib.import_module("edited")
    minimize_with_two_workers(module.sphere)  # the worker imports the first version

    module_path.write_text(template.format("x @ x + 9.000"))
    importlib.reload(module)
    result = minimize_with_two_workers(module.cost)

    assert result.fun == result.x @ result.x + 9


def test_noise_is_not_reported_as_mismatch():
    result = minimize_with_two_workers(lambda x: x @ x + np.random.default_rng().normal(0, 0.01))
    assert result.nfev == 300


def test_broken_idle_executor_is_replaced():
    expected = minimize_with_two_workers(np.sum).fun
    for pid in list(workers._idle_executors[1]._processes):
        psutil.Process(pid).kill()
    assert minimize_with_two_workers(np.sum).fun == expected


def test_user_pool_with_stale_constant_reports_no_false_success(tmp_path, monkeypatch):
    source = "CENTER = 0.0\ndef cost(x):\n    return float(((x - CENTER) ** 2).sum() + CENTER)\n"
    (tmp_path / "centered_model.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("centered_model")
    model.CENTER = 3.0

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result = solve_or_none(minimize_global, model.cost, [(-5, 5)] * 2, workers=pool.map, rng=0)

    if result:
        assert result.fun == pytest.approx(model.cost(result.x))
        assert result.x == pytest.approx([3, 3], abs=0.01)
