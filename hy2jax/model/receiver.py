"""What the receiver reports: each pulse's powers, the record of noise and calibration, and their corrections."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Real

from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import Pulse
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import Radar, from_decibels
from hy2jax.model.records import Extended
from hy2jax.model.shapes import Numbers, PerKnot, PerPulse, PerSlice, Scalar
from hy2jax.model.track import Track

_MOST_AGC_DB = 300  # beyond this a setting is a fill value


class AgcRecord(NamedTuple):
    """The gain settings behind a `Receiver`, by which the model follows a change of `agc_slope`."""

    slope: Scalar  # the `agc_slope` that is already in the record and in each pulse's `Powers`
    calibration_db: PerKnot  # the calibration pulses' mean setting
    noise_db: PerKnot  # the noise pulses'


class _Record(NamedTuple):
    noise: PerKnot  # all slices together
    noise_shape: Real[Numbers, "knot slice"]  # each slice's share of that
    noise_pulses: PerKnot  # how many noise pulses the estimate is worth
    calibration: PerKnot  # Pcal


class Receiver(Extended, _Record):  # type: ignore[misc]
    """The smoothed noise and calibration record on the track's knots, in units of power before the AGC.

    `noise`, `noise_shape`, `noise_pulses` and `calibration` are the tuple. The fields below are keywords.
    """

    calibration_shape: Real[Numbers, " slice"] | None = None  # each slice's share of Pcal; None for equal shares
    agc: AgcRecord | None = None  # without it, `agc_slope` stays what it was when the granule was prepared


class _Reported(NamedTuple):
    slice_power: PerSlice
    agc_gain_db: PerPulse


class Powers(Extended, _Reported):  # type: ignore[misc]
    """What the receiver reported for one pulse: `slice_power` and `agc_gain_db`.

    The fields below are keywords, and no part of the tuple, so `Powers(*powers)` leaves the scene's noise out. To
    slice a batch and keep them, write `jax.tree.map(lambda values: values[index], powers)`.
    """

    noise_factor: PerPulse | None = None  # this pulse's noise, with its beam and scene, over the receiver's record
    noise_variance: PerPulse | None = None  # the relative variance that the scene leaves in that noise
    noise_trust: PerPulse | None = None  # how far that noise is from the pulse's own slices, from 0 to 1


def is_sound(powers: Powers) -> Value:
    """Whether the gain is finite, and the slices are finite, not negative and not all zero.

    It takes NumPy or JAX arrays. For many pulses at once, give `slice_power` as (slice, pulse).
    """
    slices = [powers.slice_power[index] for index in range(len(powers.slice_power))]
    total = sum(slices[1:], start=slices[0])
    sound = (total > 0) & (total < np.inf) & (abs(powers.agc_gain_db) < _MOST_AGC_DB)
    for power in slices:
        sound &= power >= 0
    return sound


def at_pulse(record: Value, track: Track, pulse: Pulse) -> Array:
    """A record on the knots, at the pulse's time."""
    here, following = (jnp.asarray(record).at[pulse.knot + ahead].get(mode="clip") for ahead in (0, 1))
    return here + (following - here) / jnp.asarray(track.step)[pulse.knot] * pulse.offset


def as_corrected(
    corrections: Corrections, track: Track, receiver: Receiver, pulse: Pulse, powers: Powers
) -> tuple[Powers, Array]:
    """A pulse's powers, and each slice's share of the noise, corrected for `slice_gain_db` and `agc_slope`.

    What those do to Pcal is put into both, so that the receiver's record serves as it is.
    """
    shape = jnp.asarray(receiver.noise_shape)[pulse.knot]
    if np.size(corrections.slice_gain_db) or receiver.agc is not None:  # a bad value must not reach their gradients
        powers = powers._replace(
            slice_power=jnp.where(jnp.isfinite(powers.slice_power), powers.slice_power, 0),
            agc_gain_db=jnp.where(abs(powers.agc_gain_db) < _MOST_AGC_DB, powers.agc_gain_db, 0),
        )
    if np.size(corrections.slice_gain_db):
        gains = slice_gains(jnp.asarray(corrections.slice_gain_db), receiver.calibration_shape)
        powers, shape = powers._replace(slice_power=powers.slice_power / gains), shape / gains
    if (agc := receiver.agc) is not None:
        steeper = (corrections.agc_slope - agc.slope) / (1 + agc.slope)
        loop_db, noise_db = (at_pulse(record, track, pulse) for record in (agc.calibration_db, agc.noise_db))
        if powers.noise_trust is not None:  # a noise that is read from the echo's own slices follows their setting
            noise_db += powers.noise_trust * (powers.agc_gain_db - noise_db)
        powers = powers._replace(agc_gain_db=powers.agc_gain_db + steeper * (powers.agc_gain_db - loop_db))
        shape *= from_decibels(steeper * (loop_db - noise_db))
    return powers, shape


def slice_gains(gain_db: Value, calibration_shape: Value | None) -> Value:
    """Each slice's linear gain over the gain that Pcal has had. It takes NumPy or JAX arrays."""
    gains = 10 ** (gain_db / 10)
    return gains * ((1 / len(gains) if calibration_shape is None else calibration_shape) / gains).sum()


def calibration_tone(radar: Radar) -> np.ndarray:
    """Each slice's share of the looped-back pulse, which is assumed to fill the one or two at the band's centre."""
    central = np.abs(np.arange(radar.slice_count) - (radar.slice_count - 1) / 2) < 1
    return central / central.sum()


def subtract_noise(received: Value, level: Value, share: Value, factor: Value | None) -> tuple[Value, Value]:
    """The echo and the noise in the power that a band `received`, before the AGC. It takes NumPy or JAX arrays.

    `level` is the receiver's noise in all slices, `share` the band's part of it, and `factor` the scene's.
    """
    noise = level * share * (1 if factor is None else factor)
    return received - noise, noise
