"""One kind of evidence as a term of the loss: its sample on the device, and the compiled steps from there to rows."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence import KINDS
from hy2jax.fit.evidence.base import Data, Diagnosis, Observed
from hy2jax.fit.forward import ForwardModel, Predicted
from hy2jax.fit.history.knots import BATCH
from hy2jax.fit.problem import Problem
from hy2jax.fit.residuals import Weighted, weighted, whitened_residuals
from hy2jax.fit.sample import Sample
from hy2jax.model.corrections import Corrections
from hy2jax.model.history import ANGLES


class Linearisation(NamedTuple):
    """A sample's predictions and their derivatives at some corrections, with the weights that were learnt there."""

    predicted: Predicted
    observed: Observed  # whose outputs are `Weighted`
    learnt: Any  # that the predictions were made with


class Rows(NamedTuple):
    """One output's whitened residuals, on the device. Those of pulses that do not count are zero."""

    residual: Array  # (pulse,)
    by_parameter: tuple[Array, ...]  # (pulse, `BATCH`) each: how much of it one prior of each unknown explains
    by_shared: Array  # (pulse, error): the same for one deviation of each shared error, in the order of their names

    @property
    def width(self) -> int:
        """The number of columns of the Jacobian."""
        return sum(part.shape[1] for part in (*self.by_parameter, self.by_shared))


class Term:
    """A kind of evidence and its sample, which is sent to the device here, once."""

    def __init__(self, problem: Problem, kind: str, sample: Sample) -> None:
        self.kind, self.evidence, self.runtime = kind, KINDS[kind], problem.request.settings.runtime
        arranged = self.evidence.arrange(problem, sample)
        self.sample = replace(sample.with_columns(arranged.columns), notes=sample.notes + arranged.notes)
        self.forward = ForwardModel(
            problem, self.sample, self.evidence.predict, arranged.constants, self.evidence.perturbation
        )
        patches = arranged.patches and arranged.patches._replace(slot=self.forward.padded(arranged.patches.slot))
        with self.runtime.scope():
            sent = jax.device_put((arranged.learnt, patches, self.forward.padded(arranged.tables)))
        self.first_learnt, patches, tables = sent
        self._data = Data(
            self.forward.pulses, self.forward.given.columns, self.forward.given.constants, None, patches, tables
        )

    def linearise(self, corrections: Corrections, learnt: Any) -> Linearisation:
        """Predict the sample at these corrections, and weight its observations anew."""
        predicted = self.forward.predict(corrections, learnt)
        with self.runtime.scope():
            observe = self.runtime.compile(_observed, kind=self.kind)
            return Linearisation(predicted, observe(self._data._replace(learnt=learnt), predicted), learnt)

    def moved(self, earlier: Linearisation, corrections: Corrections) -> Linearisation:
        """Predict the sample at other corrections, and hold the earlier observations and weights."""
        predicted = self.forward.predict(corrections, earlier.learnt, self.evidence.held(earlier.predicted))
        with self.runtime.scope():
            return earlier._replace(predicted=_or_earlier(predicted, earlier.predicted))

    def rows(self, linearisation: Linearisation, columns: np.ndarray, priors: np.ndarray) -> list[Rows]:
        """Return each output's rows, for the parameters at these `columns` of the Jacobian, in units of `priors`."""
        predicted, outputs = linearisation.predicted, linearisation.observed.outputs
        columns, priors = (np.pad(part, (0, -len(part) % BATCH)).reshape(-1, BATCH) for part in (columns, priors))
        whiten = self.runtime.compile(_whitened)
        with self.runtime.scope():
            groups = [
                whiten(outputs, predicted.value, predicted.jacobian, *jax.device_put(group))
                for group in zip(columns, priors, strict=True)
            ]
        return [
            own[0]._replace(by_parameter=sum((r.by_parameter for r in own), ())) for own in zip(*groups, strict=True)
        ]

    def by_knot(self, linearisation: Linearisation, size: int) -> list[tuple[Array, ...]]:
        """Return each output's whitened derivatives by a history, per degree, in batches of columns.

        The columns run through roll, pitch and yaw, and within each through the `size` knots of the pulse's own window.
        """
        predicted, outputs = linearisation.predicted, linearisation.observed.outputs
        whiten, items = self.runtime.compile(_whitened_by_knot), self.forward.problem.every.items
        with self.runtime.scope():
            batches = [
                whiten(
                    outputs, predicted.value, predicted.jacobian, self._knot, jax.device_put(np.array([column, first]))
                )
                for column in [items.index((key, None)) for key in ANGLES]
                for first in range(0, size, BATCH)
            ]
        return list(zip(*batches, strict=True))

    @cached_property
    def _knot(self) -> Array:
        return jax.device_put(self.forward.padded(self.sample.columns["knot"]))

    def diagnose(self, linearisation: Linearisation) -> Diagnosis:
        """Bring the last linearisation to the host, and return the evidence's account of it."""
        observed = linearisation.observed
        light = observed._replace(outputs=[part._replace(patches=None, projections=[]) for part in observed.outputs])
        found = self.forward.on_host((linearisation.predicted._replace(jacobian=None), light))
        return self.evidence.diagnose(self.forward.problem, self.sample, *found)


def _observed(data: Data, predicted: Predicted, kind: str) -> Observed:
    observed = KINDS[kind].observe(data, predicted)
    counted = [
        part._replace(
            scale=jnp.where(predicted.valid, part.scale, 0),
            mix=jnp.broadcast_to(own if part.mix is None else part.mix, predicted.value.shape),
        )
        for part, own in zip(observed.outputs, jnp.eye(predicted.value.shape[1]), strict=False)
    ]
    return observed._replace(outputs=[weighted(part) for part in counted])


def _whitened(outputs: list[Weighted], value: Array, jacobian: Array, columns: Array, priors: Array) -> list[Rows]:
    """The residual function is linear in the prediction, so it carries the model's derivatives along as tangents."""
    rows = []
    for observed in outputs:
        shared = [observed.shared_errors[name][:, None] for name in sorted(observed.shared_errors)]
        tangents = jnp.hstack([observed.of(jacobian[..., columns]) * priors, *shared])
        residual, explained = whitened_residuals(observed, value, tangents)
        rows.append(Rows(residual, (explained[:, :BATCH],), explained[:, BATCH:]))
    return rows


def _whitened_by_knot(outputs: list[Weighted], value: Array, jacobian: Array, knot: Array, batch: Array) -> list[Array]:
    """`batch` is an angle's column in the Jacobian, and the first of the knots, each of which acts as a triangle."""
    triangles = jnp.maximum(1 - abs(knot[:, None] - (batch[1] + jnp.arange(BATCH))), 0)
    return [
        whitened_residuals(own, value, own.of(jacobian[..., batch[0]])[:, None] * triangles)[1].astype(jnp.float32)
        for own in outputs
    ]


@jax.jit
def _or_earlier(predicted: Predicted, earlier: Predicted) -> Predicted:
    """A pulse that a step has lost keeps its earlier value, so that losing it does not pay."""
    valid = predicted.valid[:, None]
    value, jacobian = (
        jnp.where(valid, predicted.value, earlier.value),
        jnp.where(valid[..., None], predicted.jacobian, 0),
    )
    return predicted._replace(value=value, jacobian=jacobian)
