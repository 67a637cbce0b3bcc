"""The radar equation forwards: the power, SNR and Kp that a pulse should have over ground of a given sigma0."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hy2jax.errors import InputError
from hy2jax.model.corrections import Corrections
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import Instrument, from_decibels, is_full, radar_of, true_value
from hy2jax.model.radiometry import kp_of, kp_terms, radar_constant_at, summed, window_of
from hy2jax.model.shapes import PerPulse, PerSlice, Scalar, TruthPerPulse
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track


class Expected(NamedTuple):
    """The mean of what a pulse brings to the receiver's input, without speckle.

    Attributes:
        slice_power: The echo alone in each slice, in W.
        snr: The echo over the noise, in the slices that `backscatter` would sum; linear.
        kp: The standard deviation of one pulse's sigma0 over its mean, if the noise's level is known.
        noise_power: The noise in one slice, in W.
        valid: The ray meets the ground, and the summed slices hold the echo. If they do not, the powers and the SNR
            still say what is left in them. If the ray misses, there is no echo.
    """

    slice_power: PerSlice
    snr: PerPulse
    kp: PerPulse
    noise_power: PerPulse
    valid: TruthPerPulse


def expected(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    pulse: Pulse,
    sigma0: Scalar,
    model: str = "full",
    cell: Cell | None = None,
    surface: Surface | None = None,
) -> Expected:
    """Eq. 14 for one pulse over uniform ground, with the radar's `transmit_power_w` and `noise_temperature_k`.

    Args:
        instrument: The nominal instrument, which must be a radar.
        corrections: What to add to its values and to the reported ones. `slice_gain_db`, `agc_slope` and
            `sigma0_offset` come after the receiver's input, and do nothing here.
        track: The orbit and attitude, as from `track_at` or `circular_track`.
        pulse: One pulse; use `jax.vmap` for many.
        sigma0: Of the ground; linear. A negative one, such as a value in dB, is not `valid`.
        model: "full" or "paper".
        cell: The pulse's cell, if that is already known.
        surface: The ground on which to find the cell otherwise. None is the ellipsoid.

    Returns:
        The echo's power in each slice, the noise, SNR and Kp.
    """
    if jnp.ndim(sigma0):
        raise InputError("sigma0", f"must be one number, not of shape {jnp.shape(sigma0)}; use jax.vmap for many")
    radar = radar_of(instrument)
    cell = locate(instrument, corrections, track, pulse, model, surface=surface) if cell is None else cell
    window = window_of(instrument, cell, pulse, model)
    integrals = jnp.where(cell.valid, jnp.maximum(slice_integrals(instrument, cell, pulse), 0), 0)
    if not is_full(model):  # which takes the summed slices to hold the whole echo
        integrals *= window.integral / jnp.where(
            window.holds_echo & cell.valid, summed(radar, integrals, window.first), window.integral
        )
    constant = radar_constant_at(instrument, corrections, track, cell, pulse)
    slice_power = integrals * (sigma0 * calibration_power(instrument, corrections) / constant)
    noise = jnp.asarray(radar.slice_noise_w)
    snr = summed(radar, slice_power, window.first) / (radar.slices_summed * noise)
    kp = kp_of(kp_terms(radar, window.slices, np.inf), snr)
    return Expected(slice_power, snr, kp, noise, cell.valid & window.holds_echo & (sigma0 >= 0))


def calibration_power(instrument: Instrument, corrections: Corrections) -> Value:
    """Return Pcal in W: the transmitted power, less the calibration loop's loss."""
    radar = radar_of(instrument)
    return radar.transmit_power_w * from_decibels(-true_value(radar.loop_loss_db, corrections.loop_loss_db))
