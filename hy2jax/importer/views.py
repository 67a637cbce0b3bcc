"""The orbit from a file's views alone: the path in free fall that all their lines of sight meet.

A view is a place, with the incidence and the look azimuth at which it was seen. Its line of sight must meet the path,
which fixes the path's shape. The file's times then say when the spacecraft was where on it. The path is a spline in the
Earth-fixed frame, found by Gauss-Newton from three kinds of equation: the lines, the times, and gravity.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from hy2jax.errors import InputError, warn
from hy2jax.granule.navigation.dynamics import acceleration
from hy2jax.granule.navigation.series import seconds_since, split
from hy2jax.importer.subsatellite import dot, level_axes, point_and_up
from hy2jax.io.level1a import REFERENCE, REFERENCE_ANGLES, is_place
from hy2jax.io.timescales import NAT, SECOND
from hy2jax.model.ellipsoid import AXES_SQUARED, EARTH_RATE, GM, MEAN_RADIUS

_DEGREE, _PIECE_S, _FALL_STEP_S = 5, 200.0, 50.0  # of the spline; and between the times at which it is held to gravity
_FIX_STEP_S = 10.0
_LONGEST_GAP_S, _LONGEST_REACH_S = 3000.0, 450.0  # that one path bridges; and that it runs on past the file's times
_VIEWS, _ORBIT_S = 3000, 6300.0  # that are used, in each orbit or shorter stretch
_FEWEST = 30  # views in a stretch
_FIRST_HEIGHT = 800e3  # m
# In each step, the m/s² by which the path may stray from free fall. The last is what gravity has beyond J2.
_SLACK = (1.0, 0.3, 0.1, 0.01, 1e-3, 3e-4, 3e-4, 3e-4)
_LEAST_SCATTER = (3.0, 30.0)  # m: of the lines, and of the times as distances along the track
_GROUPS = 12  # whose separate pulls on the path give its error
_MOST_MISS_DEG = 0.5  # the median angle by which the lines may miss the path
_DOUBTED_M, _USELESS_M = 5e3, 100e3  # of the path's error
_SPIN = np.array([0, 0, EARTH_RATE])


class ViewedOrbit(NamedTuple):
    """Fixes in TAI nanoseconds and Earth-fixed metres, and their rms error if the file's clock is right."""

    time: np.ndarray
    position: np.ndarray
    error_m: float


class _Views(NamedTuple):
    """Some views: their given times; and as (view, 3) their places, and the unit vectors back to the spacecraft."""

    seconds: np.ndarray
    point: np.ndarray
    sight: np.ndarray


class _Fit(NamedTuple):
    path: BSpline
    miss_deg: float  # the median angle by which the lines miss it
    scatter_s: float  # of the file's times about the path's
    error_m: float


def orbit_from_views(source: str, pulses: dict[str, np.ndarray], accuracy_s: float) -> ViewedOrbit | None:
    """Return the orbit that saw these pulses; or None, with a warning, if they are too few or too alike to give it.

    Args:
        source: What messages call the file.
        pulses: Level 1A's `time` and `reference_` variables.
        accuracy_s: Of the times.

    Raises:
        InputError: If no orbit could have made the views.
    """
    time, latitude, longitude, incidence, azimuth = (pulses[name] for name in ("time", *REFERENCE, *REFERENCE_ANGLES))
    sound = (time != NAT) & is_place(latitude, longitude) & (incidence >= 0) & (incidence < 90) & (abs(azimuth) <= 360)
    index = np.flatnonzero(sound)
    index = index[np.argsort(time[index], kind="stable")]
    epoch, reach = int(time[index[0]]) if index.size else 0, min(3 * accuracy_s + 30, _LONGEST_REACH_S)
    seconds, fixes, errors = seconds_since(time[index], epoch), [], []
    for arc in split(seconds, _LONGEST_GAP_S) if index.size else ():
        first, last, count = seconds[arc.start], seconds[arc.stop - 1], arc.stop - arc.start
        if count < max(_FEWEST, len(index) / 1000) or first == last:  # as stray times are
            continue
        most = min(count, int(_VIEWS * max((last - first) / _ORBIT_S, 1)))
        some = arc.start + np.sort(np.random.default_rng(0).choice(count, most, replace=False))
        angles = [values[index[some]].astype(float) for values in (latitude, longitude, incidence, azimuth)]
        span = first - reach, last + reach
        fit = _fitted(_views(seconds[some], *angles), span)
        if cause := _fault(fit, accuracy_s):
            if not _fault(_fitted(_views(seconds[some], *angles[:3], angles[3] + 180), span), accuracy_s):
                cause = "the azimuth points toward the spacecraft; add 180 to the 'offset' of the mapping's azimuth"
            raise InputError(source, f"no orbit could have made its views: {cause}")
        if fit.error_m < _USELESS_M:
            grid = np.arange(span[0], span[1] + 1e-6, _FIX_STEP_S)
            fixes.append((epoch + np.rint(grid * SECOND).astype(np.int64), fit.path(grid)))
            errors.append(fit.error_m)
    if not fixes:
        warn(source, "its views are too few or too alike to give the orbit, so it has none; give one with --ephemeris")
        return None
    if (error_m := max(errors)) > _DOUBTED_M:
        warn(source, f"its views give the orbit only to {error_m / 1e3:.0f} km; join more files, or give --ephemeris")
    times, positions = zip(*fixes, strict=True)
    return ViewedOrbit(np.concatenate(times), np.concatenate(positions), error_m)


def _views(seconds: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, *angles_deg: np.ndarray) -> _Views:
    point, up = point_and_up(latitude, longitude)
    incidence, onward = np.radians(angles_deg[0])[:, None], level_axes(up, longitude, angles_deg[1])[0]
    return _Views(seconds, point, up * np.cos(incidence) - onward * np.sin(incidence))


def _fault(fit: _Fit, accuracy_s: float) -> str:
    """Return why this best fit shows that the views are of no orbit, or ""."""
    if not fit.miss_deg <= _MOST_MISS_DEG:
        miss = f"miss the best one by a median {fit.miss_deg:.1f} degrees" if fit.miss_deg < 90 else "meet none"
        return f"their lines of sight {miss}; check the scale and sense of the incidence and the azimuth, and the times"
    if fit.scatter_s > accuracy_s + 1:
        return f"their times scatter by {fit.scatter_s:.0f} s about it; check them, or state 'time.accuracy_s'"
    return ""


def _fitted(views: _Views, span: tuple[float, float]) -> _Fit:
    """Return the best path through one stretch of views, whether or not it fits them."""
    pieces = int(np.ceil((span[1] - span[0]) / _PIECE_S))
    knots = np.pad(np.linspace(*span, pieces + 1), _DEGREE, mode="edge")
    fall, at_given = _FreeFall(knots), BSpline.design_matrix(views.seconds, knots, _DEGREE)
    path, own = _first_path(views, knots, at_given, fall), views.seconds
    with np.errstate(all="ignore"):
        for slack in _SLACK:
            own, across, apart = _closest_approach(path, views, own, span)
            along, late = _timing(path, views, own)
            misses = -dot(across, apart)
            at_own = BSpline.design_matrix(own, knots, _DEGREE)
            parts = [
                _weighted(_rows(basis, direction), residual, least)
                for basis, direction, residual, least in zip(
                    (at_own, at_given), (across, along), (misses, late), _LEAST_SCATTER, strict=True
                )
            ]
            design, residual = sparse.vstack([part[0] for part in parts], "csr"), np.hstack([p[1] for p in parts])
            rows, unexplained = (part / slack for part in fall.equations(path))
            try:
                normal = splu(sparse.csc_array(design.T @ design + rows.T @ rows))
            except RuntimeError:  # singular, or no longer finite
                return _Fit(path, np.inf, np.inf, np.inf)
            step = normal.solve(design.T @ residual + rows.T @ unexplained)
            if not np.isfinite(step).all():
                return _Fit(path, np.inf, np.inf, np.inf)
            path = BSpline(knots, path.c + step.reshape(-1, 3), _DEGREE)
    # Errors that go with the direction of the look, or with a row's time, do not average out between single views.
    velocity = path(own, 1)
    look = np.arctan2(dot(views.sight, np.cross(velocity, views.point)) / MEAN_RADIUS, dot(views.sight, velocity))
    groupings = look.argsort().argsort() * _GROUPS // len(look), np.unique(views.seconds, return_inverse=True)[1]
    variance = 0.0
    for group in groupings:
        members = np.tile(group % _GROUPS, 2)[:, None] == np.arange(_GROUPS)
        pulls = normal.solve(design.T @ (members * (residual - design @ step)[:, None]))
        variance += np.sum((at_own @ pulls.reshape(at_own.shape[1], -1)) ** 2) / len(own) * _GROUPS / (_GROUPS - 3)
    miss_deg = np.degrees(np.median(np.arctan2(abs(misses), dot(apart, views.sight))))
    speed = np.median(np.linalg.norm(velocity, axis=1))
    return _Fit(path, float(miss_deg), float(_scatter(late) / speed), float(np.sqrt(variance)))


class _FreeFall:
    """The equations that hold a spline with these knots to gravity."""

    def __init__(self, knots: np.ndarray) -> None:
        self.seconds = np.linspace(knots[0], knots[-1], int(np.ptp(knots) / _FALL_STEP_S) + 8)
        self.basis = BSpline.design_matrix(self.seconds, knots, _DEGREE)
        rate, change = (_derivative_matrix(self.seconds, knots, order) for order in (1, 2))
        spin = np.cross(_SPIN, np.eye(3)).T
        self.place = sparse.kron(self.basis, np.eye(3), "csr")
        self.inertial = (
            sparse.kron(change, np.eye(3)) + sparse.kron(rate, 2 * spin) + sparse.kron(self.basis, spin @ spin)
        )

    def equations(self, path: BSpline) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the rows for a step of the path's coefficients, and the acceleration that the path lacks."""
        position, velocity, actual = (path(self.seconds, order) for order in range(3))
        radius = np.linalg.norm(position, axis=1)[:, None, None]
        gradient = GM / radius**3 * (3 * position[:, :, None] * position[:, None] / radius**2 - np.eye(3))
        blocks = sparse.bsr_array((gradient, np.arange(len(radius)), np.arange(len(radius) + 1)))
        return self.inertial - blocks @ self.place, (acceleration(position, velocity) - actual).ravel()


def _derivative_matrix(seconds: np.ndarray, knots: np.ndarray, order: int) -> sparse.csr_array:
    """Return the matrix that turns a spline's coefficients into this derivative at these times."""
    matrix = sparse.eye_array(len(knots) - _DEGREE - 1, format="csr")
    for degree in range(_DEGREE, _DEGREE - order, -1):
        knots = knots[1:-1]
        matrix = sparse.diags_array(degree / (knots[degree:] - knots[:-degree])) @ (matrix[1:] - matrix[:-1])
    return BSpline.design_matrix(seconds, knots, _DEGREE - order) @ matrix


def _first_path(views: _Views, knots: np.ndarray, basis: sparse.csr_array, fall: _FreeFall) -> BSpline:
    """Return a roughly circular path over the middle of the places, at a usual height."""
    radius = MEAN_RADIUS + _FIRST_HEIGHT
    above = views.point * (radius / np.linalg.norm(views.point, axis=1, keepdims=True))
    rows = (fall.inertial + fall.place * (GM / radius**3)) / _SLACK[0]
    design = sparse.kron(basis, np.eye(3), "csr") / _FIRST_HEIGHT
    normal = splu(sparse.csc_array(design.T @ design + rows.T @ rows))
    return BSpline(knots, normal.solve(design.T @ above.ravel() / _FIRST_HEIGHT).reshape(-1, 3), _DEGREE)


def _closest_approach(
    path: BSpline, views: _Views, seconds: np.ndarray, span: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return when the path comes nearest to each line, the unit vector across both, and the way from place to path."""
    for _ in range(2):
        closing = _across_sight(velocity := path(seconds, 1), views)
        step = dot(path(seconds) - views.point, closing) / dot(closing, closing)
        seconds = np.clip(seconds - np.nan_to_num(step).clip(-_PIECE_S, _PIECE_S), *span)
    across = np.cross(velocity, views.sight)
    return seconds, across / np.linalg.norm(across, axis=1, keepdims=True), path(seconds) - views.point


def _timing(path: BSpline, views: _Views, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a direction for each view, and the metres by which the path at the view's given time is behind along it.

    A file's time may be the view's own. Or it may be when the spacecraft passed the view's row, which lies at right
    angles either to the ground track or to the orbit's plane. The reading that the times follow best is taken.
    """
    position, velocity = path(views.seconds), path(views.seconds, 1)
    inertial, up = velocity + np.cross(_SPIN, position), position * [1, 1, 1 + (AXES_SQUARED - 1) * 0.88]
    level = [
        own - axis * (dot(own, axis) / dot(axis, axis))[:, None] for own, axis in ((velocity, up), (inertial, position))
    ]
    readings = []
    for direction in (_across_sight(path(own, 1), views), *level):
        direction = direction * (np.linalg.norm(velocity, axis=1) / dot(direction, velocity))[:, None]
        readings.append((direction, dot(direction, views.point - position)))
    # Between neighbours in time, for the path's own error is smooth.
    return min(readings, key=lambda reading: np.quantile(abs(np.diff(reading[1])), 0.75))


def _across_sight(velocity: np.ndarray, views: _Views) -> np.ndarray:
    return velocity - views.sight * dot(velocity, views.sight)[:, None]


def _rows(basis: sparse.csr_array, direction: np.ndarray) -> sparse.csr_array:
    """Return the rows that give the path's move along each direction, for a step of its coefficients."""
    values = basis.data.reshape(len(direction), -1, 1) * direction[:, None]
    columns = 3 * basis.indices[:, None] + np.arange(3)
    return sparse.csr_array((values.ravel(), columns.ravel(), 3 * basis.indptr), (len(direction), 3 * basis.shape[1]))


def _weighted(rows: sparse.csr_array, residual: np.ndarray, least: float) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the equations over their scatter, with Cauchy's weights, so that wild views count for little."""
    scale = 1 / np.hypot(max(_scatter(residual), least), residual / 3)
    rows.data *= np.repeat(scale, np.diff(rows.indptr))
    return rows, residual * scale


def _scatter(residual: np.ndarray) -> float:
    return float(1.4826 * np.median(abs(residual)))
