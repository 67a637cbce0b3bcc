"""What double differences share: the other satellite's pulses over a reference, and the error of their mean."""

from collections.abc import Callable

import numpy as np

from hy2jax.fit.evidence.pairing import SAME_INCIDENCE_DEG, joined, rows_of
from hy2jax.fit.evidence.swath import is_wide, spans_of
from hy2jax.fit.other import OtherSatellite, polarization_codes
from hy2jax.fit.sample import Sample, numbered, thinned
from hy2jax.io.outputs.level1b import Columns
from hy2jax.io.timescales import DAY
from hy2jax.model.parameters import Instrument

FEWEST = 20  # of the other's pulses, for a beam over a reference
_REACH = 15 * DAY  # either side of this satellite's pulses: an orbit's repeat, and less than a season
_IN_ALL = 400_000


def others_pulses(
    other: OtherSatellite, instrument: Instrument, sample: Sample, choose: Callable[[Columns], Columns]
) -> Columns | None:
    """Return a bounded sample of what `choose` keeps of each part of the other's Level 1B, or None if that is nothing.

    Its `beam` is this instrument's beam of the same polarisation and the nearest incidence, by the sample's own
    column `incidence_angle`. In a wide swath, a pulse comes once for each such beam whose incidences include its own.
    """
    time, beams, own = sample.columns["time"], np.unique(sample.pulses.beam), sample.columns["incidence_angle"]
    incidences = np.array([np.median(own[sample.pulses.beam == beam]) for beam in beams])
    low, high = spans_of(own, sample.pulses.beam).T
    span, codes, found = (time.min() - _REACH, time.max() + _REACH), polarization_codes(instrument)[beams], []
    most, wide = -(-_IN_ALL // max(other.count_between(*span), 1)), is_wide(own, sample.pulses.beam)
    for part in other.pulses_between(*span, "land_fraction"):
        theirs, unlike = part["incidence_angle"][:, None], part["polarization"][:, None] != codes
        if wide:
            index, beam = np.nonzero((theirs >= low) & (theirs <= high) & ~unlike)
        else:
            apart = np.abs(theirs - incidences) + 90 * unlike
            beam = apart.argmin(axis=1)[index := np.flatnonzero(apart.min(axis=1) < SAME_INCIDENCE_DEG)]
        part = choose(rows_of(part, index) | {"beam": beams[beam]})
        found.append(rows_of(part, thinned(np.arange(len(part["time"])), most)))
    return joined(found) if any(len(part["time"]) for part in found) else None


def error_of_mean(residual: np.ndarray, weight: np.ndarray, region: np.ndarray, usual: float) -> float:
    """Return the cluster-robust error of a weighted mean of zero. With few regions, one's `usual` error counts too."""
    sums, weights = (np.bincount(numbered(region), part / weight.sum()) for part in (weight * residual, weight))
    share = weights @ weights  # 1 / the effective number of regions
    return float(np.sqrt(sums @ sums * (1 + 2 * share) + (usual * share) ** 2))
