"""One kind of evidence as a term of the loss: its sample on the device, and the compiled steps from there to rows."""

from collections.abc import Mapping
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


class Block(NamedTuple):
    """One output's whitened rows, on the device. Those of pulses that do not count are zero.

    The Jacobian says how much of each residual is explained by a degree at each knot of the pulse's window, if there is
    a history; then by one prior of each parameter; then by one deviation of each `shared` error.
    """

    kind: str
    sample: Sample
    shared: list[str]
    residual: Array  # (pulse,)
    jacobian: tuple[Array, ...]  # (pulse, `BATCH`) each, in float32


class _Columns(NamedTuple):
    """`BATCH` columns to whiten."""

    source: Array  # in the model's Jacobian; or, past its end, among the shared errors
    unit: Array
    knot: Array  # of the window, whose triangle the column is multiplied by; -1 for none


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

    def blocks(self, linearisation: Linearisation, columns: np.ndarray, priors: np.ndarray, knots: int) -> list[Block]:
        """Return each output's rows, for the parameters at these `columns` of the Jacobian, in units of `priors`.

        `knots` is the number in a history's window, or 0. They run through roll, then pitch, then yaw.
        """
        (value, _, _, jacobian, _), whiten = linearisation.predicted, self.runtime.compile(_whitened)
        angles = [self.forward.problem.every.items.index((key, None)) for key in ANGLES]
        wanted = [(angle, 1.0, knot) for angle in angles for knot in range(knots)]
        wanted += [(column, priors[column], -1) for column in columns]
        found = []
        for observed in linearisation.observed.outputs:
            own = wanted + [(jacobian.shape[-1] + number, 1.0, -1) for number in range(len(observed.shared_errors))]
            own, parts = own + [(0, 0.0, -1)] * (-len(own) % BATCH), []
            for first in range(0, len(own), BATCH):
                with self.runtime.scope():
                    batch = jax.device_put(_Columns._make(map(np.array, zip(*own[first : first + BATCH], strict=True))))
                    residual, part = jax.block_until_ready(whiten(observed, value, jacobian, self._knot, batch))
                parts.append(part)
            found.append(Block(self.kind, self.sample, sorted(observed.shared_errors), residual, tuple(parts)))
        return found

    @cached_property
    def _knot(self) -> Array:
        return jax.device_put(self.forward.padded(self.sample.columns.get("knot", np.zeros(len(self.sample)))))

    def diagnose(self, linearisation: Linearisation) -> Diagnosis:
        """Bring the last linearisation to the host, and return the evidence's account of it."""
        observed = linearisation.observed
        light = observed._replace(outputs=[part._replace(patches=None, projections=[]) for part in observed.outputs])
        found = self.forward.on_host((linearisation.predicted._replace(jacobian=None), light))
        return self.evidence.diagnose(self.forward.problem, self.sample, *found)


def blocks_of(
    terms: Mapping[str, Term],
    linearised: Mapping[str, Linearisation],
    columns: np.ndarray,
    priors: np.ndarray,
    knots: int = 0,
) -> list[Block]:
    """Return `Term.blocks` of every kind of evidence, which are worked out side by side."""
    runtime = next(iter(terms.values())).runtime
    each = runtime.stream(lambda kind: terms[kind].blocks(linearised[kind], columns, priors, knots), terms)
    return [block for own in each for block in own]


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


def _whitened(observed: Weighted, value: Array, jacobian: Array, knot: Array, batch: _Columns) -> tuple[Array, Array]:
    """The residual function is linear in the prediction, so it carries the model's derivatives along as tangents."""
    tangents = observed.of(jacobian.take(batch.source, axis=2, mode="clip"))
    for number, name in enumerate(sorted(observed.shared_errors), jacobian.shape[2]):
        tangents = jnp.where(batch.source == number, observed.shared_errors[name][:, None], tangents)
    triangles = jnp.where(batch.knot < 0, 1, jnp.maximum(1 - abs(knot[:, None] - batch.knot), 0))
    residual, explained = whitened_residuals(observed, value, tangents * triangles * batch.unit)
    return residual, explained.astype(jnp.float32)


@jax.jit
def _or_earlier(predicted: Predicted, earlier: Predicted) -> Predicted:
    """A pulse that a step has lost keeps its earlier value, so that losing it does not pay."""
    valid = predicted.valid[:, None]
    value, jacobian = (
        jnp.where(valid, predicted.value, earlier.value),
        jnp.where(valid[..., None], predicted.jacobian, 0),
    )
    return predicted._replace(value=value, jacobian=jacobian)
