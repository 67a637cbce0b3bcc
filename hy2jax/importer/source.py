"""Any HDF5 or netCDF file, read variable by variable as a mapping says."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError, suggest, warn
from hy2jax.importer import mapping
from hy2jax.io import netcdf
from hy2jax.io.atomic import PathLike
from hy2jax.io.times import FORMS, parse_times
from hy2jax.io.timescales import NAT, SECOND

_SCALES = ("scale_factor", "scale", "slope", "scaling_factor")
_OFFSETS = ("add_offset", "offset", "intercept")
_FILLS = ("_FillValue", "fill", "missing_value", "bad_value", "invalid_value", "nodata")
_PASSED_ON = ("valid_range", "valid_min", "valid_max", "_Unsigned", "calendar", "time_scale")


class SourceFile:
    """An open file. Variables go by their path, such as "group/name", in any case."""

    def __init__(self, name: str, root: Any, group: str = "") -> None:
        self.name, self.group = name, group.strip("/")
        self.attrs = _attributes(root)
        self.variables = dict(_walk(root, ""))

    def variable(self, name: str) -> Any:
        if not name:
            raise InputError(self.name, "an entry of the mapping names no 'variable'")
        wanted = [name.strip("/")] if name.startswith("/") or not self.group else [f"{self.group}/{name}", name]
        for path in wanted:
            matches = (
                [path] if path in self.variables else [key for key in self.variables if key.lower() == path.lower()]
            )
            if len(matches) == 1:
                return self.variables[matches[0]]
        raise InputError(self.name, f"has no variable '{name}'; {suggest(name, list(self.variables)[:500])}")

    def stored(self, name: str) -> np.ndarray:
        variable = self.variable(name)
        limits.check(self.name, f"values in '{name}'", np.prod(variable.shape, dtype=float), limits.IMPORTED_VALUES)
        try:
            return np.asarray(variable[...])
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(self.name, f"'{name}' cannot be read ({error})") from error

    def described(self, entry: mapping.Variable) -> xr.DataArray:
        """The stored values, with their scale, offset, fills and units under CF's names."""
        values, attrs = self.stored(entry.variable), _attributes(self.variable(entry.variable))
        if entry.index is not None:
            if not values.ndim or entry.index >= values.shape[-1]:
                raise InputError(
                    self.name, f"'{entry.variable}' has the shape {values.shape}, and so no index {entry.index}"
                )
            values = values[..., entry.index]

        def setting(given: float | str | None, usual: tuple[str, ...]) -> Any:
            found = netcdf.attribute(attrs, *([given] if isinstance(given, str) else usual))
            if isinstance(given, str) and found is None:
                raise InputError(self.name, f"'{entry.variable}' has no attribute '{given}'; {suggest(given, attrs)}")
            return given if isinstance(given, float) else found

        fills = [setting(item, ()) for item in entry.fill] + [netcdf.attribute(attrs, name) for name in _FILLS]
        standard = {
            "scale_factor": setting(entry.scale, _SCALES),
            "add_offset": setting(entry.offset, _OFFSETS),
            "missing_value": [number for fill in fills for number in netcdf.numbers_in(fill)],
            "units": entry.units or netcdf.attribute(attrs, "units", "unit"),
            **{name: netcdf.attribute(attrs, name) for name in _PASSED_ON},
        }
        return xr.DataArray(values, name=entry.variable, attrs={key: v for key, v in standard.items() if v is not None})

    def numbers(self, entry: mapping.Variable, unit: str | None = None) -> np.ndarray:
        return netcdf.numbers(self.name, self.described(entry), unit)

    def integers(self, name: str, bits: list[int] | None = None) -> np.ndarray:
        """A flag or code variable; with `bits`, the number that those bits make, the first being the lowest."""
        values = self.stored(name)
        if values.dtype.kind not in "biuf" or (bits and values.dtype.kind == "f"):
            raise InputError(self.name, f"'{name}' must hold whole numbers, not {values.dtype}")
        if bits and max(bits) >= 8 * values.itemsize:
            raise InputError(
                self.name, f"'{name}' has {8 * values.itemsize} bits, counted from 0, and so no bit {max(bits)}"
            )
        whole = (np.where(np.abs(values) < 2e18, values, -1.0) if values.dtype.kind == "f" else values).astype(np.int64)
        return sum((whole >> bit & 1) << place for place, bit in enumerate(bits)) if bits else whole  # type: ignore[return-value]

    def test(self, entry: mapping.Test) -> np.ndarray:
        values = self.integers(entry.variable, entry.bits)
        return values != 0 if entry.at_least is None else values >= entry.at_least

    def times(self, entry: mapping.Time) -> np.ndarray:
        """TAI nanoseconds, from CF numbers or from text."""
        variable = self.described(entry)
        if entry.time_scale:
            variable.attrs["time_scale"] = entry.time_scale
        if variable.dtype.kind in "SUO":
            tai = self._text_times(entry, variable.values, netcdf.time_scale_of(self.name, variable))
        else:
            flat = xr.DataArray(variable.values.ravel(), name=variable.name, attrs=variable.attrs)
            tai = netcdf.tai_times(self.name, flat).reshape(variable.shape)
        return np.where(tai == NAT, NAT, tai + round(entry.delay_s * SECOND))

    def _text_times(self, entry: mapping.Time, values: np.ndarray, scale: str) -> np.ndarray:
        if values.dtype == "S1" and values.ndim:
            values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
        texts = [
            (item.decode("latin-1") if isinstance(item, bytes) else str(item)).strip("\0 ") for item in values.ravel()
        ]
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
        return tai.reshape(values.shape)


@contextmanager
def open_source(path: PathLike, group: str = "") -> Iterator[SourceFile]:
    if not Path(path).is_file():
        raise InputError(path, "is a folder, not a file" if Path(path).is_dir() else "no such file")
    try:
        root = netCDF4.Dataset(path)
    except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
        raise InputError(
            path, f"cannot be read as HDF5 or netCDF; it is truncated or of another format ({error})"
        ) from error
    with root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        yield SourceFile(str(path), root, group)


def describe(variable: Any) -> dict[str, Any]:
    """A variable's type, shape and attributes, without reading it."""
    kind = "text" if variable.dtype is str or getattr(variable.dtype, "kind", "") in "SU" else str(variable.dtype)
    return {"type": kind, "shape": tuple(variable.shape), "attrs": _attributes(variable)}


def _walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, variable) for name, variable in group.variables.items())
    for name, inner in group.groups.items():
        yield from _walk(inner, f"{prefix}{name}/")


def _attributes(holder: Any) -> dict[str, Any]:
    attrs = {}
    for name in holder.ncattrs():
        with suppress(AttributeError, KeyError, OSError, RuntimeError):  # of a type that netCDF does not have
            attrs[name] = holder.getncattr(name)
    return attrs


def _by_format(text: str, form: str) -> str:
    try:
        return datetime.strptime(text, form).isoformat()
    except (ValueError, re.error):
        return ""
