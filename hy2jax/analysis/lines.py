"""The lines along which the coast check follows a beam's pulses: its scan, or the columns of its grid."""

import numpy as np

from hy2jax.granule.scan.azimuths import short_way
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.ellipsoid import MEAN_RADIUS

SAMPLES = 8  # in a crossing: two at each level, and four between
LEAST_SPACING = 11e3  # m; denser scans are taken at a stride, so that the outer samples are clear of the coast
_LONGEST_ROW, _GRID_NODES = 256, 4096  # nodes in a grid's row; and those that are looked at to find it
JITTER = 30.0  # degrees of azimuth by which rough times may set the scan back


def spacing_of(places: np.ndarray, lag: int) -> float:
    """The median distance in radians between unit vectors that lie `lag` apart in their order; 0 if none do."""
    return float(np.median(np.linalg.norm(places[lag:] - places[:-lag], axis=1))) if len(places) > lag else 0.0


def down_columns(places: np.ndarray, spacing: float) -> np.ndarray:
    """The order that runs down each column of a grid whose nodes come row by row; empty if they make no grid."""
    apart = {lag: spacing_of(places[:_GRID_NODES], lag) for lag in range(SAMPLES, min(_LONGEST_ROW, len(places)))}
    row = min(apart, key=apart.__getitem__, default=0)
    is_grid = row and 0.5 * spacing < apart[row] < 1.5 * spacing
    return np.argsort(np.arange(len(places)) % row, kind="stable") if is_grid else np.zeros(0, int)


def scan_order(columns: Columns, index: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The order in which these pulses were scanned, which a located granule's file need not keep.

    Its times may be too rough to sort by. So of the file's order, that of time, and that of the antenna's turning,
    the one is taken in which the places make the smoothest path.
    """
    orders = [np.arange(len(index))]
    if "time" not in columns or len(index) < SAMPLES or ((time := columns["time"][index])[1:] > time[:-1]).all():
        return orders[0]
    orders.append(by_time := np.argsort(time, kind="stable"))
    if "antenna_azimuth" in columns:
        steps = short_way(np.diff(columns["antenna_azimuth"][index[by_time]].astype(float)))
        steps *= np.sign(steps[np.abs(steps) < JITTER].sum())
        turned = np.cumsum(np.append(0, np.where(steps < -JITTER, steps + 360, steps)))
        orders.append(by_time[np.argsort(turned, kind="stable")])

    def roughness(order: np.ndarray) -> float:
        bends = np.linalg.norm(np.diff(places[order], 2, axis=0), axis=1)
        return float(np.minimum(bends, LEAST_SPACING / MEAN_RADIUS).mean())

    return min(orders, key=roughness)
