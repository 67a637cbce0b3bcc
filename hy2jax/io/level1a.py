"""Level 1A: telemetry, or a measured granule, read into one set of names, units and dimensions."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.arrays.packing import check_decibels, from_decibels, in_decibels
from hy2jax.io.timescales import NAT

FORMAT_VERSION = 1
ECHO, CALIBRATION, NOISE = 0, 1, 2
PULSE_TYPES = ("echo", "calibration", "noise")
MODES = ("measurement", "test", "external_calibration")
REFERENCE = ("reference_latitude", "reference_longitude")
REFERENCE_ANGLES = ("reference_incidence_angle", "reference_azimuth_angle")
ANGLES = ("platform_roll", "platform_pitch", "platform_yaw")
TIME_PRECISION_S = 2.5e-4  # of pulses and fixes: rounding then moves a cell by under a metre
ATTITUDE_PRECISION_S = 0.02
ROUGHEST_TIME_S = 900.0  # of `accuracy_s`
SERVICEABLE_S = 5.0  # an error of time that changes what a correction does by a few per cent, and the incidence by 2°
READ_WHOLE = 32_000_000  # slice powers, beyond which they are read block by block


@dataclass(frozen=True)
class Ephemeris:
    """Earth-fixed fixes as they were given: TAI nanoseconds, metres and metres a second."""

    source: str
    time: np.ndarray
    position: np.ndarray
    velocity: np.ndarray | None = None
    rough_m: float = field(default=0.0, kw_only=True)  # the stated rms error of fixes that were found from views


@dataclass(frozen=True)
class Attitude:
    """Attitude samples as they were given: TAI nanoseconds, and roll, pitch and yaw in degrees."""

    source: str
    time: np.ndarray
    angles: np.ndarray


@dataclass(frozen=True)
class Level1A:
    """A granule's pulses. Times are TAI nanoseconds, fills are NaN, and a code that is no code is -1.

    Only a located granule has the `reference_` fields. Its `antenna_azimuth` is NaN until its rays are found.
    """

    source: str
    attrs: dict[str, Any]
    time: np.ndarray
    beam: np.ndarray
    antenna_azimuth: np.ndarray
    pulse_type: np.ndarray
    mode: np.ndarray
    ephemeris: Ephemeris | None
    attitude: Attitude | None
    slice_count: int = 0
    read_power: Callable[[slice], np.ndarray] | None = None
    power_bounds: tuple[float, float] = (0.0, np.inf)  # of an echo, in all slices before the AGC; screening sets them
    agc_gain: np.ndarray | None = None
    doppler_command: np.ndarray | None = None
    sigma0: np.ndarray | None = None
    signal: np.ndarray | None = None
    signal_units: str = "1"
    reference_latitude: np.ndarray | None = None
    reference_longitude: np.ndarray | None = None
    reference_incidence_angle: np.ndarray | None = None
    reference_azimuth_angle: np.ndarray | None = None
    time_accuracy_s: float = 0.0
    has_time: bool = True  # a located granule may lack these two; `time` is then NAT, and `beam` 0
    has_beam: bool = True
    rough_time: np.ndarray | None = None  # the times as they were given, once `time` holds each pulse's own

    @property
    def is_located(self) -> bool:
        return self.reference_latitude is not None

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """A located granule's latitudes and longitudes, in degrees."""
        if self.reference_latitude is None or self.reference_longitude is None:
            raise ValueError("the granule is not a located one")
        return self.reference_latitude, self.reference_longitude


def is_level1a(dataset: xr.Dataset) -> bool:
    return is_located(dataset) or _holds(dataset, "time", "beam", "antenna_azimuth")


def is_located(dataset: xr.Dataset) -> bool:
    """Whether the producer's places stand in for the antenna's azimuth."""
    return _holds(dataset, *REFERENCE) and not _holds(dataset, "antenna_azimuth")


def is_place(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Where a latitude and longitude, in degrees, are no fills."""
    return (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)


def read_level1a(dataset: xr.Dataset, *, ephemeris: bool = True, attitude: bool = True, powers: bool = True) -> Level1A:
    """Decode a granule. `read_power` may read from the dataset later, so keep that open.

    The granule's own ephemeris or attitude is left unread, and so unjudged, when its argument is false. Without
    `powers`, telemetry has only its `slice_count`.
    """
    source = netcdf.source_name(dataset)
    _check_kind(source, dataset)
    located = is_located(dataset)
    has_time, has_beam = (not located or _holds(dataset, name) for name in ("time", "beam"))
    time = _axis(dataset, "time" if has_time else REFERENCE[0], "pulses", limits.PULSES)

    def column(name: str, unit: str | None = None) -> np.ndarray:
        return netcdf.numbers(source, _along(dataset, name, time), unit, limits=True)

    def code(name: str) -> np.ndarray:
        if (name != "beam" or located) and not _holds(dataset, name):
            return np.zeros(time.size, np.int8)
        return netcdf.codes(source, _along(dataset, name, time))

    content: dict[str, Any] = {}
    if netcdf.find(dataset, "slice_power") is not None:
        if located:
            raise InputError(source, "has no 'antenna_azimuth'; places stand in for it only with 'sigma0' or 'signal'")
        power = _along(dataset, "slice_power", time, ndim=2)
        content["slice_count"] = power.shape[1]
        if powers:
            content |= {"read_power": _power_reader(source, power), "agc_gain": column("agc_gain", "dB")}
        if powers and netcdf.find(dataset, "doppler_command") is not None:
            content["doppler_command"] = column("doppler_command", "Hz")
    else:
        for name in ("sigma0", "signal"):
            if (found := netcdf.find(dataset, name)) is not None:
                values = column(name)
                if in_decibels(found):
                    check_decibels(source, found, values)
                content[name] = _linear(found, values)
                if name == "signal" and not in_decibels(found):
                    content["signal_units"] = str(netcdf.attribute(found.attrs, "units") or "1")
        if "sigma0" in content:
            # It needs no command, but a sound one tells exactly which slices it was made from.
            with suppress(InputError):
                echoes = (command := column("doppler_command", "Hz"))[code("pulse_type") == ECHO]
                if np.isfinite(echoes).all() and not (is_usual_fill(echoes) & (np.abs(echoes) > 9000)).any():
                    content["doppler_command"] = command
    if located:
        content |= {name: column(name, "degree") for name in (*REFERENCE, *REFERENCE_ANGLES) if _holds(dataset, name)}
        content |= {"has_time": has_time, "has_beam": has_beam, "time_accuracy_s": _accuracy(source, time)}
    elif not _holds(dataset, "antenna_azimuth"):
        raise InputError(
            source, f"has no variable 'antenna_azimuth', nor '{REFERENCE[0]}' and '{REFERENCE[1]}' to stand in for it"
        )
    precision = max(TIME_PRECISION_S, content.get("time_accuracy_s", 0))
    azimuth = np.broadcast_to(np.nan, time.size) if located else column("antenna_azimuth", "degree")
    return Level1A(
        source=source,
        attrs=dict(dataset.attrs),
        time=netcdf.tai_times(source, time, precision) if has_time else np.full(time.size, NAT),
        beam=code("beam"),
        antenna_azimuth=azimuth.astype(np.float64, copy=False),
        pulse_type=code("pulse_type"),
        mode=code("mode"),
        ephemeris=read_fixes(dataset) if ephemeris else None,
        attitude=read_angles(dataset) if attitude else None,
        **content,
    )


def read_fixes(dataset: xr.Dataset) -> Ephemeris | None:
    """The ephemeris that a dataset holds under Level 1A's names, if any."""
    if all(netcdf.find(dataset, name) is None for name in ("ephemeris_time", "position")):
        return None
    source = netcdf.source_name(dataset)
    time = _axis(dataset, "ephemeris_time", "fixes", limits.FIXES)

    def vectors(name: str, unit: str) -> np.ndarray:
        variable = _along(dataset, name, time, ndim=2)
        if variable.shape[1] != 3:
            raise InputError(source, f"'{name}' must have 3 components, not {variable.shape[1]}")
        return netcdf.numbers(source, variable, unit, limits=True).astype(np.float64)

    velocity = None if netcdf.find(dataset, "velocity") is None else vectors("velocity", "m s-1")
    stated = netcdf.numbers_in(netcdf.attribute(netcdf.require(dataset, "position").attrs, "accuracy_m"))
    fixes = netcdf.tai_times(source, time, TIME_PRECISION_S), vectors("position", "m"), velocity
    return Ephemeris(source, *fixes, rough_m=max([0.0, *stated]))


def read_angles(dataset: xr.Dataset) -> Attitude | None:
    """The attitude that a dataset holds under Level 1A's names, if any."""
    if all(netcdf.find(dataset, name) is None for name in ("attitude_time", *ANGLES)):
        return None
    source = netcdf.source_name(dataset)
    time = _axis(dataset, "attitude_time", "attitude samples", limits.FIXES)
    angles = [netcdf.numbers(source, _along(dataset, name, time), "degree", limits=True) for name in ANGLES]
    return Attitude(
        source, netcdf.tai_times(source, time, ATTITUDE_PRECISION_S), np.stack(angles, axis=1).astype(np.float64)
    )


def _holds(dataset: xr.Dataset, *names: str) -> bool:
    return all(netcdf.find(dataset, name) is not None for name in names)


def _accuracy(source: str, time: xr.DataArray) -> float:
    """The attribute `accuracy_s`; 0 for times that are each pulse's own."""
    stated = netcdf.attribute(time.attrs, "accuracy_s")
    with suppress(TypeError, ValueError):
        if 0 <= (accuracy := 0.0 if stated is None else float(np.asarray(stated).item())) <= ROUGHEST_TIME_S:
            return accuracy
    raise InputError(source, f"'time' has accuracy_s = {stated}; it must be from 0 to {ROUGHEST_TIME_S:.0f} seconds")


def _check_kind(source: str, dataset: xr.Dataset) -> None:
    if "hy2jax_level1b_version" in dataset.attrs:
        raise InputError(source, "is a Level 1B product; give the Level 1A granule that it was made from")
    version = dataset.attrs.get("hy2jax_level1a_version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise InputError(source, f"is Level 1A version {version}, which needs a later hy2jax")


def _axis(dataset: xr.Dataset, name: str, what: str, limit: int) -> xr.DataArray:
    time = netcdf.require(dataset, name)
    if time.ndim != 1:
        raise InputError(
            netcdf.source_name(dataset),
            f"'{name}' must have one dimension, not {time.dims}; `hy2jax import` reads other layouts",
        )
    limits.check(netcdf.source_name(dataset), what, time.size, limit)
    return time


def _along(dataset: xr.Dataset, name: str, time: xr.DataArray, ndim: int = 1) -> xr.DataArray:
    """A variable with the dimension of `time` first."""
    variable = netcdf.require(dataset, name)
    if variable.ndim != ndim or variable.dims.count(time.dims[0]) != 1:
        raise InputError(
            netcdf.source_name(dataset),
            f"'{name}' has the dimensions {variable.dims}; it needs {ndim}, of which one is '{time.dims[0]}'",
        )
    return variable if variable.dims[0] == time.dims[0] else variable.transpose()


def _linear(variable: xr.DataArray, values: np.ndarray) -> np.ndarray:
    return from_decibels(values) if in_decibels(variable) else values


def _power_reader(source: str, power: xr.DataArray) -> Callable[[slice], np.ndarray]:
    limits.check(source, "slices", power.shape[1], limits.SLICES)
    limits.check(source, "slice powers", power.size, limits.SLICE_VALUES)

    def read(pulses: slice) -> np.ndarray:
        return _linear(power, netcdf.numbers(source, power[pulses], limits=True))

    return read if power.size > READ_WHOLE else read(slice(None)).__getitem__
