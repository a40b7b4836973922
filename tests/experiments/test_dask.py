"""Trials and sweeps on a Dask cluster."""

import os
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from distributed import Client, LocalCluster
from projects import wait_until, write_minimal_notebook

from thesis_lib import add_method, problems, root, sweep
from thesis_lib.experiments import runner
from thesis_lib.experiments.environment import describe_environment
from thesis_lib.experiments.experiment import Experiment
from thesis_lib.experiments.session import compute_table

pytestmark = pytest.mark.end_to_end


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def run_trials(trial, problem, scheduler):
    experiment = Experiment("", trial, [{"problem": problem}], 6, 0)
    return compute_table(experiment, runner.TrialRunner(1, scheduler)).drop(columns="seconds")


def test_cluster_gives_same_bits(client):
    def trial(problem, rng):
        x0 = rng.uniform(-10, 10, 4)
        return {"nfev": root(problems.get(problem).fun, x0, method="quasisecant").nfev}

    actual = run_trials(trial, "5.13", client.scheduler.address)
    assert actual.equals(run_trials(trial, "5.13", ""))


def test_user_method_and_problem_reach_cluster(client):
    def trial(problem, rng):
        selected_problem = problems.get(problem)
        return {"x": root(selected_problem.fun, selected_problem.x0, method="mine").x[0]}

    problems.add("shifted", lambda x: x - 3, chapter=5, x0=[0])
    add_method("root", "mine", lambda objective, *_: objective.value([3]) == 0)
    assert run_trials(trial, "shifted", client.scheduler.address).x.tolist() == [3] * 6


@pytest.mark.parametrize("name", ["Python", "thesis_lib", "numpy"])
def test_worker_of_other_version_is_refused(name, client, monkeypatch):
    environment = describe_environment() | {name: "0.1"}
    monkeypatch.setattr(runner, "describe_environment", lambda: environment)
    with pytest.raises(ValueError, match=rf"worker .*{name}.*expected 0\.1"):
        run_trials(dict, "p", client.scheduler.address)


def test_sweep_survives_killed_worker(client, tmp_path):
    source = "import time\ndef trial(problem, rng, h0):\n    time.sleep(2)\n    return {'v': h0}"
    path = tmp_path / "copy.ipynb"
    write_minimal_notebook(path, source)
    pids = client.run(os.getpid)
    with ThreadPoolExecutor(1) as pool:
        arguments = path, {"h0": [1, 2]}, tmp_path / "out"
        future = pool.submit(sweep, *arguments, scheduler=client.scheduler.address)
        wait_until(lambda: future.done() or any(client.processing().values()))
        tasks = client.processing()
        psutil.Process(pids[max(tasks, key=lambda worker: len(tasks[worker]))]).kill()
        result = future.result()
    assert result.failures == {}
    assert result.trials.v.tolist() == [1, 2]
