"""The forward model as a fit runs it: a sample is sent to the device once, and predicted there again and again.

The model is compiled for one chunk of pulses, whatever the sample's length, since it takes long to compile. The devices
take chunks in turn. The cheap programs that work on a whole sample run on the first, padded to one of a few lengths.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.execution.runtime import Runtime
from hy2jax.fit.problem import Problem
from hy2jax.fit.sample import Sample
from hy2jax.model import ellipsoid
from hy2jax.model.corrections import KEYS, Corrections
from hy2jax.model.geolocation import Cell, Pulse, coasting_pose, locate
from hy2jax.model.history import ANGLES, AttitudeHistory, history_at
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import PER_DB, Instrument, from_decibels, radar_of
from hy2jax.model.receiver import slice_gains
from hy2jax.model.track import Track

_CHUNK = 4096  # pulses in one call of the model on a CPU; a card takes `SHORTEST`
SHORTEST = 32_768  # pulses, after padding
_TRACED_CHUNK = 2048  # pulses whose intermediate values a user's derivative holds at a time


class State(NamedTuple):
    """The model at one pulse. The corrections' `slice_gain_db` are here over the gain that Pcal has had."""

    instrument: Instrument
    corrections: Corrections
    track: Track
    pulse: Pulse
    cell: Cell
    model: str


class Given(NamedTuple):
    """What a kind of evidence knows besides the model."""

    columns: dict[str, Any]  # the sample's: one pulse's values in `predict`, and all pulses' in `observe`
    constants: Any = None  # what all pulses share
    learnt: Any = None  # what the last iteration's `observe` handed on
    perturbation: Any = None  # zeros that `predict` adds to quantities by which it wants further derivatives
    calibration_shape: Value = None  # each slice's share of Pcal


class Prediction(NamedTuple):
    """What one pulse should read."""

    value: Array  # (output,)
    aux: Any = None  # whatever else `observe` needs of the pulse; it is not differentiated
    valid: Value = True


class Predicted(NamedTuple):
    """The predictions for all of a sample's pulses, and their derivatives. Padding is not `valid`."""

    value: Value  # (pulse, output)
    aux: Any
    valid: Value  # (pulse,)
    jacobian: Value  # (pulse, output, parameter), in the order of `Problem.every`
    by_perturbation: Any  # the perturbation's record, with a derivative (pulse, output) in each field


Predict = Callable[[State, Given], Prediction]


def gains_of(state: State) -> Array:
    """Return the factor by which each slice's `echo` and `noise` read too high."""
    gain_db = jnp.asarray(state.corrections.slice_gain_db)
    return from_decibels(gain_db) if gain_db.size else jnp.ones(radar_of(state.instrument).slice_count)


def padded_length(count: int, shortest: int) -> int:
    """Return the least of `shortest` times 1, 2, 3, 4, 6, 8, 9, 10 ... 16, 18, 20 and so on that holds `count` items.

    Short samples share few lengths, which saves compiling. Long ones waste at most an eighth, which saves memory.
    """
    multiple = max(-(-count // shortest), 1)
    step = 1 << max(multiple.bit_length() - (2 if multiple < 8 else 4), 0)
    return -(-multiple // step) * step * shortest


class _Chunk(NamedTuple):
    """A run of a sample's pulses, the device whose turn it is, and that device's copies of what never changes."""

    runtime: Runtime
    offset: Array  # as `_chunk_at` takes it
    track: Track
    instrument: Instrument
    given: Given


class ForwardModel:
    """A sample on the device, and the function that predicts its pulses. That must be at its module's top level."""

    def __init__(
        self, problem: Problem, sample: Sample, function: Predict, constants: Any = None, perturbation: Any = None
    ) -> None:
        self.problem, self.sample, self.function = problem, sample, function
        self.runtime = problem.request.settings.runtime
        self._size = _CHUNK if self.runtime.on_cpu else SHORTEST
        chunks, tracks = sample.chunks(self._size)
        self.length = padded_length(chunks[-1].start + self._size, SHORTEST)
        pulses = self.padded(sample.pulses)
        pulses = pulses._replace(valid=pulses.valid & (np.arange(self.length) < len(sample)))
        # Of a history, the model is handed each pulse's own angles, so that one program serves any history, or none.
        columns = {name: own for name, own in sample.columns.items() if name not in ("window", "knot")}
        columns = self.padded(columns) | {"history": np.zeros((self.length, 3), np.float32)}
        given = Given(columns, constants, None, perturbation, problem.calibration_shape)
        with self.runtime.scope():
            self.pulses, self.given, self._instrument, tracks, offsets = jax.device_put(
                (
                    pulses,
                    given,
                    problem.instrument.unnamed(),
                    tracks,
                    [np.array(chunk[:2], np.int32) for chunk in chunks],
                )
            )

        @cache
        def shared_on(own: Runtime) -> tuple[Instrument, Given]:
            return self._sent(own, (self._instrument, self.given._replace(columns={})))

        @cache
        def track_on(own: Runtime, number: int) -> Track:
            return self._sent(own, tracks[number])

        self._chunks = [
            _Chunk(own, offset, track_on(own, chunk.track), *shared_on(own))
            for own, offset, chunk in zip(map(self.runtime.on_one, range(len(chunks))), offsets, chunks, strict=True)
        ]

    def _sent(self, own: Runtime, tree: Any, back: bool = False) -> Any:
        """Return `tree` on the device of `own`, or `back` from there on the first device, which holds the sample."""
        if own.devices[0] == self.runtime.devices[0]:
            return tree
        with own.scope():
            return jax.device_put(tree, (self.runtime if back else own).devices[0])

    def predict(self, corrections: Corrections, learnt: Any = None, held: dict[str, Array] | None = None) -> Predicted:
        """Return every pulse's prediction and its derivatives, on the device. `held` replaces some of the columns."""
        runtime, name = self.runtime, f"{self.function.__module__}:{self.function.__name__}"  # which a disk can keep
        linearised = runtime.compile(_linearised, predict=name, model=self.problem.request.settings.model)
        with runtime.scope():
            corrections, learnt = jax.device_put((self.problem.with_every_key(corrections), learnt))
            if (history := corrections.attitude_history) is not None:
                held = (held or {}) | {"history": _history_at(history, *self._clock, corrections.time_s)}
                corrections = replace(corrections, attitude_history=None)

            def work(chunk: _Chunk) -> tuple[Array, Predicted]:
                own = _chunk_at(chunk.offset, self.pulses, self.given.columns | (held or {}), self._size)
                (pulses, columns), now, handed = self._sent(chunk.runtime, (own, corrections, learnt))
                given = chunk.given._replace(columns=columns, learnt=handed)
                part = jax.block_until_ready(linearised(chunk.instrument, now, chunk.track, pulses, given))
                return chunk.offset, self._sent(chunk.runtime, part, back=True)

            whole = None
            for offset, part in runtime.stream(work, self._chunks):
                whole = _with_chunk(_blank(part, self.length) if whole is None else whole, offset, part)
        assert whole is not None
        return whole

    @cached_property
    def _clock(self) -> tuple[Array, Array]:
        """Each pulse's UTC day and second, on the device."""
        return jax.device_put(self.padded(self.sample.attitude_clock(0.0)))

    def traced(self, corrections: Corrections, learnt: Any, held: dict[str, Array]) -> tuple[Array, Array]:
        """Return `predict`'s `value` and `valid` alone, as one function that JAX can transform."""
        track, model = jax.tree.map(jnp.asarray, self.sample.track), self.problem.request.settings.model

        def one_pulse(pulse: Pulse, columns: dict[str, Array]) -> tuple[Array, Array]:
            given = self.given._replace(columns=columns, learnt=learnt)
            found = _one_pulse(self.function, model, self._instrument, corrections, track, pulse, given)
            return found.value, found.valid

        count = -(-len(self.sample) // _TRACED_CHUNK) * _TRACED_CHUNK
        chunks = jax.tree.map(
            lambda values: np.asarray(values)[:count].reshape(-1, _TRACED_CHUNK, *values.shape[1:]),
            (self.pulses, self.given.columns | held),
        )
        # The loop itself keeps the two passes apart; a barrier as well would triple a Hessian's time to compile.
        value, valid = lax.map(jax.checkpoint(lambda chunk: jax.vmap(one_pulse)(*chunk), prevent_cse=False), chunks)
        padding = 0, self.length - count
        return jnp.pad(value.reshape(count, -1), (padding, (0, 0))), jnp.pad(valid.ravel(), padding)

    def padded(self, tree: Any) -> Any:
        """Return `tree` with the last row repeated in those of its arrays that have a row for each pulse."""
        rows = np.minimum(np.arange(self.length), len(self.sample) - 1)
        return jax.tree.map(lambda part: part[rows] if np.shape(part)[:1] == (len(self.sample),) else part, tree)

    def on_host(self, tree: Any) -> Any:
        """Return the arrays of `tree` as NumPy's. Those with a row for each pulse lose their padding."""
        return jax.tree.map(
            lambda values: values[: len(self.sample)] if np.shape(values)[:1] == (self.length,) else values,
            jax.device_get(tree),
        )


def predict_once(
    problem: Problem, sample: Sample, corrections: Corrections, function: Predict, *given: Any
) -> Predicted:
    """Return the predictions for a sample as NumPy arrays, for work done once. `given` is as for `ForwardModel`."""
    forward = ForwardModel(problem, sample, function, *given)
    return forward.on_host(forward.predict(corrections))


def _one_pulse(
    function: Predict,
    model: str,
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    pulse: Pulse,
    given: Given,
) -> Prediction:
    """Locate a pulse and predict it. Its ground is level, at a height looked up once, so that terrain adds no kinks."""
    own = {key: getattr(corrections, key) + given.columns["history"][axis] for axis, key in enumerate(ANGLES)}
    if np.size(gain_db := corrections.slice_gain_db):
        own["slice_gain_db"] = jnp.log(slice_gains(jnp.asarray(gain_db), given.calibration_shape)) / PER_DB
    corrections = replace(corrections, **own)
    pose, height = coasting_pose(instrument, corrections, track, pulse, model), given.columns["height"]
    cell = locate(instrument, corrections, track, pulse, model, pose)
    nearer = height / jnp.maximum(cell.cos_incidence, 0.1)
    point = cell.point - cell.axes.z * nearer
    normal = ellipsoid.surface_normal(point, height)
    cell = cell._replace(point=point, normal=normal, slant_range=cell.slant_range - nearer, height=height)
    prediction = function(State(instrument, corrections, track, pulse, cell, model), given)
    return prediction._replace(valid=cell.valid & prediction.valid)


def _linearised(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    pulses: Pulse,
    given: Given,
    predict: str,
    model: str,
) -> Predicted:
    """Predict a chunk. A pulse has few outputs, so reverse mode gives its derivatives by every correction at once."""

    def with_derivatives(pulse: Pulse, columns: dict[str, Array]) -> Predicted:
        def value_of(corrections: Corrections, perturbation: Any) -> tuple[Array, Prediction]:
            own = given._replace(columns=columns, perturbation=perturbation)
            prediction = _one_pulse(resolve_name(predict), model, instrument, corrections, track, pulse, own)
            return prediction.value, prediction

        (by_key, by_perturbation), found = jax.jacrev(value_of, (0, 1), has_aux=True)(corrections, given.perturbation)
        jacobian = jnp.concatenate([getattr(by_key, key).reshape(len(found.value), -1) for key in KEYS], axis=1)
        return Predicted(found.value, found.aux, found.valid, jacobian.astype(jnp.float32), by_perturbation)

    return jax.vmap(with_derivatives)(pulses, given.columns)


@jax.jit
def _history_at(history: AttitudeHistory, day: Array, second: Array, time_s: Array) -> Array:
    return history_at(history, day, second + time_s).astype(jnp.float32)


@partial(jax.jit, static_argnames="size")
def _chunk_at(offset: Array, pulses: Pulse, columns: dict[str, Array], size: int) -> tuple[Pulse, dict[str, Array]]:
    """`offset` is the chunk's first pulse, and the first knot of its stretch of track."""
    pulses, columns = jax.tree.map(lambda whole: lax.dynamic_slice_in_dim(whole, offset[0], size), (pulses, columns))
    return pulses._replace(knot=pulses.knot - offset[1]), columns


@partial(jax.jit, static_argnames="length")
def _blank(part: Predicted, length: int) -> Predicted:
    """Room for a whole sample: harmless copies of one pulse, none of them valid."""
    copies = jax.tree.map(lambda values: jnp.broadcast_to(values[0], (length, *values.shape[1:])), part)
    return copies._replace(valid=jnp.zeros(length, bool))


@partial(jax.jit, donate_argnums=0)
def _with_chunk(whole: Predicted, offset: Array, part: Predicted) -> Predicted:
    """A chunk that runs past its stretch of track is overwritten there by the next."""
    return jax.tree.map(lambda room, values: lax.dynamic_update_slice_in_dim(room, values, offset[0], 0), whole, part)
