"""A geophysical model function: the sea's sigma0 from the wind, as a table in KNMI's layout."""

import numpy as np
from jax import Array

from hy2jax.model.grid import multilinear
from hy2jax.model.numerics.fastmath import Value, arctan2, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier

INCIDENCES = np.arange(16.0, 67.0)  # degrees
DIRECTIONS = np.arange(73) * 2.5  # degrees; 0 looks upwind
SPEEDS = np.arange(1, 251) * 0.2  # m/s
SHAPE = (len(INCIDENCES), len(DIRECTIONS), len(SPEEDS))


def relative_wind(wind_east: Value, wind_north: Value, look_east: Value, look_north: Value) -> tuple[Array, Array]:
    """The wind's speed, and the angle from the look direction to where it comes from, between -pi and pi."""
    against = -(wind_east * look_east + wind_north * look_north)
    across = wind_east * look_north - wind_north * look_east
    return safe_sqrt(wind_east**2 + wind_north**2), arctan2(across, against)


@with_fusion_barrier
def sea_sigma0(tables: Value, beam: Value, incidence: Value, direction: Value, speed: Value) -> Array:
    """Linear sigma0 from (beam, incidence, direction, speed) tables. Angles are in radians."""
    degrees = 180 / np.pi
    return multilinear(tables, [incidence * degrees - 16, abs(direction) * (degrees / 2.5), speed * 5 - 1], beam)
