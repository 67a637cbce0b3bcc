"""Many samples of a raster of bytes around each of many places, in float32 and integers. It has no derivative.

Places are good to 20 m in cells of 5 km, everywhere on Earth.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model.numerics.fastmath import even_series, horner
from hy2jax.model.numerics.fusion import with_fusion_barrier

_BITS = 8  # of a place within a cell
_STEPS = 1 << _BITS
FULL = 255 * _STEPS**2
_ONE = 2.0**30
_FOUR_ARCTANGENTS = even_series(lambda x: 4 * np.arctan(x) / x, 1.0, 7)


class Origin(NamedTuple):
    """A place from which others are found by steps to the east and north."""

    row: Array  # its fractional index in the raster
    column: Array
    sine: Array  # of its latitude
    cosine: Array
    axial: Array  # its distance from the Earth's axis, m
    row_length: Array  # the distance between rows there, m


def to_float32(tree: Any) -> Any:
    """Its floating-point values as float32."""

    def single(leaf: Any) -> Any:
        return jnp.asarray(leaf, np.float32) if jnp.issubdtype(jnp.result_type(leaf), np.floating) else leaf

    return jax.tree.map(single, tree)


def bytes_around(table: Array, column_step: Array, origin: Origin, east: Array, north: Array) -> Array:
    """The table's bilinear values, from 0 to `FULL`, at these distances in metres along the origin's level plane."""
    outward = origin.axial - north * origin.sine
    axial = _length(outward, east)
    row = origin.row + (north * origin.cosine**2 - origin.sine * (axial - origin.axial)) * (1 / origin.row_length)
    column = origin.column + _turn(_quarter_tangent(outward, east, axial)) * (1 / column_step)
    middle, circle = (table.shape[1] - 1) / 2, 2 * np.pi / column_step
    column -= circle * jnp.floor((column - middle) * (1 / circle) + 0.5)
    return _bilinear(table, _fixed(row, table.shape[0]), _fixed(column, table.shape[1]))


@with_fusion_barrier
def _length(x: Array, y: Array) -> Array:
    return jnp.sqrt(x * x + y * y)


@with_fusion_barrier
def _quarter_tangent(x: Array, y: Array, length: Array) -> Array:
    """Of the angle of (x, y), in fixed point. It lies between -1 and 1, so its arctangent needs no choice of octant."""
    half, y = jnp.maximum(length + x, 0), y + 1e-9
    tangent = y / jnp.maximum(half + jnp.sqrt(2 * length * half), abs(y) + 1e-20)
    return (tangent * _ONE).astype(np.int32)


def _turn(quarter_tangent: Array) -> Array:
    tangent = quarter_tangent.astype(np.float32) * (1 / _ONE)
    return tangent * horner(_FOUR_ARCTANGENTS, tangent * tangent)


@with_fusion_barrier
def _fixed(index: Array, size: int) -> Array:
    return jnp.clip((index * _STEPS + 0.5).astype(np.int32), 0, (size - 1) * _STEPS - 1).astype(np.uint32)


@with_fusion_barrier
def _bilinear(table: Array, row: Array, column: Array) -> Array:
    # Bounds that the compiler can see here spare each of the four loads its own.
    lowest = [
        jnp.minimum(fixed >> _BITS, size - 2).astype(np.int32)
        for fixed, size in zip((row, column), table.shape, strict=True)
    ]

    def at(up: int, right: int) -> Array:
        corner = table.at[lowest[0] + up, lowest[1] + right]
        return corner.get(mode="clip", wrap_negative_indices=False).astype(np.int32)

    def between(low: Array, high: Array, fixed: Array) -> Array:
        return (low << _BITS) + (high - low) * (fixed & (_STEPS - 1)).astype(np.int32)

    return between(between(at(0, 0), at(0, 1), column), between(at(1, 0), at(1, 1), column), row)
