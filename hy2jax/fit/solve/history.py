"""The linearised problem with an attitude history, which is eliminated so that the solvers see only the rest."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.execution.memory import release_freed_memory
from hy2jax.fit.forward import padded_length
from hy2jax.fit.history.banded import Elimination, Equations, learnt
from hy2jax.fit.history.wander import History
from hy2jax.fit.residuals import robust_loss, robust_weight
from hy2jax.fit.solve.system import HostRows, Quadratic, System
from hy2jax.fit.solve.terms import Linearisation, Rows, Term

_TILE = 1024  # rows that are reduced at a time
_FEWEST_TILES, _FEWEST_WINDOWS = 64, 8  # after padding


class HistorySystem(System):
    """A `System` that was linearised at a history. With `learns`, it also learns that history's prior anew.

    Each `at` leaves its `elimination`, from which the next starts. The first starts from a `guess`, or from `history`.
    """

    reweightings = 2

    def __init__(
        self,
        terms: Mapping[str, Term],
        linearised: Mapping[str, Linearisation],
        columns: np.ndarray,
        priors: np.ndarray,
        history: History,
        guess: History | None = None,
        learns: bool = False,
    ) -> None:
        release_freed_memory()
        super().__init__(terms, linearised, columns, priors)
        self.history, self._guess, self._learns, size = history, guess or history, learns, history.knots.size
        each = self.runtime.stream(
            lambda kind: jax.block_until_ready(terms[kind].by_knot(linearised[kind], size)), terms
        )
        self.by_knot = [columns for outputs in each for columns in outputs]  # for each block
        # The place in the history of each window's columns, which run angle by angle. Past its end they are all zero.
        self.places = (3 * history.knots.first[:, None, None] + np.arange(3)[:, None] + 3 * np.arange(size)).reshape(
            -1, 3 * size
        )
        self._tiles = {term: _tiles_of(term.sample.columns["window"]) for term in terms.values()}
        self.elimination: Elimination | None = None
        self._step = np.zeros(self.width)

    def after(self, step: np.ndarray) -> History:
        """Return the best history for a step of the other unknowns."""
        if self.elimination is None:
            return self._guess
        angles, equations = self.elimination.after(step - self._step), self.elimination.equations
        change = angles - self.history.angles
        moved = np.sqrt(change @ equations.times(change) / max(np.count_nonzero(equations.band[0]), 1))
        return History(self.history.knots, angles, self.elimination.wander, float(moved))

    def at(self, origin: np.ndarray, step: np.ndarray) -> Quadratic:
        """Return the linearised posterior a `step` away from `origin`, where the history is at its best."""
        _, angles, wander, _ = self.after(step)
        change = (angles - self.history.angles).take(self.places, mode="clip")
        count, windows = self.places.shape[1], len(self.places)
        loss, sums = 0.0, np.zeros((windows, count + self.width, count + self.width + 1))
        for (term, rows, unknowns, columns), by_knot in zip(self.blocks, self.by_knot, strict=True):
            moved = np.zeros((padded_length(windows, _FEWEST_WINDOWS), count + rows.width))
            moved[:windows, :count], moved[:, count + columns] = change, step[unknowns]
            with self.runtime.scope():
                given = jax.device_put((moved, self._tiles[term]))
                own_loss, own = jax.device_get(_by_window(rows, by_knot, *given, term.evidence.robust))
            source, target = (np.r_[:count, count + part] for part in (columns, unknowns))
            sums[:, target[:, None], np.r_[target, -1]] += own[:windows, source[:, None], np.r_[source, -1]]
            loss += own_loss
        x_scaled = np.pad(origin, (0, self.width - len(origin))) + step
        equations = self._equations(sums, angles, x_scaled)
        self.elimination = found = learnt(equations, wander) if self._learns else Elimination(equations, wander)
        self._step, innovations = step, found.innovations @ angles
        gained = (found.best - angles) @ (equations.score_h - innovations @ found.innovations)
        loss += (x_scaled @ x_scaled + innovations @ innovations - gained) / 2
        return Quadratic(float(loss), found.score, found.hessian)

    def on_host(self, number: int, step: np.ndarray) -> HostRows:
        """Return one block's rows, less what the history makes of them. Ask for the Jacobian one window at a time."""
        assert self.elimination is not None
        plain, term, response = super().on_host(number, step), self.blocks[number].term, self.elimination.response
        parts, window = term.forward.on_host(self.by_knot[number]), term.sample.columns["window"]
        change = (self.after(step).angles - self.history.angles).take(self.places, mode="clip")
        for start, stop, own in self._tiles[term]:
            plain.residual[start:stop] -= np.hstack([part[start:stop] for part in parts]) @ change[own]

        def jacobian(index: np.ndarray) -> np.ndarray:
            own = response.take(self.places[window[index[0]]], axis=0, mode="clip")
            return plain.jacobian(index) - np.hstack([part[index] for part in parts]) @ own

        return plain._replace(jacobian=jacobian)

    def prior_rows(self, step: np.ndarray) -> tuple[HostRows, np.ndarray]:
        """Return the history's innovations as rows in the other unknowns, and the window of each."""
        assert self.elimination is not None
        innovations, knots = self.elimination.innovations, self.history.knots
        window = np.searchsorted(knots.first, np.arange(len(knots)).repeat(3), side="right") - 1
        residual, jacobian = (-innovations @ own for own in (self.after(step).angles, self.elimination.response))
        return HostRows(residual, np.ones(len(window), bool), jacobian.__getitem__), window

    def _equations(self, sums: np.ndarray, angles: np.ndarray, x_scaled: np.ndarray) -> Equations:
        """Join the windows' equations, which have the score as their last column."""
        count, total = self.places.shape[1], len(angles)
        across, band = np.zeros((total + count, self.width + 1)), np.zeros((count, total + count))
        np.add.at(across, self.places, sums[:, :count, count:])
        row, column = np.nonzero(self.places[0][:, None] >= self.places[0])
        np.add.at(band, (self.places[:, row] - self.places[:, column], self.places[:, column]), sums[:, row, column])
        rest = sums[:, count:, count:].sum(axis=0)
        others = rest[:, -1] - x_scaled, rest[:, :-1] + np.eye(self.width)
        history = across[:total, -1], across[:total, :-1], band[: min(count, total), :total]
        return Equations(self.history.knots, angles, *others, *history)


def _tiles_of(window: np.ndarray) -> np.ndarray:
    """Return the start, the stop and the window of runs of at most `_TILE` pulses that each lie in one window."""
    starts = np.union1d(np.flatnonzero(np.diff(window)) + 1, np.arange(0, len(window), _TILE))
    tiles = np.column_stack([starts, np.append(starts[1:], len(window)), window[starts]]).astype(np.int32)
    return np.pad(tiles, ((0, padded_length(len(tiles), _FEWEST_TILES) - len(tiles)), (0, 0)))


@partial(jax.jit, static_argnames="robust")
def _by_window(rows: Rows, by_knot: tuple[Array, ...], moved: Array, tiles: Array, robust: bool) -> tuple[Array, Array]:
    """Return the loss, and `Jᵀ W J` beside `Jᵀ W r` for each window, whose unknowns have `moved` so far."""

    def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (start, stop, window), parts = tiles[number], (*by_knot, *rows.by_parameter, rows.by_shared)
        index = start // _TILE * _TILE + jnp.arange(_TILE)
        jacobian = jnp.hstack([lax.dynamic_slice_in_dim(part, index[0], _TILE) for part in parts])
        residual = lax.dynamic_slice_in_dim(rows.residual, index[0], _TILE) - jacobian @ moved[window]
        counts = (start <= index) & (index < stop)
        own = (jacobian * (counts * robust_weight(residual, robust))[:, None]).T @ jnp.column_stack(
            [jacobian, residual]
        )
        return sums[0] + counts @ robust_loss(residual, robust), sums[1].at[window].add(own)

    nothing = jnp.zeros(()), jnp.zeros((*moved.shape, moved.shape[1] + 1))
    return lax.fori_loop(0, jnp.count_nonzero(tiles[:, 1]), add, nothing)
