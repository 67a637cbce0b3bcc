"""Antenna azimuths that are out of step with a steady scan: spikes, fills, and an encoder that sticks."""

import numpy as np

from hy2jax.granule.scan.timing import CHUNK, Scan

_LONGEST_PAIR = 1.0  # s between two pulses, beyond which the step between their azimuths is not judged
_FEWEST = 32  # steps, to know the scan by
_LOOKED_AT = 4000
_BLOCK = 16_384  # steps that fit the processor's cache
_SMALLEST_JUMP = 0.05  # degrees, which moves a cell by 700 m
_RATE_CHANGE = 0.15  # of the usual rate: HY-2 turns at 95 or 105 degrees a second
_STEADY = _RATE_CHANGE * _LONGEST_PAIR / 2  # of the usual rate: no step that near it is cut, up to 2 s long
_LONGEST_SPIKE = 8  # pulses
_SHORTEST_CHANGE = 64  # pulses at another rate that are taken for a real change of the scan


def wild_azimuths(seconds: np.ndarray, azimuth: np.ndarray, scan: Scan) -> np.ndarray:
    """The indices of the wild azimuths, in degrees, among pulses in time order. A scan that is not steady has none.

    The scan is cut wherever a step is not what the usual rate gives. A short part is wild unless it is in line with a
    long one beside it. So is a longer part that leaves the scan and later comes back to it.
    """
    none = np.zeros(0, int)
    if (usual := _usual_scan(seconds, azimuth)) is None:
        return none
    rate, _, tolerance = usual
    even = ~scan.idle & (np.maximum(scan.fastest - rate, rate - scan.slowest) < _STEADY * abs(rate))
    starts = np.unique(np.flatnonzero(~even) * CHUNK // _BLOCK) * _BLOCK
    parts = [at + _cuts(seconds[at : at + _BLOCK + 1], azimuth[at : at + _BLOCK + 1], *usual) for at in starts]
    cuts = np.concatenate([none, *parts])
    if not cuts.size:
        return none

    def departure(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return short_way(azimuth[second] - azimuth[first] - rate * (seconds[second] - seconds[first]))

    starts, stops = np.append(0, cuts + 1), np.append(cuts + 1, len(seconds))
    lengths, jumps = stops - starts, departure(cuts, cuts + 1)
    doubtful = lengths <= _LONGEST_SPIKE
    returns = np.abs(short_way(jumps[:-1] + jumps[1:])) < np.minimum(np.abs(jumps[1:]) / 4, 4 * tolerance + 1)
    doubtful[1:-1] |= returns & (lengths[1:-1] < np.maximum(lengths[:-2], lengths[2:]))
    wild = np.repeat(doubtful, lengths)
    suspects, steady = np.flatnonzero(wild), np.flatnonzero(~wild)
    if not steady.size:
        return none
    after = np.searchsorted(steady, suspects)
    for side in (-1, 0):
        wild[suspects] &= np.abs(departure(steady[np.clip(after + side, 0, len(steady) - 1)], suspects)) > tolerance
    # An antenna that slows, stops or speeds up for a while never jumps.
    edges = np.flatnonzero(np.diff(np.repeat(doubtful, lengths), prepend=False, append=False)).reshape(-1, 2)
    for start, stop in edges[edges[:, 1] - edges[:, 0] > _SHORTEST_CHANGE]:
        run = slice(max(start - 1, 0), stop + 1)
        steps, taken = short_way(np.diff(azimuth[run])), np.diff(seconds[run])
        at_an_end = start == 0 or stop == len(seconds)
        if (np.abs(steps) <= 2 * abs(rate) * taken + tolerance).all() and (not at_an_end or steps.any()):
            wild[start:stop] = False
    return np.flatnonzero(wild)


def short_way(degrees: np.ndarray) -> np.ndarray:
    """Differences of angle in degrees, brought to between -180 and 180."""
    return degrees - 360 * np.rint(degrees * (1 / 360))


def _usual_scan(seconds: np.ndarray, azimuth: np.ndarray) -> tuple[float, float, float] | None:
    """The scan's usual rate (deg/s) and step (deg), and the noise tolerance of a step; None if it is not steady."""
    first = np.arange(0, len(seconds) - 1, len(seconds) // _LOOKED_AT | 1)
    steps, taken = short_way(azimuth[first + 1] - azimuth[first]), seconds[first + 1] - seconds[first]
    judged = (taken > 0) & (taken < _LONGEST_PAIR)
    if np.count_nonzero(judged) < _FEWEST:
        return None
    steps, taken = steps[judged], taken[judged]
    rough = np.median(steps / taken)
    if rough == 0:
        return None
    # The mean of the ordinary steps, since a coarse encoder or clock biases their median.
    ordinary = np.abs(steps - rough * taken) <= 4 * np.quantile(np.abs(steps - rough * taken), 0.75) + 1e-9
    rate = float(steps[ordinary].sum() / taken[ordinary].sum())
    tolerance = _SMALLEST_JUMP + 6 * float(np.quantile(np.abs(steps - rate * taken), 0.6))
    return (rate, float(np.median(steps)), tolerance) if tolerance < 20 else None


def _cuts(seconds: np.ndarray, azimuth: np.ndarray, rate: float, usual_step: float, tolerance: float) -> np.ndarray:
    """The indices of the steps from one azimuth to the next that the usual `rate` does not explain."""
    steps, taken = np.diff(azimuth), np.diff(seconds)
    odd = np.flatnonzero(np.abs(steps - rate * taken) > tolerance)
    steps, taken = short_way(steps[odd]), taken[odd]
    allowed = tolerance + _RATE_CHANGE * abs(rate) * np.minimum(taken, _LONGEST_PAIR)
    unexplained = np.abs(short_way(steps - rate * taken)) > allowed
    # After a gap, only an azimuth that carries on as if there had been none is suspect: its time tag is wrong.
    carries_on = (np.abs(steps[:, None] - usual_step * np.arange(1, _LONGEST_SPIKE + 1)) < tolerance).any(axis=1)
    return odd[unexplained & ((taken < _LONGEST_PAIR) | carries_on)]
