"""A CPU device that runs compiled code on the thread that calls it.

JAX's own hands all but the smallest executables to a pool of threads, and for one point the wait
is longer than the work. Only speed depends on this, so it is used only on releases it is tested on.
"""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from riemstat._engine.callbacks import callback
from riemstat._engine.xla.devices import cpu_device
from riemstat._engine.xla.single_kernel import IS_TESTED_JAX

_lock = threading.Lock()


def device_for(leaves: Sequence[np.ndarray]) -> jax.Device:
    """Return the CPU device for an executable that takes these arguments."""
    usual = cpu_device()
    if not IS_TESTED_JAX or callback.functions_among(leaves):
        return usual  # on the caller's thread, a callback would inherit the caller's trace
    with _lock:
        return _make_device()


@functools.cache
def _make_device() -> jax.Device:
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]
