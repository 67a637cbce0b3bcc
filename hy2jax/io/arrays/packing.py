"""From stored numbers to physical ones: sign, scale and offset, fills and valid ranges."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays.attributes import attribute, numbers_in, plain
from hy2jax.io.arrays.fills import outlying_fills
from hy2jax.io.arrays.units import unit_factor

SCALES = ("scale_factor", "scale", "slope", "scaling_factor")
OFFSETS = ("add_offset", "offset", "intercept")
FILLS = ("_FillValue", "fill", "missing_value", "missing", "bad_value", "invalid_value", "nodata", "no_data_value")
RANGES = ("valid_range", "valid_min", "valid_max")
OFFSET_FIRST = "calibrated_nt"  # HDF4 writes it beside a scale and an offset, and converters to HDF5 keep it
_DEFAULT_FILL = 9.9e36  # netCDF's, which has no attribute
_DECIBELS = (-300, 255)  # beyond which a value is a fill
_FEW = 4  # distinct values: so few are fills, and more are data


class Stored(NamedTuple):
    """The physical value is `raw * scale + offset`, except where `missing`, which is None if nothing is."""

    raw: np.ndarray
    scale: Any
    offset: Any
    missing: np.ndarray | None


def numbers(source: object, variable: xr.DataArray, unit: str | None = None, limits: bool = False) -> np.ndarray:
    """Decode a variable.

    Args:
        source: What messages call the file.
        variable: Stored values with their attributes, or values that xarray has already unpacked.
        unit: The unit to convert to, a key of `UNITS`; by default the variable's own.
        limits: Whether an integer at the limit of its type is a fill, although no attribute says so.

    Returns:
        Native floats, with NaN for every kind of fill.
    """
    raw, scale, offset, missing = stored(source, variable)
    factor = unit_factor(source, variable.name, attribute(variable.attrs, "units", "unit"), unit) if unit else 1.0
    values = raw if raw.dtype in (np.float32, np.float64) else raw.astype(np.float64)
    if is_packed(scale, offset) or factor != 1:
        values = (values.astype(np.float64, copy=False) * scale + offset) * factor
    if limits and (full := _at_limit(variable, raw, offset)) is not None:
        if unit == "degree":  # an encoder may use its whole range for a turn
            full &= ~np.isin(np.rint(np.abs(values) / 3), (60, 120))
        missing = full if missing is None else missing | full
    return values if missing is None else np.where(missing, np.nan, values)


def ratios(source: object, variable: xr.DataArray) -> np.ndarray:
    """Decode a variable that is a plain ratio, such as sigma0, although its units may be dB or per cent."""
    values = numbers(source, variable)
    if in_decibels(variable):
        return from_decibels(values)
    return values / 100 if plain(attribute(variable.attrs, "units", "unit")) in ("%", "percent") else values


def in_decibels(variable: xr.DataArray) -> bool:
    return plain(attribute(variable.attrs, "units", "unit")).startswith(("db", "decibel", "0.1lg"))


def check_decibels(source: object, variable: xr.DataArray, values: np.ndarray) -> None:
    """Refuse a variable whose decoded `values` are all beyond belief as decibels, and say how they were unpacked."""
    if not (known := values[np.isfinite(values)]).size or ((known > _DECIBELS[0]) & (known < _DECIBELS[1])).any():
        return
    scale, offset = (np.mean(own) for own in _packing(source, variable, {**variable.encoding, **variable.attrs}))
    typical = float(np.median(known))
    raise InputError(
        source,
        f"'{variable.name}' decodes to {typical:,.0f} dB or so throughout, from about {(typical - offset) / scale:.6g} "
        f"with the scale {scale:g} and the offset {offset:g}; is its packing wrong, or is that an undeclared fill?",
    )


def from_decibels(values: np.ndarray) -> np.ndarray:
    """Linear values, with NaN for the undeclared fills that the conversion would disguise."""
    fills = (values <= _DECIBELS[0]) | (values >= _DECIBELS[1])
    if (usual := outlying_fills(np.where(fills, np.nan, values))) is not None:  # -99 amid like values is a real power
        fills |= usual
    with np.errstate(over="ignore"):
        return np.where(fills, np.nan, 10 ** (values / 10))


def codes(source: object, variable: xr.DataArray) -> np.ndarray:
    """A variable of small whole numbers as int8, with -1 for anything else."""
    raw, scale, offset, missing = stored(source, variable)
    if raw.dtype == np.int8 and missing is None and not is_packed(scale, offset):
        return raw if raw.min(initial=0) >= -1 else np.maximum(raw, -1)
    values = raw * np.float64(scale) + offset
    sound = (values >= 0) & (values < 128) & (values == np.rint(values))
    return np.where(sound if missing is None else sound & ~missing, values, -1).astype(np.int8)


def stored(source: object, variable: xr.DataArray) -> Stored:
    """A variable's stored numbers, and what its attributes say of them."""
    if variable.dtype.kind not in "biuf":
        raise InputError(source, f"'{variable.name}' must hold numbers, not {variable.dtype}")
    try:
        raw = variable.values
    except (OSError, RuntimeError) as error:  # from a dataset that the caller opened lazily
        raise InputError(source, f"'{variable.name}' cannot be read; the file is damaged ({error})") from error
    raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
    raw = raw.view(_meant_type(raw.dtype, variable.attrs))
    scale, offset = _packing(source, variable, variable.attrs)
    if (counts := _repacked(variable, raw)) is not None:  # the attributes that xarray left speak of stored values
        return Stored(raw, scale, offset, _missing(variable.attrs, *counts))
    return Stored(raw, scale, offset, _missing(variable.attrs, raw, raw.dtype, scale, offset))


def is_packed(scale: Any, offset: Any) -> bool:
    return bool(np.any(scale != 1) or np.any(offset != 0))


def _meant_type(dtype: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    """netCDF-3 has no unsigned types. `_Unsigned` marks them, or a valid range that only they can hold."""
    if dtype.kind not in "iu":
        return dtype
    said = str(attribute(attrs, "_Unsigned")).lower()
    valid, top = numbers_in(attribute(attrs, "valid_range")), 2 ** (8 * dtype.itemsize)
    implied = len(valid) == 2 and isinstance(valid[1], int) and valid[0] >= 0 and top // 2 <= valid[1] < top
    if said in ("true", "1", "yes") or (implied and said != "false"):
        return np.dtype(f"u{dtype.itemsize}")
    return np.dtype(f"i{dtype.itemsize}") if said == "false" else dtype


def _packing(source: object, variable: xr.DataArray, attrs: Mapping[Any, Any]) -> tuple[Any, Any]:
    """The scale and the offset in CF's order. Each is a number, or has one for each place along the last dimension."""

    def read(names: tuple[str, ...], default: float) -> Any:
        given = attribute(attrs, *names)
        if given is None or str(given).lower() in ("", "none", "n/a"):
            return default
        try:  # through text, so that a float32 0.01 is 0.01
            values = np.array([float(str(item)) for item in np.ravel(given)])
        except ValueError:
            values = np.array([np.nan])
        if not values.size or not np.isfinite(values).all():
            raise InputError(source, f"'{variable.name}' has a {names[0]} that is no number: {str(given)[:60]!r}")
        if np.ptp(values) and values.shape != variable.shape[-1:]:
            raise InputError(
                source, f"'{variable.name}' has {values.size} values of {names[0]}, but the shape {variable.shape}"
            )
        return values if np.ptp(values) else float(values[0])

    scale, offset = read(SCALES, 1.0), read(OFFSETS, 0.0)
    if np.any(scale == 0):
        warn(source, f"'{variable.name}' has a scale (or Slope) of 0, which is taken as 1")
        scale = scale + (scale == 0)
    return scale, offset if attribute(attrs, OFFSET_FIRST) is None else -scale * offset


def _repacked(variable: xr.DataArray, values: np.ndarray) -> tuple[np.ndarray, np.dtype, Any, Any] | None:
    """The stored numbers behind a variable that xarray has decoded, with their type, scale and offset."""
    encoding = variable.encoding
    if not {"scale_factor", "add_offset", "_Unsigned"} & set(encoding):
        return None
    dtype = _meant_type(np.dtype(encoding.get("dtype", "i2")), encoding)
    scale, offset = (np.ravel(encoding.get(key, usual))[0] for key, usual in (("scale_factor", 1), ("add_offset", 0)))
    counts = (values - np.float64(offset)) / np.float64(scale or 1)
    return np.rint(counts) if dtype.kind in "iu" else counts, dtype, float(scale or 1), float(offset)


def _missing(attrs: Mapping[Any, Any], raw: np.ndarray, dtype: np.dtype, scale: Any, offset: Any) -> np.ndarray | None:
    """Where the values are fills or outside their valid range; None when nowhere."""
    tests, names = [], set(map(plain, FILLS))
    with np.errstate(over="ignore", invalid="ignore"):
        for fill in {number for key, value in attrs.items() if plain(key) in names for number in numbers_in(value)}:
            tests.append(raw == _wrapped(fill, dtype))
            if isinstance(fill, float) and is_packed(scale, offset) and (fill % 1 or abs(fill) >= 99):  # as unpacked
                tests.append(np.abs(raw * np.float64(scale) + offset - fill) <= 1e-7 * abs(fill))
            elif dtype == np.float64 and fill != 0 and float(short := str(np.float32(fill))) != fill:
                tests.append(raw == float(short))  # a float32 attribute on float64 values
        if raw.dtype.kind == "f" and raw.size and not float(raw.max()) < _DEFAULT_FILL:
            tests.append(raw >= _DEFAULT_FILL)
        missing = np.logical_or.reduce(tests) if tests else None
        if (invalid := _invalid(attrs, raw, dtype, scale, offset, missing)) is not None:
            missing = invalid if missing is None else missing | invalid
    return missing if missing is not None and missing.any() else None


def _wrapped(number: float, dtype: np.dtype) -> float:
    """An attribute of an unsigned variable that had to be written in the signed type."""
    bits = 8 * dtype.itemsize
    return number + 2**bits if dtype.kind == "u" and -(2 ** (bits - 1)) <= number < 0 else number


def _invalid(
    attrs: Mapping[Any, Any], raw: np.ndarray, dtype: np.dtype, scale: Any, offset: Any, fills: np.ndarray | None
) -> np.ndarray | None:
    """Outside the valid range. CF has it in stored units, but many producers give it in physical ones."""
    both, least, most = (numbers_in(attribute(attrs, name)) for name in RANGES)
    both = both if len(both) == 2 and both[0] != both[1] else [-np.inf, np.inf]
    low, high = (least or both)[0], (most or both)[-1]
    given = [bound for bound in (low, high) if np.isfinite(bound)]
    if not given:
        return None
    if high < 0:
        low, high = (_wrapped(bound, dtype) for bound in (low, high))
    low, high = sorted((low, high))
    as_stored = (raw < low) | (raw > high)
    if not is_packed(scale, offset):
        return as_stored
    values, slack = raw * np.float64(scale) + offset, np.abs(scale) / 2 * (dtype.kind != "f")
    as_physical = (values < min(given[0], low) - slack) | (values > high + slack)
    data = ~np.isnan(values) if fills is None else ~fills & ~np.isnan(values)
    lost_stored, lost_physical = (
        np.count_nonzero(test & data) / max(data.sum(), 1) for test in (as_stored, as_physical)
    )
    if dtype.kind == "f" or all(isinstance(bound, int) for bound in given):
        return as_physical if lost_stored > 0.5 > lost_physical else as_stored
    if lost_physical > 0.5 > lost_stored:
        return as_stored
    # Whole bounds that were written as floats may still be stored ones: then they shut out only a few fills.
    if lost_stored < 0.5 and not any(bound % 1 for bound in given) and len(np.unique(raw[as_stored])) <= _FEW:
        return as_stored | as_physical
    return as_physical


def _at_limit(variable: xr.DataArray, raw: np.ndarray, offset: Any) -> np.ndarray | None:
    """Where integers are at the limit of their type, or at netCDF's default fill next to it; None when nowhere."""
    counts, dtype, _, offset = _repacked(variable, raw) or (raw, raw.dtype, 1.0, offset)
    if dtype.kind not in "iu" or not counts.size:
        return None
    kind = np.iinfo(dtype)
    least, most = np.fmin.reduce(counts, axis=None), np.fmax.reduce(counts, axis=None)
    bottom = kind.min + 1 if dtype.kind == "i" else -1
    if least > bottom and most < kind.max:
        return None
    if np.any(offset != 0) and least <= kind.min + 3 and most >= kind.max - 3:
        return None  # packed to fill the type from end to end
    return (counts <= bottom) | (counts >= kind.max)
