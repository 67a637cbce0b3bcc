"""The folder that holds compiled code and prepared land masks. Deleting it costs only time."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    """`$HY2JAX_CACHE`, or else the user's own cache folder. Compiled code is trusted, so never share it for writing."""
    return Path(os.environ.get("HY2JAX_CACHE") or user_cache_path("hy2jax"))
