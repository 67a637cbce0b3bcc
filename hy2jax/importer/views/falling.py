"""The equations that hold a spline of Earth-fixed positions to free fall, as rows of a least-squares problem."""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from hy2jax.granule.navigation.dynamics import SPIN, acceleration
from hy2jax.model.ellipsoid import GM

DEGREE = 5
_STEP_S = 50.0  # between the times at which the spline is held


class FreeFall:
    """For a spline with these knots. A row has a column for the x, y and z of each of its coefficients in turn."""

    def __init__(self, knots: np.ndarray) -> None:
        self.knots, self._seconds = knots, np.linspace(knots[0], knots[-1], int(np.ptp(knots) / _STEP_S) + 8)
        place, rate, change = (_derivative_matrix(self._seconds, knots, order) for order in range(3))
        spin = np.cross(SPIN, np.eye(3)).T
        self._place = sparse.kron(place, np.eye(3), "csr")
        terms = (change, np.eye(3)), (rate, 2 * spin), (place, spin @ spin)
        self._inertial = sum(sparse.kron(*term, "csr") for term in terms)  # the acceleration in space

    def lacking(self, path: BSpline) -> np.ndarray:
        """Return the acceleration, in m/s², that the path lacks for each row."""
        position, velocity, actual = (path(self._seconds, order) for order in range(3))
        return (acceleration(position, velocity) - actual).ravel()

    def rows(self, path: BSpline) -> sparse.csr_array:
        """Return the rows that say how much of what is `lacking` a small step of the path's coefficients makes up."""
        position = path(self._seconds)
        radius = np.linalg.norm(position, axis=1)[:, None, None]
        gradient = GM / radius**3 * (3 * position[:, :, None] * position[:, None] / radius**2 - np.eye(3))
        blocks = sparse.bsr_array((gradient, np.arange(len(radius)), np.arange(len(radius) + 1)))
        return self._inertial - blocks.tocsr() @ self._place

    def circular_rows(self, radius: float) -> sparse.csr_array:
        """Return the rows that are zero for the coefficients of any circular orbit of this radius."""
        return self._inertial + self._place * (GM / radius**3)


def _derivative_matrix(seconds: np.ndarray, knots: np.ndarray, order: int) -> sparse.csr_array:
    """Return the matrix that turns a spline's coefficients into this derivative at these times."""
    matrix = sparse.eye_array(len(knots) - DEGREE - 1, format="csr")
    for degree in range(DEGREE, DEGREE - order, -1):
        knots = knots[1:-1]
        matrix = sparse.diags_array(degree / (knots[degree:] - knots[:-degree])) @ (matrix[1:] - matrix[:-1])
    return BSpline.design_matrix(seconds, knots, DEGREE - order) @ matrix
