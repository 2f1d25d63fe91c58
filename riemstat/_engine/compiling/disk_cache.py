"""Keeping compiled code between runs of Python."""

import os
from pathlib import Path

import jax

from riemstat.errors import InputError


def cache_compiled_code(folder: str | os.PathLike[str] | None) -> None:
    """Keep compiled code in a folder, so that later runs of a script start sooner.

    This turns on JAX's persistent cache, for the whole process. What is in the folder is run as
    code, so no one else should be able to write there. It may be emptied at any time.

    Parameters
    ----------
    folder : str or path, or None
        It is made if need be. None turns the cache off again.

    Examples
    --------
    >>> import tempfile, riemstat as rs
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rs.cache_compiled_code(folder)
    ...     rs.cache_compiled_code(None)
    """
    from jax.experimental.compilation_cache import compilation_cache

    if folder is not None:
        try:
            folder = Path(folder).expanduser().resolve()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, TypeError) as error:
            raise InputError(f"`folder` cannot be used as a folder: {error}") from None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
