"""What a pulse should read over a known sigma0: `process` in reverse."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError
from hy2jax.fit.forward import Predicted, Prediction, State, gains_of
from hy2jax.fit.sample import Sample, Survey
from hy2jax.model.footprint import echo_of, first_summed_slice, footprint_of, slice_integrals
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import radar_of
from hy2jax.model.radiometry import attenuation_of, offset_of, radar_constant, recalibration, summed, window_of

_NOISE_SIGMA0 = 0.015  # assumed: the sigma0 whose echo equalled the noise, behind a measured granule


class Reading(NamedTuple):
    """What a pulse did read, in the unit of its prediction."""

    measured: Array
    noise: Array  # that was subtracted from it
    gain: Array  # by how much the reading rises with sigma0
    sigma0: Array  # that `process` would give
    first_slice: Array  # of those that were summed
    more: Value = None  # a record of the evidence's own


def require_sigma0(survey: Survey) -> None:
    """Refuse a granule that has neither slice powers nor a radar's sigma0."""
    data = survey.granule.level1a
    if survey.granule.instrument.radar is None or (data.read_power is None and data.sigma0 is None):
        raise InputError(data.source, "has no sigma0 from a radar, so there is nothing to compare with a reference")


def slices_not_held(sample: Sample) -> dict[str, np.ndarray]:
    """Return the column that lets `expected_reading` choose the slices as `process` would."""
    return {"first_slice": np.full(len(sample), np.nan)}


def slices_held(predicted: Predicted) -> dict[str, Array]:
    """Return the column that holds `expected_reading` to the slices that were read, whatever the corrections."""
    return {"first_slice": predicted.aux.first_slice}


def expected_reading(state: State, columns: dict[str, Array], sigma0: Array, more: Value = None) -> Prediction:
    """Predict what a pulse should read over ground of this sigma0. The prediction's `aux` is a `Reading`.

    The fit scales the prediction and never the noisy reading, which keeps its averages linear and unbiased.
    """
    instrument, corrections, track, pulse, cell, model = state
    held, offset = columns["first_slice"], offset_of(instrument, corrections, pulse)
    holds_echo: Value = True
    if "echo" not in columns:
        gain = 1 / recalibration(instrument, corrections, track, cell, pulse, model)
        measured, noise = columns["measured"], _NOISE_SIGMA0 * gain
    else:
        radar = radar_of(instrument)
        chosen = first_summed_slice(radar, echo_of(radar, cell, pulse, footprint_of(cell)))
        window = window_of(instrument, cell, pulse, model, jnp.where(jnp.isnan(held), chosen, held))
        gain, held, holds_echo = window.integral / radar_constant_at(state), window.first, window.holds_echo
        slices = jnp.maximum(slice_integrals(instrument, cell, pulse), 1e-30)
        gain *= summed(radar, slices * gains_of(state), window) / summed(radar, slices, window)
        measured, noise = (summed(radar, columns[name], window) for name in ("echo", "noise"))
    reading = Reading(measured, noise, gain, measured / gain + offset, held, more)
    return Prediction(((sigma0 - offset) * gain)[None], reading, holds_echo)


def radar_constant_at(state: State) -> Array:
    """Return the factor of eq. 16 that turns this pulse's `Pos / (Pcal I)` into sigma0."""
    instrument, corrections, track, pulse, cell, _ = state
    return radar_constant(instrument, corrections, track, pulse, attenuation_of(instrument, corrections, cell, pulse))
