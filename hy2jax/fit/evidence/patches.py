"""Patches: small sets of pulses from one pass over one place, whose errors have a dense covariance.

The covariance is a sum of parts of known shape, as in a Gaussian process. Each part's variance is learnt from all the
patches together, by restricted maximum likelihood.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from hy2jax.fit.forward import padded_length
from hy2jax.fit.residuals import PATCHES_ON_A_CARD, Patches
from hy2jax.fit.sample import Sample, thinned
from hy2jax.model.numerics.sparse import map_in_steps

_FREEDOM = 10.0  # of the Student's t by which a whole patch loses weight
_FEWEST_SLOTS = 32_768


class PatchFit(NamedTuple):
    """One patch's residuals against its covariance."""

    root: Array  # (slot, slot): what whitens the residuals
    weight: Array  # of each residual on its own
    deviance: Array  # -2 log likelihood, up to a constant
    explained: Array  # for each part of the covariance: the square that the residuals put into it,
    expected: Array  # and what that should be


def first_of_each(patch: np.ndarray, most: int) -> np.ndarray:
    """Return which pulses to keep so that no patch has more than `most`, choosing at random but repeatably."""
    count, order = np.bincount(patch), np.lexsort((np.random.default_rng(0).random(len(patch)), patch))
    rank = np.empty(len(patch), int)
    rank[order] = np.arange(len(patch)) - np.repeat(np.cumsum(count) - count, count)
    return rank < most


def patch_numbers(sample: Sample) -> np.ndarray:
    """Return each pulse's patch, numbered from 0 through all granules. The column `patch` numbers them within one."""
    return sample.groups(sample.columns["granule"] * 2**32 + sample.columns["patch"])


def some_patches(sample: Sample, most: int) -> Sample:
    """Return at most so many whole patches of a sample."""
    patch = patch_numbers(sample)
    return sample[np.isin(patch, thinned(np.arange(patch.max() + 1), most))]


def slots_of(patch: np.ndarray, size: int) -> Patches:
    """Arrange the pulses as (patch, slot), with empty patches up to one of a few counts."""
    count = np.bincount(patch, minlength=padded_length(int(patch.max()) + 1, _FEWEST_SLOTS // size))
    present, order = np.arange(size) < count[:, None], np.argsort(patch, kind="stable")
    pulses, slot = np.zeros(present.shape, np.int32), np.empty(len(patch), np.int32)
    pulses[present], slot[order] = order, np.flatnonzero(present)
    return Patches(pulses, present, slot)


def map_patches(function: Callable[[Any], Any], patches: Patches, pulses: Any) -> Any:
    """Return `function` of each patch's part of the record `pulses`, whose field `present` marks what counts.

    An empty patch gives zeros, and costs a CPU nothing.
    """
    each = jax.tree.map(lambda values: values[patches.pulses], pulses)
    each = each._replace(present=each.present & patches.present)
    shapes = jax.eval_shape(function, jax.tree.map(lambda values: values[0], each))
    nothing = jax.tree.map(jnp.zeros_like, shapes)
    return map_in_steps(
        lambda patch: lax.cond(patch.present.any(), function, lambda _: nothing, patch), each, None, PATCHES_ON_A_CARD
    )


def squared_distances(position: Array) -> Array:
    """Return the square of the distance between each two of a patch's positions."""
    return sum(((axis[:, None] - axis[None, :]) ** 2 for axis in (position - position[0]).T), start=jnp.zeros(()))


def fit_patch(
    residual: Array, used: Array, free: Array, white: Sequence[Array], dense: Sequence[Array], variances: Array
) -> PatchFit:
    """Factorise one patch's covariance, and measure how much of the residuals each of its parts explains.

    Args:
        residual: Zero where a slot is not `used`.
        used: The slots that count.
        free: The covariance of what is free in each patch, such as its level. It is wide, and not learnt.
        white: The diagonals of the parts that are independent from pulse to pulse.
        dense: The other parts.
        variances: Of the white parts, and then of the dense.
    """
    diagonal = sum(variance * part for variance, part in zip(variances, white, strict=False)) + ~used + 1e-6
    covariance = sum(variance * part for variance, part in zip(variances[len(white) :], dense, strict=True))
    factor = jnp.linalg.cholesky(covariance + free + jnp.diag(diagonal))
    root = solve_triangular(factor, jnp.eye(len(used)), lower=True)
    whitened = root @ residual
    # A patch that fits badly, under ice or rain or with a wrong mask, loses weight as a whole.
    count, square = _FREEDOM + used.sum(), _FREEDOM + whitened @ whitened
    trust = count / square
    inverse, pull = root.T @ root, root.T @ whitened
    explained = [part @ pull**2 for part in white] + [pull @ part @ pull for part in dense]
    expected = [part @ jnp.diag(inverse) for part in white] + [jnp.sum(part * inverse) for part in dense]
    return PatchFit(
        (root * jnp.sqrt(trust)).astype(jnp.float32),
        used * jnp.minimum(trust, 1) / (jnp.diag(covariance) + diagonal),
        2 * jnp.sum(jnp.log(jnp.diag(factor))) + count * jnp.log(square / _FREEDOM),
        trust * jnp.stack(explained),
        jnp.stack(expected),
    )


def updated_variances(variances: Array, start: np.ndarray, fits: PatchFit) -> Array:
    """Take one fixed-point step toward the variances of greatest likelihood, within bounds about those at the start."""
    ratio = (fits.explained.sum(axis=0) + 1e-30) / (fits.expected.sum(axis=0) + 1e-30)
    return jnp.clip(variances * jnp.clip(ratio, 0.1, 10), start * 1e-3, start * 400)


def likelihood_of(sample: Sample, weight: np.ndarray, deviance: np.ndarray) -> np.ndarray:
    """Return `Diagnosis.likelihood`, from each pulse's weight and each patch's deviance."""
    counts = np.bincount(patch_numbers(sample), weight > 0)
    return np.stack([counts, deviance[: len(counts)]])
