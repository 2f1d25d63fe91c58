"""Knowing whether this process was forked after JAX started.

A fork copies XLA's thread pools without their threads, so the child waits for ever at its first
compilation, even with a new client. The package imports this module, which does not import JAX.
"""

import os
import sys
from pathlib import Path

from riemstat.errors import RuntimeUnavailableError

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def _jax_has_started() -> bool:
    # Unlike `backends_are_initialized`, this takes no lock and outlasts `clear_backends`.
    return getattr(sys.modules.get("jax._src.xla_bridge"), "_at_fork_handler_installed", False)


# None while a fork may have come before this import, and so gone unseen.
_lost_threads: bool | None = None if _jax_has_started() else False


def _note_fork() -> None:
    global _lost_threads
    _lost_threads = _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def forked_after_jax() -> bool:
    """Tell whether JAX started in an ancestor of this process, and so cannot run here."""
    global _lost_threads
    if _lost_threads is None:
        _lost_threads = _is_fork_without_xla_threads()
    return _lost_threads


def refuse_if_forked() -> None:
    """Raise where JAX would hang."""
    if forked_after_jax():
        raise RuntimeUnavailableError(
            "riemstat cannot run in this process: it was forked after JAX had started, and "
            "compiled code would hang. Start workers by 'spawn', as in "
            "multiprocessing.get_context('spawn').Pool() or ProcessPoolExecutor(mp_context="
            "multiprocessing.get_context('spawn')), or use threads or joblib's default backend. "
            "With 'forkserver', the default from Python 3.14, it is enough to move the script's "
            'calls of riemstat and JAX under `if __name__ == "__main__":`.'
        )


def _is_fork_without_xla_threads() -> bool:
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        threads = list(Path("/proc/self/task").iterdir())
    except (OSError, IndexError, ValueError):  # only Linux tells
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC) and not any(map(_is_xla_thread, threads))


def _is_xla_thread(thread: Path) -> bool:
    try:
        return b"XLA" in (thread / "comm").read_bytes()
    except OSError:  # it has ended
        return False
