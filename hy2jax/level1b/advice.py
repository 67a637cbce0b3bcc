"""What a user should hear about a granule: that it would gain by terrain, or that some corrections do not reach it."""

import logging

import numpy as np

from hy2jax.errors import ADVICE, warn
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays.netcdf import Source
from hy2jax.io.timescales import iso
from hy2jax.level1b.landmap import land_map_for
from hy2jax.model.corrections import KEYS
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.history import times_of, weights_at
from hy2jax.model.labels import RECEIVER, TURNING
from hy2jax.model.land import LAND
from hy2jax.model.parameters import CONE

_ON_LAND = (
    "cells on land are placed on the ellipsoid, up to 4 km off on high ground; --surface earth follows the terrain"
)
_PLACES = 512  # along the track


def warn_of_idle_corrections(granule: Granule, name: object) -> None:
    """Warn of pulses away from an attitude history's times, and of keys that do not suit the granule."""
    corrections = granule.corrections
    idle = [f"'{key}'" for key in RECEIVER if np.any(getattr(corrections, key))]
    if idle and granule.level1a.sigma0 is not None:
        warn(name, f"{' and '.join(idle)} cannot be applied to {granule.source}, which has no slice powers")
    turning = [f"'{key}'" for key in KEYS if key.startswith(TURNING) and np.any(getattr(corrections, key))]
    if turning and granule.instrument.scan != CONE:
        warn(
            name,
            f"{' and '.join(turning)} are for an antenna that turns, unlike that of {granule.source}; they are applied",
        )
    if (history := corrections.attitude_history) is not None and granule.usable.any():
        _, before, after = weights_at(history, *granule.attitude_clock(granule.usable), np)
        if away := np.count_nonzero(before + after == 0):
            first, last = map(iso, times_of(history)[[0, -1]])
            warn(
                name,
                f"{away:,} of the {len(before):,} usable pulses of {granule.source} lie away from the times of its "
                f"[attitude_history] ({first} to {last}), and get only the other corrections",
            )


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
