"""A granule's noise pulse by pulse: each beam's own record, moved by what the echoes' quiet slices show."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hy2jax.flags import Flag
from hy2jax.granule.noise.emission import REACH, WIDE, Estimator, estimator_for, scene_noise
from hy2jax.granule.prepared import Granule, Index
from hy2jax.granule.receiver.record import Record, beam_noise, powers_before_agc
from hy2jax.io.level1a import ECHO, READ_WHOLE
from hy2jax.model.antenna import STANDARD
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.parameters import PER_DB, SPEED_OF_LIGHT, Instrument, radar_of
from hy2jax.model.radiometry import Powers, is_sound
from hy2jax.threads import thread_count

_CHUNK = 65_536  # pulses
_FEWEST_SLICES = 3  # that can tell an echo's place and power from the noise
_WIDTH_SAMPLES = 256  # stretches of pulses
_NO_EVIDENCE = np.uint16(
    Flag.BAD_TIME | Flag.NO_EPHEMERIS | Flag.BAD_BEAM | Flag.NOT_AN_ECHO | Flag.BAD_SIGNAL | Flag.NO_CALIBRATION
)


def with_scene_noise(granule: Granule) -> Granule:
    """The granule with a `scene_noise`, which estimates each pulse's noise factor and its variance on first use."""
    record = granule.record
    if record is None or np.isnan(record.noise).all() or not (granule.level1a.pulse_type == ECHO).any():
        return granule
    return replace(granule, scene_noise=_SceneNoise(replace(granule, scene_noise=None), record))


class _Beam(NamedTuple):
    """What a beam's noise pulses show at each knot, and how its echoes are read."""

    ratio: np.ndarray  # of its noise to that of all beams
    per_noise: np.ndarray
    scatter: np.ndarray
    estimator: Estimator


class _Once:
    """A value that is computed by the first thread that asks for it. Its inputs are then let go."""

    def __init__(self, compute: Callable[[], np.ndarray]) -> None:
        self._held: Callable[[], np.ndarray] | np.ndarray = compute
        self._lock = threading.Lock()

    def get(self) -> np.ndarray:
        with self._lock:
            if not isinstance(self._held, np.ndarray):
                self._held = self._held()
            return self._held


@dataclass
class _SceneNoise:
    """A granule's noise factors. They are computed in fixed chunks, so none depends on which are asked for together."""

    granule: Granule
    record: Record
    kept: dict[int, _Once] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[type, tuple[Granule, Record]]:
        return type(self), (self.granule, self.record)

    def deferred(self, pulses: slice) -> Callable[[], np.ndarray]:
        """A function that gives a run of pulses' factors and variances. The powers are read now, as netCDF needs."""
        count = len(self.granule.flags)
        run = range(count)[pulses]
        chunks = {n: self._chunk(n) for n in range(run[0] // _CHUNK, run[-1] // _CHUNK + 1)}
        if count * self.granule.level1a.slice_count > READ_WHOLE:  # a long granule streams by in flat memory
            self.kept = dict(list(chunks.items())[-1:])
        return lambda: np.hstack(
            [chunk.get()[:, max(run.start - n * _CHUNK, 0) : run.stop - n * _CHUNK] for n, chunk in chunks.items()]
        )

    def __call__(self, index: Index) -> np.ndarray:
        """These pulses' noise factors and their variances, as (2, pulse)."""
        count = len(self.granule.flags)
        if isinstance(index, slice) and (run := range(count)[index]) and run.step == 1:
            self._computed(range(run[0] // _CHUNK, run[-1] // _CHUNK + 1))
            return self.deferred(index)()
        pulses = np.arange(count, dtype=np.int32)[index]
        numbers, offsets = np.divmod(np.ravel(pulses), _CHUNK)
        order, sizes = np.argsort(numbers, kind="stable"), np.bincount(numbers)
        found, groups = np.empty((2, len(order)), np.float32), np.split(order, np.cumsum(sizes))
        for number, values in self._computed(np.flatnonzero(sizes).tolist()).items():
            found[:, groups[number]] = values.take(offsets[groups[number]], axis=1)
        return found.reshape(2, *np.shape(pulses))

    @cached_property
    def beams(self) -> list[_Beam]:
        granule, record = self.granule, self.record
        data, looks = granule.level1a, float(radar_of(granule.instrument).looks)
        ratio, scatter = beam_noise(record, data.beam, granule.seconds, granule.knots.times, granule.instrument)
        estimators = [estimator_for(data.slice_count, width, looks) for width in _echo_widths(granule, record)]
        tables = (table.astype(np.float32) for table in (ratio, 1 / (ratio * record.noise), scatter))
        return list(map(_Beam, *tables, estimators))

    def _computed(self, numbers: Sequence[int]) -> dict[int, np.ndarray]:
        """The factors and variances of these chunks, by number. A few chunks are computed at a time, in threads."""
        found, threads = [], thread_count()
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, len(numbers), threads):
                found += list(pool.map(_Once.get, [self._chunk(number) for number in numbers[first : first + threads]]))
        return dict(zip(numbers, found, strict=True))

    def _chunk(self, number: int) -> _Once:
        if number not in self.kept:
            start, halo = number * _CHUNK, 2 * REACH * len(self.beams)
            span = slice(max(start - halo, 0), start + _CHUNK + halo)
            own = slice(start - span.start, start - span.start + _CHUNK)
            self.kept[number] = _Once(partial(self._noise_in, span, own, self.granule.powers(span)))
        return self.kept[number]

    def _noise_in(self, span: slice, own: slice, powers: Powers) -> np.ndarray:
        """The factors and variances, as (2, pulse), of the part `own` of a `span` of pulses with these powers."""
        granule, data = self.granule, self.granule.level1a
        power, gain = (np.asarray(values, np.float32) for values in powers)
        evidence = _shows_noise(power, gain) & (granule.flags[span] & _NO_EVIDENCE == 0)
        knots, longest = _nearest_knots(granule, span), WIDE * len(self.beams) / radar_of(granule.instrument).prf_hz
        found = np.repeat(np.array([[1], [0]], np.float32), len(gain), axis=1)
        for number, beam in enumerate(self.beams):
            index = np.flatnonzero(evidence & (data.beam[span] == number))
            if not len(index):
                continue
            knot = knots.take(index)
            level, left = np.ones(1, np.float32), beam.scatter.take(knot)
            if data.slice_count >= _FEWEST_SLICES:
                scale = np.exp(gain.take(index) * -PER_DB) * beam.per_noise.take(knot)
                shape = self.record.noise_shape[knot[::64]].mean(axis=0, dtype=np.float32)
                time = granule.seconds[span].take(index)
                gaps = np.append(False, time[1:] - time[:-1] > longest)
                level, left = scene_noise(beam.estimator, power.take(index, axis=0), scale, shape, left, gaps)
            found[0][index], found[1][index] = beam.ratio.take(knot) * level, left
        return found[:, own]


def _shows_noise(power: np.ndarray, gain: np.ndarray) -> np.ndarray | bool:
    """Whether each pulse is sound, and has no slice that is empty or a billion times weaker than another."""
    if float(power.max()) < 1e9 * float(power.min()) and power.min() > 0 and abs(gain).max() < 100:
        return True  # as all usually are, which is quicker to see
    with np.errstate(over="ignore", invalid="ignore"):
        return is_sound(Powers(power.T, gain)) & (power.max(axis=1) * np.float32(1e-9) < power.min(axis=1))


def _nearest_knots(granule: Granule, span: slice) -> np.ndarray:
    """For each pulse of the span, the index of the knot nearest to the middle of its row."""
    low, high = np.searchsorted(granule.bounds, [span.start + 1, span.stop])
    bounds = granule.bounds[low - 1 : high + 1]
    middle = (granule.seconds[bounds[:-1]] + granule.seconds[bounds[1:] - 1] + granule.knots.step) / 2
    return np.repeat(granule.knots.of(middle)[0].astype(np.intp), np.diff(np.clip(bounds, span.start, span.stop)))


def _echo_widths(granule: Granule, record: Record) -> np.ndarray:
    """The standard deviation of each beam's echo in slices, from the ratio of the powers' first two harmonics."""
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
    """The standard deviation of each beam's echo in slices, from the beamwidth and the chirp rate."""
    beams, radar = instrument.beams, radar_of(instrument)
    look, distance = np.radians(beams.look_deg), beams.reference_range_m
    incidence = np.minimum(np.arcsin(np.minimum(distance * np.sin(look) / MEAN_RADIUS, 1)) + look, 1.5)
    depth = distance * np.tan(incidence) * np.radians(beams.beamwidth_elevation_deg) * STANDARD
    return np.sqrt((2 * radar.chirp_rate_hz_per_s * depth / SPEED_OF_LIGHT / radar.slice_width_hz) ** 2 + 1 / 12)
