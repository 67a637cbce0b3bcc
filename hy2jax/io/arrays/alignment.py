"""Arrays that start on a 64-byte boundary, which JAX uses in place on the CPU instead of copying them."""

from math import prod
from typing import Any

import numpy as np

_BOUNDARY = 64  # bytes


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`np.empty`, aligned."""
    size = prod(shape) * dtype.itemsize
    room = np.empty(size + _BOUNDARY, np.uint8)
    return room[-room.ctypes.data % _BOUNDARY :][:size].view(dtype).reshape(shape)


def aligned(values: Any) -> np.ndarray:
    """An aligned copy."""
    values = np.asarray(values)
    copy = aligned_empty(values.shape, values.dtype)
    copy[...] = values
    return copy
