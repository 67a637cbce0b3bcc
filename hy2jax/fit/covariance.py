"""Error bars that allow for correlated errors, and the combinations of parameters that the data cannot see."""

import numpy as np
from scipy import linalg

from hy2jax.fit.solver import Solution

_UNSEEN = 0.3  # of its prior: a combination whose deviation stays above this is not measured
# Weights are learnt from the same few regions that they then judge, which makes both estimates too small. This factor
# is set from calibration/pointing_coverage.py, on other seeds than those that it reports.
_WIDENING = 1.25
_ENTANGLED = 0.995


def covariance_of(solution: Solution) -> np.ndarray:
    """In each direction, the larger of the formal covariance and a jackknife that leaves out one region at a time.

    The formal one knows the errors that the terms model, shared ones included, and guards against having few regions.
    The jackknife sees those that they do not.
    """
    system, count = solution.system, len(solution.priors)
    slope, curvature = system.weights()
    order = np.argsort(system.region, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(system.region[order])) + 1)
    scores = np.array([slope[rows] @ system.jacobian[rows] for rows in groups])
    parts = np.array([(system.jacobian[rows].T * curvature[rows]) @ system.jacobian[rows] for rows in groups])
    hessian = parts.sum(axis=0) + np.eye(scores.shape[1])
    inverse = np.linalg.inv(hessian)
    scores -= parts @ np.linalg.lstsq(parts.sum(axis=0), scores.sum(axis=0), rcond=1e-13)[0]  # less the priors' pull
    shifts = np.linalg.solve(hessian - parts, scores[:, :, None])[:, :count, 0]
    formal = inverse[:count, :count]
    from_priors = (inverse @ inverse)[:count, :count]  # with the shared errors, which no resampling can see
    jackknife = shifts.T @ shifts + from_priors
    factor = np.linalg.cholesky((formal + formal.T) / 2)
    whitened = linalg.solve_triangular(factor, linalg.solve_triangular(factor, jackknife, lower=True).T, lower=True)
    ratios, axes = np.linalg.eigh(whitened)
    root = factor @ axes * np.sqrt(np.maximum(ratios, 1))
    return (from_priors + _WIDENING**2 * (root @ root.T - from_priors)) * np.outer(solution.priors, solution.priors)


def inseparable(labels: tuple[str, ...], covariance: np.ndarray, priors: np.ndarray) -> list[str]:
    """The combinations that rest on the prior, each as text such as "yaw_deg - azimuth_deg[0] - azimuth_deg[1]"."""
    variances, axes = np.linalg.eigh(covariance / np.outer(priors, priors))
    unseen = axes[:, variances > _UNSEEN**2].T
    if not len(unseen):
        return []
    pivots = np.sort(linalg.qr(unseen, pivoting=True)[2][: len(unseen)])
    combinations = []
    for direction in np.linalg.solve(unseen[:, pivots], unseen):  # the basis in which each names the fewest parameters
        named = np.flatnonzero(np.abs(direction) > 0.02 * np.abs(direction).max())
        weights = direction[named] * priors[named] / (direction * priors)[named[0]]
        words = [
            f"{'+-'[int(weight < 0)]} {abs(weight):.2g} {labels[index]}".replace(" 1 ", " ")
            for index, weight in zip(named, weights, strict=True)
        ]
        combinations.append(" ".join(words).removeprefix("+ "))
    return combinations


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def entangled(labels: tuple[str, ...], covariance: np.ndarray) -> list[tuple[str, str, float]]:
    """The pairs that are only barely told apart, with their correlation."""
    correlation = correlation_of(covariance)
    pairs = np.argwhere(np.triu(np.abs(correlation) > _ENTANGLED, 1))
    return [(labels[first], labels[second], float(correlation[first, second])) for first, second in pairs]
