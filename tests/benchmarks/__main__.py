"""Run every benchmark, or those named: `python tests/benchmarks [sampling geometry ...]`.

Each has a process of its own, so that its compile time and its peak memory are its own.
"""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from timing import peak_gigabytes

HERE = Path(__file__).parent
SCRIPTS = [path.stem for path in sorted(HERE.glob("[!_]*.py")) if "def main(" in path.read_text()]


def run(name):
    print(f"\n== {name}", flush=True)
    process = subprocess.Popen([sys.executable, HERE / f"{name}.py"])
    _, status, usage = os.wait4(process.pid, 0)
    print(f"peak memory, peers included: {peak_gigabytes(usage):.2f} GB", flush=True)
    return status


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SCRIPTS):
        sys.exit(f"No benchmark is called {unknown.pop()}. Choose from: {', '.join(SCRIPTS)}.")
    print(f"Python {platform.python_version()}, JAX {version('jax')}")
    sys.exit(max(bool(run(name)) for name in sys.argv[1:] or SCRIPTS))
