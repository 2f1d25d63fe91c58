"""One checksum over all that a file holds."""

import zlib
from collections.abc import Mapping

import numpy as np


def checksum(arrays: Mapping[str, np.ndarray]) -> int:
    """Return the CRC-32 of the arrays' names, types, shapes and values, on any machine."""
    total = 0
    for name in sorted(arrays):
        array = little_endian(arrays[name])
        total = zlib.crc32(f"{name} {array.dtype.str} {array.shape}".encode(), total)
        total = zlib.crc32(array.tobytes(), total)
    return total


def little_endian(array: np.ndarray) -> np.ndarray:
    """Return the array with the order of bytes that files use."""
    return array.astype(array.dtype.newbyteorder("<"), copy=False)
