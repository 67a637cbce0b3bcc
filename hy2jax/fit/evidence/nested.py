"""The sizes of errors that pulses share in nested groups, learnt from the residuals: a nested analysis of variance."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hy2jax.fit.residuals import group_sums

_PRIOR_COUNT = 3.0  # groups that the assumed size is worth
_OUTLIER = 2.5  # deviations
_CLIPPED = 9.0  # variances
_PASSES = 8


def nested_errors(residual: Array, size: Array, noise: Array, classes: Array, groups: Sequence[Array]) -> list[Array]:
    """Return, for each pulse, the deviation of its own error and then of each of its groups' errors.

    Args:
        residual: Each pulse's, with a mean of zero once the fit is right.
        size: The assumed deviation of each of those errors. One factor on it is learnt for each level and class.
        noise: A further deviation of the pulse's own, which is known.
        classes: (class, pulse), true where the pulse counts and is of that class. A group lies in one class.
        groups: Each pulse's group at each level, finest first. A group far from its peers gets a larger error.
    """
    counts = classes.any(axis=0) * 1.0
    mean, known, share, found = counts * residual / size, (noise / size) ** 2, counts, []
    # At each level a pulse carries its group's mean, that mean's variance from finer levels, and its own share.
    for level, parent in enumerate([*groups, None]):
        if parent is None:
            squares, telling = mean**2, share
        else:
            peers = jnp.maximum(group_sums(share, parent), 1)
            centre = group_sums(share * mean, parent) / peers
            squares, telling = (mean - centre) ** 2 * peers / jnp.maximum(peers - 1, 1), share * (peers > 1.5)
        variance = _variance(squares, known, telling, classes * 1.0)
        outlying = jnp.maximum(squares / (variance + known + 1e-30) / _OUTLIER**2, 1) ** 2
        found.append(size * jnp.sqrt(variance * outlying if level else variance + known))
        if parent is not None:
            mean, known = centre, group_sums(share * (variance + known), parent) / peers**2
            share = counts / jnp.maximum(group_sums(counts, parent), 1)
    return found


def _variance(squares: Array, known: Array, share: Array, classes: Array) -> Array:
    """Return each pulse's class's variance beyond `known`, by clipped and reweighted moments, drawn towards 1."""
    count = classes @ share

    def improved(_: int, variance: Array) -> Array:
        total = variance @ classes + known + 1e-12
        weight = share / total**2
        excess = classes @ (weight * (jnp.minimum(squares, _CLIPPED * total) - known)) / (classes @ weight + 1e-300)
        return (count * jnp.maximum(excess, 0) + _PRIOR_COUNT) / (count + _PRIOR_COUNT)

    return jax.lax.fori_loop(0, _PASSES, improved, 1 + classes @ (share * squares) / (count + 1)) @ classes
