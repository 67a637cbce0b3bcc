"""One pulse's errors when the true instrument differs from the one that the processor assumes.

The processor keeps its cell, its slices and the Doppler command. The true instrument gives the mean powers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hy2jax.analysis.budget.pulses import Sample
from hy2jax.analysis.budget.sea import Sea
from hy2jax.model import footprint as ground
from hy2jax.model.corrections import Corrections
from hy2jax.model.emission import FEWEST_SLICES, steady_noise
from hy2jax.model.expectation import calibration_power, expected
from hy2jax.model.flight import falling_track
from hy2jax.model.geolocation import Cell, Pulse, coasting_pose, locate
from hy2jax.model.labels import Selection
from hy2jax.model.measurement import ProducersSigma0, measure, uncorrected
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import fusion_barrier
from hy2jax.model.parameters import PER_DB, Instrument, from_decibels, is_full, radar_of
from hy2jax.model.radiometry import attenuation_of, nominal_of, offset_of, radar_constant
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track
from hy2jax.model.vector import Vector

LOWEST_DB = -60.0  # the error of a sigma0 that comes out lower than this, or negative
_MISSED = 0.1  # of their echo: slices that are left with less have missed it


class Setting(NamedTuple):
    """What all pulses and draws share."""

    instrument: Instrument
    corrections: Corrections  # less `time_s` and the attitude history, which are in each pulse's state
    scene: Sea | Value  # or one linear sigma0
    calibration_shape: Value  # each slice's share of the calibration pulse, before the slices' gains
    surface: Surface | None


class Plan(NamedTuple):
    """What shapes the compiled program."""

    chosen: Selection
    model: str
    band: str  # what a sigma0 is made from: the "summed slices", "all slices" or the whole "footprint"


class Radiometry(NamedTuple):
    """A pulse's sigma0 as the processor makes it, and what it has when nothing is wrong."""

    first_slice: Array
    doppler_command: Array
    holds_echo: Array
    sigma0: Array  # of the scene at the reported cell
    exponent: Value  # of the wind's speed in that sigma0; None on a uniform scene
    in_tables: Value  # the sea's model function reaches this incidence; None on a uniform scene
    integral: Value  # over the band, of `Echo.integrals`
    echo: Value  # `Echo.per_sigma0` in the band
    snr: Array
    kp: Array


class Assumed(NamedTuple):
    """What the processor reports for a pulse."""

    point: Vector
    latitude: Array
    slant_range: Array
    located: Array
    radiometry: Radiometry | None  # None for a passive instrument


class Errors(NamedTuple):
    """The reported values against the true ones."""

    sigma0_db: Array
    wind: Array  # m/s; zero on a uniform scene
    position: Vector  # m; zero where the true ray misses the Earth
    hits: Array  # the true ray meets the Earth
    missed: Array  # the true echo has left the slices that are summed


def as_assumed(setting: Setting, sample: Sample, plan: Plan) -> Assumed:
    """Return what the processor makes of one pulse of the instrument that it assumes."""
    instrument, corrections, scene = setting[:3]
    track, pulse = falling_track(*sample.state), sample.pulse
    cell = _cell(instrument, corrections, track, pulse, setting.surface, plan.model)
    if instrument.radar is None:
        return Assumed(cell.point, cell.latitude, cell.slant_range, cell.valid, None)
    nominal = nominal_of(instrument, cell, pulse, plan.model)
    if sample.uncorrected is not None:  # the producer chose the slices, by uncorrected pointing
        nominal = uncorrected(instrument, corrections, falling_track(*sample.uncorrected), pulse, plan.model) or nominal
        found = measure(instrument, corrections, track, cell, pulse, ProducersSigma0(1.0, nominal), plan.model)
        nominal = nominal._replace(holds_echo=nominal.holds_echo & found.valid)
    sigma0, slope, exponent = _scene_at(scene, cell, pulse)
    in_tables = scene.covers(cell.incidence) if isinstance(scene, Sea) else None
    held = pulse._replace(doppler_command=nominal.doppler_command)
    echo = _echo(instrument, corrections, track, cell, held, nominal.first, slope, plan)
    quality = expected(instrument, corrections, track, pulse, sigma0, plan.model, cell)
    radiometry = Radiometry(
        *(nominal.first, nominal.doppler_command, nominal.holds_echo, sigma0, exponent, in_tables),
        *(echo.in_band(echo.integrals), echo.in_band(echo.per_sigma0), quality.snr, quality.kp),
    )
    return Assumed(cell.point, cell.latitude, cell.slant_range, cell.valid, radiometry)


def errors_of(setting: Setting, sample: Sample, assumed: Assumed, draw: Array, plan: Plan) -> Errors:
    """Return one pulse's errors if the truth is off by `draw`, whose order is that of `Tolerances.labels`."""
    instrument, corrections = plan.chosen.shifted(setting.instrument, setting.corrections, draw)
    state, pulse, own = sample.state, sample.pulse, assumed.radiometry
    if (deviation := sample.history_deg) is not None:
        wander = Vector(deviation.x * draw[-3], deviation.y * draw[-2], deviation.z * draw[-1])
        state = state._replace(attitude=state.attitude + wander * (jnp.pi / 180))
    track = falling_track(*state)
    cell = _cell(instrument, corrections, track, pulse, setting.surface, plan.model)
    hits, zero = cell.valid | cell.off_surface, jnp.zeros_like(cell.slant_range)
    position = (assumed.point - cell.point) * hits
    if own is None:
        return Errors(zero, zero, position, hits, zero > 0)
    cell, pulse = cell._replace(valid=hits), pulse._replace(doppler_command=own.doppler_command)
    sigma0, slope, _ = _scene_at(setting.scene, cell, pulse)
    echo = _echo(instrument, corrections, track, cell, pulse, own.first_slice, slope, plan)
    powers = echo.per_sigma0 * ((sigma0 - offset_of(instrument, corrections, pulse)) * hits)
    if "agc_slope" in plan.chosen.keys:
        error = corrections.agc_slope - setting.corrections.agc_slope
        noise = radar_of(instrument).slice_noise_w / calibration_power(instrument, corrections)
        powers = _through_agc(instrument, echo, powers, noise, sample.agc_db, error)
    if "slice_gain_db" in plan.chosen.keys:
        gains = from_decibels(corrections.slice_gain_db - setting.corrections.slice_gain_db)
        powers *= gains / (gains * setting.calibration_shape).sum()
    reported = echo.in_band(powers) / own.echo + offset_of(*setting[:2], pulse)
    decibels = jnp.log(jnp.maximum(reported / own.sigma0, 10 ** (LOWEST_DB / 10))) * (1 / PER_DB)
    wind = setting.scene.speed * jnp.expm1(decibels * PER_DB / own.exponent) if isinstance(setting.scene, Sea) else zero
    return Errors(decibels, wind, position, hits, ~hits | (echo.in_band(echo.integrals) < _MISSED * own.integral))


def _cell(
    instrument: Instrument, corrections: Corrections, track: Track, pulse: Pulse, surface: Surface | None, model: str
) -> Cell:
    pose = coasting_pose(instrument, corrections, track, pulse, model)
    return locate(instrument, corrections, track, pulse, model, pose, surface)


def _scene_at(scene: Sea | Value, cell: Cell, pulse: Pulse) -> tuple[Value, Value, Value]:
    """The scene's sigma0, its slope in incidence and its exponent in wind speed. Only a sea has the last two."""
    return scene.at(pulse.beam, cell.incidence) if isinstance(scene, Sea) else (scene, None, None)


class Echo(NamedTuple):
    """A pulse's echo in each slice, and the band of them that a sigma0 is made from."""

    integrals: Array  # (slice,): I, over the square of the beam's gain
    per_sigma0: Array  # (slice,): the echo over Pcal, for a sigma0 of 1
    band: Array  # (slice,): true in the band
    spectrum: ground.Echo

    def in_band(self, values: Array) -> Array:
        parts = jnp.where(self.band, values, 0)
        return sum((parts[index] for index in range(1, len(parts))), start=parts[0])


def _echo(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    cell: Cell,
    pulse: Pulse,
    first: Array,
    slope: Value,
    plan: Plan,
) -> Echo:
    radar, footprint = radar_of(instrument), ground.footprint_of(cell)
    index = jnp.arange(radar.slice_count)
    band = (plan.band != "summed slices") | ((first <= index) & (index < first + radar.slices_summed))
    integrals = fusion_barrier(jnp.maximum(ground.slice_integrals(instrument, cell, pulse, slope), 1e-25))
    echo = Echo(integrals, integrals, band, ground.echo_of(radar, cell, pulse, footprint))
    if plan.band == "footprint" or not is_full(plan.model):  # the band is taken to hold the whole echo
        scan_offset = ground.scan_offset_of(cell, pulse, footprint) if is_full(plan.model) else 0.0
        integrals *= ground.whole_integral(cell, footprint, scan_offset) / echo.in_band(integrals)
    constant = radar_constant(
        instrument, corrections, track, pulse, attenuation_of(instrument, corrections, cell, pulse)
    )
    return echo._replace(integrals=integrals / cell.beam.gain**2, per_sigma0=integrals * fusion_barrier(1 / constant))


def _through_agc(
    instrument: Instrument, echo: Echo, powers: Array, noise: Array, settings_db: Value, slope_error: Array
) -> Array:
    """Each slice's echo over Pcal as the processor finds it, if each dB of the AGC is off by `slope_error`.

    That error changes the echo against the calibration pulse, and the noise under the echo against the noise pulses.
    The processor corrects the second where the quiet slices show it clearly. Without a granule's `settings_db`, the
    AGC is assumed to bring every pulse to one level.
    """
    radar = radar_of(instrument)
    if settings_db is None:
        floor = noise * radar.slice_count
        settings_db = [jnp.log((1 + floor) / (own + floor)) * (1 / PER_DB) for own in (abs(powers).sum(), 0)]
    with_echo, with_noise = fusion_barrier([from_decibels(slope_error * own) for own in settings_db])
    received, subtracted = (powers + noise) * with_echo, noise * with_noise
    if radar.slice_count >= FEWEST_SLICES:
        centre = echo.spectrum.centre / radar.slice_width_hz + (radar.slice_count - 1) / 2
        width = jnp.sqrt((echo.spectrum.spread / radar.slice_width_hz) ** 2 + 1 / 12)
        subtracted *= steady_noise(*fusion_barrier((received / subtracted, centre, width)), radar.looks)
    return received - subtracted
