"""What a pulse should read over a known sigma0: `process` in reverse."""

from typing import NamedTuple

import numpy as np
from jax import Array

from hy2jax.errors import InputError
from hy2jax.fit.forward import Predicted, Prediction, State, gains_of
from hy2jax.fit.sample import Sample, Survey
from hy2jax.model.measurement import ProducersSigma0, SliceEchoes, measure
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.radiometry import offset_of, summed

_NOISE_SIGMA0 = 0.015  # assumed: the sigma0 whose echo equalled the noise, behind a measured granule
_LOOKS, _QUIET_SIGMA0 = 400.0, 0.002  # assumed with no [radar]: a Kp of 5 %, and in place of that sigma0


class Reading(NamedTuple):
    """What a pulse did read, in the unit of its prediction."""

    measured: Array
    noise: Array  # that was subtracted from it
    gain: Array  # by how much the reading rises with sigma0
    sigma0: Array  # that `process` would give
    first_slice: Array  # of those that were summed
    more: Value = None  # a record of the evidence's own


def require_sigma0(survey: Survey) -> None:
    """Refuse a granule that has neither slice powers nor a sigma0."""
    data = survey.granule.level1a
    if data.read_power is None and data.sigma0 is None:
        raise InputError(data.source, "has no sigma0 from a radar, so there is nothing to compare with a reference")


def looks_of(instrument: Instrument) -> float:
    """Return the independent samples behind one sigma0: those of the summed slices, or an assumed number."""
    return _LOOKS if (radar := instrument.radar) is None else float(radar.slices_summed * radar.looks)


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
    given: SliceEchoes | ProducersSigma0
    if "echo" in columns:
        given = SliceEchoes(columns["echo"], gains_of(state), columns["first_slice"])
    else:
        given = ProducersSigma0(columns["measured"])
    found = measure(instrument, corrections, track, cell, pulse, given, model)
    gain = 1 / found.factor
    if (first := found.first_slice) is None:
        noise = gain * (_QUIET_SIGMA0 if instrument.radar is None else _NOISE_SIGMA0)
        measured, first = columns["measured"], columns["first_slice"]
    else:
        measured, noise = (summed(radar_of(instrument), columns[name], first) for name in ("echo", "noise"))
    expected = (sigma0 - offset_of(instrument, corrections, pulse)) * gain
    return Prediction(expected[None], Reading(measured, noise, gain, found.sigma0, first, more), found.holds_echo)
