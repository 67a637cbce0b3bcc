"""The advice to follow the terrain, for a granule that sees land and lies on the ellipsoid only by default."""

import logging

import numpy as np

from hy2jax.errors import ADVICE
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays.netcdf import Source
from hy2jax.level1b.landmap import land_map_for
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.land import LAND

_ON_LAND = (
    "cells on land are placed on the ellipsoid, up to 4 km off on high ground; --surface earth follows the terrain"
)
_PLACES = 512  # along the track


def mention_terrain(granule: Granule, land_mask: Source | None, has_map: bool) -> None:
    """Log the advice to use `--surface earth`, if anyone listens and the granule sees land.

    A job that `has_map` of the land anyway looks at it; any other takes the granule to see land.
    """
    if ADVICE.isEnabledFor(logging.INFO) and len(granule.flags) and (not has_map or _sees_land(granule, land_mask)):
        ADVICE.info(_ON_LAND)


def _sees_land(granule: Granule, land_mask: Source | None) -> bool:
    """Whether the widest beam's nominal scan circle passes over land at any of some hundreds of times."""
    knots = granule.knots.of(granule.seconds[:: max(len(granule.seconds) // _PLACES, 1)])[0]
    position = granule.track.state[knots, 0, :3]
    radius = np.maximum(np.linalg.norm(position, axis=1, keepdims=True), 1)
    up, look = position / radius, np.radians(granule.instrument.beams.look_deg).max()
    apart = np.arcsin(np.minimum(radius / MEAN_RADIUS * np.sin(look), 1)) - look
    east = np.cross([1e-9, 0, 1], up)
    east /= np.maximum(np.linalg.norm(east, axis=1, keepdims=True), 1e-30)
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)[:, None, None]
    x, y, z = (up * np.cos(apart) + (east * np.cos(turn) + np.cross(up, east) * np.sin(turn)) * np.sin(apart)).T
    kinds = land_map_for(granule, land_mask).surroundings
    row = np.rint((np.arctan2(z, np.hypot(x, y)) - kinds.south) / kinds.row_step).astype(int)
    column = np.rint((np.arctan2(y, x) - kinds.west) % (2 * np.pi) / kinds.column_step).astype(int)
    rows, columns = kinds.values.shape
    return bool((kinds.values[row.clip(0, rows - 1), column.clip(0, columns - 1)] == LAND).any())
