"""The linearised problem of one iteration, reduced on the device to normal equations.

Its unknowns are the chosen parameters in units of their priors, and then the errors that the evidence shares, in
standard deviations. So each has a prior of unit variance.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.execution.runtime import Runtime
from hy2jax.fit.evidence import KINDS
from hy2jax.fit.forward import SHORTEST, padded_length
from hy2jax.fit.history.banded import Profile
from hy2jax.fit.history.knots import BATCH
from hy2jax.fit.history.wander import History
from hy2jax.fit.residuals import robust_loss, robust_weight
from hy2jax.fit.solve.terms import Block

_FEWEST_TILES, _FEWEST_WINDOWS = 64, 8  # after padding


class Quadratic(NamedTuple):
    """The negative log posterior at a point, with its downhill slope and its Gauss-Newton Hessian."""

    loss: float
    score: np.ndarray
    hessian: np.ndarray
    profile: Profile | None = None  # of the history that has been eliminated from those, if there is one

    def history_after(self, step: np.ndarray) -> History | None:
        """Return the best history for a step of the other unknowns, if one has been eliminated."""
        return self.profile.after(step) if self.profile else None

    def marginal(self, count: int) -> "Quadratic":
        """Return the posterior of the first `count` unknowns, where the others are at their best values."""
        return Quadratic(self.loss, self.score[:count], np.linalg.inv(np.linalg.inv(self.hessian)[:count, :count]))


class HostRows(NamedTuple):
    """A block's whitened rows on the host."""

    residual: np.ndarray
    counts: np.ndarray  # which rows are not empty
    jacobian: Callable[[np.ndarray], np.ndarray]  # gives the rows at some indices of one window, in all the unknowns


class System:
    """The whitened rows of all evidence, in `count` parameters and the errors that it shares."""

    reweightings = 12  # the most in one step
    tile = SHORTEST  # rows that are reduced at a time

    def __init__(self, runtime: Runtime, blocks: Sequence[Block], count: int) -> None:
        self.runtime, self.blocks, self.shared = runtime, blocks, shared_names(block.shared for block in blocks)
        self.width = count + len(self.shared)
        # The index among all unknowns of each block's own.
        self._unknowns = [np.r_[:count, count + np.searchsorted(self.shared, own.shared)].astype(int) for own in blocks]
        self._tiles = [_tiles_of(self._windows(block), self.tile) for block in blocks]

    def at(self, origin: np.ndarray, step: np.ndarray, near: Profile | None = None) -> Quadratic:
        """Return the linearised posterior a `step` away from `origin`, which is where it was linearised.

        `near` is the `profile` of a point nearby.
        """
        x_scaled = np.pad(origin, (0, self.width - len(origin))) + step
        loss, (sums,) = self._sums(step, np.zeros((1, 0)))
        return Quadratic(loss + x_scaled @ x_scaled / 2, sums[:, -1] - x_scaled, sums[:, :-1] + np.eye(self.width))

    def on_host(self, number: int, step: np.ndarray, profile: Profile | None = None) -> HostRows:
        """Return one block's rows after a step, as NumPy's."""
        return self._on_host(number, step, np.zeros((1, 0)), np.zeros((1, 0, self.width)))

    def gauss_newton_step(self, origin: np.ndarray, held: int = 0) -> tuple[np.ndarray, Quadratic]:
        """Minimise the linearised loss by iteratively reweighted least squares, with the first `held` unknowns held.

        Return the step, and the posterior at its end.
        """
        step, profile = np.zeros(self.width), None
        for _ in range(self.reweightings):
            loss, score, hessian, profile = self.at(origin, step, profile)
            more = np.pad(np.linalg.solve(hessian[held:, held:], score[held:]), (held, 0))
            step = step + more
            if more @ score < 0.1:
                break
        return step, Quadratic(loss - more @ score / 2, score - hessian @ more, hessian, profile)

    def _windows(self, block: Block) -> np.ndarray:
        """Return each pulse's window. Without a history, all are in one, which has no unknowns of its own."""
        return np.zeros(len(block.sample), int)

    def _moved(self, number: int, step: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return, as (window, column), how far one block's unknowns have moved: each window's own by `change`."""
        moved = np.hstack([change, np.tile(step[self._unknowns[number]], (len(change), 1))])
        return np.pad(moved, ((0, 0), (0, -moved.shape[1] % BATCH)))

    def _sums(self, step: np.ndarray, change: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss, and each window's `Jᵀ W J` beside `Jᵀ W r`, with the window's own unknowns first."""
        windows, count = change.shape
        padding = padded_length(windows, _FEWEST_WINDOWS) - windows if count else 0
        loss, sums = 0.0, np.zeros((windows, count + self.width, count + self.width + 1))
        for number, (block, unknowns) in enumerate(zip(self.blocks, self._unknowns, strict=True)):
            moved = np.pad(self._moved(number, step, change), ((0, padding), (0, 0)))
            with self.runtime.scope():
                given = block.residual, block.jacobian, *jax.device_put((moved, self._tiles[number]))
                own_loss, own = jax.device_get(_normal_equations(*given, self.tile, KINDS[block.kind].robust))
            source, target = np.arange(count + len(unknowns)), np.r_[:count, count + unknowns]
            sums[:, target[:, None], np.r_[target, -1]] += own[:windows, source[:, None], np.r_[source, -1]]
            loss += float(own_loss)
        return loss, sums

    def _on_host(self, number: int, step: np.ndarray, change: np.ndarray, response: np.ndarray) -> HostRows:
        """`response` is how far each window's own unknowns fall for each of the others."""
        block, unknowns, count = self.blocks[number], self._unknowns[number], change.shape[1]
        residual, *parts = (part[: len(block.sample)] for part in jax.device_get([block.residual, *block.jacobian]))
        residual, moved, window = residual.copy(), self._moved(number, step, change), self._windows(block)
        for start, stop, own in self._tiles[number]:
            residual[start:stop] -= np.hstack([part[start:stop] for part in parts]) @ moved[own]

        def jacobian(index: np.ndarray) -> np.ndarray:
            rows, whole = np.hstack([part[index] for part in parts]), np.zeros((len(index), self.width))
            whole[:, unknowns] = rows[:, count : count + len(unknowns)]
            return whole - rows[:, :count] @ response[window[index[0]]]

        return HostRows(residual, np.any([part.any(axis=1) for part in parts], axis=0), jacobian)


def shared_names(each: Iterable[Iterable[str]]) -> list[str]:
    """Return the names of all outputs' shared errors, in the order in which they follow the parameters."""
    return sorted({name for own in each for name in own})


def _tiles_of(window: np.ndarray, size: int) -> np.ndarray:
    """Return the start, the stop and the window of runs of at most `size` pulses that each lie in one window."""
    starts = np.union1d(np.flatnonzero(np.diff(window)) + 1, np.arange(0, len(window), size))
    tiles = np.column_stack([starts, np.append(starts[1:], len(window)), window[starts]]).astype(np.int32)
    return np.pad(tiles, ((0, padded_length(len(tiles), _FEWEST_TILES) - len(tiles)), (0, 0)))


@partial(jax.jit, static_argnames=("size", "robust"))
def _normal_equations(
    residuals: Array, parts: tuple[Array, ...], moved: Array, tiles: Array, size: int, robust: bool
) -> tuple[Array, Array]:
    """Return the loss, and `Jᵀ W J` beside `Jᵀ W r` for each window, whose unknowns have `moved` so far."""

    def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        start, stop, window = tiles[number]
        index = start // size * size + jnp.arange(size)
        jacobian = jnp.hstack([lax.dynamic_slice_in_dim(part, index[0], size) for part in parts]).astype(moved.dtype)
        residual = lax.dynamic_slice_in_dim(residuals, index[0], size) - jacobian @ moved[window]
        counts = (start <= index) & (index < stop)
        weighted = jacobian * (counts * robust_weight(residual, robust))[:, None]
        own = weighted.T @ jnp.column_stack([jacobian, residual])
        return sums[0] + counts @ robust_loss(residual, robust), sums[1].at[window].add(own)

    nothing = jnp.zeros(()), jnp.zeros((*moved.shape, moved.shape[1] + 1))
    return lax.fori_loop(0, jnp.count_nonzero(tiles[:, 1]), add, nothing)
