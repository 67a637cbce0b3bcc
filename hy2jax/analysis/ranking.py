"""How a study sums up its pulses, and the rows of its table and picture."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from hy2jax.io.arrays.attributes import c_text
from hy2jax.model.labels import key_of
from hy2jax.model.numerics.fastmath import Value

ROWS_KEY = "hy2jax_ranked"  # the attribute that names a study's rows: labels, or keys that stand for every beam's
_DARK = 10**-2.5  # the sigma0 at which a pulse counts half


def pulse_weight(sigma0: Value) -> Value:
    """Return how much a pulse counts in a summary of changes in dB: 1 if it is bright, and less below -25 dB.

    Noise takes a dark sigma0 through zero, where a change in dB has no bound. With this weight, dark pulses are in
    effect averaged in linear units. A change by one factor keeps its size. It takes NumPy or JAX arrays.
    """
    return sigma0 * sigma0 / (sigma0 * sigma0 + _DARK**2)


class Row(NamedTuple):
    """A parameter, or one that each beam has for itself, with the rms effect of one tolerance on each beam."""

    name: str
    columns: list[int]  # of its parameters in the Jacobians
    tolerance: str
    sigma0_db: np.ndarray
    position_m: np.ndarray


def texts(variable: xr.DataArray) -> list[str]:
    """Return a variable's values as text, whether it was read as text or as bytes."""
    return [c_text(value) if isinstance(value, bytes) else str(value) for value in variable.values]


def ranking(study: xr.Dataset) -> tuple[list[str], list[Row]]:
    """Return a sensitivity study's beams, and its rows with the greatest effect on sigma0, then on position, first."""
    labels, by_beam = texts(study["parameter"]), "beam_name" in study.dims  # which an earlier release's file is not
    sigma0, position = (
        study[f"beam_{name}" if by_beam else name].values.reshape(len(labels), -1)
        for name in ("sigma0_error_db", "position_error")
    )
    rows = []
    for name in str(study.attrs.get(ROWS_KEY, " ".join(labels))).split():
        if columns := [index for index, label in enumerate(labels) if name in (label, key_of(label))]:
            tolerance = " / ".join(dict.fromkeys(f"{size:.4g}" for size in study["tolerance"].values[columns]))
            rows.append(
                Row(name, columns, tolerance, *(np.linalg.norm(own[columns], axis=0) for own in (sigma0, position)))
            )
    if "beam_history_position_error" in study:
        effects = (study[f"beam_history_{name}"].values for name in ("sigma0_error_db", "position_error"))
        rows.append(Row("attitude_history", [], "its own", *effects))
    rows.sort(key=lambda row: [-np.nan_to_num(effect).max().round(4) for effect in (row.sigma0_db, row.position_m)])
    return texts(study["beam_name"]) if by_beam else ["all beams"], rows
