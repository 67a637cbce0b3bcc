"""Measurements that cannot be right. They become NaN, which flags their pulses."""

from dataclasses import replace
from typing import Any

import numpy as np

from hy2jax.errors import InputError
from hy2jax.granule.receiver.speckle import check_speckle
from hy2jax.io.arrays.fills import is_usual_fill, outlying_fills
from hy2jax.io.level1a import CALIBRATION, ECHO, NOISE, READ_WHOLE, Level1A
from hy2jax.model.corrections import Corrections
from hy2jax.model.parameters import PER_DB, SPEED_OF_LIGHT, Instrument, radar_of

_SIGMA0 = (-1.0, 1e4)  # noise makes a weak sigma0 a little negative; and nothing on Earth is brighter than 40 dB
_GAIN_DB = (-90.0, 150.0)
_GAIN_SWING_DB = 70.0  # from its median
_UNDER_NOISE = 0.1  # an echo includes the receiver's noise, so it is never this far below it
_FASTEST = 12e3  # m/s, of anything in orbit
_DOPPLER_JUMP = 30e3  # Hz; a beam's command moves by under 10 kHz from one pulse to its next
_NEIGHBOURS = np.r_[-16:0, 1:17]
_LOOKED_AT = 100_000  # pulses
_BLOCK = 16_384  # pulses that fit the processor's cache


def screened_signals(data: Level1A, instrument: Instrument, corrections: Corrections) -> Level1A:
    """The granule with NaN for its impossible measurements, and with `agc_slope` in its gain settings.

    A variable that is impossible throughout is refused.
    """
    echo = data.pulse_type == ECHO

    def without(name: str, bad: np.ndarray | None, hint: str) -> Level1A:
        if bad is None or not bad.any():
            return data
        values = getattr(data, name)
        # Where most values are impossible and are no fills, the rest cannot be trusted either.
        wrong = values[bad & echo & ~np.isnan(values)]
        if wrong.size and (
            (bad | ~echo).all() or (wrong.size > np.count_nonzero(echo) / 2 and len(np.unique(wrong)) > 8)
        ):
            raise InputError(
                data.source, f"'{name}' is impossible throughout, typically {np.median(wrong):.6g}; {hint}"
            )
        changed: dict[str, Any] = {name: np.where(bad, np.nan, values)}
        return replace(data, **changed)

    fill = "is it an undeclared fill, or is a scale_factor or a unit missing?"
    if data.sigma0 is not None:
        data = without("sigma0", _impossible(data.sigma0, *_SIGMA0), fill)
    if data.signal is not None:
        data = without("signal", _impossible_signals(data.signal), "it holds only a fill")
    if data.agc_gain is not None:
        data = without("agc_gain", _impossible_gains(data.agc_gain), fill)
    if data.agc_gain is not None and corrections.agc_slope:
        data = replace(data, agc_gain=data.agc_gain * (1 + float(corrections.agc_slope)))
    if data.doppler_command is not None and instrument.radar is not None:
        data = without("doppler_command", _impossible_commands(data, instrument, echo), fill)
    return _with_screened_powers(data, instrument, corrections) if data.read_power else data


def _impossible(values: np.ndarray, low: float, high: float) -> np.ndarray | None:
    if low < values.min() and values.max() < min(high, 99):
        return None
    return ~((values > low) & (values <= high)) | is_usual_fill(values)


def _impossible_signals(signal: np.ndarray) -> np.ndarray | None:
    """A mask of the fills in a signal, or None. A rare 0 or negative value far under all the rest counts as one."""
    bad, low = outlying_fills(signal), signal <= 0
    if low.any() and low.mean() < 0.05 and (rest := signal[signal > 0]).size:
        least, most = np.quantile(rest, [0.001, 0.999])
        if len(np.unique(signal[low])) <= 3 and 0 < most - least < 4 * least:
            return low if bad is None else bad | low
    return bad


def _impossible_gains(gain: np.ndarray) -> np.ndarray | None:
    low, high = gain.min(), gain.max()
    if _GAIN_DB[0] < low and high < min(low + _GAIN_SWING_DB, 99):
        return None
    bad = ~((gain > _GAIN_DB[0]) & (gain < _GAIN_DB[1]))
    if (fills := outlying_fills(gain)) is not None:
        bad |= fills
    return bad if bad.all() else bad | (np.abs(gain - np.median(gain[~bad])) > _GAIN_SWING_DB)


def _impossible_commands(data: Level1A, instrument: Instrument, echo: np.ndarray) -> np.ndarray:
    """A mask of the Doppler commands beyond any orbit's shift, and of spikes and fills unlike their neighbours."""
    radar, command = radar_of(instrument), np.asarray(data.doppler_command)
    largest = (
        2 * _FASTEST * float(radar.frequency_hz) / SPEED_OF_LIGHT + radar.slice_count * float(radar.slice_width_hz) / 2
    )
    size = np.abs(command)
    bad = size > largest
    if data.time_accuracy_s:  # recovered times are too rough to say which pulses are neighbours
        return bad
    sound, small = echo & (size <= largest), np.flatnonzero(size < 1e5)
    fills = small[is_usual_fill(command.take(small))]
    lag = instrument.beam_count
    jumps, change = np.ones(len(command) + lag, bool), np.subtract(command[lag:], command[:-lag], out=size[lag:])
    np.greater(np.abs(change, out=change), _DOPPLER_JUMP, out=jumps[lag:-lag])
    sound[fills] = False
    # Each pulse at a jump is suspect, unless the jump is to a pulse whose command does not count.
    jumps[lag:-lag] &= sound[lag:] & sound[:-lag]
    spikes = np.flatnonzero(jumps[: len(command)] | jumps[lag : lag + len(command)])
    spikes = np.unique(np.clip(spikes[:, None] + lag * np.arange(-2, 3), 0, len(command) - 1))  # a spike may last
    spikes = spikes[sound[spikes]]
    for suspects, tolerance, unless_known in (
        (fills[echo[fills]], _DOPPLER_JUMP / 10, True),
        (spikes, _DOPPLER_JUMP, False),
    ):
        for start in range(0, len(suspects), _BLOCK):
            index = suspects[start : start + _BLOCK]
            departure = _from_neighbours(data, command, sound, index, tolerance)
            bad[index] = np.where(np.isnan(departure), unless_known, departure > tolerance)
    return bad


def _from_neighbours(
    data: Level1A, values: np.ndarray, sound: np.ndarray, index: np.ndarray, tolerance: float
) -> np.ndarray:
    """How far each value at `index` lies from a robust line through its beam's neighbours; NaN if they make no line."""
    around = np.clip(index[:, None] + _NEIGHBOURS, 0, len(values) - 1)
    seconds = (data.time[around] - data.time[index, None]) / 1e9
    alike = sound[around] & (data.beam[around] == data.beam[index, None]) & (np.abs(seconds) < 0.15)
    alike &= around == index[:, None] + _NEIGHBOURS
    departure = np.full(len(index), np.nan)
    if not (known := alike.sum(axis=1) >= 5).any():
        return departure
    x, y = (np.where(alike, part, np.nan)[known] for part in (seconds, values[around]))
    order = np.argsort(x, axis=1)
    x, y = np.take_along_axis(x, order, 1), np.take_along_axis(y, order, 1)
    slope = _row_medians(np.diff(y) / np.maximum(np.diff(x), 1e-9))
    level = y - slope[:, None] * x
    centre = _row_medians(level)
    straight = _row_medians(np.abs(level - centre[:, None])) < max(tolerance, _DOPPLER_JUMP / 4)
    departure[known] = np.where(straight, np.abs(values[index[known]] - centre), np.nan)
    return departure


def _row_medians(values: np.ndarray) -> np.ndarray:
    """The median of each row, leaving out NaN. `np.nanmedian` gives the same, but slowly."""
    count = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    return np.take_along_axis(np.sort(values), (count - [1, 0]) // 2, 1).mean(axis=1)


def _with_screened_powers(data: Level1A, instrument: Instrument, corrections: Corrections) -> Level1A:
    """The granule with NaN for the powers of a pulse with a fill, and with the `power_bounds` that no scene passes."""
    read, gain = data.read_power, data.agc_gain
    assert read is not None and gain is not None
    first, kind = slice(_LOOKED_AT), data.pulse_type[:_LOOKED_AT]
    power = _without_fills(data.source, read(first), len(gain) <= _LOOKED_AT)
    check_speckle(data.source, power[kind == NOISE], float(radar_of(instrument).looks))
    with np.errstate(over="ignore", invalid="ignore"):
        level = np.einsum("ps->p", power) * np.exp(gain[first] * -PER_DB)
    noise, calibration, echoes = (level[(kind == code) & (level > 0)] for code in (NOISE, CALIBRATION, ECHO))
    least, most = 0.0, np.inf
    if noise.size and calibration.size and echoes.size:
        # The bound is there for the receiver's own noise, so it is not used on a noise source that outshines the scene.
        floor, echoes = float(np.median(noise)), np.sort(echoes[:: len(echoes) // 10_000 | 1])
        least = _UNDER_NOISE * min(floor, float(echoes[len(echoes) // 4]))
        most = 100 * floor + _SIGMA0[1] * float(np.median(calibration)) * _unit_echo(instrument, corrections)
        if echoes[len(echoes) // 2] > most:
            raise InputError(
                data.source,
                "the echoes are too strong for the calibration pulses: sigma0 would be over 40 dB throughout; "
                "check 'pulse_type', 'agc_gain' and the instrument's 'loop_loss_db'",
            )

    def screened(pulses: slice) -> np.ndarray:
        return _without_fills(data.source, read(pulses))

    reader = screened if len(gain) * data.slice_count > READ_WHOLE else screened(slice(None)).__getitem__
    return replace(data, read_power=reader, power_bounds=(least, min(most, float(np.finfo(np.float32).max))))


def _without_fills(source: str, power: np.ndarray, whole: bool = False) -> np.ndarray:
    if not power.size or power.max() < 99:  # a negative power is flagged in any case
        return power
    fills = outlying_fills(power)
    bad = np.zeros(len(power), bool) if fills is None else np.asarray(fills.any(axis=1))
    if power.shape[1] > 1:  # a fill among real values of its own size shows by being in every slice
        twice = np.flatnonzero(power[:, 0] == power[:, -1])
        bad[twice] |= is_usual_fill(power[twice]).all(axis=1)
    if whole and bad.all():
        raise InputError(
            source, f"'slice_power' is impossible throughout, typically {np.nanmedian(power):.6g}; it holds only a fill"
        )
    return np.where(bad[:, None], np.nan, power) if bad.any() else power


def _unit_echo(instrument: Instrument, corrections: Corrections) -> float:
    """The rough ratio of echo to calibration power for a sigma0 of 1 in the strongest beam: eq. 16 turned round."""
    radar, beams = radar_of(instrument), instrument.beams
    solid_angle = np.radians(beams.beamwidth_elevation_deg) * np.radians(beams.beamwidth_azimuth_deg)
    gain_db = (
        2 * (np.asarray(beams.gain_db) + np.asarray(corrections.gain_db))
        + radar.loop_loss_db
        + corrections.loop_loss_db
    )
    integral = 10 ** (np.asarray(gain_db) / 10) * solid_angle / np.asarray(beams.reference_range_m) ** 2
    return float(np.max(integral) * (SPEED_OF_LIGHT / float(radar.frequency_hz)) ** 2 / (4 * np.pi) ** 3)
