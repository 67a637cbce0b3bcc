"""A digest of everything that an output depends on, by which a rerun knows what is finished."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hy2jax.errors import InputError
from hy2jax.execution.source import source_digest
from hy2jax.io.arrays.attributes import attribute
from hy2jax.io.paths import local
from hy2jax.io.text.settings import parse_toml
from hy2jax.level1b.inputs import Settings

_ONLY_SPEED = ("device", "block_size")  # every other setting can change the output


def of_run(settings: Settings, instrument: Any, corrections: Any, uncertainty: Any) -> bytes:
    """The digest of what all granules of a run share. The code counts, so that an upgrade skips nothing."""
    digest = hashlib.sha256(source_digest().value.encode())
    chosen = {item.name: getattr(settings, item.name) for item in fields(settings) if item.name not in _ONLY_SPEED}
    for value in (instrument, corrections, getattr(uncertainty, "uncertainty", uncertainty), chosen):
        _absorb(digest, value)
    return digest.digest()


def of_granule(run: bytes, source: Path, attrs: Mapping[Any, Any]) -> str:
    """The digest of one output: the run's, the granule's content, and that of the files which its `attrs` name."""
    digest = hashlib.sha256(run)
    _absorb(digest, [source, *_named_files(source, attrs)])
    return digest.hexdigest()


def _named_files(source: Path, attrs: Mapping[Any, Any]) -> Iterator[Path]:
    names = [attribute(attrs, "surface")]
    with suppress(InputError, TypeError, AttributeError):  # processing will say what is wrong with the instrument
        beams = attribute(parse_toml(str(attrs.get("hy2jax_instrument", "")), str(source)), "beams")
        names += [attribute(beam, "pattern") for beam in beams]
    for name in filter(None, names):
        yield from filter(_is_file, (source.parent / str(name).strip(), Path(str(name).strip())))


def _is_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) and os.path.isfile(local(value))  # noqa: PTH113  (which never raises)


def _absorb(digest: Any, value: Any) -> None:
    """Add a value to the digest: a file by its content, and a dataset or a pytree by its structure and arrays."""
    leaves, structure = jax.tree.flatten(value)
    digest.update(repr(structure).encode())
    for leaf in leaves:
        if _is_file(leaf):
            try:
                with local(leaf).open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            except OSError as error:
                raise InputError(leaf, f"cannot be read: {error.strerror}") from error
        elif hasattr(leaf, "data_vars"):
            _absorb(digest, {str(name): (item.values, repr(item.attrs)) for name, item in leaf.variables.items()})
        else:
            digest.update(leaf.tobytes() if isinstance(leaf, np.ndarray) else repr(leaf).encode())
