"""Outputs that appear whole or not at all, and never in place of an input."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hy2jax.errors import InputError

PathLike = str | os.PathLike[str]


def check_output(output: PathLike, inputs: Iterable[object] = ()) -> None:
    """Refuse an output that is a folder or, under any name, one of the inputs. Inputs that are no path are skipped."""
    path = Path(output)
    if path.is_dir():
        raise InputError(path, "is a folder; give a file name")
    if not path.exists():
        return
    for source in inputs:
        if isinstance(source, str | os.PathLike) and Path(source).exists() and path.samefile(source):
            raise InputError(path, "is also an input, and an input is never overwritten; choose another output")


@contextmanager
def atomic_path(output: PathLike) -> Iterator[Path]:
    """A hidden `.part` path to write to, which takes the name `output` once it is complete and on disk."""
    path = Path(output)
    check_output(path)
    partial = path.with_name(f".{path.name.encode()[:200].decode(errors='ignore')}.{uuid.uuid4().hex[:12]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("NetCDF"):
            raise
        cause = getattr(error, "strerror", None) or f"{error}; the disk may be full"
        raise InputError(path, f"cannot be written: {cause}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(output: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(output) as partial:
        partial.write_text(text, encoding="utf-8")
