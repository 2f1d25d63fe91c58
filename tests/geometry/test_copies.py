"""A built-in geometry or metric is an ordinary class: its source works as well in a user's file."""

import importlib.util
import inspect
import pkgutil
import shutil
import sys

import numpy as np
import pytest
from geometries import BUILT_IN, each_of

import riemstat as rs
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.signatures import SIGNATURES
from riemstat.manifolds.convex._base import ConvexSet
from riemstat.manifolds.convex._isometry import FlatPullback

BASES = {rs.SPDMetric, ConvexSet, FlatPullback}


def copy_of(kind, folder, monkeypatch):
    name = f"users_{kind.__name__.lower()}"
    path = shutil.copy(inspect.getsourcefile(kind), folder / f"{name}.py")
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, name, module)
    spec.loader.exec_module(module)
    return getattr(module, kind.__name__)


def facts(manifold):
    geometry = compile_geometry(manifold)
    hooks = [*SIGNATURES, "sampling_coordinates", "moving_frame", "block_update"]
    kinds = lambda name: (
        geometry.overrides(name),
        geometry.has_closed_form(name),
        bool(geometry.traced(name)),
    )
    return geometry.properties, {name: kinds(name) for name in hooks}


@pytest.mark.filterwarnings("ignore::riemstat.ConvergenceWarning")  # the chains are short
@pytest.mark.usefixtures("unoptimized")
@each_of(BUILT_IN, quick=["sphere"])
def test_a_copy_is_as_good_as_its_original(geometry, tmp_path, monkeypatch):
    kind = copy_of(geometry.kind, tmp_path, monkeypatch)
    assert not issubclass(kind, geometry.kind)
    original, copy = geometry.make(), geometry.build(kind, 1.0)
    assert facts(copy) == facts(original)

    report = rs.check_manifold(copy, rng=0)
    assert report.passed, report
    assert len(report.errors) >= 10

    centre = original.random_point(rng=0)
    gap = lambda x: (copy.align(x, centre) if isinstance(copy, rs.Quotient) else x) - centre
    box = lambda x: np.where(np.all(np.abs(gap(x)) <= np.abs(centre) / 2), 0.0, -np.inf)
    settings = {"draws": 50, "warmup": 100, "chains": 1, "method": "walk", "rng": 0}
    points = rs.sample(copy, box, start=centre, **settings).points[0]
    assert original.belongs(points).all()
    assert len(np.unique(points, axis=0)) > 10


def test_no_built_in_class_is_left_out():
    for module in pkgutil.walk_packages(rs.manifolds.__path__, "riemstat.manifolds."):
        importlib.import_module(module.name)
    found, waiting = set(), [rs.Manifold, rs.Metric]
    while waiting:
        waiting += (kind := waiting.pop()).__subclasses__()
        if kind.__module__.startswith("riemstat.manifolds") and not kind.__name__.startswith("_"):
            found.add(kind)
    found = {kind for kind in found - BASES if not issubclass(kind, str)}
    assert found - {geometry.kind for geometry in BUILT_IN.values()} == set()
