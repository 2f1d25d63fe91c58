"""Work runs on the first CPU device, whatever JAX's default. Others stand in for a GPU."""

import pytest
from scripts import run_script

ELSEWHERE = """
import inspect, sys
import jax, jax.numpy as jnp, numpy as np, pytest, riemstat as rs
from jax._src import compiler
from jax.extend.backend import register_backend_factory
from jaxlib.xla_client import make_cpu_client

if sys.argv[1] == "backend":
    register_backend_factory("other", make_cpu_client, priority=500)
    other = jax.devices()[0]
else:
    jax.config.update("jax_num_cpu_devices", 2)
    other = jax.devices()[1]
    if sys.argv[1] == "mesh":
        jax.set_mesh(jax.make_mesh((1,), ("x",), devices=[other]))
    else:
        jax.config.update("jax_default_device", other)
assert other != jax.devices("cpu")[0] and jnp.zeros(1).devices() == {other}
radius = jax.device_put(np.float32([2, 2]), other)
settings = dict(jax.config.values)

used, compile = [], compiler.compile_or_get_cached
def watched(*args, **options):
    used.extend(inspect.signature(compile).bind(*args, **options).arguments["executable_devices"])
    return compile(*args, **options)
compiler.compile_or_get_cached = watched

def check(constraint):
    ring = rs.LevelSet(constraint, shape=2)
    np.testing.assert_allclose(ring.to_tangent([1, 1], [2, 0]), [0, 1], atol=1e-8)
    np.testing.assert_allclose(ring.to_tangent([1, 1], [[2, 0]]), [[0, 1]], atol=1e-8)

check(lambda x: x @ x - 4)
check(lambda x: jnp.sum(jnp.square(x)) - 4)
with pytest.warns(rs.PerformanceWarning):
    check(lambda x: np.frombuffer(jnp.dot(x, x).tobytes())[0] - 4)
assert rs.Euclidean(2).dist([0, 0], [3, 4]) == 5
rs.sample(rs.Sphere(1), lambda x: jnp.sin(x[0]), method="walk", rng=0)
assert used and other not in used

# The user's own array takes the user's plain call to its device, and nothing else.
check(lambda x: jnp.sum((x / radius) ** 2) - 1)
check(jax.jit(lambda x: jnp.sum((x / radius) ** 2) - 1))
with pytest.warns(rs.PerformanceWarning):
    check(lambda x: np.frombuffer(jnp.sum((x / radius) ** 2).tobytes())[0] - 1)
assert rs.Euclidean(2).dist(radius, [5, 6]) == 5

assert jnp.zeros(1).devices() == {other}
assert all(jax.config.values[name] == value for name, value in settings.items())
"""


@pytest.mark.parametrize("default", ["backend", "device", "mesh"])
def test_nothing_runs_on_another_default(default, tmp_path):
    run_script(tmp_path, ELSEWHERE, default, JAX_PLATFORMS="")


NO_CPU = """
import pytest, riemstat as rs

for call in [
    lambda: rs.Sphere(1).dist([1, 0], [0, 1]),
    lambda: rs.Sphere(1).dist([1, 0], [[0, 1]]),
    lambda: rs.check_manifold(rs.LevelSet(lambda x: x @ x - 1, shape=2)),
    lambda: rs.sample(rs.Sphere(1), lambda x: x[0]),
]:
    with pytest.raises(RuntimeError, match="^riemstat runs on the CPU.* JAX_PLATFORMS=cuda,cpu"):
        call()
"""


def test_the_cpu_is_switched_off(tmp_path):
    run_script(tmp_path, NO_CPU, JAX_PLATFORMS="cuda")
