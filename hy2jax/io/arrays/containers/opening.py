"""Opening a file by its content, whatever its name: unpacked, checked for completeness, and given its reader."""

import math
import mmap
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError, name_of_all, require_extra, warn
from hy2jax.io import compression
from hy2jax.io.arrays.alignment import aligned_empty
from hy2jax.io.arrays.containers import bufr_messages, netcdf3
from hy2jax.io.arrays.containers.bufr_files import BufrFiles
from hy2jax.io.arrays.containers.isolation import IsolatedReader, open_reader
from hy2jax.io.arrays.containers.listing import Entry, Key, Reader
from hy2jax.io.atomic import PathLike
from hy2jax.io.paths import local

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD = 4096 + len(_HDF5)  # bytes: HDF5 may start after a block of the user's own
_FIRST_MESSAGE = 1 << 20  # bytes within which BUFR must have the start of a message; the very first may be damaged
_OTHERS = {
    rb"\Z": "is empty",
    rb"\0{64}": "starts with zeros, as an unfinished copy does",
    rb"GRIB": "is GRIB; ask for netCDF, or convert it",
    rb"(?s).{257}ustar": "is a tar archive; unpack it",
    rb"(?i)\s*<(!doctype|html)": "is a web page, as a failed download leaves",
}
_IN_A_BATCH = ContextVar("in_a_batch", default=False)


@contextmanager
def isolated_readers() -> Iterator[None]:
    """Within the block, native libraries read even ordinary netCDF-4 in the helper process. It is for batches."""
    token = _IN_A_BATCH.set(True)
    try:
        yield
    finally:
        _IN_A_BATCH.reset(token)


def format_of(path: PathLike) -> str | None:
    """By its first bytes, "netcdf3", "hdf5", "hdf4", "geotiff" or "bufr"; None for any other or unreadable file."""
    with suppress(OSError), local(path).open("rb") as file:
        return _format(file)
    return None


@contextmanager
def open_containers(path: PathLike, expected: str = "HDF5, HDF4, netCDF or BUFR") -> Iterator[list["Container"]]:
    """The file, open; or those files in a zip that are of a known format. BUFR files in a zip open as one.

    `expected` is for the message if none is. BUFR opens only where that names it.
    """
    with _unpacked(path) as known, ExitStack() as stack:
        if "BUFR" in expected and all(format_of(copy) == "bufr" for copy in known):
            yield [_joined([(str(path), copy) for copy in known], whole=False)]
        else:
            yield [stack.enter_context(_container(str(path), copy, expected)) for copy in known]


def open_bufr(paths: Sequence[PathLike], whole: bool = False) -> "Container":
    """BUFR files that continue each other, in memory as one. With `whole`, a damaged message is an error."""
    with ExitStack() as stack:
        files = [(str(path), copy) for path in paths for copy in stack.enter_context(_unpacked(path))]
        sound = [(source, copy) for source, copy in files if format_of(copy) == "bufr"]
        for source, copy in (file for file in files if file not in sound):
            if format_of(copy) or whole or not sound:
                raise InputError(source, "is not BUFR, and only BUFR files can be joined; import it by itself")
            with copy.open("rb") as file:
                warn(source, f"is left out, for it {_what_it_is(file.read(_HEAD))}")
        return _joined(sound, whole)


def first_sequence(path: PathLike) -> str | None:
    """The descriptors of the first sound message of a BUFR file, which may be packed; None for any other file."""
    with suppress(InputError, OSError), _unpacked(path) as known:
        if format_of(known[0]) == "bufr":
            with known[0].open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
                return next((found.sequence for found in bufr_messages.messages_in(content) if not found.fault), "")
    return None


@contextmanager
def _unpacked(path: PathLike) -> Iterator[list[Path]]:
    """The file itself, or unpacked copies of what it holds: those of a known format, or else the first."""
    room = limits.UNPACKED_BYTES
    with suppress(OSError):
        room = min(room, max(limits.ALWAYS_UNPACKED_BYTES, limits.UNPACKED_RATIO * local(path).stat().st_size))
    with compression.unpacked(path, room) as copies:
        known = [copy for copy in copies if format_of(copy)] or copies[:1]
        limits.check(path, "files", len(known), limits.ZIPPED_FILES)
        yield known


def _joined(files: list[tuple[str, Path]], whole: bool) -> "Container":
    reader = BufrFiles(files)
    for source, fault in reader.faults.items():
        if whole:
            raise InputError(source, f"cannot be read as BUFR: {fault}")
        warn(source, f"has {fault}. The rest are read")
    return Container(name_of_all(list(dict(files))), None, reader)


def global_attributes(path: PathLike) -> dict[str, Any]:
    """A file's own attributes; none for a file that is missing, damaged or of another format."""
    with suppress(InputError), open_containers(path, "netCDF") as containers:
        return containers[0].attrs
    return {}


class Container:
    """An open file: its `attrs`, and its `variables` by their paths."""

    def __init__(self, source: str, file: Any, reader: Reader | None) -> None:
        """`file` is open for reading bytes. It is None where `reader` holds all the values."""
        self.source, self._file, self._reader, self._lock = source, file, reader, threading.Lock()
        listing = reader.listing() if reader else netcdf3.read_listing(source, file, os.fstat(file.fileno()).st_size)
        self.attrs, self.variables = listing

    def read(self, name: str, key: Key = ()) -> np.ndarray:
        """A variable's stored values, or those that `key` selects, in this machine's byte order."""
        entry = self.variables[name]
        with self._lock, _explained(self.source, f"'{name}' cannot be read"):
            plain = self._reader is None or entry.start is not None
            values = np.asarray(self._plain(entry, key) if plain else self._reader and self._reader.read(name, key))
        return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))

    def _plain(self, entry: Entry, key: Key) -> np.ndarray:
        if 0 in entry.shape:
            return np.zeros(entry.shape, entry.dtype)[key]
        start, shape, size = entry.start or 0, entry.shape, entry.dtype.itemsize
        strides = [math.prod(shape[axis + 1 :]) * size for axis in range(len(shape))]
        if entry.stride is None and all(_is_whole(part, n) for part, n in zip(key[1:], shape[1:], strict=False)):
            rows = range(shape[0])[key[0] if key else slice(None)] if shape else range(0)
            if isinstance(rows, range) and rows.step == 1 and rows:
                values = aligned_empty((len(rows), *shape[1:]), entry.dtype)
                self._file.seek(start + rows.start * strides[0])
                if self._file.readinto(values.reshape(-1).view(np.uint8)) != values.nbytes:
                    raise EOFError("it ends early")
                return values
        if entry.stride:
            strides[0] = entry.stride
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return np.array(np.ndarray(shape, entry.dtype, content, start, strides)[key])


def _is_whole(part: int | slice, size: int) -> bool:
    return isinstance(part, slice) and part.indices(size) == (0, size, 1)


def _format(file: IO[bytes]) -> str | None:
    head = file.read(_HEAD)
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "netcdf3"
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096)):
        return "hdf5"
    if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "geotiff"
    if head.startswith(b"\x0e\x03\x13\x01"):
        return "hdf4"
    if head.startswith((b"PK", b"\x1f")) or head[257:262] == b"ustar":  # an archive may hold messages as they are
        return None
    return "bufr" if head.startswith(b"BUFR") or bufr_messages.START.search(head + file.read(_FIRST_MESSAGE)) else None


@contextmanager
def _container(source: str, path: Path, expected: str) -> Iterator[Container]:
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        kind, reader = _format(file), None
        file.seek(0)
        head = file.read(_HEAD)
        if kind == "bufr":
            raise InputError(source, f"cannot be read as {expected}; it is BUFR, which `hy2jax import` reads")
        if kind is None:
            raise InputError(source, f"cannot be read as {expected}; it {_what_it_is(head)}")
        if kind == "hdf4":
            require_extra(source, "an HDF4 file", "pyhdf", "hdf4")
        if kind == "geotiff":
            require_extra(source, "a GeoTIFF", "rasterio", "geotiff")
        with _explained(source, f"cannot be read as {kind.upper()}"):
            if kind != "netcdf3":
                # netCDF-4's headers ("OHDR") have checksums, so damage to them is an error and no crash.
                trusted = kind == "hdf5" and b"OHDR" in head[:128] and not _IN_A_BATCH.get()
                reader = (open_reader if trusted else IsolatedReader)(kind, str(path.absolute()))
                stack.callback(_close, reader)
            container = Container(source, file, reader)
        yield container


def _what_it_is(head: bytes) -> str:
    """Words that follow "it", for a file of no known format that starts with these bytes."""
    return next(
        (words for magic, words in _OTHERS.items() if re.match(magic, head)), "is truncated or of another format"
    )


def _close(reader: Reader) -> None:
    with suppress(OSError, RuntimeError):  # all that was wanted has been read
        reader.close()


@contextmanager
def _explained(source: str, what: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError, IndexError, TypeError, EOFError, OverflowError) as error:
        raise InputError(source, f"{what}; the file is truncated or damaged ({error})") from error
