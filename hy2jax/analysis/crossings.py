"""The paper's coast-crossing check as a number. It shares no model, loss or weights with the pointing fit.

Along each beam's scan, the measurement passes half-way between its land and sea levels where the footprint's centre
crosses the coast. The distance from that place to the mapped coastline is the location error across the coast.
Crossings are sought at the mapped coast, which favours those with small errors. So the smooth shift that they show is
taken out of the places and they are sought again, until the shift settles.
A fixed beam makes no scan but a grid of nodes, which is followed along both its rows and its columns.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import map_coordinates

from hy2jax.analysis.lines import JITTER, LEAST_SPACING, SAMPLES, down_columns, scan_order, spacing_of
from hy2jax.errors import InputError
from hy2jax.granule.scan.azimuths import short_way
from hy2jax.io.arrays import netcdf
from hy2jax.io.outputs.level1b import Columns, check_omitted, measurement_name, read_columns
from hy2jax.level1b.landmap import land_map
from hy2jax.model.corrections import SUMMED_SLICES
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.grid import Raster

_MOST_SPACING = 100e3  # m; eight samples that are sparser reach from one coast to the next
_MAP_SIZE = (5e3, 5e3)  # blurs the mask by 3 km
_POWERS = ("total_power", "noise_power", "calibration_power")
_CENTROID = ("centroid_latitude", "centroid_longitude")
_AZIMUTHS = ("azimuth_angle", "antenna_azimuth")
_COAST_M = 1000e3  # the length of coast whose crossings share the scene's own error, in a grid
_SUBSTEPS = 8
_FEWEST = 5
_FEWEST_FOR_HARMONICS = 30
_MOST_ROUNDS = 20
_SETTLED = 0.5  # of the shift's own error; a smaller step ends the rounds
_LIKELY_SHIFT = 30e3  # m; holds back only the terms that the crossings do not measure


@dataclass(frozen=True)
class CoastCheck:
    """`median_m` includes the scene's own scatter, nearly 3 km on HY-2. `systematic_m` averages that out."""

    crossings: int
    median_m: float  # of the distance between the measured and the mapped coast
    systematic_m: float  # rms of the location error that is a smooth function of beam and antenna azimuth
    systematic_error_m: float  # what the scatter alone would give for that


class _Crossings(NamedTuple):
    distance: np.ndarray  # m; how far inland the measured coast lies
    inland: np.ndarray  # which way that is: east, north
    sample: np.ndarray


class _Reading(NamedTuple):
    """What one beam shows. The mean squares are NaN if it has too few crossings, or no azimuths."""

    distance: np.ndarray
    square: float = np.nan  # of the smooth shift
    noise: float = np.nan  # of that shift's error
    in_lines: bool = True  # whether its pulses follow each other closely enough to be searched


def coast_check(level1b: netcdf.Source, *, land_mask: netcdf.Source | None = None) -> CoastCheck:
    """Measure the location error of any Level 1B against the coastline, equatorward of 60 degrees.

    Args:
        level1b: A Level 1B file or dataset.
        land_mask: A netCDF file or dataset that runs from 0 for water to 1 for land. By default, the built-in mask.

    Returns:
        The number of `crossings`, their `median_m` distance from the mapped coast, the rms `systematic_m` of the
        location error, and the `systematic_error_m` that scatter alone would give for it.
    """
    with netcdf.opened(level1b) as dataset:
        is_summed = netcdf.attribute(dataset.attrs, "sigma0_from") == SUMMED_SLICES  # which see a part of the footprint
        helpful = (*_AZIMUTHS, *_POWERS, *(_CENTROID if is_summed else ()))
        check_omitted(dataset, "the coast check", ("latitude", "longitude", measurement_name(dataset)), helpful)
        columns = read_columns(dataset, "measurement", "beam", "antenna_azimuth", "azimuth_angle", *_POWERS)
        if is_summed:
            centroids = read_columns(dataset, *_CENTROID)
            columns |= {name.removeprefix("centroid_"): centroids[name] for name in _CENTROID if name in centroids}
            columns["usable"] &= np.isfinite(columns["latitude"])
        with suppress(InputError):  # the times only help to put the pulses in order
            columns = read_columns(dataset, "time") | columns
    if set(_POWERS) <= set(columns):  # all slices see the whole footprint; the summed ones follow the assumed range
        total, noise, calibration = (columns[name] for name in _POWERS)
        columns["measurement"] = (total - noise) / calibration
    raster = land_map(land_mask, _MAP_SIZE).raster
    usable = columns["usable"] & np.isfinite(columns["measurement"]) & (np.abs(columns["latitude"]) < 60)
    if set(_AZIMUTHS) <= set(columns):
        usable &= np.isfinite(sum(columns[name] for name in _AZIMUTHS))
    beam = columns.get("beam", np.zeros(len(usable)))
    found = [_read_beam(raster, columns, np.flatnonzero(usable & (beam == index))) for index in np.unique(beam[usable])]
    distances = np.concatenate([np.zeros(0), *(part.distance for part in found)])
    if len(distances) < _FEWEST:
        cause = _why_so_few(_land(raster, _unit_vectors(columns, np.flatnonzero(usable))), found)
        raise InputError(
            netcdf.source_name(level1b),
            f"has {len(distances)} clean coast crossing(s); the check needs {_FEWEST}. {cause}",
        )
    fits = [(len(part.distance), part.square, part.noise) for part in found if np.isfinite(part.square)]
    counts, squares, noises = np.reshape(fits, (-1, 3)).T
    fitted = counts.sum() or np.nan
    return CoastCheck(
        len(distances),
        float(np.median(np.abs(distances))),
        *(float(np.sqrt(counts @ part / fitted)) for part in (squares, noises)),
    )


def _why_so_few(land: np.ndarray, found: list[_Reading]) -> str:
    """A sentence on why there are so few crossings, from the mask at the usable pulses and what each beam showed."""
    if not land.size:
        return "It has no usable pulse within 60 degrees of the equator; beyond that, ice hides the coasts"
    for surface, other in (("land", land > 0.45), ("the sea", land < -0.45)):
        if other.mean() < 1e-3:
            return f"Within 60 degrees of the equator, next to none of its usable pulses lies on {surface}"
    if not any(part.in_lines for part in found):
        return (
            "Its pulses do not follow each other along a scan or a grid's rows, with one direction of look and under "
            f"{_MOST_SPACING / 1e3:.0f} km apart; `fit-pointing` needs no order"
        )
    return (
        f"A crossing takes {SAMPLES} pulses in a line over a straight coast, with a steady level on either side; "
        "give a longer granule, or use `fit-pointing`"
    )


def _read_beam(raster: Raster, columns: Columns, index: np.ndarray) -> _Reading:
    """Find the crossings of these pulses and the shift that they show, by turns."""
    places = _unit_vectors(columns, index)
    order = scan_order(columns, index, places)
    index, places, is_fixed = index[order], places[order], False
    spacing = spacing_of(places, 1)
    if "antenna_azimuth" in columns:
        azimuth = columns["antenna_azimuth"][index].astype(float)
        if len(index) > 1 and np.median(np.abs(short_way(np.diff(azimuth)))) > JITTER:
            spacing = np.inf  # as when a cell's views, fore and aft, come by turns
        if is_fixed := np.ptp(short_way(azimuth - azimuth[0])) < JITTER:
            order = np.append(np.arange(len(index)), down_columns(places, spacing))
            index, places = index[order], places[order]
    if spacing > _MOST_SPACING / MEAN_RADIUS:
        return _Reading(np.zeros(0), in_lines=False)
    stride = int(np.ceil(LEAST_SPACING / MEAN_RADIUS / max(spacing, 1e-9)))
    index, places, spacing = index[::stride], places[::stride], spacing * stride
    values = columns["measurement"][index]
    if not set(_AZIMUTHS) <= set(columns):
        return _Reading(_crossings(raster, places, values, spacing).distance)
    look, scan = (np.radians(columns[name][index], dtype=float) for name in _AZIMUTHS)
    turn = np.stack([np.sin(look), np.cos(look), np.cos(look), -np.sin(look)], -1).reshape(-1, 2, 2)
    directions = turn @ _east_north(places)  # along the look, and across it
    harmonics = np.column_stack([np.ones(len(scan)), np.cos(scan), np.sin(scan)]) * [1, not is_fixed, not is_fixed]
    terms, reading = np.zeros((2, 3)), _Reading(np.zeros(0))
    for _ in range(_MOST_ROUNDS):
        shift = harmonics @ terms.T
        moved = places - np.einsum("nd,ndc->nc", shift, directions) / MEAN_RADIUS
        distance, inland, sample = _crossings(raster, moved, values, spacing)
        if len(sample) < _FEWEST:
            return reading if len(reading.distance) else _Reading(distance)
        inland = np.einsum("ndk,nk->nd", turn[sample], inland)
        distance = distance + np.sum(inland * shift[sample], axis=1)
        coasts = _same_coast(places[sample]) if is_fixed else np.zeros((len(sample), 0))
        before, (terms, noise) = terms, _smooth_shift(distance, inland, harmonics[sample], coasts)
        square, step = (np.mean(np.sum((harmonics[sample] @ own.T) ** 2, axis=1)) for own in (terms, terms - before))
        reading = _Reading(distance, square, noise)
        if step < _SETTLED**2 * noise:
            break
    return reading


def _unit_vectors(columns: Columns, index: np.ndarray) -> np.ndarray:
    latitude, longitude = (np.radians(columns[name][index], dtype=float) for name in ("latitude", "longitude"))
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)


def _east_north(vectors: np.ndarray) -> np.ndarray:
    east = np.cross([0, 0, 1], vectors)
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    return np.stack([east, np.cross(vectors, east)], axis=1)


def _land(raster: Raster, vectors: np.ndarray) -> np.ndarray:
    """The mask less one half, at unit vectors; NaN off the map."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    row = (np.arctan2(z, np.hypot(x, y)) - raster.south) / raster.row_step
    column = (np.arctan2(y, x) - raster.west) % (2 * np.pi) / raster.column_step
    return map_coordinates(raster.values, [row, column], np.float32, order=1, cval=np.nan) / 255 - 0.5


def _zero(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row changes sign, as a fractional index, and whether it does so exactly once."""
    changes = np.diff(values > 0, axis=1)
    at = changes.argmax(axis=1)
    before, after = (values[np.arange(len(values)), at + ahead] for ahead in (0, 1))
    return at + before / np.where(before == after, 1, before - after), changes.sum(axis=1) == 1


def _along(points: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Each row of points at its (row, any) fractional indices."""
    whole = np.clip(at.astype(int), 0, SAMPLES - 2)
    low, high = (np.take_along_axis(points, (whole + ahead)[..., None], axis=1) for ahead in (0, 1))
    return low + (high - low) * (at - whole)[..., None]


def _crossings(raster: Raster, vectors: np.ndarray, measurement: np.ndarray, spacing: float) -> _Crossings:
    """The clean crossings of a straight coast by one beam's samples, which are usually `spacing` radians apart."""
    if len(vectors) < SAMPLES:
        return _Crossings(np.zeros(0), np.zeros((0, 2)), np.zeros(0, int))
    mapped = sliding_window_view(_land(raster, vectors), SAMPLES)
    side = np.sign(mapped[:, :1])
    clean = (mapped[:, :3] * side > 0.45).all(axis=1) & (mapped[:, -3:] * side < -0.45).all(axis=1)
    window = np.flatnonzero(clean & (mapped[:, 3] * mapped[:, 4] < 0))[:, None] + np.arange(SAMPLES)
    points, values = vectors[window], measurement[window]
    first, last = values[:, :2].mean(axis=1, keepdims=True), values[:, -2:].mean(axis=1, keepdims=True)
    flat = np.maximum(np.ptp(values[:, :2], axis=1), np.ptp(values[:, -2:], axis=1)) < 0.3 * np.abs(first - last)[:, 0]
    unbroken = np.linalg.norm(np.diff(points, axis=1), axis=2).max(axis=1, initial=0) < 2.5 * spacing
    seen, seen_once = _zero(values - (first + last) / 2)
    steps = np.broadcast_to(
        np.arange((SAMPLES - 1) * _SUBSTEPS + 1) / _SUBSTEPS, (len(points), (SAMPLES - 1) * _SUBSTEPS + 1)
    )
    drawn, drawn_once = _zero(_land(raster, _along(points, steps)))
    measured, coast = (_along(points, at[:, None])[:, 0] for at in (seen, drawn / _SUBSTEPS))
    axes = _east_north(coast)
    # The coast's direction over a footprint's width, from the mask on a ring around the crossing.
    ring = np.exp(2j * np.pi * np.arange(16) / 16)
    around = np.column_stack([ring.real, ring.imag])
    inland = _land(raster, coast[:, None] + around @ axes * 12e3 / MEAN_RADIUS) @ around / 16
    straight = np.linalg.norm(inland, axis=1) > 0.26  # a straight coast gives 0.31
    inland /= np.maximum(np.linalg.norm(inland, axis=1, keepdims=True), 1e-9)
    distance = MEAN_RADIUS * np.einsum("nk,nkc,nc->n", inland, axes, measured - coast)
    good = flat & unbroken & seen_once & drawn_once & straight
    return _Crossings(distance[good], inland[good], window[good, SAMPLES // 2])


def _same_coast(places: np.ndarray) -> np.ndarray:
    """Which stretch of coast each of these unit vectors lies on, as (place, stretch) of ones and zeros."""
    stretch = np.unique(np.floor(places * (MEAN_RADIUS / _COAST_M)), axis=0, return_inverse=True)[1].ravel()
    return np.eye(stretch.max() + 1)[stretch]


def _smooth_shift(
    distance: np.ndarray, inland: np.ndarray, harmonics: np.ndarray, coasts: np.ndarray
) -> tuple[np.ndarray, float]:
    """The best shift along and across the look, as (2, 3) terms of the `harmonics`, and its error's mean square.

    `inland` is given along and across the look too. A further term takes up any bias toward the land or the sea. So
    does one for each column of `coasts`, which may be as large as the scatter: a grid meets few coasts, and each often.
    """
    count = len(distance)
    harmonics = harmonics * [1, *[count >= _FEWEST_FOR_HARMONICS] * 2]
    design = np.column_stack([harmonics * inland[:, :1], harmonics * inland[:, 1:], np.ones(count), coasts])
    weight, scatter = np.ones(count), 1.4826 * np.median(np.abs(distance)) + 1
    for _ in range(8):
        priors = np.r_[np.full(7, (scatter / _LIKELY_SHIFT) ** 2), np.ones(coasts.shape[1])]
        inverse = np.linalg.inv((design.T * weight) @ design + np.diag(priors))
        terms = inverse @ (design.T @ (weight * distance))
        scatter = 1.4826 * np.median(np.abs(distance - design[:, :7] @ terms[:7])) + 1
        weight = np.minimum(1, 2 * scatter / (np.abs(distance - design @ terms) + 1e-9))
    mean_square = np.kron(np.eye(2), harmonics.T @ harmonics / count)
    return terms[:6].reshape(2, 3), float(scatter**2 * np.sum(mean_square * inverse[:6, :6]))
