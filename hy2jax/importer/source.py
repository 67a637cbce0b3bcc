"""Any netCDF, HDF5, HDF4 or BUFR file, read variable by variable as a mapping says."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError, suggest, warn
from hy2jax.importer import mapping
from hy2jax.io.arrays import netcdf, packing
from hy2jax.io.arrays.attributes import c_text
from hy2jax.io.arrays.cftimes import summed_times
from hy2jax.io.arrays.containers.opening import Container, open_bufr, open_containers
from hy2jax.io.atomic import PathLike
from hy2jax.io.level1a import TIME_PRECISION_S
from hy2jax.io.text.dates import FORMS, parse_times
from hy2jax.io.timescales import NAT, SECOND

_PASSED_ON = (*packing.RANGES, "_Unsigned", "calendar", "time_scale")


class SourceFile:
    """An open file. Variables go by their path, such as "group/name", in any case."""

    def __init__(self, container: Container, group: str = "") -> None:
        self.container, self.name, self.group = container, container.source, group.strip("/")
        self.attrs, self.variables = container.attrs, container.variables

    def path(self, name: str) -> str:
        """The variable that a mapping means by this name."""
        if not name:
            raise InputError(self.name, "an entry of the mapping names no 'variable'")
        wanted = [name.strip("/")] if name.startswith("/") or not self.group else [f"{self.group}/{name}", name]
        for path in wanted:
            matches = (
                [path] if path in self.variables else [key for key in self.variables if key.lower() == path.lower()]
            )
            if len(matches) == 1:
                return matches[0]
        raise InputError(self.name, f"has no variable '{name}'; {suggest(name, list(self.variables)[:500])}")

    def stored(self, name: str, index: int | list[int] | None = None) -> np.ndarray:
        """A variable's stored values; or those at one index, or at a list of them, of its last dimension."""
        path = self.path(name)
        limits.check(self.name, f"values in '{name}'", math.prod(self.variables[path].shape), limits.IMPORTED_VALUES)
        values = self.container.read(path)
        if index is not None and (not values.ndim or np.max(index) >= values.shape[-1]):
            raise InputError(self.name, f"'{name}' has the shape {values.shape}, and so no index {np.max(index)}")
        return values if index is None else values[..., index]

    def described(self, entry: mapping.Variable) -> xr.DataArray:
        """The stored values, with their scale, offset, fills and units under CF's names."""
        values, whole = self.stored(entry.variable, entry.index), self.variables[self.path(entry.variable)]
        attrs, channels = whole.attrs, whole.shape[-1:]

        def setting(given: float | str | None, usual: tuple[str, ...]) -> Any:
            found = netcdf.attribute(attrs, *([given] if isinstance(given, str) else usual))
            if isinstance(given, str) and found is None:
                raise InputError(self.name, f"'{entry.variable}' has no attribute '{given}'; {suggest(given, attrs)}")
            if usual and entry.index is not None and np.shape(found) == channels:
                found = np.asarray(found)[entry.index]
            return given if isinstance(given, float) else found

        fills = [setting(item, ()) for item in entry.fill] + [netcdf.attribute(attrs, name) for name in packing.FILLS]
        offset_first = entry.offset_first
        if offset_first is None:
            offset_first = packing.OFFSET_FIRST in attrs and not isinstance(entry.offset, float)
        standard = {
            "scale_factor": setting(entry.scale, packing.SCALES),
            "add_offset": setting(entry.offset, packing.OFFSETS),
            packing.OFFSET_FIRST: offset_first or None,
            "missing_value": netcdf.numbers_in(fills),
            "units": entry.units or netcdf.attribute(attrs, "units", "unit"),
            **{name: netcdf.attribute(attrs, name) for name in _PASSED_ON},
        }
        return xr.DataArray(values, name=entry.variable, attrs={key: v for key, v in standard.items() if v is not None})

    def numbers(self, entry: mapping.Variable, unit: str | None = None) -> np.ndarray:
        values = netcdf.numbers(self.name, self.described(entry), unit, limits=True)
        return -values if isinstance(entry, mapping.Signed) and entry.negate else values

    def integers(self, name: str, bits: list[int] | None = None, index: int | list[int] | None = None) -> np.ndarray:
        """A flag or code variable; with `bits`, the number that those bits make, the first being the lowest."""
        values = self.stored(name, index)
        if values.dtype.kind not in "biuf" or (bits and values.dtype.kind == "f"):
            raise InputError(self.name, f"'{name}' must hold whole numbers, not {values.dtype}")
        if bits and max(bits) >= 8 * values.itemsize:
            raise InputError(
                self.name, f"'{name}' has {8 * values.itemsize} bits, counted from 0, and so no bit {max(bits)}"
            )
        whole = (np.where(np.abs(values) < 2e18, values, -1.0) if values.dtype.kind == "f" else values).astype(np.int64)
        return sum((whole >> bit & 1) << place for place, bit in enumerate(bits)) if bits else whole  # type: ignore[return-value]

    def test(self, entry: mapping.Test) -> np.ndarray:
        values = self.integers(entry.variable, entry.bits, entry.index)
        return values != 0 if entry.at_least is None else values >= entry.at_least

    def times(self, entry: mapping.Time, precision_s: float = TIME_PRECISION_S) -> np.ndarray:
        """TAI nanoseconds, from CF numbers, from a sum of them, or from text."""
        parts = [self.described(part) for part in (entry, *entry.plus)]
        for part in parts if entry.time_scale else ():
            part.attrs["time_scale"] = entry.time_scale
        variable = parts[0]
        if entry.plus:
            tai = summed_times(self.name, self._aligned(parts), precision_s)
        elif variable.dtype.kind in "SUO":
            tai = self._text_times(entry, variable.values, netcdf.time_scale_of(self.name, variable))
        else:
            flat = xr.DataArray(variable.values.ravel(), name=variable.name, attrs=variable.attrs)
            tai = netcdf.tai_times(self.name, flat, precision_s).reshape(variable.shape)
        return np.where(tai == NAT, NAT, tai + round(entry.delay_s * SECOND))

    def _aligned(self, parts: list[xr.DataArray]) -> list[xr.DataArray]:
        """So that they can be added: one may be for the file or for each frame, and another for each pulse."""
        shape = max((part.shape for part in parts), key=math.prod)
        aligned = []
        for part in parts:
            values = part.values[:, None] if len(shape) == 2 and part.shape == shape[:1] else part.values
            if values.size > 1 and part.shape not in (shape, shape[:1], shape[-1:]):
                raise InputError(
                    self.name, f"'{part.name}' has the shape {part.shape}, and the rest of its time {shape}"
                )
            aligned.append(xr.DataArray(values, name=part.name, attrs=part.attrs))
        return aligned

    def _text_times(self, entry: mapping.Time, values: np.ndarray, scale: str) -> np.ndarray:
        table = texts_of(values)
        texts = table.ravel().tolist()
        tai = parse_times([_by_format(text, entry.format) for text in texts] if entry.format else texts, scale)
        unread = [texts[index] for index in np.flatnonzero(tai == NAT)]
        if len(unread) > len(texts) / 2:
            raise InputError(
                self.name, f"'{entry.variable}' holds times such as '{unread[0][:60]}'; {FORMS}, or give a 'format'"
            )
        if unread:
            warn(
                self.name,
                f"{len(unread)} time(s) in '{entry.variable}' such as '{unread[0][:60]}' are unreadable, so flagged",
            )
        return tai.reshape(table.shape)


@contextmanager
def open_source(paths: Sequence[PathLike], group: str = "") -> Iterator[SourceFile]:
    """One file of any format, or several BUFR files as one."""
    if len(paths) > 1:
        yield SourceFile(open_bufr(paths), group)
        return
    (path,) = paths
    with open_containers(path) as containers:
        if len(containers) > 1:
            raise InputError(path, f"is a zip of {len(containers)} files; unpack it")
        yield SourceFile(containers[0], group)


def texts_of(values: np.ndarray) -> np.ndarray:
    """Stored text, which may be rows of single characters, as an array of strings."""
    if values.dtype == "S1" and values.ndim and values.shape[-1]:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    texts = [c_text(item if isinstance(item, bytes) else str(item)).strip() for item in values.ravel()]
    return np.array(texts, object).reshape(values.shape)


def _by_format(text: str, form: str) -> str:
    try:
        return datetime.strptime(text, form).isoformat()
    except (ValueError, re.error):
        return ""
