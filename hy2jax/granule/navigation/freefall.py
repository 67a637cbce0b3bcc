"""Fixes held against free fall: each should lie where gravity puts it, between a fix before it and one after."""

import numpy as np

from hy2jax.granule.navigation.dynamics import BASELINE, FEW, gravity, likely_noise
from hy2jax.model.ellipsoid import EARTH_RATE, GM

_UNMODELLED = 0.03  # m/s2: more than any thruster, or any force but gravity
_ENOUGH = 32  # fixes, whose own smoothness is a finer test
_JUDGED = 500  # fixes, at least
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


def motion_fault(time: np.ndarray, position: np.ndarray, noise: float) -> str:
    """Why these fixes cannot be of a satellite in the Earth-fixed frame, or "" if they can."""
    if len(time) < 3:
        return ""
    stride = int(np.clip(BASELINE * len(time) / (time[-1] - time[0]), 1, (len(time) - 1) // 2))
    skip = max(1, min(stride, len(time) // _JUDGED))  # only medians count, so a sample of a long series will do
    (fixed, explained), (inertial, _) = (
        _misses(time[::skip], position[::skip], stride // skip, rate) for rate in (EARTH_RATE, 0)
    )
    allowed = explained + 5 * likely_noise(noise, len(time))
    if np.median(fixed / allowed) > 1 > np.median(inertial / allowed) and np.median(fixed) > 3 * np.median(inertial):
        return "the positions move as in an inertial frame, but must be Earth-fixed"
    if np.median(fixed / (allowed + 5 * explained)) > 1:  # about 2 % of gravity
        return "the positions do not move as a satellite does; check the axes' order and signs, and the units"
    return ""


def _misses(
    time: np.ndarray, position: np.ndarray, stride: int = 1, turning: float = EARTH_RATE
) -> tuple[np.ndarray, np.ndarray]:
    """Metres from each fix to free fall (Numerov's rule), and the metres that thrust and that rule can explain.

    The fall runs between the fixes `stride` before and after it. The positions' frame turns at `turning` rad/s.
    """
    level = (position[:, 0] + 1j * position[:, 1]) * np.exp(1j * turning * (time - time[0]))
    inertial = np.column_stack([level.real, level.imag, position[:, 2]])
    first, middle, last = (inertial[start:][: max(len(time) - 2 * stride, 0)] for start in (0, stride, 2 * stride))
    steps = (time[stride:] - time[:-stride])[:, None]
    before, after = steps[:-stride], steps[stride:]
    product, span = before * after, before + after
    gained = (
        (product + before**2 - after**2) / before * gravity(first)
        + span * (span**2 + product) / product * gravity(middle)
        + (product + after**2 - before**2) / after * gravity(last)
    ) / 12
    miss = ((last - middle) / after - (middle - first) / before - gained) * product / span
    radius = np.linalg.norm(middle, axis=1, keepdims=True)
    truncation = 0.01 * radius * (np.sqrt(GM / radius**3) * np.maximum(before, after)) ** 5
    return np.linalg.norm(miss, axis=1), (_UNMODELLED * product / 2 + truncation)[:, 0]
