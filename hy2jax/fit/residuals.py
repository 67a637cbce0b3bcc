"""The one residual function that every solver and loss calls, and the whitening behind it. All of it is pure JAX.

To *whiten* residuals is to multiply them by an inverse square root of their covariance. That leaves their errors
independent and of unit variance, so that plain least squares on them is generalised least squares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import fusion_barrier
from hy2jax.model.numerics.sparse import map_in_steps

PATCHES_ON_A_CARD = 256  # that are computed at a time
_STUDENT = 8.0  # degrees of freedom of the robust loss
_DEVIATIONS_PER_MEDIAN = 1.4826  # of the magnitude of a normal error


class Patches(NamedTuple):
    """Small sets of pulses, each with a dense covariance of its own. Each pulse is in one."""

    pulses: Value  # (patch, slot): the index of each
    present: Value  # (patch, slot): the slots that hold one
    slot: Value  # (pulse,): the inverse of `pulses`, as an index into the flattened slots
    root: Value = None  # (patch, slot, slot): the inverse square root of the covariance


class GroupError(NamedTuple):
    """A random effect: an error that the pulses of a group share, and that is independent between groups."""

    effect: Value  # of one standard deviation, on each pulse's observation
    group: Value  # numbered from 0, with fewer groups than pulses


class Observations(NamedTuple):
    """One measured number for each pulse, and all that is known of its error."""

    value: Value  # in the unit of the prediction
    scale: Value  # 1 / the standard deviation of the pulse's own error, or 0 for a pulse that does not count
    shared_errors: dict[str, Value] = {}  # errors of the whole fit, by name: the effect of one standard deviation
    group_errors: Sequence[GroupError] = ()
    patches: Patches | None = None
    mix: Value = None  # (pulse, output): the outputs' weights in what predicts it. By default, its own output alone


class _Projection(NamedTuple):
    """A group error's part of the whitening: `rows - share * (the group's sum of effect * rows)`."""

    effect: Array  # (pulse, 1)
    share: Array
    group: Array


class Weighted(NamedTuple):
    """Observations, with their group errors factorised for whitening."""

    value: Array
    scale: Array
    shared_errors: dict[str, Array]
    patches: Patches | None
    projections: list[_Projection]
    mix: Array

    def of(self, outputs: Array) -> Array:
        """Return what predicts these observations, from an array of (pulse, output) or (pulse, output, any)."""
        return jnp.einsum("po,po...->p...", self.mix, outputs)


def whitened_residuals(observed: Weighted, predicted: Array, changes: Array | None = None) -> tuple[Array, Array]:
    """Return observed less predicted, whitened; and how much of that each of some `changes` would explain.

    `predicted` is (pulse, output). `changes` is (pulse, any), such as the derivatives by some parameters.
    """
    columns = jnp.column_stack([observed.value - observed.of(predicted), *([] if changes is None else [changes])])
    rows = _scaled(columns, observed.scale, observed.patches)
    for projection in observed.projections:
        rows = _projected(rows, projection)
    return rows[:, 0], rows[:, 1:]


def weighted(observations: Observations) -> Weighted:
    """Factorise the group errors, each as it appears once those before it are whitened away.

    Within a group the covariance is `I + e eᵀ`, whose inverse square root is `I - e eᵀ / (1 + eᵀe + sqrt(1 + eᵀe))`.
    """
    value, scale, shared_errors, group_errors, patches, mix = observations
    projections = []
    if group_errors:
        effects = _scaled(jnp.stack([error.effect for error in group_errors], axis=1), scale, patches)
        for error in group_errors:
            effect, effects = effects[:, :1], effects[:, 1:]
            power = group_sums(effect**2, error.group)
            projections.append(_Projection(effect, effect / (1 + power + jnp.sqrt(1 + power)), error.group))
            effects = _projected(effects, projections[-1])
    return Weighted(value, scale, shared_errors, patches, projections, mix)


def robust_loss(residual: Array, robust: bool) -> Array:
    """Return each whitened residual's negative log likelihood: Student's t if `robust`, so that outliers count less."""
    return _STUDENT / 2 * jnp.log1p(residual**2 / _STUDENT) if robust else residual**2 / 2


def robust_weight(residual: Value, robust: bool) -> Value:
    """Return the slope of `robust_loss` over the residual, which is its weight in reweighted least squares."""
    return 1 / (1 + residual**2 * (robust / _STUDENT))


def group_sums(values: Array, group: Array) -> Array:
    """Return, for each pulse, the sum of `values` over its group."""
    return jax.ops.segment_sum(values, group, len(group))[group]


def robust_deviation(values: Value, counts: Value = True) -> Value:
    """Return the standard deviation about zero of the values that count, from their median, so outliers do not."""
    if isinstance(values, np.ndarray):
        kept = values[np.broadcast_to(counts, values.shape)]
        return _DEVIATIONS_PER_MEDIAN * float(np.median(abs(kept))) if len(kept) else 0.0
    return _DEVIATIONS_PER_MEDIAN * jnp.nan_to_num(jnp.nanmedian(jnp.where(counts, abs(values), jnp.nan)))


def _scaled(values: Array, scale: Array, patches: Patches | None) -> Array:
    """Whiten each pulse's own error, and then each patch's."""
    rows = jnp.where(scale[:, None] > 0, values, 0) * scale[:, None]
    if patches is None:
        return rows
    # A few patches at a time, since their roots are kept in float32 and would be large as float64.
    mixed = map_in_steps(
        lambda own: own[2] @ (rows[own[0]] * own[1][:, None]),
        (patches.pulses, patches.present, patches.root),
        8,
        PATCHES_ON_A_CARD,
    )
    return jnp.where(scale[:, None] > 0, scattered(mixed, patches), 0)


def scattered(values: Array, patches: Patches) -> Array:
    """Return values of (patch, slot) in the order of the pulses."""
    return values.reshape(-1, *values.shape[2:])[patches.slot]


def _projected(rows: Array, projection: _Projection) -> Array:
    return fusion_barrier(rows - projection.share * group_sums(projection.effect * rows, projection.group))
