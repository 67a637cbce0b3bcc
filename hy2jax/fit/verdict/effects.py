"""What a change of the parameters means to a user: metres on the ground, and decibels of sigma0."""

from typing import NamedTuple

import numpy as np

from hy2jax.fit.forward import ForwardModel, Given, Prediction, State
from hy2jax.fit.problem import Problem
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.solver import Solution
from hy2jax.model.parameters import PER_DB


class Effects(NamedTuple):
    """Quadratic forms in a change of the parameters, which give mean squares."""

    metres: np.ndarray  # over the swath
    decibels: np.ndarray  # over the references
    shift_m: float  # rms distance from the starting cells to the fitted ones

    def of(self, change: np.ndarray) -> dict[str, float]:
        """Return the rms effect of a change, by its unit."""
        forms = {"m": self.metres, "dB": self.decibels}
        return {unit: float(np.sqrt(max(change @ form @ change, 0))) for unit, form in forms.items()}


def effects_of(problem: Problem, swath: Sample, solution: Solution, columns: np.ndarray, priors: np.ndarray) -> Effects:
    """Return the forms for the parameters at these `columns` of the Jacobians, in units of these `priors`."""
    metres, shift, decibels = np.zeros((len(columns),) * 2), 0.0, []
    if problem.request.points:
        forward = ForwardModel(problem, swath, _position)
        before, after = (forward.on_host(forward.predict(given)) for given in (problem.start, solution.corrections))
        valid = before.valid & after.valid
        jacobian = after.jacobian[valid][..., columns].reshape(-1, len(columns)) * priors
        metres = jacobian.T @ jacobian / max(valid.sum(), 1)
        shift = float(np.sqrt(np.sum((after.value - before.value)[valid] ** 2) / max(valid.sum(), 1)))
    for kind, term in solution.terms.items():
        if term.evidence.calibrates:
            predicted, observed, _ = solution.linearised[kind]
            value, jacobian, scale = term.forward.on_host(
                (predicted.value, predicted.jacobian, observed.outputs[0].scale)
            )
            jacobian = jacobian[:, 0, columns] * priors * scale[:, None]
            decibels.append(jacobian.T @ jacobian / (np.sum((PER_DB * value[:, 0] * scale) ** 2) + 1e-300))
    return Effects(metres, np.mean(decibels, axis=0) if decibels else 0 * metres, shift)


def _position(state: State, given: Given) -> Prediction:
    return Prediction(state.cell.point.stacked())
