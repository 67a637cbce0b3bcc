"""Time series that come in unbroken pieces, and the attitude, which is the simplest of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator, make_interp_spline

from hy2jax.errors import InputError
from hy2jax.granule.navigation.spikes import possible_angles, without_spikes
from hy2jax.io.level1a import Attitude
from hy2jax.io.timescales import NAT, SECOND

_EXTENSION = 20.0  # s past a piece's ends that it is continued for, so that a fit can move `time_s`


class Piece(NamedTuple):
    """A function of time that is known from `start` to `stop`."""

    start: float
    stop: float
    at: Callable[[np.ndarray], np.ndarray]


def seconds_since(tai: np.ndarray, epoch: int) -> np.ndarray:
    """TAI nanoseconds as float64 seconds since `epoch`, which is in TAI nanoseconds too."""
    seconds = np.subtract(tai, epoch, out=np.empty(np.shape(tai)), dtype=np.int64, casting="unsafe")
    return np.divide(seconds, SECOND, out=seconds)


def gap_limit(step: float) -> float:
    """The longest gap that is bridged in a series with this usual spacing."""
    return max(30.0, 3.5 * step)


def split(time: np.ndarray, longest_gap: float) -> list[slice]:
    """The slices of `time` that are left when it is cut at every gap longer than `longest_gap`."""
    bounds = [0, *(np.flatnonzero(np.diff(time) > longest_gap) + 1).tolist(), len(time)]
    return [slice(start, stop) for start, stop in zip(bounds[:-1], bounds[1:], strict=True)]


def outside(pieces: list[Piece], time: np.ndarray, shift: float) -> np.ndarray | None:
    """A mask of the times that fall in no piece once `shift` is added; or None, if all fall in one."""
    edges = np.array([(piece.start - 1e-6, piece.stop + 1e-6) for piece in pieces]).ravel() - shift
    first, last = np.searchsorted(edges, [time.min(), time.max()])
    return None if first == last and first % 2 else np.searchsorted(edges, time) % 2 == 0


def sample(pieces: list[Piece], nodes: np.ndarray, channels: int) -> np.ndarray:
    """The pieces' values as (segment, node, channel) at rising (segment, node) times, each from its nearest piece."""
    borders = [(earlier.stop + later.start) / 2 for earlier, later in zip(pieces[:-1], pieces[1:], strict=True)]
    bounds = [0, *np.searchsorted(nodes.mean(axis=1), borders), len(nodes)]
    values = np.zeros((*nodes.shape, channels))
    for piece, start, stop in zip(pieces, bounds[:-1], bounds[1:], strict=False):
        if stop > start:
            time = np.clip(nodes[start:stop], piece.start - _EXTENSION, piece.stop + _EXTENSION)
            values[start:stop] = piece.at(time.ravel()).reshape(*time.shape, channels)
    return values


def attitude_pieces(attitude: Attitude, epoch: int) -> tuple[list[Piece], np.ndarray]:
    """Roll, pitch and yaw in radians, each interpolated the short way round; and the times of the samples used.

    Akima's cubic follows a smooth swing as closely as a spline, and does not ring at a manoeuvre.
    """
    usable = (attitude.time != NAT) & possible_angles(attitude)
    time, first = np.unique(seconds_since(attitude.time[usable], epoch), return_index=True)
    angles = attitude.angles[usable][first]
    sound, leaps = without_spikes(time, angles)
    time, angles = time[sound], np.unwrap(np.radians(angles[sound]), axis=0)
    if len(time) < 2:
        raise InputError(attitude.source, f"the attitude has {len(time)} usable sample(s); it needs two distinct ones")
    pieces = []
    longest_gap = gap_limit(float(np.median(np.diff(time))))
    for run in split(time + 2 * longest_gap * np.searchsorted(leaps, time), longest_gap):  # a leap is a gap too
        times, values = time[run], angles[run]
        if len(times) > 2:
            pieces.append(Piece(times[0], times[-1], _held(Akima1DInterpolator(times, values), times)))
        elif len(times) == 2:
            pieces.append(Piece(times[0], times[-1], make_interp_spline(times, values, 1)))
    return pieces, time


def _held(cubic: Akima1DInterpolator, times: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The interpolant, continued along its tangent beyond its ends."""

    def at(time: np.ndarray) -> np.ndarray:
        inside = np.clip(time, times[0], times[-1])
        values, beyond = cubic(inside), time != inside
        values[beyond] += cubic(inside[beyond], 1) * (time - inside)[beyond, None]
        return values

    return at
