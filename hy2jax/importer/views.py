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
from hy2jax.granule.navigation.dynamics import SPIN, eccentricity
from hy2jax.granule.navigation.series import seconds_since, split
from hy2jax.importer.falling import DEGREE, FreeFall
from hy2jax.importer.subsatellite import dot, level_axes, point_and_up
from hy2jax.io.level1a import REFERENCE, REFERENCE_ANGLES, is_place
from hy2jax.io.timescales import NAT, SECOND
from hy2jax.level1b.located import SERVICEABLE_S
from hy2jax.model.ellipsoid import AXES_SQUARED, MEAN_RADIUS

_PIECE_S = 200.0  # of the spline
_FIX_STEP_S = 10.0
_LONGEST_GAP_S, _LONGEST_REACH_S = 3000.0, 450.0  # that one path bridges; and that it runs on past the file's times
_VIEWS, _ORBIT_S = 5000, 6300.0  # that the last step uses, in each orbit or shorter stretch
_FIRST_VIEWS = 500  # and that the others use
_FEWEST, _SHORTEST_S = 30, 15.0  # views, and seconds of given times, in a stretch
_FIRST_HEIGHT = 800e3  # m
_SLACK = (1.0, 0.03, 1e-3, 3e-4)  # m/s² by which the path may stray from free fall; at last, gravity beyond J2
_SETTLED_M, _MOST_STEPS = 5e3, 30  # a step under which the slack is taken in
_BIAS = np.radians(0.03)  # assumed: the deviation of an error that all of a file's incidences share
_KEPLER_S = 1500.0  # of given times, from which the period tells the height better than the incidences do
_STRAYING_S = 300.0  # the slack times its square is the least scatter that any equation is given
_ROW_M = 50e3  # the most by which a row's time can miss the passing of its views, as a distance
_GROUPS = 12  # whose separate pulls on the path give its error
_MOST_MISS_DEG = 0.5  # the median angle by which the lines may miss the path
_MOST_ECCENTRIC = 0.02  # a short stretch of wrong incidences fits an ellipse
_BRIEF_S = 120.0  # of given times, which may not tell the speed well enough for that test
_DOUBTED_M, _USELESS_M = 5e3, 100e3  # of the path's error


class ViewedOrbit(NamedTuple):
    """Fixes in TAI nanoseconds and Earth-fixed metres, and their rms error if the file's clock is right."""

    time: np.ndarray
    position: np.ndarray
    error_m: float


class _Views(NamedTuple):
    """Some views, in the order of their given times. The other fields are (view, 3)."""

    seconds: np.ndarray
    point: np.ndarray
    sight: np.ndarray  # the unit vector from the place to the spacecraft
    flatter: np.ndarray  # the one along which that turns as the incidence grows

    def tilted(self, angle: np.ndarray | float) -> "_Views":
        """Return the views with so many radians more of incidence."""
        sine, cosine, (sight, flatter) = np.sin(angle), np.cos(angle), self[2:]
        return self._replace(sight=sight * cosine + flatter * sine, flatter=flatter * cosine - sight * sine)


class _Equations(NamedTuple):
    """For each view, in metres: `direction · (the path's move at seconds) + by_bias × (its change) = residual`."""

    seconds: np.ndarray
    direction: np.ndarray
    by_bias: np.ndarray
    residual: np.ndarray


class _Fit(NamedTuple):
    path: BSpline
    miss_deg: float  # the median angle by which the lines, as they were given, miss it
    late_s: float  # the median by which the given times are off
    eccentricity: float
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
    seconds, fixes, errors, refused = seconds_since(time[index], epoch), [], [], 0
    for arc in split(seconds, _LONGEST_GAP_S) if index.size else ():
        first, last, count = seconds[arc.start], seconds[arc.stop - 1], arc.stop - arc.start
        if count < max(_FEWEST, len(index) / 1000) or last - first < _SHORTEST_S:  # as stray times are
            continue
        most = min(count, int(_VIEWS * max((last - first) / _ORBIT_S, 1)))
        some = arc.start + np.random.default_rng(0).choice(count, most, replace=False)
        some = some[np.argsort(seconds[some], kind="stable")]  # the views of one row stay shuffled
        angles = [values[index[some]].astype(float) for values in (latitude, longitude, incidence, azimuth)]
        span = first - reach, last + reach
        fit = _fitted(_views(seconds[some], *angles), span, accuracy_s)
        if fit and fit.miss_deg < _MOST_MISS_DEG and fit.eccentricity > _MOST_ECCENTRIC and last - first < _BRIEF_S:
            continue
        if cause := _fault(fit, accuracy_s):
            if not _fault(_fitted(_views(seconds[some], *angles[:3], angles[3] + 180), span, accuracy_s), accuracy_s):
                cause = "the azimuth points toward the spacecraft; add 180 to the 'offset' of the mapping's azimuth"
            if (refused := refused + count) > len(index) / 2:
                raise InputError(source, f"no orbit could have made its views: {cause}")
            warn(source, f"no orbit could have made a stretch of {count:,} of its views, so they have none: {cause}")
        elif fit and fit.error_m < _USELESS_M:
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
    vertical = _Views(seconds, point, up, -level_axes(up, longitude, angles_deg[1])[0])
    return vertical.tilted(np.radians(angles_deg[0])[:, None])


def _fault(fit: _Fit | None, accuracy_s: float) -> str:
    """Return why this best fit shows that the views are of no orbit, or ""."""
    advice = "check the scale and sense of the incidence and the azimuth, and the times"
    if fit is None or not fit.miss_deg < 90:
        return f"their lines of sight meet none; {advice}"
    if fit.miss_deg > _MOST_MISS_DEG:
        return f"their lines of sight miss the best one by a median {fit.miss_deg:.1f} degrees; {advice}"
    if fit.eccentricity > _MOST_ECCENTRIC:
        return f"the best one is far from circular, with an eccentricity of {fit.eccentricity:.2f}; {advice}"
    if fit.late_s > accuracy_s + 1:
        return f"their times are a median {fit.late_s:.0f} s off the best one; check them, or state 'time.accuracy_s'"
    return ""


def _fitted(given: _Views, span: tuple[float, float], accuracy_s: float) -> _Fit | None:
    """Return the best path through one stretch of views, whether or not it fits them; None if the search fails.

    The last unknown is a bias of all incidences. Without it, a hundredth of a degree would put the height 300 m off,
    and so, by Kepler's law, the path 3 km along the track in one orbit. A short stretch cannot tell it, and holds it.
    """
    pieces = int(np.ceil((span[1] - span[0]) / _PIECE_S))
    fall, own, bias = FreeFall(np.pad(np.linspace(*span, pieces + 1), DEGREE, mode="edge")), given.seconds.copy(), 0.0
    weight, is_rough = (_BIAS if np.ptp(own) > _KEPLER_S else _BIAS / 1000) ** -2, accuracy_s > SERVICEABLE_S
    few, slacks, is_settled = slice(None, None, max(min(len(own), _VIEWS) // _FIRST_VIEWS, 1)), list(_SLACK), False
    path = _first_path(_Views(*(values[few] for values in given)), fall, is_rough)
    on_bias = sparse.csr_array(([weight], ([path.c.size], [path.c.size])))
    for count in range(_MOST_STEPS):
        slack, some = slacks[0], few if len(slacks) > 1 else slice(None)
        views = _Views(*(values[some] for values in given)).tilted(bias)
        with np.errstate(all="ignore"):
            own[some], lines = _lines(path, views, own[some], span)
            times = _own_times(path, views, own[some])
            times = _best_reading(path, views, times) if is_rough else times
            design, residual = _weighted(fall.knots, slack * _STRAYING_S**2, lines, times)
            if not is_settled:  # or else gravity's gradient has hardly changed
                rows = fall.rows(path).T.tocsr()
                rows.resize(on_bias.shape[0], rows.shape[1])
                stiffness = rows @ rows.T
            try:
                solve = splu((design.T @ design + stiffness / slack**2 + on_bias).tocsc()).solve
            except RuntimeError:  # singular, or no longer finite
                return None
            pull = design.T @ residual + rows @ fall.lacking(path) / slack**2
            step = solve(np.append(pull[:-1], pull[-1] - bias * weight))
        if not np.isfinite(step).all():
            return None
        path, bias = BSpline(fall.knots, path.c + step[:-1].reshape(-1, 3), DEGREE), bias + step[-1]
        is_settled = bool(np.median(abs(step[:-1])) < _SETTLED_M)
        if (is_settled or count >= _MOST_STEPS - 1 - len(slacks)) and not (slacks := slacks[1:]):
            break
    position, velocity = path(own), path(own, 1)
    pulls = design.T @ (np.tile(_groups(views, position, velocity), (2, 1)) * (residual - design @ step)[:, None])
    pulls = np.column_stack([pulls * np.sqrt(_GROUPS / (_GROUPS - 3)), np.append(0 * step[:-1], _BIAS * weight)])
    moved = BSpline(fall.knots, solve(pulls)[:-1].reshape(len(path.c), -1), DEGREE)(own[:: len(own) // 200 + 1])
    misses = np.arctan2(abs(lines.residual + lines.by_bias * bias), dot(position - views.point, views.sight))
    return _Fit(
        path,
        float(np.degrees(np.median(misses))),
        float(np.median(abs(times.residual) / np.linalg.norm(velocity, axis=1))),
        float(np.median(eccentricity(position, velocity))),
        float(np.linalg.norm(moved) / np.sqrt(len(moved))),
    )


def _groups(views: _Views, position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return which views lie in each group, as (view, group). Each lies in one by its look, and in one by its time.

    Errors that go with the direction of the look, or with a row's time, do not average out between single views.
    """
    look = np.arctan2(dot(views.sight, np.cross(velocity, position)) / MEAN_RADIUS, dot(views.sight, velocity))
    groupings = look.argsort().argsort() * _GROUPS // len(look), np.unique(views.seconds, return_inverse=True)[1]
    return np.hstack([group[:, None] % _GROUPS == np.arange(_GROUPS) for group in groupings])


def _first_path(views: _Views, fall: FreeFall, is_rough: bool) -> BSpline:
    """Return a roughly circular path at a usual height: through the lines of sight, or else over the places.

    Rough times are those of passing the places, and not of seeing them.
    """
    radius, low = MEAN_RADIUS + _FIRST_HEIGHT, dot(views.point, views.sight)
    ranges = np.sqrt(low**2 + radius**2 - dot(views.point, views.point)) - low
    targets = _unit(views.point + views.sight * ranges[:, None] * (not is_rough)) * radius
    rows = fall.circular_rows(radius) * (_FIRST_HEIGHT / _SLACK[0])
    basis, prior, weight = BSpline.design_matrix(views.seconds, fall.knots, DEGREE), rows.T @ rows, np.ones(len(low))
    for _ in range(3):
        weighted = basis.T.multiply(weight)
        normal = splu(sparse.csc_array(sparse.kron(weighted @ basis, np.eye(3)) + prior))
        coefficients = normal.solve((weighted @ targets).ravel()).reshape(-1, 3)
        apart = np.linalg.norm(basis @ coefficients - targets, axis=1)
        weight = 1 / (1 + (apart / (2 * np.median(apart) + 1)) ** 4)
    return BSpline(fall.knots, coefficients, DEGREE)


def _lines(path: BSpline, views: _Views, own: np.ndarray, span: tuple[float, float]) -> tuple[np.ndarray, _Equations]:
    """Return when the path comes nearest to each line of sight, from the guess `own`; and that it should meet it."""
    for _ in range(3):
        closing = _without(velocity := path(own, 1), views.sight)
        step = dot(path(own) - views.point, closing) / dot(closing, closing)
        own = np.clip(own - np.nan_to_num(step).clip(-_PIECE_S, _PIECE_S), *span)
    across, apart = _unit(np.cross(velocity, views.sight)), path(own) - views.point
    return own, _Equations(own, across, -dot(across, views.flatter) * dot(apart, views.sight), -dot(across, apart))


def _own_times(path: BSpline, views: _Views, own: np.ndarray) -> _Equations:
    """Return that the path should meet each line of sight at the given time, and not at `own`."""
    velocity = path(own, 1)
    closing, speed = _without(velocity, views.sight), np.sqrt(dot(velocity, velocity))
    closing *= (speed / dot(closing, closing))[:, None]
    by_bias = -dot(closing, views.flatter) * dot(path(own) - views.point, views.sight)
    return _Equations(own, closing, by_bias, speed * (own - views.seconds))


def _best_reading(path: BSpline, views: _Views, own: _Equations) -> _Equations:
    """Return that the path should keep to rough times, under the reading of them that they follow best.

    A time may be the view's `own`. It may be when the spacecraft passed the view's row, which lies at right angles to
    the ground track or to the orbit's plane. Failing those, it is taken to be as much late fore as it is early aft.
    """

    def roughness(reading: _Equations) -> float:
        """Between neighbours in time, for the path's own error is smooth."""
        return float(np.quantile(abs(np.diff(reading.residual)), 0.75))

    position, velocity = path(views.seconds), path(views.seconds, 1)
    speed, turning, rows = np.sqrt(dot(velocity, velocity)), np.cross(SPIN, position), []
    up = position * [1, 1, 1 + (AXES_SQUARED - 1) * MEAN_RADIUS / (MEAN_RADIUS + _FIRST_HEIGHT)]
    for ahead in (_without(velocity, _unit(up)), _without(velocity + turning, _unit(position))):
        ahead *= (speed / dot(ahead, velocity))[:, None]
        rows.append(_Equations(views.seconds, ahead, 0 * speed, dot(ahead, views.point - position)))
    if roughness(best := min([own, *rows], key=roughness)) < _ROW_M:
        return best
    position, velocity = path(own.seconds), path(own.seconds, 1)
    look = _without(views.point - position, _unit(position))
    odd = [dot(reach, way) for reach in (look, _unit(look)) for way in (velocity, np.cross(SPIN, position))]
    terms = np.nan_to_num(np.column_stack(odd))
    offsets = terms @ np.linalg.lstsq(np.diff(terms, axis=0), np.nan_to_num(np.diff(own.residual)))[0]
    other = own._replace(residual=own.residual - offsets)
    return other if roughness(other) < min(_ROW_M, roughness(best) / 4) else best


def _weighted(knots: np.ndarray, least_m: float, *kinds: _Equations) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the design matrix and the residuals, over each kind's scatter. Wild views get Cauchy's weights."""
    scatters = [max(1.4826 * np.median(abs(kind.residual)), least_m) for kind in kinds]
    wildness = 1 + sum((kind.residual / (3 * scatter)) ** 2 for kind, scatter in zip(kinds, scatters, strict=True))
    scales = [1 / (scatter * np.sqrt(wildness)) for scatter in scatters]
    seconds, direction, by_bias, residual = map(np.concatenate, zip(*kinds, strict=True))
    basis, scale, count = BSpline.design_matrix(seconds, knots, DEGREE), np.concatenate(scales), len(seconds)
    values = (basis.data.reshape(count, -1, 1) * direction[:, None]).reshape(count, -1)
    columns, last = (3 * basis.indices[:, None] + np.arange(3)).reshape(count, -1), 3 * basis.shape[1]
    values, columns = np.c_[values, by_bias] * scale[:, None], np.c_[columns, np.full(count, last)]
    starts = np.arange(count + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (count, last + 1)), residual * scale


def _without(vectors: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the vectors less their parts along these unit vectors."""
    return vectors - units * dot(vectors, units)[:, None]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(dot(vectors, vectors))[:, None]
