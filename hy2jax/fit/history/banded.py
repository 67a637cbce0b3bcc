"""The normal equations with a history in them, solved on the host in a time that is linear in the number of knots."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from hy2jax.fit.history.knots import Knots
from hy2jax.fit.history.wander import History, Wander


@dataclass(frozen=True)
class Equations:
    """The data's part, at one point. `x` is the fit's other unknowns, and `h` the history, as `wander` orders it."""

    knots: Knots
    angles: np.ndarray  # h at that point
    score_x: np.ndarray  # with the prior of x, as is the next
    hessian_x: np.ndarray
    score_h: np.ndarray
    cross: np.ndarray  # (h, x)
    band: np.ndarray  # the Hessian in h, as LAPACK holds a lower band

    @cached_property
    def at_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """The two scores where the history is zero."""
        return self.score_x + self.angles @ self.cross, self.score_h + self.times(self.angles)

    def times(self, angles: np.ndarray) -> np.ndarray:
        """Return the Hessian in h times a history."""
        return linalg.blas.dsbmv(len(self.band) - 1, 1.0, self.band, angles, lower=1)


class Elimination:
    """The history as a function of the other unknowns, under one prior; and their equations without it.

    Attributes:
        best: The history, if the others do not move.
        response: (h, x): how far it falls for each of them that does.
        score, hessian: Those of the others: the Schur complement.
        log_odds: The logarithm of the Bayes factor for this prior, against no history at all.
    """

    def __init__(self, equations: Equations, wander: Wander) -> None:
        self.equations, self.wander = equations, wander
        self.innovations: sparse.csr_array = wander.innovations(equations.knots)
        band, precision = equations.band.copy(), self.innovations.T @ self.innovations
        for offset in range(0, min(7, band.shape[1]), 3):
            band[offset, : band.shape[1] - offset] += precision.diagonal(offset)
        self._factor = linalg.cholesky_banded(band, lower=True)
        score_x, score_h = equations.at_zero
        solved = self.solve(np.column_stack([score_h, equations.cross]))
        self.best, self.response = solved[:, 0], solved[:, 1:]
        self.score = score_x - self.best @ equations.cross
        self.hessian = equations.hessian_x - equations.cross.T @ self.response
        own = self.best @ score_h / 2 + np.log(self.innovations.diagonal() / self._factor[0]).sum()
        self.log_odds = own + _log_integral(self.score, self.hessian) - _log_integral(score_x, equations.hessian_x)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the history's covariance, with the others held, times a vector or a matrix."""
        return linalg.cho_solve_banded((self._factor, True), right, check_finite=False)

    def after(self, step: np.ndarray) -> np.ndarray:
        """Return the best history once the others have taken this step."""
        return self.best - self.response @ step

    def slope(self, shape: np.ndarray) -> tuple[float, float]:
        """Return the multiple of a `shape` that the history holds beside its wander, and the deviation of that."""
        pull = self.innovations @ shape @ self.innovations
        through = pull @ self.response
        known = pull @ shape - pull @ self.solve(pull) - through @ np.linalg.solve(self.hessian, through) + 1e-12
        return float(pull @ self.after(np.linalg.solve(self.hessian, self.score)) / known), float(abs(known) ** -0.5)

    def variances(self) -> np.ndarray:
        """Return the diagonal of that covariance, by Takahashi's recursion, which keeps within the band."""
        width, count = self._factor.shape
        variances, corner = np.empty(count), np.zeros((width, width))
        for index in reversed(range(count)):
            pivot, column = self._factor[0, index], self._factor[1:, index] / self._factor[0, index]
            corner[1:, 1:] = corner[:-1, :-1]
            corner[0, 1:] = corner[1:, 0] = -corner[1:, 1:] @ column
            variances[index] = corner[0, 0] = pivot**-2 - corner[0, 1:] @ column
        return variances


class Profile(NamedTuple):
    """The best history, as a function of the step that the other unknowns take from where all were linearised."""

    elimination: Elimination
    step: np.ndarray  # at which that was made
    start: np.ndarray  # the history's angles where all were linearised

    def after(self, step: np.ndarray) -> History:
        """Return the best history for this step."""
        angles, equations = self.elimination.after(step - self.step), self.elimination.equations
        change = angles - self.start
        moved = np.sqrt(change @ equations.times(change) / max(np.count_nonzero(equations.band[0]), 1))
        return History(equations.knots, angles, self.elimination.wander, float(moved))


def learnt(equations: Equations, wander: Wander) -> Elimination:
    """Return the elimination under the likeliest sizes and time scales, with the jumps that they leave let go."""

    def cost(logarithms: np.ndarray) -> float:
        tried = wander._replace(logarithms=logarithms)
        return (tried.improbability - Elimination(equations, tried).log_odds) / len(equations.knots)

    bounds = np.log([(1e-4, 5.0)] * 3 + [(5.0, 2e4)] * 2)
    options = {"maxiter": 12, "maxfun": 90, "eps": 1e-3, "ftol": 0.1 / len(equations.knots) / 10}
    best = optimize.minimize(cost, wander.logarithms, method="L-BFGS-B", bounds=bounds, options=options).x
    found = Elimination(equations, wander._replace(logarithms=best))
    for _ in range(3):
        angles = found.after(np.linalg.solve(found.hessian, found.score))
        found = Elimination(equations, found.wander.with_jumps(equations.knots, angles))
    return found


def _log_integral(score: np.ndarray, hessian: np.ndarray) -> float:
    """Return the logarithm of the integral of `exp(score·x - x·hessian·x / 2)`, up to a constant."""
    return float(score @ np.linalg.solve(hessian, score) - np.linalg.slogdet(hessian)[1]) / 2
