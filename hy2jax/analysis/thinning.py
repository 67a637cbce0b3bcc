"""Choosing a few of a granule's pulses that stand for them all."""

import numpy as np

_SECTORS = 32  # of antenna azimuth


def spread_evenly(azimuth_deg: np.ndarray, count: int) -> np.ndarray:
    """Return `count` indices into items that are in order of time and have these antenna azimuths.

    Each sector of the scan gets its share, evenly over time, and the result is in order of the sectors. If there are
    too few items, each is repeated in its place.
    """
    sector = (azimuth_deg % 360 * (_SECTORS / 360)).astype(np.uint8)
    return np.argsort(sector, kind="stable")[(2 * np.arange(count) + 1) * len(sector) // (2 * count)]
