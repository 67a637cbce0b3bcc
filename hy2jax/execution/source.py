"""A name for the installed code, so that nothing which other code has made is taken for this code's work."""

import hashlib
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parent.parent
_IMPORTED = time.time()


class SourceDigest(NamedTuple):
    value: str
    is_running: bool  # false if the files cannot be read, or may have changed under this process


@cache
def source_digest() -> SourceDigest:
    """Of the package's Python and TOML files."""
    digest, paths = hashlib.sha256(), sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".toml"))
    is_running = bool(paths)
    for path in paths:
        try:
            digest.update(path.read_bytes())
            is_running &= not _IMPORTED - 2 < path.stat().st_mtime <= time.time()
        except OSError:
            is_running = False
    return SourceDigest(digest.hexdigest(), is_running)
