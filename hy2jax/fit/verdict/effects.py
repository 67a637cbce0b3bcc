"""What a change of the parameters means to a user: metres on the ground, and decibels of sigma0."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hy2jax.fit.evidence import KINDS
from hy2jax.fit.evidence.base import Weighed
from hy2jax.fit.problem import Prediction, Problem, State
from hy2jax.fit.sample import Sample
from hy2jax.model.corrections import Corrections
from hy2jax.model.parameters import PER_DB


class Effects(NamedTuple):
    """Quadratic forms in a change of every parameter, which give mean squares."""

    metres: np.ndarray  # over the swath
    decibels: np.ndarray  # over the references
    shift_m: float  # rms distance from the starting cells to the fitted ones

    def of(self, change: np.ndarray) -> dict[str, float]:
        """The rms effect, by its unit."""
        forms = {"m": self.metres, "dB": self.decibels}
        return {unit: float(np.sqrt(max(change @ form @ change, 0))) for unit, form in forms.items()}


def effects_of(problem: Problem, swath: Sample, fitted: Corrections, weighed: Mapping[str, Weighed]) -> Effects:
    metres, shift = np.zeros((len(problem.every),) * 2), 0.0
    if problem.request.points:
        before, after = (problem.predict(Prediction(_place, {}), at, swath) for at in (problem.start, fitted))
        valid = before["valid"] & after["valid"]
        jacobian = after["jacobian"][valid].reshape(-1, len(metres)).astype(float)
        metres = jacobian.T @ jacobian / max(valid.sum(), 1)
        shift = float(np.sqrt(np.sum((after["value"] - before["value"])[valid] ** 2) / max(valid.sum(), 1)))
    forms = [_in_decibels(each) for kind, each in weighed.items() if KINDS[kind].calibrates]
    return Effects(metres, np.mean(forms, axis=0) if forms else 0 * metres, shift)


def _in_decibels(weighed: Weighed) -> np.ndarray:
    scale = weighed.residuals[0].scale
    jacobian = weighed.at["jacobian"][:, 0] * scale[:, None]
    return jacobian.T @ jacobian / (np.sum((PER_DB * weighed.at["value"][:, 0] * scale) ** 2) + 1e-300)


def _place(state: State, *_: Any) -> tuple[Array, dict[str, Array]]:
    return state.cell.point.stacked(), {}
