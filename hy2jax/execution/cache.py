"""The folder that holds compiled code and prepared land masks. Deleting it costs only time."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path


def cache_folder() -> Path:
    """`$HY2JAX_CACHE`, or else the user's own cache folder. Compiled code is trusted, so never share it for writing."""
    return Path(os.environ.get("HY2JAX_CACHE") or user_cache_path("hy2jax"))


def aligned(values: Any) -> np.ndarray:
    """A copy on a 64-byte boundary, which JAX then uses in place on the CPU and does not copy for each granule."""
    values = np.asarray(values)
    room = np.empty(values.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: values.nbytes].view(values.dtype).reshape(values.shape)
    copy[...] = values
    return copy
