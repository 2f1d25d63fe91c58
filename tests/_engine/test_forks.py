"""In a forked process the library works, or refuses at once. It never hangs."""

import sys

import pytest
from scripts import run_script

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")

PRELOAD = """
import multiprocessing, sys
if sys.version_info < (3, 14):
    multiprocessing.set_forkserver_preload(["preload"])
"""


def run_with_pool(folder, source, method):
    """A fork server runs the script's top level from Python 3.14, and an older one is made to."""
    (folder / "preload.py").write_text(
        f"from multiprocessing import spawn\nspawn.import_main_path({str(folder / 'script.py')!r})"
    )
    run_script(folder, PRELOAD + source, method)


EXECUTOR = """
import os, signal
from concurrent.futures import ProcessPoolExecutor
import numpy as np, pytest, riemstat as rs

rs.SPD(2).dist(np.eye(2), [np.eye(2)])  # a fork server runs this too, and then forks
PARENT = os.getpid()

def run(density=lambda x: x[2], **options):
    return rs.sample(rs.Sphere(2), density, method="walk", rng=0, **options).points

def in_a_worker(act):
    def density(x):
        if os.getpid() != PARENT:
            act()
        return x[2]
    return density

if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context(sys.argv[1])) as pool:
        assert pool.submit(abs, -1).result() == 1  # the pool is already in use
        with pytest.raises(KeyError, match="the user's own"):
            run(in_a_worker(lambda: {}["the user's own"]), executor=pool)
        with pytest.raises(RuntimeError, match="has died"):
            run(in_a_worker(lambda: os.kill(os.getpid(), signal.SIGKILL)), executor=pool, chains=1)
        np.testing.assert_array_equal(run(executor=pool), run())
"""


@pytest.mark.parametrize("method", ["forkserver", "fork"])
def test_an_executor_that_forks_gives_the_same_draws(method, tmp_path):
    run_with_pool(tmp_path, EXECUTOR, method)


OWN_POOL = """
import warnings
import jax.numpy as jnp, numpy as np, pytest, riemstat as rs

warnings.simplefilter("error", rs.RiemstatWarning)
def circle(x): return x @ x - 1
ring = rs.LevelSet(circle, shape=2)
point = np.array([1.0, 0.0])

def one_point(): return ring.to_tangent(point, point)
def batch(): return ring.to_tangent(point, [point, point])
def closed_form(): return rs.Sphere(1).dist(point, point)
def new_geometry(): return rs.LevelSet(lambda x: jnp.sum(x**4) - 1, shape=2).dist(point, point)
def sample(): return rs.sample(rs.Sphere(1), lambda x: jnp.sin(x[0]))
def check(): return rs.check_manifold(ring)
def mean(): return rs.frechet_mean(ring, [point, point])

one_point(), batch()

if __name__ == "__main__":
    with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
        for call in [one_point, batch, closed_form, new_geometry, sample, check, mean]:
            with pytest.raises(RuntimeError, match="^riemstat cannot run in this .* 'spawn'"):
                pool.apply(call)
        # An error while a task is unpickled would lose the task, and the pool would wait for ever.
        with pytest.raises(RuntimeError, match="^riemstat cannot run in this"):
            pool.apply(rs.frechet_mean, (ring, [point, point]))
    one_point()
"""


@pytest.mark.parametrize("method", ["forkserver", "fork"])
def test_a_users_own_pool_is_refused_once_jax_has_started(method, tmp_path):
    run_with_pool(tmp_path, OWN_POOL, method)


STEPS = """
import os, sys

def riemstat():
    import riemstat

def jax():
    import jax.numpy as jnp
    jnp.sin(jnp.ones(2)).block_until_ready()

def fork():
    if child := os.fork():
        os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

for step in sys.argv[1:]:
    globals()[step]()
import riemstat as rs
try:
    print(rs.Euclidean(2).dist([0, 0], [[3, 4]]))
except RuntimeError as error:
    print(error)
sys.stdout.flush()
os._exit(0)  # as multiprocessing does; JAX's own clean-up crashes in a fork
"""
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of an earlier fork")


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ("riemstat fork", "[5.]"),
        ("fork jax", "[5.]"),
        ("riemstat jax fork", "forked after JAX"),
        pytest.param("jax fork", "forked after JAX", marks=LINUX),
        pytest.param("jax fork riemstat fork", "forked after JAX", marks=LINUX),
    ],
)
def test_only_the_order_of_the_fork_and_jaxs_start_matters(steps, expected, tmp_path):
    assert expected in run_script(tmp_path, STEPS, *steps.split())
