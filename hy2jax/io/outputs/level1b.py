"""Level 1B: one registry of its variables, and the reading of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError, warn
from hy2jax.flags import Flag
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.arrays.packing import ratios
from hy2jax.io.config.instrument import POLARIZATIONS
from hy2jax.io.level1a import MODES, PULSE_TYPES
from hy2jax.io.timescales import to_utc

FORMAT_VERSION = 1
VERSION_KEY = "hy2jax_level1b_version"
OMITTED_KEY = "hy2jax_omitted_variables"
COORDINATES = ("time", "latitude", "longitude")
Columns = dict[str, np.ndarray]
Piece = tuple[slice, Columns]

_MEASURED, _QUALITY, _AUXILIARY = "physicalMeasurement", "qualityInformation", "auxiliaryInformation"
_LAND = {"standard_name": "land_area_fraction"}
SIGMA0_NAME = "surface_backwards_scattering_coefficient_of_radar_wave"


def _field(
    dtype: str, meaning: str, units: str | None, kind: str = _AUXILIARY, **more: Any
) -> tuple[str, dict[str, Any]]:
    return dtype, {"long_name": meaning, **({"units": units} if units else {}), "coverage_content_type": kind, **more}


def _choice(meaning: str, names: Iterable[str]) -> tuple[str, dict[str, Any]]:
    words = list(names)
    return _field("i1", meaning, None, flag_values=np.arange(len(words), dtype="i1"), flag_meanings=" ".join(words))


def _flags(flags: Iterable[Flag]) -> tuple[str, dict[str, Any]]:
    masks = {str(flag.name).lower(): flag.value for flag in flags}
    described = {"flag_masks": np.array(list(masks.values()), "i2"), "flag_meanings": " ".join(masks)}
    return _field(
        "i2", "bit 0: do not use; the other bits: why", None, _QUALITY, standard_name="quality_flag", **described
    )


FIELDS = {
    "time": _field("M8[ns]", "leading edge of the transmitted pulse, UTC", None, "coordinate", standard_name="time"),
    "latitude": _field("f8", "geodetic latitude of the cell", "degrees_north", "coordinate", standard_name="latitude"),
    "longitude": _field("f8", "longitude of the cell", "degrees_east", "coordinate", standard_name="longitude"),
    "height": _field(
        "f4", "height of the cell above the ellipsoid", "m", standard_name="height_above_reference_ellipsoid"
    ),
    "beam": _field("i1", "index into the instrument's beams", "1"),
    "polarization": _choice("polarisation", POLARIZATIONS),
    "pulse_type": _choice("kind of pulse", PULSE_TYPES),
    "mode": _choice("operating mode", MODES),
    "incidence_angle": _field("f8", "incidence angle", "degree", standard_name="angle_of_incidence"),
    "azimuth_angle": _field("f8", "look direction at the cell, clockwise from north", "degree"),
    "slant_range": _field("f8", "distance from the antenna to the cell", "m"),
    "antenna_azimuth": _field("f4", "reported antenna azimuth, clockwise from the body's x axis", "degree"),
    "subsatellite_latitude": _field("f4", "geodetic latitude of the sub-satellite point", "degree"),
    "subsatellite_longitude": _field("f4", "longitude of the sub-satellite point", "degree"),
    "land_fraction": _field("f4", "land in the footprint, by antenna weight", "1", **_LAND),
    "sigma0": _field("f8", "backscatter coefficient, linear and signed", "1", _MEASURED, standard_name=SIGMA0_NAME),
    "signal": _field("f4", "the measured granule's signal", "1", _MEASURED),
    "snr": _field("f4", "echo over noise in the summed slices, linear and signed", "1", _QUALITY),
    "kp": _field("f4", "relative standard deviation of sigma0", "1", _QUALITY),
    "kp_a": _field("f4", "A in kp^2 = A + B/snr + C/snr^2", "1", _QUALITY),
    "kp_b": _field("f4", "B in kp^2 = A + B/snr + C/snr^2", "1", _QUALITY),
    "kp_c": _field("f4", "C in kp^2 = A + B/snr + C/snr^2", "1", _QUALITY),
    # UDUNITS, and so CF, has no plain "dB"; it spells a ratio in decibels as below.
    "attenuation_db": _field("f4", "two-way atmospheric attenuation applied, in dB", "0.1 lg(re 1)"),
    "first_slice": _field("i2", "lowest of the summed slices, or -1", "1"),
    "total_power": _field("f4", "this pulse's power in all slices, before the AGC", "1"),
    "calibration_power": _field("f4", "smoothed calibration power Pcal, before the AGC", "1"),
    "noise_power": _field("f4", "noise subtracted from this pulse, in all slices, before the AGC", "1"),
    "sigma0_uncertainty_db": _field(
        "f4", "standard deviation of sigma0 from the parameters, in dB", "0.1 lg(re 1)", _QUALITY
    ),
    "position_uncertainty": _field("f4", "root mean square location error from the parameters", "m", _QUALITY),
    "quality_flag": _flags(flag for flag in Flag if flag != Flag.WEAK_SLICE),
    "centroid_latitude": _field("f8", "geodetic latitude of the mean ground point of the measurement", "degree"),
    "centroid_longitude": _field("f8", "longitude of the mean ground point of the measurement", "degree"),
    "centroid_land_fraction": _field("f4", "land in the ground of the measurement, by its weight", "1", **_LAND),
    "slice_latitude": _field(
        "f4", "geodetic latitude of the slice's centroid", "degrees_north", "coordinate", standard_name="latitude"
    ),
    "slice_longitude": _field(
        "f4", "longitude of the slice's centroid", "degrees_east", "coordinate", standard_name="longitude"
    ),
    "slice_sigma0": _field(
        "f4", "the slice's backscatter, linear and signed", "1", _MEASURED, standard_name=SIGMA0_NAME
    ),
    "slice_kp": _field("f4", "relative standard deviation of slice_sigma0", "1", _QUALITY),
    "slice_incidence_angle": _field("f4", "incidence angle of the slice", "degree", standard_name="angle_of_incidence"),
    "slice_land_fraction": _field("f4", "land in the slice's ground, by its weight", "1", **_LAND),
    "slice_echo_share": _field("f4", "the slice's share of the echo from a uniform scene", "1"),
    "slice_quality_flag": _flags(Flag),
}
BY_SLICE = tuple(name for name in FIELDS if name.startswith("slice_"))  # over (pulse, slice)


def is_level1b(dataset: xr.Dataset) -> bool:
    """Whether it has flags and places, or is hy2jax's own product with its places left out."""
    needed = ("quality_flag",) if OMITTED_KEY in dataset.attrs else ("latitude", "longitude", "quality_flag")
    return all(netcdf.find(dataset, name) is not None for name in needed)


def measurement_name(dataset: xr.Dataset) -> str:
    """The variable that is, or would have been, the product's measurement."""
    return "signal" if netcdf.find(dataset, "signal") is not None or omitted(dataset, ["signal"]) else "sigma0"


def omitted(dataset: xr.Dataset, names: Iterable[str]) -> list[str]:
    """Those of these variables that the product lacks because `process --variables` left them out."""
    left_out = str(dataset.attrs.get(OMITTED_KEY, "")).split()
    return [name for name in names if name in left_out and name not in dataset.variables]


def check_omitted(dataset: xr.Dataset, job: str, needed: Iterable[str], helpful: Iterable[str] = ()) -> None:
    """Refuse a product that was made without variables that `job` needs, and warn of any that it would have used."""
    source, advice = netcdf.source_name(dataset), "process it again with them in --variables"
    if lacking := omitted(dataset, needed):
        raise InputError(
            source, f"was made without variables that {job} needs: {', '.join(map(repr, lacking))}; {advice}"
        )
    if lacking := omitted(dataset, helpful):
        warn(source, f"was made without {', '.join(map(repr, lacking))}, so {job} is less exact; {advice}")


def decoded(source: str, variable: xr.DataArray) -> np.ndarray:
    """One of `FIELDS`, from any product, in the format's own unit whatever unit the file now has it in."""
    name = next(name for name in FIELDS if netcdf.plain(name) == netcdf.plain(variable.name))
    unit = str(FIELDS[name][1].get("units"))
    if name == "time":
        return to_utc(netcdf.tai_times(source, variable))
    if unit == "m" or unit.startswith("degree"):
        return netcdf.numbers(source, variable, "m" if unit == "m" else "degree")
    if unit != "1" or name == "signal":
        return netcdf.numbers(source, variable)
    values = ratios(source, variable)
    if name == "sigma0" and np.count_nonzero((values < -1) & ~is_usual_fill(values)) > np.sum(values >= -1):
        raise InputError(source, f"'{variable.name}' is mostly below -1, so it is not linear; set its units to 'dB'")
    return values


def read_columns(dataset: xr.Dataset, *names: str) -> Columns:
    """These variables of any Level 1B, where it has them; `measurement` is its sigma0 or else its signal.

    `usable` is always there: it is true for pulses that are located and not flagged. A job that needs
    more than the flags calls `check_omitted` first.
    """
    source = netcdf.source_name(dataset)
    place = [name for name in ("latitude", "longitude") if not omitted(dataset, [name])]
    first = netcdf.require(dataset, "latitude" if "latitude" in place else "quality_flag")
    if first.ndim != 1:
        raise InputError(source, f"is not Level 1B: '{first.name}' has the dimensions {first.dims}")
    limits.check(source, "pulses", first.size, limits.PULSES)
    columns = {}
    for name in {*place, "quality_flag", *names}:
        stored = measurement_name(dataset) if name == "measurement" else name
        is_needed = name in (*place, "measurement") and not omitted(dataset, [stored])
        found = netcdf.require(dataset, stored) if is_needed else netcdf.find(dataset, stored)
        if found is not None and found.dims == first.dims:
            columns[name] = decoded(source, found)
        elif found is not None:
            raise InputError(source, f"is not Level 1B: '{found.name}' has the dimensions {found.dims}")
    flagged = np.nan_to_num(columns.get("quality_flag", 0), nan=1).astype(int) & 1
    return columns | {"usable": np.isfinite(sum(columns[name] for name in place)) & (flagged == 0)}
