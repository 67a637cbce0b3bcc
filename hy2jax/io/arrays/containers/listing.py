"""What a file holds, in terms that are the same for every format."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from hy2jax.io.arrays.attributes import tidied

Key = tuple[int | slice, ...]


class Entry(NamedTuple):
    """A variable. If it lies in the file as a plain array, `start` is its first byte, and no library need read it."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    start: int | None = None
    stride: int | None = None  # bytes from one place to the next along the first dimension, if other data lies between


class Listing(NamedTuple):
    """A file's attributes, and its variables by their paths, such as "group/name"."""

    attrs: dict[str, Any]
    variables: dict[str, Entry]


class Reader(Protocol):
    """A file that is open in a native library."""

    def listing(self) -> Listing: ...
    def read(self, name: str, key: Key) -> np.ndarray: ...
    def close(self) -> None: ...


def tidy_attrs(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The attributes that are text or numbers."""
    return {name: value for name, raw in pairs if (value := tidied(name, raw)) is not None}


def dims_by_length(shape: tuple[int, ...]) -> tuple[str, ...]:
    """Names for dimensions that have none. Variables share those of the same length."""
    return tuple(f"length_{size}" + "_again" * shape[:axis].count(size) for axis, size in enumerate(shape))
