"""The linearised problem of one iteration, reduced on the device to normal equations.

Its unknowns are the chosen parameters in units of their priors, and then the errors that the evidence shares, in
standard deviations. So each has a prior of unit variance.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.residuals import robust_loss, robust_weight
from hy2jax.fit.solve.terms import Linearisation, Rows, Term

_REWEIGHTINGS = 12


class Quadratic(NamedTuple):
    """The negative log posterior at a point, with its downhill slope and its Gauss-Newton Hessian."""

    loss: float
    score: np.ndarray
    hessian: np.ndarray

    def marginal(self, count: int) -> "Quadratic":
        """Return the posterior of the first `count` unknowns, where the others are at their best values."""
        return Quadratic(self.loss, self.score[:count], np.linalg.inv(np.linalg.inv(self.hessian)[:count, :count]))


class Block(NamedTuple):
    """One output of one kind of evidence, and the unknowns that it depends on."""

    term: Term
    rows: Rows
    unknowns: np.ndarray  # the index of each among all
    columns: np.ndarray  # and among the columns of the rows

    def on_host(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals, and their Jacobian in `unknowns`, as NumPy arrays."""
        residual, by_parameter, by_shared = self.term.forward.on_host(self.rows)
        return residual, np.hstack([*by_parameter, by_shared])[:, self.columns]


class System:
    """The whitened rows of all evidence, in the parameters at these `columns` of the Jacobians."""

    def __init__(
        self,
        terms: Mapping[str, Term],
        linearised: Mapping[str, Linearisation],
        columns: np.ndarray,
        priors: np.ndarray,
    ) -> None:
        def rows_of(kind: str) -> list[Rows]:
            return jax.block_until_ready(terms[kind].rows(linearised[kind], columns, priors[columns]))

        self.runtime, count = next(iter(terms.values())).runtime, len(columns)
        self.shared = shared_names(linearised)
        self.width, self.blocks = count + len(self.shared), []
        for kind, each in zip(terms, self.runtime.stream(rows_of, terms), strict=True):
            for rows, observed in zip(each, linearised[kind].observed.outputs, strict=True):
                errors = np.searchsorted(self.shared, sorted(observed.shared_errors))
                first = sum(part.shape[1] for part in rows.by_parameter)
                own = np.r_[:count, count + errors], np.r_[:count, first : first + len(errors)]
                self.blocks.append(Block(terms[kind], rows, *(part.astype(int) for part in own)))

    def at(self, origin: np.ndarray, step: np.ndarray) -> Quadratic:
        """Return the linearised posterior a `step` away from `origin`, which is where it was linearised."""
        x_scaled = np.pad(origin, (0, self.width - len(origin))) + step
        loss, score, hessian = x_scaled @ x_scaled / 2, -x_scaled, np.eye(self.width)
        for term, rows, unknowns, columns in self.blocks:
            own = np.zeros(sum(part.shape[1] for part in (*rows.by_parameter, rows.by_shared)))
            own[columns] = step[unknowns]
            with self.runtime.scope():
                part = jax.device_get(_normal_equations(rows, jax.device_put(own), term.evidence.robust))
            loss += part[0]
            score[unknowns] += part[1][columns]
            hessian[np.ix_(unknowns, unknowns)] += part[2][np.ix_(columns, columns)]
        return Quadratic(float(loss), score, hessian)

    def gauss_newton_step(self, origin: np.ndarray, held: int = 0) -> tuple[np.ndarray, Quadratic]:
        """Minimise the linearised loss by iteratively reweighted least squares, with the first `held` unknowns held.

        Return the step, and the posterior at its end.
        """
        step = np.zeros(self.width)
        for _ in range(_REWEIGHTINGS):
            loss, score, hessian = self.at(origin, step)
            more = np.pad(np.linalg.solve(hessian[held:, held:], score[held:]), (held, 0))
            step = step + more
            if more @ score < 0.1:
                break
        return step, Quadratic(loss - more @ score / 2, score - hessian @ more, hessian)


def shared_names(linearised: Mapping[str, Linearisation]) -> list[str]:
    """Return the names of all shared errors, in the order in which they follow the parameters."""
    return sorted({name for own in linearised.values() for part in own.observed.outputs for name in part.shared_errors})


@partial(jax.jit, static_argnames="robust")
def _normal_equations(rows: Rows, step: Array, robust: bool) -> tuple[Array, Array, Array]:
    """Return the loss, `Jᵀ W r` and `Jᵀ W J` for the residuals r that a step leaves."""
    jacobian = jnp.hstack([*rows.by_parameter, rows.by_shared])
    residual = rows.residual - jacobian @ step
    loss, weight = robust_loss(residual, robust), robust_weight(residual, robust)
    return loss.sum(), (weight * residual) @ jacobian, (jacobian * weight[:, None]).T @ jacobian
