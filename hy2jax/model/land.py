"""The share of a footprint that is land: differentiable, anywhere on Earth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.model.ellipse import Ellipse, normal_near
from hy2jax.model.ellipse import ground_ellipse as ground_ellipse
from hy2jax.model.ellipsoid import latitude_longitude
from hy2jax.model.grid import Raster
from hy2jax.model.numerics.fastmath import Value, safe_sqrt
from hy2jax.model.numerics.fusion import keep

SEA, LAND, COAST, UNMAPPED = 0, 1, 2, 3
NODE_REACH = 2.7  # standard deviations from the centre to the farthest node along an axis
_CHUNK = 128


class LandMap(NamedTuple):
    """A land mask, from 0 to 255, that is already blurred by a Gaussian, so that few samples of it are needed."""

    raster: Raster
    blur: Value  # that Gaussian's standard deviation, m
    surroundings: Raster  # SEA, LAND, COAST or UNMAPPED, for all ground within `reach`
    reach: Value  # m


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
    normal = normal_near(point)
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
