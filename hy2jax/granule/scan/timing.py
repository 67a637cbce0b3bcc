"""Which time tags and azimuths can be believed, and the spin rate that follows from them."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

_LONGEST_PAIR = 1.6  # s between two azimuths; at 105 degrees a second, half a turn takes 1.7 s
CHUNK = 64  # steps
_BLOCK = 16_384  # steps that fit the processor's cache
_SHORTEST_PART = 16  # pulses
_SURE_PART = 500
_WILD = np.radians(2.0)


class Scan(NamedTuple):
    """A summary of each chunk of steps from one azimuth to the next, in degrees and seconds. Idle ones do not count."""

    turned: np.ndarray
    taken: np.ndarray
    slowest: np.ndarray  # signed rates; NaN if no step counts
    fastest: np.ndarray
    idle: np.ndarray  # whether any step takes no time, or too long to tell the turn


def is_chronological(seconds: np.ndarray, beam: np.ndarray) -> bool:
    """Whether the pulses are stored in time order but for strays, and not shuffled, reversed or beam after beam."""
    behind = seconds < np.maximum.accumulate(seconds)
    if np.mean(behind) < 0.2:
        return True
    falls = np.flatnonzero(np.diff(seconds) < 0)
    if len(falls) > 0.2 * len(seconds) and len(falls) > 2:
        return False
    return len(falls) > 64 or not all(np.ptp(part) == 0 and len(part) > 1 for part in np.split(beam, falls + 1))


def out_of_order(seconds: np.ndarray, beam: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """A mask of the fewest pulses to give up so that time rises. Of two equal choices, the later pulse is given up.

    Different beams may share a time tag if they share the antenna's azimuth too.
    """
    twin = np.zeros(len(seconds), bool)
    twin[1:] = (seconds[1:] == seconds[:-1]) & (beam[1:] != beam[:-1]) & (azimuth[1:] == azimuth[:-1])
    time = seconds[~twin]
    bad = np.zeros(len(time), bool)
    bad[1:] = time[1:] <= np.maximum.accumulate(time)[:-1]
    bad[:-1] |= time[:-1] >= np.minimum.accumulate(time[::-1])[::-1][1:]
    contested = np.flatnonzero(bad)
    bad[contested[_longest_rising(time[contested].tolist())]] = False
    return bad[np.cumsum(~twin) - 1]


def in_misplaced_parts(seconds: np.ndarray, astray: np.ndarray) -> np.ndarray:
    """A mask of the `astray` pulses that belong to parts of a granule which were joined in the wrong order.

    Such a part stays whole when the granule is sorted. A short one must also meet a neighbour end to end, or it may be
    a frame with a wrong time tag.
    """
    found = np.zeros(len(seconds), bool)
    if np.count_nonzero(astray) < _SHORTEST_PART:
        return found
    order = np.argsort(seconds, kind="stable")
    steps = np.diff(seconds[order])
    starts = np.flatnonzero(np.append(True, np.diff(order) != 1))
    lengths = np.diff(starts, append=len(order))
    near = np.concatenate([[False], steps <= 4 * np.quantile(steps, 0.75), [False]])
    whole = (lengths >= _SURE_PART) | (lengths >= _SHORTEST_PART) & (near[starts] | near[starts + lengths])
    found[order] = np.repeat(whole, lengths)
    return found & astray


def _longest_rising(values: list[float]) -> list[int]:
    """The indices of a longest strictly rising subsequence, by patience sorting from the end."""
    tops: list[float] = []
    owners: list[int] = []
    following = [-1] * len(values)
    for index in range(len(values) - 1, -1, -1):
        pile = bisect_left(tops, -values[index])
        tops[pile : pile + 1], owners[pile : pile + 1] = [-values[index]], [index]
        following[index] = owners[pile - 1] if pile else -1
    chain = owners[-1:]
    while chain and following[chain[-1]] >= 0:
        chain.append(following[chain[-1]])
    return chain


def scan_of(seconds: np.ndarray, azimuth: np.ndarray) -> Scan:
    """The `Scan` of these pulses. After this one pass over every step, only unusual chunks need a closer look."""
    starts = range(0, len(seconds) - 1, _BLOCK)
    parts = [_chunk_sums(seconds[at : at + _BLOCK + 1], azimuth[at : at + _BLOCK + 1]) for at in starts]
    return Scan._make(map(np.concatenate, zip(*parts, strict=True)) if parts else np.zeros((5, 0), bool))


def spin_rates(
    seconds: np.ndarray, azimuth: np.ndarray, scan: Scan | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The signed spin rate at each pulse in rad/s, and the indices of wild azimuths; None if no rate can be had.

    Azimuths are in degrees. Steps are averaged over 64 pulses, which removes an encoder's rounding. Where the steps
    are unusually uneven, only those like the pulse's own count, so a change of rate stays sharp.
    """
    if len(seconds) < 2:
        return None
    scan = scan or scan_of(seconds, azimuth)
    turned, taken, spread = np.radians(scan.turned), scan.taken, np.radians(np.nan_to_num(scan.fastest - scan.slowest))
    known = np.flatnonzero(taken > 0)
    if not known.size:
        return None
    rates = np.interp(np.arange(len(taken)), known, turned[known] / taken[known])
    usual = float(np.quantile(spread[known], 0.25))
    tolerance = 1.5 * usual + 1e-3 * float(np.median(np.abs(rates))) + 1e-9
    rates = np.repeat(np.append(rates, rates[-1]).astype(np.float32), CHUNK)[: len(seconds)]  # good to 0.5 mm
    uneven = spread > tolerance
    uneven[-1] = True  # it may hold too few steps for a mean
    chunks = np.flatnonzero(uneven)
    wild = [_refine(rates, seconds, azimuth, chunks[at : at + 256], tolerance) for at in range(0, len(chunks), 256)]
    return rates, np.concatenate(wild)


def _steps(seconds: np.ndarray, azimuth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The degrees and seconds between neighbours along the last axis; zero for a pair that tells nothing."""
    angle, time = azimuth[..., 1:] - azimuth[..., :-1], seconds[..., 1:] - seconds[..., :-1]
    turns = angle * (1 / 360)
    angle -= np.multiply(np.rint(turns, out=turns), 360, out=turns)
    if time.min() <= 0 or time.max() > _LONGEST_PAIR:
        idle = (time <= 0) | (time > _LONGEST_PAIR)
        angle[idle] = time[idle] = 0
    return angle, time


def _chunk_sums(seconds: np.ndarray, azimuth: np.ndarray) -> Scan:
    angle, time = _steps(seconds, azimuth)
    starts = np.arange(0, len(time), CHUNK)
    with np.errstate(invalid="ignore"):
        rate = angle / time
    sums = (np.add.reduceat(values, starts) for values in (angle, time))
    ends = (extreme.reduceat(rate, starts) for extreme in (np.fmin, np.fmax))
    idle = np.zeros(len(starts), bool)
    idle[np.flatnonzero(time == 0) // CHUNK] = True
    return Scan._make([*sums, *ends, idle])


def _refine(
    rates: np.ndarray, seconds: np.ndarray, azimuth: np.ndarray, chunks: np.ndarray, tolerance: float
) -> np.ndarray:
    """Set the rate of each pulse of these chunks from the steps around it. Returns the wild azimuths among them."""
    margin = CHUNK // 2
    index = chunks[:, None] * CHUNK + np.arange(-margin, CHUNK + margin + 2)
    inside = (index >= 0) & (index < len(seconds))
    index = np.clip(index, 0, len(seconds) - 1)
    angle, time = _steps(seconds[index], azimuth[index])
    angle = np.radians(angle)
    raw = np.divide(angle, time, out=np.full(angle.shape, np.nan), where=time > 0)
    local = np.full(raw.shape, np.nan)
    for row, steps in zip(local, raw, strict=True):
        if (told := np.flatnonzero(np.isfinite(steps))).size:
            row[:] = np.interp(np.arange(len(row)), told, median_filter(steps[told], 7, mode="mirror"))
    own = slice(margin, margin + CHUNK + 1)
    alike = np.abs(raw[:, None, :] - local[:, own, None]) <= tolerance
    taken = (alike * time[:, None, :]).sum(axis=2)
    found = (taken > 0) & inside[:, own]
    rates[index[:, own][found]] = (alike * angle[:, None, :]).sum(axis=2)[found] / taken[found]
    # A wild azimuth makes the step to it and the step from it wrong by opposite amounts.
    error = np.nan_to_num(angle - local * time)
    before, after = error[:, margin - 1 : margin + CHUNK], error[:, own]
    wild = (np.minimum(abs(before), abs(after)) > _WILD + tolerance * time[:, own]) & (np.cos(before + after) > 0.9995)
    return index[:, own][wild & inside[:, own]]
