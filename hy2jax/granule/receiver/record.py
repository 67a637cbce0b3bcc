"""The noise and calibration record: outliers removed, then smoothed over time."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from hy2jax.errors import InputError, warn
from hy2jax.flags import Flag
from hy2jax.granule.knots import Knots, padded
from hy2jax.granule.marks import mark
from hy2jax.io.level1a import CALIBRATION, ECHO, NOISE, Level1A
from hy2jax.model.parameters import PER_DB, Instrument, radar_of
from hy2jax.model.receiver import AgcRecord, Powers, Receiver, is_sound

NOISE_WINDOW = 45.0  # s either side, for the level of all slices together: 0.1 % on HY-2
SHAPE_WINDOW = 600.0  # for each slice's share of it, which does not follow the gain
CALIBRATION_WINDOW = 20.0
REACH = 600.0  # s from the nearest calibration or noise pulse, beyond which the record is unknown
_SCENE_CONTRAST = 0.4  # by which land may raise a noise pulse above its neighbours, or sea lower it
_FRAGMENT = 256  # pulses: so short a granule may simply have ended before its first calibration or noise pulse
_READ = 1 << 18
_ABOVE_ZERO = np.float64(300)  # dB: the smoother is for positive values


class Record(NamedTuple):
    """`model.Receiver`'s arrays, with NaN where they are unknown, and the pulses that were left out as bad."""

    noise: np.ndarray
    noise_shape: np.ndarray
    noise_pulses: np.ndarray
    calibration: np.ndarray
    rejected: np.ndarray
    noise_index: np.ndarray  # the sound noise pulses
    noise_total: np.ndarray  # and their powers
    calibration_index: np.ndarray  # the sound calibration pulses
    calibration_shape: np.ndarray  # each slice's share of their power, less the noise


def receiver_record(granule: Level1A, seconds: np.ndarray, timed: np.ndarray | None, knots: np.ndarray) -> Record:
    """The record at the times `knots`, from the pulses that are `timed` (all of them, if None)."""
    internal = (granule.pulse_type == NOISE) | (granule.pulse_type == CALIBRATION)
    index = np.flatnonzero(internal if timed is None else internal & timed)
    power = powers_before_agc(granule, index)
    time, total = seconds[index], np.einsum("ps->p", power)
    sound = np.isfinite(total)

    is_noise = _without_outliers(total, sound & (granule.pulse_type[index] == NOISE), _SCENE_CONTRAST)
    noise, count = _smoothed(time[is_noise], total[is_noise, None], NOISE_WINDOW, knots)
    shape = np.full((len(knots), power.shape[1]), np.nan)
    if is_noise.any():
        # Scaled by the smooth level, not the pulse's own sum, which would pull every share toward the same value.
        scaled = power.compress(is_noise, axis=0) / np.interp(time[is_noise], knots, noise[:, 0])[:, None]
        shape, _ = _smoothed(time[is_noise], scaled, SHAPE_WINDOW, knots, sloped=False)
        shape /= shape.sum(axis=1, keepdims=True)

    floor = np.nan_to_num(np.interp(time, knots, noise[:, 0]))
    signal = total - floor
    is_calibration = _without_outliers(
        signal, sound & (granule.pulse_type[index] == CALIBRATION) & (signal > floor / 4)
    )
    calibration, _ = _smoothed(time[is_calibration], signal[is_calibration, None], CALIBRATION_WINDOW, knots)
    rejected = index[~(is_noise | is_calibration)]
    tone = is_calibration @ np.nan_to_num(power) - floor[is_calibration].sum() / power.shape[1]
    loop = index[is_calibration], tone / tone.sum() if tone.any() else np.full(len(tone), 1 / len(tone))
    return Record(noise[:, 0], shape, count, calibration[:, 0], rejected, index[is_noise], total[is_noise], *loop)


def agc_record(record: Record, gain_db: np.ndarray, seconds: np.ndarray, knots: np.ndarray, slope: float) -> AgcRecord:
    """The internal pulses' gain settings, smoothed as their powers are. `slope` is already in `gain_db`."""
    settings = (
        _smoothed(seconds[index], gain_db[index, None] + _ABOVE_ZERO, window, knots)[0][:, 0] - _ABOVE_ZERO
        for index, window in ((record.calibration_index, CALIBRATION_WINDOW), (record.noise_index, NOISE_WINDOW))
    )
    return AgcRecord(np.array(slope), *(padded(np.nan_to_num(table)) for table in settings))


def beam_noise(
    record: Record, beam: np.ndarray, seconds: np.ndarray, knots: np.ndarray, instrument: Instrument
) -> tuple[np.ndarray, np.ndarray]:
    """Each beam's noise over that of all beams, and the relative variance that the scene gives it, both (beam, knot).

    The variance is what the noise pulses show beyond any likely speckle. A beam with none takes those of all beams.
    """
    radar = radar_of(instrument)
    time, beam = seconds[record.noise_index], beam[record.noise_index]
    relative = record.noise_total / np.interp(time, knots, record.noise)

    def level_and_scatter(own: np.ndarray | slice) -> np.ndarray:
        level = _smoothed(time[own], relative[own, None], NOISE_WINDOW, knots)[0][:, 0]
        departure = relative[own] / np.interp(time[own], knots, level) - 1
        variance, count = _smoothed(time[own], departure[:, None] ** 2, NOISE_WINDOW, knots, sloped=False)
        speckle = (1 + 2 * np.sqrt(2 / count)) / (radar.looks * radar.slice_count)
        return np.stack([level, np.maximum(variance[:, 0] - speckle, 0)])

    found = np.stack([level_and_scatter(beam == index) for index in range(instrument.beam_count)], axis=1)
    if np.isnan(found).any():
        found = np.where(np.isnan(found), level_and_scatter(slice(None))[:, None], found)
    return np.nan_to_num(found[0], nan=1.0), np.nan_to_num(found[1]).astype(np.float32)


def powers_before_agc(granule: Level1A, index: np.ndarray) -> np.ndarray:
    """The slice powers of these pulses, which are in rising order, with the AGC's gain taken out.

    A pulse whose powers are not sound has NaN in every slice.
    """
    if granule.read_power is None or granule.agc_gain is None:
        raise ValueError("a measured granule has no slice powers")
    power = np.empty((len(index), granule.slice_count))
    for start in range(0, len(granule.time), _READ):
        here = slice(*np.searchsorted(index, [start, start + _READ]))
        if here.stop > here.start:
            power[here] = granule.read_power(slice(start, start + _READ)).take(index[here] - start, axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        power *= np.exp(granule.agc_gain[index, None].astype(np.float64) * -PER_DB)
        power[~is_sound(Powers(power.T, granule.agc_gain[index]))] = np.nan
    return power


def _without_outliers(values: np.ndarray, candidates: np.ndarray, least: float = 0.1) -> np.ndarray:
    """A mask of the `candidates` whose values lie within six deviations, or the share `least`, of a running median."""
    kept = candidates.copy()
    if candidates.any():
        chosen = values[candidates]
        departure = np.abs(chosen / median_filter(chosen, 15, mode="mirror") - 1)
        kept[candidates] = departure < max(least, 6 * 1.4826 * float(np.median(departure)))
    return kept


def _smoothed(
    time: np.ndarray, values: np.ndarray, window: float, knots: np.ndarray, sloped: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """(sample, channel) values smoothed by local linear regression, at the knots; and the samples behind each knot.

    A line, unlike a mean, follows a drifting gain right to the ends of the granule.
    """
    if not len(time):
        return np.full((len(knots), values.shape[1]), np.nan), np.full(len(knots), np.nan)
    first = np.flatnonzero(np.diff(np.floor(time), prepend=-np.inf))
    count = np.diff(first, append=len(time)).astype(float)
    centre, sums = np.add.reduceat(time, first) / count, np.add.reduceat(values, first)
    x = np.cumsum(np.minimum(np.diff(centre, prepend=centre[0]), 2 * window))[:, None]  # long gaps would cost precision
    low, high = np.searchsorted(centre, centre - window), np.searchsorted(centre, centre + window, side="right")

    def in_window(terms: np.ndarray) -> np.ndarray:
        running = np.zeros((len(terms) + 1, terms.shape[1]))
        np.cumsum(terms, axis=0, out=running[1:])
        return running.take(high, axis=0) - running.take(low, axis=0)

    total = in_window(count[:, None])
    mean_x, level = in_window(count[:, None] * x) / total, in_window(sums) / total
    if sloped:
        variance = in_window(count[:, None] * x * x) / total - mean_x**2
        slope = (in_window(sums * x) / total - mean_x * level) / (variance + 4.0)  # no slope from a second or two
        level = np.maximum(level + slope * (x - mean_x), level / 2)
    smooth = np.column_stack([np.interp(knots, centre, channel) for channel in level.T])
    after = np.minimum(np.searchsorted(centre, knots), len(centre) - 1)
    smooth[np.minimum(abs(centre[after] - knots), abs(knots - centre[np.maximum(after - 1, 0)])) > REACH] = np.nan
    return smooth, np.interp(knots, centre, total[:, 0])


def screened_record(
    data: Level1A, seconds: np.ndarray, flags: np.ndarray, timed: np.ndarray | None, knots: Knots
) -> Record:
    """The receiver's record. The pulses that it rejects, or does not reach, are marked in `flags` in place."""
    record = receiver_record(data, seconds, timed, knots.times)
    mark(flags, Flag.BAD_SIGNAL, record.rejected)
    unknown = np.isnan(record.noise + record.calibration)
    if not unknown.any() or not (data.pulse_type == ECHO).any():
        return record
    lacking = [name for name in ("noise", "calibration") if np.isnan(getattr(record, name)).all()]
    if lacking:
        cause = f"has no usable {' or '.join(lacking)} pulses, so sigma0 cannot be found"
        if len(flags) > _FRAGMENT:
            raise InputError(data.source, f"{cause}; 'pulse_type' marks calibration pulses 1 and noise pulses 2")
        warn(data.source, f"{cause}; its pulses are located and flagged")
    nearby = np.convolve(unknown, np.ones(7), "same") > 0
    mark(flags, Flag.NO_CALIBRATION, nearby[knots.of(seconds)[0]] & (data.pulse_type == ECHO))
    return record


def receiver_of(record: Record) -> Receiver:
    """The record as the model takes it, with harmless stand-ins where it is unknown."""
    tables = (padded(np.where(np.isfinite(table), table, 1)) for table in record[:4])
    return Receiver(*tables)._replace(calibration_shape=record.calibration_shape)
