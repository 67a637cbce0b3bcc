"""The iteration that every solver shares: linearise and learn the weights, take a step, and see whether it was small.

It finds its way and learns the weights on a part of the evidence, and then takes its last steps on all of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from hy2jax.execution.memory import release_freed_memory
from hy2jax.fit.evidence import KINDS
from hy2jax.fit.history.wander import History
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import GAUSS_NEWTON, Progress
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.history import HistorySystem
from hy2jax.fit.solve.system import Quadratic, System, shared_names
from hy2jax.fit.solve.terms import Linearisation, Term, blocks_of
from hy2jax.fit.solve.unknowns import Unknowns
from hy2jax.model.corrections import KEYS, Corrections

MOST_ITERATIONS = 40
_SMALL_STEP = 0.4  # standard deviations; the next would be some ten times shorter
_LONGEST_STEP = {"pointing": 0.5, "gain": 0.5, "radar": 1.5, "receiver": 1.0}  # in the declared priors
_PLAIN_STEPS = 2  # that bring the constants near, before a history joins them
_TRIAL_S = 3600.0  # of the span, in which a fit with a history finds its way
_LEAST_SHARE = 0.3  # of a width or a rate that a correction must leave


class Iteration(NamedTuple):
    """One iteration, as the report draws it."""

    values: np.ndarray  # of the free parameters
    step: float  # its length, in standard deviations


class _Step(NamedTuple):
    """What a solver finds under one iteration's weights."""

    step: np.ndarray  # of the unknowns, and then the sizes of the shared errors
    there: Quadratic  # the posterior at its end
    history: History | None  # and the best history there, if the system has one


@dataclass(frozen=True)
class Solution:
    """Where the iterations ended."""

    corrections: Corrections
    x_scaled: np.ndarray  # the unknowns, in priors from the start
    terms: dict[str, Term]
    linearised: dict[str, Linearisation]  # just before the last step
    last_step: np.ndarray  # of the unknowns, and then the sizes of the shared errors
    converged: bool
    iterations: list[Iteration]
    history: tuple[History, History] | None = None  # if one is fitted: before the last step, and after it

    @property
    def shared_errors(self) -> dict[str, float]:
        """The size that each shared error has been found to have, in its standard deviations."""
        names = shared_names(part.shared_errors for own in self.linearised.values() for part in own.observed.outputs)
        return dict(zip(names, self.last_step[len(self.x_scaled) :], strict=True))


class Solver:
    """A fit under way: the corrections that best explain the evidence, under a weak prior centred on the start."""

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        self.problem, self.unknowns, self.runtime = problem, unknowns, problem.request.settings.runtime
        self.terms: dict[str, Term] = {}
        self.linearised: dict[str, Linearisation] = {}
        self.iterations: list[Iteration] = []
        self.x_scaled, self.settled = np.zeros(len(unknowns.columns)), False
        self._learnt: dict[str, Any] = {}
        self._shared = np.zeros(0)
        self._history = self._earlier = History(knots, np.zeros(3 * len(knots))) if (knots := problem.knots) else None
        self._longest, self._lowest = _bounds(problem, unknowns)

    @property
    def corrections(self) -> Corrections:
        """Where the fit has got to."""
        return self._corrections_at(self.x_scaled)

    def take_over(self, other: "Solver") -> None:
        """Go on from where another solver of the same evidence has got to, with its unknowns among these."""
        self.x_scaled[[list(self.unknowns.columns).index(column) for column in other.unknowns.columns]] = other.x_scaled
        self._learnt = {} if self._history else dict(other._learnt)  # variances that hold the wander will not do
        self.iterations = list(other.iterations)

    def use(self, samples: Mapping[str, Sample]) -> None:
        """Send these samples to the device, and go on with them. What has been learnt is kept."""
        self.linearised, self._taken, self._damping = {}, np.zeros(len(self.x_scaled)), 1.0
        for kind, sample in samples.items():
            if kind not in self.terms or len(self.terms[kind].sample) != len(sample):
                self.terms[kind] = Term(self.problem, kind, sample)
                self._learnt.setdefault(kind, self.terms[kind].first_learnt)

    def iterate(self) -> float:
        """Take one step, and return its length in standard deviations."""
        count, corrections = len(self.x_scaled), self.corrections
        self.linearised = {}  # the last ones are let go first, for they are large
        release_freed_memory()
        self.linearised = self._for_each(lambda kind: self.terms[kind].linearise(corrections, self._learnt[kind]))
        release_freed_memory()
        self._learnt = {kind: each.observed.learnt for kind, each in self.linearised.items()}
        self.settled = all(jax.device_get([each.observed.settled for each in self.linearised.values()]))

        solver = self._gauss_newton_step if self.problem.request.optimizer == GAUSS_NEWTON else self._optax_step
        full_step, there, history = solver(self._system(self.linearised, learns=True))
        _, score, information, _ = there.marginal(count)
        step, self._shared = np.maximum(full_step[:count], self._lowest - self.x_scaled), full_step[count:]
        size = float(np.sqrt((step @ information @ step + score @ np.linalg.solve(information, score)) / count))
        if self.settled and step @ information @ self._taken < -0.5 * self._taken @ information @ self._taken:
            self._damping /= 2  # it is swinging to and fro
        self._taken = step * min(self._damping, 1 / max(np.abs(step / self._longest).max(), 1e-300))
        self.x_scaled = self.x_scaled + self._taken
        if history and self._history:
            share = self._taken @ step / (step @ step + 1e-300)  # of the step that was taken
            change = share * (history.angles - self._history.angles)
            self._earlier, self._history = self._history, history._replace(angles=self._history.angles + change)
            size = max(size, history.moved / 2)  # it is nearly linear, so its next step will be shorter still
        self.settled &= bool(history) == bool(self._history)
        # The verdict reads the residuals from before the last step, so the first is never the last.
        self.settled &= bool(self.iterations)
        values = self.unknowns.free.values(self.problem.instrument, self.corrections)
        self.iterations.append(Iteration(values, size))
        return size

    def run(self, until: float, most: int, progress: Progress | None) -> Solution:
        """Iterate until the weights have settled and a step is shorter than `until`, or there are `most` iterations."""
        converged = bool(self.linearised) and self.settled and self.iterations[-1].step < until
        while not converged and len(self.iterations) < most:
            converged = self.iterate() < until and self.settled
            if progress:
                progress("fitting", len(self.iterations), None)
        release_freed_memory()
        corrections, last_step = self.corrections, np.r_[self._taken, self._shared]
        history = (self._earlier, self._history) if self._earlier and self._history else None
        return Solution(
            corrections, self.x_scaled, self.terms, self.linearised, last_step, converged, self.iterations, history
        )

    def find_the_way(self, samples: Mapping[str, Sample], progress: Progress | None) -> Solution:
        """Come near the solution, and learn the weights, on each kind's trial part of these samples."""
        if knots := self.problem.knots:  # the trial part must be dense enough to follow the history
            samples = _best_windows(samples, int(np.ceil(_TRIAL_S / ((knots.size - 1) * knots.step_s))))
        self.use({kind: KINDS[kind].trial(sample) for kind, sample in samples.items()})
        return self.run(2.0, MOST_ITERATIONS - 5, progress)

    def finish(self, samples: Mapping[str, Sample], progress: Progress | None) -> Solution:
        """Take the last steps, on the whole of the samples."""
        if any(len(self.terms[kind].sample) != len(sample) for kind, sample in samples.items()):
            self.use(samples)
        return self.run(_SMALL_STEP, MOST_ITERATIONS, progress)

    def _corrections_at(self, x_scaled: np.ndarray) -> Corrections:
        corrections = self.unknowns.at(self.problem, x_scaled)
        return replace(corrections, attitude_history=self._history.applied) if self._history else corrections

    def _system(self, linearised: dict[str, Linearisation], learns: bool = False) -> System:
        history, columns = self._history if len(self.iterations) >= _PLAIN_STEPS else None, self.unknowns.columns
        blocks = blocks_of(self.terms, linearised, columns, self.unknowns.priors, history.knots.size if history else 0)
        given = self.runtime, blocks, len(columns)
        return HistorySystem(*given, history, learns=learns) if history else System(*given)

    def _gauss_newton_step(self, system: System) -> _Step:
        step, there = system.gauss_newton_step(self.x_scaled)
        return _Step(step, there, there.history_after(step))

    def _optax_step(self, system: System) -> _Step:
        """Return the step that the optimiser finds under the present weights.

        The shared errors and a history are linear, so they are solved for at each point: variable projection.
        """
        from hy2jax.fit.solve.optimizers import descend  # optax takes half a second to import

        count, seen = len(self.x_scaled), {}

        def posterior(x_scaled: np.ndarray) -> Quadratic:
            here, allowed = system, np.maximum(x_scaled, self._lowest)
            if (allowed != self.x_scaled).any():
                corrections = self._corrections_at(allowed)
                moved = self._for_each(lambda kind: self.terms[kind].moved(self.linearised[kind], corrections))
                here = self._system(moved)
            step, there = here.gauss_newton_step(allowed, held=count)
            history = there.history_after(step)
            if history and self._history:  # the prior that the first point has learnt is held
                self._history = self._history._replace(wander=history.wander)
            seen[x_scaled.tobytes()] = _Step(np.r_[x_scaled - self.x_scaled, step[count:]], there, history)
            return there.marginal(count)

        enough = _SMALL_STEP / 8 if self.settled else 1.0
        with self.runtime.scope():
            return seen[descend(self.problem.request.optimizer, posterior, self.x_scaled, enough).tobytes()]

    def _for_each(self, work: Any) -> dict[str, Linearisation]:
        """Run the kinds of evidence side by side, which also compiles them side by side."""
        results = self.runtime.stream(lambda kind: jax.block_until_ready(work(kind)), self.terms)
        return dict(zip(self.terms, results, strict=True))


def _best_windows(samples: Mapping[str, Sample], most: int) -> dict[str, Sample]:
    """Return the samples' pulses in the windows that hold the most. A kind that has too few there keeps all its own."""
    counts = np.bincount(np.concatenate([sample.columns["window"] for sample in samples.values()]))
    within = {kind: own[np.isin(own.columns["window"], np.argsort(counts)[-most:])] for kind, own in samples.items()}
    return {kind: own if len(own) >= KINDS[kind].fewest else samples[kind] for kind, own in within.items()}


def _bounds(problem: Problem, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """Return the longest step of each unknown, and its lowest value, both in priors."""
    chosen, priors = unknowns.all, unknowns.priors[unknowns.columns]
    longest = chosen.sizes(problem.instrument, "prior") * [_LONGEST_STEP[KEYS[key].kind] for key, _ in chosen.items]
    nominal = chosen.nominal(problem.instrument)
    shrinks = np.array([KEYS[key].relative for key, _ in chosen.items]) & (nominal > 0)
    start = nominal + chosen.values(problem.instrument, problem.start)
    lowest = np.where(shrinks, (_LEAST_SHARE - 1) * start, -np.inf)
    return longest / priors, lowest / priors
