"""The statistics of one patch of coast: unknown land and sea levels, and the errors that its pulses share.

A pulse reads `sea + (land - sea) * fraction`, plus the scene's texture, the mask's error and noise. Texture and mask
errors are the same from every look direction and a pointing error is not, so modelling them as correlated lets the
fore and aft looks at one coast cancel them. The size of each part is learnt from the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from hy2jax.model.numerics.fastmath import Value

# The starting deviation of each part of the covariance, relative to the level that it scales with, or in metres.
PARTS = {
    "noise": 0.02,
    "speckle": 0.03,
    "jitter_m": 500.0,
    "fine land texture": 0.1,
    "land texture": 0.1,
    "land trend": 0.1,
    "land by look": 0.03,
    "sea texture": 0.1,
    "sea by look": 0.2,
    "local mask error_m": 500.0,
    "patch shift_m": 500.0,
}
START = np.array(list(PARTS.values())) ** 2
SIZE = 128  # the most pulses in a patch
_LEAST_CONTRAST = 4.0  # standard errors
_PATCH_FREEDOM = 10.0


class Patch(NamedTuple):
    """Up to a fixed number of pulses from one pass over one place; `present` marks the real ones."""

    present: Value
    beam: Value
    measured: Value
    fraction: Value
    sea_excess: Value  # what the fraction would gain under the weight that the sea's echo has
    slope: Value  # of the fraction, per metre east and north, (pulse, 2)
    place: Value  # metres, (pulse, 3)
    look: Value  # the unit look direction, east and north, (pulse, 2)


class Weights(NamedTuple):
    root: Value  # (pulse, pulse): what whitens the misfits
    misfit: Value  # the residual before whitening, over the contrast
    weight: Value  # of each pulse's misfit
    explained: Array  # for each part of the covariance: what the residuals put into it,
    expected: Array  # and what they should


def slots_of(patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each pulse's patch, numbered from 0: the pulse in each (patch, slot), and the slots that really hold one."""
    count, slot = np.bincount(patch), np.arange(SIZE)
    present = slot < count[:, None]
    return np.argsort(patch, kind="stable")[(np.cumsum(count) - count)[:, None] + slot * present], present


def weigh_patches(shared: tuple[Array, Array], patches: Patch) -> Weights:
    """`shared` is the variance of each of `PARTS`, and the footprint's standard deviation in metres."""
    return jax.lax.map(lambda patch: _weigh(*shared, patch), patches)


def _levels(patch: Patch, same_beam: Array) -> tuple[Array, Array, Array]:
    """The sea's and the land's level in each pulse's beam, and whether they can be told apart."""
    weight = patch.present * 1.0
    for _ in range(2):  # the second time with less weight on outliers
        total = same_beam @ weight + 1e-9
        mean_fraction, mean = (same_beam @ (weight * values) / total for values in (patch.fraction, patch.measured))
        spread = same_beam @ (weight * (patch.fraction - mean_fraction) ** 2) + 1e-3
        contrast = same_beam @ (weight * (patch.fraction - mean_fraction) * (patch.measured - mean)) / spread
        square = (patch.measured - mean - contrast * (patch.fraction - mean_fraction)) ** 2
        variance = same_beam @ (weight * square) / jnp.maximum(total - 2, 1e-9) + (1e-4 * contrast) ** 2 + 1e-200
        weight = patch.present / (1 + square / (16 * variance))
    sea = mean - contrast * mean_fraction
    return sea, sea + contrast, patch.present & (total > 6) & (contrast**2 * spread > _LEAST_CONTRAST**2 * variance)


def _weigh(variances: Array, footprint: Array, patch: Patch) -> Weights:
    same_beam = (patch.beam[:, None] == patch.beam[None, :]) * 1.0
    sea, land, used = _levels(patch, same_beam)
    # Everything from here on is in units of the contrast.
    scale = jnp.where(used, 1 / jnp.where(used, land - sea, 1), 0)
    misfit = (patch.measured - sea * (1 - patch.sea_excess)) * scale - patch.fraction * used
    on_land = patch.fraction * (abs(land * scale) + 0.05) * jnp.sign(scale)
    at_sea = (1 - patch.fraction) * (abs(sea * scale) + 0.05) * jnp.sign(scale)
    slope = patch.slope * used[:, None]

    centred = (patch.place - patch.place[0]) / footprint
    apart = sum((axis[:, None] - axis[None, :]) ** 2 for axis in centred.T)
    trend = jnp.exp(-apart / 80)
    middle = trend**8
    fine = jnp.exp(-apart / 4)
    alike = same_beam * jnp.exp(2 * (patch.look @ patch.look.T - 1))
    lands, seas, slopes = jnp.outer(on_land, on_land), jnp.outer(at_sea, at_sea), slope @ slope.T
    white = [used * 1.0, (on_land + at_sea) ** 2, jnp.sum(slope**2, axis=1)]
    shared = [
        lands * fine,
        lands * middle,
        lands * trend,
        lands * alike,
        seas * middle,
        seas * alike,
        slopes * fine,
        slopes,
    ]
    free_levels = same_beam * sum(jnp.outer(part * used, part * used) for part in (patch.fraction, 1 - patch.fraction))
    diagonal = sum(variance * part for variance, part in zip(variances, white, strict=False)) + ~used + 1e-6
    covariance = sum(variance * part for variance, part in zip(variances[3:], shared, strict=True))
    factor = jnp.linalg.cholesky(covariance + free_levels + jnp.diag(diagonal))
    root = solve_triangular(factor, jnp.eye(len(used)), lower=True)

    white_misfit = root @ misfit
    # A patch that fits badly, under ice or rain or with a wrong mask, loses weight as a whole.
    trust = (_PATCH_FREEDOM + used.sum()) / (_PATCH_FREEDOM + jnp.sum(white_misfit**2))
    inverse, pull = root.T @ root, root.T @ white_misfit
    explained = [part @ pull**2 for part in white] + [pull @ part @ pull for part in shared]
    expected = [part @ jnp.diag(inverse) for part in white] + [jnp.sum(part * inverse) for part in shared]
    weight = used * jnp.minimum(trust, 1) / (jnp.diag(covariance) + diagonal)
    return Weights(
        (root * jnp.sqrt(trust)).astype(jnp.float32), misfit, weight, trust * jnp.stack(explained), jnp.stack(expected)
    )


def updated_variances(variances: np.ndarray, weights: Weights) -> np.ndarray:
    """One fixed-point step toward the variances of greatest likelihood."""
    ratio = (weights.explained.sum(axis=0) + 1e-30) / (weights.expected.sum(axis=0) + 1e-30)
    return np.clip(variances * np.clip(ratio, 0.1, 10), START * 1e-3, START * 400)
