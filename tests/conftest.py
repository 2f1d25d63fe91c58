"""Settings and fixtures that all tests share."""

import os
import sys
from collections import OrderedDict
from pathlib import Path

import jax
import pytest

# Set in the environment, so that processes started by a test inherit them: no window opens,
# and the checkout comes before an installed copy.
os.environ["MPLBACKEND"] = "Agg"
_TESTS = Path(__file__).resolve().parent
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(_TESTS.parent), str(_TESTS / "support"), os.environ.get("PYTHONPATH")])
)


class CompilationCounter:
    """Counts XLA compilations, in every thread, since the test began or the last `reset`."""

    def __init__(self):
        self.count = 0

    def reset(self):
        self.count = 0

    def record(self, event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            self.count += 1


@pytest.fixture
def compilations():
    """Use as: warm up, `compilations.reset()`, call again, `assert compilations.count == 0`."""
    counter = CompilationCounter()
    listener = counter.record
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield counter
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture
def unoptimized(monkeypatch):
    """For a check of formulas whose time is mostly compiling: LLVM's optimizer takes half of it."""
    from riemstat._engine.compiling import cache
    from riemstat._engine.xla import single_kernel

    monkeypatch.setitem(single_kernel._OPTIONS, "xla_backend_optimization_level", 0)
    monkeypatch.setattr(cache, "_entries", OrderedDict())  # so no other test runs these programs


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets that are not part of the repository."""
    folder = os.environ.get("RIEMSTAT_TEST_DATA")
    if not folder:
        pytest.skip("RIEMSTAT_TEST_DATA is not set")
    return Path(folder)


def pytest_runtest_teardown():
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Each compiled program holds memory maps, and the kernel allows a process only so many."""
    yield
    jax.clear_caches()
