"""Smooth paths through a satellite's fixes."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline, make_lsq_spline

from hy2jax.granule.navigation.dynamics import acceleration

_EXACT = 2e-4  # m/s: fixes whose noise over their spacing is less are interpolated, not smoothed


@dataclass(frozen=True)
class _Path:
    """A sum of splines."""

    parts: tuple[BSpline, ...]

    def __call__(self, time: np.ndarray, derivative: int = 0) -> np.ndarray:
        return np.sum([part(time, derivative) for part in self.parts], axis=0)


def fitted_path(time: np.ndarray, position: np.ndarray, noise: float, step: float) -> _Path:
    """A function of time through the fixes, which also gives its derivatives.

    Exact fixes are interpolated. Few or noisy ones are taken as free fall plus the simplest spline that fits.
    """
    degree = 3 if step <= 5 else 9
    if noise < _EXACT * step and len(time) > max(degree, 7):
        return _Path((make_interp_spline(time, position, degree),))
    fall = _free_fall(time, position)
    rest = position - fall(time)
    if noise >= _EXACT * step:
        smooth = least_squares(time, rest, noise)
        residual = np.linalg.norm(rest - smooth(time), axis=1)
        close = residual < 5 * np.median(residual) + 1e-3
        if not close.all() and close.sum() > 2:
            smooth = least_squares(time[close], rest[close], noise)
        if np.median(residual) < 4 * noise:
            return _Path((fall, smooth))
    return _Path((fall, make_interp_spline(time, rest, min(degree, len(time) - 1))))


def _free_fall(time: np.ndarray, position: np.ndarray) -> BSpline:
    """A spline whose second derivative is that of free fall along a rough path through the fixes."""
    degree = min(5, len(time) - 1)
    rough = _spline(time, position, degree, max(1, min(int((time[-1] - time[0]) / 120), len(time) // 8)))
    if np.median(np.diff(time)) > 20:
        rough = make_interp_spline(time, position, degree)
    grid = np.linspace(time[0], time[-1], max(8, int((time[-1] - time[0]) / 20)))
    return make_interp_spline(grid, acceleration(rough(grid), rough(grid, 1)), 5).antiderivative(2)


def _spline(time: np.ndarray, values: np.ndarray, degree: int, pieces: int) -> BSpline:
    inner = time[np.linspace(0, len(time) - 1, pieces + 1).astype(int)[1:-1]]
    knots = np.concatenate([np.repeat(time[0], degree + 1), inner, np.repeat(time[-1], degree + 1)])
    return make_lsq_spline(time, values, knots, degree)


def least_squares(time: np.ndarray, values: np.ndarray, noise: float) -> BSpline:
    """The least-squares spline through `values` that the Bayesian information criterion prefers."""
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
