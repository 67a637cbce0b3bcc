"""Level 1A as a dataset in the format's own names and units."""

from typing import Any

import numpy as np
import xarray as xr

from hy2jax.io.arrays import netcdf
from hy2jax.io.level1a import ANGLES, FORMAT_VERSION, REFERENCE, REFERENCE_ANGLES, Level1A, read_level1a
from hy2jax.io.timescales import NAT, SECOND, to_utc

_HOUR = 3600 * SECOND
_LAYOUT: dict[str, tuple[tuple[str, ...], str | None, str]] = {
    "time": (("pulse",), None, "leading edge of the transmitted pulse"),
    "beam": (("pulse",), None, "index into the instrument's beams"),
    "antenna_azimuth": (("pulse",), "degree", "antenna azimuth, clockwise from the body's x axis"),
    "pulse_type": (("pulse",), None, "0 echo, 1 internal calibration, 2 noise"),
    "mode": (("pulse",), None, "0 measurement, 1 test, 2 external calibration"),
    "slice_power": (("pulse", "slice"), "1", "power at the receiver output"),
    "agc_gain": (("pulse",), "dB", "receiver gain setting"),
    "doppler_command": (("pulse",), "Hz", "Doppler shift removed on board"),
    "sigma0": (("pulse",), "1", "measured backscatter coefficient, linear"),
    "signal": (("pulse",), None, "measured linear quantity"),
    "reference_latitude": (("pulse",), "degrees_north", "the source file's own latitude"),
    "reference_longitude": (("pulse",), "degrees_east", "the source file's own longitude"),
    "reference_incidence_angle": (("pulse",), "degree", "the source file's own incidence angle"),
    "reference_azimuth_angle": (("pulse",), "degree", "the source file's own look azimuth, clockwise from north"),
    "ephemeris_time": (("ephemeris",), None, "time of the fix"),
    "position": (("ephemeris", "xyz"), "m", "Earth-fixed position"),
    "velocity": (("ephemeris", "xyz"), "m s-1", "Earth-fixed velocity"),
    "attitude_time": (("attitude",), None, "time of the attitude sample"),
    **{name: (("attitude",), "degree", name.replace("_", " ")) for name in ANGLES},
}


def build_level1a(variables: dict[str, np.ndarray], attrs: dict[str, Any]) -> xr.Dataset:
    """A Level 1A dataset from arrays in the format's names, units and order of dimensions.

    Times are UTC datetime64, or TAI nanoseconds. Those become UTC unless a leap second falls among them, which only
    TAI can hold; the variable's `time_scale` then says so.
    """
    dataset = xr.Dataset(attrs={**attrs, "hy2jax_level1a_version": FORMAT_VERSION})
    for name, values in variables.items():
        dims, unit, meaning = _LAYOUT[name]
        about = {"long_name": meaning, **({"units": unit} if unit else {})}
        if name.endswith("time") and values.dtype.kind == "i":
            tai, values = values, to_utc(values)
            offsets = (tai - values.view(np.int64))[tai != NAT]
            if offsets.size and np.ptp(offsets) == SECOND:
                values, about["time_scale"] = tai.view("datetime64[ns]"), "TAI"
        dataset[name] = (dims, values, about)
    return dataset


def open_level1a(source: netcdf.Source) -> xr.Dataset:
    """Read a Level 1A granule into memory, decoded and in the format's own names and units.

    Args:
        source: A file, which may be compressed, or a dataset.

    Returns:
        The granule. Times are UTC, whatever the file's own scale; but across a leap second they are TAI, and
        `time_scale` says so.
    """
    with netcdf.opened(source) as dataset:
        granule = read_level1a(dataset)
        variables: dict[str, np.ndarray] = {
            name: getattr(granule, name) for name in _LAYOUT if getattr(granule, name, None) is not None
        }
        if granule.read_power:
            variables["slice_power"] = granule.read_power(slice(None))
        for name in () if granule.is_located else (*REFERENCE, *REFERENCE_ANGLES):
            if (found := netcdf.find(dataset, name)) is not None:
                variables[name] = netcdf.numbers(granule.source, found)
    held = {"antenna_azimuth": not granule.is_located, "time": granule.has_time, "beam": granule.has_beam}
    variables = {name: values for name, values in variables.items() if held.get(name, True)}
    clean = build_level1a(variables | navigation_variables(granule), granule.attrs)
    if granule.time_accuracy_s:
        clean["time"].attrs["accuracy_s"] = granule.time_accuracy_s
    if granule.ephemeris and granule.ephemeris.rough_m:
        clean["position"].attrs["accuracy_m"] = granule.ephemeris.rough_m
    if "signal" in clean:
        clean["signal"].attrs["units"] = granule.signal_units
    clean.encoding["source"] = granule.source
    return clean


def navigation_variables(granule: Level1A, trim: bool = False) -> dict[str, np.ndarray]:
    """The ephemeris and attitude for `build_level1a`. With `trim`, only what lies within an hour of the pulses."""
    series: list[dict[str, Any]] = []
    if orbit := granule.ephemeris:
        series.append({"ephemeris_time": orbit.time, "position": orbit.position, "velocity": orbit.velocity})
    if attitude := granule.attitude:
        series.append({"attitude_time": attitude.time, **dict(zip(ANGLES, attitude.angles.T, strict=True))})
    known = granule.time[granule.time != NAT]
    variables: dict[str, np.ndarray] = {}
    for columns in series:
        time = next(iter(columns.values()))
        near = (time > known.min() - _HOUR) & (time < known.max() + _HOUR) if trim and known.size else slice(None)
        variables |= {name: values[near] for name, values in columns.items() if values is not None}
    return variables
