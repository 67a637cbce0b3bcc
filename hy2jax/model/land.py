"""The share of a footprint that is land: differentiable, anywhere on Earth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.model import antenna
from hy2jax.model.ellipsoid import EQUATORIAL_RADIUS, POLAR_RADIUS, latitude_longitude
from hy2jax.model.footprint import echo_of, footprint_of, lean_with, slice_edge
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.grid import Raster
from hy2jax.model.numerics.fastmath import Value, normal_cdf, safe_sqrt
from hy2jax.model.numerics.fusion import keep
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.vector import Vector

SEA, LAND, COAST, UNMAPPED = 0, 1, 2, 3
NODE_REACH = 2.7  # standard deviations from the centre to the farthest node along an axis
_CHUNK = 128


class LandMap(NamedTuple):
    """A land mask, from 0 to 255, that is already blurred by a Gaussian, so that few samples of it are needed."""

    raster: Raster
    blur: Value  # that Gaussian's standard deviation, m
    surroundings: Raster  # SEA, LAND, COAST or UNMAPPED, for all ground within `reach`
    reach: Value  # m


class Ellipse(NamedTuple):
    """A nearly Gaussian weight on the ground: its mean, and one standard deviation along each axis, in metres."""

    centre: Vector
    along: Vector
    across: Vector
    skew: Value  # in the direction of `along`


def ground_ellipse(
    instrument: Instrument,
    cell: Cell,
    pulse: Pulse,
    slices: tuple[Value, Value] | None = None,
    sigma0_slope: Value = 0.0,
) -> Ellipse:
    """The mean, spread and skew of the footprint's weight: two-way for a radar, one-way if passive.

    With `slices`, only the ground that falls from the first of them up to the second has weight.
    """
    footprint = footprint_of(cell)
    mean_x, mean_y, variance_x, variance_y = antenna.moments(instrument.beams.patterns, pulse.beam)
    if instrument.radar is None:
        variance_x, variance_y = 2 * variance_x, 2 * variance_y
    else:
        lean_x, lean_y = lean_with(footprint, sigma0_slope)
        mean_x, mean_y = mean_x + lean_x * variance_x, mean_y + lean_y * variance_y
    skew: Value = 0.0
    if slices is not None:
        radar = radar_of(instrument)
        echo = echo_of(radar, cell, pulse, footprint)
        nx, ny = echo.normal
        centre, spread = nx * mean_x + ny * mean_y, safe_sqrt(nx**2 * variance_x + ny**2 * variance_y)
        low, high = ((echo.line(slice_edge(radar, edge)) - centre) / spread for edge in slices)
        shift, variance, skew = _truncated_normal(low, high)
        skew = skew * nx**3
        mean_x, mean_y = mean_x + shift * spread * nx, mean_y + shift * spread * ny
        variance_x, variance_y = variance_x * (1 + (variance - 1) * nx**2), variance_y * (1 + (variance - 1) * ny**2)
    axes, distance = cell.axes, footprint.slant_range
    along = axes.x * (distance.at * footprint.width_x) + axes.z * distance.x
    across = axes.y * (distance.at * footprint.width_y) + axes.z * distance.y
    # The far half of the beam covers more ground than the near half.
    bend_x = axes.z * (distance.xx - distance.at * footprint.width_x**2 / 2) + axes.x * (distance.x * footprint.width_x)
    bend_y = axes.z * (distance.yy - distance.at * footprint.width_y**2 / 2) + axes.y * (distance.y * footprint.width_y)
    bend_x, bend_y = bend_x * variance_x, bend_y * variance_y
    centre_point = cell.point + along * mean_x + across * mean_y + bend_x + bend_y
    along, across = along * safe_sqrt(variance_x), across * safe_sqrt(variance_y)
    return keep(Ellipse(centre_point, along, across, skew + 6 * bend_x.dot(along) / along.dot(along)))


def land_fraction(land: LandMap, ellipse: Ellipse, nodes: tuple[int, int] = (7, 5), extra_blur: Value = 0.0) -> Array:
    """The mask's mean under the ellipse. The nodes supply the spread that the map's own blur does not."""
    (x, weight_x), (y, weight_y) = (_gaussian_nodes(count) for count in nodes)
    along, across = (
        keep(safe_sqrt(jnp.maximum(1 + (extra_blur**2 - land.blur**2) / axis.dot(axis), 0.01)))
        for axis in (ellipse.along, ellipse.across)
    )
    shape = (-1, *[1] * jnp.ndim(along))  # nodes first, so that a batch of ellipses is the vectorised axis
    grids = (*np.meshgrid(x, y), np.outer(weight_y, weight_x) / 255)
    grid_x, grid_y, weights = (jnp.asarray(grid.ravel().tolist()).reshape(shape) for grid in grids)
    # The blur has no skew, so the nodes supply all of it; x + bend (x² - 1) has a third moment of 3 bend (E x⁴ - 1).
    bend = keep(jnp.clip(ellipse.skew / (3 * float(weight_x @ x**4 - 1) * along**3), -0.25, 0.25))
    bent = (grid_x + bend * (grid_x**2 - 1)) * (along / jnp.sqrt(1 + bend**2 * float(weight_x @ x**4 - 1)))
    point = ellipse.centre + ellipse.along * bent + ellipse.across * (across * grid_y)
    normal = Vector(point.x, point.y, point.z * (EQUATORIAL_RADIUS / POLAR_RADIUS) ** 2)
    return jnp.sum(keep(land.raster.at(*keep(latitude_longitude(keep(normal))))) * weights, axis=0)


def land_fractions(land: LandMap, ellipses: Ellipse, latitude: Array, longitude: Array, valid: Array) -> Array:
    """`land_fraction` of a batch, with NaN off the map. Only footprints near a coast are integrated.

    The loop's length depends on the data, so this form has no reverse-mode derivative.
    """
    shape = latitude.shape
    ellipses, latitude, longitude, valid = jax.tree.map(jnp.ravel, (ellipses, latitude, longitude, valid))
    kind = land.surroundings.nearest(latitude, longitude)
    longest = jnp.maximum(ellipses.along.dot(ellipses.along), ellipses.across.dot(ellipses.across))
    mapped = valid & (kind != UNMAPPED)
    coastal = mapped & ((kind == COAST) | (longest * NODE_REACH**2 > land.reach**2))
    counts, size = keep(lax.associative_scan(jnp.add, coastal.astype(jnp.int32))), len(coastal)
    spare = jnp.full(size + _CHUNK, size, jnp.int32)
    order = spare.at[jnp.where(coastal, counts - 1, len(spare))].set(jnp.arange(size, dtype=jnp.int32), mode="drop")

    def integrate_chunk(chunk: Array, fractions: Array) -> Array:
        index = lax.dynamic_slice_in_dim(order, chunk * _CHUNK, _CHUNK)
        chosen = jax.tree.map(lambda values: values.at[index].get(mode="clip"), ellipses)
        return fractions.at[index].set(land_fraction(land, keep(chosen)), mode="drop")

    fractions = jnp.where(mapped, (kind == LAND).astype(latitude.dtype), jnp.nan)
    return lax.fori_loop(0, (counts[-1] + _CHUNK - 1) // _CHUNK, integrate_chunk, fractions).reshape(shape)


def _gaussian_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced nodes and weights of unit variance. On a coastline they beat Gauss-Hermite's wider spacing."""
    nodes = (np.arange(count) - (count - 1) / 2) * 2.3 / np.sqrt(count)
    weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    return nodes / np.sqrt(weights @ nodes**2), weights


def _truncated_normal(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The mean, variance and skew of a standard normal variable that is cut to lie between two bounds."""
    low, high = jnp.clip(low, -9, 3), jnp.clip(high, -3, 9)
    mass = jnp.maximum(normal_cdf(high) - normal_cdf(low), 1e-4)
    at_low, at_high = (jnp.exp(-(bound**2) / 2) / ((2 * np.pi) ** 0.5 * mass) for bound in (low, high))
    mean, square = at_low - at_high, 1 + low * at_low - high * at_high
    cube = 2 * mean + low**2 * at_low - high**2 * at_high
    variance = jnp.maximum(square - mean**2, 1e-4)
    return mean, variance, (cube - 3 * mean * square + 2 * mean**3) / (variance * jnp.sqrt(variance))
