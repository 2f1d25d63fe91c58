"""Keeping a run on disk as it goes: a NumPy archive of plain arrays, with a JSON header."""

import json
import os
import time
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from riemstat._engine.running.atomic_write import replacing
from riemstat._engine.running.jobs import Chain, Job, identity, same_model
from riemstat.errors import InputError

FORMAT, VERSION = "riemstat checkpoint", 3
_NEW_FIELDS = {"duration": 2}  # of states, with the version that added each
_SAME_TRACES_FROM = 3  # older files hold the constants of traces that were made another way
_LEAST_SECONDS = 2.0
_DAMAGED = (KeyError, TypeError, ValueError, EOFError, IsADirectoryError, zipfile.BadZipFile)
_WORK_PER_SAVE = 20  # so that saving takes at most a twentieth of a long run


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

    def resume(self, fresh: list[Chain]) -> list[Chain]:
        """Return the saved chains, or `fresh` if there is no file yet."""
        if self.path is None:
            return fresh
        if not self.path.parent.is_dir():
            raise InputError(f"`checkpoint` is in {self.path.parent}, which is not a folder.")
        if not self.path.exists():
            self.save(fresh)  # a place that cannot be written fails now, not after an hour
            return fresh
        header, arrays = self._read()
        for name in sorted(self.settings.keys() | header["settings"].keys()):
            saved, now = header["settings"].get(name), self.settings.get(name)
            if saved != now:
                raise self._refusal(f"is of a run with another `{name}` ({saved}, not {now})")
        return [
            self._restore(chain, header["done"][at], _below(arrays, f"{at}/"), header["version"])
            for at, chain in enumerate(fresh)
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
            for name in chain.records[0] if chain.records else ():
                arrays[f"{at}/rows/{name}"] = np.concatenate([rows[name] for rows in chain.records])
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        assert self.path is not None
        try:
            header, arrays = _read(self.path)
        except _DAMAGED:
            raise self._refusal("is not a riemstat checkpoint, or is damaged") from None
        if header["version"] > VERSION:
            raise self._refusal("was written by a newer riemstat, to which you could upgrade")
        return header, arrays

    def _restore(
        self, fresh: Chain, done: int, arrays: dict[str, np.ndarray], version: int
    ) -> Chain:
        fields, structure = jax.tree_util.tree_flatten_with_path(fresh.state)
        leaves, saved = [leaf for _, leaf in fields], _below(arrays, "state/")
        # A field that is newer than the file keeps the value of a fresh chain.
        added = [_NEW_FIELDS.get(getattr(path[-1], "name", ""), 1) for path, _ in fields]
        places = [at for at, since in enumerate(added) if since <= version]
        if len(saved) == len(places):
            for index, at in enumerate(places):
                leaves[at] = saved[str(index)]
            state = jax.tree_util.tree_unflatten(structure, leaves)
            now, then = identity(self.job, state), arrays["probe"]
            if version < _SAME_TRACES_FROM and self.job.constants() is not None:
                now = self.job.probe(state)
                then = then[: len(now)]
            if same_model(now, then):
                rows = _below(arrays, "rows/")
                return Chain(state, (rows,) * bool(rows), done)
        raise self._refusal("is of another model: its geometry, density or data differ")

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The file {self.path}, given as `checkpoint`, {reason}. It is left as it is. Choose "
            "another path, or delete it to start again."
        )


def as_saved(path: object, name: str, value: str) -> str:
    """Return, for "auto", what it came to in an older checkpoint's run, and else the value.

    A function that ran in Python then may compile now, which would change the choice.
    """
    if value != "auto" or not isinstance(path, str | os.PathLike):
        return value
    try:
        header = _read(Path(path).expanduser())[0]
        return header["settings"][name] if header["version"] < _SAME_TRACES_FROM else value
    except (OSError, *_DAMAGED):  # `Checkpoint` says what is wrong
        return value


def saved_settings(path: object) -> dict[str, object] | None:
    """Return the settings of the run in a checkpoint, or None if there is none to read."""
    if not isinstance(path, str | os.PathLike):
        return None
    try:
        return _read(Path(path).expanduser())[0]["settings"]
    except (OSError, *_DAMAGED):
        return None


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    if header["format"] != FORMAT:
        raise ValueError
    return header, arrays


def _below(arrays: Mapping[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}
