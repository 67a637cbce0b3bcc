"""How sigma0 and position depend on each parameter: Jacobians and error budgets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import tomli_w
import xarray as xr
from jax import Array

from hy2jax.errors import InputError
from hy2jax.granule.prepared import Granule
from hy2jax.inputs import Options, Settings, open_granule
from hy2jax.io import netcdf
from hy2jax.io.corrections import CorrectionsLike
from hy2jax.io.instrument import InstrumentLike
from hy2jax.io.level1b import FIELDS, Columns, Piece
from hy2jax.io.uncertainty import Uncertainty, load_uncertainty
from hy2jax.kernels import Outputs, Rows, Shared, collect, run_blocks, shared_of
from hy2jax.labels import Names, Selection, harmonics_in, select, split_names
from hy2jax.model.ellipsoid import east_north, latitude_longitude
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.radiometry import Powers, backscatter, recalibration
from hy2jax.model.rows import map_rows
from hy2jax.timescales import to_utc

DB = 10 / np.log(10)
_STEP = 2048
# What the ranking takes as a plausible error when no uncertainty is given: absolute by unit, or else 1 % of the value.
_NOMINAL = {"deg": 0.1, "db": 0.1, "day": 0.001, "time_s": 0.1, "reference_range_m": 1000.0}
_AXES = {"sigma0_db": "dB", "east": "m", "north": "m"}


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

    `parameters` are all corrections and continuous instrument values by default. The dataset also ranks them, by the
    rms effect of one `tolerance` each. With `uncertainty` (a `Fit`, its file, or tolerances) those are its deviations,
    and the dataset holds the error budget: per parameter, per pulse and in total.
    """
    settings = Settings(**options)
    with open_granule(granule, instrument, corrections, settings) as prepared:
        stated = (
            None if uncertainty is None else load_uncertainty(uncertainty, prepared.instrument, prepared.corrections)
        )
        names = None if parameters is None else [*split_names(parameters), *(stated.labels if stated else ())]
        prepared = with_room_for(prepared, [*(names or ()), *(stated.labels if stated else ())])
        chosen = select(names, prepared.instrument, prepared.corrections)
        if not len(prepared.flags):
            raise InputError(prepared.source, "has no pulses")
        columns = collect(len(prepared.flags), _jacobian_pieces(prepared, settings, chosen))
    data = prepared.level1a
    columns |= {"time": to_utc(data.time), "beam": data.beam, "antenna_azimuth": data.antenna_azimuth}
    dataset = xr.Dataset(
        coords={"parameter": list(chosen.labels)}, attrs={"hy2jax_input": data.source, "hy2jax_model": settings.model}
    )
    for name in ("time", "beam", "antenna_azimuth", "latitude", "longitude"):
        dataset[name] = ("pulse", columns[name])
    for axis, unit in _AXES.items():
        about = {"long_name": f"derivative of {axis}, in {unit} per unit of the parameter"}
        dataset[f"{axis}_jacobian"] = (("pulse", "parameter"), columns[axis], about)
    _add_budget(dataset, columns, chosen, stated or _nominal(prepared, chosen), stated is not None)
    return dataset if prepared.order is None else dataset.isel(pulse=np.argsort(prepared.order))


def with_uncertainty(
    pieces: Iterator[Piece], granule: Granule, settings: Settings, source: Any
) -> tuple[Iterator[Piece], str]:
    """Level 1B's pieces with the per-pulse errors that follow from `source`; and its covariance, as TOML."""
    stated = load_uncertainty(source, granule.instrument, granule.corrections)
    granule = with_room_for(granule, list(stated.labels))
    chosen = select(stated.labels, granule.instrument, granule.corrections, source=source)
    root = _root(chosen, stated)

    def extended() -> Iterator[Piece]:
        for (pulses, piece), (_, jacobians) in zip(pieces, _jacobian_pieces(granule, settings, chosen), strict=True):
            yield pulses, piece | _per_pulse(jacobians, root)

    return extended(), tomli_w.dumps(
        {"covariance": {"parameters": stated.labels, "matrix": stated.covariance.tolist()}}
    )


def with_room_for(granule: Granule, labels: list[str]) -> Granule:
    """With as many harmonics as the labels name, and a drift epoch at the granule's start if it had none."""
    corrections = granule.corrections.expanded(granule.instrument.beam_count, harmonics_in(labels))
    if not corrections.drift_epoch_day and not corrections.drift_db_per_day:
        corrections = replace(corrections, drift_epoch_day=np.floor(granule.track.day[0]))
    return replace(granule, corrections=corrections)


def _jacobian_pieces(granule: Granule, settings: Settings, chosen: Selection) -> Iterator[Piece]:
    kernel = settings.runtime.over_rows(_jacobian_rows, _STEP, chosen=chosen, model=settings.model)
    return run_blocks(granule, settings.runtime, kernel, shared_of(granule))


def observed(
    shared: Shared, rows: Rows, chosen: Selection, model: str, shift: Array, least_snr: float = -np.inf
) -> Any:
    """For shifted parameters, each pulse's: |sigma0| in dB, up to a constant; place; and whether its sigma0 counts."""
    instrument, corrections = chosen.shifted(shared.instrument, shared.corrections, shift)

    def one_pulse(cell: Cell, pulse: Pulse, flags: Array, powers: Powers | None, sigma0: Array | None) -> Any:
        factor, valid = jnp.ones_like(cell.slant_range), cell.valid & (flags == 0) & (sigma0 is not None)
        if powers is not None and shared.receiver is not None:
            result = backscatter(instrument, corrections, shared.track, shared.receiver, pulse, powers, model, cell)
            factor, valid = result.sigma0, result.valid & (flags == 0) & (result.snr > least_snr)
        elif sigma0 is not None:
            factor = recalibration(instrument, corrections, shared.track, cell, pulse)
        return (
            DB * jnp.log(jnp.where(valid & (factor != 0), abs(factor), 1)),
            (cell.point, cell.normal, cell.valid),
            valid,
        )

    return map_rows(one_pulse, instrument, corrections, shared.track, *rows, model=model)


def _jacobian_rows(shared: Shared, rows: Rows, chosen: Selection, model: str) -> Outputs:
    def outputs(shift: Array) -> Any:
        decibels, (point, normal, located), valid = observed(shared, rows, chosen, model, shift)
        return (decibels, point), (normal, located, valid)

    _, along, (normal, located, valid) = jax.linearize(outputs, jnp.zeros(len(chosen)), has_aux=True)

    def column(direction: Array) -> list[Array]:
        decibels, moved = along(direction)
        return [
            jnp.where(valid, decibels, jnp.nan),
            *(jnp.where(located, part, jnp.nan) for part in east_north(normal, moved)),
        ]

    columns = jax.lax.map(column, jnp.eye(len(chosen)))
    place = (jnp.where(located, jnp.degrees(angle), jnp.nan) for angle in latitude_longitude(normal))
    jacobians = {
        axis: jnp.moveaxis(values.astype(jnp.float32), 0, -1) for axis, values in zip(_AXES, columns, strict=True)
    }
    return jacobians | dict(zip(("latitude", "longitude"), place, strict=True))


def _nominal(granule: Granule, chosen: Selection) -> Uncertainty:
    values = chosen.values(granule.instrument, granule.corrections)
    sizes = [
        _NOMINAL.get(key) or _NOMINAL.get(key.rsplit("_", 1)[1]) or 0.01 * abs(value)
        for (key, _), value in zip(chosen.items, values, strict=True)
    ]
    return Uncertainty(chosen.labels, np.diag(np.square(sizes)))


def _root(chosen: Selection, stated: Uncertainty) -> np.ndarray:
    """A square root of the covariance, with a row for each chosen parameter."""
    deviation = np.sqrt(np.diag(stated.covariance))
    scale = np.where(deviation > 0, deviation, 1)
    variances, axes = np.linalg.eigh(stated.covariance / np.outer(scale, scale))
    place = np.array([[label == own for own in stated.labels] for label in chosen.labels], float)
    return place @ (deviation[:, None] * axes * np.sqrt(np.maximum(variances, 0)))


def _per_pulse(jacobians: Columns, root: np.ndarray) -> Columns:
    sigma0, east, north = (np.square(jacobians[axis] @ root.astype(np.float32)).sum(axis=1) for axis in _AXES)
    return {"sigma0_uncertainty_db": np.sqrt(sigma0), "position_uncertainty": np.sqrt(east + north)}


def _rms(values: np.ndarray) -> np.ndarray:
    """Along the pulses, leaving out NaN."""
    count = np.isfinite(values).sum(axis=0)
    return np.sqrt(np.nansum(np.square(values), axis=0, dtype=float) / np.where(count, count, np.nan))


def _add_budget(
    dataset: xr.Dataset, columns: Columns, chosen: Selection, uncertainty: Uncertainty, stated: bool
) -> None:
    root = _root(chosen, uncertainty)
    tolerance = np.linalg.norm(root, axis=1)
    sigma0, east, north = (_rms(columns[axis]) for axis in _AXES)
    dataset["tolerance"] = (
        "parameter",
        tolerance,
        {"long_name": "one standard deviation" if stated else "an assumed error"},
    )
    dataset["sigma0_error_db"] = (
        "parameter",
        sigma0 * tolerance,
        {"long_name": "rms effect of one tolerance on sigma0, in dB"},
    )
    dataset["position_error"] = (
        "parameter",
        np.hypot(east, north) * tolerance,
        {"long_name": "rms effect of one tolerance", "units": "m"},
    )
    if stated:
        for name, values in _per_pulse(columns, root).items():
            dataset[name] = ("pulse", values, FIELDS[name][1])
            dataset[f"total_{name}"] = ((), _rms(values), {"long_name": f"rms of {name}, correlations included"})
