"""The normal equations at a solution, kept region by region so that the verdict can leave parts of them out."""

from typing import NamedTuple

import numpy as np

from hy2jax.fit.residuals import robust_weight
from hy2jax.fit.solve.system import Block, System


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
        regions, region = np.unique(term.sample.columns["region"], return_inverse=True)
        scores, information = np.zeros((len(regions), system.width)), np.zeros((len(regions), *[system.width] * 2))
        for block in system.blocks:
            if block.term is term:
                _add_by_region(block, step, region, scores, information)
        speaks = information.any(axis=(1, 2))
        found.append((np.full(speaks.sum(), term.kind), scores[speaks], information[speaks]))
    kinds, scores, information = map(np.concatenate, zip(*found, strict=True))
    return NormalEquations(kinds, scores, information, x_scaled, system.width - len(system.shared))


def _add_by_region(
    block: Block, step: np.ndarray, region: np.ndarray, scores: np.ndarray, information: np.ndarray
) -> None:
    """The loss's curvature is taken as its mean over the rows, since single residuals say little about it."""
    residual, jacobian = block.on_host()
    if not len(counts := np.flatnonzero(jacobian.any(axis=1))):
        return
    residual = residual - jacobian @ step[block.unknowns]
    weight = robust_weight(residual, block.term.evidence.robust)
    curvature = max(float(np.mean((weight * (2 * weight - 1))[counts])), 0.1)
    order, square = counts[np.argsort(region[counts], kind="stable")], np.ix_(block.unknowns, block.unknowns)
    for own in np.split(order, np.flatnonzero(np.diff(region[order])) + 1):
        rows = jacobian[own]
        scores[region[own[0]], block.unknowns] += (weight[own] * residual[own]) @ rows
        information[region[own[0]]][square] += curvature * (rows.T @ rows)
