"""The public names, which are imported when they are first used."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import riemstat as rs

FORMATS = Path(__file__).parent / "diffusion" / "formats"


def run(script, *args):
    subprocess.run([sys.executable, "-c", script, *args], check=True)


def test_editors_are_told_the_names_that_exist():
    stub = ast.parse(Path(rs.__file__).with_suffix(".pyi").read_text()).body
    imports = [line for line in stub if isinstance(line, ast.ImportFrom)]
    homes = {alias.name: line.module for line in imports for alias in line.names}
    exported = [alias.asname for line in imports for alias in line.names]
    assert sorted(homes) == sorted(exported) == sorted([*rs.__all__, "TangentSpace"])
    del homes["TangentSpace"]  # it needs an extra
    assert set(homes) <= set(dir(rs))
    for name, home in homes.items():
        assert getattr(rs, name) is getattr(importlib.import_module(home), name)


@pytest.mark.parametrize("name", ["Spere", "geometry.Sphere", "", "__wrapped__"])
def test_an_unknown_name(name):
    with pytest.raises(AttributeError, match="has no attribute"):
        getattr(rs, name)


def test_importing_everything_changes_no_setting_and_loads_no_heavy_package():
    run("""
import logging, sys, warnings
import riemstat
assert "jax" not in sys.modules
assert riemstat.errors.InputError is riemstat.InputError
import jax
state = lambda: (dict(jax.config.values), list(warnings.filters), logging.getLogger().level)
before = state()
from riemstat import *
assert all(state()[0][name] == value for name, value in before[0].items())
assert state()[1:] == before[1:]
assert not {"matplotlib", "pandas", "xarray", "geomstats", "sklearn"} & set(sys.modules)
assert not jax.live_arrays()  # one made by an import within a trace would be a tracer
""")


def test_a_module_is_first_imported_within_a_users_function():
    run("""
import numpy as np, riemstat as rs, warnings
warnings.simplefilter("error", rs.RiemstatWarning)
surface = rs.ParametricSurface(lambda x: rs.linalg.expm(np.diag(x)).ravel(), dim=2)
assert abs(surface.norm([1, 0], [1, 0]) - np.e) < 1e-14
""")


def test_a_fresh_process_opens_any_file():
    saved = next(FORMATS.glob("*.nc"))
    run("import sys, riemstat as rs; assert rs.load(sys.argv[1]).model.manifold.dim", str(saved))
