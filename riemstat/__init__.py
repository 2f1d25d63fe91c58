"""Statistics on curved spaces: write a geometry in NumPy, and every algorithm runs on it."""

import ast as _ast
import importlib as _importlib
import importlib.resources as _resources
import importlib.util as _util

from riemstat._engine.xla import forks as _forks  # noqa: F401 (it watches for forks from now on)

__version__ = "0.1.0"

# The public names are listed once, in the stub that editors read. Each is imported on first use.
_HOMES = {
    alias.name: line.module
    for line in _ast.parse(_resources.files(__name__).joinpath("__init__.pyi").read_bytes()).body
    if isinstance(line, _ast.ImportFrom)
    for alias in line.names
}

# `import *` and `help` must work without an extra, so the name that needs one is left out.
__all__ = sorted(_HOMES.keys() - {"TangentSpace"})


def __getattr__(name: str) -> object:
    if (home := _HOMES.get(name)) and home != __name__:
        globals()[name] = getattr(_importlib.import_module(home), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("__") and _util.find_spec(f"riemstat.{name}"):
        return _importlib.import_module(f"riemstat.{name}")
    raise AttributeError(f"module 'riemstat' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
