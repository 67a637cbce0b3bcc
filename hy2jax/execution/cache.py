"""The folder that holds compiled code and prepared land masks. Deleting it costs only time."""

import os
import time
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from hy2jax.io.paths import local


def cache_folder() -> Path:
    """`$HY2JAX_CACHE`, or else the user's own cache folder. Compiled code is trusted, so never share it for writing."""
    return local(os.environ.get("HY2JAX_CACHE") or user_cache_path("hy2jax"))


def remove_damaged_code(folder: Path) -> None:
    """Remove the entries of JAX's cache that a kill or a full disk has cut short, which JAX itself never replaces.

    Only those that changed since the last look are read.
    """
    with suppress(OSError, ImportError):
        from jax._src.compilation_cache import decompress_executable

        stamp, started = folder / "checked", time.time() - 2  # a file's time may be rounded down
        since = stamp.stat().st_mtime if stamp.exists() else 0
        for entry in folder.glob("*-cache"):
            try:
                if entry.stat().st_ctime >= since:
                    decompress_executable(entry.read_bytes())
            except Exception:  # each compressor has errors of its own
                entry.unlink(missing_ok=True)
        stamp.touch()
        os.utime(stamp, (started, started))
