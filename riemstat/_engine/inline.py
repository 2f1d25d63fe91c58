"""A CPU device that runs compiled code on the thread that calls it.

JAX's own hands all but the smallest programs to a pool of threads, and for one point the wait is
longer than the work. Only speed depends on this, so it is used only on the release it is tested on.
"""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from riemstat._engine import host
from riemstat._engine.lowering import IS_TESTED_JAX

_lock = threading.Lock()


def device_for(leaves: Sequence[np.ndarray]) -> Any:
    """Return the device for a program that takes these arguments, or None for JAX's default."""
    if host.functions_among(leaves):  # a callback must not inherit the caller's trace
        return None
    with _lock:
        return _make_device()


@functools.cache
def _make_device() -> Any:
    if not IS_TESTED_JAX or jax.default_backend() != "cpu":
        return None
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]
