"""The folder that holds compiled code and prepared land masks. Deleting it costs only time."""

import os
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from platformdirs import user_cache_path

_PIECE = 1 << 18  # bytes that stay in a core's cache between their checksum and their copy


def cache_folder() -> Path:
    """`$HY2JAX_CACHE`, or else the user's own cache folder. Compiled code is trusted, so never share it for writing."""
    return Path(os.environ.get("HY2JAX_CACHE") or user_cache_path("hy2jax"))


def read_arrays(path: Path) -> list[np.ndarray]:
    """The arrays of a file from `np.savez`, in order, each read straight into `aligned` memory and checked."""
    with zipfile.ZipFile(path) as archive:
        return [_read_array(archive.open(name)) for name in archive.namelist()]


def aligned(values: Any) -> np.ndarray:
    """A copy on a 64-byte boundary, which JAX then uses in place on the CPU and does not copy for each granule."""
    copy = _aligned_empty(np.shape(values), np.asarray(values).dtype)
    copy[...] = values
    return copy


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


def _read_array(member: IO[bytes]) -> np.ndarray:
    with member:
        np.lib.format.read_magic(member)
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
        values = _aligned_empty(shape[::-1] if by_column else shape, dtype)
        raw = values.reshape(-1).view(np.uint8)
        for start in range(0, len(raw), _PIECE):
            piece = raw[start : start + _PIECE]
            piece[:] = np.frombuffer(member.read(len(piece)), np.uint8)
        return values.T if by_column else values
