"""Orbit files of any supported kind, told apart by their content."""

import re

import erfa
import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike
from hy2jax.io.level1a import Ephemeris, read_fixes
from hy2jax.io.orbits import omm, tle
from hy2jax.io.orbits.oem import parse_oem
from hy2jax.io.orbits.published import PublishedOrbit
from hy2jax.io.orbits.sp3 import FIRST_LINE, parse_sp3
from hy2jax.io.text.reading import is_netcdf, plain_punctuation, read_text
from hy2jax.io.text.table import TIME_COLUMNS, read_table
from hy2jax.io.timescales import DAY, NAT, SECOND, to_utc

_COLUMNS = {
    **TIME_COLUMNS,
    **{
        axis: (f"{axis}_pos", f"pos_{axis}", f"position_{axis}", f"{axis}_ecef", f"ecef_{axis}", f"r{axis}")
        for axis in "xyz"
    },
    **{f"v{axis}": (f"{axis}_vel", f"vel_{axis}", f"velocity_{axis}", f"{axis}_dot") for axis in "xyz"},
    "latitude": ("lat",),
    "longitude": ("lon",),
    "height": ("altitude", "alt"),
}
_TLE_STEP = 10 * SECOND
_TLE_DAYS = 30


def read_ephemeris(path: PathLike, pulse_times: np.ndarray, satellite: str, time_scale: str | None = None) -> Ephemeris:
    """An SP3, OEM, TLE, OMM, CSV or netCDF orbit. Elements are chosen by `satellite`, and run to `pulse_times`."""
    if is_netcdf(path, limits.TABLE_BYTES):
        with netcdf.opened(path) as dataset:
            if (fixes := read_fixes(dataset)) is None:
                raise InputError(path, "has no 'ephemeris_time' and 'position'")
            return fixes
    text = plain_punctuation(read_text(path, limits.TABLE_BYTES))
    head = text[:100_000]
    if FIRST_LINE.search(head):
        return parse_sp3(str(path), text)
    if re.search(r"CCSDS_OEM_VERS|<(\w+:)?oem\b", head, re.IGNORECASE):
        return parse_oem(str(path), text)
    if omm.is_omm(head) or re.search(r"^[ \t]*1 [ \w]{5}[UCS] ", head, re.MULTILINE):
        return _from_tle(str(path), text, pulse_times, satellite)
    return _from_csv(path, text, time_scale)


def geodetic_to_earth_fixed(latitude_deg: np.ndarray, longitude_deg: np.ndarray, height: np.ndarray) -> np.ndarray:
    """(fix, 3) in metres on WGS-84; NaN where an input is missing or is no latitude."""
    with np.errstate(invalid="ignore", over="ignore"):
        latitude = np.where(np.abs(latitude_deg) <= 90, latitude_deg, np.nan)
        return erfa.ufunc.gd2gc(1, np.radians(longitude_deg, dtype=float), np.radians(latitude, dtype=float), height)[0]


def _from_csv(path: PathLike, text: str, time_scale: str | None) -> Ephemeris:
    table = read_table(path, _COLUMNS, text)
    time = table.times(time_scale)
    if table.has("x", "y", "z"):
        position = np.column_stack([table.numbers(axis, "m") for axis in "xyz"])
    elif table.has("latitude", "longitude", "height"):
        angles = (table.numbers(name, "degree") for name in ("latitude", "longitude"))
        position = geodetic_to_earth_fixed(next(angles), next(angles), table.numbers("height", "m"))
    else:
        raise InputError(
            path, "is no SP3, OEM, TLE or OMM file, and as CSV it needs x, y and z, or latitude, longitude and height"
        )
    moving = table.has("vx", "vy", "vz")
    velocity = np.column_stack([table.numbers(f"v{axis}", "m s-1") for axis in "xyz"]) if moving else None
    return Ephemeris(str(path), time, position, velocity)


def _from_tle(source: str, text: str, pulse_times: np.ndarray, satellite: str) -> Ephemeris:
    sets = tle.parse_elements(source, text, satellite)
    known = pulse_times[pulse_times != NAT]
    middle = int(np.median(known)) if known.size else int(tle.epoch_of(sets[-1]).astype(np.int64))
    elements = min(sets, key=lambda item: abs(int(tle.epoch_of(item).astype(np.int64)) - middle))
    age = abs(int(tle.epoch_of(elements).astype(np.int64)) - middle) / DAY
    if age > _TLE_DAYS:
        raise InputError(
            source, f"its nearest epoch is {age:.0f} days from the granule; a TLE is useless after {_TLE_DAYS}"
        )
    caveat = f"a TLE or OMM is good to about 1 km at its epoch, here {age:.1f} days away; do not fit pointing with it"
    known = np.append(known[np.abs(known - middle) < _TLE_DAYS * DAY], middle)
    time = np.arange(known.min() - 30 * _TLE_STEP, known.max() + 31 * _TLE_STEP, _TLE_STEP)
    elapsed = to_utc(np.array([middle]))[0] + (time - middle).astype("timedelta64[ns]")  # smooth across a leap second
    position = tle.propagate(source, elements, elapsed)
    return PublishedOrbit(
        source, time, position, None, tle.name_of(elements), accuracy_m=3e3 + 1e3 * age, caveat=caveat
    )
