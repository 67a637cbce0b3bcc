"""Attitude samples that no spacecraft could have flown: fills, and spikes that leave the path and come back."""

import numpy as np
from scipy.ndimage import median_filter

from hy2jax.errors import InputError
from hy2jax.granule.scan.azimuths import short_way
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.level1a import Attitude

_LARGEST = np.array([360, 360, 7200])  # degrees of roll, pitch and yaw; yaw may count whole turns
_SMALLEST_JUMP = 0.02  # degrees between samples a second apart, which moves a cell by about 500 m
_LONGEST_SPIKE = 8  # samples
_NOISE_WINDOW = 61  # samples
_LONGEST_FAULT = 30.0  # s that a run of samples may stay away for, if it left and came back impossibly fast
_FASTEST = 10.0  # degrees a second
_WIDEST_STEP = 120.0  # s, across which a jump means nothing


def possible_angles(attitude: Attitude) -> np.ndarray:
    """A mask of the attitude samples that hold no fill and lie in range. One that is mostly out of range is refused."""
    angles = attitude.angles
    given = np.isfinite(angles).all(axis=1) & ~(is_usual_fill(angles) & (angles != 99)).any(axis=1)
    possible = given & (np.abs(angles) <= _LARGEST).all(axis=1)
    beyond = angles[given & ~possible]
    if 4 * len(beyond) > np.count_nonzero(given) and len(np.unique(beyond[:, :2])) > 8:
        raise InputError(
            attitude.source,
            f"the attitude reaches {np.abs(angles[given]).max():.6g} degrees; is a scale_factor or a unit missing?",
        )
    return possible


def without_spikes(time: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the sound samples of a series in time order; and the times after which it leaps and stays.

    Angles are in degrees. A manoeuvre, however sharp, passes from one attitude to the next, so its samples lie between
    those on either side of it. A spike's do not.
    """
    index = np.arange(len(time))
    for _ in range(4):  # spikes that lie close together hide each other
        if len(index) < 5:
            break
        jumps, tolerance = _jumps(time[index], angles[index])
        if not jumps.any():
            return index, np.zeros(0)
        wild = np.zeros(len(index), bool)
        for axis in np.flatnonzero(jumps.any(axis=0)):
            wild |= _wild(time[index], angles[index, axis], jumps[:, axis], tolerance[:, axis])
        if not wild.any():
            leaps = (np.abs(jumps) > _FASTEST * np.diff(time[index])[:, None]).any(axis=1)
            return index, time[index[:-1][leaps]]
        index = index[~wild]
    return index, np.zeros(0)


def _jumps(time: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The jump in degrees at each step between samples, as (step, axis); and the tolerance there.

    A jump is the angle that the usual rate nearby does not explain. It is zero where it is within the tolerance.
    """
    taken = np.diff(time)[:, None]
    rates = short_way(np.diff(angles, axis=0)) / taken
    changes = np.abs(np.diff(rates, axis=0, prepend=rates[1:2]))
    least = np.minimum(_SMALLEST_JUMP + 0.001 * taken**2, 0.5) + 0 * rates
    if (changes * np.maximum(taken, np.roll(taken, 1)) < least).all():
        return np.zeros_like(rates), least
    usual = np.column_stack([median_filter(axis, 13, mode="mirror") for axis in rates.T])
    rough = np.column_stack([median_filter(axis, _NOISE_WINDOW, mode="mirror") for axis in changes.T])
    tolerance = least + 5 * np.maximum(rough, np.median(changes, axis=0)) * taken
    jumps = (rates - usual) * taken
    large = (np.abs(jumps) > tolerance) & (taken < _WIDEST_STEP)
    abrupt = np.column_stack([_abrupt(*axis) for axis in zip((rates - usual).T, large.T, strict=True)])
    return np.where(abrupt, jumps, 0), tolerance


def _abrupt(rates: np.ndarray, large: np.ndarray) -> np.ndarray:
    """A mask of the `large` steps that are jumps, and not part of a brief but real swing.

    A group of large steps is a swing if each of them has a like step beside it.
    """
    index = np.flatnonzero(large)
    beside = np.pad(rates, 1)
    likeness = np.maximum(beside[index] / rates[index], beside[index + 2] / rates[index])
    alone = (likeness < 0.4) | (np.abs(rates[index]) > _FASTEST) | (index == 0) | (index == len(rates) - 1)
    group = np.cumsum(np.diff(index, prepend=-_LONGEST_SPIKE - 1) > _LONGEST_SPIKE)
    abrupt = np.zeros(len(rates), bool)
    abrupt[index] = np.isin(group, group[alone])
    return abrupt


def _wild(time: np.ndarray, angle: np.ndarray, jumps: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """A mask of one angle's spikes: brief runs between jumps that lie outside what the steady runs beside predict."""
    starts = np.flatnonzero(np.append(True, jumps != 0))
    stops = np.append(starts[1:], len(time))
    lengths, taken = stops - starts, np.diff(time)
    doubtful = lengths <= _LONGEST_SPIKE
    for at in range(1, len(starts) - 1):
        out, back = starts[at] - 1, stops[at] - 1
        if abs(jumps[out]) > _FASTEST * taken[out] and abs(jumps[back]) > _FASTEST * taken[back]:
            brief = time[back] - time[out] <= _LONGEST_FAULT and lengths[at] < max(lengths[at - 1], lengths[at + 1])
            doubtful[at] |= brief and abs(short_way(jumps[out] + jumps[back])) < abs(jumps[out]) / 2
    doubtful[lengths.argmax()] = False
    suspects, steady = (np.flatnonzero(np.repeat(doubtful, lengths) == wanted) for wanted in (True, False))
    wild = np.zeros(len(time), bool)
    if not suspects.size:
        return wild
    after = np.searchsorted(steady, suspects)
    sides = [steady[np.clip(after + side, 0, len(steady) - 1)] for side in (-1, 0)]
    # Each side says where the sample should be: where that side is, or where it is heading.
    expected = []
    for near, inward in zip(sides, np.where([after > 0, after == len(steady)], -1, 1), strict=True):
        far = np.clip(near + inward, 0, len(time) - 1)
        rate = short_way(angle[near] - angle[far]) / np.where(far == near, 1, time[near] - time[far])
        expected.append(angle[near] + rate * (time[suspects] - time[near]))
    across = short_way(expected[1] - expected[0])
    ahead = short_way(angle[suspects] - expected[0] - across / 2)
    wild[suspects] = np.abs(ahead) > np.abs(across) / 2 + tolerance[np.minimum(suspects, len(tolerance) - 1)]
    return wild
