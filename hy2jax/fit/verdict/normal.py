"""The normal equations at a solution, kept region by region so that the verdict can leave parts of them out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hy2jax.fit.residuals import robust_weight
from hy2jax.fit.solve.history import HistorySystem
from hy2jax.fit.solve.system import System


class NormalEquations(NamedTuple):
    """The unknowns are parameters in units of their priors, and then shared errors in standard deviations."""

    kind: np.ndarray  # (region,): of evidence
    scores: np.ndarray  # (region, unknown): the loss's downhill slope
    information: np.ndarray  # (region, unknown, unknown): its curvature
    x_scaled: np.ndarray  # (unknown,): how far the solution is from the priors' centre
    parameters: int  # how many of the unknowns are not shared errors

    def only(self, parameters: np.ndarray, kind: str | None = None) -> "NormalEquations":
        """Return the equations with all but these parameters held, and from one kind of evidence if it is named."""
        kept = np.r_[parameters, self.parameters : len(self.x_scaled)]
        own = np.flatnonzero((self.kind == kind) | (kind is None))
        scores, information = self.scores[np.ix_(own, kept)], self.information[np.ix_(own, kept, kept)]
        return NormalEquations(self.kind[own], scores, information, self.x_scaled[kept], len(parameters))

    def step(self) -> np.ndarray:
        """Return how far the parameters of these equations' own best fit are from the solution."""
        hessian = self.information.sum(axis=0) + np.eye(len(self.x_scaled))
        return np.linalg.solve(hessian, self.scores.sum(axis=0) - self.x_scaled)[: self.parameters]


def normal_equations(system: System, step: np.ndarray, x_scaled: np.ndarray) -> NormalEquations:
    """Return the normal equations after `step`, which ends at `x_scaled`."""
    found = []
    for term in dict.fromkeys(block.term for block in system.blocks):
        region = term.sample.groups(term.sample.columns["region"])
        scores, information = (
            np.zeros((region.max() + 1, system.width)),
            np.zeros((region.max() + 1, *[system.width] * 2)),
        )
        for number, block in enumerate(system.blocks):
            if block.term is term:
                _add_by_region(*system.on_host(number, step), term.evidence.robust, region, scores, information)
        speaks = information.any(axis=(1, 2))
        found.append((np.full(speaks.sum(), term.kind), scores[speaks], information[speaks]))
    if isinstance(system, HistorySystem):  # its prior is evidence too, with a region for each window
        residual, jacobian, window = system.prior_rows(step)
        scores, information = (
            np.zeros((window.max() + 1, system.width)),
            np.zeros((window.max() + 1, *[system.width] * 2)),
        )
        _add_by_region(residual, np.ones(len(window), bool), jacobian.__getitem__, False, window, scores, information)
        found.append((np.full(len(scores), "prior"), scores, information))
    kinds, scores, information = map(np.concatenate, zip(*found, strict=True))
    return NormalEquations(kinds, scores, information, x_scaled, system.width - len(system.shared))


def _add_by_region(
    residual: np.ndarray,
    counts: np.ndarray,
    rows_of: Callable[[np.ndarray], np.ndarray],
    robust: bool,
    region: np.ndarray,
    scores: np.ndarray,
    information: np.ndarray,
) -> None:
    """The loss's curvature is taken as its mean over the rows, since single residuals say little about it."""
    if not len(index := np.flatnonzero(counts)):
        return
    weight = robust_weight(residual, robust)
    curvature = max(float(np.mean((weight * (2 * weight - 1))[index])), 0.1)
    order = index[np.argsort(region[index], kind="stable")]
    for own in np.split(order, np.flatnonzero(np.diff(region[order])) + 1):
        rows = rows_of(own)
        scores[region[own[0]]] += (weight[own] * residual[own]) @ rows
        information[region[own[0]]] += curvature * (rows.T @ rows)
