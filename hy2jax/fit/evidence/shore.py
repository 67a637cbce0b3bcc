"""The height of the shore beside a coastal pulse.

Land is told from sea where rays pass the waterline, so that is the height at which a coastal footprint must be drawn,
however high the ground is under its centre.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.request import Request
from hy2jax.fit.sample import Survey
from hy2jax.level1b.landmap import land_map
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.grid import Raster

_STEPS = (2.0, 1.0, 1.0, 0.5, 0.5, 0.25, 0.12)  # toward the shore, in standard deviations of the footprint


def shore_heights(request: Request, survey: Survey, index: np.ndarray) -> np.ndarray:
    """Return, for these pulses, the height of the granule's surface at the nearest shore."""
    surface, settings = survey.granule.surface, request.settings
    if surface is None or not len(index):
        return np.zeros(len(index))
    maps = survey.wide.raster, land_map(settings.land_mask, survey.size).raster, surface.heights, survey.size[1]
    position = tuple(np.radians(survey.cells[name][index]) for name in ("latitude", "longitude"))
    return settings.runtime.map(_heights, maps, position, 65_536)


def _heights(maps: tuple[Raster, Raster, Raster, Array], position: tuple[Array, Array]) -> Array:
    """Return the height of the waterline, reached in ever shorter steps up or down the slope of the land mask."""
    wide, sharp, heights, size = maps
    stretch = 1 / jnp.maximum(jnp.cos(position[0]), 0.01)

    def toward_shore(position: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        def land(north: Array | float, east: Array | float) -> Array:
            there = position[0] + north, position[1] + east * stretch
            return sharp.at(*there) + 0.2 * wide.at(*there)  # the wide map shows the way where the sharp one is flat

        north, east = land(step, 0.0) - land(-step, 0.0), land(0.0, step) - land(0.0, -step)
        scale = jnp.where(sharp.at(*position) < 127.5, step, -step) / (jnp.hypot(north, east) + 1e-9)
        return (position[0] + north * scale, position[1] + east * scale * stretch), None

    return heights.at(*jax.lax.scan(toward_shore, position, jnp.array(_STEPS) * size / MEAN_RADIUS)[0])
