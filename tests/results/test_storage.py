"""Saving and loading draws."""

import dataclasses
import json
import resource
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from shapes import AffineFromInnerProduct, Ellipsoid

import riemstat as rs

FORMATS = Path(__file__).parent / "formats"


def circle_draws(**changes):
    angles = np.arange(10.0).reshape(2, 5)
    fields = {
        "manifold": rs.Sphere(1),
        "names": {"cos θ": 0, "both": [0, 1]},
        "method": "walk",
        "acceptance_rate": [0.25, 0.5],
        "step": [1.0, 2.0],
        "failures": {"projection": 3},
        "moves": 20,
    }
    points = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return rs.Draws(points, -angles, **{**fields, **changes})


def assert_same(loaded, draws):
    assert repr(loaded.manifold) == repr(draws.manifold)
    np.testing.assert_allclose(loaded.points, draws.points, rtol=1e-15)
    for field in dataclasses.fields(draws):
        if field.name not in ("manifold", "points"):
            np.testing.assert_equal(getattr(loaded, field.name), getattr(draws, field.name))


@pytest.fixture
def saved(tmp_path):
    circle_draws().save(tmp_path / "draws.nc")
    return tmp_path / "draws.nc"


@pytest.mark.parametrize(
    "names", [None, ["a/b", "chain"], [".", "=1+1\n\0"], {"x": [0, 1], "x_dim_0": 1}, {"one": 1}]
)
def test_everything_comes_back_whatever_the_names(names, tmp_path):
    draws = circle_draws(names=names, step=None, interrupted=True)
    draws.save(str(tmp_path / "é 1.nc"))
    assert_same(rs.load(tmp_path / "é 1.nc"), draws)


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_version_opens(version):
    assert_same(rs.load(FORMATS / f"draws-{version}.nc"), circle_draws())


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_opens_the_file(saved):
    import arviz

    posterior = arviz.from_netcdf(saved).posterior
    np.testing.assert_array_equal(posterior["both"], circle_draws().points)
    assert posterior["cos θ"].dims == ("chain", "draw")


def test_built_in_geometries_come_back(tmp_path):
    factors = rs.Torus(2, 0.5), rs.SPD(1, "log-euclidean"), rs.Hyperbolic(1), rs.Euclidean(1)
    space = rs.Product(*factors)
    rs.Draws([[[2.5, 0, 0, 3, 1, 0, 7]]], [[0]], manifold=space).save(tmp_path / "a.nc")
    assert repr(rs.load(tmp_path / "a.nc").manifold) == repr(space)


def test_a_users_geometry_is_never_replaced_by_its_parent(tmp_path):
    class Mine(rs.Sphere):
        pass

    for space in (
        Mine(1),
        rs.Product(Mine(1)),
        rs.Product(rs.SPD(1, AffineFromInnerProduct()), rs.SPD(1)),
    ):
        circle_draws(manifold=space).save(tmp_path / "a.nc")
        assert rs.load(tmp_path / "a.nc").manifold is None


def test_a_manifold_is_reattached_only_if_it_fits(saved):
    circle = Ellipsoid([1, 1])
    assert rs.load(saved, circle).manifold is circle
    for other in (Ellipsoid([1, 2]), rs.Sphere(2)):
        with pytest.raises(rs.InputError, match="not on the `manifold` given"):
            rs.load(saved, other)


def test_cut_and_altered_files(saved):
    whole = saved.read_bytes()
    value = circle_draws().points[1, 2, 0].tobytes()
    for broken in (
        b"",
        whole[:100],
        whole[: len(whole) // 2],
        whole[:-1],
        whole.replace(value, bytes(8)),
    ):
        saved.write_bytes(broken)
        with pytest.raises(rs.InputError, match="cut short or damaged"):
            rs.load(saved)


def test_any_changed_bit_of_the_header_is_refused(saved):
    with h5py.File(saved) as file:
        header = file.attrs["riemstat"].encode()
    whole = saved.read_bytes()
    first = whole.index(header)
    for at in range(first, first + len(header)):
        saved.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        with pytest.raises(rs.InputError, match="damaged"):
            rs.load(saved)


def test_an_array_of_another_shape_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        values = file.pop("log_density")[()]
        file["log_density"] = values.reshape(5, 2)
    with pytest.raises(rs.InputError, match="do not match their checksum"):
        rs.load(saved)


def test_foreign_and_newer_files(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["riemstat"] = json.dumps({**json.loads(file.attrs["riemstat"]), "version": 99})
    with pytest.raises(rs.InputError, match="version 99.*Upgrade"):
        rs.load(saved)
    with h5py.File(saved, "r+") as file:
        file.attrs.clear()
    with pytest.raises(rs.InputError, match="not written by riemstat"):
        rs.load(saved)
    saved.write_text("x,y\n1,2\n")
    with pytest.raises(rs.InputError, match="not written by riemstat"):
        rs.load(saved)


def test_a_write_that_runs_out_of_room_leaves_the_old_file(saved):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            circle_draws(method="other").save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert_same(rs.load(saved), circle_draws())
    assert list(saved.parent.iterdir()) == [saved]
