"""A source file and a mapping, to a Level 1A dataset."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray as xr

from hy2jax.errors import InputError, warn
from hy2jax.granule.navigation.orbit import usable_fixes
from hy2jax.importer import mapping as schema
from hy2jax.importer.frames import Arrays, Frames
from hy2jax.importer.source import SourceFile, open_source
from hy2jax.importer.subsatellite import GroundTrack, orbit_over
from hy2jax.importer.views.orbit import orbit_from_views
from hy2jax.io.arrays import netcdf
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
    Ephemeris,
)
from hy2jax.io.level1a_dataset import build_level1a
from hy2jax.io.orbits.ephemeris import geodetic_to_earth_fixed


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
        frames = Frames(source, plan)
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
