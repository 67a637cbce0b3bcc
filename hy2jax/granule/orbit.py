"""A smooth orbit from fixes that may be repeated, unsorted, wild, noisy or missing."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline, make_interp_spline, make_lsq_spline

from hy2jax.errors import InputError, warn
from hy2jax.granule.series import Piece, gap_limit, seconds_since, split
from hy2jax.io.level1a import Ephemeris
from hy2jax.io.timescales import NAT
from hy2jax.model.ellipsoid import EARTH_RATE, EQUATORIAL_RADIUS, GM, POLAR_RADIUS

LONGEST_GAP = 330.0  # s; beyond it no spline follows a low orbit to a metre
_RADII = (POLAR_RADIUS + 50e3, 5e7)
_J2 = 1.08262668e-3
_EXACT = 2e-4  # m/s: fixes whose noise over their spacing is less are interpolated, not smoothed
_CONTRADICTION = 5.0  # m/s


@dataclass(frozen=True)
class _Path:
    """A sum of splines."""

    parts: tuple[BSpline, ...]

    def __call__(self, time: np.ndarray, derivative: int = 0) -> np.ndarray:
        return np.sum([part(time, derivative) for part in self.parts], axis=0)


def usable_fixes(ephemeris: Ephemeris) -> np.ndarray:
    """Which fixes have a time and lie above the Earth. Fewer than two is an error that names the likely cause."""
    with np.errstate(over="ignore", invalid="ignore"):
        radius = np.linalg.norm(ephemeris.position, axis=1)
    usable = (ephemeris.time != NAT) & (radius > _RADII[0]) & (radius < _RADII[1])
    if np.unique(ephemeris.time[usable]).size >= 2:
        return usable
    given = radius[np.isfinite(radius) & (radius > 0)]
    if given.size and not _RADII[0] < (typical := float(np.median(given))) < _RADII[1]:
        units = {"km labelled m": 1e3, "m labelled km": 1e-3}
        hint = "".join(f"; they look like {name}" for name, by in units.items() if _RADII[0] < typical * by < _RADII[1])
        raise InputError(ephemeris.source, f"positions lie {typical:.6g} m from the Earth's centre: no orbit{hint}")
    raise InputError(ephemeris.source, f"the ephemeris has {usable.sum()} usable fix(es); it needs two distinct ones")


def orbit_arcs(ephemeris: Ephemeris, epoch: int, span: tuple[float, float]) -> list[Piece]:
    """The unbroken arcs near `span`. Each maps seconds since `epoch` to position and velocity, side by side."""
    usable = usable_fixes(ephemeris)
    columns = [ephemeris.position] if ephemeris.velocity is None else [ephemeris.position, ephemeris.velocity]
    time, fixes = _merged(seconds_since(ephemeris.time[usable], epoch), np.hstack(columns)[usable])
    if len(time) < 2:
        raise InputError(ephemeris.source, "the ephemeris gives different positions for the same times")
    step = float(np.median(np.diff(time)))
    reach = max(1800, 20 * step)
    near = (time > span[0] - reach) & (time < span[1] + reach)
    time, fixes = time[near], fixes[near]
    limit = min(gap_limit(step), LONGEST_GAP)
    order = 4 if step <= 5 else 8
    arcs, contradicted = [], False
    for run in split(time, limit):
        sound, noise = _screened(time[run], fixes[run, :3], order)
        for part in sound:
            for arc in split(time[run][part], limit):
                if len(index := part[arc] + run.start) >= 2:
                    piece, agreed = _arc(ephemeris.source, time[index], fixes[index], noise, step)
                    arcs.append(piece)
                    contradicted |= not agreed
    if contradicted:
        warn(
            ephemeris.source,
            "the velocities contradict the positions (a wrong unit, or an inertial frame?), "
            "so they are ignored and the positions' own rate is used",
        )
    return arcs


def _merged(time: np.ndarray, fixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted, with one fix for each time. Repeats that disagree, and a receiver's stuck position, are dropped."""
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
    """The divided difference across each window, scaled so that white noise of 1 m gives 1 m on each axis."""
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
    threshold = np.clip(6 * noise, 0.5, 1500)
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
    joined = np.convolve(windows(good) < 2 * threshold, np.ones(order)) > 0
    parts = np.split(good, np.flatnonzero(~joined) + 1)
    return [part[int(n > 0) * 2 : len(part) - int(n < len(parts) - 1) * 2] for n, part in enumerate(parts)], noise


def _arc(source: str, time: np.ndarray, fixes: np.ndarray, noise: float, step: float) -> tuple[Piece, bool]:
    """One arc, and whether its velocities, if it has any, agree with its positions."""
    path = _fitted_path(time, fixes[:, :3], noise, step)
    rate = path(time, 1)
    if (speed := float(np.median(np.linalg.norm(rate, axis=1)))) > 12e3 or speed < 1:
        raise InputError(source, f"the positions move at {speed:.4g} m/s, which is no orbit; check their times' unit")
    agreed = True
    reported = np.isfinite(fixes[:, 3:]).all(axis=1) & fixes[:, 3:].any(axis=1)
    departure: BSpline | None = None
    if reported.any():
        difference = fixes[:, 3:] - rate
        agree = reported & (np.linalg.norm(difference, axis=1) < _CONTRADICTION + 5 * noise / (time[-1] - time[0]))
        agreed = agree.sum() > reported.sum() / 2
        if agreed and agree.sum() >= 2:  # what the reported velocity adds to the positions' rate is small and slow
            departure = _least_squares(time[agree], difference[agree], 0.0)

    def state(at: np.ndarray) -> np.ndarray:
        velocity = path(at, 1) + (0 if departure is None else departure(np.clip(at, departure.t[0], departure.t[-1])))
        return np.hstack([path(at), velocity])

    return Piece(time[0], time[-1], state), agreed


def _fitted_path(time: np.ndarray, position: np.ndarray, noise: float, step: float) -> _Path:
    """Exact fixes are interpolated. Few or noisy ones are taken as free fall plus the simplest spline that fits."""
    degree = 3 if step <= 5 else 9
    if noise < _EXACT * step and len(time) > max(degree, 7):
        return _Path((make_interp_spline(time, position, degree),))
    fall = _free_fall(time, position)
    rest = position - fall(time)
    if noise >= _EXACT * step:
        smooth = _least_squares(time, rest, noise)
        misfit = np.linalg.norm(rest - smooth(time), axis=1)
        close = misfit < 5 * np.median(misfit) + 1e-3
        if not close.all() and close.sum() > 2:
            smooth = _least_squares(time[close], rest[close], noise)
        if np.median(misfit) < 4 * noise:
            return _Path((fall, smooth))
    return _Path((fall, make_interp_spline(time, rest, min(degree, len(time) - 1))))


def _free_fall(time: np.ndarray, position: np.ndarray) -> BSpline:
    """The double integral of gravity, with J2, and of the rotating frame's forces, along a rough path."""
    degree = min(5, len(time) - 1)
    rough = _spline(time, position, degree, max(1, min(int((time[-1] - time[0]) / 120), len(time) // 8)))
    if np.median(np.diff(time)) > 20:
        rough = make_interp_spline(time, position, degree)
    grid = np.linspace(time[0], time[-1], max(8, int((time[-1] - time[0]) / 20)))
    place, rate = rough(grid), rough(grid, 1)
    radius = np.linalg.norm(place, axis=1, keepdims=True)
    oblate = 1.5 * _J2 * (EQUATORIAL_RADIUS / radius) ** 2 * ([1, 1, 3] - 5 * (place[:, 2:] / radius) ** 2)
    spin = np.array([0, 0, EARTH_RATE])
    force = -GM * place / radius**3 * (1 + oblate) - np.cross(spin, 2 * rate + np.cross(spin, place))
    return make_interp_spline(grid, force, 5).antiderivative(2)


def _spline(time: np.ndarray, values: np.ndarray, degree: int, pieces: int) -> BSpline:
    inner = time[np.linspace(0, len(time) - 1, pieces + 1).astype(int)[1:-1]]
    knots = np.concatenate([np.repeat(time[0], degree + 1), inner, np.repeat(time[-1], degree + 1)])
    return make_lsq_spline(time, values, knots, degree)


def _least_squares(time: np.ndarray, values: np.ndarray, noise: float) -> BSpline:
    """The spline that the Bayesian information criterion prefers, among ever finer ones."""
    shapes = [(degree, 1) for degree in range(1, 6)] + [(5, 2**power) for power in range(1, 24)]
    best, least = _spline(time, values, 1, 1), np.inf
    for degree, pieces in shapes:
        if (size := degree + pieces) > max(2, len(time) / 2):
            break
        spline = _spline(time, values, degree, pieces)
        variance = np.mean((values - spline(time)) ** 2) + 1e-12
        score = len(time) * np.log(variance) + size * np.log(values.size)
        if score < least:
            best, least = spline, score
        elif pieces > 1 and variance < 1.5 * noise**2:
            break
    return best
