"""The forward model as a fit runs it: one pulse's prediction, and its derivatives by every correction at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.request import Request
from hy2jax.fit.sample import Sample
from hy2jax.io.outputs.level1b import Columns
from hy2jax.level1b.landmap import land_map
from hy2jax.model import ellipsoid
from hy2jax.model.corrections import KEYS, Corrections, keys
from hy2jax.model.geolocation import Cell, Pulse, coasting_pose, locate
from hy2jax.model.labels import Selection, with_room_for
from hy2jax.model.land import LandMap
from hy2jax.model.parameters import Instrument
from hy2jax.model.track import Track

_PART = 4096  # pulses in one call of compiled code


class State(NamedTuple):
    """The model at one pulse."""

    instrument: Instrument
    corrections: Corrections
    track: Track
    pulse: Pulse
    cell: Cell
    model: str


class Prediction(NamedTuple):
    """`function(state, columns, shared, nudge)` gives a vector of what one pulse should read, and a dict of asides.

    `columns` are the pulse's own data, and `shared` is the same for all. `nudge` is `nudges` zeros: further inputs, by
    which the derivatives are wanted too. An aside named `valid` says whether the pulse counts. The function must stand
    at the top level of its module.
    """

    function: Callable[..., tuple[Array, dict[str, Array]]]
    columns: Columns
    shared: Any = None
    nudges: int = 0


@dataclass(frozen=True)
class Problem:
    """What every kind of evidence knows about a fit."""

    request: Request
    instrument: Instrument
    start: Corrections
    size: tuple[float, float]  # the least and greatest standard deviation of the footprints, m
    has_surface: bool
    middle_day: np.ndarray  # of the data, since 2000

    def with_every_key(self, corrections: Corrections) -> Corrections:
        """The same corrections in one shape, whatever is free, so that all fits share their compiled code."""
        if not self.start.drift_epoch_day and not self.start.drift_db_per_day:
            corrections = replace(corrections, drift_epoch_day=self.middle_day)
        return with_room_for(corrections, keys(shape="harmonics"))

    @cached_property
    def every(self) -> Selection:
        """The parameters along the last axis of a Jacobian."""
        held = self.with_every_key(self.start)
        shapes = {key: np.shape(getattr(held, key)) for key in KEYS}
        return Selection(tuple((key, at) for key in KEYS for at in (range(*shapes[key]) if shapes[key] else [None])))

    @cached_property
    def land(self) -> LandMap:
        return land_map(self.request.settings.land_mask, self.size)

    def predict(self, prediction: Prediction, corrections: Corrections, sample: Sample) -> Columns:
        """The asides, and `value` (pulse, output), `valid`, `jacobian` and `by_nudge` (pulse, output, any)."""
        runtime = self.request.settings.runtime
        name = f"{prediction.function.__module__}:{prediction.function.__name__}"  # which the disk cache can keep
        kernel = runtime.compile(
            _with_gradients, predicted=name, nudges=prediction.nudges, model=self.request.settings.model
        )
        with runtime.scope():
            common = jax.device_put((self.instrument.unnamed(), self.with_every_key(corrections), prediction.shared))
        columns = prediction.columns | {"height": sample.columns["height"]}

        def work(part: tuple[slice, int, Track]) -> Columns:
            own, first_knot, track = part
            index = np.minimum(np.arange(own.start, own.start + _PART), own.stop - 1)
            pulses, data = jax.tree.map(lambda values: values[index], (sample.pulses, columns))
            found = kernel(*common, track, pulses._replace(knot=pulses.knot - np.int32(first_knot)), data)
            return {name: np.asarray(values)[: own.stop - own.start] for name, values in found.items()}

        return _joined(len(sample), runtime.stream(work, sample.parts(_PART)))


def state_of(
    instrument: Instrument, corrections: Corrections, track: Track, pulse: Pulse, height: Array, model: str
) -> State:
    """With the cell on level ground at a `height` that was looked up once, so that the terrain adds no kinks."""
    pose = coasting_pose(instrument, corrections, track, pulse, model)
    cell = locate(instrument, corrections, track, pulse, model, pose)
    nearer = height / jnp.maximum(cell.cos_incidence, 0.1)
    point = cell.point - cell.axes.z * nearer
    normal = ellipsoid.surface_normal(point, height)
    cell = cell._replace(point=point, normal=normal, slant_range=cell.slant_range - nearer, height=height)
    return State(instrument, corrections, track, pulse, cell, model)


def _with_gradients(
    instrument: Instrument,
    corrections: Corrections,
    shared: Any,
    track: Track,
    pulses: Pulse,
    columns: dict[str, Array],
    predicted: str,
    nudges: int,
    model: str,
) -> dict[str, Array]:
    def one_pulse(pulse: Pulse, own: dict[str, Array]) -> dict[str, Array]:
        def value_of(corrections: Corrections, nudge: Array) -> tuple[Array, dict[str, Array]]:
            state = state_of(instrument, corrections, track, pulse, own["height"], model)
            value, asides = resolve_name(predicted)(state, own, shared, nudge)
            return value, {**asides, "value": value, "valid": state.cell.valid & asides.get("valid", True)}

        (by_key, by_nudge), found = jax.jacrev(value_of, (0, 1), has_aux=True)(corrections, jnp.zeros(nudges))
        jacobian = jnp.concatenate([getattr(by_key, key).reshape(len(by_nudge), -1) for key in KEYS], axis=1)
        return {**found, "jacobian": jacobian.astype(jnp.float32), "by_nudge": by_nudge}

    return jax.vmap(one_pulse)(pulses, columns)


def _joined(count: int, parts: Iterator[Columns]) -> Columns:
    whole: Columns = {}
    done = 0
    for part in parts:
        for name, values in part.items():
            if name not in whole:
                whole[name] = np.empty((count, *values.shape[1:]), values.dtype)
            whole[name][done : done + len(values)] = values
        done += len(part["valid"])
    return whole
