"""Any optax optimiser in place of the Gauss-Newton step, in coordinates that leave no learning rate to tune."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.linalg import solve_triangular

from hy2jax.fit.solve.system import Quadratic

NAMED: dict[str, Callable[[], optax.GradientTransformation]] = {
    "lbfgs": optax.lbfgs,
    "adam": lambda: optax.adam(0.1, b1=0.5),
}
_MOST_STEPS = 60  # before the weights are learnt anew
_FIRST_STEP = 0.6  # of the expected distance to the minimum
_LEFT = 0.2  # of that distance, when the optimiser has done enough under these weights


def descend(
    optimizer: Any, posterior: Callable[[np.ndarray], Quadratic], start: np.ndarray, enough: float
) -> np.ndarray:
    """Run an optimiser, or one that is `NAMED`, on the full nonlinear loss. Return the best point.

    It stops when the minimum seems to be within `enough` standard deviations, or most of the way is gone.

    The optimiser's coordinates are whitened by the Hessian at the start, so the loss is nearly round in them. Their
    unit makes its first step a fixed share of the expected way, whatever its learning rate.
    """
    transformation = optax.with_extra_args_support(NAMED[optimizer]() if isinstance(optimizer, str) else optimizer)
    best = start, first = start, posterior(start)
    whiten = solve_triangular(np.linalg.cholesky(first.hessian), np.eye(len(start)), lower=True)
    distance = float(np.linalg.norm(whiten @ first.score))
    if distance <= enough:
        return best[0]
    unit = distance * _FIRST_STEP / _first_step(transformation, -whiten @ first.score / distance)
    seen = {np.zeros(len(start)).tobytes(): best}

    def point_at(z: Array) -> tuple[np.ndarray, Quadratic]:
        if (key := np.asarray(z).tobytes()) not in seen:
            with jax.disable_jit(False):
                seen[key] = (x_scaled := start + unit * np.asarray(z) @ whiten), posterior(x_scaled)
        return seen[key]

    @jax.custom_jvp
    def loss(z: Array) -> Array:
        return jnp.asarray((point_at(z)[1].loss - first.loss) / (unit * distance))

    loss.defjvp(lambda z, dz: (loss(z[0]), -whiten @ point_at(z[0])[1].score / distance @ dz[0]))
    z = jnp.zeros(len(start))
    state = transformation.init(z)
    for _ in range(_MOST_STEPS):
        with jax.disable_jit():  # so that a line search runs in Python, and can call the compiled model
            value, gradient = jax.value_and_grad(loss)(z)
            update, state = transformation.update(gradient, state, z, value=value, grad=gradient, value_fn=loss)
        z = z + update
        if not np.isfinite(point_at(z)[1].loss):
            break
        best = min(best, point_at(z), key=lambda point: point[1].loss)
        if np.linalg.norm(whiten @ best[1].score) < max(_LEFT * distance, enough):
            break
    return best[0]


def _first_step(transformation: optax.GradientTransformationExtraArgs, gradient: np.ndarray) -> float:
    """Return the length of the optimiser's first step on a round bowl whose bottom is one unit away."""
    z = jnp.zeros(len(gradient))
    state = transformation.init(z)
    for _ in range(_MOST_STEPS):  # a schedule may begin at zero
        with jax.disable_jit():
            update, state = transformation.update(
                jnp.asarray(gradient),
                state,
                z,
                value=0.0,
                grad=jnp.asarray(gradient),
                value_fn=lambda z: z @ (gradient + z / 2),
            )
        if length := float(jnp.linalg.norm(update)):
            return length
    return 1.0
