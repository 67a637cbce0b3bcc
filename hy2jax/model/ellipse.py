"""A weight across the beam, laid on the ground as an ellipse. The ground is level at the height of the cell."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model import antenna
from hy2jax.model.ellipsoid import AXES_SQUARED, EQUATORIAL_RADIUS, upward
from hy2jax.model.footprint import Footprint, echo_of, footprint_of, log_weight_gradient, slice_edge
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.numerics.fastmath import Value, normal_cdf, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.shapes import PerPulse, Scalar
from hy2jax.model.vector import Vector

Angles = tuple[Value, Value]  # x and y, the standard angles of `antenna`


class Ellipse(NamedTuple):
    """A nearly Gaussian weight on the ground: its mean, and one standard deviation along each axis, in metres.

    Its points are `centre + u along + v across`, where u and v are uncorrelated and have unit variance.
    """

    centre: Vector
    along: Vector
    across: Vector
    skew: PerPulse  # in the direction of `along`


@with_fusion_barrier
def ground_ellipse(
    instrument: Instrument,
    cell: Cell,
    pulse: Pulse,
    slices: tuple[Scalar, Scalar] | None = None,
    sigma0_slope: Scalar | None = 0.0,
) -> Ellipse:
    """The mean, spread and skew of the footprint's weight: two-way for a radar, one-way if passive.

    Args:
        instrument: The instrument.
        cell: The pulse's cell, from `locate`.
        pulse: The pulse.
        slices: If given, only the ground that falls from the first of these slices up to the second has weight. This
            suits a band that holds most of the echo; `slices.band_patch` places any band.
        sigma0_slope: d ln(sigma0) / d incidence, per radian, of a scene that is not uniform in incidence.

    Returns:
        The ellipse, with `along` in the beam's elevation and `across` in its azimuth.
    """
    footprint = footprint_of(cell)
    mean_x, mean_y, variance_x, variance_y = antenna.moments(instrument.beams.patterns, pulse.beam)
    if instrument.radar is None:
        variance_x, variance_y = 2 * variance_x, 2 * variance_y
    else:
        gradient_x, gradient_y = log_weight_gradient(footprint, sigma0_slope)
        mean_x, mean_y = mean_x + gradient_x * variance_x, mean_y + gradient_y * variance_y
    skew: Value = 0.0
    if slices is not None:
        radar = radar_of(instrument)
        echo = echo_of(radar, cell, pulse, footprint)
        nx, ny = echo.normal
        centre, spread = nx * mean_x + ny * mean_y, safe_sqrt(nx**2 * variance_x + ny**2 * variance_y)
        low, high = ((echo.line(slice_edge(radar, edge)) - centre) / spread for edge in slices)
        shift, variance, skew = mean_variance_skew(*normal_moments(jnp.clip(low, -9, 3), jnp.clip(high, -3, 9)))
        skew = skew * nx**3
        mean_x, mean_y = mean_x + shift * spread * nx, mean_y + shift * spread * ny
        variance_x, variance_y = variance_x * (1 + (variance - 1) * nx**2), variance_y * (1 + (variance - 1) * ny**2)
    deviation_x, deviation_y = safe_sqrt(variance_x), safe_sqrt(variance_y)
    ellipse = Ellipse(
        mean_point(cell, footprint, (mean_x, mean_y), variance_x + mean_x**2, 0.0, variance_y),
        ground_step(cell, footprint, (deviation_x, 0.0)),
        ground_step(cell, footprint, (0.0, deviation_y)),
        skew + slant_skew(footprint) * deviation_x,
    )
    if instrument.beams.footprint_km is None:
        return ellipse
    return ellipse._replace(centre=cell.point, skew=0 * ellipse.skew)  # a weight on the ground has no slant


def mean_point(cell: Cell, footprint: Footprint, mean: Angles, xx: Value, xy: Value, yy: Value) -> Vector:
    """The mean ground point under a weight with this mean angle, and these means of x², x y and y²."""
    return cell.point + cell.axes.vector(*_mean_along_beam_axes(footprint, mean, xx, xy, yy))


@with_fusion_barrier
def _mean_along_beam_axes(footprint: Footprint, mean: Angles, xx: Value, xy: Value, yy: Value) -> tuple[Array, ...]:
    (x, y), distance, width_x, width_y = mean, footprint.slant_range, footprint.width_x, footprint.width_y
    farther = distance.x * x + distance.y * y + distance.xx * xx + 2 * distance.xy * xy + distance.yy * yy
    return (
        width_x * (distance.at * x + distance.x * xx + distance.y * xy),
        width_y * (distance.at * y + distance.x * xy + distance.y * yy),
        farther - distance.at * (width_x**2 * xx + width_y**2 * yy) / 2,
    )


def ground_step(cell: Cell, footprint: Footprint, step: Angles) -> Vector:
    """The step on the ground that a small step in angle makes."""
    (x, y), distance = step, footprint.slant_range
    return cell.axes.vector(
        distance.at * footprint.width_x * x, distance.at * footprint.width_y * y, distance.x * x + distance.y * y
    )


def slant_skew(footprint: Footprint) -> Array:
    """The skew on the ground of a Gaussian one standard angle wide: the beam's far half covers more than its near."""
    distance, width = footprint.slant_range, footprint.width_x
    return 6 * distance.x * (distance.xx + distance.at * width**2 / 2) / ((distance.at * width) ** 2 + distance.x**2)


def normal_near(point: Vector) -> Vector:
    """The direction of the ellipsoid's normal through a point within 10 km of it, to 0.2 m on the ground."""
    radius_squared = (point.x**2 + point.y**2 + point.z**2 * AXES_SQUARED) * EQUATORIAL_RADIUS**-2
    return upward(point, (radius_squared - 1) * (EQUATORIAL_RADIUS / 2))


def normal_moments(low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """The integrals of 1, s, s² and s³ under the standard normal density, between two bounds."""
    mass, at_low, at_high = _normal_between(low, high)
    first = at_low - at_high
    return mass, first, mass + low * at_low - high * at_high, 2 * first + low**2 * at_low - high**2 * at_high


@with_fusion_barrier
def _normal_between(low: Array, high: Array) -> tuple[Array, Array, Array]:
    at_low, at_high = (jnp.exp(bound * bound * -0.5) * (2 * np.pi) ** -0.5 for bound in (low, high))
    return normal_cdf(high) - normal_cdf(low), at_low, at_high


def mean_variance_skew(mass: Array, first: Array, second: Array, third: Array) -> tuple[Array, Array, Array]:
    """From a weight's integrals of 1, s, s² and s³. They stay finite for a weight that is all but nothing."""
    scale = 1 / jnp.maximum(mass, 1e-4)
    mean, square, cube = first * scale, second * scale, third * scale
    variance = jnp.maximum(square - mean**2, 1e-4)
    return mean, variance, (cube - 3 * mean * square + 2 * mean**3) / (variance * jnp.sqrt(variance))
