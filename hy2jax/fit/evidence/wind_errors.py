"""What is wrong with a user's winds, and what that does to the mean of the sea that is modelled from them.

Sigma0 rises faster than the wind does, so its mean follows the winds' variance. *Errors* in the winds add to that
variance. *Detail* that they lack takes from it (statistics calls these classical and Berkson errors). Both make
residuals, but only the detail varies with the measured sigma0 itself, from one footprint to those nearby.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from hy2jax.execution.runtime import Runtime
from hy2jax.fit.evidence.pairing import position_of
from hy2jax.fit.residuals import robust_deviation
from hy2jax.fit.sample import thinned
from hy2jax.io.timescales import SECOND
from hy2jax.model.gmf import INCIDENCES, SPEEDS, relative_wind, sea_sigma0
from hy2jax.model.numerics.fastmath import Value

STORM = 25.0  # m/s, above which neither the winds nor the model function are trusted
SPEED_CLASSES = (5.0, 8.0, 11.0)  # m/s
_SECTORS = 12
_USUAL_WIND = 8.0  # m/s
_OUTLIER = 3.0  # standard deviations
_TRIAL_ERRORS = np.arange(0, 3.6, 0.5)  # m/s
_LAGS_M = ((0, 30e3), (90e3, 150e3), (190e3, 290e3))
_SAME_LOOK, _SAME_PASS = np.radians(4), 600 * SECOND
_ANCHORS, _FEWEST_PAIRS = 20_000, 200
_DETAIL_M, _WIDEST_M = 40e3, 120e3  # assumed: the size of the detail, and the widest blur, as deviations
_SEEN = 0.72  # the share of detail of that size which lies between the nugget and the sill at those lags
_MOST_BLURRED = 1.5  # m²/s²
_ALL_GONE, _WEAKENED = (0.91, 0.96), 0.04  # shares of the detail, by which a cut-off is told from a blur
_ERROR_SHARES = np.array([0.2, 0.2, 0.6])  # of the three corrections, by which each is unsure


class SeaPulses(NamedTuple):
    """One satellite's pulses over the open sea, as NumPy arrays."""

    beam: np.ndarray
    incidence: np.ndarray  # rad
    look: np.ndarray  # (pulse, 2): east and north
    wind: np.ndarray  # the same
    sigma0: np.ndarray  # as measured
    latitude: np.ndarray  # degrees
    longitude: np.ndarray
    time: np.ndarray  # TAI nanoseconds


class Modelled(NamedTuple):
    """The model function at some winds."""

    sigma0: Value
    direction: Value  # from the look to where the wind comes from, rad
    speed: Value


class WindErrors(NamedTuple):
    """What the scatter says of the winds. Sizes are of each component, in m/s."""

    error: float
    detail: float | None  # None if it was not sought, or the pulses are too sparse to show it
    effects: np.ndarray  # (3, beam): ln of the modelled mean over the true, from errors, detail and blurred storms
    unsure: np.ndarray  # (beam,): the deviation of the effects' sum


class _Lacking(NamedTuple):
    detail: float  # the covariance of the true wind and what the winds miss of it, at small scales, m²/s²
    storms: float  # the variance that a blur which does that would take from larger scales
    blurred: float  # from 0 to 1: how far the winds look blurred, and not merely cut off at some scale


def modelled_sea(tables: Array, beam: Array, incidence: Array, wind: Array, look: Array) -> Modelled:
    """Return the model function for one pulse."""
    speed, direction = relative_wind(wind[0], wind[1], look[0], look[1])
    return Modelled(sea_sigma0(tables, beam, incidence, direction, speed) + 1e-9, direction, speed)


def _modelled_batch(tables: Array, batch: tuple[Array, ...]) -> Modelled:
    return jax.vmap(lambda *pulse: modelled_sea(tables, *pulse))(*batch)


def _trend(pulses: SeaPulses, tables: np.ndarray) -> np.ndarray:
    """Return the model function at each pulse's incidence, in a usual wind, over that in the middle of the table."""
    usual = np.log(tables[..., np.searchsorted(SPEEDS, _USUAL_WIND)].mean(axis=2, dtype=float) + 1e-9)
    each = [np.interp(np.degrees(pulses.incidence), INCIDENCES, own - np.median(own)) for own in usual]
    return np.exp(np.array(each)[pulses.beam, np.arange(len(pulses.beam))])


class Comparison:
    """Measured pulses beside the model function of their winds. `weight` is what each counts for in a mean.

    In a wide swath both are divided by `trend`, the usual sea's fall with incidence, so that all pulses count alike.
    """

    def __init__(self, pulses: SeaPulses, tables: np.ndarray, runtime: Runtime, is_wide: bool = False) -> None:
        self.trend = _trend(pulses, tables) if is_wide else np.ones(len(pulses.beam))
        self.pulses, self._tables, self._runtime = pulses._replace(sigma0=pulses.sigma0 / self.trend), tables, runtime
        self.model = self._at(pulses.wind)
        self.weight = self._weights(self.pulses.sigma0, self.model)

    def means(self, values: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Return each beam's weighted mean."""
        weight, beam, count = self.weight if weight is None else weight, self.pulses.beam, len(self._tables)
        return (np.bincount(beam, weight * values, count) + 1e-30) / (np.bincount(beam, weight, count) + 1e-30)

    def wind_errors(self, speckle: np.ndarray, stated: float | None) -> WindErrors:
        """Take the winds as true, spoil them as the real ones seem to be, and see what that does to the means.

        `speckle` is each measurement's deviation. With a `stated` error, the winds are taken to lack no detail.
        """
        rng, wind = np.random.default_rng(0), self.pulses.wind
        errors, details = rng.standard_normal((2, *wind.shape))
        speckle = speckle * rng.standard_normal(len(wind))

        def effect(error: float, detail: float) -> np.ndarray:
            ratios = []
            for sign in (1.0, -1.0):  # opposite errors cancel sampling noise
                reading = self._at(wind + sign * detail * details).sigma0 + sign * speckle
                spoilt = self._at(wind + sign * error * errors)
                weight = self._weights(reading, spoilt)
                ratios.append(self.means(spoilt.sigma0, weight) / self.means(reading, weight))
            return np.log(np.mean(ratios, axis=0))

        def mismatch(measured: np.ndarray, wind: np.ndarray) -> float:
            return float(np.median(np.abs(self._amplitude(measured) - self._amplitude(self._at(wind).sigma0))))

        size, lacking, effects = stated, None, np.zeros((3, len(self._tables)))
        if size is None:
            trials = [mismatch(self.model.sigma0 + speckle, wind + error * errors) for error in _TRIAL_ERRORS]
            size = float(np.interp(mismatch(self.pulses.sigma0, wind), trials, _TRIAL_ERRORS))
            nudged = [self._at(wind + sign * errors).sigma0 for sign in (1.0, -1.0)]  # by 1 m/s
            lacking = self._lacking(np.var(self._amplitude(nudged[0]) - self._amplitude(self.model.sigma0)))
        if lacking is None:
            effects[0] = effect(size, 0)
            return WindErrors(size, None, effects, np.abs(effects[0]) * (1 if stated is None else _ERROR_SHARES[0]))
        # The winds' variance exceeds the truth's by size² - 2 detail, which is error² - detail² below.
        error = max(size**2 - lacking.detail, 0) ** 0.5
        detail = (error**2 - size**2 + 2 * lacking.detail) ** 0.5
        effects[0] = effect(error, 0)
        effects[1] = effect(error, detail) - effects[0]
        effects[2] = -lacking.storms * np.log(self.means(np.mean(nudged, axis=0)) / self.means(self.model.sigma0))
        unsure = np.linalg.norm(_ERROR_SHARES[:, None] * effects, axis=0)
        effects[2] *= lacking.blurred
        return WindErrors(error, detail, effects, unsure)

    def _lacking(self, per_variance: float) -> _Lacking | None:
        """Return what the winds lack, or None for sparse pulses. `per_variance` is the amplitude's for 1 m²/s².

        The detail is the sill of the cross-variogram of measurement and residual, less its nugget, which is speckle.
        Errors of the winds do not enter that, whatever their scale.
        """
        first, second, distance = self._neighbours()
        lags = [(distance > low) & (distance <= high) for low, high in _LAGS_M]
        if min(lag.sum() for lag in lags) < _FEWEST_PAIRS:
            return None
        amplitudes = map(self._amplitude, (self.pulses.sigma0, self.model.sigma0))
        measured, modelled = (values[first] - values[second] for values in amplitudes)
        products = np.array([measured**2, measured * (measured - modelled), modelled * (measured - modelled)])
        nugget, at_near, at_far = (products[:, lag].mean(axis=1) / (2 * per_variance) for lag in lags)
        _, near, far = (np.mean(distance[lag] ** 2) for lag in lags)
        growth = (at_far - at_near) / (far - near)  # storms add a part that grows as the distance squared
        whole, detail, weakened = at_near - growth * near - nugget
        detail = max(detail, 1e-12)
        gone = detail / max(whole, detail * (1 + 1e-6))
        # The more detail is gone, the wider was the blur; and one of variance b takes b <|gradient|²> from the storms.
        blur = min(2 * _DETAIL_M**2 * gone / (1 - gone), _WIDEST_M**2)
        # A blur leaves a little of the detail, weakened. Winds with none of it were cut off, and keep their storms.
        blurred = min(np.interp(gone, _ALL_GONE, (1, 0)), abs(weakened) / (_WEAKENED * detail))
        return _Lacking(detail / _SEEN, float(np.clip(4 * blur * growth[0], 0, _MOST_BLURRED)), float(blurred))

    def _neighbours(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the two indices, and the distance in metres, of pairs of nearby pulses of one beam, look and pass."""
        pulses, counts, reach = self.pulses, np.flatnonzero(self.weight > 0), _LAGS_M[-1][1]
        position = position_of(pulses.latitude, pulses.longitude)
        scaled = [
            position / reach,
            pulses.look / _SAME_LOOK,
            (pulses.time - pulses.time[0]) / _SAME_PASS,
            2 * pulses.beam,
        ]
        points, anchors = np.column_stack(scaled), thinned(counts, _ANCHORS)
        trees = [KDTree(points[index], balanced_tree=False) for index in (anchors, counts)]
        pairs = trees[0].sparse_distance_matrix(trees[1], 1.0, p=np.inf, output_type="ndarray")
        first, second = anchors[pairs["i"]], counts[pairs["j"]]
        return first, second, np.linalg.norm(position[first] - position[second], axis=1)

    def _at(self, wind: np.ndarray) -> Modelled:
        pulses = self.pulses
        sigma0, *rest = self._runtime.map(_modelled_batch, self._tables, (*pulses[:2], wind, pulses.look), 16_384)
        return Modelled(sigma0 / self.trend, *rest)

    def _amplitude(self, sigma0: np.ndarray) -> np.ndarray:
        """Return the root of sigma0 over its beam's mean, in which a wind error has about one size at every speed."""
        return np.sqrt(np.maximum(sigma0 / self.means(sigma0, np.ones(len(sigma0)))[self.pulses.beam], 0))

    def _weights(self, measured: np.ndarray, model: Modelled) -> np.ndarray:
        """Return weights that make the relative wind direction uniform within each beam and class of speed.

        Pulses far from their model, as under rain, have none.
        """
        mismatch = np.abs(self._amplitude(measured) - self._amplitude(model.sigma0))
        group = speed_class(self.pulses.beam, model.speed)
        cell = group * _SECTORS + np.minimum(np.abs(model.direction) / np.pi * _SECTORS, _SECTORS - 1).astype(int)
        plausible = (model.speed < STORM) & (mismatch <= _OUTLIER * robust_deviation(mismatch) + 0.1)
        return np.minimum(np.bincount(group)[group] / _SECTORS / np.bincount(cell)[cell], 10) * plausible


def speed_class(beam: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return a number for each combination of a beam and a class of wind speed."""
    return beam.astype(int) * (len(SPEED_CLASSES) + 1) + np.searchsorted(SPEED_CLASSES, speed)
