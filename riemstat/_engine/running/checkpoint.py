"""Keeping a run on disk as it goes: a NumPy archive of plain arrays, with a JSON header."""

import json
import operator
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from riemstat._engine.running.atomic_write import replacing
from riemstat._engine.running.checksum import checksum
from riemstat._engine.running.jobs import Chain, Job, identity, same_model
from riemstat.errors import InputError

FORMAT, VERSION = "riemstat checkpoint", 4
_NEW_FIELDS = {"duration": 2}  # of states, with the version that added each
_SAME_TRACES_FROM = 3  # older files hold the constants of traces that were made another way
_CHECKSUM_FROM = 4
_LEAST_SECONDS = 2.0
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of a long run


class _Contents(NamedTuple):
    version: int
    settings: dict[str, Any]
    done: list[int]
    arrays: dict[str, np.ndarray]


class _UnreadableError(Exception):
    """Its text completes a sentence about the file."""


class Checkpoint:
    """The file of one run. Without a path it does nothing."""

    def __init__(
        self, path: str | os.PathLike[str] | None, job: Job, settings: Mapping[str, object]
    ) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise InputError(f"`checkpoint` must be the path of a file, not {path!r}.")
        self.path = None if path is None else Path(path).expanduser()
        self.job, self.settings = job, json.loads(json.dumps(settings))
        self.due = time.monotonic() + _LEAST_SECONDS

    def resume(self, fresh: list[Chain], iterations: int) -> list[Chain]:
        """Return the saved chains, or `fresh` if there is no file yet."""
        if self.path is None:
            return fresh
        if not self.path.parent.is_dir():
            raise InputError(f"`checkpoint` is in {self.path.parent}, which is not a folder.")
        if not self.path.exists():
            self.save(fresh)  # a place that cannot be written fails now, not after an hour
            return fresh
        try:
            saved = _read(self.path)
        except _UnreadableError as error:
            raise self._refusal(str(error)) from None
        for name in sorted(self.settings.keys() | saved.settings.keys()):
            then, now = saved.settings.get(name), self.settings.get(name)
            if then != now:
                raise self._refusal(f"is of a run with another `{name}` ({then}, not {now})")
        if len(saved.done) != len(fresh) or not all(0 <= n <= iterations for n in saved.done):
            raise self._refusal(
                f"is damaged: it counts {saved.done} iterations, of {len(fresh)} chains that run "
                f"{iterations:,} each"
            )
        return [
            self._restore(chain, done, _below(saved.arrays, f"{at}/"), saved.version)
            for at, (chain, done) in enumerate(zip(fresh, saved.done))
        ]

    def save_if_due(self, chains: Sequence[Chain]) -> None:
        """Save, unless the last time was a moment ago."""
        if (began := time.monotonic()) > self.due:
            self.save(chains)
            now = time.monotonic()
            self.due = now + max(_LEAST_SECONDS, _WORK_PER_SAVE * (now - began))

    def save(self, chains: Sequence[Chain]) -> None:
        """Replace the file."""
        if self.path is None:
            return
        done = [int(chain.done) for chain in chains]
        header = {"format": FORMAT, "version": VERSION, "settings": self.settings, "done": done}
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
        for at, chain in enumerate(chains):
            arrays[f"{at}/probe"] = identity(self.job, chain.state)
            for index, leaf in enumerate(jax.tree_util.tree_leaves(chain.state)):
                arrays[f"{at}/state/{index}"] = np.asarray(leaf)
            for name, rows in chain.rows().items():
                arrays[f"{at}/rows/{name}"] = rows
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, checksum=checksum(arrays), **arrays)

    def _restore(
        self, fresh: Chain, done: int, arrays: dict[str, np.ndarray], version: int
    ) -> Chain:
        rows = _below(arrays, "rows/")
        self._require_rows(rows, done)
        if "probe" not in arrays:
            raise self._refusal("is damaged: the model's values at a chain's state are missing")
        fields, structure = jax.tree_util.tree_flatten_with_path(fresh.state)
        leaves, saved = [leaf for _, leaf in fields], _below(arrays, "state/")
        # A field that is newer than the file keeps the value of a fresh chain.
        added = [_NEW_FIELDS.get(getattr(path[-1], "name", ""), 1) for path, _ in fields]
        places = [at for at, since in enumerate(added) if since <= version]
        if saved.keys() == set(map(str, range(len(places)))):
            for index, at in enumerate(places):
                leaves[at] = saved[str(index)]
            state = jax.tree_util.tree_unflatten(structure, leaves)
            now, then = identity(self.job, state), arrays["probe"]
            if version < _SAME_TRACES_FROM and self.job.constants() is not None:
                now = self.job.probe(state)
                then = then[: len(now)]
            if same_model(now, then):
                return Chain(state, (rows,) * bool(rows), done)
        raise self._refusal("is of another model: its geometry, density or data differ")

    def _require_rows(self, rows: Mapping[str, np.ndarray], done: int) -> None:
        """Files from before the checksum have only this to show a wrong count."""
        for name, expected in self.job.rows_after(done).items():
            found = len(np.atleast_1d(rows.get(name, ())))
            if found != expected:
                raise self._refusal(
                    f"is damaged: a chain has {found:,} rows of {name!r}, where its {done:,} "
                    f"iterations leave {expected:,}"
                )

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The file {self.path}, given as `checkpoint`, {reason}. It is left as it is. Choose "
            "another path, or delete it to start again."
        )


def as_saved(path: object, name: str, value: str) -> str:
    """Return, for "auto", what it came to in an older checkpoint's run, and else the value.

    A function that ran in Python then may compile now, which would change the choice.
    """
    saved = _read_if_any(path) if value == "auto" else None
    if saved is None or saved.version >= _SAME_TRACES_FROM:
        return value
    return saved.settings.get(name, value)


def saved_settings(path: object) -> dict[str, object] | None:
    """Return the settings of the run in a checkpoint, or None if there is none to read."""
    saved = _read_if_any(path)
    return None if saved is None else saved.settings


def _read_if_any(path: object) -> _Contents | None:
    try:
        return _read(Path(path).expanduser()) if isinstance(path, str | os.PathLike) else None
    except (OSError, _UnreadableError):  # `Checkpoint` says what is wrong
        return None


def _read(path: Path) -> _Contents:
    unreadable = _UnreadableError("is not a riemstat checkpoint, or is damaged")
    if path.is_dir():
        raise unreadable
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file) as archive:
                is_whole = archive.zip is not None and archive.zip.testzip() is None
                arrays = {name: np.asarray(archive[name]) for name in archive if is_whole}
            header = json.loads(str(arrays["header"]))
            version, is_ours = operator.index(header["version"]), header["format"] == FORMAT
            if is_ours and version > VERSION:
                raise _UnreadableError(
                    "was written by a newer riemstat, to which you could upgrade"
                )
            done = list(map(operator.index, header["done"]))
            total = int(arrays.pop("checksum")) if "checksum" in arrays else None
            saved = _Contents(version, dict(header["settings"]), done, arrays)
        except (_UnreadableError, MemoryError):
            raise
        except Exception:  # a damaged archive raises errors of a dozen types
            raise unreadable from None
    if not is_ours:
        raise unreadable
    if (total is not None or version >= _CHECKSUM_FROM) and total != checksum(arrays):
        raise _UnreadableError("is damaged: its header or its arrays do not match their checksum")
    return saved


def _below(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}
