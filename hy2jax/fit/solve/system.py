"""The linear problem of one iteration: whitened rows, under a robust loss and a unit prior on every unknown.

The unknowns are chosen parameters over their priors, and then the errors that the evidence shares.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hy2jax.fit.evidence.base import Weighed

_STUDENT = 8.0  # degrees of freedom of the robust loss
_REWEIGHTINGS = 12


class Rows(NamedTuple):
    """One output of one kind of evidence, for the pulses that count."""

    kind: str
    residual: np.ndarray
    jacobian: np.ndarray  # of the prediction, by the unknowns at `places`
    places: np.ndarray
    robust: bool
    region: np.ndarray

    def after(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals that a step leaves, and the weight that the loss gives each."""
        residual = self.residual - self.jacobian @ step[self.places]
        return residual, 1 / (1 + residual**2 * (self.robust / _STUDENT))


class Normal(NamedTuple):
    """The normal equations about a solution, region by region."""

    kind: np.ndarray  # (region,)
    scores: np.ndarray  # (region, unknown): the loss's downhill slope
    parts: np.ndarray  # (region, unknown, unknown): its curvature
    place: np.ndarray  # (unknown,): how far the solution is from the priors' centre
    parameters: int  # how many of the unknowns are not shared errors

    def only(self, parameters: np.ndarray, kind: str | None = None) -> "Normal":
        """With all but these parameters held, and from one kind of evidence."""
        kept = np.r_[parameters, self.parameters : len(self.place)]
        own = np.flatnonzero((self.kind == kind) | (kind is None))
        parts = self.parts[np.ix_(own, kept, kept)]
        return Normal(self.kind[own], self.scores[np.ix_(own, kept)], parts, self.place[kept], len(parameters))

    def step(self) -> np.ndarray:
        """How far the parameters of these equations' own best fit are from the solution."""
        hessian = self.parts.sum(axis=0) + np.eye(len(self.place))
        return np.linalg.solve(hessian, self.scores.sum(axis=0) - self.place)[: self.parameters]


class System(NamedTuple):
    rows: list[Rows]
    parameters: int
    width: int

    def best_step(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step that minimises the loss, by reweighted least squares; and the Hessian there."""
        place, step = np.pad(place, (0, self.width - len(place))), np.zeros(self.width)
        for _ in range(_REWEIGHTINGS):
            hessian, downhill = np.eye(self.width), -(place + step)
            for rows in self.rows:
                residual, weight = rows.after(step)
                scaled = rows.jacobian * np.sqrt(weight)[:, None]
                hessian[np.ix_(rows.places, rows.places)] += scaled.T @ scaled
                downhill[rows.places] += (weight * residual) @ rows.jacobian
            more = np.linalg.solve(hessian, downhill)
            step = step + more
            if more @ downhill < 0.1:
                break
        return step, hessian

    def normal(self, step: np.ndarray, place: np.ndarray) -> Normal:
        """The normal equations after `step`, which ends at `place`."""
        found = []
        for kind in dict.fromkeys(rows.kind for rows in self.rows):
            own = [rows for rows in self.rows if rows.kind == kind]
            regions = np.unique(np.concatenate([rows.region for rows in own]))
            score, part = np.zeros((len(regions), self.width)), np.zeros((len(regions), self.width, self.width))
            for rows in own:
                _add_by_region(rows, step, np.searchsorted(regions, rows.region), score, part)
            found.append((np.full(len(regions), kind), score, part))
        kinds, scores, parts = map(np.concatenate, zip(*found, strict=True))
        return Normal(kinds, scores, parts, place, self.parameters)


def system_of(weighed: Mapping[str, Weighed], columns: np.ndarray, priors: np.ndarray) -> System:
    """The system in the parameters at these `columns` of the Jacobians."""
    errors = list(
        dict.fromkeys(name for each in weighed.values() for part in each.residuals for name in part.shared_errors)
    )
    rows = []
    for kind, each in weighed.items():
        for output, part in enumerate(each.residuals):
            jacobian = each.at["jacobian"][:, output].take(columns, axis=1) * priors[columns]
            white = part.whitened(np.column_stack([part.misfit, jacobian, *part.shared_errors.values()]))
            counts = part.scale > 0
            places = np.array(
                [*range(len(columns)), *(len(columns) + errors.index(name) for name in part.shared_errors)]
            )
            rows.append(Rows(kind, white[counts, 0], white[counts, 1:], places, part.robust, part.region[counts]))
    return System(rows, len(columns), len(columns) + len(errors))


def _add_by_region(rows: Rows, step: np.ndarray, region: np.ndarray, scores: np.ndarray, parts: np.ndarray) -> None:
    """The loss's curvature is taken as its mean over the rows, since single residuals say little about it."""
    if not len(region):
        return
    residual, weight = rows.after(step)
    slope, curvature = weight * residual, max(float(np.mean(weight * (2 * weight - 1))), 0.1)
    order, square = np.argsort(region, kind="stable"), np.ix_(rows.places, rows.places)
    for own in np.split(order, np.flatnonzero(np.diff(region[order])) + 1):
        jacobian = rows.jacobian[own]
        scores[region[own[0]], rows.places] += slope[own] @ jacobian
        parts[region[own[0]]][square] += curvature * (jacobian.T @ jacobian)
