"""The receiver's automatic gain control (AGC) in a budget: its settings over that scene, and an error in them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.granule.prepared import Granule
from hy2jax.granule.receiver.record import powers_before_agc
from hy2jax.model.emission import FEWEST_SLICES, steady_noise
from hy2jax.model.footprint import Echo
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import fusion_barrier
from hy2jax.model.parameters import PER_DB, Radar, from_decibels

_LEAST_SPREAD_DB = 0.3  # of a granule's powers, below which they hardly show how the AGC follows them


class Agc(NamedTuple):
    """How the AGC is set at a pulse, in dB above its setting for the calibration pulses."""

    noise_db: Value  # for the noise pulses
    no_echo_db: Value  # for this pulse, if it had no echo
    following: Value  # by how many dB that falls for each dB of power that an echo adds, from 0 to 1


def agc_of(granule: Granule, index: np.ndarray, knot: np.ndarray) -> Agc | None:
    """Return the AGC at the pulses with these indices and knots; None if the granule has no record of it.

    How far the setting follows the power is fitted, so that the granule's own scene can be taken out of it.
    """
    gain_db, record = granule.level1a.agc_gain, granule.record
    if granule.receiver is None or (agc := granule.receiver.agc) is None or gain_db is None or record is None:
        return None
    rising, place = np.unique(index, return_inverse=True)
    power = powers_before_agc(granule.level1a, rising).sum(axis=1)[place]
    added_db = np.nan_to_num(np.log(power / record.noise[knot]) / PER_DB)
    echo_db, noise_db = (
        (own - agc.calibration_db[knot]) / (1 + agc.slope) for own in (gain_db[index], agc.noise_db[knot])
    )
    (variance, covariance), _ = np.cov(added_db.ravel(), echo_db.ravel())
    following = np.clip(-covariance / max(variance, _LEAST_SPREAD_DB**2), 0, 1)
    return Agc(noise_db, echo_db + following * added_db, np.full(index.shape, following))


def through_agc(radar: Radar, spectrum: Echo, echo: Array, noise: Array, agc: Agc | None, slope_error: Array) -> Array:
    """Return each slice's `echo` as the processor finds it, if each dB of the AGC is off by `slope_error`.

    That error changes the echo against the calibration pulse, and the noise under it against the noise pulses. The
    processor mends the second where the quiet slices show it clearly. `echo` and one slice's `noise` are over Pcal.
    With no `agc`, every pulse is assumed to be brought to one level.
    """
    all_noise = noise * radar.slice_count
    if agc is None:
        levelled_db = jnp.log1p(1 / all_noise) * (1 / PER_DB)
        agc = Agc(levelled_db, levelled_db, 1.0)
    echo_db = agc.no_echo_db - agc.following * jnp.log(1 + sum(list(abs(echo))) / all_noise) * (1 / PER_DB)
    echo_gain, noise_gain = fusion_barrier([from_decibels(slope_error * own) for own in (echo_db, agc.noise_db)])
    received, subtracted = (echo + noise) * echo_gain, noise * noise_gain
    if radar.slice_count >= FEWEST_SLICES:
        centre = spectrum.centre / radar.slice_width_hz + (radar.slice_count - 1) / 2
        width = jnp.sqrt((spectrum.spread / radar.slice_width_hz) ** 2 + 1 / 12)
        subtracted *= steady_noise(*fusion_barrier((received / subtracted, centre, width)), radar.looks)
    return received - subtracted
