"""Where a ray meets ground that is not the ellipsoid: terrain, or the geoid at sea.

The unknown is the *rise*: how far back along the ray the ground lies from the ray's point on the ellipsoid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hy2jax.model.ellipsoid import MEAN_RADIUS, latitude_longitude, surface_normal, upward
from hy2jax.model.grid import Raster, multilinear
from hy2jax.model.numerics.fastmath import Value, safe_sqrt
from hy2jax.model.numerics.fusion import stored
from hy2jax.model.vector import Vector

_GRAZING = 0.05  # the least that a ray may sink below the ground, as a share of its descent
_SETTLED = 20.0  # m: the longest last step of Newton's method that counts as converged
_HALVINGS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surface:
    """Heights above the ellipsoid in metres, bilinear between nodes. `level1b.surface.surface_for` makes one."""

    heights: Raster  # with the nearest height standing in at voids
    lowest: Value
    highest: Value
    known: Value | None = None  # (row, column): whether the cell north-east of a node has all four of its heights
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
    """A ray near the ground."""

    foot: Vector  # where it meets the ellipsoid
    direction: Vector
    cos_incidence: Array  # there
    curving: Array  # how the Earth falls away beneath it

    def height(self, rise: Value) -> Array:
        return rise * (self.cos_incidence + self.curving * rise)

    def rise_to(self, height: Value) -> Array:
        """The inverse of `height`."""
        return 2 * height / (self.cos_incidence + safe_sqrt(self.cos_incidence**2 + 4 * self.curving * height))

    def indices(self, surface: Surface, rise: Value) -> list[Array]:
        """Of the place below the ray, in the surface's grid."""
        return surface.heights.indices(
            *latitude_longitude(upward(self.foot - self.direction * rise, self.height(rise)))
        )

    @stored
    def clearance(self, surface: Surface, rise: Value) -> Array:
        """How far the ray is above the ground."""
        return self.height(rise) - multilinear(surface.heights.values, self.indices(surface, rise))


@stored
def meet(surface: Surface, foot: Vector, direction: Vector, guess: Array | None = None) -> tuple[Array, Array, Array]:
    """The rise and the height of a ray's first meeting with the surface, and whether that is sure.

    It is not where the ray grazes a ridge or lands off the grid. `guess` is the height of a cell close by. The search
    is not differentiated: one more step of Newton's method from its end has the derivative of the root itself.
    """
    ray = Ray(foot, direction, *_descent(foot, direction))
    fixed, ground = lax.stop_gradient((ray, surface))
    clear: Value = True
    if surface.samples:
        start, clear = _first_crossing(ground, fixed)
    elif guess is None:
        start = fixed.rise_to(-fixed.clearance(ground, jnp.zeros_like(fixed.curving)))
    else:
        start = fixed.rise_to(lax.stop_gradient(guess))
    near, _ = _newton_step(ground, fixed, start)
    rise, steep = _newton_step(surface, ray, near)
    sure = clear & steep & (abs(rise - near) < _SETTLED) & surface.covers(*fixed.indices(ground, rise))
    return rise, ray.height(rise), sure


@stored
def _descent(foot: Vector, direction: Vector) -> tuple[Array, Array]:
    cosine = jnp.maximum(-surface_normal(foot).dot(direction), 1e-3)
    return cosine, (1 - cosine * cosine) * (0.5 / MEAN_RADIUS)


@stored
def _newton_step(surface: Surface, ray: Ray, rise: Array) -> tuple[Array, Array]:
    """A better rise, and whether the ray cuts the ground there steeply enough to say where."""
    clearance, slope = jax.jvp(lambda at: ray.clearance(surface, at), (rise,), (jnp.ones_like(rise),))
    steep = slope > _GRAZING * ray.cos_incidence
    return rise - clearance / jnp.where(steep, slope, ray.cos_incidence), steep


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
