"""Results on disk: netCDF that ArviZ opens, with no pickle.

The groups `posterior` and `sample_stats` are for ArviZ. What `load` reads is at the root: a JSON
header in the attribute `riemstat`, and the arrays that it lists. `riemstat_checksum` covers both.
"""

import io
import json
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import riemstat
from riemstat._engine.running.atomic_write import replacing
from riemstat._engine.running.checksum import checksum, little_endian
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_points, require_manifold
from riemstat.manifolds.serialization import from_json, to_json

VERSION = 2
FilePath = str | os.PathLike[str]


class Contents(NamedTuple):
    """A result, taken apart. `fields` holds JSON values, and `arrays` holds numbers."""

    fields: dict[str, Any]
    arrays: dict[str, np.ndarray]
    manifold: Manifold | None = None
    noise: Any = None


Reader = Callable[[Contents], Any]
_readers: dict[str, Reader] = {}


def reads(kind: str) -> Callable[[Reader], Reader]:
    """Register the function that puts a result of this kind together again."""
    return lambda reader: _readers.setdefault(kind, reader)


def write(path: FilePath, kind: str, contents: Contents, groups: Mapping[str, Any]) -> None:
    """Replace the file at `path`, whole or not at all. `groups` are xarray datasets for ArviZ."""
    import xarray as xr

    target = _as_path(path)
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"`path` must name a file in a folder that exists, but is {target}.")
    arrays = {name: np.asarray(array) for name, array in contents.arrays.items()}
    header = {
        "version": VERSION,
        "kind": kind,
        "fields": contents.fields,
        "manifold": to_json(contents.manifold),
        "arrays": list(arrays),
    }
    text = json.dumps(header)
    root = xr.Dataset(
        {name: ([f"{name}_axis_{i}" for i in range(a.ndim)], a) for name, a in arrays.items()},
        attrs={"riemstat": text, "riemstat_checksum": _checksum(text, arrays)},
    )
    # HDF5 does not survive a full disk, so it writes to memory.
    buffer = io.BytesIO()
    xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(buffer, engine="h5netcdf")
    with replacing(target) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def load(path: FilePath, manifold: Manifold | None = None, *, noise: object = None) -> Any:
    """Open a result that was written by its `save` method.

    Parameters
    ----------
    path : str or path
    manifold : Manifold, optional
        A file holds no code. Built-in geometries come back by themselves; pass your own here.
    noise : ObservationModel or callable, optional
        Likewise, your own `noise` of a fit by `fit_ou`.

    Returns
    -------
    Draws, or the fit that was saved

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, riemstat as rs
    >>> draws = rs.Draws(np.eye(3)[None], np.zeros((1, 3)), manifold=rs.Sphere(2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     draws.save(pathlib.Path(folder, "draws.nc"))
    ...     rs.load(pathlib.Path(folder, "draws.nc")).manifold
    Sphere(2)
    """
    source = _as_path(path)
    if manifold is not None:
        require_manifold(manifold)
    header, arrays = _read(source)
    for name in dir(riemstat):  # each kind of result makes itself known on import
        getattr(riemstat, name)
    try:
        if manifold is None and header["manifold"] is not None:
            manifold = from_json(header["manifold"])
        return _readers[header["kind"]](Contents(header["fields"], arrays, manifold, noise))
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{source} holds something that this riemstat does not know ({error}). Upgrade it."
        ) from None


def require_on(manifold: Manifold | None, points: np.ndarray, leading_axes: int) -> None:
    """Refuse a `manifold=` on which the saved points do not lie, judging by a few hundred."""
    rows = points.reshape(-1, *points.shape[leading_axes:])
    if manifold is not None and len(rows):
        try:
            as_points(manifold, rows[:: 1 + len(rows) // 200])
        except InputError:
            raise InputError(
                f"The saved points, of shape {rows.shape[1:]}, are not on the `manifold` given, "
                f"{manifold!r}. Pass the one that they were made on."
            ) from None


def _read(source: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    import h5py

    damaged = InputError(f"{source} is cut short or damaged. Restore it from a copy.")
    foreign = InputError(f"{source} was not written by riemstat's `save`.")
    with source.open("rb") as file:
        if not b"\x89HDF".startswith(file.read(4)):
            raise foreign
        try:
            with h5py.File(file, "r") as stored:
                if "riemstat" not in stored.attrs and "riemstat_checksum" not in stored.attrs:
                    raise foreign
                text, total = stored.attrs["riemstat"], stored.attrs.get("riemstat_checksum")
                header = json.loads(text)
                if header["version"] > VERSION:
                    raise InputError(
                        f"{source} has format version {header['version']}, or is damaged. This "
                        f"riemstat reads up to version {VERSION}. Upgrade to a newer riemstat."
                    )
                is_first = header["version"] == 1 and total is None
                names = header["checksums" if is_first else "arrays"]
                arrays = {name: np.asarray(stored[name][()]) for name in names}
                if is_first:  # it has a checksum of each array's values, and none of the header
                    sums = {n: zlib.crc32(little_endian(a).tobytes()) for n, a in arrays.items()}
                    is_whole = sums == names
                else:
                    is_whole = total == _checksum(text, arrays)
        except InputError:
            raise
        except (OSError, KeyError, TypeError, ValueError, RuntimeError):
            raise damaged from None
    if not is_whole:
        raise InputError(
            f"{source} is cut short or damaged: its header or its arrays do not match their "
            "checksum. Restore it from a copy."
        )
    return header, arrays


def _checksum(header: str, arrays: Mapping[str, np.ndarray]) -> str:
    return f"{checksum({**arrays, '': np.frombuffer(header.encode(), np.uint8)}):08x}"


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the path of a file, not {path!r}.")
    return Path(path).expanduser()
