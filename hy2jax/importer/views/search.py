"""The path that fits one stretch of views best, and how well it is known."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from hy2jax.granule.navigation.dynamics import eccentricity
from hy2jax.importer.subsatellite import dot
from hy2jax.importer.views.equations import (
    USUAL_HEIGHT,
    Equations,
    Views,
    best_reading,
    line_equations,
    time_equations,
    unit,
    weighted,
)
from hy2jax.importer.views.falling import DEGREE, FreeFall
from hy2jax.io.level1a import SERVICEABLE_S
from hy2jax.model.ellipsoid import MEAN_RADIUS

VIEWS, _FIRST_VIEWS = 5000, 500  # in each orbit or shorter stretch: that the last stage uses, and that the others do
_PIECE_S = 200.0  # of the spline
# In each stage: the m/s² by which the path may stray from free fall, which ends as gravity beyond J2; and the least
# scatter in metres that an equation is given.
_STAGES = ((1.0, 1e5), (0.03, 3e3), (1e-3, 100.0), (3e-4, 30.0))
_THRUST = 0.01  # m/s²: the slack for views that meet no path in free fall nearly as well
_SETTLED_M, _MOST_STEPS = 5e3, 8  # the step that ends a stage; and the most in one
_BIAS = np.radians(0.03)  # assumed: the deviation of an error that all of a file's incidences share
_KEPLER_S = 1500.0  # of given times, from which the period tells the height better than the incidences do
_GROUPS = 12  # whose separate pulls on the path give its error


class FittedPath(NamedTuple):
    path: BSpline
    miss_deg: float  # the median angle by which the lines, as they were given, miss it
    late_s: float  # the median by which the given times are off
    eccentricity: float
    error_m: float


def fitted_path(views: Views, span: tuple[float, float], accuracy_s: float) -> FittedPath | None:
    """Return the best path through one stretch of views, whether or not it fits them; None if the search fails."""
    few = Views(*(values[:: max(min(len(values), VIEWS) // _FIRST_VIEWS, 1)] for values in views))
    try:
        with np.errstate(all="ignore"):
            search = _Search(few, span, accuracy_s > SERVICEABLE_S)
            for slack, least_m in _STAGES[:-1]:
                search.settle(few, slack, least_m)
            last = search.settle(views, *_STAGES[-1])
            if last.scatter_m(_THRUST) < last.scatter_m(_STAGES[-1][0]) / 2:  # as where the spacecraft has manoeuvred
                search.hold_bias()
                last = search.settle(views, _THRUST, _STAGES[-1][1])
    except FloatingPointError:
        return None
    return search.judged(last)


class _Step(NamedTuple):
    """One linearisation. Its unknowns are the changes of the path's coefficients, and last that of the bias."""

    views: Views
    lines: Equations
    times: Equations
    design: sparse.csr_array  # of the lines and then the times, weighted
    residual: np.ndarray
    solver: Callable[[float], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]  # by slack: the step, and N⁻¹
    slack: float

    def scatter_m(self, slack: float) -> float:
        """Return the median by which the lines would miss the path after a step with this slack."""
        count = len(self.lines.residual)
        left = 1 - (self.design @ self.solver(slack)[0])[:count] / self.residual[:count]
        return float(np.nanmedian(abs(self.lines.residual * left)))


class _Search:
    """Gauss-Newton for the path, and for a bias of all incidences.

    Without that bias, a hundredth of a degree would put the height 300 m off, and so, by Kepler's law, the path 3 km
    along the track in one orbit. A short stretch cannot tell it, and holds it at zero.
    """

    def __init__(self, views: Views, span: tuple[float, float], is_rough: bool) -> None:
        pieces = int(np.ceil((span[1] - span[0]) / _PIECE_S))
        self.fall = FreeFall(np.pad(np.linspace(*span, pieces + 1), DEGREE, mode="edge"))
        self.span, self.is_rough, self.path = span, is_rough, _first_path(views, self.fall, is_rough)
        self.bias, self.bias_weight, self.is_settled = 0.0, _BIAS**-2, False
        if np.ptp(views.seconds) < _KEPLER_S:
            self.hold_bias()

    def hold_bias(self) -> None:
        self.bias_weight = 1e6 * _BIAS**-2

    def settle(self, given: Views, slack: float, least_m: float) -> _Step:
        """Take steps until one is small, and return that. `least_m` is the least scatter that an equation is given."""
        own = given.seconds
        for _ in range(_MOST_STEPS):
            views = given.tilted(self.bias)
            own, lines = line_equations(self.path, views, own, self.span)
            times = time_equations(self.path, views, own)
            times = best_reading(self.path, views, times) if self.is_rough else times
            design, residual = weighted(self.fall.knots, least_m, lines, times)
            last = _Step(views, lines, times, design, residual, self._solver(design, residual), slack)
            change = last.solver(slack)[0]
            self.path = BSpline(self.fall.knots, self.path.c + change[:-1].reshape(-1, 3), DEGREE)
            self.bias += change[-1]
            self.is_settled = bool(np.median(abs(change[:-1])) < _SETTLED_M)
            if self.is_settled:
                break
        return last

    def _solver(self, design: sparse.csr_array, residual: np.ndarray) -> Callable[[float], Any]:
        last = design.shape[1] - 1
        if not self.is_settled:  # or else gravity's gradient has hardly changed
            self.rows = self.fall.rows(self.path).T.tocsr()
            self.rows.resize(last + 1, self.rows.shape[1])
            self.stiffness = self.rows @ self.rows.T
        normal = design.T @ design + sparse.csc_array(([self.bias_weight], ([last], [last])))
        pull, falling = design.T @ residual, self.rows @ self.fall.lacking(self.path)
        pull[-1] -= self.bias * self.bias_weight

        @cache
        def solved(slack: float) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
            try:
                solve = splu((normal + self.stiffness / slack**2).tocsc()).solve
            except RuntimeError as error:
                raise FloatingPointError("singular") from error
            if not np.isfinite(change := solve(pull + falling / slack**2)).all():
                raise FloatingPointError("not finite")
            return change, solve

        return solved

    def judged(self, last: _Step) -> FittedPath:
        """Return the path, its misses, and its error: how far each group's residuals and the bias would move it."""
        views, own, (change, solve) = last.views, last.lines.seconds, last.solver(last.slack)
        position, velocity = self.path(own), self.path(own, 1)
        left = (last.residual - last.design @ change) * np.sqrt(_GROUPS / (_GROUPS - 3))
        pulls = last.design.T @ (np.tile(_groups(views, position, velocity), (2, 1)) * left[:, None])
        moves = solve(np.column_stack([pulls, np.append(0 * change[:-1], _BIAS * self.bias_weight)]))[:-1]
        moved = BSpline(self.fall.knots, moves.reshape(len(self.path.c), -1), DEGREE)(own[:: len(own) // 200 + 1])
        given = last.lines.residual + last.lines.by_bias * (self.bias - change[-1])
        return FittedPath(
            self.path,
            float(np.degrees(np.median(np.arctan2(abs(given), dot(position - views.point, views.sight))))),
            float(np.median(abs(last.times.residual) / np.linalg.norm(velocity, axis=1))),
            float(np.median(eccentricity(position, velocity))),
            float(np.linalg.norm(moved) / np.sqrt(len(moved))),
        )


def _groups(views: Views, position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return which views lie in each group, as (view, group). Each lies in one by its look, and in one by its time.

    Errors that go with the direction of the look, or with a row's time, do not average out between single views.
    """
    look = np.arctan2(dot(views.sight, np.cross(velocity, position)) / MEAN_RADIUS, dot(views.sight, velocity))
    groupings = look.argsort().argsort() * _GROUPS // len(look), np.unique(views.seconds, return_inverse=True)[1]
    return np.hstack([group[:, None] % _GROUPS == np.arange(_GROUPS) for group in groupings])


def _first_path(views: Views, fall: FreeFall, is_rough: bool) -> BSpline:
    """Return a roughly circular path at a usual height: through the lines of sight, or else over the places.

    Rough times are those of passing the places, and not of seeing them.
    """
    radius, low = MEAN_RADIUS + USUAL_HEIGHT, dot(views.point, views.sight)
    ranges = np.sqrt(low**2 + radius**2 - dot(views.point, views.point)) - low
    targets = unit(views.point + views.sight * ranges[:, None] * (not is_rough)) * radius
    rows = fall.circular_rows(radius) * (USUAL_HEIGHT / _STAGES[0][0])
    basis, prior, weight = BSpline.design_matrix(views.seconds, fall.knots, DEGREE), rows.T @ rows, np.ones(len(low))
    for _ in range(3):
        weighted = basis.T.multiply(weight)
        normal = splu(sparse.csc_array(sparse.kron(weighted @ basis, np.eye(3)) + prior))
        coefficients = normal.solve((weighted @ targets).ravel()).reshape(-1, 3)
        apart = np.linalg.norm(basis @ coefficients - targets, axis=1)
        weight = 1 / (1 + (apart / (2 * np.median(apart) + 1)) ** 4)
    return BSpline(fall.knots, coefficients, DEGREE)
