"""Saying, in a terminal or a notebook, that a call is busy compiling."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_DELAY = 2.0  # seconds of compiling before it is shown
_PAUSE = 0.5  # a shorter gap between two compilations does not end the count
_TICK = 0.1


class _Activity:
    """What all threads are compiling."""

    lock = threading.Lock()
    depth = 0
    ended = 0.0
    shown = ""
    watcher: threading.Thread | None = None


def is_watched() -> bool:
    """Tell whether someone is likely to be looking: in a notebook, or at a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def compiling() -> Iterator[None]:
    """Count the time inside as compiling."""
    with _Activity.lock:
        _Activity.depth += 1
        if _Activity.watcher is None and is_watched():
            _Activity.watcher = threading.Thread(target=_watch, name="riemstat notice", daemon=True)
            _Activity.watcher.start()
    try:
        yield
    finally:
        with _Activity.lock:
            _Activity.depth, _Activity.ended = _Activity.depth - 1, time.monotonic()
            if not _Activity.depth:
                _show("")  # now, before the caller prints


def _show(text: str) -> None:
    if text != _Activity.shown:
        sys.stderr.write(f"\r{text.ljust(len(_Activity.shown))}\r")
        sys.stderr.flush()
        _Activity.shown = text


def _watch() -> None:
    busy, last = 0.0, time.monotonic()
    while True:
        time.sleep(_TICK)
        with _Activity.lock:
            now = time.monotonic()
            if _Activity.depth:
                if (busy := busy + now - last) >= _DELAY and is_watched():
                    _show(f"riemstat: compiling, {busy:.0f} s")
            elif now - _Activity.ended > _PAUSE:
                _Activity.watcher = None
                return
            last = now
