"""Bilinear interpolation with its slopes, from one reading of the table."""

import jax.numpy as jnp
from jax import Array

from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import fusion_barrier


def bilinear_slopes(table: Value, row: Array, column: Array) -> tuple[Array, Array, Array]:
    """A table at fractional indices, held at its edges, and its slopes along the two axes."""
    rows, columns = jnp.shape(table)
    south, west = (jnp.clip(jnp.floor(at), 0, size - 2) for at, size in ((row, rows), (column, columns)))
    origin = fusion_barrier(south.astype(jnp.int32) * columns + west.astype(jnp.int32))
    # A loop that gathers is not vectorised, so it does nothing else.
    flat = jnp.ravel(table)
    corners = fusion_barrier(
        [flat.at[origin + step].get(mode="clip", wrap_negative_indices=False) for step in (0, 1, columns, columns + 1)]
    )
    first, east, north, far = (corner.astype(row.dtype) for corner in corners)
    up, along = jnp.clip(row - south, 0, 1), jnp.clip(column - west, 0, 1)
    twist = far - north - east + first
    by_row = north - first + twist * along
    return first + (east - first) * along + by_row * up, by_row, east - first + twist * up
