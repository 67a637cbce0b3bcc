"""From slice powers to sigma0, SNR and Kp."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model import antenna
from hy2jax.model import footprint as ground
from hy2jax.model.corrections import Corrections, is_cut, is_whole
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.harmonics import series
from hy2jax.model.numerics.fastmath import Value, safe_sqrt, sincos
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import Instrument, Radar, from_decibels, is_full, of_beam, radar_of, true_value
from hy2jax.model.receiver import Powers, Receiver, as_corrected, at_pulse, is_sound, subtract_noise
from hy2jax.model.shapes import PerPulse, TruthPerPulse
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track

_OUTSIDE = 1.5  # standard angles by which the echo's centre may lie beyond the outermost slice


class Window(NamedTuple):
    """The slices that are summed, and the ground that they see."""

    first: PerPulse
    integral: PerPulse  # I, in m⁻²
    slices: PerPulse  # how many equal slices the echo's power is worth
    holds_echo: TruthPerPulse


class Nominal(NamedTuple):
    """What a measured sigma0 was made with: the nominal `Window`'s values, and the two-way attenuation."""

    first: Array
    integral: Array
    holds_echo: Array
    attenuation_db: Array
    doppler_command: Array  # the pulse's own, or else the shift at the nominal cell, which is all a spacecraft knows
    reading: Value = None  # as in `Corrections`


class Backscatter(NamedTuple):
    """One pulse's radiometry. Where `valid` is false the values are finite stand-ins."""

    sigma0: PerPulse  # linear and signed
    snr: PerPulse  # linear and signed
    kp: PerPulse
    kp_terms: tuple[PerPulse, PerPulse, PerPulse]  # A, B, C
    attenuation_db: PerPulse  # two-way, as applied
    window: Window
    signal_valid: TruthPerPulse  # the powers are finite, and none is negative
    valid: TruthPerPulse


def backscatter(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    receiver: Receiver,
    pulse: Pulse,
    powers: Powers,
    model: str = "full",
    cell: Cell | None = None,
    surface: Surface | None = None,
) -> Backscatter:
    """Eq. 16 for one pulse.

    Args:
        instrument: The nominal instrument.
        corrections: What to add to its values and to the reported ones.
        track: The granule's orbit and attitude.
        receiver: The granule's noise and calibration record.
        pulse: One pulse; use `jax.vmap` for many.
        powers: What the receiver reported for it.
        model: "full" or "paper".
        cell: The pulse's cell, if that is already known.
        surface: The ground on which to find the cell otherwise. None is the ellipsoid.

    Returns:
        sigma0, SNR and Kp, with the slices that were summed.
    """
    radar = radar_of(instrument)
    cell = locate(instrument, corrections, track, pulse, model, surface=surface) if cell is None else cell
    window = window_of(instrument, cell, pulse, model)
    signal_valid = with_fusion_barrier(is_sound)(powers)
    powers, shape = as_corrected(corrections, track, receiver, pulse, powers)
    echo, noise = _summed_echo_and_noise(radar, track, receiver, pulse, powers, shape, window, signal_valid)
    attenuation_db = attenuation_of(instrument, corrections, cell, pulse)
    per_calibration = radar_constant(instrument, corrections, track, pulse, attenuation_db) / window.integral
    per_power = per_calibration / at_pulse(receiver.calibration, track, pulse)
    echo += offset_of(instrument, corrections, pulse) / per_power  # so that SNR and Kp stay those of this sigma0
    sigma0 = per_power * echo
    snr = echo / noise
    terms = kp_terms(radar, window.slices, jnp.asarray(receiver.noise_pulses)[pulse.knot], powers.noise_variance)
    valid = cell.valid & signal_valid & window.holds_echo
    return Backscatter(sigma0, snr, kp_of(terms, snr), terms, attenuation_db, window, signal_valid, valid)


@with_fusion_barrier
def _summed_echo_and_noise(
    radar: Radar,
    track: Track,
    receiver: Receiver,
    pulse: Pulse,
    powers: Powers,
    shape: Array,
    window: Window,
    sound: Array,
) -> tuple[Array, Array]:
    """`Pos`, and the noise that was taken from it. Powers that are not sound count as an SNR of 1."""
    share = summed(radar, shape, window.first)
    received = summed(radar, powers.slice_power, window.first) * from_decibels(-powers.agc_gain_db)
    echo, noise = subtract_noise(received, at_pulse(receiver.noise, track, pulse), share, powers.noise_factor)
    return jnp.where(sound, echo, noise), noise


def radar_constant(
    instrument: Instrument, corrections: Corrections, track: Track, pulse: Pulse, attenuation_db: Value
) -> Array:
    """Eq. 16's `(4π)³ La² Lw² Lf / λ²`, which turns `Pos / (Pcal I)` into sigma0."""
    radar = radar_of(instrument)
    waveguide = true_value(radar.waveguide_loss_db, corrections.waveguide_loss_db)
    loop = true_value(radar.loop_loss_db, corrections.loop_loss_db)
    losses = attenuation_db + varying_loss_db(corrections, track, pulse) + (2 * waveguide - loop)
    return from_decibels(losses) * ((4 * np.pi) ** 3 / ground.wavelength(radar) ** 2)


def radar_constant_at(
    instrument: Instrument, corrections: Corrections, track: Track, cell: Cell, pulse: Pulse
) -> Array:
    """`radar_constant` with the attenuation along the path to this cell."""
    return radar_constant(instrument, corrections, track, pulse, attenuation_of(instrument, corrections, cell, pulse))


def attenuation_of(instrument: Instrument, corrections: Corrections, cell: Cell, pulse: Pulse) -> Array:
    """The atmosphere's two-way loss along the slant path, in dB."""
    zenith = pulse.zenith_attenuation_db
    zenith = radar_of(instrument).zenith_attenuation_db if zenith is None else zenith
    return 2 * true_value(zenith, corrections.zenith_attenuation_db) / jnp.maximum(cell.cos_incidence, ground.GRAZING)


def varying_loss_db(corrections: Corrections, track: Track, pulse: Pulse) -> Array:
    """The two-way loss that varies with the antenna's azimuth (rotary joint) and with time (drift)."""
    days: Value = 0.0
    if track.day is not None:
        days = jnp.asarray(track.day)[pulse.knot] - corrections.drift_epoch_day + pulse.offset * (1 / 86_400)
    rotary = series(corrections.rotary_cos_db, corrections.rotary_sin_db, *sincos(pulse.azimuth))
    return corrections.drift_db_per_day * days + rotary


def offset_of(instrument: Instrument, corrections: Corrections, pulse: Pulse) -> Array:
    """The `sigma0_offset` of this pulse's beam, which is added to sigma0 after every factor."""
    return of_beam(jnp.broadcast_to(corrections.sigma0_offset, (instrument.beam_count,)), pulse.beam)


def nominal_of(instrument: Instrument, cell: Cell, pulse: Pulse, model: str, reading: Value = None) -> Nominal:
    """From the pulse's cell on the ellipsoid with no corrections."""
    attenuation_db = attenuation_of(instrument, Corrections(), cell, pulse._replace(zenith_attenuation_db=None))
    window = window_of(instrument, cell, pulse, model, reading=reading)
    command = ground.doppler_shift(radar_of(instrument), cell.pose.velocity.dot(cell.axes.z))
    if pulse.doppler_command is not None:
        command = jnp.where(jnp.isnan(pulse.doppler_command), command, pulse.doppler_command)
    return Nominal(window.first, window.integral, window.holds_echo & cell.valid, attenuation_db, command, reading)


def recalibrated(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    cell: Cell,
    pulse: Pulse,
    model: str,
    nominal: Nominal | None,
) -> tuple[Array, Value]:
    """The factor that corrects a sigma0 which was made with `nominal`, and whether its slices hold the true echo.

    `cell` is the pulse's true one, with the corrections and on the surface.

    An instrument that is described too roughly to put even the nominal echo in its slices, or not as a radar at all
    (`nominal` is None), has only its gains and losses corrected.
    """
    decibels = 2 * corrections.waveguide_loss_db - corrections.loop_loss_db + varying_loss_db(corrections, track, pulse)
    gain = from_decibels(-2 * of_beam(jnp.broadcast_to(corrections.gain_db, (instrument.beam_count,)), pulse.beam))
    if nominal is None:
        decibels += 2 * corrections.zenith_attenuation_db / jnp.maximum(cell.cos_incidence, ground.GRAZING)
        return from_decibels(decibels) * gain, True
    decibels += attenuation_of(instrument, corrections, cell, pulse) - nominal.attenuation_db
    window = window_of(
        instrument, cell, pulse._replace(doppler_command=nominal.doppler_command), model, nominal.first, nominal.reading
    )
    integrals = jnp.where(nominal.holds_echo, nominal.integral / window.integral, gain)
    return from_decibels(decibels) * integrals, window.holds_echo | ~nominal.holds_echo


@with_fusion_barrier
def window_of(
    instrument: Instrument, cell: Cell, pulse: Pulse, model: str, first: Array | None = None, reading: Value = None
) -> Window:
    """The choice of slices, and the fast form of I: for their ground in `full`, and for all ground in `paper`.

    `first` is the lowest of the slices, where they have already been chosen. `reading` may widen them.
    """
    radar = radar_of(instrument)
    footprint = ground.footprint_of(cell)
    echo = ground.echo_of(radar, cell, pulse, footprint)
    first = ground.first_summed_slice(radar, echo) if first is None else first
    scan_offset = (
        with_fusion_barrier(ground.scan_offset_of)(cell, pulse, footprint) if is_full(model) else jnp.zeros_like(first)
    )
    gradient = ground.log_weight_gradient(footprint)
    lines = [echo.line(ground.slice_edge(radar, first + index)) for index in range(radar.slices_summed + 1)]
    below = ground.shares_below(instrument, pulse, footprint, lines, echo.normal, scan_offset, gradient)
    holds_echo = _holds_echo(cell, lines[0], lines[-1])
    share = jnp.where(holds_echo, below[-1] - below[0], 1)
    squares = sum((high - low) ** 2 for low, high in zip(below[:-1], below[1:], strict=True))
    slices = share**2 / jnp.where(holds_echo, squares, 1)
    if not is_full(model):
        beyond = [jnp.full_like(first, antenna.REACH)]
        (share,) = ground.shares_below(instrument, pulse, footprint, beyond, echo.normal, scan_offset, gradient)
    elif reading is not None:
        edges = {-antenna.REACH: 0, antenna.REACH: radar.slice_count}
        ends = [jnp.where(is_cut(reading), echo.line(ground.slice_edge(radar, n)), far) for far, n in edges.items()]
        low, high = ground.shares_below(instrument, pulse, footprint, ends, echo.normal, scan_offset, gradient)
        holds_echo = jnp.where(is_whole(reading), _holds_echo(cell, *ends), holds_echo)
        share = jnp.where(is_whole(reading) & holds_echo, high - low, share)
    return Window(first, ground.whole_integral(cell, footprint, scan_offset) * share, slices, holds_echo)


@with_fusion_barrier
def _holds_echo(cell: Cell, low: Array, high: Array) -> Array:
    """Whether the echo's centre is between, or close to, these lines across the footprint."""
    return (low < _OUTSIDE) & (high > -_OUTSIDE) & (cell.cos_incidence > ground.GRAZING)


def summed(radar: Radar, per_slice: Value, first: Array) -> Array:
    """The sum over the summed slices, of which `first` is the lowest."""
    parts = (
        jnp.where((first <= index) & (first > index - radar.slices_summed), per_slice[index], 0)
        for index in range(radar.slice_count)
    )
    return sum((part.astype(first.dtype) for part in parts), start=jnp.zeros_like(first))


def kp_terms(
    radar: Radar, echo_slices: Value, noise_pulses: Value, noise_variance: Value = None
) -> tuple[Array, Array, Array]:
    """A, B and C of the SeaWinds form. In A the band is the echo's own, which does not fill the slices evenly."""
    per_sample = 1 / (jnp.asarray(radar.looks) * radar.slices_summed)
    return (
        1 / (echo_slices * (radar.slice_width_hz * radar.pulse_width_s)),
        2 * per_sample,
        (1 + 1 / noise_pulses) * per_sample + (0 if noise_variance is None else noise_variance),
    )


def kp_of(terms: tuple[Array, Array, Array], snr: Value) -> Array:
    """`Kp² = A + B / SNR + C / SNR²`."""
    inverse = 1 / jnp.where(abs(snr) > 1e-9, snr, 1e-9)
    return safe_sqrt(terms[0] + (terms[1] + terms[2] * inverse) * inverse)
