"""Where a ray meets ground that is not the ellipsoid: terrain, or the geoid at sea.

The unknown is the *rise*: how far back along the ray the ground lies from the ray's point on the ellipsoid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.model.ellipsoid import EQUATORIAL_RADIUS, MEAN_RADIUS, latitude_longitude, upward
from hy2jax.model.grid import Raster
from hy2jax.model.numerics.bilinear import bilinear_slopes
from hy2jax.model.numerics.fastmath import Value, inverse_sqrt, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.vector import Vector

_GRAZING = 0.05  # the least that a ray may sink below the ground, as a share of its descent
_HALVINGS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surface:
    """Heights above the ellipsoid in metres, bilinear between nodes. `level1b.surface.surface_for` makes one."""

    heights: Raster  # with the nearest height standing in at voids
    lowest: Value
    highest: Value
    known: Value | None = None  # (row, column): whether the cell north-east of a node has all four of its heights
    settled: Value = 20.0  # m: the longest last step of Newton's method that counts as converged
    spare_steps: int = field(default=0, metadata={"static": True})  # of Newton's method, beyond two
    is_global: bool = field(default=False, metadata={"static": True})
    samples: int = field(default=0, metadata={"static": True})  # along a ray; none where slopes are too gentle to hide

    def covers(self, row: Array, column: Array) -> Value:
        """Whether there is a height at these fractional indices."""
        rows, columns = jnp.shape(self.heights.values)
        inside = self.is_global or (row >= 0) & (row <= rows - 1) & (column >= 0) & (column <= columns - 1)
        if self.known is None:
            return inside
        corner = (jnp.maximum(at, 0).astype(jnp.int32) for at in (row, column))
        return inside & jnp.asarray(self.known).at[*corner].get(mode="clip")


class Ray(NamedTuple):
    """A line of sight near the ground."""

    foot: Vector  # where it meets the ellipsoid, or nearly
    direction: Vector
    foot_height: Array
    cos_incidence: Array  # there
    curving: Array  # how the Earth falls away beneath it

    def height(self, rise: Value) -> Array:
        return self.foot_height + rise * (self.cos_incidence + self.curving * rise)

    def rise_to(self, height: Value) -> Array:
        """The inverse of `height`."""
        above = height - self.foot_height
        return 2 * above / (self.cos_incidence + safe_sqrt(self.cos_incidence**2 + 4 * self.curving * above))

    def coordinates(self, rise: Value) -> tuple[Array, Array]:
        """The latitude and longitude below it."""
        return latitude_longitude(upward(self.foot - self.direction * rise, self.height(rise)))

    def clearance(self, surface: Surface, rise: Value) -> Array:
        """How far it is above the ground."""
        return self.height(rise) - surface.heights.at(*self.coordinates(rise))


class _Course(NamedTuple):
    """A ray's way across the grid, which is straight for the last kilometre or two."""

    rise: Array
    row: Array
    column: Array
    row_rate: Array  # for each metre of rise
    column_rate: Array

    def indices(self, grid: Raster, rise: Array) -> tuple[Array, Array]:
        column, turn = self.column + self.column_rate * (rise - self.rise), 2 * np.pi / grid.column_step
        turns = jnp.floor((column - (jnp.shape(grid.values)[1] - 1) / 2) * (1 / turn) + 0.5)
        return self.row + self.row_rate * (rise - self.rise), column - turn * turns


@with_fusion_barrier
def intersect(surface: Surface, foot: Vector, direction: Vector) -> tuple[Array, Array, Array]:
    """The rise and the height of a ray's first meeting with the surface, and whether that is sure.

    It is not where the ray grazes a ridge or lands off the grid; rise and height are then zero. The search is not
    differentiated: one more step of Newton's method from its end has the derivative of the root itself.
    """
    ray = Ray(foot, direction, *_descent(foot, direction))
    fixed, ground = lax.stop_gradient((ray, surface))
    near, clear = _first_crossing(ground, fixed) if surface.samples else (_first_guess(ground, fixed), True)
    for _ in range(surface.spare_steps):
        near, _ = _newton_step(ground, fixed, _course_at(ground, fixed, near), near)
    course = _course_at(surface, ray, near)
    near, _ = _newton_step(ground, fixed, lax.stop_gradient(course), near)
    rise, steep = _newton_step(surface, ray, course, near)
    sure = clear & steep & (abs(rise - near) < surface.settled) & surface.covers(*course.indices(surface.heights, rise))
    return jnp.where(sure, rise, 0), jnp.where(sure, ray.height(rise), 0), sure


@with_fusion_barrier
def _descent(foot: Vector, direction: Vector) -> tuple[Array, Array, Array]:
    up = upward(foot)
    scale = inverse_sqrt(up.dot(up))
    cosine = jnp.maximum(-up.dot(direction) * scale, 1e-3)
    return (up.dot(foot) - EQUATORIAL_RADIUS**2) * (scale / 2), cosine, (1 - cosine * cosine) * (0.5 / MEAN_RADIUS)


@with_fusion_barrier
def _first_guess(surface: Surface, ray: Ray) -> Array:
    """As if the ground were level at the height of the node nearest the ray's foot."""
    return surface.heights.nearest(*ray.coordinates(0.0)) / ray.cos_incidence


@with_fusion_barrier
def _course_at(surface: Surface, ray: Ray, rise: Array) -> _Course:
    indices, rates = jax.jvp(lambda at: surface.heights.indices(*ray.coordinates(at)), (rise,), (jnp.ones_like(rise),))
    return _Course._make([rise, *indices, *rates])


@with_fusion_barrier
def _newton_step(surface: Surface, ray: Ray, course: _Course, rise: Array) -> tuple[Array, Array]:
    """A better rise, and whether the ray cuts the ground there steeply enough to say where."""
    ground, by_row, by_column = bilinear_slopes(surface.heights.values, *course.indices(surface.heights, rise))
    closing = ray.cos_incidence + 2 * ray.curving * rise - by_row * course.row_rate - by_column * course.column_rate
    steep = closing > _GRAZING * ray.cos_incidence
    return rise - (ray.height(rise) - ground) / jnp.where(steep, closing, ray.cos_incidence), steep


def _first_crossing(surface: Surface, ray: Ray) -> tuple[Array, Array]:
    """Down the ray in even steps until it is underground; and whether it cleared every ridge on the way."""
    top, bottom = ray.rise_to(surface.highest + 1), ray.rise_to(surface.lowest - 1)
    step = (top - bottom) / surface.samples

    def descend(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rise, here, before, clear = state
        after = ray.clearance(surface, rise - step)
        # A crest between two samples stands above them by no more than the ground changes from one to the next.
        grazed = (after > here) & (here < jnp.maximum(before - here, after - here))
        moved = rise - step, after, here, clear & ~grazed
        return tuple(jnp.where(after > 0, new, old) for new, old in zip(moved, state, strict=True))

    above = ray.clearance(surface, top)
    rise, _, _, clear = lax.fori_loop(0, surface.samples, descend, (top, above, above, above > 0))
    return _bisected(lambda at: ray.clearance(surface, at) > 0, rise, step), clear


def _bisected(is_above: Callable[[Array], Array], rise: Array, step: Array) -> Array:
    """The crossing that lies within one step below `rise`."""

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rise, half = state
        return jnp.where(is_above(rise - half), rise - half, rise), half / 2

    rise, half = lax.fori_loop(0, _HALVINGS, halve, (rise, step / 2))
    return rise - half
