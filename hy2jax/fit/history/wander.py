"""The prior of a history: each angle is a second-order autoregression, whose sizes and time scales are learnt.

Angles are in degrees, and run knot by knot as roll, pitch, yaw.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hy2jax.fit.history.knots import Knots
from hy2jax.model.history import AttitudeHistory

_USUAL = np.log([0.03, 0.03, 0.01, 400.0, 60.0])  # assumed: the middle of the hyperprior of `Wander.logarithms`,
_SPREAD = 1.5  # and its standard deviation
_JUMP = 3.0  # standard deviations of an innovation, beyond which it counts as a jump


class Wander(NamedTuple):
    """What is learnt about how the attitude's error behaves."""

    logarithms: np.ndarray = _USUAL  # of the rms of roll, pitch and yaw; and of two time scales, in seconds
    trust: np.ndarray | float = 1.0  # the weight of each innovation: under 1 at a jump

    @property
    def sizes_deg(self) -> np.ndarray:
        """The rms of roll, pitch and yaw."""
        return np.exp(self.logarithms[:3])

    @property
    def time_scale_s(self) -> float:
        """Roughly, the time over which the angles stay alike."""
        return float(np.exp(self.logarithms[3:]).sum())

    @property
    def improbability(self) -> float:
        """The negative logarithm of the hyperprior, up to a constant."""
        return float(np.sum((self.logarithms - _USUAL) ** 2) / (2 * _SPREAD**2))

    def innovations(self, knots: Knots) -> sparse.csr_array:
        """Return the lower triangular matrix that turns a history into independent errors of unit variance."""
        slow, fast = np.exp(-knots.step_s / np.exp(self.logarithms[3:]))
        first, second = slow + fast, -slow * fast
        alike = first / (1 - second)  # the correlation of neighbouring knots
        # A run's first two knots have fewer before them to be foretold from.
        rows = np.array([[1, 0, 0], [1, -alike, 0], [1, -first, -second]])
        rows /= np.sqrt(np.cumprod([1, 1 - alike**2, 1 - second**2]) + 1e-12)[:, None]
        scale = np.tile(1 / self.sizes_deg, len(knots)) * np.sqrt(self.trust)
        terms = np.repeat(rows[np.minimum(knots.place, 2)], 3, axis=0) * scale[:, None]
        return sparse.diags_array([terms[:, 0], terms[3:, 1], terms[6:, 2]], offsets=[0, -3, -6], format="csr")

    def with_jumps(self, knots: Knots, angles: np.ndarray) -> "Wander":
        """Return the prior that lets go of each innovation that is far too large in this history."""
        innovations = self._replace(trust=1.0).innovations(knots) @ angles
        return self._replace(trust=1 / np.maximum((innovations / _JUMP) ** 2, 1) ** 2)


class History(NamedTuple):
    """Where the fit of a history has got to."""

    knots: Knots
    angles: np.ndarray
    wander: Wander = Wander()
    moved: float = 0.0  # how far it is from where it was linearised: the rms, in the data's standard deviations

    @property
    def applied(self) -> AttitudeHistory:
        """The history as corrections hold it."""
        return self.knots.history(self.angles.reshape(-1, 3))
