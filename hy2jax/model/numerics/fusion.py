"""Control of XLA's fusion on the CPU, where it computes a value again for every use rather than store it.

Left alone it does that to whole stretches of the model, which costs a factor of four in speed, and makes a gradient
take minutes to compile. Other backends are left to their own judgement.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")
# Older JAX drops barriers before it fuses, unless a compiler option that only `runtime` passes tells it not to.
_BARRIERS_HOLD = ContextVar("barriers_hold", default=jax.__version_info__ >= (0, 12))


def fusion_barrier(values: Tree) -> Tree:
    """`values`, unchanged, but stored; and their derivatives too."""
    return jax.tree.map(_kept, values)


def with_fusion_barrier(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Mark a function whose results have many uses, so that they are computed once. It changes no value."""

    @wraps(function)
    def storing(*given: Arguments.args, **named: Arguments.kwargs) -> Tree:
        return fusion_barrier(function(*given, **named))

    return storing


@contextmanager
def barriers_reach_fusion() -> Iterator[None]:
    """For tracing code that will be compiled with that option."""
    token = _BARRIERS_HOLD.set(True)
    try:
        yield
    finally:
        _BARRIERS_HOLD.reset(token)


def _same(value: Array) -> Array:
    return value


def _apart(value: Array) -> Array:
    """Stored in another shape, so that no loop writes its result over it: XLA does not vectorise such a loop."""
    return lax.squeeze(lax.optimization_barrier(lax.expand_dims(value, [0])), [0])


def _barrier(value: Array, like: Array) -> Array:
    if _BARRIERS_HOLD.get() or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return lax.platform_dependent(value, cpu=_apart, default=_same)
    # XLA never repeats a division, and cannot tell that this one does nothing. It costs a little more than a barrier.
    one = jnp.where(jnp.isnan(like), 2, jnp.ones_like(like))
    return lax.platform_dependent(value, cpu=lambda same: same / one, default=_same)


@jax.custom_jvp
def _kept(value: Array) -> Array:
    return _barrier(value, value)


@_kept.defjvp
def _kept_jvp(primals: Any, tangents: Any) -> Any:
    kept = _kept(*primals)
    return kept, _barrier(tangents[0], kept)
