"""Values that cannot be right."""

import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays.attributes import attribute
from hy2jax.io.arrays.fills import is_usual_fill
from hy2jax.io.config.instrument import built_in_name
from hy2jax.io.level1a import Level1A
from hy2jax.io.timescales import NAT, SECOND
from hy2jax.model.parameters import Instrument

_LOOKED_AT = 100_000  # pulses
_YAW_STEERING = ("HY-2C", "HY-2D")


def check_match(data: Level1A, instrument: Instrument) -> None:
    """Refuse a granule with no measurement, or with slice powers that this instrument cannot have made."""
    if data.read_power is None and not data.slice_count:
        if data.sigma0 is None and data.signal is None:
            raise InputError(data.source, "has none of the variables 'slice_power', 'sigma0' and 'signal'")
    elif instrument.radar is None:
        raise InputError(
            data.source, f"holds slice powers, but the instrument '{instrument.name}' has no [radar] table"
        )
    elif data.slice_count != instrument.radar.slice_count:
        expected = instrument.radar.slice_count
        raise InputError(data.source, f"has {data.slice_count} slices, but '{instrument.name}' has {expected}")


def check_units(data: Level1A) -> None:
    """Refuse radians that pass for degrees, and decibels that pass for linear values."""
    azimuth = data.antenna_azimuth[:_LOOKED_AT]
    steps = np.abs(np.diff(azimuth))
    if not (np.abs(azimuth) > 6.3).any() and (steps > 6.2).any() and np.mean(steps < 0.1) > 0.9:
        raise InputError(data.source, "'antenna_azimuth' wraps at 2 pi, so it is in radians; set its units to 'rad'")
    name, values = "sigma0", data.sigma0
    if data.read_power is not None:
        name, values = "slice_power", data.read_power(slice(_LOOKED_AT))[:, 0]
    values = np.zeros(0) if values is None else values[:_LOOKED_AT]
    below = values[(values < -1) & ~is_usual_fill(values)]
    if below.size > values.size / 2 and below.min() < below.max():  # a single value would be a fill
        raise InputError(data.source, f"'{name}' is mostly below -1, so it is not linear; set its units to 'dB'")


def check_clock(data: Level1A) -> None:
    """Refuse time tags that stand still while the antenna turns, as they do once rounded to seconds or to float32."""
    time, azimuth = data.time[:_LOOKED_AT], data.antenna_azimuth[:_LOOKED_AT]
    steps = np.diff(time)
    still = (steps == 0) & (time[1:] != NAT) & (np.diff(azimuth) != 0)
    if len(steps) > 100 and still.mean() > 0.6 and np.count_nonzero(steps > 0) > 1:
        tick = np.median(steps[steps > 0]) / SECOND
        if tick > 0.012:  # else it is a stretch of fills among sound times
            raise InputError(
                data.source,
                f"'time' moves in steps of {tick:.3g} s, which is too coarse for its pulses; "
                "was it rounded, or once stored as float32?",
            )


def check_attitude(data: Level1A, instrument: Instrument) -> None:
    """Warn of a granule that has no attitude although its platform steers in yaw."""
    platform = built_in_name(attribute(data.attrs, "platform")) or built_in_name(instrument.name)
    if data.attitude is None and platform in _YAW_STEERING:
        harm = "its cells may be over 1,000 km out of place"
        if data.is_located:
            harm = "its places hold, but corrections of roll, pitch, mounting and encoder act about the wrong axes"
        warn(
            data.source,
            f"has no attitude, but {platform} yaw-steers: with a yaw of zero {harm}. Give the attitude with --attitude",
        )


def bad_azimuths(azimuth: np.ndarray) -> np.ndarray | None:
    """A mask of the azimuths that are NaN or a fill such as -9999, or None if none is. Whole turns may count."""
    if -360 <= azimuth.min() <= azimuth.max() <= 720:
        return None
    within = (azimuth >= -360) & (azimuth <= 720)
    beyond = azimuth[~within & (np.abs(azimuth) < 1e9)]
    counts_turns = len(np.unique(beyond)) > max(4, len(beyond) / 4)
    return ~(np.abs(azimuth) < 1e9) if counts_turns else ~within
