"""Opening netCDF files, and decoding their variables: fills, packing, byte order, units and CF times."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr

from hy2jax.errors import InputError, suggest
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.timescales import NAT, SCALES, SECOND, to_tai

Source = xr.Dataset | PathLike

_DEGREE = dict.fromkeys(["degree", "degrees", "deg", "degs", "°", "arcdeg", "度"], 1.0)
_DEGREE |= {word + side: 1.0 for word in ("degree", "degrees") for side in ("east", "north", "e", "n")}
_RADIAN = dict.fromkeys(["rad", "radian", "radians"], 180 / np.pi)
_LENGTH = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1e3),
    "dm": 0.1,
    "cm": 0.01,
    "mm": 1e-3,
}
_PER_SECOND = ["/s", "s-1", ".s-1", "/sec", "/second", "persecond", "second-1", "sec-1"]
UNITS: dict[str, dict[str, float]] = {
    "degree": {**_DEGREE, **_RADIAN, "mrad": 0.18 / np.pi, "arcsec": 1 / 3600},
    "m": _LENGTH,
    "m s-1": {length + per: factor for length, factor in _LENGTH.items() for per in _PER_SECOND},
    "Hz": {"hz": 1.0, "hertz": 1.0, "s-1": 1.0, "1/s": 1.0, "khz": 1e3, "mhz": 1e6},
    "dB": {"db": 1.0, "decibel": 1.0, "decibels": 1.0},
}
_TIME_STEPS = {
    name: step
    for step, names in {
        1: "nanosecond nanosec nsec ns",
        1_000: "microsecond microsec usec us",
        1_000_000: "millisecond millisec msec ms",
        SECOND: "second sec s",
        60 * SECOND: "minute min",
        3_600 * SECOND: "hour hr h",
        86_400 * SECOND: "day d",
    }.items()
    for word in names.split()
    for name in (word, word + "s")
}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "utc", "tai")
_LATEST_NS = 9e18  # datetime64[ns] ends in 2262


@contextmanager
def opened(source: Source) -> Iterator[xr.Dataset]:
    """A dataset as given, or a file opened lazily and undecoded."""
    if isinstance(source, xr.Dataset):
        yield source
        return
    path = Path(source)
    if not path.is_file():
        raise InputError(path, "is a folder, not a file" if path.is_dir() else "no such file")
    try:
        dataset = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False, create_default_indexes=False)
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(path, f"cannot be read as netCDF; it is truncated or of another format ({cause})") from error
    with dataset:
        dataset.encoding["source"] = str(path)
        yield dataset


def source_name(source: Source) -> str:
    """What messages call a file or a dataset."""
    return str(source.encoding.get("source", "dataset")) if isinstance(source, xr.Dataset) else str(source)


def write_dataset(dataset: xr.Dataset, output: PathLike) -> None:
    """Write a dataset as netCDF-4, atomically."""
    with atomic_path(output) as partial:
        dataset.to_netcdf(partial, engine="netcdf4")


def plain(name: Hashable) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\s_\-]", "", str(name)).lower()


def attribute(attrs: Mapping[Any, Any], *names: str) -> Any:
    """The first of `names` among the attributes, however it is cased or spaced; None if there is none."""
    found = {plain(key): value for key, value in attrs.items()}
    value = next((found[plain(name)] for name in names if plain(name) in found), None)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def find(dataset: xr.Dataset, *names: str) -> xr.DataArray | None:
    """The first of `names` among the variables, however it is cased or spaced."""
    for name in names:
        matches = [name] if name in dataset.variables else [k for k in dataset.variables if plain(k) == plain(name)]
        if len(matches) > 1:
            raise InputError(source_name(dataset), f"variables {matches} could each be '{name}'; rename one")
        if matches:
            return dataset[matches[0]]
    return None


def require(dataset: xr.Dataset, *names: str) -> xr.DataArray:
    """As `find`, but a missing variable is an error."""
    variable = find(dataset, *names)
    if variable is None:
        held = ", ".join(map(str, list(dataset.variables)[:20])) or "nothing"
        raise InputError(source_name(dataset), f"has no variable '{names[0]}' (it holds {held})")
    return variable


def unit_factor(source: object, name: object, stated: object, unit: str) -> float:
    """What turns a value in the `stated` unit into `unit`, a key of `UNITS`. An empty statement means `unit`."""
    spelt = re.sub(r"[\s_^*]", "", str(stated if stated is not None else "")).lower()
    if not spelt:
        return 1.0
    if spelt not in UNITS[unit]:
        raise InputError(source, f"'{name}' has the unit '{stated}', which cannot be converted to {unit}")
    return UNITS[unit][spelt]


def numbers(source: object, variable: xr.DataArray, unit: str | None = None) -> np.ndarray:
    """A variable's values as native floats, unpacked, in `unit`, with NaN for every kind of fill."""
    raw = _stored(source, variable)
    missing = _missing(variable, raw)
    scale, offset = _packing(source, variable, variable.attrs)
    factor = unit_factor(source, variable.name, attribute(variable.attrs, "units", "unit"), unit) if unit else 1.0
    values = raw if raw.dtype in (np.float32, np.float64) else raw.astype(np.float64)
    if (scale, offset, factor) != (1.0, 0.0, 1.0):
        values = (values.astype(np.float64) * scale + offset) * factor
    return values if missing is None else np.where(missing, np.nan, values)


def codes(source: object, variable: xr.DataArray) -> np.ndarray:
    """A variable of small whole numbers as int8, with -1 for anything else."""
    raw = _stored(source, variable)
    if raw.dtype == np.int8 and _missing(variable, raw) is None:
        return np.maximum(raw, -1)
    values = numbers(source, variable)
    return np.where((values >= 0) & (values < 128) & (values == np.rint(values)), values, -1).astype(np.int8)


def tai_times(source: object, variable: xr.DataArray) -> np.ndarray:
    """A CF time variable, decoded or not, as TAI nanoseconds with `NAT` for fills."""
    scale = time_scale_of(source, variable)
    if variable.dtype.kind == "M":
        return to_tai(variable.values, scale)
    calendar = str(attribute(variable.attrs, "calendar") or "standard").strip().lower()
    step, epoch = time_units(source, variable.name, attribute(variable.attrs, "units", "unit"), calendar)
    if calendar == "utc":  # CF's "utc" calendar counts the leap seconds that have passed since the epoch
        epoch = int(to_tai(np.array([epoch], "datetime64[ns]"))[0])
    raw = _stored(source, variable)
    if raw.dtype.kind == "f" or _packing(source, variable, variable.attrs) != (1.0, 0.0):
        stamps = count_to_stamps(numbers(source, variable), step, epoch)
    else:
        stamps = count_to_stamps(raw, step, epoch, _missing(variable, raw))
    return to_tai(stamps, "TAI" if calendar in ("utc", "tai") else scale)


def time_scale_of(source: object, variable: xr.DataArray) -> str:
    scale = str(attribute(variable.attrs, "time_scale") or "UTC").strip().upper()
    if scale not in SCALES:
        raise InputError(source, f"'{variable.name}' has the time_scale '{scale}'; {suggest(scale, SCALES)}")
    return scale


def time_units(source: object, name: object, units: object, calendar: str = "standard") -> tuple[int, int]:
    """The step and the epoch (since 1970) of CF time units, both in nanoseconds."""
    match = re.fullmatch(r"\s*(\w+)\s+since\s+(\d.*?)\s*", str(units), re.IGNORECASE)
    if not match or match[1].lower() not in _TIME_STEPS:
        raise InputError(source, f"'{name}' needs CF time units such as 'seconds since 2000-01-01', not {units!r}")
    if calendar not in _CALENDARS:
        raise InputError(source, f"'{name}' is in the '{calendar}' calendar, which is not real time")
    fraction = re.search(r"(?<=:\d\d)\.\d+", match[2])
    whole = match[2].replace(fraction[0], "", 1) if fraction else match[2]
    calendar = "proleptic_gregorian" if calendar in ("utc", "tai") else calendar
    try:
        date = cftime.num2date(0, f"seconds since {whole}", calendar)
        seconds = int(cftime.date2num(date, "seconds since 1970-01-01", calendar))
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(source, f"'{name}' has an epoch that cannot be read: '{match[2]}'") from error
    return _TIME_STEPS[match[1].lower()], seconds * SECOND + (round(float(fraction[0]) * SECOND) if fraction else 0)


def count_to_stamps(count: np.ndarray, step: int, epoch: int, missing: np.ndarray | None = None) -> np.ndarray:
    """datetime64 of `epoch + count * step` nanoseconds; NaT where that is missing or out of datetime64's range."""
    steps, rest = divmod(epoch, step)
    low, high = (max(min(bound / step - steps, _LATEST_NS), -_LATEST_NS) for bound in (-_LATEST_NS, _LATEST_NS))
    if abs(steps) > _LATEST_NS:
        return np.full(count.shape, NAT).view("datetime64[ns]")
    bad = None
    if missing is not None or (count.size and not low < count.min() <= count.max() < high):
        bad = ~((count > low) & (count < high)) | (False if missing is None else missing)
        count = np.where(bad, 0, count)
    whole = count.astype(np.int64)
    part = np.rint((count.astype(np.float64) - whole) * step).astype(np.int64) if count.dtype.kind == "f" else 0
    whole += steps
    whole *= step
    whole += rest + part
    return (whole if bad is None else np.where(bad, NAT, whole)).view("datetime64[ns]")


def _stored(source: object, variable: xr.DataArray) -> np.ndarray:
    if variable.dtype.kind not in "biuf":
        raise InputError(source, f"'{variable.name}' must hold numbers, not {variable.dtype}")
    try:
        raw = variable.values
    except (OSError, RuntimeError) as error:
        raise InputError(source, f"'{variable.name}' cannot be read; the file is damaged ({error})") from error
    raw = raw.astype(raw.dtype.newbyteorder("="), copy=False)
    if raw.dtype.kind == "i" and str(attribute(variable.attrs, "_Unsigned")).lower() == "true":
        return raw.view(f"u{raw.itemsize}")
    return raw


def _packing(source: object, variable: xr.DataArray, attrs: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = attribute(attrs, "scale_factor"), attribute(attrs, "add_offset")
    try:  # through text, so that a float32 0.01 is 0.01
        return (
            1.0 if scale is None else float(str(np.ravel(scale)[0])),
            0.0 if offset is None else float(str(np.ravel(offset)[0])),
        )
    except (ValueError, IndexError) as error:
        raise InputError(source, f"'{variable.name}' has a scale_factor or add_offset that is no number") from error


def numbers_in(value: Any) -> list[float]:
    """The numbers in an attribute, even one that is text, as Python's own so that int64 stays exact."""
    if isinstance(value, str):
        return [float(word) for word in re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", value)]
    items = value if isinstance(value, list) else np.ravel(value).tolist()
    return [item for item in items if isinstance(item, int | float) and item == item]


def _attribute_numbers(variable: xr.DataArray, names: tuple[str, ...]) -> list[float]:
    return [number for key, value in variable.attrs.items() if plain(key) in names for number in numbers_in(value)]


def _missing(variable: xr.DataArray, raw: np.ndarray) -> np.ndarray | None:
    """Where the values are fills or outside their valid range; None when nowhere."""
    scale, offset = _packing("dataset", variable, variable.encoding)
    if (scale, offset) != (1.0, 0.0):  # xarray has unpacked the values, but these attributes speak of stored ones
        stored = (raw - offset) / scale
        raw = np.rint(stored) if np.dtype(variable.encoding.get("dtype", "i2")).kind in "iu" else stored
    tests = []
    with np.errstate(over="ignore"):
        for fill in _attribute_numbers(variable, ("fillvalue", "missingvalue")):
            wrapped = raw.dtype.kind == "u" and fill < 0
            tests.append(raw == (fill + 2 ** (8 * raw.itemsize) if wrapped else fill))
        valid = _attribute_numbers(variable, ("validrange",))
        low, high = (valid[:1], valid[1:]) if len(valid) == 2 and valid[0] < valid[1] else (valid[:0], valid[:0])
        tests += [raw < bound for bound in (*low, *_attribute_numbers(variable, ("validmin",)))]
        tests += [raw > bound for bound in (*high, *_attribute_numbers(variable, ("validmax",)))]
    if raw.dtype.kind == "f" and raw.size and not raw.max() < 9.9e36:  # netCDF's default fill, which has no attribute
        tests.append(raw >= 9.9e36)
    missing = np.logical_or.reduce(tests) if tests else None
    return missing if missing is not None and missing.any() else None
