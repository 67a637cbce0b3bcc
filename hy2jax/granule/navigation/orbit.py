"""A smooth orbit from fixes that may be repeated, unsorted, wild, noisy or missing."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline

from hy2jax.errors import InputError, warn
from hy2jax.granule.navigation.dynamics import FEW, Arc, without_strays
from hy2jax.granule.navigation.freefall import in_free_fall, motion_fault, too_few_to_judge
from hy2jax.granule.navigation.series import Piece, gap_limit, seconds_since, split
from hy2jax.granule.navigation.splines import fitted_path, least_squares
from hy2jax.io.level1a import Ephemeris
from hy2jax.io.orbits.published import PublishedOrbit, Segment
from hy2jax.io.timescales import NAT, SECOND
from hy2jax.model.ellipsoid import POLAR_RADIUS

LONGEST_GAP = 330.0  # s; beyond it no spline follows a low orbit to a metre
_RADII = (POLAR_RADIUS + 50e3, 5e7)
_CONTRADICTION = 5.0  # m/s
_CORNER = 2.0  # m/s of roughness: a sudden change of velocity some ten times as large
_MOST_NOISE = 250.0  # m
_FEWEST_TO_REFUSE = 8  # fixes
_REACH = 1800.0  # s of fixes used either side of the pulses, at least
_HAIR = 3e-6  # s left between segments that touch, so that every time belongs to one


class Orbit(NamedTuple):
    """A fitted orbit: its unbroken pieces in order, why they cannot be a satellite's (or ""), and lesser warnings."""

    pieces: list[Piece]
    fault: str
    cautions: list[str]
    impossible: bool = False  # the fault is certain, and holds throughout


def usable_fixes(ephemeris: Ephemeris) -> np.ndarray:
    """A mask of the fixes that have a time and lie above the Earth. Fewer than two is an error that names the cause."""
    with np.errstate(over="ignore", invalid="ignore"):
        radius = np.linalg.norm(ephemeris.position, axis=1)
    usable = (ephemeris.time != NAT) & (radius > _RADII[0]) & (radius < _RADII[1])
    if usable.any() and np.ptp(ephemeris.time[usable]):
        return usable
    given = radius[np.isfinite(radius) & (radius > 0)]
    if given.size and not _RADII[0] < (typical := float(np.median(given))) < _RADII[1]:
        units = {"km labelled m": 1e3, "m labelled km": 1e-3}
        hint = "".join(f"; they look like {name}" for name, by in units.items() if _RADII[0] < typical * by < _RADII[1])
        raise InputError(ephemeris.source, f"positions lie {typical:.6g} m from the Earth's centre: no orbit{hint}")
    raise InputError(ephemeris.source, f"the ephemeris has {usable.sum()} usable fix(es); it needs two distinct ones")


def orbit_arcs(ephemeris: Ephemeris, epoch: int, span: tuple[float, float]) -> list[Piece]:
    """The orbit's pieces near `span`, each a function of seconds since `epoch`. Faults are raised or warned of."""
    orbit = fitted_orbit(ephemeris, epoch, span)
    if orbit.impossible:
        raise InputError(ephemeris.source, f"{orbit.fault}. A sound orbit can be given with --ephemeris")
    for caution in filter(None, [orbit.fault, *orbit.cautions]):
        warn(ephemeris.source, caution)
    return orbit.pieces


def fitted_orbit(ephemeris: Ephemeris, epoch: int, span: tuple[float, float]) -> Orbit:
    """The orbit near `span`, in seconds since `epoch`, with its faults returned and not yet raised."""
    if isinstance(ephemeris, PublishedOrbit) and ephemeris.segments:
        usable_fixes(ephemeris)
        return _from_segments(ephemeris.segments, epoch, span)
    return _from_fixes(ephemeris, epoch, span)


def states_at(pieces: list[Piece], seconds: np.ndarray, channels: int = 6) -> np.ndarray:
    """The pieces' values as (time, channel), NaN outside every piece. An orbit's are position and velocity."""
    state = np.full((len(seconds), channels), np.nan)
    for piece in pieces:
        if (inside := (seconds >= piece.start - _HAIR) & (seconds <= piece.stop + _HAIR)).any():
            state[inside] = piece.at(seconds[inside])
    return state


def _from_segments(segments: tuple[Segment, ...], epoch: int, span: tuple[float, float]) -> Orbit:
    """One orbit from a file's segments. Each is fitted alone, and holds until it ends or a later one starts."""
    pieces: list[Piece] = []
    cautions: list[str] = []
    fault, impossible = "", []
    for segment in sorted(segments, key=lambda segment: segment.start):
        start, stop = (segment.start - epoch) / SECOND, (segment.stop - epoch) / SECOND
        if stop < span[0] - _REACH or start > span[1] + _REACH:
            continue
        with suppress(InputError):  # a segment of one fix, or of none that is sound, covers nothing
            own = _from_fixes(segment.fixes, epoch, span)
            pieces = (
                _cut(pieces, -np.inf, start - _HAIR)
                + _cut(own.pieces, start, stop)
                + _cut(pieces, stop + _HAIR, np.inf)
            )
            fault, cautions = fault or own.fault, cautions + own.cautions
            impossible.append(own.impossible)
    return Orbit(pieces, fault, list(dict.fromkeys(cautions)), bool(impossible) and all(impossible))


def _cut(pieces: list[Piece], start: float, stop: float) -> list[Piece]:
    parts = [Piece(max(piece.start, start), min(piece.stop, stop), piece.at) for piece in pieces]
    return [part for part in parts if part.start < part.stop]


def _from_fixes(ephemeris: Ephemeris, epoch: int, span: tuple[float, float]) -> Orbit:
    """One orbit from plain fixes: merged, split at gaps, rid of wild ones, and fitted arc by arc."""
    usable = usable_fixes(ephemeris)
    columns = [ephemeris.position] if ephemeris.velocity is None else [ephemeris.position, ephemeris.velocity]
    time, fixes = _merged(seconds_since(ephemeris.time[usable], epoch), np.hstack(columns)[usable])
    if len(time) < 2:
        raise InputError(ephemeris.source, "the ephemeris gives different positions for the same times")
    step = float(np.median(np.diff(time)))
    reach = max(_REACH, 20 * step)
    near = (time > span[0] - reach) & (time < span[1] + reach)
    time, fixes = time[near], fixes[near]
    limit = min(gap_limit(step), LONGEST_GAP)
    order = 4 if step <= 5 else 8
    arcs, speeds = [], []
    runs = split(time, limit)
    for run in (part + own.start for own in runs for part in in_free_fall(time[own], fixes[own, :3])):
        sound, noise = _screened(time[run], fixes[run, :3], order)
        for part in sound:
            for stretch in split(time[run][part], limit):
                if len(index := run[part[stretch]]) < 2:
                    continue
                moves = np.linalg.norm(np.diff(fixes[index, :3], axis=0), axis=1)
                speeds.append(np.quantile(moves / np.diff(time[index]), 0.25, method="lower"))  # a spike spoils two
                if 1 <= speeds[-1] <= 12e3:
                    arcs.append(_arc(time[index], fixes[index], noise, step))
    if speeds and not arcs:
        cause = f"the positions move at {speeds[0]:.4g} m/s, which is no orbit; check their times' unit"
        raise InputError(ephemeris.source, cause)
    arcs, jump = without_strays(arcs)
    cautions = [f"the orbit jumps by {jump / 1e3:,.1f} km, so it is wrong on one side of the jump"] if jump else []
    if any(arc.noise > _MOST_NOISE or (arc.unjudged and not arc.fault) for arc in arcs):
        cautions.append("the fixes scatter so much that wild ones cannot be told from the rest")
    kept, spanned = sum(arc.fixes for arc in arcs), sum(np.diff(time[run]).sum() for run in runs)
    if 0 < kept < FEW and sum(arc.duration for arc in arcs) < spanned - step / 2:
        cautions.append(f"the fixes contradict each other, and the {kept} that are kept are too few to be sure of")
    if any(arc.contradicted for arc in arcs):
        cautions.append(
            "the velocities contradict the positions (a wrong unit, or an inertial frame?), "
            "so they are ignored and the positions' own rate is used"
        )
    certain = sum(arc.fixes for arc in arcs if arc.fault and arc.noise <= _MOST_NOISE)
    impossible = certain >= max(_FEWEST_TO_REFUSE, 0.9 * kept)
    return Orbit([arc.piece for arc in arcs], max((arc.fault for arc in arcs), default=""), cautions, impossible)


def _merged(time: np.ndarray, fixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times and fixes in order, one to a time. Repeats that disagree, and a stuck receiver's, are dropped."""
    order = np.argsort(time, kind="stable")
    time, fixes = time[order], fixes[order]
    first = np.flatnonzero(np.diff(time, prepend=-np.inf) > 1e-4)
    if len(first) < len(time):
        spread = np.maximum.reduceat(fixes[:, :3], first) - np.minimum.reduceat(fixes[:, :3], first)
        means = np.add.reduceat(fixes, first) / np.diff(first, append=len(time))[:, None]
        time, fixes = (values[spread.max(axis=1) < 100] for values in (time[first], means))
    moved = np.ones(len(time), bool)
    moved[1:] = (fixes[1:, :3] != fixes[:-1, :3]).any(axis=1)
    return (time[moved], fixes[moved]) if moved.sum() > 1 else (time, fixes)


def _roughness(time: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Each window's highest divided difference of position, scaled so that white noise of 1 m on each axis gives 1."""
    gaps = time[:, :, None] - time[:, None, :] + np.eye(time.shape[1])
    weights = 1 / gaps.prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.linalg.norm(np.einsum("wk,wck->wc", weights, position - position[:, :, :1]), axis=1) / np.sqrt(3)


def _screened(time: np.ndarray, position: np.ndarray, order: int) -> tuple[list[np.ndarray], float]:
    """The indices of the sound fixes, split wherever the path jumps, and the fixes' noise."""
    if len(time) <= order:
        return [np.arange(len(time))], 0.0

    def windows(index: np.ndarray) -> np.ndarray:
        return _roughness(*(sliding_window_view(values[index], order + 1, axis=0) for values in (time, position)))

    everything = np.arange(len(time))
    roughness = windows(everything)
    noise = float(np.quantile(roughness, 0.25)) / 0.636  # the lower quartile of a chi variable, over its rms
    threshold = np.clip(6 * noise, 0.5, 6 * _MOST_NOISE)
    if roughness.max() < threshold:
        return [everything], noise
    sound = np.convolve(roughness < threshold, np.ones(order + 1)) > 0
    good, doubtful = np.flatnonzero(sound), np.flatnonzero(~sound)
    if len(good) <= order:
        return [], noise
    # A good fix between two wild ones, or between one and the end, is in no quiet window: try it among sound fixes.
    start = np.clip(np.searchsorted(good, doubtful) - order // 2, 0, len(good) - order)
    trial = np.column_stack([doubtful, good[start[:, None] + np.arange(order)]])
    sound[doubtful] = _roughness(time[trial], position[trial].transpose(0, 2, 1)) < threshold
    good = np.flatnonzero(sound)
    roughness = windows(good)
    joined = np.convolve(roughness < 2 * threshold, np.ones(order)) > 0
    # A corner, as where one coordinate freezes, is no jump; but no burn is as sharp, so it too ends an arc.
    unbroken = np.convolve(~joined, np.ones(order), "valid") == 0
    corners = unbroken & (roughness > max(2 * threshold, _CORNER * np.median(np.diff(time))))
    joined[np.flatnonzero(corners) + order // 2] = False
    parts = np.split(good, np.flatnonzero(~joined) + 1)
    return [part[int(n > 0) * 2 : len(part) - int(n < len(parts) - 1) * 2] for n, part in enumerate(parts)], noise


def _arc(time: np.ndarray, fixes: np.ndarray, noise: float, step: float) -> Arc:
    """The `Arc` through one unbroken run of fixes. It uses their velocities if those agree with the positions."""
    path = fitted_path(time, fixes[:, :3], noise, step)
    rate = path(time, 1)
    agreed = True
    reported = np.isfinite(fixes[:, 3:]).all(axis=1) & fixes[:, 3:].any(axis=1)
    departure: BSpline | None = None
    if reported.any():
        difference = fixes[:, 3:] - rate
        agree = reported & (np.linalg.norm(difference, axis=1) < _CONTRADICTION + 5 * noise / (time[-1] - time[0]))
        agreed = agree.sum() > reported.sum() / 2
        if agreed and agree.sum() >= 2:  # what the reported velocity adds to the positions' rate is small and slow
            departure = least_squares(time[agree], difference[agree], 0.0)

    def state(at: np.ndarray) -> np.ndarray:
        velocity = path(at, 1) + (0 if departure is None else departure(np.clip(at, departure.t[0], departure.t[-1])))
        return np.hstack([path(at), velocity])

    fault, unjudged = motion_fault(time, fixes[:, :3], noise), too_few_to_judge(time, fixes[:, :3])
    return Arc(Piece(time[0], time[-1], state), len(time), noise, fault, not agreed, unjudged)
