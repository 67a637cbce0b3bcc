"""The integral I by plain quadrature: exact rays through a grid of angles, for any pattern and any scene."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hy2jax.model import antenna, ellipsoid
from hy2jax.model.footprint import beat_frequency, chirp_shift, slice_edge
from hy2jax.model.frames import beam_frame
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.numerics.fastmath import Value, horner, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import SPEED_OF_LIGHT, Instrument, is_full, radar_of
from hy2jax.model.shapes import Scalar
from hy2jax.model.vector import Vector


class Nodes(NamedTuple):
    """The size of the grid, and how many standard angles it reaches from the boresight."""

    elevation: int = 41
    azimuth: int = 21
    reach: float = 5.0


class Ground(NamedTuple):
    """Where the rays land."""

    normal: Vector
    direction: Vector
    cos_incidence: Array


def two_way_gain(instrument: Instrument, cell: Cell, pulse: Pulse, direction: Vector, model: str = "full") -> Array:
    """Gt Gr toward a direction. In `full` they point where the antenna does R/c before and after the bounce."""
    swing = pulse.spin_rate * cell.slant_range / SPEED_OF_LIGHT if is_full(model) else 0.0
    gain = cell.beam.gain**2
    for azimuth in (cell.scan_azimuth - swing, cell.scan_azimuth + swing):
        axes = beam_frame(cell.pose.antenna, cell.beam.sin_look, cell.beam.cos_look, azimuth)
        ahead = jnp.maximum(direction.dot(axes.z), 1e-3)
        x, y = (_small_arctan(direction.dot(axis) / ahead) * (1 / antenna.STANDARD) for axis in axes[:2])
        x, y = x / cell.beam.width_elevation, y / cell.beam.width_azimuth
        gain = gain * antenna.one_way(instrument.beams.patterns, pulse.beam, x, y)
    return gain


def integrate(
    instrument: Instrument,
    cell: Cell,
    pulse: Pulse,
    model: str = "full",
    nodes: Nodes = Nodes(),  # noqa: B008
    sigma0: Callable[[Ground], Float[Array, " node"]] | None = None,
    height: Scalar = 0.0,
) -> tuple[Float[Array, ""], Float[Array, " slice"]]:
    """`∫ sigma0 Gt Gr / R⁴ dA` over the whole footprint, and over each slice. Without a scene that is eq. 15's I.

    Args:
        instrument: The nominal instrument.
        cell: The pulse's cell. The ground is level at its height.
        pulse: The pulse.
        model: "full" or "paper".
        nodes: The grid of rays.
        sigma0: The scene, as a function of where the rays land. None is 1 everywhere.
        height: Some tens of metres by which the ground is higher than the cell, and so appears at a shorter range.

    Returns:
        The whole integral, and one for each slice, in m⁻².
    """
    radar = radar_of(instrument)
    x, y = (np.linspace(-nodes.reach, nodes.reach, count).tolist() for count in nodes[:2])
    grid_x, grid_y = (jnp.asarray(axis.ravel().tolist()) for axis in np.meshgrid(x, y))
    width_x, width_y = cell.beam.width_elevation * antenna.STANDARD, cell.beam.width_azimuth * antenna.STANDARD
    step_x, step_y = (x[1] - x[0]) * width_x, (y[1] - y[0]) * width_y

    @with_fusion_barrier
    def trace(angle_x: Value, angle_y: Value) -> tuple[Ground, Array, Array]:
        direction = _off_boresight(cell, angle_x, angle_y)
        distance, hit = ellipsoid.ray_range(cell.pose.position, direction, cell.height)
        normal = ellipsoid.surface_normal(cell.pose.position + direction * distance, cell.height)
        cosine = jnp.where(hit, -normal.dot(direction), 1)
        solid_angle = step_x * step_y * direction.dot(cell.axes.z) ** 3
        frequency = beat_frequency(radar, cell, pulse, distance, cell.pose.velocity.dot(direction))
        weight = jnp.where(hit, solid_angle / (distance**2 * cosine), 0)
        return Ground(normal, direction, cosine), weight, frequency + chirp_shift(cell.beam, -height / cosine)

    ground, weight, frequency = trace(grid_x * width_x, grid_y * width_y)
    weight = _seen(
        weight, two_way_gain(instrument, cell, pulse, ground.direction, model), sigma0(ground) if sigma0 else 1
    )
    per_hertz = _nodes_per_hertz(frequency.reshape(nodes.azimuth, nodes.elevation))
    edges = slice_edge(radar, jnp.arange(radar.slice_count + 1.0))
    below = jax.vmap(lambda edge: jnp.sum(weight * _node_share((edge - frequency) * per_hertz)))(edges)
    return jnp.sum(weight), jnp.diff(below)


@with_fusion_barrier
def _off_boresight(cell: Cell, elevation: Value, azimuth: Value) -> Vector:
    return (cell.axes.z + cell.axes.x * elevation + cell.axes.y * azimuth).unit()


@with_fusion_barrier
def _seen(area: Array, gain: Array, sigma0: Value) -> Array:
    """The integrand `sigma0 Gt Gr dA / R⁴`, where `area` is `dA / R⁴`."""
    return area * gain * sigma0


@with_fusion_barrier
def _nodes_per_hertz(frequency: Array) -> Array:
    """One over the band that a node stands for, from its neighbours along each axis of the grid."""
    gradients = jnp.gradient(frequency)
    return 1 / safe_sqrt(gradients[0] ** 2 + gradients[1] ** 2 + 1).ravel()


def _small_arctan(tangent: Array) -> Array:
    """Good to 1e-5 of itself up to 10 degrees, and rising everywhere."""
    return tangent * horner([1, -1 / 3, 1 / 5], tangent * tangent)


def _node_share(distance: Array) -> Array:
    """The share of a node that lies below an edge `distance` nodes above it.

    This is the integral of the cubic interpolation kernel, so a sharp edge costs the sum no order of accuracy.
    """
    far = jnp.minimum(abs(distance), 2)
    inner = horner([0, 1, -1 / 4, -1 / 3, 1 / 8], far)
    outer = horner([1 / 6, 1, -11 / 12, 1 / 3, -1 / 24], far)
    half = jnp.where(far < 1, inner, outer)
    return 0.5 + jnp.where(distance < 0, -half, half)
