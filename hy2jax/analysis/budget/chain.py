"""One pulse's errors when the true instrument differs from the one that the processor assumes.

The processor keeps its cell, its slices and the Doppler command. The true instrument gives the mean powers.
Where `measure` reads powers that a granule holds, this predicts them, as a ratio to those of a faultless instrument.
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from hy2jax.analysis.budget.agc import through_agc
from hy2jax.analysis.budget.pulses import Sample
from hy2jax.analysis.budget.sea import Sea
from hy2jax.model import footprint as ground
from hy2jax.model.corrections import Corrections
from hy2jax.model.expectation import calibration_power, expected
from hy2jax.model.flight import falling_track
from hy2jax.model.geolocation import Cell, Pulse, coasting_pose, locate
from hy2jax.model.labels import Selection
from hy2jax.model.measurement import ProducersSigma0, measure, uncorrected
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import fusion_barrier
from hy2jax.model.parameters import PER_DB, Instrument, from_decibels, radar_of
from hy2jax.model.radiometry import nominal_of, offset_of, radar_constant_at
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track
from hy2jax.model.vector import Vector

LOWEST_DB = -60.0  # the error of a sigma0 that comes out lower than this, or negative
_MISSED = 0.1  # of their echo: slices that are left with less have missed it


Band = Literal["summed slices", "all slices", "footprint"]  # what a sigma0 is made from


class Scenario(NamedTuple):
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
    band: Band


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
    missed: Array  # the true echo has left the slices that are summed, or sigma0 comes out at or below zero


def as_assumed(scenario: Scenario, sample: Sample, plan: Plan) -> Assumed:
    """Return what the processor makes of one pulse of the instrument that it assumes."""
    instrument, corrections, scene = scenario.instrument, scenario.corrections, scenario.scene
    track, pulse = falling_track(*sample.state), sample.pulse
    cell = _cell(instrument, corrections, track, pulse, scenario.surface, plan.model)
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
        first_slice=nominal.first,
        doppler_command=nominal.doppler_command,
        holds_echo=nominal.holds_echo,
        sigma0=sigma0,
        exponent=exponent,
        in_tables=in_tables,
        integral=echo.in_band(echo.integrals),
        echo=echo.in_band(echo.per_sigma0),
        snr=quality.snr,
        kp=quality.kp,
    )
    return Assumed(cell.point, cell.latitude, cell.slant_range, cell.valid, radiometry)


def errors_of(scenario: Scenario, sample: Sample, assumed: Assumed, draw: Array, plan: Plan) -> Errors:
    """Return one pulse's errors if the truth is off by `draw`, whose order is that of `Tolerances.labels`."""
    instrument, corrections = plan.chosen.shifted(scenario.instrument, scenario.corrections, draw)
    state, pulse, faultless = sample.state, sample.pulse, assumed.radiometry
    if (deviation := sample.history_deg) is not None:
        roll, pitch, yaw = draw[len(plan.chosen) :]
        wander = Vector(deviation.x * roll, deviation.y * pitch, deviation.z * yaw)
        state = state._replace(attitude=state.attitude + wander * (jnp.pi / 180))
    track = falling_track(*state)
    cell = _cell(instrument, corrections, track, pulse, scenario.surface, plan.model)
    hits, zero = cell.valid | cell.off_surface, jnp.zeros_like(cell.slant_range)
    position = (assumed.point - cell.point) * hits
    if faultless is None:
        return Errors(zero, zero, position, hits, zero > 0)
    cell, pulse = cell._replace(valid=hits), pulse._replace(doppler_command=faultless.doppler_command)
    sigma0, slope, _ = _scene_at(scenario.scene, cell, pulse)
    echo = _echo(instrument, corrections, track, cell, pulse, faultless.first_slice, slope, plan)
    powers = echo.per_sigma0 * ((sigma0 - offset_of(instrument, corrections, pulse)) * hits)
    if "agc_slope" in plan.chosen.keys:
        error = corrections.agc_slope - scenario.corrections.agc_slope
        noise = radar_of(instrument).slice_noise_w / calibration_power(instrument, corrections)
        powers = through_agc(radar_of(instrument), echo.spectrum, powers, noise, sample.agc, error)
    if "slice_gain_db" in plan.chosen.keys:
        gains = from_decibels(corrections.slice_gain_db - scenario.corrections.slice_gain_db)
        powers *= gains / (gains * scenario.calibration_shape).sum()
    reported = echo.in_band(powers) / faultless.echo + offset_of(scenario.instrument, scenario.corrections, pulse)
    decibels = jnp.log(jnp.maximum(reported / faultless.sigma0, 10 ** (LOWEST_DB / 10))) * (1 / PER_DB)
    wind = (
        scenario.scene.speed * jnp.expm1(decibels * PER_DB / faultless.exponent)
        if isinstance(scenario.scene, Sea)
        else zero
    )
    missed = (echo.in_band(echo.integrals) < _MISSED * faultless.integral) | (reported <= 0)
    return Errors(decibels, wind, position, hits, missed | ~hits)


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
    if plan.band == "footprint":  # which holds the whole echo, even beyond the slices
        scan_offset = ground.scan_offset_of(cell, pulse, footprint)
        integrals *= ground.whole_integral(cell, footprint, scan_offset) / echo.in_band(integrals)
    constant = radar_constant_at(instrument, corrections, track, cell, pulse)
    return echo._replace(integrals=integrals / cell.beam.gain**2, per_sigma0=integrals * fusion_barrier(1 / constant))
