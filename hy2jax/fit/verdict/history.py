"""A fitted history as a user gets it: its mean moved into the constants, and an error at each of its times."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import spsolve_triangular

from hy2jax.fit.history.banded import Elimination
from hy2jax.fit.problem import Problem
from hy2jax.fit.solve.unknowns import Unknowns
from hy2jax.model.corrections import Corrections
from hy2jax.model.history import ANGLES

_DECIMALS = 6  # of a degree: 3 cm


class Centred(NamedTuple):
    """A solution whose history has no mean."""

    corrections: Corrections
    covariance: np.ndarray  # of the unknowns, in priors
    errors_deg: np.ndarray  # (knot, 3): of the history, beyond those of the constants
    elsewhere_deg: np.ndarray  # of each angle at other times, which the constants carry this span's mean to


def centred(
    problem: Problem,
    unknowns: Unknowns,
    corrections: Corrections,
    covariance: np.ndarray,
    found: Elimination,
    kept: np.ndarray,
    shares: np.ndarray,
) -> Centred:
    """Move each angle's mean into its constant, where that is free. The sum is far better known than either part.

    `covariance` is that of the unknowns, in priors. They and the shared errors are the columns `kept` of the
    elimination that was `found`. `shares` are the knots' weights in the mean.
    """
    assert corrections.attitude_history is not None
    count, carriers = len(covariance), _carriers(unknowns.all.labels, problem.instrument.beam_count)
    moves = carriers / unknowns.priors[unknowns.columns, None]
    mean = np.kron(shares, np.diag(carriers.any(axis=0)))  # (angle, history)
    angles = np.asarray(corrections.attitude_history.angles_deg)
    shifted = unknowns.all.shifted(problem.instrument, corrections, carriers @ mean @ angles.ravel())[1]
    history = corrections.attitude_history._replace(angles_deg=(angles - mean @ angles.ravel()).round(_DECIMALS))

    # The history's error is its response to those of the others, and an independent part of its own.
    whole, response = np.linalg.inv(found.hessian[np.ix_(kept, kept)]), found.response[:, kept]
    whole[:count, :count] = covariance
    with_mean, carried = found.solve(mean.T), np.eye(count, len(kept)) - moves @ mean @ response
    left = response - np.tile(mean @ response, (len(shares), 1))
    own = found.variances() - 2 * with_mean[np.arange(len(left)), np.arange(len(left)) % 3]
    variances = (own + np.sum(left @ whole * left, axis=1)).reshape(-1, 3) + np.diag(mean @ with_mean)
    of_mean = np.linalg.norm(spsolve_triangular(found.innovations.T.tocsr(), mean.T, lower=False), axis=0)
    return Centred(
        replace(shifted, attitude_history=history),
        carried @ whole @ carried.T + moves @ mean @ with_mean @ moves.T,
        np.sqrt(np.maximum(variances, 0)).round(_DECIMALS),
        np.hypot(found.wander.sizes_deg, of_mean).round(_DECIMALS),
    )


def _carriers(labels: tuple[str, ...], beams: int) -> np.ndarray:
    """Return, as (unknown, angle), those that together do what a constant angle does. The azimuths stand for yaw."""
    carriers = np.array([[label == key for key in ANGLES] for label in labels], float)
    azimuths = np.char.startswith(labels, "azimuth_deg")
    if not carriers[:, 2].any() and azimuths.sum() == beams:
        carriers[:, 2] = azimuths
    return carriers
