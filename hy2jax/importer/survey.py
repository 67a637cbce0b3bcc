"""What an unknown file's variables are, for someone who is about to write its mapping."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from hy2jax.errors import Hy2jaxWarning, InputError
from hy2jax.importer.source import texts_of
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.containers.opening import Container

_VALUES_READ = 20_000_000  # in all, from the smallest variable up


def survey(container: Container) -> dict[str, dict[str, Any]]:
    """Each variable's `type`, `shape` and `attrs`; and, as far as that is quick, its `span`.

    The span is the least and greatest of the decoded numbers, or the first and last of the texts.
    """
    variables: dict[str, dict[str, Any]] = {
        name: {
            "type": "text" if entry.dtype.kind in "SUO" else str(entry.dtype.newbyteorder("=")),
            "shape": entry.shape,
            "attrs": entry.attrs,
        }
        for name, entry in container.variables.items()
    }
    left = _VALUES_READ
    for size, name in sorted((math.prod(about["shape"]), name) for name, about in variables.items()):
        if size and (left := left - size) > 0:
            with suppress(InputError), warnings.catch_warnings(action="ignore", category=Hy2jaxWarning):
                variables[name]["span"] = _span(container, name)
    return variables


def _span(container: Container, name: str) -> tuple[Any, ...]:
    stored = container.read(name)
    if stored.dtype.kind in "SUO":
        return tuple(texts_of(stored).ravel()[[0, -1]])
    values = netcdf.numbers(container.source, xr.DataArray(stored, name=name, attrs=container.variables[name].attrs))
    known = values[np.isfinite(values)]
    return (float(known.min()), float(known.max())) if known.size else ()
