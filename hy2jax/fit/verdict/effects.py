"""What a change of the parameters means to a user: metres on the ground, and decibels of sigma0."""

from typing import NamedTuple

import numpy as np

from hy2jax.fit.forward import Given, Predicted, Prediction, State, predict_once
from hy2jax.fit.problem import Problem
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.solver import Solution
from hy2jax.model.corrections import Corrections
from hy2jax.model.history import ANGLES
from hy2jax.model.parameters import PER_DB


class Effects(NamedTuple):
    """Quadratic forms in a change of the parameters, which give mean squares."""

    metres: np.ndarray  # over the swath
    decibels: np.ndarray  # over the references
    shift_m: float  # rms distance from the starting cells to the fitted ones
    per_degree: np.ndarray  # rms metres, for roll, pitch and yaw

    def of(self, change: np.ndarray) -> dict[str, float]:
        """Return the rms effect of a change, by its unit."""
        forms = {"m": self.metres, "dB": self.decibels}
        return {unit: float(np.sqrt(max(change @ form @ change, 0))) for unit, form in forms.items()}

    def of_history(self, angles_deg: np.ndarray, shares: np.ndarray) -> float:
        """Return the rms metres of a history's angles, whose knots hold these shares of the swath."""
        return float(np.sqrt(shares @ angles_deg.reshape(-1, 3) ** 2 @ self.per_degree**2))


def effects_of(problem: Problem, swath: Sample, solution: Solution, columns: np.ndarray, priors: np.ndarray) -> Effects:
    """Return the forms for the parameters at these `columns` of the Jacobians, in units of these `priors`."""
    metres, shift, per_degree, decibels = np.zeros((len(columns),) * 2), 0.0, np.zeros(3), []
    if problem.request.points:
        before, after = (positions(problem, swath, given) for given in (problem.start, solution.corrections))
        valid = before.valid & after.valid
        jacobian = after.jacobian[valid][..., columns].reshape(-1, len(columns)) * priors
        metres = jacobian.T @ jacobian / max(valid.sum(), 1)
        shift, angles = _rms_apart(before, after), [problem.every.items.index((key, None)) for key in ANGLES]
        per_degree = np.sqrt(np.sum(after.jacobian[valid][..., angles] ** 2, axis=(0, 1)) / max(valid.sum(), 1))
    for kind, term in solution.terms.items():
        if term.evidence.calibrates:
            predicted, observed, _ = solution.linearised[kind]
            value, jacobian, scale = term.forward.on_host(
                (predicted.value, predicted.jacobian, observed.outputs[0].scale)
            )
            jacobian = jacobian[:, 0, columns] * priors * scale[:, None]
            decibels.append(jacobian.T @ jacobian / (np.sum((PER_DB * value[:, 0] * scale) ** 2) + 1e-300))
    return Effects(metres, np.mean(decibels, axis=0) if decibels else 0 * metres, shift, per_degree)


def positions(problem: Problem, swath: Sample, corrections: Corrections) -> Predicted:
    """Return the Earth-fixed cells of these pulses, and their derivatives."""
    return predict_once(problem, swath, corrections, _position)


def distance_between(problem: Problem, swath: Sample, ours: Corrections, other: Sample, theirs: Corrections) -> float:
    """Return the rms metres between the cells of two accounts of the same pulses, each with its own corrections."""
    return _rms_apart(positions(problem, swath, ours), positions(problem, other, theirs))


def _rms_apart(first: Predicted, second: Predicted) -> float:
    valid = first.valid & second.valid
    return float(np.sqrt(np.sum((first.value - second.value)[valid] ** 2) / max(valid.sum(), 1)))


def _position(state: State, given: Given) -> Prediction:
    return Prediction(state.cell.point.stacked())
