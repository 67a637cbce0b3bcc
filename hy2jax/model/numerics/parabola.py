"""A smooth and costly function of time, replaced by a parabola for a short while."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from hy2jax.model.numerics.fastmath import horner
from hy2jax.model.numerics.fusion import fusion_barrier

Tree = TypeVar("Tree")


def parabola_through(function: Callable[[Array], Tree], start: Array, stop: Array) -> Callable[[Array], Tree]:
    """`function` between two times, from three evaluations. Over half a second a pose is good to a millimetre."""
    middle, half = (start + stop) / 2, (stop - start) / 2
    nodes = jax.vmap(function)(jnp.stack([start, middle, stop]))
    leaves, structure = jax.tree.flatten(nodes)
    first, centre, last = jnp.stack(leaves, axis=1)
    parabolas = fusion_barrier(
        [centre, (last - first) / (2 * half), ((first - centre) + (last - centre)) / (2 * half**2)]
    )

    def interpolated(offset: Array) -> Tree:
        x = fusion_barrier(offset - middle)
        values = [horner([term[leaf] for term in parabolas], fusion_barrier(x)) for leaf in range(len(leaves))]
        return jax.tree.unflatten(structure, values)

    return interpolated
