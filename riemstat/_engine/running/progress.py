"""Progress bars."""

import sys
from typing import Any

from riemstat.errors import InputError


def progress_bar(total: int, progress: bool | str, description: str) -> Any:
    """Return a tqdm bar. "auto" shows it after a second, in a terminal or a notebook only."""
    if progress not in (True, False, "auto"):
        raise InputError(f"`progress` must be True, False or 'auto', not {progress!r}.")
    from tqdm import tqdm

    automatic = progress == "auto"
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        disable=not (watched if automatic else progress),
        delay=1.0 if automatic else 0.0,
        leave=not automatic,
    )
