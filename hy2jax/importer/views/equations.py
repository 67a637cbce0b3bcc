"""What each view says of the path: that its line of sight meets it, and when."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from hy2jax.granule.navigation.dynamics import SPIN
from hy2jax.importer.subsatellite import dot, level_axes, point_and_up
from hy2jax.importer.views.falling import DEGREE
from hy2jax.model.ellipsoid import AXES_SQUARED, MEAN_RADIUS

USUAL_HEIGHT = 800e3  # m
_LONGEST_STEP_S = 200.0  # along the path, in the search for a line's nearest point
_ROW_M = 50e3  # the most by which a row's time can miss the passing of its views, as a distance


class Views(NamedTuple):
    """Some views, in the order of their given times. The other fields are (view, 3)."""

    seconds: np.ndarray
    point: np.ndarray
    sight: np.ndarray  # the unit vector from the place to the spacecraft
    flatter: np.ndarray  # the one along which that turns as the incidence grows

    def tilted(self, angle: np.ndarray | float) -> "Views":
        """Return the views with so many radians more of incidence."""
        sine, cosine, (sight, flatter) = np.sin(angle), np.cos(angle), self[2:]
        return self._replace(sight=sight * cosine + flatter * sine, flatter=flatter * cosine - sight * sine)


class Equations(NamedTuple):
    """For each view, in metres: `direction · (the path's move at seconds) + by_bias × (its change) = residual`."""

    seconds: np.ndarray
    direction: np.ndarray
    by_bias: np.ndarray
    residual: np.ndarray


def views_of(seconds: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, *angles_deg: np.ndarray) -> Views:
    """Return the views of these places, from their incidences and then their look azimuths."""
    point, up = point_and_up(latitude, longitude)
    vertical = Views(seconds, point, up, -level_axes(up, longitude, angles_deg[1])[0])
    return vertical.tilted(np.radians(angles_deg[0])[:, None])


def line_equations(
    path: BSpline, views: Views, own: np.ndarray, span: tuple[float, float]
) -> tuple[np.ndarray, Equations]:
    """Return when the path comes nearest to each line of sight, from the guess `own`; and that it should meet it."""
    for _ in range(3):
        closing = _without(velocity := path(own, 1), views.sight)
        step = dot(path(own) - views.point, closing) / dot(closing, closing)
        own = np.clip(own - np.nan_to_num(step).clip(-_LONGEST_STEP_S, _LONGEST_STEP_S), *span)
    across, apart = unit(np.cross(velocity, views.sight)), path(own) - views.point
    return own, Equations(own, across, -dot(across, views.flatter) * dot(apart, views.sight), -dot(across, apart))


def time_equations(path: BSpline, views: Views, own: np.ndarray) -> Equations:
    """Return that the path should meet each line of sight at the given time, and not at `own`."""
    velocity = path(own, 1)
    closing, speed = _without(velocity, views.sight), np.sqrt(dot(velocity, velocity))
    closing *= (speed / dot(closing, closing))[:, None]
    by_bias = -dot(closing, views.flatter) * dot(path(own) - views.point, views.sight)
    return Equations(own, closing, by_bias, speed * (own - views.seconds))


def best_reading(path: BSpline, views: Views, own: Equations) -> Equations:
    """Return that the path should keep to rough times, under the reading of them that they follow best.

    A time may be the view's `own`. It may be when the spacecraft passed the view's row, which lies at right angles to
    the ground track or to the orbit's plane. Failing those, it is taken to be as much late fore as it is early aft.
    """

    def roughness(reading: Equations) -> float:
        """Between neighbours in time, for the path's own error is smooth."""
        return float(np.quantile(abs(np.diff(reading.residual)), 0.75))

    position, velocity = path(views.seconds), path(views.seconds, 1)
    speed, turning, rows = np.sqrt(dot(velocity, velocity)), np.cross(SPIN, position), []
    up = position * [1, 1, 1 + (AXES_SQUARED - 1) * MEAN_RADIUS / (MEAN_RADIUS + USUAL_HEIGHT)]
    for ahead in (_without(velocity, unit(up)), _without(velocity + turning, unit(position))):
        ahead *= (speed / dot(ahead, velocity))[:, None]
        rows.append(Equations(views.seconds, ahead, 0 * speed, dot(ahead, views.point - position)))
    if roughness(best := min([own, *rows], key=roughness)) < _ROW_M:
        return best
    position, velocity = path(own.seconds), path(own.seconds, 1)
    look = _without(views.point - position, unit(position))
    odd = [dot(reach, way) for reach in (look, unit(look)) for way in (velocity, np.cross(SPIN, position))]
    terms = np.nan_to_num(np.column_stack(odd))
    offsets = terms @ np.linalg.lstsq(np.diff(terms, axis=0), np.nan_to_num(np.diff(own.residual)))[0]
    other = own._replace(residual=own.residual - offsets)
    return other if roughness(other) < min(_ROW_M, roughness(best) / 4) else best


def weighted(knots: np.ndarray, least_m: float, *kinds: Equations) -> tuple[sparse.csr_array, np.ndarray]:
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


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return each row over its length."""
    return vectors / np.sqrt(dot(vectors, vectors))[:, None]
