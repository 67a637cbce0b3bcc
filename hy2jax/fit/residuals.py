"""Residuals, and the linear map that whitens them: that makes their errors independent, and of unit variance."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

_PATCHES_AT_A_TIME = 128


class Patches(NamedTuple):
    """Groups of pulses, each with the inverse square root of its own covariance."""

    pulses: np.ndarray  # (patch, slot): the index of each
    present: np.ndarray  # (patch, slot): the slots that hold one
    root: np.ndarray  # (patch, slot, slot)


class Common(NamedTuple):
    """An error that the pulses of each group share."""

    effect: np.ndarray  # of one standard deviation, on each pulse's misfit
    group: np.ndarray


class _Projection(NamedTuple):
    """A common error's part of the whitening: `rows - share * sum over the group of (effect * rows)`."""

    effect: np.ndarray
    share: np.ndarray
    group: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """One number for each pulse, measured less predicted, and all that is known of its error."""

    misfit: np.ndarray
    scale: np.ndarray  # 1 / its own standard deviation, or 0 for a pulse that does not count
    region: np.ndarray  # pulses of different regions have independent errors
    robust: bool = False  # whether outliers lose weight; an average that must stay linear says no
    shared_errors: dict[str, np.ndarray] = field(default_factory=dict)  # over the whole fit: one deviation's effect
    common: list[Common] = field(default_factory=list)
    patches: Patches | None = None

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """(pulse, any) misfits, or their derivatives, after whitening."""
        rows = self._within_patches(columns * self.scale[:, None])
        for projection in self._projections:
            _project(rows, projection)
        return rows

    def whitened_in_jax(self, misfit: Array) -> Array:
        """The same for one column that is being traced."""
        rows = misfit * self.scale
        if self.patches is not None:
            index, present, root = self.patches
            mixed = jnp.einsum("pij,pj->pi", root, rows[index] * present)
            rows = jnp.zeros_like(rows).at[index].add(mixed * present)
        for effect, share, group in self._projections:
            rows = rows - share * jax.ops.segment_sum(effect * rows, group, int(group.max()) + 1)[group]
        return rows

    def _within_patches(self, rows: np.ndarray) -> np.ndarray:
        if self.patches is not None:
            for first in range(0, len(self.patches.pulses), _PATCHES_AT_A_TIME):
                index, present, root = (part[first : first + _PATCHES_AT_A_TIME] for part in self.patches)
                rows[index[present]] = (root.astype(float) @ (rows[index] * present[..., None]))[present]
        return rows

    @cached_property
    def _projections(self) -> list[_Projection]:
        """Each common error in turn, as it appears once those before it are whitened away."""
        if not self.common:
            return []
        effects = self._within_patches(np.column_stack([error.effect * self.scale for error in self.common]))
        projections = []
        for column, error in enumerate(self.common):
            effect, group = effects[:, column].copy(), np.unique(error.group, return_inverse=True)[1]
            power = np.bincount(group, effect**2)
            projections.append(_Projection(effect, effect / (1 + power + np.sqrt(1 + power))[group], group))
            _project(effects, projections[-1])
        return projections


def _project(rows: np.ndarray, projection: _Projection) -> None:
    def by_group(weights: np.ndarray) -> Any:
        return sparse.csr_array((weights, projection.group, np.arange(len(weights) + 1)))

    rows -= by_group(projection.share) @ (by_group(projection.effect).T @ rows)


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation about zero, from the median, so that outliers do not count."""
    return 1.4826 * float(np.median(np.abs(values))) if len(values) else 0.0
