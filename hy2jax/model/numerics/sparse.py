"""Costly work on a batch, which a CPU takes a little at a time and only where it is needed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hy2jax.model.numerics.fusion import fusion_barrier

_CHUNK = 512


def where_needed(needed: Array, function: Callable[[Any], Any], batch: Any, otherwise: Any) -> Any:
    """`jnp.where(needed, function(batch), otherwise)`, for a function that treats each element of a flat batch alone.

    Its result may be a pytree. The CPU gathers the elements that are needed, in a loop whose length depends on the
    data, so there is no reverse-mode derivative. Other devices compute them all at once, which takes no loop.
    """
    return lax.platform_dependent(
        cpu=lambda: gathering(needed, function, batch, otherwise),
        default=lambda: all_at_once(needed, function, batch, otherwise),
    )


def map_in_steps(function: Callable[[Any], Any], batch: Any, on_cpu: int | None, on_card: int) -> Any:
    """`lax.map` with a `batch_size` that suits the device. With None, a `lax.cond` in `function` skips its work."""
    function, length = jax.jit(function), len(jax.tree.leaves(batch)[0])  # so that it is traced once for both

    def in_steps(size: int | None) -> Callable[[], Any]:
        return lambda: lax.map(function, batch, batch_size=size and min(size, length))

    return lax.platform_dependent(cpu=in_steps(on_cpu), default=in_steps(on_card))


def all_at_once(needed: Array, function: Callable[[Any], Any], batch: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda found, other: jnp.where(needed, found, other), function(batch), otherwise)


def gathering(needed: Array, function: Callable[[Any], Any], batch: Any, otherwise: Any) -> Any:
    needed, size = fusion_barrier(needed), len(needed)
    counts = fusion_barrier(lax.associative_scan(jnp.add, needed.astype(jnp.int32)))
    spare = jnp.full(size + _CHUNK, size, jnp.int32)
    order = spare.at[jnp.where(needed, counts - 1, len(spare))].set(jnp.arange(size, dtype=jnp.int32), mode="drop")

    def one_chunk(chunk: Array, results: Any) -> Any:
        index = lax.dynamic_slice_in_dim(order, chunk * _CHUNK, _CHUNK)
        chosen = jax.tree.map(lambda values: values.at[index].get(mode="clip", wrap_negative_indices=False), batch)
        return jax.tree.map(
            lambda values, found: values.at[index].set(found, mode="drop", wrap_negative_indices=False),
            results,
            function(fusion_barrier(chosen)),
        )

    return lax.fori_loop(0, (counts[-1] + _CHUNK - 1) // _CHUNK, one_chunk, otherwise)
