"""Error bars that allow for correlated errors, and the combinations of parameters that the data cannot see."""

import numpy as np
from scipy import linalg

from hy2jax.fit.verdict.normal import NormalEquations

_UNSEEN = 0.3  # of its prior: a combination whose deviation stays above this is not measured
_ENTANGLED = 0.995


def covariance_of(normal: NormalEquations) -> np.ndarray:
    """Return the covariance in units of the priors: in each direction, the larger of the formal one and a jackknife's.

    The formal one knows the errors that the evidence models, shared ones included, and guards against having few
    regions. The jackknife leaves out one region at a time, and sees the errors that are not modelled.
    """
    count, parts = normal.parameters, normal.information
    inverse, shifts = np.linalg.inv(parts.sum(axis=0) + np.eye(parts.shape[1])), jackknife_shifts(normal)
    formal = inverse[:count, :count]
    from_priors = (inverse @ inverse)[:count, :count]  # with the shared errors, which no resampling can see
    factor = np.linalg.cholesky((formal + formal.T) / 2)
    whiten = linalg.solve_triangular(factor, np.eye(count), lower=True)
    ratios, axes = np.linalg.eigh(whiten @ (shifts.T @ shifts + from_priors) @ whiten.T)
    few = _for_few_regions(parts, inverse[:, :count] @ whiten.T @ axes)
    root = factor @ axes * np.sqrt(np.maximum(ratios, 1) * (1 + few))
    return root @ root.T


def jackknife_shifts(normal: NormalEquations) -> np.ndarray:
    """Return, as (region, parameter), how far leaving each region out would move the solution, in one linear step."""
    parts, total = normal.information, normal.information.sum(axis=0)
    scores = normal.scores - parts @ np.linalg.lstsq(total, normal.scores.sum(axis=0), rcond=1e-13)[0]
    return -np.linalg.solve(total + np.eye(len(total)) - parts, scores[:, :, None])[:, : normal.parameters, 0]


def _for_few_regions(parts: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Return the share by which each direction's variance grows because the weights are learnt from the same data.

    A variance that rests on n regions is itself unsure, and a normal error then becomes Student's, whose variance is
    larger by about 2 / n. Here n counts the regions by how much each says about that direction.
    """
    shares = np.einsum("rid,id->rd", parts @ responses, responses)
    return 2 * (shares**2).sum(axis=0) / (np.abs(shares).sum(axis=0) + 1e-9)


def inseparable(labels: tuple[str, ...], covariance: np.ndarray, priors: np.ndarray, free: int) -> list[str]:
    """Return the combinations that rest on the prior, as text such as "yaw_deg - azimuth_deg[0] - azimuth_deg[1]".

    Only those are given in which one of the first `free` parameters has a real part.
    """
    variances, axes = np.linalg.eigh(covariance / np.outer(priors, priors))
    unseen = axes[:, variances > _UNSEEN**2].T
    if not len(unseen):
        return []
    pivots = np.sort(linalg.qr(unseen, pivoting=True)[2][: len(unseen)])
    combinations = []
    for direction in np.linalg.solve(unseen[:, pivots], unseen):  # the basis in which each names the fewest parameters
        if np.abs(direction[:free]).max() < 0.1 * np.abs(direction).max():
            continue
        named = np.flatnonzero(np.abs(direction) > 0.02 * np.abs(direction).max())
        weights = direction[named] * priors[named] / (direction * priors)[named[0]]
        words = [
            f"{'+-'[int(weight < 0)]} {abs(weight):.2g} {labels[index]}".replace(" 1 ", " ")
            for index, weight in zip(named, weights, strict=True)
        ]
        combinations.append(" ".join(words).removeprefix("+ "))
    return combinations


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    """Return the matrix of correlations."""
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def entangled(labels: tuple[str, ...], covariance: np.ndarray) -> list[tuple[str, str, float]]:
    """Return the pairs that are only barely told apart, with their correlation."""
    correlation = correlation_of(covariance)
    pairs = np.argwhere(np.triu(np.abs(correlation) > _ENTANGLED, 1))
    return [(labels[first], labels[second], float(correlation[first, second])) for first, second in pairs]
