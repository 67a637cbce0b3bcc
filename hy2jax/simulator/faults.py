"""Faults that a simulated instrument can have beside its corrections: a wandering attitude, and wrong conventions."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from hy2jax import limits
from hy2jax.errors import InputError, suggest
from hy2jax.model.corrections import Corrections
from hy2jax.model.history import history_of
from hy2jax.simulator.flight import after

# Each convention, the variable that it concerns, and what the wrong one makes of its values and the number of beams.
_WRONG = {
    "slice-order": ("slice_power", lambda values, _: values[:, ::-1]),
    "doppler-sign": ("doppler_command", lambda values, _: -values),
    "azimuth-sense": ("antenna_azimuth", lambda values, _: -values % 360),
    "roll-sign": ("platform_roll", lambda values, _: -values),
    "pitch-sign": ("platform_pitch", lambda values, _: -values),
    "yaw-sign": ("platform_yaw", lambda values, _: -values),
    "beam-order": ("beam", lambda values, beams: beams - 1 - values),
}
_STEP_S = 10.0  # between the times of a wander
_SMOOTHING_S = 100.0  # so that the angles are alike over 200 s


def check_convention(name: str | None) -> None:
    """Refuse a convention that is not known."""
    if name is not None and name not in _WRONG:
        raise InputError("wrong convention", f"there is no '{name}'; {suggest(name, _WRONG)}")


def misreported(variables: dict[str, np.ndarray], name: str | None, beams: int) -> dict[str, np.ndarray]:
    """Return a granule's variables as a producer with this convention the wrong way round would write them."""
    if name is None:
        return variables
    variable, wrong = _WRONG[name]
    return variables | {variable: wrong(variables[variable], beams)}


def with_wander(
    truth: Corrections, begin: np.datetime64, duration_s: float, wander_deg: float, jump_deg: float, seed: int
) -> Corrections:
    """Return the truth with a history in which roll and pitch wander by this rms, and both jump once, and stay."""
    if not wander_deg and not jump_deg:
        return truth
    if truth.attitude_history is not None:
        raise InputError("attitude wander", "the corrections already have an [attitude_history]; give only one")
    if not (0 <= wander_deg <= 10 and abs(jump_deg) <= 10):
        raise InputError("attitude wander", "it must be from 0 to 10 degrees, and a jump within 10 degrees")
    limits.check("the simulation", "times in its attitude history", duration_s / _STEP_S + 8, limits.HISTORY_TIMES)
    rng, seconds = np.random.default_rng([seed, 20]), np.arange(-2, duration_s / _STEP_S + 3) * _STEP_S
    width, spare = _SMOOTHING_S / _STEP_S, int(4 * _SMOOTHING_S / _STEP_S)
    smooth = gaussian_filter1d(rng.standard_normal((len(seconds) + 2 * spare, 3)), width, axis=0)[spare:-spare]
    angles = smooth * wander_deg * np.sqrt(2 * np.sqrt(np.pi) * width)
    jump = int(rng.uniform(0.3, 0.7) * len(seconds))
    seconds[jump] = seconds[jump - 1] + 0.001
    angles[jump:] += jump_deg
    history = history_of(after(begin, seconds + float(truth.time_s)), (angles * [1, 1, 0]).round(6))
    return replace(truth, attitude_history=history)
