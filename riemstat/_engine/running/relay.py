"""Passing calls to a fresh interpreter, from a forked worker in which JAX cannot run."""

import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import TypeVar

import cloudpickle

T = TypeVar("T")

# Unlike multiprocessing's "spawn", this does not run the user's script again.
_START = """import sys
descriptor, sys.path[:] = int(sys.argv[1]), sys.argv[2:]
from riemstat._engine.running.relay import serve
serve(descriptor)
"""


def call_in_fresh_process(function: Callable[[], T]) -> T:
    """Return `function()` or raise its exception. The interpreter is kept for later calls."""
    connection, _ = _interpreter(os.getpid(), threading.get_ident())
    try:
        connection.send_bytes(pickle.dumps(function))
        reply = connection.recv_bytes()
    except BaseException as error:
        _interpreter.cache_clear()  # or a late reply would be taken for that of the next call
        connection.close()
        if isinstance(error, EOFError | OSError):
            raise RuntimeError("A process that ran chains for `executor` has died.") from error
        raise
    result, raised = pickle.loads(reply)
    if raised is not None:
        raise raised
    return result


@functools.cache
def _interpreter(_process: int, _thread: int) -> tuple[Connection, subprocess.Popen[bytes]]:
    ours, theirs = Pipe()
    with theirs:
        command = [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path)]
        return ours, subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])


def serve(descriptor: int) -> None:
    """Answer calls until the worker closes its end, as it does however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the worker's to handle
    with Connection(descriptor) as connection:
        try:
            while True:
                connection.send_bytes(_answer(connection.recv_bytes()))
        except (EOFError, OSError):
            return


def _answer(request: bytes) -> bytes:
    try:
        return cloudpickle.dumps((pickle.loads(request)(), None))
    except Exception as error:
        error.add_note("".join(traceback.format_tb(error.__traceback__)))  # pickle drops it
        return cloudpickle.dumps((None, error))
