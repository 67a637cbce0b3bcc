"""How wide each beam's echo is in the receiver's band, which the estimate of the scene's noise must know."""

import numpy as np

from hy2jax.flags import Flag
from hy2jax.granule.prepared import Granule
from hy2jax.granule.receiver.record import Record, powers_before_agc
from hy2jax.model.antenna import STANDARD
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.emission import WIDE
from hy2jax.model.parameters import SPEED_OF_LIGHT, Instrument, radar_of

NO_EVIDENCE = np.uint16(
    Flag.BAD_TIME | Flag.NO_EPHEMERIS | Flag.BAD_BEAM | Flag.NOT_AN_ECHO | Flag.BAD_SIGNAL | Flag.NO_CALIBRATION
)  # a pulse with any of these says nothing of the scene
_WIDTH_SAMPLES = 256  # stretches of pulses


def echo_widths(granule: Granule, record: Record) -> np.ndarray:
    """The standard deviation of each beam's echo in slices, from the ratio of the powers' first two harmonics."""
    data, widths = granule.level1a, _nominal_widths(granule.instrument)
    count, length = data.slice_count, 4 * WIDE
    if count < 5 or len(granule.flags) < length:
        return widths
    starts = np.unique(np.linspace(0, len(granule.flags) // length - 1, _WIDTH_SAMPLES).astype(int)) * length
    index = starts[:, None] + np.arange(length)
    knot = granule.knots.of(granule.seconds[starts])[0]
    noise = (record.noise[knot, None] * record.noise_shape[knot])[:, None]
    power = powers_before_agc(data, index.ravel()).reshape(*index.shape, count)
    total, power = np.einsum("...s->...", power), power / noise
    sound = (
        (granule.flags[index] & NO_EVIDENCE == 0) & (total >= data.power_bounds[0]) & (total <= data.power_bounds[1])
    )
    for beam, nominal in enumerate(widths):
        own = sound & (data.beam[index] == beam)
        first, second = abs(np.fft.rfft(np.where(own[..., None], power, 0).sum(axis=1))[:, 1:3]).T
        clear = first > 8 * np.sqrt(own.sum(axis=1) * count / radar_of(granule.instrument).looks)
        if clear.sum() >= 8:
            fall = np.clip(np.median(second[clear] / first[clear]), 1e-3, 1)
            widths[beam] = np.clip(count / np.pi * np.sqrt(-np.log(fall) / 6), 0.8 * nominal, 2 * nominal)
    return widths


def _nominal_widths(instrument: Instrument) -> np.ndarray:
    """The standard deviation of each beam's echo in slices, from the beamwidth and the chirp rate."""
    beams, radar = instrument.beams, radar_of(instrument)
    look, distance = np.radians(beams.look_deg), beams.reference_range_m
    incidence = np.minimum(np.arcsin(np.minimum(distance * np.sin(look) / MEAN_RADIUS, 1)) + look, 1.5)
    depth = distance * np.tan(incidence) * np.radians(beams.beamwidth_elevation_deg) * STANDARD
    return np.sqrt((2 * radar.chirp_rate_hz_per_s * depth / SPEED_OF_LIGHT / radar.slice_width_hz) ** 2 + 1 / 12)
