"""The header of netCDF-3, in its classic, 64-bit offset and 64-bit data forms.

The netCDF library reads a file that is cut short as if it ended in zeros, and its Python binding joins an attribute's
text to the leftover memory behind it. Both faults show only in the header's own bytes.
"""

import math
from typing import IO, Any

import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.arrays.attributes import c_text
from hy2jax.io.arrays.containers.listing import Entry, Listing, tidy_attrs

_TYPES = dict(enumerate(map(np.dtype, "i1 S1 >i2 >i4 >f4 >f8 u1 >u2 >u4 >i8 >u8".split()), 1))  # noqa: SIM905
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_LONGEST_FIELD = 100_000_000  # bytes
_MOST_ITEMS = 100_000


def read_listing(source: object, file: IO[bytes], size: int) -> Listing:
    """What a file of `size` bytes holds. One that ends before its last value is refused."""
    header = _Header(source, file)
    records = header.count()
    dims = [(header.name(), header.count()) for _ in header.items(_DIMENSIONS)]
    attrs = header.attributes()
    variables = dict(header.variable(dims) for _ in header.items(_VARIABLES))
    # The variables of the unlimited dimension, which has the length 0 here, take turns, one record at a time.
    slabs = {name: _bytes(entry.shape[1:], entry) for name, entry in variables.items() if entry.shape[:1] == (0,)}
    stride = sum(slab if len(slabs) == 1 else _padded(slab) for slab in slabs.values())
    if stride:
        held = max(size - min(variables[name].start or 0 for name in slabs), 0)
        records = -(-held // stride) if records == 256**header.width - 1 else records  # a stream does not count them
    needed = 0
    for name, entry in variables.items():
        extent = _bytes(entry.shape, entry)
        if name in slabs:
            variables[name] = entry._replace(shape=(records, *entry.shape[1:]), stride=stride)
            extent = records and (records - 1) * stride + slabs[name]
        needed = max(needed, extent and (entry.start or 0) + extent)
    if size < needed:
        raise InputError(
            source, f"cannot be read; it is truncated, with {size:,} of the {needed:,} bytes that its header describes"
        )
    return Listing(attrs, variables)


def _bytes(shape: tuple[int, ...], entry: Entry) -> int:
    return math.prod(shape) * entry.dtype.itemsize


def _padded(count: int) -> int:
    return -(-count // 4) * 4


class _Header:
    def __init__(self, source: object, file: IO[bytes]) -> None:
        self.file = file
        self.fault = InputError(source, "cannot be read; its netCDF-3 header is truncated or damaged")
        file.seek(0)
        version = self.take(4)[3]
        self.width, self.offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def take(self, count: int) -> bytes:
        if count > _LONGEST_FIELD or len(raw := self.file.read(_padded(count))) < count:
            raise self.fault
        return raw[:count]

    def count(self) -> int:
        return int.from_bytes(self.take(self.width))

    def name(self) -> str:
        return c_text(self.take(self.count()))

    def dtype(self) -> np.dtype:
        if (code := int.from_bytes(self.take(4))) not in _TYPES:
            raise self.fault
        return _TYPES[code]

    def items(self, tag: int) -> range:
        found, count = int.from_bytes(self.take(4)), self.count()
        if (found != tag and (found, count) != (0, 0)) or count > _MOST_ITEMS:
            raise self.fault
        return range(count)

    def attributes(self) -> dict[str, Any]:
        pairs = []
        for _ in self.items(_ATTRIBUTES):
            name, dtype = self.name(), self.dtype()
            pairs.append((name, np.frombuffer(self.take(self.count() * dtype.itemsize), dtype)))
        return tidy_attrs(pairs)

    def variable(self, dims: list[tuple[str, int]]) -> tuple[str, Entry]:
        name = self.name()
        indices = np.frombuffer(self.take(self.count() * self.width), f">u{self.width}").tolist()
        if len(indices) > 32 or any(index >= len(dims) for index in indices):
            raise self.fault
        attrs, dtype, _ = self.attributes(), self.dtype(), self.count()  # the stated size overflows, so it is not used
        names, shape = tuple(dims[index][0] for index in indices), tuple(dims[index][1] for index in indices)
        return name, Entry(names, shape, dtype, attrs, int.from_bytes(self.take(self.offset_width)))
