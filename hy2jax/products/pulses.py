"""Level 1B as wind cells need it: a light survey of each granule, and then the pulses of one stretch of time."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError, warn
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.packing import in_decibels
from hy2jax.io.level1a import is_level1a
from hy2jax.io.outputs.level1b import Columns, check_omitted, is_level1b, measurement_name, read_columns
from hy2jax.io.timescales import NAT, SECOND
from hy2jax.products.batch import SAME_PULSE_NS

_PART = 1 << 18  # pulses that are read at a time
_TRACK_STEP = 16 * SECOND
_NEEDED = ("time", "beam", "sigma0", "incidence_angle", "azimuth_angle")
_KP = ("kp", "snr", "kp_a", "kp_b", "kp_c")
_PLACE = ("latitude", "longitude", "land_fraction")
_CENTROID = tuple(f"centroid_{name}" for name in _PLACE)
_TRACK = ("subsatellite_latitude", "subsatellite_longitude")


@dataclass(frozen=True)
class Survey:
    """What is kept of a granule between its two readings. Times are TAI nanoseconds."""

    source: netcdf.Source
    attrs: dict[str, Any]
    beams: tuple[tuple[int, str], ...]  # the index and polarisation of the inner beam, and of the outer
    parts: list[tuple[slice, int, int]]  # runs of pulses, with their earliest and latest times
    track: Columns  # a few of the sub-satellite points

    @property
    def name(self) -> str:
        return netcdf.source_name(self.source)


def survey(source: netcdf.Source, needs_land: bool) -> Survey:
    """Check that a granule can give wind cells, and note its times and its track."""
    name = netcdf.source_name(source)
    with netcdf.opened(source) as dataset:
        needed = (*_NEEDED, *["land_fraction"] * needs_land)
        check_omitted(dataset, "`cells`", (*_PLACE[:2], *needed, *_TRACK), (*_KP, *_CENTROID))
        parts = timed_parts(dataset, needed, "wind cells need")
        return Survey(source, dict(dataset.attrs), _beams(name, dataset.attrs), parts, _track(name, dataset))


def timed_parts(dataset: xr.Dataset, needed: Sequence[str], who_needs: str) -> list[tuple[slice, int, int]]:
    """Check that this is Level 1B with the `needed` variables; return runs of pulses, with their spans in TAI."""
    name = netcdf.source_name(dataset)
    if not is_level1b(dataset):
        if is_level1a(dataset) and netcdf.find(dataset, "quality_flag") is None:
            raise InputError(name, "is Level 1A; run `hy2jax process` on it first")
        lacking = [key for key in ("latitude", "longitude", "quality_flag") if netcdf.find(dataset, key) is None]
        raise InputError(name, f"is not Level 1B: it has no variable '{lacking[0]}'")
    if measurement_name(dataset) == "signal":
        raise InputError(name, f"holds a signal, but {who_needs} sigma0")
    time = netcdf.require(dataset, "time")
    for wanted in needed:
        if time.ndim != 1 or netcdf.require(dataset, wanted).dims != time.dims:
            raise InputError(name, f"is not Level 1B: '{wanted}' does not hold one value for each pulse")
    limits.check(name, "pulses", time.size, limits.PULSES)
    parts = []
    for part in _parts(time.size):
        stamps = netcdf.tai_times(name, time[part])
        if (stamps := stamps[stamps != NAT]).size:
            parts.append((part, int(stamps.min()), int(stamps.max())))
    return parts


def joined_track(tracks: Sequence[Columns]) -> Columns:
    """The first and last point in each step of time, which are the same however the pulses were cut into granules."""
    track = _joined(tracks)
    order = np.argsort(track["time"], kind="stable")
    changes = np.flatnonzero(np.diff(track["time"][order] // _TRACK_STEP))
    kept = np.unique([0, *changes, *(changes + 1), len(order) - 1]) if order.size else order
    return {name: values[order[kept]] for name, values in track.items()}


def pulses_between(surveys: Sequence[Survey], start: int, stop: int, max_land: float) -> Columns:
    """The usable pulses with little enough land, each once; empty if there are none.

    `outer` tells the beams apart, and a pulse's variance is `square * sigma0**2 + linear * sigma0 + constant`.
    """
    found = []
    for number, granule in enumerate(surveys):
        if parts := [part for part, first, last in granule.parts if first <= stop and last >= start]:
            with netcdf.opened(granule.source) as dataset:
                for part in parts:
                    pulses = _read(granule, dataset, part, (start, stop), max_land)
                    found.append(pulses | {"granule": np.full(len(pulses["time"]), number, np.int32)})
    pulses = _joined(found) if found else {}
    return _each_once(pulses) if pulses and pulses["time"].size else {}


def _parts(count: int) -> list[slice]:
    return [slice(first, first + _PART) for first in range(0, max(count, 1), _PART)]


def _joined(pieces: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _beams(source: str, attrs: Mapping[str, Any]) -> tuple[tuple[int, str], ...]:
    if "hy2jax_instrument" not in attrs:
        return (0, "unknown"), (1, "unknown")
    try:
        table = tomllib.loads(str(attrs["hy2jax_instrument"]))["beams"]
        order = sorted(range(len(table)), key=lambda index: table[index]["look_deg"])
    except (tomllib.TOMLDecodeError, KeyError, TypeError) as error:
        raise InputError(source, "has an attribute 'hy2jax_instrument' that describes no beams") from error
    if len(order) > 2:
        raise InputError(source, f"has {len(order)} beams, but a wind cell holds only an inner and an outer one")
    return tuple((index, table[index].get("polarization") or "unknown") for index in order)


def _track(source: str, dataset: xr.Dataset) -> Columns:
    """The sub-satellite points, which are given for each pulse or else on a time axis of their own."""
    latitude, longitude = (netcdf.require(dataset, name) for name in _TRACK)
    clocks = [dataset[name] for name in dataset.variables if netcdf.plain(name).endswith("time")]
    time = next((clock for clock in clocks if clock.dims == latitude.dims == longitude.dims), None)
    if time is None:
        raise InputError(source, "has no time for its 'subsatellite_latitude' and 'subsatellite_longitude'")
    pieces = []
    for part in _parts(time.size):
        piece = {
            "time": netcdf.tai_times(source, time[part]),
            "latitude": netcdf.numbers(source, latitude[part], "degree"),
            "longitude": netcdf.numbers(source, longitude[part], "degree"),
        }
        known = np.isfinite(piece["latitude"] + piece["longitude"]) & (piece["time"] != NAT)
        pieces.append(joined_track([{name: values[known] for name, values in piece.items()}]))
    return joined_track(pieces)


def _read(granule: Survey, dataset: xr.Dataset, part: slice, span: tuple[int, int], max_land: float) -> Columns:
    """The one reading of Level 1B's pulses. Place and land are the centroid's, or without one the boresight's."""
    source, time = granule.name, netcdf.require(dataset, "time")
    chosen = dataset.isel({time.dims[0]: part})
    columns = read_columns(chosen, *_NEEDED[1:], *_KP, "land_fraction", *_CENTROID)
    columns["time"] = netcdf.tai_times(source, time[part])
    unknown = np.full(len(columns["time"]), np.nan, np.float32)
    for name in _PLACE:
        centroid = columns.get(f"centroid_{name}", unknown)
        columns[name] = np.where(np.isnan(centroid), columns.get(name, unknown), centroid)
    used = columns["usable"] & (columns["time"] >= span[0]) & (columns["time"] <= span[1])
    if (lost := np.count_nonzero(used & np.isnan(columns["sigma0"]))) and in_decibels(
        netcdf.require(dataset, "sigma0")
    ):
        warn(source, f"{lost:,} usable pulses have no sigma0 in dB, as negative ones cannot; calm seas will read high")
    if used.any() and (columns["incidence_angle"][used] < np.pi / 2).all():
        raise InputError(source, "'incidence_angle' stays under 1.6, as radians do; if it is in them, set its units so")
    used &= np.isfinite(columns["sigma0"] + columns["incidence_angle"] + columns["azimuth_angle"])
    used &= (columns["land_fraction"] <= max_land) | (max_land >= 1)
    if not np.isin(columns["beam"][used], [index for index, _ in granule.beams]).all():
        raise InputError(source, "has usable pulses of a beam that is neither the inner nor the outer one")
    pulses = {name: columns[name][used] for name in ("time", *_NEEDED[2:], *_PLACE)}
    pulses["outer"] = columns["beam"][used] != granule.beams[0][0]
    return pulses | _variance_terms(pulses["sigma0"], *(columns.get(name, unknown)[used] for name in _KP))


def _variance_terms(sigma0: np.ndarray, kp: np.ndarray, snr: np.ndarray, *terms: np.ndarray) -> Columns:
    """Kp² = A + B/SNR + C/SNR² as a polynomial in sigma0. Without A, B and C, only Kp's own value is known."""
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = sigma0 / snr  # the sigma0 that is as strong as the noise
    split = np.isfinite(noise + sum(terms))
    return {
        "square": np.where(split, terms[0], 0),
        "linear": np.where(split, terms[1] * noise, 0),
        "constant": np.where(split, terms[2] * noise**2, (kp * sigma0) ** 2),
    }


def _each_once(pulses: Columns) -> Columns:
    """Of a pulse that several granules hold, the copy in the earliest granule."""
    if (np.diff(pulses["time"]) >= SAME_PULSE_NS).all():
        return pulses
    order = np.lexsort((pulses["time"], pulses["outer"]))
    time, outer, granule, latitude = (pulses[name][order] for name in ("time", "outer", "granule", "latitude"))
    repeats = (np.diff(time) < SAME_PULSE_NS) & (outer[1:] == outer[:-1])
    repeats &= (np.diff(granule) != 0) | (np.diff(latitude) == 0)
    kept = np.sort(np.minimum.reduceat(order, np.flatnonzero(np.append(True, ~repeats))))
    return {name: values[kept] for name, values in pulses.items()}
