"""The noise under each echo of one beam, from the slices that the echo leaves nearly empty.

The noise includes the scene's emission, which changes at every coast, far faster than noise pulses can follow. Nothing
here uses the geometry: the echo is found in the powers themselves, so wrong pointing cannot pass for noise.

Arrays run along the beam's successive echoes. Levels are relative to what the beam's noise pulses give.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

NEAR, WIDE = 4, 8  # echoes either side; powers of two
REACH = 3 * WIDE  # how far one echo's influence goes
_POSITIONS = 128  # across the band, for the echo's centre
_STRENGTHS = 0.75 * 2.0 ** np.arange(14)  # the middle of each octave of the echo's power, in slices of noise
_QUIET = 0.012  # the share of a weak echo at which a slice counts half
_SHAPE_ERROR, _SIDELOBES = (
    0.4,
    7e-4,
)  # the uncertainty of a quiet slice's share of the echo: a part of it, and at the least
_SIGNIFICANT = 3.0  # standard deviations
_STEP, _SPECK = 3.0, 3.5  # those that mark an edge: between the two sides of an echo, and of the echo alone
_BRIGHTER = 3.0  # the contrast of echoes that marks the edge of land, ice or rain
_FARTHEST = 0.5  # a change of level beyond which it is hard to believe

Sums = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]  # over so many echoes before each, and after it


class Estimate(NamedTuple):
    """Each echo's noise level, relative to that of the noise pulses, with its random and its systematic error."""

    level: np.ndarray
    variance: np.ndarray  # from speckle, which averaging reduces
    systematic: np.ndarray  # the standard deviation from the echo's unknown tails, which averaging does not


class Estimator(NamedTuple):
    """Tables of the slice weights that sum to the noise and cancel a Gaussian echo, by its strength and position."""

    weights: np.ndarray  # (case, slice)
    variance: np.ndarray
    systematic: np.ndarray  # for each unit of strength
    quiet: np.ndarray  # (case, slice): the weights before the echo's tails are cancelled
    shares: np.ndarray  # (case, slice): of the echo
    looks: float


@lru_cache(maxsize=16)
def estimator_for(count: int, width: float, looks: float) -> Estimator:
    """The `Estimator` for `count` slices of so many `looks`, and an echo whose standard deviation is `width` slices."""
    centres = (np.arange(_POSITIONS) + 0.5) * count / _POSITIONS - 0.5
    shares = np.exp(-np.minimum(((np.arange(count) - centres[:, None]) / width) ** 2 / 2, 20))
    shares, strength = np.tile(shares, (len(_STRENGTHS), 1)), np.repeat(_STRENGTHS, _POSITIONS)[:, None]
    shares /= shares.sum(axis=1, keepdims=True)
    quiet = 1 / (1 + (shares * np.maximum(strength / 4, 1) / _QUIET) ** 2)
    quiet /= quiet.sum(axis=1, keepdims=True)
    leak = (quiet * shares).sum(axis=1, keepdims=True)
    lever = leak / np.maximum(1 / count - leak, 1e-4)
    weights = quiet + lever * (quiet - 1 / count)
    per_strength = 1 / np.maximum(np.linalg.norm(shares @ _harmonic(count), axis=1, keepdims=True), 1e-3)
    variance = ((weights * (1 + strength * per_strength * shares)) ** 2).sum(axis=1) / looks
    systematic = (per_strength * (_SHAPE_ERROR * leak + _SIDELOBES) * (1 + lever))[:, 0]
    return Estimator._make(
        [*(table.astype(np.float32) for table in (weights, variance, systematic, quiet, shares)), looks]
    )


def scene_noise(
    estimator: Estimator, power: np.ndarray, scale: np.ndarray, shape: np.ndarray, scatter: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each echo's noise level, and the variance that the scene leaves in it.

    `power · scale / shape` is 1 in a slice that holds only the noise that the noise pulses give. `scatter` is the
    variance that they show the scene to have; where neither they nor the slices show any, the level is exactly 1.
    `gaps` marks the echoes that follow a break.
    """
    sums = _sums_between(gaps)
    x, y = (power @ wave * scale for wave in (_harmonic(len(shape)).T / shape).astype(np.float32, order="C"))
    strength = np.sqrt(x * x + y * y)
    case = np.clip(np.frexp(strength)[1], 0, len(_STRENGTHS) - 1) * _POSITIONS
    case += _echo_position(x, y, strength, (len(shape) / estimator.looks) ** 0.5, sums)
    case = case.astype(np.intp)
    weighted = estimator.weights.take(case, axis=0)
    level = np.multiply(weighted, power, out=weighted) @ (1 / shape) * scale
    own = Estimate(level, estimator.variance.take(case), estimator.systematic.take(case) * strength)
    suspect = np.flatnonzero((abs(level - 1) > _FARTHEST) | ((level > 1.1) & (strength < 4)))
    own.systematic[suspect] += 10 * _unexplained(
        estimator, case[suspect], power[suspect] * scale[suspect, None] / shape
    )
    found, wide_variance = _smoothed(own, strength, estimator.looks, sums)
    systematic_variance, departure = found.systematic**2, np.clip(found.level, 0.2, 5) - 1
    error = found.variance + systematic_variance
    spread = np.maximum(scatter, departure**2 - _SIGNIFICANT**2 * error)
    # The slices are trusted as far as a wide mean can be: shrinking each noisy level by itself would bias a coast.
    trust = spread**2 / (spread**2 + np.minimum(wide_variance + systematic_variance, 1e15) ** 2)
    return 1 + trust * departure, trust**2 * error + (1 - trust) ** 2 * spread


def _harmonic(count: int) -> np.ndarray:
    """The band's first Fourier harmonic as (slice, 2). Noise adds nothing to it, and its phase locates the echo."""
    angles = 2 * np.pi * (np.arange(count) - (count - 1) / 2) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _echo_position(x: np.ndarray, y: np.ndarray, strength: np.ndarray, speckle: float, sums: Sums) -> np.ndarray:
    """Where each echo lies in the band, as an index below `_POSITIONS`, from its first harmonic `x`, `y`.

    A weak echo takes its neighbours' position, so that its own speckle does not choose its slices. So does one that
    lies far from theirs, which is more likely interference.
    """
    votes = np.stack([x, y]) / (strength + 4 * speckle)
    around = np.add(*sums(votes, WIDE))
    alike = 4 * np.maximum(x * around[0] + y * around[1], 0) ** 2 > strength**2 * (around[0] ** 2 + around[1] ** 2)
    x, y = around + np.maximum(strength * (4 / speckle) - 32, 0) * alike * votes
    return np.minimum((np.arctan2(y, x) * (_POSITIONS / (2 * np.pi)) + _POSITIONS / 2).astype(np.int32), _POSITIONS - 1)


def _unexplained(estimator: Estimator, case: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """The rms by which each echo's quiet slices disagree beyond speckle, as under interference or a transponder."""
    level = (estimator.weights[case] * slices).sum(axis=1, keepdims=True)
    echo = (slices - level).sum(axis=1, keepdims=True) * estimator.shares[case]
    mean_square = (estimator.quiet[case] * (slices - level - echo) ** 2).sum(axis=1)
    implausible = np.maximum(level[:, 0] - 1 - 4 * _FARTHEST, 0)
    return np.sqrt(np.maximum(mean_square - _SIGNIFICANT**2 / estimator.looks, 0)) + implausible


def _smoothed(own: Estimate, strength: np.ndarray, looks: float, sums: Sums) -> tuple[Estimate, np.ndarray]:
    """The estimates averaged along the scan, and the variance that a wider average would have.

    Near a step in the noise or in the echo, which an average would smear, an echo keeps its own estimate.
    """
    weight = 1 / (own.variance + own.systematic**2)
    terms = np.stack([weight * own.systematic, weight, weight * own.level, strength])
    near = np.add(*sums(terms[:3], NEAR)) + terms[:3]
    (weight_0, level_0, echo_0), (weight_1, level_1, echo_1) = sums(terms[1:], WIDE)
    found, around = Estimate(near[2] / near[1], 1 / near[1], near[0] / near[1]), weight_0 + weight_1
    step = (level_0 * weight_1 - level_1 * weight_0) ** 2 > _STEP**2 * weight_0 * weight_1 * around
    speck = (own.level - found.level) ** 2 * weight > _SPECK**2
    contrast = strength > _BRIGHTER / WIDE * np.minimum(echo_0, echo_1) + 16 / looks**0.5
    edge = step | speck | contrast
    (at_edge,) = np.add(*sums(edge[None], WIDE)) | edge
    at_edge &= own.systematic < _FARTHEST
    for smooth, single in zip(found, own, strict=True):
        np.copyto(smooth, single, where=at_edge)
    return found, 1 / (around + weight)


def _sums_between(gaps: np.ndarray) -> Sums:
    """A function that gives moving sums of (series, echo) which reach across no gap. For booleans a sum is an "or"."""
    index = np.arange(len(gaps)) + WIDE * np.cumsum(gaps) if gaps.any() else slice(len(gaps))
    length = len(gaps) + WIDE * np.count_nonzero(gaps)

    def sums(values: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
        total, span = np.zeros((len(values), length + 2 * reach), values.dtype), 1
        total[:, reach:][:, index] = values
        while span < reach:  # by doubling: a running sum would lose the faint beside the bright
            total, span = total[:, span:] + total[:, :-span], 2 * span
        return total[:, index], total[:, reach + 1 :][:, index]

    return sums
