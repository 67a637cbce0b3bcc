"""Each fix against the free fall between its two neighbours, which shows a wild one in a short series."""

import numpy as np

from hy2jax.granule.navigation.dynamics import FEW, UNMODELLED, gravity
from hy2jax.model.ellipsoid import EARTH_RATE, GM

_ENOUGH = 32  # fixes, whose own smoothness is a finer test
_LEAST_WILD = 25.0  # m
_MOST_UNJUDGED = 150.0  # m


def in_free_fall(time: np.ndarray, position: np.ndarray) -> list[np.ndarray]:
    """The indices of the fixes that are not wild, split wherever the path jumps.

    The series' own scatter is allowed for, so one that is wrong throughout comes back whole. So does a long one.
    """
    good = np.arange(len(time))
    if not 4 <= len(time) < _ENOUGH:
        return [good]
    misses, explained = _misses(time, position)
    allowed = max(_LEAST_WILD, 10 * float(np.quantile(misses, 0.25, method="lower")))
    if (quiet := misses < explained + allowed).all():
        return [good]
    good = good[np.convolve(quiet, np.ones(3)) > 0]
    misses, explained = _misses(time[good], position[good])
    joined = np.convolve(misses < explained + allowed, np.ones(2)) > 0
    return np.split(good, np.flatnonzero(~joined) + 1)


def too_few_to_judge(time: np.ndarray, position: np.ndarray) -> bool:
    """Whether some fix is plainly off, among so few that the rest cannot show which."""
    return 3 <= len(time) < FEW and bool(np.subtract(*_misses(time, position)).max() > _MOST_UNJUDGED)


def _misses(time: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Metres from each inner fix to the free fall, by Numerov's rule; and what thrust and that rule can explain."""
    level = (position[:, 0] + 1j * position[:, 1]) * np.exp(1j * EARTH_RATE * (time - time[0]))
    inertial = np.column_stack([level.real, level.imag, position[:, 2]])  # in a frame that does not turn
    pull, steps = gravity(inertial), np.diff(time)[:, None]
    before, after = steps[:-1], steps[1:]
    product, span = before * after, before + after
    gained = (
        (product + before**2 - after**2) / before * pull[:-2]
        + span * (span**2 + product) / product * pull[1:-1]
        + (product + after**2 - before**2) / after * pull[2:]
    ) / 12
    miss = (np.diff(np.diff(inertial, axis=0) / steps, axis=0) - gained) * product / span
    radius = np.linalg.norm(inertial[1:-1], axis=1, keepdims=True)
    truncation = 0.01 * radius * (np.sqrt(GM / radius**3) * np.maximum(before, after)) ** 5
    return np.linalg.norm(miss, axis=1), (UNMODELLED * product / 2 + truncation)[:, 0]
