"""HDF5, and netCDF-4, which is HDF5 with named dimensions."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from hy2jax.io.arrays.attributes import c_text
from hy2jax.io.arrays.containers.listing import Entry, Key, Listing, dims_by_length, tidy_attrs

_BOOKKEEPING = {"DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS", "_NCProperties", "_nc3_strict"}
_SCALE_KEYS = ("CLASS", "NAME", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
_RENAMED = "_nc4_non_coord_"
_LARGEST_CACHE = 2 << 30  # bytes


class Hdf5Reader:
    """A table of records gives a variable "table/field" for each field, and an array too if they are of one type."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.file = h5py.File(path, "r")
        self.places: dict[str, tuple[str, tuple[str, ...]]] = {}  # each variable's dataset, and its fields there
        self.variables: dict[str, Entry] = {}
        self.recent: Any = None  # the last dataset that was read, whose chunk cache lasts while it is open

    def listing(self) -> Listing:
        found = {path: (dataset, _attrs(dataset)) for path, dataset in _walk(self.file, "", {self.file.id})}
        numbered = {attrs["_Netcdf4Dimid"]: _last(path) for path, (_, attrs) in found.items() if _is_axis(attrs)}
        dims = {path: _dims(path, dataset, attrs, numbered) for path, (dataset, attrs) in found.items()}
        shifted = self.file.userblock_size
        # Each variable along an unlimited dimension is only as long as what was written to it.
        longest: dict[tuple[str, str], int] = {}
        for path, (dataset, _) in found.items():
            for dim, size in zip(dims[path], dataset.shape, strict=True):
                longest[_group(path), dim] = max(size, longest.get((_group(path), dim), 0))
        for path, (dataset, attrs) in found.items():
            if _NO_VARIABLE in str(attrs.get("NAME")):
                continue
            sizes = zip(dims[path], dataset.shape, dataset.maxshape, strict=True)
            shape = tuple(longest[_group(path), dim] if most is None else size for dim, size, most in sizes)
            own = {key: value for key, value in attrs.items() if key not in _SCALE_KEYS}
            self._add(path, Entry(dims[path], shape, dataset.dtype, own, None if shifted else _start(dataset)))
        return Listing(_attrs(self.file), self.variables)

    def read(self, name: str, key: Key) -> np.ndarray:
        if not self.variables:
            self.listing()
        (path, fields), entry = self.places[name], self.variables[name]
        if self.recent is None or self.recent.name != f"/{path}":
            self.recent = None
            self.recent = _with_cache(self.file, path)
        dataset = self.recent
        if fields:
            columns = [dataset.fields(field)[()] for field in fields]
            return (columns[0] if columns[0].shape == entry.shape else np.stack(columns, axis=-1))[key]
        if dataset.shape != entry.shape:
            values = dataset[()]
            lacking = [(0, size - held) for size, held in zip(entry.shape, values.shape, strict=True)]
            return np.pad(values, lacking, constant_values=entry.attrs.get("_FillValue", dataset.fillvalue))[key]
        if not all(map(h5py.h5z.filter_avail, dataset.filter_ids)):
            return self._read_with_netcdf(name, key)
        return np.asarray(dataset[key])

    def close(self) -> None:
        self.recent = None
        self.file.close()

    def _add(self, path: str, entry: Entry) -> None:
        def add(name: str, dtype: np.dtype, fields: tuple[str, ...], more: tuple[int, ...] = ()) -> None:
            more = (*dtype.shape, *more)
            dims = (*entry.dims, *(f"element_{axis}_of_{size}" for axis, size in enumerate(more)))
            self.variables[name] = entry._replace(dims=dims, shape=(*entry.shape, *more), dtype=dtype.base)
            self.places[name] = path, fields

        name, fields = path.replace(_RENAMED, ""), entry.dtype.names
        if not fields:
            return add(name, entry.dtype, ())
        for field in fields:
            add(f"{name}/{field}", entry.dtype[field], (field,))
        if len({entry.dtype[field] for field in fields}) == 1 and entry.dtype[0].kind in "iuf":
            by_axis = sorted(fields, key=str.lower)  # "z", "y", "x" is still a vector
            is_vector = len(fields) == 3 and all(a in f.lower() for a, f in zip("xyz", by_axis, strict=True))
            add(name, entry.dtype[0], tuple(by_axis) if is_vector else fields, (len(fields),))
        return None

    def _read_with_netcdf(self, name: str, key: Key) -> np.ndarray:
        """The netCDF library comes with filters that h5py lacks: Zstandard, bzip2 and Blosc."""
        import netCDF4

        with netCDF4.Dataset(self.path) as file:
            file.set_auto_maskandscale(False)
            return np.asarray(file[name][key or ...])


def _walk(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """The datasets. Links that dangle, loop, or lead to other files are not followed."""
    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            continue
        item = group[name] if isinstance(link, h5py.HardLink) else group.get(name)
        if isinstance(item, h5py.Dataset) and item.shape is not None and isinstance(name, str):
            with suppress(TypeError):  # of a type that NumPy does not have
                if item.dtype is not None:
                    yield prefix + name, item
        elif isinstance(item, h5py.Group) and item.id not in seen:
            seen.add(item.id)
            yield from _walk(item, f"{prefix}{name}/", seen)


def _with_cache(file: Any, path: str) -> Any:
    """A dataset whose cache holds the chunks across its width, so that reading it in blocks unpacks each only once."""
    dataset = file[path]
    if not dataset.chunks:
        return dataset
    counts = sorted((size, -(-size // chunk)) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    across = math.prod(count for _, count in counts[:-1])
    size = (across + 1) * math.prod(dataset.chunks) * dataset.dtype.itemsize
    dataset.id.close()  # or the library would keep its first cache
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(10_007, min(size, _LARGEST_CACHE), 0.0)
    return h5py.Dataset(h5py.h5d.open(file.id, path.encode(), access))


def _attrs(holder: Any) -> dict[str, Any]:
    pairs = []
    for index in range(h5py.h5a.get_num_attrs(holder.id)):
        item = h5py.h5a.open(holder.id, index=index)
        if (name := c_text(item.name)) in _BOOKKEEPING:
            continue
        with suppress(TypeError):  # of a type that NumPy does not have
            dtype, shape = item.dtype, item.shape
            if dtype.kind in "iufS" and shape is not None:  # read directly, in half the time
                item.read(values := np.empty(shape, dtype))
                pairs.append((name, values))
            else:
                pairs.append((name, holder.attrs[item.name]))
    return tidy_attrs(pairs)


def _is_axis(attrs: dict[str, Any]) -> bool:
    return "_Netcdf4Dimid" in attrs and attrs.get("CLASS") == "DIMENSION_SCALE"


def _dims(path: str, dataset: Any, attrs: dict[str, Any], numbered: dict[int, str]) -> tuple[str, ...]:
    numbers = np.ravel(attrs.get("_Netcdf4Coordinates", [])).tolist()
    if len(numbers) == dataset.ndim and all(number in numbered for number in numbers):
        return tuple(numbered[number] for number in numbers)
    if dataset.ndim == 1 and attrs.get("CLASS") == "DIMENSION_SCALE":
        return (_last(path),)
    unnamed = dims_by_length(dataset.shape)
    if "DIMENSION_LIST" not in dataset.attrs:
        return unnamed
    return tuple(_last(dim[0].name) if len(dim) else other for dim, other in zip(dataset.dims, unnamed, strict=True))


def _start(dataset: Any) -> int | None:
    """Where the values begin, if they lie in the file just as NumPy would hold them."""
    if dataset.dtype.kind not in "iuf" or not dataset.id.get_storage_size():
        return None
    return dataset.id.get_offset() if dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype) else None


def _last(path: str) -> str:
    return path.rpartition("/")[2]


def _group(path: str) -> str:
    return path.rpartition("/")[0]
