"""What the receiver's own powers say of its slices' gains and of its AGC, with no geometry and no reference.

A fit takes these as the middle and the width of its prior for `slice_gain_db` and `agc_slope`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hy2jax.fit.sample import thinned
from hy2jax.granule.prepared import Granule
from hy2jax.granule.receiver.record import powers_before_agc
from hy2jax.model.corrections import KEYS
from hy2jax.model.parameters import PER_DB

_RIPPLE_DB = 0.08  # assumed: the rms by which the noise's own spectrum is not flat
_FLAT_DB = 0.02  # the least deviation of a slice's gain
_LAG = 4  # of a beam's echoes, between the two of a pair
_PAIRS, _FEWEST_PAIRS = 20_000, 50  # from a granule, and in one regression
_STRENGTHS = 4  # classes of echo, each with its own leak into the quiet slices
_ALIKE_DB = 2.0  # the most by which a pair's echoes differ, so that they see like ground
_FEWEST_SLICES = 6
_FLOOR_ERROR, _LOOP_ERROR = 0.002, 0.0002  # assumed: of a slope, beyond its scatter
_LONGEST_S = 2.0  # between the two pulses of a pair


class Slope(NamedTuple):
    """A value of `agc_slope`, and its standard deviation."""

    value: float
    error: float


class Internal(NamedTuple):
    """What one or more granules' powers say."""

    noise_db: np.ndarray  # (slice,): the noise pulses' power, about its mean
    calibration_shape: np.ndarray
    slopes: np.ndarray  # (calibration pulses or echoes, 2): Σ slope / variance and Σ 1 / variance, beyond the applied
    spread_db: float  # the standard deviation of the echoes' gain settings
    pulses: int = 1  # that all this rests on

    def slice_gains(self, given: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the likeliest `slice_gain_db`, and the deviation of each, by empirical Bayes.

        The noise shows the gains, and a ripple of its own. What is no more than such a ripple leaves `given` as it is.
        """
        apart = self.noise_db - (given - given.mean())
        share, of_all = (max(1 - _RIPPLE_DB**2 / (np.mean(own**2) + 1e-12), 0) for own in (apart, self.noise_db))
        # Given gains that match the noise may have come from it, ripple and all.
        return given + share * apart, float(np.hypot(_RIPPLE_DB * np.sqrt(max(share, of_all)), _FLAT_DB))

    def agc_slope(self, applied: float) -> Slope:
        """Return the slope, for granules that were read with an `applied` one. Without evidence it is the prior."""
        pull, weight = self.slopes.T
        share = 1 / (1 + weight * np.array([_LOOP_ERROR, _FLOOR_ERROR]) ** 2)
        total = share @ weight + KEYS["agc_slope"].prior ** -2
        return Slope(applied + (1 + applied) * float(share @ pull / total), float(total**-0.5))


def internal_of(granule: Granule) -> Internal | None:
    """Return what a granule of telemetry says, and None for any other."""
    record, gain = granule.record, granule.level1a.agc_gain
    if record is None or gain is None:
        return None
    noise_db = np.log(np.nanmean(record.noise_shape, axis=0)) / PER_DB
    slopes = np.array([_loop_slope(granule, record.calibration_index), _floor_slope(granule)])
    spread = np.nanstd(gain[granule.usable][::17], dtype=float)
    return Internal(noise_db - noise_db.mean(), record.calibration_shape, slopes, float(spread), len(gain))


def merged_internal(parts: Sequence[Internal | None]) -> Internal | None:
    """Return what several granules say together."""
    if not (known := [part for part in parts if part is not None]):
        return None
    noise_db, shape, slopes, spread_db, pulses = zip(*known, strict=True)
    mean = partial(np.average, axis=0, weights=pulses)
    return Internal(mean(noise_db), mean(shape), np.sum(slopes, axis=0), float(mean(spread_db)), sum(pulses))


def wrong_agc_units(slope: float) -> str:
    """Return what is wrong with granules whose `agc_slope` is more than a correction may hold; or nothing."""
    if abs(slope) <= KEYS["agc_slope"].limit:
        return ""
    return (
        f"`agc_gain` has the wrong sign or unit: the receiver's powers move by {1 + slope:.2f} dB for each dB of it. "
        "To mend it, multiply the `scale` of [agc_gain] in the mapping by that"
    )


def _loop_slope(granule: Granule, index: np.ndarray) -> np.ndarray:
    """The loop's power is steady, so any step of it that goes with a step of the gain setting is the AGC's."""
    steps, powers = _pairs(granule, index[:-2], index[2:])
    return _regressed(steps, np.log(powers[1].sum(axis=1) / powers[0].sum(axis=1)) / PER_DB)


def _floor_slope(granule: Granule) -> np.ndarray:
    """The same for the noise under the echoes, in the two slices that are farthest from each.

    An AGC follows the echo, some of which leaks into those slices. So the echo's own step is a second regressor.
    """
    data, found = granule.level1a, np.zeros(2)
    for beam in range(granule.instrument.beam_count if data.slice_count >= _FEWEST_SLICES else 0):
        index = np.flatnonzero(granule.usable & (data.beam == beam))
        steps, powers = _pairs(granule, index[:-_LAG], index[_LAG:])
        peak = (powers[0] + powers[1]).argmax(axis=1)
        order = np.argsort(abs(np.arange(data.slice_count) - peak[:, None] - 0.01), axis=1)
        strong, quiet = (np.take_along_axis(powers, own[None], 2).sum(axis=2) for own in (order[:, :3], order[:, -2:]))
        floor_db, echo_db = (np.log(own[1] / own[0]) / PER_DB for own in (quiet, strong))
        by_strength = np.argsort((strong / quiet).prod(axis=0))
        for own in np.array_split(by_strength[abs(echo_db[by_strength]) < _ALIKE_DB], _STRENGTHS):
            found += _regressed(steps[own], floor_db[own], echo_db[own])
    return found


def _pairs(granule: Granule, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of the gain setting within some of these pairs of pulses, and their (2, pair, slice) powers."""
    steps = np.diff(np.asarray(granule.level1a.agc_gain)[[first, second]], axis=0)[0].astype(float)
    near = granule.seconds[second] - granule.seconds[first] < _LONGEST_S
    kept = thinned(np.flatnonzero(near & (abs(steps) > 0)), _PAIRS)
    powers = np.stack([powers_before_agc(granule.level1a, own[kept]) for own in (first, second)])
    sound = (powers > 0).all(axis=(0, 2))
    return steps[kept][sound], powers[:, sound]


def _regressed(steps: np.ndarray, level_db: np.ndarray, echo_db: np.ndarray | None = None) -> np.ndarray:
    """Return a slope over its variance, and 1 over that variance, by least squares that discounts outliers."""
    if len(steps) < _FEWEST_PAIRS:
        return np.zeros(2)
    design = np.column_stack([steps, np.zeros(len(steps)) if echo_db is None else echo_db])
    weight = np.ones(len(steps))
    for _ in range(4):
        inverse = np.linalg.pinv(design.T * weight @ design)
        found = inverse @ (weight * level_db @ design)
        residual = level_db - design @ found
        weight = 1 / (1 + (residual / (4 * np.median(abs(residual)) + 1e-9)) ** 2)
    # The echo's step has the slope in it too. The variance is the sandwich estimator's.
    kept = max(1 - found[1], 0.05)
    variance = np.sum((design @ inverse[0] * weight * residual) ** 2) / (0.8 * kept) ** 2 + 1e-12
    return np.array([found[0] / kept, 1]) / variance
