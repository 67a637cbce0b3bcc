"""Files packed as gzip, bz2, xz, .Z or zip, known by their first bytes and never by their names."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import ncompress

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.atomic import PathLike
from hy2jax.io.paths import local

SUFFIXES = (".gz", ".gzip", ".bz2", ".xz", ".z", ".zip")  # in lower case
_MAGIC = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    ".Z": rb"\x1f\x9d",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open, ".Z": open}
_LITTER = r"/$|(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)"  # what macOS and Windows add
_FAULTS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_LAYERS = 3  # a download can pack a packed file again


def plain_name(path: PathLike) -> str:
    """A file's name without the suffixes of its packing: "a.nc" for "l1a/a.nc.gz"."""
    name = Path(path)
    return plain_name(name.stem) if name.suffix.lower() in SUFFIXES else name.name


def read_unpacked(path: PathLike, limit: int) -> bytes:
    """A file's bytes, unpacked if they are packed. More than `limit` of them, or a zip of several files, is refused."""
    with unpacked(path, limit) as copies:
        if len(copies) > 1:
            names = ", ".join(copy.name for copy in copies[:5])
            raise InputError(path, f"is a zip of {len(copies)} files ({names}); unpack the one that is meant")
        limits.check(path, "bytes", copies[0].stat().st_size, limit)
        return copies[0].read_bytes()


@contextmanager
def unpacked(path: PathLike, limit: int = limits.UNPACKED_BYTES) -> Iterator[list[Path]]:
    """The plain files in `path`: itself if it is not packed, or else temporary copies that last until the block ends.

    Only a zip gives more than one. Each copy keeps its plain name, and is streamed, so memory does not grow with it.
    More than `limit` bytes in all are refused as they come. A .Z file has no end mark, so one that is cut off just
    gives fewer bytes.
    """
    if _packing(path) is None:
        yield [local(path)]
        return
    with tempfile.TemporaryDirectory(prefix="hy2jax-", ignore_cleanup_errors=True) as folder:
        yield _extracted(path, local(path), Path(folder), limit, _LAYERS)


class _Limited(io.RawIOBase):
    """A file to write to, which refuses more than `limit` bytes, of which `count` are already spent."""

    def __init__(self, source: PathLike, file: IO[bytes], limit: int, count: int = 0) -> None:
        self.source, self.file, self.limit, self.count = source, file, limit, count

    def write(self, data: Any) -> int:
        self.count += len(data)
        limits.check(self.source, "bytes or more when unpacked", self.count, self.limit)
        try:
            self.file.write(data)
            self.file.flush()
        except OSError as error:
            cause = f"cannot be unpacked in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR to another folder"
            raise InputError(self.source, cause) from error
        return len(data)


def _extracted(source: PathLike, path: Path, folder: Path, limit: int, layers: int) -> list[Path]:
    if not layers or (kind := _packing(path)) is None:
        return [path]
    copies, spent = [], 0
    with _explained(source, kind):
        for name, unpack in _members(source, path, kind):
            # Only a member's last name is kept, so that none can land outside the folder.
            short = plain_name(PurePosixPath(name.replace("\\", "/")).name).strip(".")[-60:]
            copy = Path(tempfile.mkdtemp(dir=folder), short or "unnamed")
            with copy.open("wb") as output:
                unpack(sink := _Limited(source, output, limit, spent))
            inner = _extracted(source, copy, folder, limit - spent, layers - 1)
            spent = max(sink.count, spent + sum(part.stat().st_size for part in inner))
            copies += inner
    return copies


def _members(source: PathLike, path: Path, kind: str) -> Iterator[tuple[str, Callable[[Any], None]]]:
    """Each packed file's name, and a function that writes its content. A zip's folders and litter are left out."""
    if kind != "zip":
        with _STREAMS[kind](path, "rb") as stream:
            yield path.name, partial(ncompress.decompress if kind == ".Z" else shutil.copyfileobj, stream)
        return
    with zipfile.ZipFile(path) as archive:
        limits.check(source, "members", len(archive.namelist()), limits.ZIP_MEMBERS)
        if not (names := sorted(name for name in archive.namelist() if not re.search(_LITTER, name))):
            raise InputError(source, "is a zip that holds no file")
        for name in names:
            with archive.open(name) as stream:
                yield name, partial(shutil.copyfileobj, stream)


def _packing(path: PathLike) -> str | None:
    """How a file is packed, as a key of `_MAGIC`; None if it is not. A file that cannot be read is refused."""
    try:
        if not local(path).is_file():
            raise InputError(path, "is a folder, not a file" if local(path).is_dir() else "no such file")
        with local(path).open("rb") as file:
            head = file.read(10)
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror}") from error
    return next((kind for kind, magic in _MAGIC.items() if re.match(magic, head)), None)


@contextmanager
def _explained(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _FAULTS as error:
        if "encrypted" in str(error) or isinstance(error, NotImplementedError):
            raise InputError(path, "is a zip with a password or an unusual method; unpack it first") from error
        raise InputError(path, f"is a truncated or damaged {kind} file ({error}); copy it again") from error
