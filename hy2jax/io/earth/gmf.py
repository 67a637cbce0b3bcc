"""Model functions in KNMI's binary table format: float32 between two Fortran record markers, in either byte order."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.atomic import PathLike
from hy2jax.io.compression import read_unpacked
from hy2jax.io.paths import local
from hy2jax.model.gmf import SHAPE
from hy2jax.model.parameters import Instrument

GmfLike = Mapping[str, PathLike | np.ndarray] | Sequence[PathLike] | PathLike
_BYTES = 4 * int(np.prod(SHAPE))


def read_gmf(path: PathLike) -> np.ndarray:
    """One polarisation's (incidence, direction, speed) table of linear sigma0."""
    raw = read_unpacked(path, 10 * _BYTES)
    for order in "<>":
        if len(raw) == _BYTES + 8 and np.frombuffer(raw, f"{order}i4", 1)[0] == _BYTES:
            table = np.frombuffer(raw, f"{order}f4")[1:-1].reshape(SHAPE).astype(np.float32)
            if not (np.isfinite(table).all() and table.min() >= 0):
                raise InputError(path, "holds negative or missing values; a model function's sigma0 is linear")
            return table
    raise InputError(
        path,
        f"is not a KNMI table of {' x '.join(map(str, SHAPE))} values: {len(raw):,} bytes, not {_BYTES + 8:,}",
    )


def beam_tables(gmf: GmfLike, instrument: Instrument) -> np.ndarray:
    """A table for each beam, from a mapping by polarisation, "HH=FILE", files named with hh or vv, or a folder."""
    given = {key.upper(): value for key, value in gmf.items()} if isinstance(gmf, Mapping) else _by_polarization(gmf)
    wanted = instrument.beams.polarizations
    for name, polarization in zip(instrument.beams.names, wanted, strict=True):
        if polarization not in given:
            raise InputError(
                "model function", f"there is no table for the beam '{name}' ({polarization or 'no polarization'})"
            )
    tables = {
        key: value if isinstance(value, np.ndarray) else read_gmf(value)
        for key, value in given.items()
        if key in wanted
    }
    return np.stack([tables[polarization] for polarization in wanted])


def _by_polarization(gmf: Sequence[PathLike] | PathLike) -> dict[str, PathLike | np.ndarray]:
    found: dict[str, PathLike | np.ndarray] = {}

    def add(polarization: str, path: Path) -> None:
        if (first := found.setdefault(polarization.upper(), path)) != path:
            raise InputError(path, f"is a second {polarization.upper()} table, beside {first}; give one")

    for item in [gmf] if isinstance(gmf, str) or not isinstance(gmf, Sequence) else gmf:
        if stated := re.fullmatch(r"([hv]{2})=(.+)", str(item), re.IGNORECASE):
            add(stated[1], local(stated[2]))
            continue
        folder = local(item).is_dir()
        for path in sorted(local(item).iterdir()) if folder else [local(item)]:
            if named := re.search(r"(?<![a-z])(hh|vv)(?![a-z])", path.name.lower()):
                add(named[1], path)
            elif not folder:
                raise InputError(path, "has neither hh nor vv in its name; give it as HH=FILE or VV=FILE")
    return found
