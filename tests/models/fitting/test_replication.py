import subprocess
import sys
import threading
import time
from dataclasses import dataclass

import numpy as np
import pytest
from fieldplan.models import Fit, Gaussian, Independent, Parameter, Poisson, replicate
from fieldplan.models.fitting import simulation as replication
from fieldplan.solvers import InputError, SolverError
from fieldplan.solvers.runtime import parallel as cluster
from scipy import stats

TRUTH = {"a": 0.6, "b": 0.2}
FREE = {name: Parameter(value) for name, value in TRUTH.items()}


@pytest.fixture
def run(regression):
    model, visits, _ = regression(Poisson(), "exp(a + b * p)")
    inference = Independent(model, FREE, profile=False)
    return lambda count, **how: replicate(inference, TRUTH, ("a", "b"), visits, count, **how)


def test_a_linear_model_keeps_its_exact_promise(regression):
    model, visits, matrix = regression(Gaussian(1.0), "a + b * p")
    inference, effects = Independent(model, FREE, profile=False), {"slope": "b", "none": "b - 0.2"}
    found = replicate(inference, TRUTH, ("a", "b"), visits, 600, effects=effects, workers=1)
    errors = np.sqrt(np.linalg.inv(matrix[:, :2].T @ matrix[:, :2]).diagonal())
    for name, error in zip("ab", errors, strict=True):  # each within 3.5 of its own errors
        assert found.promise.standard_errors[name] == pytest.approx(error)
        assert found.spread[name] == pytest.approx(error, rel=0.1)
        assert abs(found.bias[name]) < 0.145 * error
        assert found.coverage[name] == pytest.approx(0.95, abs=0.031)
    power = stats.ncx2.sf(stats.chi2.ppf(0.95, 1), 1, (0.2 / errors[1]) ** 2)
    assert found.power["slope"].promised == pytest.approx(power)
    assert found.power["slope"].found == pytest.approx(power, abs=0.071)
    assert found.power["none"].promised == pytest.approx(0.05)


@dataclass(frozen=True)
class Unreliable:
    def simulate(self, values, visits, generator):
        return generator.integers(4)

    def fit(self, visits, data, *, thorough=True):
        if data == 0:
            raise SolverError("it blew up")
        variance = np.full((1, 1), np.nan if data == 1 else 1.0)
        return Fit(estimates={"a": 0.6}, covariance=variance, converged=data != 2)

    def covariance(self, values, visits):
        return np.eye(1)


def test_failed_fits_are_counted_and_miss(regression):
    found = replicate(Unreliable(), TRUTH, ("a",), regression(Poisson(), "a")[1], 20, workers=1)
    assert set(found.failures) == {"stopped: it blew up", "not identifiable", "did not converge"}
    assert len(found) == 20 and found.failed == np.isnan(found.estimates).sum()
    assert found.coverage["a"] == pytest.approx(1 - found.failed / 20)


def test_the_result_depends_on_the_seed_and_not_on_the_workers(run):
    alone = run(24, workers=1, cache=False).estimates
    np.testing.assert_array_equal(run(24, workers=2, cache=False).estimates, alone)
    np.testing.assert_array_equal(run(6, workers=2, cache=False).estimates, alone[:6])
    assert not np.isin(run(6, seed=1).estimates, alone).any()


def test_an_interrupted_run_resumes(run, tmp_path, monkeypatch):
    monkeypatch.setenv("FIELDPLAN_CACHE", str(tmp_path))
    trial, numbers = replication._trial, []

    def interrupted(*arguments):
        numbers.append(arguments[-1])
        if len(numbers) == 5:
            raise KeyboardInterrupt
        return trial(*arguments)

    monkeypatch.setattr(replication, "_trial", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(8, workers=1)
    resumed = run(8, workers=1)
    assert numbers == [0, 1, 2, 3, 4, 4, 5, 6, 7]
    np.testing.assert_array_equal(resumed.estimates, run(8, workers=1, cache=False).estimates)


@pytest.fixture
def scheduler():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, processes=True, **options) as local:
        yield local


def test_a_cluster_that_loses_a_worker_gives_the_local_result(run, scheduler, tmp_path):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
    command += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
    command += [f"--local-directory={tmp_path}"]
    workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
    state, unfinished = scheduler.scheduler, []

    def kill_one():
        for _ in range(20_000):
            tasks = [task.state for task in list(state.tasks.values())]
            busy = [bool(worker.processing) for worker in list(state.workers.values())]
            if busy == [True, True] and 20 < len(tasks) - tasks.count("memory") < 250:
                workers[0].kill()
                unfinished.append(len(tasks) - tasks.count("memory"))
                return
            time.sleep(0.005)

    try:
        scheduler.wait_for_workers(2, timeout=120)
        threading.Thread(target=kill_one, daemon=True).start()
        found = run(300, scheduler=scheduler.scheduler_address, cache=False)
        assert unfinished and workers[0].wait(10) != 0 and workers[1].poll() is None
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    np.testing.assert_array_equal(found.estimates, run(300, workers=1, cache=False).estimates)


def test_a_scheduler_without_workers_is_refused(run, scheduler, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 2)
    with pytest.raises(InputError, match="has no workers"):
        run(2, scheduler=scheduler.scheduler_address, cache=False)
