"""Each pulse's derivatives of sigma0 and position by chosen parameters, and the errors that follow from them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tomli_w
from jax import Array

from hy2jax.granule.prepared import Granule, with_agc_record
from hy2jax.io.config.uncertainty import Uncertainty, load_uncertainty
from hy2jax.io.outputs.level1b import Columns, Piece
from hy2jax.level1b.inputs import Settings
from hy2jax.level1b.kernels import Outputs, Rows, Shared, nominal_rows, run_blocks, shared_of
from hy2jax.model.corrections import with_drift_epoch
from hy2jax.model.ellipsoid import east_north, latitude_longitude
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.history import ANGLES, history_at
from hy2jax.model.labels import Selection, select, with_room_for
from hy2jax.model.parameters import PER_DB
from hy2jax.model.radiometry import Nominal, backscatter, offset_of, recalibrated
from hy2jax.model.receiver import Powers
from hy2jax.model.rows import map_rows

_STEP = 2048
AXES = {"sigma0_db": "dB", "east": "m", "north": "m"}


def with_uncertainty(
    pieces: Iterator[Piece], granule: Granule, settings: Settings, source: Any
) -> tuple[Iterator[Piece], str]:
    """Level 1B's pieces with the per-pulse errors that follow from `source`; and its covariance, as TOML text."""
    stated = load_uncertainty(source, granule.instrument, granule.corrections, granule.identity)
    granule = ready_for(granule, labels_of(stated))
    chosen = select(labels_of(stated), granule.instrument, granule.corrections, source=source)
    root = covariance_root(chosen, stated)

    def extended() -> Iterator[Piece]:
        for (pulses, piece), (_, jacobians) in zip(pieces, jacobian_pieces(granule, settings, chosen), strict=True):
            yield pulses, piece | per_pulse_errors(jacobians, root, history_errors(granule, pulses, chosen, stated))

    return extended(), tomli_w.dumps(
        {"covariance": {"parameters": stated.labels, "matrix": stated.covariance.tolist()}}
    )


def labels_of(stated: Uncertainty) -> list[str]:
    """Return the parameters whose Jacobians carry an uncertainty to the pulses."""
    return [*stated.labels, *(ANGLES if stated.history else ())]


def history_errors(granule: Granule, pulses: slice, chosen: Selection, stated: Uncertainty) -> dict[int, np.ndarray]:
    """Return each pulse's deviation of the attitude history, for each angle, by its place among the `chosen`.

    A pulse away from the history's times has the whole of the attitude's wander as its error: as the file states it,
    and at least what the history shows.
    """
    if stated.history is None:
        return {}
    fitted, errors = granule.corrections.attitude_history, stated.history.angles_deg
    wander = np.sqrt(np.mean(errors**2, axis=0) + (0 if fitted is None else np.mean(fitted.angles_deg**2, axis=0)))
    wander = np.maximum(wander, 0 if stated.elsewhere_deg is None else stated.elsewhere_deg)
    deviations = wander + history_at(
        stated.history._replace(angles_deg=errors - wander), *granule.attitude_clock(pulses), np
    )
    return {chosen.labels.index(key): deviations[:, axis] for axis, key in enumerate(ANGLES)}


def ready_for(granule: Granule, labels: list[str]) -> Granule:
    """Return the granule with room for all that the labels name, and with an epoch for the drift."""
    corrections = with_room_for(granule.corrections, labels, granule.instrument)
    granule = with_agc_record(granule) if "agc_slope" in labels else granule
    return replace(granule, corrections=with_drift_epoch(corrections, granule.track.day[: len(granule.knots.times)]))


def jacobian_pieces(granule: Granule, settings: Settings, chosen: Selection) -> Iterator[Piece]:
    """Block by block, the derivatives of each of `AXES` by the chosen parameters, as (pulse, parameter)."""
    kernel = settings.runtime.over_rows(_jacobian_rows, _STEP, chosen=chosen, model=settings.model)
    return run_blocks(granule, settings.runtime, kernel, shared_of(granule))


def observed(
    shared: Shared, rows: Rows, chosen: Selection, model: str, shift: Array, least_snr: float = -np.inf
) -> Any:
    """What each pulse would give with the chosen parameters moved by `shift`.

    That is |sigma0| in dB up to a constant; the cell's point, normal and validity; and whether the sigma0 counts.
    """
    instrument, corrections = chosen.shifted(shared.instrument, shared.corrections, shift)

    def one_pulse(
        cell: Cell, pulse: Pulse, flags: Array, powers: Powers | None, sigma0: Array | None, nominal: Nominal | None
    ) -> Any:
        factor, valid = jnp.ones_like(cell.slant_range), cell.valid & (flags == 0) & (sigma0 is not None)
        if powers is not None and shared.receiver is not None:
            result = backscatter(instrument, corrections, shared.track, shared.receiver, pulse, powers, model, cell)
            factor, valid = result.sigma0, result.valid & (flags == 0) & (result.snr > least_snr)
        elif sigma0 is not None:
            factor, holds_echo = recalibrated(instrument, corrections, shared.track, cell, pulse, model, nominal)
            factor += offset_of(instrument, corrections, pulse) / jnp.where(abs(sigma0) > 0, sigma0, jnp.inf)
            valid &= holds_echo
        return (
            (1 / PER_DB) * jnp.log(jnp.where(valid & (factor != 0), abs(factor), 1)),
            (cell.point, cell.normal, cell.valid),
            valid,
        )

    nominal = nominal_rows(shared._replace(instrument=instrument), rows, model)
    return map_rows(
        one_pulse, instrument, corrections, shared.track, *rows, nominal, model=model, surface=shared.surface
    )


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
    coordinates = (jnp.where(located, jnp.degrees(angle), jnp.nan) for angle in latitude_longitude(normal))
    jacobians = {
        axis: jnp.moveaxis(values.astype(jnp.float32), 0, -1) for axis, values in zip(AXES, columns, strict=True)
    }
    return jacobians | dict(zip(("latitude", "longitude"), coordinates, strict=True))


def covariance_root(chosen: Selection, stated: Uncertainty) -> np.ndarray:
    """A square root of the covariance, with a row for each chosen parameter."""
    deviation = np.sqrt(np.diag(stated.covariance))
    scale = np.where(deviation > 0, deviation, 1)
    variances, axes = np.linalg.eigh(stated.covariance / np.outer(scale, scale))
    selector = np.array([[label == own for own in stated.labels] for label in chosen.labels], float)
    return selector @ (deviation[:, None] * axes * np.sqrt(np.maximum(variances, 0)))


def per_pulse_errors(jacobians: Columns, root: np.ndarray, history: dict[int, np.ndarray]) -> Columns:
    """Each pulse's deviations of sigma0 and position, from its Jacobians, a `covariance_root` and `history_errors`."""
    sigma0, east, north = (
        np.square(jacobians[axis] @ root.astype(np.float32)).sum(axis=1)
        + sum(np.square(jacobians[axis][:, column] * own, dtype=np.float32) for column, own in history.items())
        for axis in AXES
    )
    return {"sigma0_uncertainty_db": np.sqrt(sigma0), "position_uncertainty": np.sqrt(east + north)}
