"""Outputs that appear whole or not at all, and never in place of an input."""

import glob
import hashlib
import os
import re
import socket
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from hy2jax.errors import InputError
from hy2jax.io.paths import PathLike as PathLike
from hy2jax.io.paths import local

_HOST = hashlib.sha256(socket.gethostname().encode()).hexdigest()[:8]
_ABANDONED_S = 86_400  # since it was last written to, after which another machine's unfinished file is removed


def check_output(output: PathLike, inputs: Iterable[object] = ()) -> None:
    """Refuse an output that is a folder or, under any name, one of the inputs. Inputs that are no path are skipped."""
    path = local(output)
    if path.is_dir():
        raise InputError(path, "is a folder; give a file name")
    if not path.exists():
        return
    for source in inputs:
        if isinstance(source, list | tuple):
            check_output(output, source)
        elif isinstance(source, str | os.PathLike) and local(source).exists() and path.samefile(local(source)):
            raise InputError(path, "is also an input, and an input is never overwritten; choose another output")


@contextmanager
def atomic_path(output: PathLike) -> Iterator[Path]:
    """A hidden `.part` path to write to, which takes the name `output` once it is complete and on disk."""
    path = local(output)
    check_output(path)
    hidden = f".{path.name.encode()[:200].decode(errors='ignore')}"
    partial = path.with_name(f"{hidden}.{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:12]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
        _remove_abandoned(path.parent.glob(f"{glob.escape(hidden)}.*.part"))
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF"):
            raise
        cause = getattr(error, "strerror", None) or f"{error}; the disk may be full"
        raise InputError(path, f"cannot be written: {cause}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _remove_abandoned(partials: Iterable[Path]) -> None:
    """Remove what killed runs have left. A file that another job is still writing stays."""
    for partial in partials:
        owner = re.search(rf"\.{_HOST}-(\d{{1,9}})-\w+\.part$", partial.name)
        with suppress(OSError):
            is_dead = owner and not psutil.pid_exists(int(owner[1]))
            if is_dead or time.time() - partial.stat().st_mtime > _ABANDONED_S:
                partial.unlink()


def write_text(output: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(output) as partial:
        partial.write_text(text, encoding="utf-8")
