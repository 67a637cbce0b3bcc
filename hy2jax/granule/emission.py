"""The noise under each echo of one beam, from the slices that the echo leaves nearly empty.

The noise includes the scene's emission, which changes at every coast, far faster than noise pulses can follow. Nothing
here uses the geometry: the echo is found in the powers themselves, so wrong pointing cannot pass for noise.

Arrays run along the beam's successive echoes. Levels are relative to what the beam's noise pulses give.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

NEAR, WIDE = 2, 8  # echoes either side
REACH = 3 * WIDE  # how far one echo's influence goes
_PLACES = 128  # across the band, for the echo's centre
_STRENGTHS = 0.75 * 2.0 ** np.arange(14)  # the middle of each octave of the echo's power, in slices of noise
_QUIET = 0.012  # the share of a weak echo at which a slice counts half
_SHAPE_ERROR, _SIDELOBES = 0.4, 7e-4  # the doubt in a quiet slice's share of the echo: a part of it, and at the least
_SIGNIFICANT = 3.0  # standard deviations
_BRIGHTER = 3.0  # the contrast of echoes that marks the edge of land, ice or rain
_WARMEST = 1.5  # a level that is hard to believe

Sums = Callable[[np.ndarray, int], np.ndarray]  # of each echo's neighbours, so many either side, and itself


class Estimate(NamedTuple):
    level: np.ndarray
    variance: np.ndarray  # from speckle, which averaging reduces
    doubt: np.ndarray  # the standard deviation from the echo's unknown tails, which averaging does not


class Estimator(NamedTuple):
    """For each strength and place of a Gaussian echo, the sum of slices that keeps the noise and cancels the echo."""

    weights: np.ndarray  # (case, slice)
    variance: np.ndarray
    doubt: np.ndarray  # for each unit of strength
    quiet: np.ndarray  # (case, slice): the weights before the echo's tails are cancelled
    shares: np.ndarray  # (case, slice): of the echo
    looks: float


@lru_cache(maxsize=16)
def estimator_for(count: int, width: float, looks: float) -> Estimator:
    """For `count` slices, and an echo whose standard deviation is `width` of them."""
    centres = (np.arange(_PLACES) + 0.5) * count / _PLACES - 0.5
    shares = np.exp(-np.minimum(((np.arange(count) - centres[:, None]) / width) ** 2 / 2, 20))
    shares, strength = np.tile(shares, (len(_STRENGTHS), 1)), np.repeat(_STRENGTHS, _PLACES)[:, None]
    shares /= shares.sum(axis=1, keepdims=True)
    quiet = 1 / (1 + (shares * np.maximum(strength / 4, 1) / _QUIET) ** 2)
    quiet /= quiet.sum(axis=1, keepdims=True)
    leak = (quiet * shares).sum(axis=1, keepdims=True)
    lever = leak / np.maximum(1 / count - leak, 1e-4)
    weights = quiet + lever * (quiet - 1 / count)
    per_strength = 1 / np.maximum(np.linalg.norm(shares @ _harmonic(count), axis=1, keepdims=True), 1e-3)
    variance = ((weights * (1 + strength * per_strength * shares)) ** 2).sum(axis=1) / looks
    doubt = (per_strength * (_SHAPE_ERROR * leak + _SIDELOBES) * (1 + lever))[:, 0]
    return Estimator._make([*(table.astype(np.float32) for table in (weights, variance, doubt, quiet, shares)), looks])


def scene_noise(
    estimator: Estimator, power: np.ndarray, scale: np.ndarray, shape: np.ndarray, scatter: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each echo's noise level, and the variance that the scene leaves in it.

    `power · scale / shape` is 1 in a slice that holds only the noise that the noise pulses give. `scatter` is the
    variance that they show the scene to have; where neither they nor the slices show any, the level is exactly 1.
    `gaps` marks the echoes that follow a break.
    """
    sums = _sums_between(gaps)
    x, y = (_harmonic(len(shape)).T / shape).astype(np.float32) @ power.T * scale
    strength = np.sqrt(x * x + y * y)
    case = np.clip(np.frexp(strength)[1], 0, len(_STRENGTHS) - 1) * _PLACES
    case += _place(x, y, strength, (len(shape) / estimator.looks) ** 0.5, sums)
    level = np.einsum("ij,ij->i", (estimator.weights / shape).take(case, axis=0), power) * scale
    own = Estimate(level, estimator.variance.take(case), estimator.doubt.take(case) * strength)
    suspect = np.flatnonzero((level > _WARMEST) | ((level > 1.1) & (strength < 4)))
    own.doubt[suspect] += 10 * _unexplained(estimator, case[suspect], power[suspect] * scale[suspect, None] / shape)
    found = _smoothed_between_edges(own, strength, estimator.looks, sums)
    error, departure = found.variance + found.doubt**2, np.maximum(found.level, 0.2) - 1
    spread = np.maximum(scatter, departure**2 - _SIGNIFICANT**2 * error)
    trust = spread / (spread + error)
    return 1 + trust * departure, trust * error


def _harmonic(count: int) -> np.ndarray:
    """(slice, 2): one turn across the band. Noise adds nothing to it, and its phase is the echo's place."""
    angles = 2 * np.pi * (np.arange(count) - (count - 1) / 2) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _place(x: np.ndarray, y: np.ndarray, strength: np.ndarray, speckle: float, sums: Sums) -> np.ndarray:
    """A weak echo takes its place from its neighbours alone, so that its own speckle does not choose its slices."""
    votes = np.stack([x, y]) / (strength + 4 * speckle)
    own = np.maximum(strength * (4 / speckle) - 32, 0) - 1
    x, y = sums(votes, WIDE) + own * votes
    return np.minimum((np.arctan2(y, x) * (_PLACES / (2 * np.pi)) + _PLACES / 2).astype(np.int32), _PLACES - 1)


def _unexplained(estimator: Estimator, case: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """By how much the quiet slices disagree, beyond speckle. They then hold interference, or a transponder's reply."""
    level = (estimator.weights[case] * slices).sum(axis=1, keepdims=True)
    echo = (slices - level).sum(axis=1, keepdims=True) * estimator.shares[case]
    misfit = (estimator.quiet[case] * (slices - level - echo) ** 2).sum(axis=1)
    implausible = np.maximum(level[:, 0] - 2 * _WARMEST, 0)
    return np.sqrt(np.maximum(misfit - _SIGNIFICANT**2 / estimator.looks, 0)) + implausible


def _smoothed_between_edges(own: Estimate, strength: np.ndarray, looks: float, sums: Sums) -> Estimate:
    """The mean along the scan where the scene is even; but near an edge, which a mean would smear, the echo's own."""
    weight = 1 / (own.variance + own.doubt**2)
    terms = np.stack([weight, weight * own.level, strength, weight * own.doubt])
    near, wide = sums(terms[:3], NEAR), sums(terms, WIDE)
    mean = Estimate(wide[1] / wide[0], 1 / wide[0], wide[3] / wide[0])
    step = (near[1] / near[0] - mean.level) ** 2 * near[0] > _SIGNIFICANT**2
    speck = (own.level - mean.level) ** 2 * weight > (_SIGNIFICANT + 1) ** 2
    near_echo, wide_echo = near[2] / (2 * NEAR + 1), wide[2] / (2 * WIDE + 1)
    contrast = np.maximum(strength, wide_echo) > _BRIGHTER * (np.minimum(near_echo, wide_echo) + 8 / looks**0.5)
    at_edge = sums((step | speck | contrast)[None], WIDE)[0]
    return Estimate(*(np.where(at_edge, one, many) for one, many in zip(own, mean, strict=True)))


def _sums_between(gaps: np.ndarray) -> Sums:
    """Moving sums of (series, echo) that reach across no gap. For booleans, a sum is an "or"."""
    places = np.arange(len(gaps)) + WIDE * np.cumsum(gaps) if gaps.any() else slice(len(gaps))
    length = len(gaps) + WIDE * np.count_nonzero(gaps)

    def sums(values: np.ndarray, reach: int) -> np.ndarray:
        spaced = np.zeros((len(values), length + 2 * reach), values.dtype)
        spaced[:, reach:][:, places] = values
        total, span = spaced, 1
        while span < 2 * reach:  # by doubling: a running sum would lose the faint beside the bright
            total, span = total[:, span:] + total[:, :-span], 2 * span
        return (total[:, :-1] + spaced[:, span:])[:, places]

    return sums
