"""One kind of evidence as a term of the loss: its sample on the device, and the compiled steps from there to rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence import KINDS
from hy2jax.fit.evidence.base import Data, Diagnosis, Observed
from hy2jax.fit.forward import ForwardModel, Predicted
from hy2jax.fit.problem import Problem
from hy2jax.fit.residuals import Weighted, weighted, whitened_residuals
from hy2jax.fit.sample import Sample
from hy2jax.model.corrections import Corrections

_COLUMNS = 16  # of a Jacobian that are whitened at a time, so that any number of unknowns share one program


class Linearisation(NamedTuple):
    """A sample's predictions and their derivatives at some corrections, with the weights that were learnt there."""

    predicted: Predicted
    observed: Observed  # whose outputs are `Weighted`
    learnt: Any  # that the predictions were made with


class Rows(NamedTuple):
    """One output's whitened residuals, on the device. Those of pulses that do not count are zero."""

    residual: Array  # (pulse,)
    by_parameter: tuple[Array, ...]  # (pulse, `_COLUMNS`) each: how much of it one prior of each unknown explains
    by_shared: Array  # (pulse, error): the same for one deviation of each shared error, in the order of their names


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
        columns, priors = (np.pad(part, (0, -len(part) % _COLUMNS)).reshape(-1, _COLUMNS) for part in (columns, priors))
        whiten = self.runtime.compile(_whitened)
        with self.runtime.scope():
            groups = [
                whiten(outputs, predicted.value, predicted.jacobian, *jax.device_put(group))
                for group in zip(columns, priors, strict=True)
            ]
        return [
            own[0]._replace(by_parameter=sum((r.by_parameter for r in own), ())) for own in zip(*groups, strict=True)
        ]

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
        rows.append(Rows(residual, (explained[:, :_COLUMNS],), explained[:, _COLUMNS:]))
    return rows


@jax.jit
def _or_earlier(predicted: Predicted, earlier: Predicted) -> Predicted:
    """A pulse that a step has lost keeps its earlier value, so that losing it does not pay."""
    valid = predicted.valid[:, None]
    value, jacobian = (
        jnp.where(valid, predicted.value, earlier.value),
        jnp.where(valid[..., None], predicted.jacobian, 0),
    )
    return predicted._replace(value=value, jacobian=jacobian)
