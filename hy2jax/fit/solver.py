"""The one solver: Gauss-Newton steps, each found by optax's L-BFGS on the robust loss of the linearised residuals.

Parameters are in units of their priors, and the search runs in coordinates whitened by the Gauss-Newton Hessian, so
there is no learning rate.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from hy2jax.fit.terms import Linear, Misfit, Problem, Term
from hy2jax.model.corrections import Corrections

_STUDENT = 8.0  # degrees of freedom of the robust loss
_LONGEST_STEP = 0.5  # priors
_SMALL_STEP = 0.1  # standard deviations
MOST_ITERATIONS = 40


class System(NamedTuple):
    """All terms' rows. The columns are the free parameters over their priors, then the shared errors."""

    residual: np.ndarray
    jacobian: np.ndarray
    softness: np.ndarray  # 1 / the loss's degrees of freedom; 0 for least squares
    region: np.ndarray

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The loss's slope at each residual, and its curvature, which is taken as the mean of like rows."""
        damping = 1 / (1 + self.softness * self.residual**2)
        curvature = damping * (2 * damping - 1)
        robust = self.softness > 0
        typical = max(float(curvature[robust].mean()), 0.1) if robust.any() else 1.0
        return self.residual * damping, np.where(robust, typical, 1.0)


@dataclass(frozen=True)
class Solution:
    corrections: Corrections
    system: System  # at the solution
    priors: np.ndarray
    converged: bool
    history: list[dict[str, Any]]  # for each iteration: values, and the step in standard deviations
    misfits: list[tuple[Misfit, Misfit]]  # before and after


def solve(
    problem: Problem, terms: Mapping[str, Term], start: Corrections, progress: Callable[[int], None] | None = None
) -> Solution:
    """The corrections that best explain the terms, under a weak prior that is centred on `start`."""
    free = problem.free
    priors = free.sizes(problem.instrument, "prior")
    place, last_step, damping = np.zeros(len(free)), np.zeros(len(free)), 1.0
    corrections, history, converged = start, [], False
    before: list[Misfit] = []
    for iteration in range(MOST_ITERATIONS):
        linears = [term.linearise(corrections) for term in terms.values()]
        misfits = [misfit for linear in linears for misfit in linear.misfits]
        before = before or misfits
        system = _stacked(linears, priors)
        full_step, hessian = _step(problem, system, place)
        step = full_step[: len(free)]
        information = np.linalg.inv(np.linalg.inv(hessian)[: len(free), : len(free)])
        size = float(np.sqrt(step @ information @ step / len(free)))
        settled = all(linear.settled for linear in linears)
        if settled and step @ information @ last_step < -0.5 * last_step @ information @ last_step:
            damping /= 2  # it is swinging to and fro
        last_step = step * min(damping, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        place = place + last_step
        corrections = free.shifted(problem.instrument, start, place * priors)[1]
        history.append({"values": free.values(problem.instrument, corrections), "step": size})
        if progress:
            progress(iteration + 1)
        if converged := settled and size < _SMALL_STEP:
            break
    system = system._replace(residual=system.residual + system.jacobian @ full_step)
    return Solution(corrections, system, priors, converged, history, list(zip(before, misfits, strict=True)))


def _stacked(linears: list[Linear], priors: np.ndarray) -> System:
    errors = list(dict.fromkeys(name for linear in linears for name in linear.shared_errors))
    parts, first_region = [], 0
    for linear in linears:
        count = len(linear.residual)
        shared = [linear.shared_errors.get(name, np.zeros(count)) for name in errors]
        region = np.unique(linear.region, return_inverse=True)[1] + first_region
        softness = np.full(count, linear.robust / _STUDENT)
        parts.append((linear.residual, np.column_stack([linear.jacobian * priors, *shared]), softness, region))
        first_region = region.max(initial=first_region) + 1
    return System(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _step(problem: Problem, system: System, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises the linearised loss, and the Hessian that scaled the search for it."""
    count, width = system.jacobian.shape
    weight = 1 / (1 + system.softness * system.residual**2)
    hessian = (system.jacobian.T * weight) @ system.jacobian + np.eye(width)
    basis = np.linalg.inv(np.linalg.cholesky(hessian)).T
    spare = 2 ** int(np.ceil(np.log2(max(count, 4096)))) - count  # few sizes, so few compilations
    rows = [
        np.pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1))
        for values in (system.residual, system.jacobian @ basis, system.softness)
    ]
    with problem.runtime.scope():
        found = problem.runtime.compile(_minimise)(*rows, basis, np.pad(place, (0, width - len(place))))
    return basis @ np.asarray(found), hessian


def _minimise(residual: Array, jacobian: Array, softness: Array, basis: Array, place: Array) -> Array:
    def loss(x: Array) -> Array:
        square, soft = (residual + jacobian @ x) ** 2, jnp.maximum(softness, 1e-9)
        misfit = jnp.where(softness > 0, jnp.log1p(soft * square) / soft, square)
        return (jnp.sum(misfit) + jnp.sum((place + basis @ x) ** 2)) / 2

    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=20, store_grad=True, increase_factor=4.0)
    optimiser = optax.lbfgs(scale_init_precond=False, linesearch=search)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, gradient = value_and_grad(x, state=state)
        update, state = optimiser.update(gradient, state, x, value=value, grad=gradient, value_fn=loss)
        return x + update, state

    def unfinished(carry: tuple[Array, Any]) -> Array:
        done, gradient = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (done == 0) | ((done < 30) & (gradient @ gradient > 1e-4))

    origin = jnp.zeros(len(place))
    return jax.lax.while_loop(unfinished, advance, (origin, optimiser.init(origin)))[0]
