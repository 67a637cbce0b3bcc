"""The normal equations at a solution, kept region by region so that the verdict can leave parts of them out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hy2jax.fit.evidence import KINDS
from hy2jax.fit.history.banded import Profile
from hy2jax.fit.residuals import robust_weight
from hy2jax.fit.solve.system import HostRows, System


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


def normal_equations(
    system: System, step: np.ndarray, x_scaled: np.ndarray, profile: Profile | None = None
) -> NormalEquations:
    """Return the normal equations after `step`, which ends at `x_scaled`. A history's system needs its `profile`."""
    found = []
    for kind, sample in {block.kind: block.sample for block in system.blocks}.items():
        rows = (system.on_host(n, step, profile) for n, block in enumerate(system.blocks) if block.kind == kind)
        found.append(_by_region(kind, rows, KINDS[kind].robust, sample.groups(sample.columns["region"]), system.width))
    if profile:  # the history's prior is evidence too: its innovations are rows, with a region for each window
        (knots, angles, _, _), elimination = profile.after(step), profile.elimination
        residual, jacobian = (-elimination.innovations @ own for own in (angles, elimination.response))
        prior = HostRows(residual, np.ones(len(angles), bool), jacobian.__getitem__)
        found.append(_by_region("prior", [prior], False, knots.window_of(np.arange(len(angles)) // 3), system.width))
    kinds, scores, information = map(np.concatenate, zip(*found, strict=True))
    return NormalEquations(kinds, scores, information, x_scaled, system.width - len(system.shared))


def _by_region(
    kind: str, blocks: Iterable[HostRows], robust: bool, region: np.ndarray, width: int
) -> tuple[np.ndarray, ...]:
    """Return the kind, the score and the information of each region that has any.

    The loss's curvature is taken as its mean over the rows, since single residuals say little about it.
    """
    scores, information = np.zeros((region.max() + 1, width)), np.zeros((region.max() + 1, width, width))
    for residual, counts, jacobian in blocks:
        if not len(index := np.flatnonzero(counts)):
            continue
        weight = robust_weight(residual, robust)
        curvature = max(float(np.mean((weight * (2 * weight - 1))[index])), 0.1)
        order = index[np.argsort(region[index], kind="stable")]
        for own in np.split(order, np.flatnonzero(np.diff(region[order])) + 1):
            rows = jacobian(own)
            scores[region[own[0]]] += (weight[own] * residual[own]) @ rows
            information[region[own[0]]] += curvature * (rows.T @ rows)
    speaks = information.any(axis=(1, 2))
    return np.full(speaks.sum(), kind), scores[speaks], information[speaks]
