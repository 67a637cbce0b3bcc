"""The linearised problem of one iteration, reduced on the device to normal equations.

Its unknowns are the chosen parameters in units of their priors, and then the errors that the evidence shares, in
standard deviations. So each has a prior of unit variance.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.history.wander import History
from hy2jax.fit.residuals import robust_loss, robust_weight
from hy2jax.fit.solve.terms import Linearisation, Rows, Term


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


class HostRows(NamedTuple):
    """A block's whitened rows on the host."""

    residual: np.ndarray
    counts: np.ndarray  # which rows are not empty
    jacobian: Callable[[np.ndarray], np.ndarray]  # gives the rows at some indices, in all the unknowns


class System:
    """The whitened rows of all evidence, in the parameters at these `columns` of the Jacobians."""

    reweightings = 12  # the most in one step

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
            own = np.zeros(rows.width)
            own[columns] = step[unknowns]
            with self.runtime.scope():
                part = jax.device_get(_normal_equations(rows, jax.device_put(own), term.evidence.robust))
            loss += part[0]
            score[unknowns] += part[1][columns]
            hessian[np.ix_(unknowns, unknowns)] += part[2][np.ix_(columns, columns)]
        return Quadratic(float(loss), score, hessian)

    def on_host(self, number: int, step: np.ndarray) -> HostRows:
        """Return one block's rows after a step, as NumPy's."""
        term, rows, unknowns, columns = self.blocks[number]
        residual, by_parameter, by_shared = term.forward.on_host(rows)
        parts, moved = (*by_parameter, by_shared), np.zeros(rows.width)
        moved[columns] = step[unknowns]
        for part, own in zip(parts, np.split(moved, np.cumsum([part.shape[1] for part in parts[:-1]])), strict=True):
            residual = residual - part @ own

        def jacobian(index: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(index), self.width))
            whole[:, unknowns] = np.hstack([part[index] for part in parts])[:, columns]
            return whole

        return HostRows(residual, np.any([part.any(axis=1) for part in parts], axis=0), jacobian)

    def after(self, step: np.ndarray) -> History | None:
        """Return the best attitude history for a step of the other unknowns, if the system has one."""
        return None

    def gauss_newton_step(self, origin: np.ndarray, held: int = 0) -> tuple[np.ndarray, Quadratic]:
        """Minimise the linearised loss by iteratively reweighted least squares, with the first `held` unknowns held.

        Return the step, and the posterior at its end.
        """
        step = np.zeros(self.width)
        for _ in range(self.reweightings):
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
