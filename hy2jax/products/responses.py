"""A granule's measurements near a grid, each with its response: the weight that it gives to the ground."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.granule.prepared import Granule
from hy2jax.granule.rows import WIDTH
from hy2jax.level1b.inputs import Settings
from hy2jax.level1b.kernels import Shared
from hy2jax.model.ellipsoid import AXES_SQUARED, EQUATORIAL_RADIUS, POLAR_RADIUS
from hy2jax.model.geolocation import Pulse, locate
from hy2jax.model.land import ground_ellipse
from hy2jax.model.measurement import ProducersSigma0, measure
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.slices import measured_patch, slice_backscatter
from hy2jax.products.ease import Grid

LEAST_SHARE = 0.03  # of the echo, for a slice to be used
_BATCH, _CPU_PART = 1 << 16, 1 << 11  # pulses that are held, and computed, at a time


class Measurements(NamedTuple):
    """Slices or whole pulses. A response is a Gaussian, with its centre and covariance in the grid's pixels."""

    beam: np.ndarray
    value: np.ndarray
    weight: np.ndarray  # a slice's share of its pulse's echo; 1 for a whole pulse
    incidence: np.ndarray  # degrees
    row: np.ndarray
    column: np.ndarray
    row_variance: np.ndarray
    column_variance: np.ndarray
    covariance: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Measurements":
        return Measurements(*(values[index] for values in self))


class _Ground(NamedTuple):
    """What the model gives for each measurement of a pulse. Vectors are Earth-fixed, in metres."""

    value: Value
    weight: Value  # 0 where the measurement is not to be used
    incidence: Value
    centre: Value
    along: Value  # one standard deviation along each of two axes
    across: Value


def measurements(
    granule: Granule, wanted: np.ndarray, grid: Grid, settings: Settings
) -> Iterator[tuple[Measurements, np.ndarray]]:
    """In batches, the measurements of the `wanted` pulses that are centred on the grid; and the pulse of each."""
    if not granule.has_rays:
        yield from _at_own_places(granule, np.flatnonzero(wanted), grid)
        return
    data, runtime = granule.level1a, settings.runtime
    middle, radius = _cap_around(grid)
    near = np.flatnonzero(wanted & _in_sight(granule, middle, radius))
    shared = Shared(granule.instrument, granule.corrections, granule.track, surface=granule.surface)
    kind = "slices" if data.read_power else "sigma0" if data.signal is None else "signal"
    size = min(runtime.rows * WIDTH, runtime.part_size(_CPU_PART), _BATCH)
    for start in range(0, len(near), _BATCH):
        index = near[start : start + _BATCH]
        given = granule.echo_and_noise(index) if kind == "slices" else (getattr(data, kind)[index].astype(float),)
        ground = runtime.map(_ground, shared, (granule.pulses(index), *given), size, model=settings.model, kind=kind)
        used = np.nonzero((ground.weight > 0) & np.isfinite(ground.value))
        centre = ground.centre[used]
        close = centre @ middle >= np.cos(radius) * np.linalg.norm(centre, axis=1)
        used = used[0][close], used[1][close]
        found = _on_grid(grid, data.beam[index[used[0]]], _Ground(*(values[used] for values in ground)))
        if (inside := _is_inside(grid, found)).any():
            yield found.take(inside), index[used[0][inside]]


def _at_own_places(granule: Granule, index: np.ndarray, grid: Grid) -> Iterator[tuple[Measurements, np.ndarray]]:
    """These pulses of a granule of places alone, as points with the producer's own values."""
    data, ones = granule.level1a, np.ones(len(index), np.float32)
    value, incidence = (
        ones * (np.nan if values is None else values[index].astype(np.float32))
        for values in (data.sigma0 if data.signal is None else data.signal, data.reference_incidence_angle)
    )
    latitude, longitude = (values[index].astype(float) for values in data.places)
    pixel = grid.row_column(latitude, (longitude + 180) % 360 - 180)
    found = Measurements(data.beam[index], value, ones, incidence, *pixel, *[0 * ones] * 3)
    if (inside := _is_inside(grid, found)).any():
        yield found.take(inside), index[inside]


def _is_inside(grid: Grid, found: Measurements) -> np.ndarray:
    inside = (np.abs(found.row - (grid.rows - 1) / 2) <= grid.rows / 2) & np.isfinite(found.covariance)
    return inside & (grid.wraps | (np.abs(found.column - (grid.columns - 1) / 2) <= grid.columns / 2))


def _ground(shared: Shared, batch: tuple, model: str, kind: str) -> _Ground:
    instrument, corrections, track = shared[:3]

    def one_pulse(pulse: Pulse, value: Array, noise: Array | None = None) -> _Ground:
        cell = locate(instrument, corrections, track, pulse, model, surface=shared.surface)
        if noise is not None:
            slices = slice_backscatter(instrument, corrections, track, cell, pulse, value, noise, model=model)
            ellipse, incidence, value = slices.patch.ellipse, slices.patch.incidence, slices.sigma0
            weight = jnp.where(slices.valid & (slices.patch.share >= LEAST_SHARE), slices.patch.share, 0)
        else:
            given = ProducersSigma0(value) if kind == "sigma0" else None
            found = measure(instrument, corrections, track, cell, pulse, given, model)
            value = value if given is None else found.sigma0
            if found.nominal is None:
                ellipse, incidence, weight = ground_ellipse(instrument, cell, pulse), cell.incidence, cell.valid * 1.0
            else:
                patch = measured_patch(instrument, cell, pulse, found.nominal, model)
                ellipse, incidence, weight = patch.ellipse, patch.incidence, (patch.valid & found.valid) * 1.0
        scalars = (jnp.atleast_1d(values) for values in (value, weight, jnp.degrees(incidence)))
        return _Ground(*scalars, *(jnp.atleast_2d(vector.stacked()) for vector in ellipse[:3]))

    return jax.vmap(one_pulse)(*batch)


def _cap_around(grid: Grid) -> tuple[np.ndarray, float]:
    """The direction of the middle, and the angular radius, of a circle on the Earth that holds the grid."""
    latitude, longitude = np.radians(grid.latitude_longitude(most=17))
    if grid.wraps or not np.isfinite(latitude + longitude).all():
        return np.array([0.0, 0.0, 1.0]), np.pi
    points = np.stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1
    )
    radius = np.arccos(np.clip(points @ points[8, 8], -1, 1)).max()
    return points[8, 8], min(1.1 * radius + 0.01, np.pi)  # with room for the sampling and the Earth's flattening


def _in_sight(granule: Granule, middle: np.ndarray, radius: float) -> np.ndarray:
    """The pulses sent while any of the circle is above the spacecraft's horizon, wherever the antenna points."""
    position = np.asarray(granule.track.state)[: len(granule.knots.times), 0, :3]
    distance = np.maximum(np.linalg.norm(position, axis=1), EQUATORIAL_RADIUS)
    seen = np.arccos(np.clip(position @ middle / distance, -1, 1)) <= radius + np.arccos(POLAR_RADIUS / distance)
    return seen[granule.knots.of(granule.seconds)[0]]


def _on_grid(grid: Grid, beam: np.ndarray, ground: _Ground) -> Measurements:
    def pixel_of(point: Value) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = np.transpose(point).astype(float)
        latitude = np.arctan2(z * AXES_SQUARED, np.hypot(x, y))
        return grid.row_column(np.degrees(latitude), np.degrees(np.arctan2(y, x)))

    row, column = pixel_of(ground.centre)
    with np.errstate(invalid="ignore"):  # a polar grid has no place for the other pole
        ends = [pixel_of(ground.centre + axis) for axis in (ground.along, ground.across)]
        down, right = (
            np.stack([end[0] - row for end in ends]),
            np.stack([grid.short_way(end[1] - column) for end in ends]),
        )
        spread = (down * down).sum(axis=0), (right * right).sum(axis=0), (down * right).sum(axis=0)
    value, weight, incidence, *spread32 = (np.asarray(values, np.float32) for values in (*ground[:3], *spread))
    return Measurements(beam, value, weight, incidence, row, column, *spread32)
