"""A block's many arrays as one, so that it crosses to a GPU in one transfer and comes back in one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Part = tuple[tuple[int, ...], np.dtype]  # the shape and type of one device's share of an array
_WORD = np.dtype(np.uint32)
_ALIGNMENT = 8  # bytes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parcel:
    """The bytes of a pytree's arrays, end to end. Each device has a line, with its share of every first axis."""

    words: Any  # (device, word)
    structure: Any = field(metadata={"static": True})
    parts: tuple[Part, ...] = field(metadata={"static": True})


@dataclass(frozen=True)
class ParcelledKernel:
    """A compiled `program(shared, parcel) -> parcel`, called with a block of NumPy arrays and giving one."""

    program: Any
    sharding: Any

    def __call__(self, shared: Any, rows: Any) -> Any:
        sent = jax.device_put(pack(rows, self.sharding.num_devices), self.sharding)
        return unpack(jax.device_get(self.program(shared, sent)))


def pack(tree: Any, devices: int) -> Parcel:
    """On the host. Values take the precision of JAX's present mode."""
    leaves, structure = jax.tree.flatten(tree)
    parts = tuple(
        ((len(leaf) // devices, *leaf.shape[1:]), np.dtype(jax.dtypes.canonicalize_dtype(leaf.dtype)))
        for leaf in leaves
    )
    parcel = Parcel(np.zeros((devices, sum(map(_word_count, parts))), _WORD), structure, parts)
    for leaf, view in zip(leaves, _views(parcel), strict=True):
        view[...] = np.reshape(leaf, view.shape)
    return parcel


def unpack(parcel: Parcel) -> Any:
    """On the host. From one device, the arrays are views."""
    views = zip(_views(parcel), parcel.parts, strict=True)
    leaves = [view.reshape(len(view) * shape[0], *shape[1:]) for view, (shape, _) in views]
    return jax.tree.unflatten(parcel.structure, leaves)


def between_parcels(function: Callable[[Any, Any], Any]) -> Callable[[Any, Parcel], Parcel]:
    """`function(shared, rows)` for one device, taking and giving its line of a parcel."""

    def program(shared: Any, given: Parcel) -> Parcel:
        rows = [_from_words(given.words[0, words], *part) for words, part in _spans(given)]
        leaves, structure = jax.tree.flatten(function(shared, jax.tree.unflatten(given.structure, rows)))
        parts = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return Parcel(jnp.concatenate([_to_words(leaf) for leaf in leaves])[None], structure, parts)

    return program


def _word_count(part: Part) -> int:
    return -(-prod(part[0]) * part[1].itemsize // _ALIGNMENT) * (_ALIGNMENT // _WORD.itemsize)


def _spans(parcel: Parcel) -> Iterator[tuple[slice, Part]]:
    start = 0
    for part in parcel.parts:
        yield slice(start, start := start + _word_count(part)), part


def _views(parcel: Parcel) -> Iterator[np.ndarray]:
    for words, (shape, dtype) in _spans(parcel):
        yield parcel.words[:, words].view(dtype)[:, : prod(shape)]


def _from_words(words: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    grouped = words.reshape(-1, 2) if dtype.itemsize > _WORD.itemsize else words
    values = lax.bitcast_convert_type(grouped, np.uint8 if dtype == np.bool_ else dtype)
    return values.ravel()[: prod(shape)].reshape(shape).astype(dtype)


def _to_words(values: Array) -> Array:
    flat, size = values.ravel().astype(np.uint8 if values.dtype == np.bool_ else values.dtype), values.dtype.itemsize
    flat = jnp.pad(flat, (0, -len(flat) % (_ALIGNMENT // size)))
    grouped = flat.reshape(-1, _WORD.itemsize // size) if size < _WORD.itemsize else flat
    return lax.bitcast_convert_type(grouped, _WORD).ravel()
