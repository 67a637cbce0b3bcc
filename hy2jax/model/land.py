"""The share of a footprint that is land, anywhere on Earth: a differentiable form, and a quick one for batches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model.ellipse import Ellipse, normal_near
from hy2jax.model.ellipse import ground_ellipse as ground_ellipse
from hy2jax.model.ellipsoid import ECCENTRICITY_SQUARED, EQUATORIAL_RADIUS, east_north, latitude_longitude
from hy2jax.model.grid import Raster
from hy2jax.model.numerics import sampling
from hy2jax.model.numerics.fastmath import Value, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.numerics.sparse import where_needed
from hy2jax.model.shapes import PerPulse
from hy2jax.model.vector import Vector

SEA, LAND, COAST, UNMAPPED = 0, 1, 2, 3
NODE_REACH = 2.7  # standard deviations from an ellipse's centre within which a coast counts


class LandMap(NamedTuple):
    """A land mask, from 0 to 255, that is already blurred by a Gaussian, so that few samples of it are needed."""

    raster: Raster
    blur: Value  # that Gaussian's standard deviation, m
    surroundings: Raster  # SEA, LAND, COAST or UNMAPPED, for all ground within `reach`
    reach: Value  # m


class Lattice(NamedTuple):
    """Where an ellipse is sampled: in centred rows that run along it. Odd and even rows interlock."""

    rows: tuple[int, ...]  # the number of nodes in each
    step_along: float  # in standard deviations; a short lattice weights its nodes more evenly than a Gaussian
    step_across: float

    def nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their places along and across, scaled to unit variance, and their weights."""
        x = np.concatenate([_centred(count) for count in self.rows]) * self.step_along
        y = np.repeat(_centred(len(self.rows)), self.rows) * self.step_across
        weights = np.exp(-(x * x + y * y) / 2)
        weights /= weights.sum()
        return x / np.sqrt(weights @ x**2 or 1), y / np.sqrt(weights @ y**2 or 1), weights


FOOTPRINT = Lattice((3, 6, 7, 6, 3), 1.0, 1.3)
SUMMED_SLICES = Lattice((3, 4, 3), 0.9, 1.4)
ONE_SLICE = Lattice((1, 2, 1, 2, 1, 2, 1, 2, 1), 1.5, 0.6)  # on the sharper map of `landmap.slice_land_map_for`


def land_fraction(
    land: LandMap, ellipse: Ellipse, nodes: tuple[int, int] = (7, 5), extra_blur: PerPulse = 0.0
) -> PerPulse:
    """The mask's mean under an ellipse, as a differentiable function of that ellipse.

    Args:
        land: The map, from `hy2jax.land_map_for`.
        ellipse: One ellipse from `ground_ellipse`, or a batch of them.
        nodes: How many samples are taken along and across it. They supply the spread that the map's blur does not.
        extra_blur: The standard deviation, in metres, of a further Gaussian blur.

    Returns:
        The share of land, from 0 to 1. Beyond a regional mask, its edge is taken to run on.
    """
    lattice = Lattice((nodes[0],) * nodes[1], *(2.3 / count**0.5 for count in nodes))
    along, across = _node_positions(lattice, ellipse, extra_blur**2 - land.blur**2)
    point = ellipse.centre + ellipse.along * along + ellipse.across * across
    return jnp.sum(mask_at(land.raster, point) * _column(lattice.nodes()[2] / 255, along[0]), axis=0)


def land_fractions(
    land: LandMap, ellipses: Ellipse, latitude: Array, longitude: Array, valid: Array, lattice: Lattice = FOOTPRINT
) -> Array:
    """The land fractions of a batch, quickly and with no derivative. Open sea and deep land take one look at the map.

    Args:
        land: The map.
        ellipses: A batch of any shape.
        latitude: Of each ellipse's centre, or of a place within a kilometre or so of it, in radians.
        longitude: The same.
        valid: Which of the ellipses are wanted.
        lattice: What suits these ellipses: `FOOTPRINT`, `SUMMED_SLICES` or `ONE_SLICE`.

    Returns:
        The shares of land, from 0 to 1; NaN off the map and where not `valid`.
    """
    return nested_land_fractions(land, {lattice: ellipses}, latitude, longitude, valid)[0]


def nested_land_fractions(
    land: LandMap, nested: dict[Lattice, Ellipse], latitude: Array, longitude: Array, valid: Array
) -> list[Array]:
    """`land_fractions` of the first ellipses and of others that lie within them, which share their look at the map."""
    shape, lattices, ellipses = latitude.shape, tuple(nested), tuple(nested.values())
    ellipses, latitude, longitude, valid = jax.tree.map(jnp.ravel, (ellipses, latitude, longitude, valid))
    kind, outer = land.surroundings.nearest(latitude, longitude), ellipses[0]
    longest = jnp.maximum(outer.along.dot(outer.along), outer.across.dot(outer.across))
    mapped = valid & (kind != UNMAPPED)
    coastal = mapped & ((kind == COAST) | (longest * NODE_REACH**2 > land.reach**2))
    settled = jnp.where(mapped, (kind == LAND).astype(outer.skew.dtype), jnp.nan)

    def sampled(chosen: tuple[Ellipse, ...]) -> list[Array]:
        return [_sampled_fraction(sampling.to_float32(land), *pair) for pair in zip(lattices, chosen, strict=True)]

    fractions = where_needed(coastal, sampled, jax.lax.stop_gradient(ellipses), [settled] * len(ellipses))
    return [fraction.reshape(shape) for fraction in fractions]


def _sampled_fraction(land: LandMap, lattice: Lattice, ellipses: Ellipse) -> Array:
    precision, ellipses = ellipses.skew.dtype, sampling.to_float32(ellipses)
    origin, along, across = _level_plane(land.raster, ellipses)
    u, v = _node_positions(lattice, ellipses, -(land.blur**2))
    east, north = (u * along[axis] + v * across[axis] for axis in (0, 1))
    samples = sampling.bytes_around(land.raster.values, land.raster.column_step, origin, east, north)
    weights = (lattice.nodes()[2] / sampling.FULL).tolist()
    return jnp.minimum(
        sum(weight * sample.astype(precision) for weight, sample in zip(weights, samples, strict=True)), 1
    )


@with_fusion_barrier
def _level_plane(raster: Raster, ellipse: Ellipse) -> tuple[sampling.Origin, tuple[Array, Array], tuple[Array, Array]]:
    """The ellipse's centre on the raster, and its two axes to the east and north."""
    normal = normal_near(ellipse.centre).unit()
    meridian_radius = EQUATORIAL_RADIUS * (1 + ECCENTRICITY_SQUARED * (1.5 * normal.z**2 - 1))
    cosine, axial = (safe_sqrt(vector.x**2 + vector.y**2) for vector in (normal, ellipse.centre))
    row, column = raster.indices(*latitude_longitude(normal))
    origin = sampling.Origin(row, column, normal.z, cosine, axial, meridian_radius * raster.row_step)
    return origin, east_north(normal, ellipse.along), east_north(normal, ellipse.across)


def _node_positions(lattice: Lattice, ellipse: Ellipse, extra_variance: Value) -> tuple[Array, Array]:
    """Each node's multiples of the ellipse's axes, with nodes first so that a batch of ellipses is vectorised."""
    x, y, weights = lattice.nodes()
    along, bend, across = _node_scales(ellipse, extra_variance, float(weights @ x**4 - 1))
    return _column(x, along) * along + _column(x * x - 1, along) * bend, _column(y, along) * across


@with_fusion_barrier
def _node_scales(ellipse: Ellipse, extra_variance: Value, excess: float) -> tuple[Array, Array, Array]:
    """The blur has no skew, so the nodes supply it: x + bend (x² - 1) has a third moment of 3 bend (E x⁴ - 1)."""
    along, across = (
        safe_sqrt(jnp.maximum(1 + extra_variance / axis.dot(axis), 0.01)) for axis in (ellipse.along, ellipse.across)
    )
    bend = jnp.clip(ellipse.skew / (3 * excess * along**3), -0.25, 0.25)
    along = along / jnp.sqrt(1 + bend**2 * excess)
    return along, along * bend, across


def mask_at(raster: Raster, point: Vector) -> Array:
    """The raster's value below a point that is near the ellipsoid."""
    return raster.at(*latitude_longitude(with_fusion_barrier(normal_near)(point)))


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def _column(values: np.ndarray, batch: Array) -> Array:
    """One value for each node, ready to meet a batch."""
    return jnp.asarray(values.tolist(), batch.dtype).reshape(-1, *[1] * batch.ndim)
