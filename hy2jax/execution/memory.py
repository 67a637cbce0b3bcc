"""Giving freed memory back to the system between a long job's stages."""

import ctypes
import sys
from contextlib import suppress


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed for that thread alone, which adds a fifth to a fit's peak."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
