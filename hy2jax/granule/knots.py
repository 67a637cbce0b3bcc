"""The track's knots: evenly spaced, and kept only near pulses."""

from dataclasses import dataclass

import numpy as np

from hy2jax import limits
from hy2jax.granule.navigation.series import Piece, sample
from hy2jax.io.timescales import DAY, SECOND, days_since_2000, to_utc
from hy2jax.model.track import Track

MARGIN = 20.0  # s of track either side of the pulses, beyond `time_s`: the room that a fit has to move it
_NODES = np.array([0, 0.25, 0.75, 1])
_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))


@dataclass(frozen=True)
class Knots:
    """Runs of knots at whole multiples of `step`, in seconds since the granule's epoch."""

    step: float
    first_cell: np.ndarray  # of each run
    first_knot: np.ndarray
    times: np.ndarray

    def of(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The knot at or before each time, and that knot's time."""
        cell = np.floor(seconds / self.step)
        run = np.searchsorted(self.first_cell, cell, side="right") - 1
        return (cell - self.first_cell[run] + self.first_knot[run]).astype(np.int32), cell * self.step


def knots_around(source: str, first: np.ndarray, last: np.ndarray, step: float, time_s: float) -> Knots:
    """Knots that cover the stretches of time from each `first` to its `last`, which are in order."""
    margin = abs(time_s) + MARGIN
    low, high = np.floor((first - margin) / step), np.floor((last + margin) / step)
    opens = np.flatnonzero(low > np.append(-np.inf, high[:-1] + 1))
    low, high = low[opens], high[np.append(opens[1:], len(high)) - 1]
    sizes = high - low + 1
    limits.check(source, "track knots (about one for each second that holds pulses)", sizes.sum(), limits.TRACK_KNOTS)
    starts = np.cumsum(sizes) - sizes
    return Knots(step, low, starts, (np.arange(sizes.sum()) + np.repeat(low - starts, sizes.astype(int))) * step)


def track_on(knots: Knots, epoch: int, orbit: list[Piece], attitude: list[Piece]) -> Track:
    """The model's `Track`: between each two knots, a cubic in time of position, velocity and attitude."""
    nodes = knots.times[:, None] + knots.step * _NODES
    values = np.concatenate([sample(orbit, nodes, 6), sample(attitude, nodes, 3)], axis=2)
    cubics = _TO_CUBIC @ (values - values[:, :1])
    cubics[:, 0] = values[:, 0]
    utc = to_utc(epoch + np.rint(knots.times * SECOND).astype(np.int64))
    tables = np.full(len(utc), knots.step), cubics, days_since_2000(utc)
    return Track(*map(padded, tables))._replace(second=padded(utc.view(np.int64) % DAY / SECOND))


def padded(table: np.ndarray) -> np.ndarray:
    """A table on the knots, lengthened to one of a few sizes so that granules share their compiled code."""
    size = 8192
    while size < len(table):
        size *= 8
    return np.pad(table, [(0, size - len(table))] + [(0, 0)] * (table.ndim - 1), mode="edge")
