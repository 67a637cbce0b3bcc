"""Interpolation in regular tables."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import with_fusion_barrier


def multilinear(table: Value, index: Sequence[Value], layer: Value = None) -> Array:
    """A table at fractional indices, held at its edges. With `layer`, `table[layer]` at those indices."""
    shape = np.shape(table)[-len(index) :]
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    origin, fractions = _corner_and_fractions(shape, strides, index, layer)
    flat = jnp.ravel(table)
    values = [
        flat.at[origin + int(np.dot(corner, strides))].get(mode="clip", wrap_negative_indices=False)
        for corner in product((0, 1), repeat=len(shape))
    ]
    values = [value.astype(fractions[0].dtype) for value in values]
    for fraction in reversed(fractions):
        values = [low + (high - low) * fraction for low, high in zip(values[::2], values[1::2], strict=True)]
    return values[0]


@with_fusion_barrier
def _corner_and_fractions(
    shape: Sequence[int], strides: Sequence[int], index: Sequence[Value], layer: Value
) -> tuple[Array, list[Array]]:
    """The flat index of the lowest corner of the cell that holds `index`, and how far into that cell it lies."""
    origin = jnp.asarray(0 if layer is None else layer, jnp.int32) * int(np.prod(shape))
    fractions = []
    for at, size, stride in zip(index, shape, strides, strict=True):
        at = jnp.clip(at, 0, size - 1)
        whole = jnp.minimum(jnp.floor(at), size - 2)
        origin = origin + whole.astype(jnp.int32) * stride
        fractions.append(at - whole)
    return origin, fractions


class Raster(NamedTuple):
    """A field on a regular grid of latitude and longitude. A global one repeats its first column at the end."""

    values: Value  # (latitude, longitude), both rising
    south: Value  # of the first row, rad
    west: Value  # of the first column, rad
    row_step: Value
    column_step: Value

    def indices(self, latitude: Value, longitude: Value) -> list[Array]:
        middle = self.column_step * (np.shape(self.values)[1] - 1) / 2
        east = longitude - (self.west + middle)
        east = east - 2 * np.pi * jnp.floor(east * (0.5 / np.pi) + 0.5) + middle
        return [(latitude - self.south) / self.row_step, east / self.column_step]

    @with_fusion_barrier
    def at(self, latitude: Value, longitude: Value) -> Array:
        return multilinear(self.values, self.indices(latitude, longitude))

    @with_fusion_barrier
    def nearest(self, latitude: Value, longitude: Value) -> Array:
        index = _nearest_node(np.shape(self.values), *self.indices(latitude, longitude))
        return jnp.ravel(self.values).at[index].get(mode="clip", wrap_negative_indices=False)


@with_fusion_barrier
def _nearest_node(shape: Sequence[int], row: Array, column: Array) -> Array:
    """Its flat index."""
    row, column = (
        jnp.clip(jnp.floor(at + 0.5).astype(jnp.int32), 0, size - 1)
        for at, size in zip((row, column), shape, strict=True)
    )
    return row * shape[1] + column
