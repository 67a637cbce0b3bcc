"""A granule's noise pulse by pulse: each beam's own record, moved by what the echoes' quiet slices show."""

from dataclasses import replace

import numpy as np

from hy2jax.execution.runtime import Runtime
from hy2jax.flags import Flag
from hy2jax.granule.emission import REACH, WIDE, estimator_for, scene_noise
from hy2jax.granule.prepared import Granule
from hy2jax.granule.receiver import Record, beam_noise, powers_before_agc
from hy2jax.io.level1a import ECHO
from hy2jax.model.antenna import STANDARD
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.parameters import PER_DB, SPEED_OF_LIGHT, Instrument, radar_of
from hy2jax.model.radiometry import Powers

_BLOCK = 65_536  # pulses
_FEWEST_SLICES = 3  # that can tell an echo's place and power from the noise
_WIDTH_SAMPLES = 256  # stretches of pulses
_NO_EVIDENCE = np.uint16(
    Flag.BAD_TIME | Flag.NO_EPHEMERIS | Flag.BAD_BEAM | Flag.NOT_AN_ECHO | Flag.BAD_SIGNAL | Flag.NO_CALIBRATION
)


def with_scene_noise(granule: Granule, runtime: Runtime) -> Granule:
    """With each pulse's `noise_factor` and `noise_variance`."""
    record, data = granule.record, granule.level1a
    if record is None or np.isnan(record.noise).all() or not (data.pulse_type == ECHO).any():
        return granule
    radar, beams, count = radar_of(granule.instrument), granule.instrument.beam_count, len(granule.flags)
    ratio, scatter = beam_noise(record, data.beam, granule.seconds, granule.knots.times, granule.instrument)
    per_noise = (1 / (ratio * record.noise)).astype(np.float32)
    estimators = [estimator_for(data.slice_count, width, float(radar.looks)) for width in _echo_widths(granule, record)]
    knots, halo = _nearest_knots(granule), 2 * REACH * beams
    factor, variance = np.empty((2, count), np.float32)

    def work(item: tuple[slice, Powers]) -> tuple[slice, np.ndarray]:
        span, powers = item
        power, gain = (np.asarray(values, np.float32) for values in powers[:2])
        evidence = _is_sound(power, gain) & (granule.flags[span] & _NO_EVIDENCE == 0)
        found = np.repeat(np.array([[1], [0]], np.float32), len(gain), axis=1)
        for beam, estimator in enumerate(estimators):
            index = np.flatnonzero(evidence & (data.beam[span] == beam))
            if not len(index):
                continue
            knot = knots[span].take(index)
            level, left = np.ones(1, np.float32), scatter[beam].take(knot)
            if data.slice_count >= _FEWEST_SLICES:
                scale = np.exp(gain.take(index) * -PER_DB) * per_noise[beam].take(knot)
                shape = record.noise_shape[knot[::64]].mean(axis=0, dtype=np.float32)
                time = granule.seconds[span].take(index)
                gaps = np.append(False, time[1:] - time[:-1] > WIDE * beams / radar.prf_hz)
                level, left = scene_noise(estimator, power.take(index, axis=0), scale, shape, left, gaps)
            found[0][index], found[1][index] = ratio[beam].take(knot) * level, left
        return span, found

    starts = range(0, count, _BLOCK)
    spans = (slice(max(start - halo, 0), start + _BLOCK + halo) for start in starts)
    for start, (span, found) in zip(
        starts, runtime.stream(work, ((span, granule.powers(span)) for span in spans)), strict=True
    ):
        factor[start : start + _BLOCK], variance[start : start + _BLOCK] = found[:, start - span.start :][:, :_BLOCK]
    return replace(granule, noise_factor=factor, noise_variance=variance)


def _is_sound(power: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Whether every slice has some power, and none has so much that it must be a fill."""
    sound = abs(gain) < 300
    if not 0 < power.min() <= power.max() <= 1e9 * power.min():
        least, most = power.min(axis=1), power.max(axis=1)
        sound &= (least > 0) & (most * np.float32(1e-9) < least)
    return sound


def _nearest_knots(granule: Granule) -> np.ndarray:
    """Each pulse's, by the middle of its row."""
    first, last = granule.seconds[granule.bounds[:-1]], granule.seconds[granule.bounds[1:] - 1]
    return np.repeat(granule.knots.of((first + last + granule.knots.step) / 2)[0], np.diff(granule.bounds))


def _echo_widths(granule: Granule, record: Record) -> np.ndarray:
    """Each beam's echo's standard deviation in slices, from the fall between two harmonics of its powers."""
    data, widths = granule.level1a, _nominal_widths(granule.instrument)
    count, length = data.slice_count, 4 * WIDE
    if count < 5 or len(granule.flags) < length:
        return widths
    starts = np.unique(np.linspace(0, len(granule.flags) // length - 1, _WIDTH_SAMPLES).astype(int)) * length
    index = starts[:, None] + np.arange(length)
    knot = granule.knots.of(granule.seconds[starts])[0]
    noise = (record.noise[knot, None] * record.noise_shape[knot])[:, None]
    power = powers_before_agc(data, index.ravel()).reshape(*index.shape, count) / noise
    sound = (granule.flags[index] & _NO_EVIDENCE == 0) & np.isfinite(power).all(axis=2)
    for beam, nominal in enumerate(widths):
        own = sound & (data.beam[index] == beam)
        first, second = abs(np.fft.rfft(np.where(own[..., None], power, 0).sum(axis=1))[:, 1:3]).T
        clear = first > 8 * np.sqrt(own.sum(axis=1) * count / radar_of(granule.instrument).looks)
        if clear.sum() >= 8:
            fall = np.clip(np.median(second[clear] / first[clear]), 1e-3, 1)
            widths[beam] = np.clip(count / np.pi * np.sqrt(-np.log(fall) / 6), 0.8 * nominal, 2 * nominal)
    return widths


def _nominal_widths(instrument: Instrument) -> np.ndarray:
    beams, radar = instrument.beams, radar_of(instrument)
    look, distance = np.radians(beams.look_deg), beams.reference_range_m
    incidence = np.minimum(np.arcsin(np.minimum(distance * np.sin(look) / MEAN_RADIUS, 1)) + look, 1.5)
    depth = distance * np.tan(incidence) * np.radians(beams.beamwidth_elevation_deg) * STANDARD
    return np.sqrt((2 * radar.chirp_rate_hz_per_s * depth / SPEED_OF_LIGHT / radar.slice_width_hz) ** 2 + 1 / 12)
