"""Executors, checkpoints and Ctrl-C."""

import json
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from monte_carlo import assert_mean
from shapes import Ellipsoid

import riemstat as rs
from riemstat.sampling.chain import TunedChain

SPHERE = Ellipsoid([1, 1, 1])


def run(pull=2.0, **settings):
    return rs.sample(SPHERE, lambda x: pull * x[2], **{"method": "walk", "rng": 0, **settings})


def interrupt_at(iteration, monkeypatch):
    advance = TunedChain.advance

    def interrupted(self, state, done, count):
        if done >= iteration:
            raise KeyboardInterrupt
        return advance(self, state, done, min(count, 97))

    monkeypatch.setattr(TunedChain, "advance", interrupted)
    monkeypatch.setattr("riemstat._engine.running.jobs.run_slice.__defaults__", (0.0,))
    # On one thread the chains take turns, so none is still warming up when another is stopped.
    monkeypatch.setattr("riemstat._engine.running.chains.core_count", lambda: 1)


def test_threads_give_the_same_draws():
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(run(executor=pool).points, run().points)


def test_spawned_processes_take_lambdas_and_refuse_a_stale_global(monkeypatch, tmp_path):
    (tmp_path / "a_model.py").write_text("PULL = 2.0\ndef density(x):\n    return PULL * x[2]\n")
    monkeypatch.syspath_prepend(tmp_path)
    import a_model

    a_model.PULL = 3.0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(run(executor=pool).points, run().points)
        with pytest.raises(rs.InputError, match="other values in a worker"):
            rs.sample(SPHERE, a_model.density, method="walk", executor=pool)


class MeteredPool(ProcessPoolExecutor):
    def submit(self, *task):
        self.sizes.append(len(pickle.dumps(task)))
        return super().submit(*task)


@pytest.mark.slow
def test_a_models_data_do_not_travel_with_every_slice():
    data = np.random.default_rng(0).normal(size=200_000)
    density = lambda x: data[0] * x[2]
    with MeteredPool(1, multiprocessing.get_context("spawn")) as pool:
        pool.sizes = []
        rs.sample(SPHERE, density, method="walk", rng=0, executor=pool)
    assert len(pool.sizes) > 4
    assert sum(size > data.nbytes for size in pool.sizes) == 1


DASK_SCRIPT = """
import os, signal, threading, time
import numpy as np, riemstat as rs
from distributed import Client, LocalCluster

class Ring(rs.LevelSet):
    def constraint(self, x):
        return x @ x - 1

if __name__ == "__main__":
    run = lambda **k: rs.sample(
        Ring(shape=3), lambda x: x[2], method="walk", thin=200, rng=0, **k).points
    options = dict(host="127.0.0.1", dashboard_address=None, worker_dashboard_address=None)
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        with Client(cluster) as client:
            pids, killed = client.run(os.getpid), []
            def kill_a_busy_worker():
                while not (busy := [w for w, tasks in client.processing().items() if tasks]):
                    time.sleep(0.01)
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(True)
            threading.Thread(target=kill_a_busy_worker, daemon=True).start()
            remote = run(executor=client.get_executor())
    assert killed and np.array_equal(remote, run())
"""

DASK_DATA_SCRIPT = """
import numpy as np, riemstat as rs
from distributed import Client, LocalCluster
from distributed.comm.tcp import TCP

data, sizes, write = np.random.default_rng(0).normal(size=2_000_000), [], TCP.write

async def metered(*args, **kwargs):
    sizes.append(await write(*args, **kwargs))
    return sizes[-1]

if __name__ == "__main__":
    TCP.write = metered  # the client and the scheduler live in this process
    options = dict(host="127.0.0.1", dashboard_address=None, worker_dashboard_address=None)
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        with Client(cluster) as client:
            rs.sample(rs.Sphere(2), lambda x: data[0] * x[2], method="walk", chains=8,
                      rng=0, executor=client.get_executor())
    assert 1 <= sum(sizes) / data.nbytes < 3, sum(sizes)
"""


@pytest.mark.slow
def test_dask_is_sent_a_models_data_once(tmp_path):
    (tmp_path / "script.py").write_text(DASK_DATA_SCRIPT)
    assert subprocess.run([sys.executable, tmp_path / "script.py"], timeout=600).returncode == 0


@pytest.mark.slow
def test_dask_with_a_class_from_main_and_a_worker_that_dies(tmp_path):
    (tmp_path / "script.py").write_text(DASK_SCRIPT)
    assert subprocess.run([sys.executable, tmp_path / "script.py"], timeout=600).returncode == 0


@pytest.mark.parametrize("iteration", [130, 1700])
def test_an_interrupted_run_resumes_to_the_same_draws(iteration, tmp_path, monkeypatch):
    whole = run()
    with monkeypatch.context() as patch:
        interrupt_at(iteration, patch)
        if iteration < 1000:
            with pytest.raises(KeyboardInterrupt):
                run(checkpoint=tmp_path / "run")
        else:
            with pytest.warns(rs.ConvergenceWarning, match="interrupted"):
                part = run(checkpoint=tmp_path / "run")
            length = part.points.shape[1]
            assert part.interrupted
            assert 0 < length < 1000
            np.testing.assert_array_equal(part.points, whole.points[:, :length])
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.points, whole.points)
    assert resumed.failures == whole.failures


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_draws(tmp_path):
    path = tmp_path / "run"
    script = f"""
import riemstat as rs, shapes
from riemstat._engine.running import checkpoint
checkpoint._LEAST_SECONDS = 0.05
rs.sample(shapes.Ellipsoid([1, 1, 1]), lambda x: 2.0 * x[2], method="walk", rng=0, thin=300,
          checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 80_000):
            time.sleep(0.01)
        os.kill(process.pid, signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL
    np.testing.assert_array_equal(run(thin=300, checkpoint=path).points, run(thin=300).points)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_checkpoint_of_each_format_version_resumes(version, tmp_path):
    saved_then = Path(__file__).parent / "formats" / f"checkpoint-{version}.npz"
    path = Path(shutil.copy(saved_then, tmp_path))
    with np.load(path) as saved:
        first_rows = saved["0/rows/point"]
    draws = run(checkpoint=path, chains=1)
    assert 0 < len(first_rows) < 1000
    np.testing.assert_array_equal(draws.points[0, : len(first_rows)], first_rows)
    assert_mean(draws.points[..., 2], 1 / np.tanh(2) - 0.5, error_under=0.03)


def miscounted(arrays):
    header = json.loads(str(arrays["header"]))
    arrays["header"] = json.dumps({**header, "done": [header["done"][0] - 100]})


def short_of_rows(arrays):
    for name in ("0/rows/point", "0/rows/log_density"):
        arrays[name] = arrays[name][:-50]


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize(
    "damage",
    [
        miscounted,
        short_of_rows,
        lambda arrays: arrays.pop("0/rows/point"),
        lambda arrays: arrays.pop("0/probe"),
        lambda arrays: arrays.update(header=str(arrays["header"]).replace("done", "dome")),
    ],
    ids=["count", "rows", "no rows", "no probe", "key"],
)
def test_a_damaged_checkpoint_is_refused(version, damage, tmp_path):
    with np.load(Path(__file__).parent / "formats" / f"checkpoint-{version}.npz") as saved:
        arrays = dict(saved)
    damage(arrays)
    np.savez(tmp_path / "run.npz", **arrays)
    with pytest.raises(rs.InputError, match="damaged"):
        run(checkpoint=tmp_path / "run.npz", chains=1)


def test_a_change_far_from_where_the_chains_stopped_is_another_model(tmp_path):
    capped = lambda top: lambda x: np.where(x[2] < top, 0.0, -np.inf)
    rs.sample(SPHERE, capped(0.999), method="walk", rng=0, checkpoint=tmp_path / "run")
    with pytest.raises(rs.InputError, match="another model"):
        rs.sample(SPHERE, capped(2.0), method="walk", rng=0, checkpoint=tmp_path / "run")


def test_the_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run"
    run(checkpoint=path)
    before = path.read_bytes()
    for change, message in [({"pull": 2.5}, "another model"), ({"rng": 1}, "another `rng`")]:
        with pytest.raises(rs.InputError, match=message):
            run(checkpoint=path, **change)
    assert path.read_bytes() == before
    path.write_bytes(before[:500])
    with pytest.raises(rs.InputError, match="damaged"):
        run(checkpoint=path)
