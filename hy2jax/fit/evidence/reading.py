"""What a pulse should read over a known sigma0: `process` in reverse."""

from jax import Array

from hy2jax.errors import InputError
from hy2jax.fit.problem import Prediction, State
from hy2jax.fit.sample import Survey
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.parameters import radar_of
from hy2jax.model.radiometry import attenuation_of, radar_constant, recalibration, summed, window_of

_NOISE_SIGMA0 = 0.015  # assumed: the sigma0 whose echo equalled the noise, behind a measured granule


def require_sigma0(survey: Survey) -> None:
    data = survey.granule.level1a
    if survey.granule.instrument.radar is None or (data.read_power is None and data.sigma0 is None):
        raise InputError(data.source, "has no sigma0 from a radar, so there is nothing to compare with a reference")


def expected_reading(state: State, columns: dict[str, Array], sigma0: Array) -> tuple[Array, dict[str, Array]]:
    """What a pulse should read over ground of this sigma0, and what it did read.

    The fit scales the prediction and never the noisy reading, which keeps its averages linear and unbiased.
    """
    instrument, corrections, track, pulse, cell, model = state
    if "echo" not in columns:
        gain = 1 / recalibration(instrument, corrections, track, cell, pulse, model)
        return (sigma0 * gain)[None], {"reading": columns["measured"], "noise": _NOISE_SIGMA0 * gain, "gain": gain}
    radar, window = radar_of(instrument), window_of(instrument, cell, pulse, model)
    if "first_slice" in columns and model == "full":
        window = window._replace(first=columns["first_slice"])
        window = window._replace(integral=summed(radar, slice_integrals(instrument, cell, pulse), window))
    gain = window.integral / radar_constant_at(state)
    asides = {
        name: summed(radar, columns[column], window) for name, column in (("reading", "echo"), ("noise", "noise"))
    }
    return (sigma0 * gain)[None], asides | {"gain": gain, "first_slice": window.first, "valid": window.holds_echo}


def with_slices_held(prediction: Prediction, at: Columns) -> Prediction:
    """The prediction for the slices that were read, whichever other corrections would have chosen."""
    return prediction._replace(columns=prediction.columns | {name: at[name] for name in {"first_slice"} & set(at)})


def radar_constant_at(state: State) -> Array:
    instrument, corrections, track, pulse, cell, _ = state
    return radar_constant(instrument, corrections, track, pulse, attenuation_of(instrument, corrections, cell, pulse))
