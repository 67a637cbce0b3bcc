"""Whether residuals have a pattern: their means in bins, with errors from the scatter between regions."""

from typing import NamedTuple

import numpy as np
from scipy import special

from hy2jax.fit.evidence.base import AXES, References, Series
from hy2jax.fit.evidence.swath import ACROSS_SWATH
from hy2jax.fit.sample import Sample, numbered
from hy2jax.io.timescales import SECOND

SIGNIFICANCE = 1e-3  # the p-value below which a test fails. Some thirty are made, and each must find a size too.
_ANGLE_BINS, _TIME_BINS, _SWATH_BINS = 12, 24, 6
_GAP = 60.0  # degrees of azimuth with no pulse, beyond which the bins follow the scan's own range
_SPELL_S, _UNSTEADY_M = 120, 200.0  # the bins of `is_unsteady`, and what so short a spell may have beyond a tolerance
_FEWEST_REGIONS = 3.0  # effective ones in a bin, below which its scatter says nothing


class Level(NamedTuple):
    """By how much one beam reads above one reference."""

    name: str
    beam: int
    value_db: float
    error_db: float  # of the measurement
    stated_db: float  # of the reference, less what it shares with the others


class Curve(NamedTuple):
    """The residuals' means in bins along one axis."""

    title: str
    unit: str
    axis: str
    x: np.ndarray  # degrees, hours, dB or the beam's index
    mean: np.ndarray
    error: np.ndarray  # NaN in a bin with too few regions
    p_value: float  # that noise alone gives so clear a pattern
    excess: float  # the pattern's rms, beyond its noise
    tolerance: float
    before: np.ndarray | None = None  # `mean` at the starting corrections

    @property
    def has_pattern(self) -> bool:
        """Whether the pattern is both beyond chance and large enough to matter."""
        return self.p_value < SIGNIFICANCE and self.excess > self.tolerance


def curves_of(series: Series, sample: Sample, since: int) -> list[Curve]:
    """Return the residuals' means against each of their axes. Time runs from `since`, in TAI nanoseconds."""
    hours = (sample.columns["time"] - since) / 3.6e12
    coordinates = (_scan_degrees(sample.pulses.azimuth), sample.columns["orbit_angle"], hours, sample.pulses.beam)
    region = numbered(sample.columns["region"])
    weight = np.where(np.isfinite(series.value), series.weight, 0)
    value = np.where(weight > 0, series.value, 0)
    curves = []
    for axis, x in (*series.further.items(), *zip(AXES, coordinates, strict=True)):
        if axis in (*series.axes, *series.further):
            bins = _bins(axis, x)
            mean, error, freedom, total = binned_means(value, weight, bins, region)
            centre = np.bincount(bins, weight * x) / np.where(total > 0, total, np.nan)
            known = np.isfinite(error)
            # With few regions in a bin, its error is itself unsure: Student's t, turned into a normal deviate.
            deviate = special.ndtri(special.stdtr(freedom[known], -np.abs(mean / error)[known]).clip(1e-300))
            p_value = float(special.chdtrc(known.sum(), np.sum(deviate**2))) if known.any() else 1.0
            excess = np.sum((total * (mean**2 - error**2))[known]) / max(total.sum(), 1e-300)
            before = None if series.before is None else binned_means(series.before, weight, bins, region)[0]
            curves.append(
                Curve(*series[:2], axis, centre, mean, error, p_value, max(excess, 0) ** 0.5, series.tolerance, before)
            )
    return curves


def is_unsteady(series: Series, sample: Sample) -> bool:
    """Return whether distances change from minute to minute, in any quarter of the scan, by more than is tolerated.

    This is no test, for ordinary scenes come near it. It says that an attitude history is worth trying.
    """
    weight = np.where(np.isfinite(series.value), series.weight, 0)
    value, quarter = np.where(weight > 0, series.value, 0), sample.pulses.azimuth // (np.pi / 2) % 4
    bins = numbered(sample.columns["time"] // (_SPELL_S * SECOND) * 4 + quarter.astype(int))
    total = np.bincount(bins, weight) + 1e-300
    mean = np.bincount(bins, weight * value) / total
    noise = np.bincount(bins, (weight * (value - mean[bins])) ** 2) / total
    return series.unit == "m" and np.sum(total * mean**2 - noise) > total.sum() * (series.tolerance + _UNSTEADY_M) ** 2


def levels_of(references: References, sample: Sample) -> list[Level]:
    """Return the mean residual of each beam on each reference."""
    (names, stated_db, reference, series), beam = references, sample.pulses.beam
    beams = int(beam.max()) + 1
    bins, region = reference * beams + beam, numbered(sample.columns["region"])
    mean, error, _, total = binned_means(series.value, series.weight, bins, region)
    _, white, _, _ = binned_means(series.value, series.weight, bins, np.arange(len(bins)))
    error = np.fmax(error, white)
    return [
        Level(names[n // beams], int(n % beams), float(mean[n]), float(error[n]), stated_db[n // beams])
        for n in np.flatnonzero((total > 0) & np.isfinite(error))
    ]


def binned_means(value: np.ndarray, weight: np.ndarray, bins: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each bin's weighted mean, its cluster-robust error and degrees of freedom, and its total weight."""
    shape = int(bins.max()) + 1, int(region.max()) + 1
    weights, sums = (
        np.bincount(bins * shape[1] + region, part, shape[0] * shape[1]).reshape(shape)
        for part in (weight, weight * value)
    )
    total = weights.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, count = sums.sum(axis=1) / total, total**2 / (weights**2).sum(axis=1)
        error = np.linalg.norm(sums - weights * mean[:, None], axis=1) / total * np.sqrt(count / (count - 1))
    return mean, np.where(count >= _FEWEST_REGIONS, error + 1e-12, np.nan), count - 1, total


def _bins(axis: str, x: np.ndarray) -> np.ndarray:
    if axis == "beam":
        return x.astype(int)
    if axis == "time" or axis not in AXES:  # of equal counts, so that passes days apart do not leave most bins empty
        count = {"time": _TIME_BINS, ACROSS_SWATH: _SWATH_BINS}.get(axis, _ANGLE_BINS)
        return np.searchsorted(np.quantile(x, np.arange(1, count) / count), x)
    start, span = (x.min(), np.ptp(x) + 1e-6) if axis == AXES[0] and np.ptp(x) < 360 - _GAP else (0, 360)
    return ((x - start) * (_ANGLE_BINS / span)).astype(int) % _ANGLE_BINS


def _scan_degrees(azimuth: np.ndarray) -> np.ndarray:
    """Return azimuths from 0 to 360 degrees; or, for a scan that covers only an arc, running on through that arc."""
    degrees = np.degrees(azimuth) % 360
    ordered = np.sort(degrees)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return degrees if gaps.max() < _GAP else degrees - 360 * (degrees > ordered[gaps.argmax()])
