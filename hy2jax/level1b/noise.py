"""A granule's powers, checked and with their noise pulse by pulse, from one compiled program that all jobs share.

The host only sorts a chunk's echoes by beam. The program is in float32, as telemetry is.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.execution.runtime import Runtime, choose_runtime
from hy2jax.granule.knots import padded
from hy2jax.granule.prepared import Granule, Index
from hy2jax.granule.receiver.record import Record, beam_noise
from hy2jax.granule.widths import NO_EVIDENCE, echo_widths
from hy2jax.io.level1a import ECHO, READ_WHOLE
from hy2jax.model.emission import FEWEST_SLICES, REACH, WIDE, scene_noise
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import fusion_barrier, with_fusion_barrier
from hy2jax.model.parameters import from_decibels, of_beam, radar_of
from hy2jax.model.receiver import Powers, is_sound

_CHUNK = 65_536  # pulses


def with_scene_noise(granule: Granule, device: str | None) -> Granule:
    """The granule with a `scene_noise`, which estimates each pulse's noise factor and its variance on first use."""
    record = granule.record
    if record is None or np.isnan(record.noise).all() or not (granule.level1a.pulse_type == ECHO).any():
        return granule
    return replace(granule, scene_noise=_SceneNoise(replace(granule, scene_noise=None), record, device))


class Beams(NamedTuple):
    """What each beam's noise pulses show, and how its echoes are read."""

    ratio: Value  # (beam, knot): of its noise to that of all beams
    per_noise: Value  # (beam, knot)
    scatter: Value  # (beam, knot)
    width: Value  # (beam,): the echo's standard deviation, in slices
    looks: Value
    bounds: Value  # the least and the greatest power before the AGC that an echo can have


class Chunk(NamedTuple):
    """A fixed number of consecutive pulses, and an order that puts each beam's echoes side by side."""

    power: Value  # (pulse, slice)
    gain_db: Value
    knot: Value
    shape: Value  # (slice,): each slice's share of the noise
    beam: Value  # or the beam count for an echo that is no evidence, and one more for any other pulse
    order: Value
    place: Value  # of each pulse in that order
    gaps: Value  # in that order: how many breaks in time have come so far


def chunk_noise(beams: Beams, chunk: Chunk) -> Array:
    """Return each pulse's noise factor, its variance and trust, as (3, pulse). An impossible echo's factor is NaN."""
    count = len(beams.width)
    power, gain_db, knot, kind = _taken((chunk.power, chunk.gain_db, chunk.knot, chunk.beam), chunk.order)
    power = fusion_barrier(power.T)
    per_gain, beam = fusion_barrier((from_decibels(-gain_db), jnp.minimum(kind, count - 1).astype(np.int32)))
    total = fusion_barrier(sum(list(power)) * per_gain)
    impossible = (kind <= count) & ((total < beams.bounds[0]) | (total > beams.bounds[1]))
    evidence = fusion_barrier((kind < count) & ~impossible & _shows_noise(power, gain_db))
    ratio, per_noise, scatter = _taken([table.ravel() for table in beams[:3]], beam * beams.ratio.shape[1] + knot)
    level, variance, trust = jnp.ones_like(ratio), scatter, jnp.zeros_like(ratio)
    if len(power) >= FEWEST_SLICES:
        scale = fusion_barrier(per_gain * per_noise)
        slices = fusion_barrier(jnp.where(evidence, power * scale * (1 / chunk.shape)[:, None], 1))
        run, width = jnp.where(evidence, chunk.gaps * count + beam, -1), of_beam(beams.width, beam)
        level, variance, trust = scene_noise(slices, run, width, beams.looks, scatter)
    factor = jnp.where(impossible, jnp.nan, jnp.where(evidence, ratio * level, 1))
    variance, trust = (jnp.where(evidence, own, 0) for own in (variance, trust))
    return jnp.stack(_taken(fusion_barrier([factor, variance, trust]), chunk.place))


@with_fusion_barrier
def _taken(arrays: Any, index: Array) -> Any:
    """The elements at `index` on each array's first axis. A loop that gathers is slow, so it does nothing else."""
    index = fusion_barrier(index)
    return jax.tree.map(lambda values: values.at[index].get(mode="clip", wrap_negative_indices=False), arrays)


def _shows_noise(power: Array, gain_db: Array) -> Array:
    """Whether each pulse is sound, and has no slice that is empty or a billion times weaker than another."""
    return is_sound(Powers(power, gain_db)) & (reduce(jnp.maximum, power) * 1e-9 < reduce(jnp.minimum, power))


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
    device: str | None
    kept: dict[int, _Once] = field(default_factory=dict, repr=False)

    def __reduce__(self) -> tuple[type, tuple[Granule, Record, str | None]]:
        return type(self), (self.granule, self.record, self.device)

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
        """These pulses' noise factors, their variances and their trust, as (3, pulse)."""
        count = len(self.granule.flags)
        if isinstance(index, slice) and (run := range(count)[index]) and run.step == 1:
            self._computed(range(run[0] // _CHUNK, run[-1] // _CHUNK + 1))
            return self.deferred(index)()
        pulses = np.arange(count, dtype=np.int32)[index]
        numbers, offsets = np.divmod(np.ravel(pulses), _CHUNK)
        order, sizes = np.argsort(numbers, kind="stable"), np.bincount(numbers)
        found, groups = np.empty((3, len(order)), np.float32), np.split(order, np.cumsum(sizes))
        for number, values in self._computed(np.flatnonzero(sizes).tolist()).items():
            found[:, groups[number]] = values.take(offsets[groups[number]], axis=1)
        return found.reshape(3, *np.shape(pulses))

    @cached_property
    def _beams(self) -> Beams:
        granule, record = self.granule, self.record
        data, looks = granule.level1a, radar_of(granule.instrument).looks
        ratio, scatter = beam_noise(record, data.beam, granule.seconds, granule.knots.times, granule.instrument)
        tables = (np.ascontiguousarray(padded(table.T).T) for table in (ratio, 1 / (ratio * record.noise), scatter))
        with np.errstate(over="ignore"):
            return Beams._make(
                np.asarray(values, np.float32)
                for values in (*tables, echo_widths(granule, record), looks, data.power_bounds)
            )

    @cached_property
    def _runtime(self) -> Runtime:
        return choose_runtime(self.device, "float32")

    def _computed(self, numbers: Sequence[int]) -> dict[int, np.ndarray]:
        """The factors and variances of these chunks, by number. They come from threads, which no JAX trace reaches."""
        return dict(zip(numbers, self._runtime.stream(_Once.get, map(self._chunk, numbers)), strict=True))

    def _chunk(self, number: int) -> _Once:
        if number not in self.kept:
            start, halo = number * _CHUNK, 2 * REACH * self.granule.instrument.beam_count
            span = slice(max(start - halo, 0), start + _CHUNK + halo)
            own = slice(start - span.start, min(start + _CHUNK, len(self.granule.flags)) - span.start)
            work = partial(self._noise_in, self._beams, span, self.granule.powers(span), _CHUNK + 2 * halo)
            self.kept[number] = _Once(lambda: work(self._runtime.on_one(number))[:, own])
        return self.kept[number]

    def _noise_in(self, beams: Beams, span: slice, powers: Powers, length: int, runtime: Runtime) -> np.ndarray:
        with runtime.scope():
            return np.asarray(
                runtime.compile(chunk_noise)(beams, chunk_of(self.granule, self.record, span, powers, length))
            )


def chunk_of(granule: Granule, record: Record, span: slice, powers: Powers, length: int) -> Chunk:
    """A span of the granule's pulses with their reported `powers`, sorted by beam and padded to `length`."""
    data, count = granule.level1a, granule.instrument.beam_count
    is_evidence, knot = granule.flags[span] & NO_EVIDENCE == 0, _nearest_knots(granule, span)
    beam = np.full(length, count + 1, np.uint8)
    beam[: len(knot)] -= data.pulse_type[span] == ECHO
    np.copyto(beam[: len(knot)], data.beam[span], "unsafe", is_evidence)
    groups = [np.flatnonzero(beam == number) for number in range(count + 2)]
    order, place = np.concatenate(groups), np.empty(length, np.int32)
    place[order] = np.arange(length, dtype=np.int32)
    echoes, gaps = order[: sum(map(len, groups[:count]))], np.zeros(length, np.int32)
    time, longest = granule.seconds[span].take(echoes), WIDE * count / radar_of(granule.instrument).prf_hz
    if (after_gap := time[1:] - time[:-1] > longest).any():
        np.cumsum(after_gap, out=gaps[1 : len(echoes)])
    knots = knot[echoes[::64]]
    shape = record.noise_shape.take(knots, axis=0).mean(axis=0) if knots.size else np.ones(data.slice_count)
    with np.errstate(over="ignore"):
        power, gain_db, shape = (np.asarray(values, np.float32) for values in (*powers, shape))
    if spare := length - len(knot):
        power, gain_db, knot = (np.pad(x, [(0, spare), *[(0, 0)] * (x.ndim - 1)]) for x in (power, gain_db, knot))
    return Chunk(power, gain_db, knot, shape, beam, order.astype(np.int32), place, gaps)


def _nearest_knots(granule: Granule, span: slice) -> np.ndarray:
    """For each pulse of the span, the index of the knot nearest to the middle of its row."""
    low, high = np.searchsorted(granule.bounds, [span.start + 1, span.stop])
    bounds = granule.bounds[low - 1 : high + 1]
    middle = (granule.seconds[bounds[:-1]] + granule.seconds[bounds[1:] - 1] + granule.knots.step) / 2
    return np.repeat(granule.knots.of(middle)[0], np.diff(np.clip(bounds, span.start, span.stop)))
