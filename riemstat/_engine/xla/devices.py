"""The device that the library's work runs on: the CPU, whatever JAX's default is.

Callbacks read and write buffers in place, and not every accelerator has double precision.
"""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import jax

from riemstat._engine.xla.forks import refuse_if_forked
from riemstat.errors import RuntimeUnavailableError


def cpu_device() -> jax.Device:
    """Return JAX's first CPU device, or raise if this process cannot use it."""
    refuse_if_forked()
    return _find_cpu()


def on_cpu(device: jax.Device | None = None) -> AbstractContextManager[None]:
    """Make the CPU, or this one of its devices, the thread's default for a `with` block."""
    default = jax.default_device(device or cpu_device())
    return default if jax.sharding.get_abstract_mesh().empty else _without_mesh(default)


@contextmanager
def _without_mesh(default: AbstractContextManager[None]) -> Iterator[None]:
    """The devices of a user's `jax.set_mesh` would take precedence over the default."""
    with jax.core.eval_context():  # a mesh cannot be changed within a trace
        no_mesh = jax.set_mesh(None)
    with no_mesh, default:
        yield


@functools.cache
def _find_cpu() -> jax.Device:
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platforms and "cpu" not in platforms.split(","):
        raise RuntimeUnavailableError(
            f"riemstat runs on the CPU, which JAX_PLATFORMS={platforms} (or the option "
            f"`jax_platforms`) switches off. Set JAX_PLATFORMS={platforms},cpu before JAX starts; "
            "the first in the list stays the default for your own code."
        )
    return jax.local_devices(backend="cpu")[0]
