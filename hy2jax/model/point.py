"""The echo of a point target, such as a transponder."""

import jax.numpy as jnp
from jax import Array

from hy2jax.model.footprint import beat_frequency
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.quadrature import two_way_gain
from hy2jax.model.vector import Vector


def point_response(
    instrument: Instrument, cell: Cell, pulse: Pulse, target: Vector, model: str = "full"
) -> tuple[Array, Array]:
    """`Gt Gr / R⁴`, which times a cross-section takes the place of `sigma0 I`; and the echo's frequency."""
    sight = target - cell.pose.position
    distance = jnp.sqrt(sight.dot(sight))
    direction = sight * (1 / distance)
    seen = (direction.dot(target) < 0) & (direction.dot(cell.axes.z) > 0.5)
    gain = jnp.where(seen, two_way_gain(instrument, cell, pulse, direction, model), 0)
    frequency = beat_frequency(radar_of(instrument), cell, pulse, distance, cell.pose.velocity.dot(direction))
    return gain / distance**4, frequency
