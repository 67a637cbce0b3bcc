"""What every kind of evidence gives the solver: whitened residuals, and their derivatives through the forward model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.execution.runtime import Runtime
from hy2jax.fit.sample import Sample
from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.labels import Selection
from hy2jax.model.parameters import Instrument
from hy2jax.model.track import Track

_PART = 4096
LOST = 6.0  # the residual of a pulse that the corrections have turned off the Earth, so that losing one never pays


class Misfit(NamedTuple):
    """Residuals in a physical unit, for the report."""

    title: str
    value: np.ndarray
    weight: np.ndarray
    azimuth_deg: np.ndarray
    latitude: np.ndarray


@dataclass(frozen=True)
class Linear:
    """Residuals of unit variance, and their derivatives by each free parameter."""

    residual: np.ndarray
    jacobian: np.ndarray
    region: np.ndarray  # residuals of different regions have independent errors
    robust: bool  # whether outliers lose weight; an average that must stay linear says no
    misfits: list[Misfit]
    shared_errors: dict[str, np.ndarray] = field(default_factory=dict)  # the effect of one deviation of each
    settled: bool = True  # false while the term is still adapting its weights


class Term(Protocol):
    sample: Sample

    def linearise(self, corrections: Corrections) -> Linear: ...


class State(NamedTuple):
    """The model at one pulse."""

    instrument: Instrument
    corrections: Corrections
    track: Track
    pulse: Pulse
    cell: Cell


Prediction = Callable[..., tuple[Array, dict[str, Array]]]


@dataclass(frozen=True)
class Problem:
    """What is fitted, and where."""

    instrument: Instrument
    free: Selection
    model: str
    runtime: Runtime

    def predict(
        self,
        prediction: Prediction,
        corrections: Corrections,
        sample: Sample,
        columns: dict[str, np.ndarray],
        shared: Any = None,
        nuisances: int = 0,
    ) -> dict[str, np.ndarray]:
        """`prediction(state, columns, shared, nuisance, model)` for each pulse, with its gradients.

        The result holds what the function reports beside its value, and `value`, `valid`, `jacobian` (by the free
        parameters) and `by_nuisance` (by a vector of further inputs, which is zero).
        """
        common = (self.instrument, corrections, sample.padded_track, shared)
        static = {"prediction": prediction, "free": self.free, "model": self.model, "nuisances": nuisances}
        return self.runtime.map(_with_gradients, common, (sample.pulses, columns), _PART, **static)


def _with_gradients(
    common: Any, batch: Any, prediction: Prediction, free: Selection, model: str, nuisances: int
) -> Any:
    nominal, start, track, shared = common

    def one_pulse(pulse: Pulse, columns: dict[str, Array]) -> dict[str, Array]:
        def value_of(shift: Array, nuisance: Array) -> tuple[Array, dict[str, Array]]:
            instrument, corrections = free.shifted(nominal, start, shift)
            cell = locate(instrument, corrections, track, pulse, model)
            value, more = prediction(
                State(instrument, corrections, track, pulse, cell), columns, shared, nuisance, model
            )
            return value, {**more, "value": value, "valid": cell.valid & more.get("valid", True)}

        gradients, outputs = jax.grad(value_of, (0, 1), has_aux=True)(jnp.zeros(len(free)), jnp.zeros(nuisances))
        return {**outputs, "jacobian": gradients[0], "by_nuisance": gradients[1]}

    return jax.vmap(one_pulse)(*batch)


def without_common_errors(rows: np.ndarray, groupings: list[np.ndarray]) -> np.ndarray:
    """Whiten (pulse, column) rows of unit variance that also share errors within groups.

    There is one trailing column for each grouping: the effect of one deviation of its error. Those columns are used up.
    """
    for grouping in reversed(groupings):
        rows, loading, group = rows[:, :-1], rows[:, -1], np.unique(grouping, return_inverse=True)[1]
        power = np.bincount(group, loading**2)
        sums = np.column_stack([np.bincount(group, loading * column) for column in rows.T]) if len(rows) else rows
        rows = rows - loading[:, None] * (sums / (1 + power + np.sqrt(1 + power))[:, None])[group]
    return rows


def linear_from(
    rows: np.ndarray, errors: list[str], region: np.ndarray, misfits: list[Misfit], robust: bool = False
) -> Linear:
    """From the columns: residual, the Jacobian, then one for each named shared error."""
    first = rows.shape[1] - len(errors)
    return Linear(
        rows[:, 0], rows[:, 1:first], region, robust, misfits, dict(zip(errors, rows[:, first:].T, strict=True))
    )


def misfit_of(title: str, sample: Sample, value: np.ndarray, weight: np.ndarray) -> Misfit:
    return Misfit(title, value, weight, np.degrees(sample.pulses.azimuth) % 360, sample.columns["latitude"])
