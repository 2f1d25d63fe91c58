"""Progress bars."""

from typing import Any

from riemstat._engine.compiling.notice import is_watched
from riemstat.errors import InputError


def progress_bar(total: int, progress: bool | str, description: str) -> Any:
    """Return a tqdm bar. "auto" shows it after a second, in a terminal or a notebook only."""
    if progress not in (True, False, "auto"):
        raise InputError(f"`progress` must be True, False or 'auto', not {progress!r}.")
    from tqdm import tqdm

    automatic = progress == "auto"
    return tqdm(
        total=total,
        desc=description,
        disable=not (is_watched() if automatic else progress),
        delay=1.0 if automatic else 0.0,
        leave=not automatic,
    )
