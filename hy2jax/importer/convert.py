"""A source file and a mapping, to a Level 1A dataset."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError, warn
from hy2jax.granule.navigation.orbit import usable_fixes
from hy2jax.granule.plausible import bad_azimuths
from hy2jax.importer import mapping as schema
from hy2jax.importer.source import SourceFile, open_source
from hy2jax.importer.subsatellite import GroundTrack, orbit_over
from hy2jax.importer.views.orbit import orbit_from_views
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.arrays.packing import check_decibels, from_decibels, in_decibels
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.corrections import reading_named
from hy2jax.io.config.instrument import (
    InstrumentLike,
    built_in_name,
    instrument_from_table,
    instrument_table,
    load_instrument,
)
from hy2jax.io.level1a import (
    ATTITUDE_PRECISION_S,
    REFERENCE,
    REFERENCE_ANGLES,
    TIME_PRECISION_S,
    Ephemeris,
)
from hy2jax.io.level1a_dataset import build_level1a
from hy2jax.io.orbits.ephemeris import geodetic_to_earth_fixed
from hy2jax.io.timescales import NAT, SECOND

Arrays = dict[str, np.ndarray]
_NEAR_INCIDENCE = 5.0  # degrees


def import_granule(
    file: PathLike | Sequence[PathLike], mapping: PathLike, instrument: InstrumentLike | None = None
) -> xr.Dataset:
    """Turn an agency's file into Level 1A.

    Args:
        file: Any netCDF, HDF5, HDF4 or BUFR file, which may be compressed; or a list of BUFR files that continue each
            other.
        mapping: A TOML file that says which variable is which, or the name of a shipped one.
        instrument: A built-in name, a TOML file or an `Instrument`; by default the mapping's. The granule carries it,
            so that later commands need not be told it again.

    Returns:
        The granule, in memory. If its orbit was found from its views, `position` has the attribute `accuracy_m`.
    """
    return converted([file] if isinstance(file, str | os.PathLike) else list(file), mapping, instrument)


def converted(
    files: Sequence[PathLike], mapping: PathLike, instrument: InstrumentLike | None, needs_orbit: bool = True
) -> xr.Dataset:
    """As `import_granule`. Unless it `needs_orbit`, none is sought from the views, for the caller has a better one."""
    if not files:
        raise InputError("file", "none is given")
    plan, path = schema.load_mapping(mapping)
    if plan.warning:
        warn(path.name, plan.warning)
    with open_source(files, plan.group) as source:
        frames = _Frames(source, plan)
        variables = frames.pulses()
        variables |= _ephemeris(source, plan, frames.time, variables) | _attitude(source, plan, frames.time)
        units = plan.signal and source.described(plan.signal).attrs.get("units")
        platform, carried = _platform(source, plan), _instrument(instrument, source, plan, path)
    accuracy_s, orbit = (plan.time and plan.time.accuracy_s) or 0.0, None
    if plan.has_views and plan.ephemeris is None and needs_orbit:
        orbit = orbit_from_views(source.name, variables, accuracy_s)
        variables |= {"ephemeris_time": orbit.time, "position": orbit.position} if orbit else {}
    names = ", ".join(Path(file).name for file in files)
    attrs = {"source": f"imported from {names}", "history": f"hy2jax import, mapping {path.name}"}
    attrs |= {"platform": built_in_name(platform) or str(platform)} if platform else {}
    if plan.surface:  # a name, or a grid beside the mapping
        grid = path.parent / plan.surface
        attrs["surface"] = str(grid.resolve()) if grid.is_file() else plan.surface
    if reading := reading_named(path, plan.sigma0_from):
        attrs["sigma0_from"] = reading
    dataset = build_level1a(variables, attrs | carried)
    if units and not frames.in_decibels:
        dataset["signal"].attrs["units"] = str(units)
    if accuracy_s:
        dataset["time"].attrs["accuracy_s"] = accuracy_s
    if orbit:
        dataset["position"].attrs |= {"comment": "found from the views", "accuracy_m": np.ceil(orbit.error_m)}
    dataset.encoding["source"] = source.name
    return dataset


class _Frames:
    """The pulses of a file as (frame, pulse), which is the shape of its measurement."""

    def __init__(self, source: SourceFile, plan: schema.Mapping) -> None:
        self.source, self.plan = source, plan
        self.kind = next(key for key in ("slice_power", "sigma0", "signal") if getattr(plan, key))
        entry = getattr(plan, self.kind)
        described = source.described(entry)
        self.values = netcdf.numbers(source.name, described, limits=True)
        self.in_decibels = in_decibels(described) if entry.decibels is None else entry.decibels
        if self.in_decibels:
            check_decibels(source.name, described, self.values)
        self.time = np.array(NAT)
        if plan.time:
            self.time = source.times(plan.time, max(TIME_PRECISION_S, plan.time.accuracy_s or 0))
        self.shape = self.values.shape[:-1] if self.kind == "slice_power" else self.values.shape
        if len(self.shape) not in (1, 2) and not (len(self.shape) == 3 and plan.has_views):  # (row, cell, view)
            raise InputError(
                source.name, f"'{entry.variable}' has the shape {self.values.shape}; pulses need one or two dimensions"
            )
        if self.time.ndim == 1 and len(self.shape) == 2 and len(self.time) == self.shape[1] != self.shape[0]:
            self.values, self.shape = self.values.swapaxes(0, 1), self.shape[::-1]
        limits.check(source.name, "pulses", int(np.prod(self.shape)), limits.PULSES)
        self.index = np.broadcast_to(np.arange(self.shape[-1]), self.shape)  # of each pulse in its frame

    def pulses(self) -> Arrays:
        plan, source = self.plan, self.source
        columns = {"time": self._pulse_times(plan.time)} if plan.time else {}
        if plan.antenna_azimuth:
            columns["antenna_azimuth"] = self._azimuths(plan.antenna_azimuth, columns["time"])
        columns[self.kind] = self._measurement()
        if plan.slice_power and plan.slice_power.reversed:
            columns[self.kind] = columns[self.kind][..., ::-1]
        numbers = [("agc_gain", plan.agc_gain, "dB"), ("doppler_command", plan.doppler_command, "Hz")]
        if own := plan.geolocation:
            entries = own.latitude, own.longitude, own.incidence, own.azimuth
            numbers += [(*pair, "degree") for pair in zip((*REFERENCE, *REFERENCE_ANGLES), entries, strict=True)]
        columns |= {
            name: self._spread(entry.variable, source.numbers(entry, unit)) for name, entry, unit in numbers if entry
        }
        if (look := columns.get(REFERENCE_ANGLES[1])) is not None:  # an offset may have taken it past a whole turn
            columns[REFERENCE_ANGLES[1]] = np.where((look > 360) & (look <= 720), look - 360, look)
        if plan.beam and plan.beam.incidence_deg:
            columns["beam"] = _nearest_beams(plan.beam.incidence_deg, columns["reference_incidence_angle"])
        elif plan.beam or plan.antenna_azimuth:
            columns["beam"] = self._codes(plan.beam or schema.Code(constant=0))
        columns |= {name: self._codes(entry) for name in ("pulse_type", "mode") if (entry := getattr(plan, name))}
        pulses = {name: values.reshape(-1, *values.shape[len(self.shape) :]) for name, values in columns.items()}
        are_cells = len(self.shape) == 3 or isinstance(getattr(plan, self.kind).index, list)
        if plan.has_views and are_cells:  # a cell need not have all its views
            absent = np.isnan(self.values).ravel() & np.isnan(pulses[REFERENCE_ANGLES[0]])
            return {name: values[~absent] for name, values in pulses.items()} if absent.any() else pulses
        return pulses

    def _spread(self, name: str, values: np.ndarray) -> np.ndarray:
        """A value for each pulse, from one for each pulse, each frame, each place in the frame, or the whole file."""
        if values.ndim and values.shape == self.shape[: values.ndim]:
            values = values.reshape(*values.shape, *[1] * (len(self.shape) - values.ndim))
        elif values.shape != self.shape and values.shape == self.shape[::-1]:
            values = values.T
        elif values.shape == (np.prod(self.shape),):
            values = values.reshape(self.shape)
        try:
            return np.broadcast_to(values, self.shape).copy()
        except ValueError as error:
            raise InputError(
                self.source.name, f"'{name}' has the shape {values.shape}, and the pulses {self.shape}"
            ) from error

    def _pulse_times(self, entry: schema.PulseTime) -> np.ndarray:
        per_frame = self.time.size < np.prod(self.shape)
        spaced = entry.pulse_interval_s is not None or entry.pulses_fill_frame
        if per_frame != spaced and self.shape[-1] > 1 and not (per_frame and entry.accuracy_s):
            need = "each frame, so the mapping needs" if per_frame else "each pulse, so the mapping must not give"
            keys = "'time.pulse_interval_s' or 'time.pulses_fill_frame'"
            keys += ", or else 'time.accuracy_s'" if per_frame and not self.plan.antenna_azimuth else ""
            raise InputError(self.source.name, f"'{entry.variable}' has a time for {need} {keys}")
        interval = self._frame_period(entry) / self.shape[-1] if entry.pulses_fill_frame else entry.pulse_interval_s
        time = self._spread(entry.variable, self.time)
        return np.where(time == NAT, NAT, time + np.rint(self.index * (interval or 0) * SECOND).astype(np.int64))

    def _frame_period(self, entry: schema.PulseTime) -> float:
        """The mean of the ordinary steps from frame to frame, in seconds. Rounded times would bias their median."""
        time = self.time.ravel()
        steps = np.diff(time)[(time[1:] != NAT) & (time[:-1] != NAT)] / SECOND
        if not (steps := np.abs(steps[steps != 0])).size:
            raise InputError(
                self.source.name,
                f"'{entry.variable}' has no two successive frames to take the pulses' interval from; "
                "give 'time.pulse_interval_s' in place of 'time.pulses_fill_frame'",
            )
        usual = np.quantile(steps, 0.25, method="lower")
        return float(steps[np.abs(steps - usual) <= 0.6 * usual].mean())

    def _azimuths(self, entry: schema.Azimuth, time: np.ndarray) -> np.ndarray:
        angle = (
            self._spread(entry.variable, self.source.numbers(entry, "degree"))
            if entry.variable
            else entry.start_deg or 0
        )
        if entry.variable and (fills := bad_azimuths(np.asarray(angle))) is not None:  # which the turn would disguise
            angle = np.where(fills, np.nan, angle)
        angle = np.asarray(angle, float) + self.index * (entry.step_deg or 0)
        if entry.rate_deg_per_s is not None and (known := time[time != NAT]).size:
            origin = time[..., :1] if entry.variable else known[0]  # a variable gives each frame's start
            angle = angle + np.where(time == NAT, np.nan, (time - origin) / SECOND * entry.rate_deg_per_s)
        return (entry.zero_deg + (angle if entry.sense == "clockwise" else -angle)) % 360

    def _codes(self, entry: schema.Code) -> np.ndarray:
        if entry.pattern is not None:
            index = self.index if entry.restart else np.arange(self.index.size).reshape(self.shape)
            return np.array(entry.pattern, np.int8)[index % len(entry.pattern)]
        if entry.constant is not None:
            return np.full(self.shape, entry.constant, np.int8)
        stored = self._spread(entry.variable, self.source.integers(entry.variable, entry.bits, entry.index))
        if entry.values is None:
            return np.where((stored >= 0) & (stored < 128), stored, -1).astype(np.int8)
        codes = np.full(self.shape, -1, np.int8)
        for value, code in entry.values.items():
            codes[stored == value] = code
        return codes

    def _measurement(self) -> np.ndarray:
        entry: schema.Measurement = getattr(self.plan, self.kind)
        values = from_decibels(self.values) if self.in_decibels else self.values.copy()
        if self.kind == "sigma0" and np.mean((values < -1) & ~is_usual_fill(values)) > 0.25:
            raise InputError(
                self.source.name, f"'{entry.variable}' is mostly below -1, so it is not linear; set 'decibels = true'"
            )
        if entry.negative:
            values[self._spread(entry.negative.variable, self.source.test(entry.negative))] *= -1
        for test in entry.invalid:
            values[self._spread(test.variable, self.source.test(test))] = np.nan
        return values


def _nearest_beams(usual_deg: list[float], incidence: np.ndarray) -> np.ndarray:
    """For each pulse, the beam whose usual incidence is nearest to its own; -1 if none is near."""
    apart = np.abs(incidence[..., None] - np.array(usual_deg, np.float32))
    return np.where(apart.min(axis=-1) <= _NEAR_INCIDENCE, apart.argmin(axis=-1), -1).astype(np.int8)


def _series(
    source: SourceFile, time: np.ndarray, entry: schema.Variable, unit: str, width: tuple[int, ...] = ()
) -> np.ndarray:
    """A variable with one value, or one vector, for each of these times."""
    values = source.numbers(entry, unit).astype(float)
    if width and values.shape != (*time.shape, *width) and values.shape == (*width, *time.shape):
        values = np.moveaxis(values, 0, -1)
    if values.shape != (*time.shape, *width):
        raise InputError(source.name, f"'{entry.variable}' has the shape {values.shape}, and its times {time.shape}")
    return values.reshape(-1, *width)


def _ephemeris(source: SourceFile, plan: schema.Mapping, frame_time: np.ndarray, pulses: Arrays) -> Arrays:
    if (entry := plan.ephemeris) is None:
        return {}
    time = source.times(entry.time) if entry.time else frame_time

    def vectors(whole: Any, parts: list[Any], units: list[str]) -> np.ndarray:
        if whole:
            return _series(source, time, whole, units[0], (3,))
        return np.column_stack([_series(source, time, part, unit) for part, unit in zip(parts, units, strict=True)])

    if entry.latitude and not entry.height:
        track = GroundTrack(time.ravel(), *vectors(None, [entry.latitude, entry.longitude], ["degree"] * 2).T)
        time, position = orbit_over(source.name, track, pulses, (plan.time and plan.time.accuracy_s) or 0.0)
        arrays = {"position": position}
    elif entry.latitude:
        geodetic = vectors(None, [entry.latitude, entry.longitude, entry.height], ["degree", "degree", "m"])
        if not (geodetic[:, 2] > 50e3).any():
            raise InputError(
                source.name, "the spacecraft's height is under 50 km; give the mapping's height units = \"km\""
            )
        arrays = {"position": geodetic_to_earth_fixed(*geodetic.T)}
    else:
        arrays = {"position": vectors(entry.position, [entry.x, entry.y, entry.z], ["m"] * 3)}
    if entry.velocity or entry.vx:
        arrays["velocity"] = vectors(entry.velocity, [entry.vx, entry.vy, entry.vz], ["m s-1"] * 3)
    usable_fixes(Ephemeris(source.name, time.ravel(), arrays["position"]))  # refuses positions that are no orbit
    return arrays | {"ephemeris_time": time.ravel()}


def _attitude(source: SourceFile, plan: schema.Mapping, frame_time: np.ndarray) -> Arrays:
    if (entry := plan.attitude) is None:
        return {}
    time = source.times(entry.time, ATTITUDE_PRECISION_S) if entry.time else frame_time
    angles = {
        f"platform_{name}": _series(source, time, getattr(entry, name), "degree") for name in ("roll", "pitch", "yaw")
    }
    return angles | {"attitude_time": time.ravel()}


def _platform(source: SourceFile, plan: schema.Mapping) -> Any:
    """The platform that the mapping names, or that the file does by a code or an attribute; or None."""
    if not isinstance(entry := plan.platform, schema.Platform):
        return entry or netcdf.attribute(source.attrs, "platform", "platform_short_name", "satellite_name")
    codes = source.numbers(schema.Variable(variable=entry.variable))
    held = np.unique(codes[np.isfinite(codes)]).astype(int).tolist()
    names = [entry.values[code] for code in held if code in entry.values] or [f"satellite {code}" for code in held]
    if len(names) == 1 < len(held):
        warn(source.name, f"'{entry.variable}' holds {held[:5]}; all is taken for {names[0]}, and the rest for damage")
    if len(names) > 1:
        raise InputError(source.name, f"joins the platforms {' and '.join(names[:5])}; keep them apart")
    return names[0] if names else None


def _instrument(given: InstrumentLike | None, source: SourceFile, plan: schema.Mapping, path: Path) -> dict[str, str]:
    """The attribute by which the granule carries its instrument, if it has one."""
    if given is not None:
        instrument = load_instrument(given)
    elif isinstance(plan.instrument, dict):
        instrument = instrument_from_table(plan.instrument, path)
    elif plan.instrument:
        instrument = load_instrument(built_in_name(plan.instrument) or path.parent / plan.instrument)
    else:
        return {}
    table = instrument_table(instrument)
    if given is None and (entry := plan.footprint_km):
        lengths = source.numbers(entry, "m")
        sizes = np.unique(lengths[lengths > 0]) / 1e3
        if len(sizes) > 1:
            raise InputError(source.name, f"joins footprints of {sizes[0]:g} and {sizes[-1]:g} km; keep them apart")
        if sizes.size:
            table["beams"] = [beam | {"footprint_km": float(sizes[0])} for beam in table["beams"]]
            instrument_from_table(table, Path(source.name))  # refuses a size that is none
        else:
            warn(source.name, f"'{entry.variable}' is missing, so the footprint is that of the mapping's instrument")
    return {"hy2jax_instrument": tomli_w.dumps(table)}
