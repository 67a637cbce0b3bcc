"""Each pulse's derivatives of sigma0 and position by chosen parameters, and the errors that follow from them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.granule.prepared import Granule, Index, with_agc_record
from hy2jax.io.config.uncertainty import Uncertainty, covariance_text, load_uncertainty, square_root
from hy2jax.io.outputs.level1b import Columns, Piece
from hy2jax.level1b.inputs import Settings
from hy2jax.level1b.kernels import Outputs, Rows, Shared, given_of, nominal_rows, run_blocks, shared_of
from hy2jax.model.corrections import with_drift_epoch
from hy2jax.model.ellipsoid import east_north, latitude_longitude
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.history import ANGLES, AttitudeHistory, history_at
from hy2jax.model.labels import Selection, select, with_room_for
from hy2jax.model.measurement import measure
from hy2jax.model.parameters import PER_DB
from hy2jax.model.rows import map_rows
from hy2jax.model.vector import Vector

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

    return extended(), covariance_text(stated)


def labels_of(stated: Uncertainty) -> list[str]:
    """Return the parameters whose Jacobians carry an uncertainty to the pulses."""
    return [*stated.labels, *(ANGLES if stated.history else ())]


def history_errors(granule: Granule, pulses: slice, chosen: Selection, stated: Uncertainty) -> dict[int, np.ndarray]:
    """Return `history_deviations` for each angle, by its place among the `chosen`; nothing without a history."""
    if stated.history is None:
        return {}
    deviations = history_deviations(granule, pulses, stated.history, stated.elsewhere_deg)
    return {chosen.labels.index(key): deviations[:, axis] for axis, key in enumerate(ANGLES)}


def history_deviations(
    granule: Granule, pulses: Index, errors: AttitudeHistory, elsewhere_deg: np.ndarray | None
) -> np.ndarray:
    """Return these pulses' standard deviations of roll, pitch and yaw in degrees, along a last axis.

    A pulse away from the times of the history's `errors` has the whole of the attitude's wander as its error: as
    `elsewhere_deg` states it, and at least what the history shows.
    """
    fitted, stated = granule.corrections.attitude_history, errors.angles_deg
    wander = np.sqrt(np.mean(stated**2, axis=0) + (0 if fitted is None else np.mean(fitted.angles_deg**2, axis=0)))
    wander = np.maximum(wander, 0 if elsewhere_deg is None else elsewhere_deg)
    return wander + history_at(errors._replace(angles_deg=stated - wander), *granule.attitude_clock(pulses), np)


def ready_for(granule: Granule, labels: list[str]) -> Granule:
    """Return the granule with room for all that the labels name, and with an epoch for the drift."""
    corrections = with_room_for(granule.corrections, labels, granule.instrument)
    granule = with_agc_record(granule) if "agc_slope" in labels else granule
    return replace(granule, corrections=with_drift_epoch(corrections, granule.track.day[: len(granule.knots.times)]))


def jacobian_pieces(granule: Granule, settings: Settings, chosen: Selection) -> Iterator[Piece]:
    """Block by block, the derivatives of each of `AXES` by the chosen parameters, as (pulse, parameter)."""
    kernel = settings.runtime.over_rows(_jacobian_rows, _STEP, chosen=chosen, model=settings.model)
    return run_blocks(granule, settings.runtime, kernel, shared_of(granule))


class Observed(NamedTuple):
    """What `process` would give for each pulse."""

    sigma0: Array  # 1 where it is not `valid`
    factor: Array  # as in `Measurement`
    valid: Array
    point: Vector
    normal: Vector
    located: Array


def observed(shared: Shared, rows: Rows, chosen: Selection, model: str, shift: Array) -> Observed:
    """What each pulse would give with the chosen parameters moved by `shift`."""
    instrument, corrections = chosen.shifted(shared.instrument, shared.corrections, shift)

    def one_pulse(cell: Cell, pulse: Pulse, flags: Array, *measured: Any) -> Observed:
        found = measure(instrument, corrections, shared.track, cell, pulse, given_of(shared, *measured), model)
        valid = found.valid & (flags == 0)
        return Observed(jnp.where(valid, found.sigma0, 1), found.factor, valid, cell.point, cell.normal, cell.valid)

    nominal = nominal_rows(shared._replace(instrument=instrument), rows, model)
    return map_rows(
        one_pulse, instrument, corrections, shared.track, *rows, nominal, model=model, surface=shared.surface
    )


def _jacobian_rows(shared: Shared, rows: Rows, chosen: Selection, model: str) -> Outputs:
    def outputs(shift: Array) -> Any:
        found = observed(shared, rows, chosen, model, shift)
        level = jnp.where(found.sigma0 == 0, found.factor, found.sigma0)  # a producer's zero still follows its factor
        return (level, found.point), found

    (level, _), along, at = jax.linearize(outputs, jnp.zeros(len(chosen)), has_aux=True)
    to_decibels = jnp.where(at.valid, 1 / (PER_DB * level), jnp.nan)

    def column(direction: Array) -> list[Array]:
        sigma0, moved = along(direction)
        return [sigma0 * to_decibels, *(jnp.where(at.located, part, jnp.nan) for part in east_north(at.normal, moved))]

    columns = jax.lax.map(column, jnp.eye(len(chosen)))
    latitude, longitude = (
        jnp.where(at.located, jnp.degrees(angle), jnp.nan) for angle in latitude_longitude(at.normal)
    )
    jacobians = {
        axis: jnp.moveaxis(values.astype(jnp.float32), 0, -1) for axis, values in zip(AXES, columns, strict=True)
    }
    sigma0 = jnp.where(at.valid, at.sigma0, jnp.nan).astype(jnp.float32)
    return jacobians | {"latitude": latitude, "longitude": longitude, "sigma0": sigma0}


def covariance_root(chosen: Selection, stated: Uncertainty) -> np.ndarray:
    """A square root of the covariance, with a row for each chosen parameter."""
    selector = np.array([[label == own for own in stated.labels] for label in chosen.labels], float)
    return selector @ square_root(stated.covariance)


def per_pulse_errors(jacobians: Columns, root: np.ndarray, history: dict[int, np.ndarray]) -> Columns:
    """Each pulse's deviations of sigma0 and position, from its Jacobians, a `covariance_root` and `history_errors`."""
    sigma0, east, north = (
        np.square(jacobians[axis] @ root.astype(np.float32)).sum(axis=1)
        + sum(np.square(jacobians[axis][:, column] * own, dtype=np.float32) for column, own in history.items())
        for axis in AXES
    )
    return {"sigma0_uncertainty_db": np.sqrt(sigma0), "position_uncertainty": np.sqrt(east + north)}
