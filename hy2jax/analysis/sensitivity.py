"""How sigma0 and position depend on each parameter: Jacobians, their ranking, and an error budget."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.config.uncertainty import Uncertainty, load_uncertainty
from hy2jax.io.outputs.level1b import FIELDS, Columns
from hy2jax.io.timescales import to_utc
from hy2jax.level1b.inputs import Options, Settings, open_granule
from hy2jax.level1b.jacobians import (
    AXES,
    covariance_root,
    history_errors,
    jacobian_pieces,
    labels_of,
    per_pulse_errors,
    ready_for,
)
from hy2jax.level1b.kernels import collect
from hy2jax.model.labels import EVERY, Names, select, split_names


def sensitivity(
    granule: netcdf.Source,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    parameters: Names | None = None,
    uncertainty: Any = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Each pulse's derivatives of sigma0 (dB) and of position (metres east and north) by each parameter.

    Args:
        granule: A Level 1A file or dataset.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, the granule's own.
        corrections: The values about which the parameters move.
        parameters: Keys or labels. By default, all corrections and continuous instrument values.
        uncertainty: A `Fit`, its file or a table of tolerances, in place of the assumed errors.
        **options: As for `process`.

    Returns:
        The Jacobians, and each parameter's rms effect for one `tolerance`. With `uncertainty`, also the error budget
        for each pulse and in total.
    """
    settings = Settings(**options)
    with open_granule(granule, instrument, corrections, settings) as prepared:
        stated = None
        if uncertainty is not None:
            stated = load_uncertainty(uncertainty, prepared.instrument, prepared.corrections, prepared.identity)
        needed = labels_of(stated) if stated else []
        names = None if parameters is None else [*split_names(parameters), *needed]
        prepared = ready_for(prepared, [*(names or EVERY), *needed])
        chosen = select(names, prepared.instrument, prepared.corrections)
        if not len(prepared.flags):
            raise InputError(prepared.source, "has no pulses")
        columns = collect(len(prepared.flags), jacobian_pieces(prepared, settings, chosen))
    data = prepared.level1a
    columns |= {"time": to_utc(data.time), "beam": data.beam, "antenna_azimuth": data.antenna_azimuth}
    dataset = xr.Dataset(
        coords={"parameter": list(chosen.labels)}, attrs={"hy2jax_input": data.source, "hy2jax_model": settings.model}
    )
    for name in ("time", "beam", "antenna_azimuth", "latitude", "longitude"):
        dataset[name] = ("pulse", columns[name])
    for axis, unit in AXES.items():
        about = {"long_name": f"derivative of {axis}, in {unit} per unit of the parameter"}
        dataset[f"{axis}_jacobian"] = (("pulse", "parameter"), columns[axis], about)
    assumed = Uncertainty(chosen.labels, np.diag(chosen.sizes(prepared.instrument, "tolerance") ** 2))
    root = covariance_root(chosen, stated or assumed)
    _add_budget(dataset, columns, np.linalg.norm(root, axis=1), stated is not None)
    if stated:
        history = history_errors(prepared, slice(None), chosen, stated)
        for name, values in per_pulse_errors(columns, root, history).items():
            dataset[name] = ("pulse", values, FIELDS[name][1])
            dataset[f"total_{name}"] = ((), _rms(values), {"long_name": f"rms of {name}, correlations included"})
    return dataset if prepared.order is None else dataset.isel(pulse=np.argsort(prepared.order))


def _rms(values: np.ndarray) -> np.ndarray:
    """Along the pulses, leaving out NaN."""
    count = np.isfinite(values).sum(axis=0)
    return np.sqrt(np.nansum(np.square(values), axis=0, dtype=float) / np.where(count, count, np.nan))


def _add_budget(dataset: xr.Dataset, columns: Columns, tolerance: np.ndarray, stated: bool) -> None:
    sigma0, east, north = (_rms(columns[axis]) for axis in AXES)
    meanings = {
        "tolerance": (tolerance, "one standard deviation" if stated else "an assumed error"),
        "sigma0_error_db": (sigma0 * tolerance, "rms effect of one tolerance on sigma0, in dB"),
        "position_error": (np.hypot(east, north) * tolerance, "rms effect of one tolerance"),
    }
    for name, (values, meaning) in meanings.items():
        dataset[name] = ("parameter", values, {"long_name": meaning})
    dataset["position_error"].attrs["units"] = "m"
