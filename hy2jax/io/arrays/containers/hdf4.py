"""HDF4: its arrays (scientific data sets) and its tables (Vdata)."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pyhdf.VS  # noqa: F401  (HDF.vstart needs it)
from pyhdf.HDF import HDF
from pyhdf.SD import SD

from hy2jax.io.arrays.containers.listing import Entry, Key, Listing, dims_by_length, tidy_attrs

_CHARACTERS = 4
_TYPES = {3: "u1", _CHARACTERS: "S1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}
_BOOKKEEPING = r"Attr0\.0|DimVal0\.\d|SDSVar|CoordVar|RIATTR|_HDF_CHK_TBL"
_SHORTEST_TEXT = 8  # bytes
_TIME = re.compile(rb" *[\w/. -]*\d:\d\d:\d\d[\w. ]*\0*")


class Hdf4Reader:
    """A table of one field is a variable of the table's name. A wider one gives "table/field" for each."""

    def __init__(self, path: str) -> None:
        self.arrays, self.file = SD(path), HDF(path)
        self.tables = self.file.vstart()
        self.addresses: dict[str, int | tuple[int, str]] = {}  # an array's index, or a table's reference and its field
        self.variables: dict[str, Entry] = {}
        self.recent: dict[str, np.ndarray] = {}  # the array that was last read

    def listing(self) -> Listing:
        for index in range(self.arrays.info()[0]):
            array = self.arrays.select(index)
            name, rank, sizes, kind, _ = array.info()
            if array.iscoordvar() and array.checkempty():  # it only carries a dimension's label and units
                array.endaccess()
                continue
            attrs = _attrs(array)
            if "add_offset" in attrs:  # HDF4 takes the offset off before it scales, which this attribute marks
                attrs.setdefault("calibrated_nt", kind)
            shape = tuple(np.ravel(sizes).tolist())
            dims = tuple(array.dim(axis).info()[0] for axis in range(rank))
            dims = dims_by_length(shape) if any(dim.startswith("fakeDim") for dim in dims) else dims
            self._add(name, index, Entry(dims, shape, np.dtype(_TYPES[kind & 0xFF]), attrs))
            array.endaccess()
        for name, kind, reference, records, *_ in self.tables.vdatainfo():
            if not re.match(_BOOKKEEPING, kind):
                self._add_table(name, reference, records)
        return Listing({name: _typed(value) for name, value in _attrs(self.arrays).items()}, self.variables)

    def read(self, name: str, key: Key) -> np.ndarray:
        if not self.variables:
            self.listing()
        address, entry = self.addresses[name], self.variables[name]
        if 0 in entry.shape:
            return np.zeros(entry.shape, entry.dtype)[key]
        if isinstance(address, int):
            if name not in self.recent:  # a deflated array unpacks only from its start, so keep it for the next block
                array = self.arrays.select(address)
                self.recent = {name: np.asarray(array.get())}
                array.endaccess()
            return np.array(self.recent[name][key])
        rows = self._column(*address, entry.shape[0])
        if entry.dtype.kind == "S":
            rows = [
                row.encode("latin-1") if isinstance(row, str) else np.array(row).astype("u1").tobytes() for row in rows
            ]
        return np.array(rows, entry.dtype)[key]

    def close(self) -> None:
        self.tables.end()
        self.file.close()
        self.arrays.end()

    def _add(self, name: str, address: int | tuple[int, str], entry: Entry) -> None:
        while name in self.variables:  # HDF4 allows a name twice
            name += "+"
        self.variables[name], self.addresses[name] = entry, address

    def _add_table(self, name: str, reference: int, records: int) -> None:
        table = self.tables.attach(reference)
        fields = {field: (kind & 0xFF, width) for field, kind, width, *_ in table.fieldinfo()}
        attrs = {
            field: tidy_attrs(
                (key, about[2]) for key, about in (table.attrinfo() | table.field(field).attrinfo()).items()
            )
            for field in fields
        }
        table.detach()
        for field, (kind, width) in fields.items():
            shape, dtype = (records, width) if width > 1 else (records,), np.dtype(_TYPES[kind])
            could_be_text = dtype.itemsize == 1 and width >= _SHORTEST_TEXT and records
            if kind == _CHARACTERS or (could_be_text and _is_text(self._column(reference, field, min(records, 100)))):
                shape, dtype = (records,), np.dtype(f"S{width}")
            entry = Entry(dims_by_length(shape), shape, dtype, attrs[field])
            self._add(name if len(fields) == 1 else f"{name}/{field}", (reference, field), entry)

    def _column(self, reference: int, field: str, records: int) -> list[Any]:
        table = self.tables.attach(reference)
        table.setfields(field)
        rows = [row[0] for row in table.read(records)]
        table.detach()
        return rows


def _attrs(holder: Any) -> dict[str, Any]:
    return tidy_attrs(
        (name, value.encode("latin-1", "replace") if isinstance(value, str) else np.array(value, _TYPES[kind & 0xFF]))
        for name, (value, _, kind, _) in holder.attributes(full=1).items()
    )


def _is_text(rows: list[Any]) -> bool:
    """Whether rows of bytes spell times, which JPL stores as unsigned bytes. Any other bytes are numbers."""
    texts = [np.array(row).astype("u1").tobytes() for row in rows]
    written = [bool(_TIME.fullmatch(text)) for text in texts if text.strip(b"\0 ")]
    return sum(written) > len(written) / 2


def _typed(value: Any) -> Any:
    """The value of an attribute that JPL wrote as lines of text: its type, its size, and then its items."""
    lines = value.strip("\n").split("\n") if isinstance(value, str) else []
    if len(lines) < 3 or lines[0] not in ("char", "int", "float") or not re.fullmatch(r"\d+(,\d+)*", lines[1]):
        return value
    items: Any = [line.strip() for line in lines[2:]]
    if lines[0] != "char":
        with suppress(ValueError):
            items = np.array(items).astype(np.int64 if lines[0] == "int" else np.float64)
    return items[0] if len(items) == 1 else items
