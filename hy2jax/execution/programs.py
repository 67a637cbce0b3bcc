"""Lowered programs kept on disk by name, so that a command need not trace the model again.

JAX's cache of compiled code is keyed by the lowered program, and tracing and lowering the model take longer than an
orbit does. The key here is all that decides that program: hy2jax's source, the libraries, their settings, and the
arguments' structure and types. Whatever cannot be named in that way is traced as usual.

Compiled code stays JAX's business: an executable that came from its cache does not survive being saved again.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from hy2jax.errors import InputError
from hy2jax.execution.cache import cache_folder
from hy2jax.execution.source import source_digest
from hy2jax.io.atomic import atomic_path

_SETTINGS = sorted(jax.config.values)  # later imports add more, which would change the key
_CHECKSUM = 32  # bytes


class KeptProgram:
    """`jax.jit(traced, compiler_options=options)` for a platform; `function` and `details` describe `traced`."""

    def __init__(
        self, traced: Callable[..., Any], options: Any, platform: str, function: Callable[..., Any], *details: Any
    ) -> None:
        self._traced, self._options, self._platform, self._details = traced, options, platform, details
        self._name = f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', '<>')}"
        self._plain, self._kept = (jax.jit(own, compiler_options=options) for own in (traced, self._from_disk))
        self.lower, self.trace = self._plain.lower, self._plain.trace

    def __call__(self, *arguments: Any) -> Any:
        kinds = set(map(type, jax.tree.leaves(arguments)))
        is_transformed = any(issubclass(kind, jax.core.Tracer) for kind in kinds)  # a kept program has no derivative
        return (self._plain if is_transformed else self._kept)(*arguments)

    def _from_disk(self, *arguments: Any) -> Any:
        """`traced`, by way of its kept program where there can be one. JAX calls this once for each signature."""
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        described = repr((self._platform, self._details, structure, types, jax.config.jax_enable_x64))  # type: ignore[attr-defined]
        if not _is_wanted() or (path := _path_for(self._name, described)) is None:
            return self._traced(*arguments)
        try:
            lowered, results = pickle.loads(_read(path) or _written(path, self._lowered(structure, types)))
        except (ImportError, NotImplementedError, ValueError, pickle.PickleError):
            return self._traced(*arguments)  # it cannot be kept; a real fault in it will come again here
        return jax.tree.unflatten(results, jax.export.deserialize(lowered).call(*leaves))

    def _lowered(self, structure: Any, types: Any) -> bytes:
        import flatbuffers  # noqa: F401  # JAX needs it to save a program, so fail before the tracing

        results = []

        def between_leaves(*leaves: Any) -> list[Any]:
            outputs, shape = jax.tree.flatten(self._traced(*jax.tree.unflatten(structure, leaves)))
            results.append(shape)
            return outputs

        given = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types)
        exported = jax.export.export(jax.jit(between_leaves), platforms=[self._platform])(*given)
        return pickle.dumps((exported.serialize(), results[0]))


def _is_wanted() -> bool:
    """Only where `enable_compilation_cache` has chosen the folder."""
    config: Any = jax.config
    if not config.jax_enable_compilation_cache or config.jax_disable_jit or not config.jax_compilation_cache_dir:
        return False
    return bool(config.jax_compilation_cache_dir == str(cache_folder() / "jax"))


def _path_for(name: str, described: str) -> Path | None:
    """None for a function from outside hy2jax, and for anything that has no lasting name, such as a closure."""
    unnamed = not re.fullmatch(r"hy2jax\.[\w.]+", name) or re.search(r"(?i)<function| at 0x|array\(", described)
    if unnamed or not (source := source_digest()).is_running:
        return None
    libraries = jax.__version__, jaxlib.__version__, np.__version__, list(map(jax.config.values.get, _SETTINGS))
    digest = hashlib.sha256(f"{source.value}{libraries}{described}".encode()).hexdigest()
    return cache_folder() / "programs" / f"{name}-{digest}"


def _read(path: Path) -> bytes | None:
    """None for a program that is missing or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
            return content[_CHECKSUM:]
    return None


def _written(path: Path, content: bytes) -> bytes:
    with suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
    return content
