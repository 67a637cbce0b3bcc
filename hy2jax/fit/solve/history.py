"""The linearised problem with an attitude history, which is eliminated so that the solvers see only the rest."""

from collections.abc import Sequence

import numpy as np

from hy2jax.execution.runtime import Runtime
from hy2jax.fit.history.banded import Elimination, Equations, Profile, learnt
from hy2jax.fit.history.wander import History
from hy2jax.fit.solve.system import HostRows, Quadratic, System
from hy2jax.fit.solve.terms import Block


class HistorySystem(System):
    """A `System` that was linearised at a history. With `learns`, it also learns that history's prior anew.

    Without a profile from nearby, the weights are those of a `guess`, or else of `history`.
    """

    reweightings = 2
    tile = 1024

    def __init__(
        self,
        runtime: Runtime,
        blocks: Sequence[Block],
        count: int,
        history: History,
        guess: History | None = None,
        learns: bool = False,
    ) -> None:
        super().__init__(runtime, blocks, count)
        self.history, self._guess, self._learns, knots = history, guess or history, learns, history.knots
        # The place in the history of each window's columns, which run angle by angle. Past its end they are all zero.
        self._places = 3 * knots.first[:, None] + (np.arange(3)[:, None] + 3 * np.arange(knots.size)).ravel()

    def at(self, origin: np.ndarray, step: np.ndarray, near: Profile | None = None) -> Quadratic:
        """Return the linearised posterior a `step` away from `origin`, where the history is at its best."""
        _, angles, wander, _ = near.after(step) if near else self._guess
        loss, sums = self._sums(step, self._change_to(angles))
        x_scaled = np.pad(origin, (0, self.width - len(origin))) + step
        equations = self._equations(sums, angles, x_scaled)
        found = learnt(equations, wander) if self._learns else Elimination(equations, wander)
        innovations = found.innovations @ angles
        gained = (found.best - angles) @ (equations.score_h - innovations @ found.innovations)
        loss += (x_scaled @ x_scaled + innovations @ innovations - gained) / 2
        return Quadratic(float(loss), found.score, found.hessian, Profile(found, step, self.history.angles))

    def on_host(self, number: int, step: np.ndarray, profile: Profile | None = None) -> HostRows:
        """Return one block's rows, less what the history makes of them."""
        assert profile is not None
        response = profile.elimination.response.take(self._places, axis=0, mode="clip")
        return self._on_host(number, step, self._change_to(profile.after(step).angles), response)

    def _windows(self, block: Block) -> np.ndarray:
        return block.sample.columns["window"]

    def _change_to(self, angles: np.ndarray) -> np.ndarray:
        return (angles - self.history.angles).take(self._places, mode="clip")

    def _equations(self, sums: np.ndarray, angles: np.ndarray, x_scaled: np.ndarray) -> Equations:
        """Join the windows' equations, which have the score as their last column."""
        count, total = self._places.shape[1], len(angles)
        across, band = np.zeros((total + count, self.width + 1)), np.zeros((count, total + count))
        np.add.at(across, self._places, sums[:, :count, count:])
        row, column = np.nonzero(self._places[0][:, None] >= self._places[0])
        np.add.at(band, (self._places[:, row] - self._places[:, column], self._places[:, column]), sums[:, row, column])
        rest = sums[:, count:, count:].sum(axis=0)
        others = rest[:, -1] - x_scaled, rest[:, :-1] + np.eye(self.width)
        history = across[:total, -1], across[:total, :-1], band[: min(count, total), :total]
        return Equations(self.history.knots, angles, *others, *history)
