"""The one solver: Gauss-Newton steps, each found directly from the normal equations.

It finds its way and learns the weights on a part of the evidence, and then takes its last steps on all of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hy2jax.fit.evidence import KINDS
from hy2jax.fit.evidence.base import Weighed
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Progress
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.system import system_of
from hy2jax.fit.solve.unknowns import Unknowns
from hy2jax.model.corrections import KEYS, Corrections

MOST_ITERATIONS = 40
_SMALL_STEP = 0.4  # standard deviations; the next would be some ten times shorter
_LONGEST_STEP = {"pointing": 0.5, "gain": 0.5, "radar": 1.5}  # in the declared priors
_LEAST_SHARE = 0.3  # of a width or a rate that a correction must leave


@dataclass(frozen=True)
class Solution:
    corrections: Corrections
    place: np.ndarray  # of the unknowns, in priors from the start
    weighed: dict[str, Weighed]  # just before the last step
    last_step: np.ndarray  # of the unknowns, and then the shared errors
    converged: bool
    history: list[dict[str, Any]]  # for each iteration: the free values, and the step in standard deviations


def solve(problem: Problem, samples: Mapping[str, Sample], unknowns: Unknowns, progress: Progress | None) -> Solution:
    """The corrections that best explain the samples, under a weak prior that is centred on the start."""
    count = len(unknowns.columns)
    longest, lowest = _bounds(problem, unknowns)
    current = {kind: KINDS[kind].trial(sample) for kind, sample in samples.items()}
    place, taken, damping, converged = np.zeros(count), np.zeros(count), 1.0, False
    learnt: dict[str, Any] = dict.fromkeys(samples)
    history: list[dict[str, Any]] = []
    while not converged and len(history) < MOST_ITERATIONS:
        weighed: dict[str, Weighed] = {}  # the last ones are let go first, for they are large
        for kind, sample in current.items():
            weighed[kind] = KINDS[kind].weigh(problem, sample, unknowns.at(problem, place), learnt[kind])
        learnt = {kind: each.learnt for kind, each in weighed.items()}
        settled = all(each.settled for each in weighed.values())

        full_step, hessian = system_of(weighed, unknowns.columns, unknowns.priors).best_step(place)
        step = np.maximum(full_step[:count], lowest - place)
        information = np.linalg.inv(np.linalg.inv(hessian)[:count, :count])
        size = float(np.sqrt(step @ information @ step / count))
        if settled and step @ information @ taken < -0.5 * taken @ information @ taken:
            damping /= 2  # it is swinging to and fro
        taken = step * min(damping, 1 / max(np.abs(step / longest).max(), 1e-300))
        place = place + taken
        history.append({"values": unknowns.free.values(problem.instrument, unknowns.at(problem, place)), "step": size})
        if progress:
            progress("fitting", len(history), None)

        if all(len(current[kind]) == len(sample) for kind, sample in samples.items()):
            converged = settled and size < _SMALL_STEP
        elif (settled and size < 2) or len(history) >= MOST_ITERATIONS - 5:
            current, taken, damping = dict(samples), np.zeros(count), 1.0
    last_step = np.r_[taken, full_step[count:]]
    return Solution(unknowns.at(problem, place), place, weighed, last_step, converged, history)


def _bounds(problem: Problem, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """In priors: the longest step of each unknown, and its lowest value."""
    chosen, priors = unknowns.all, unknowns.priors[unknowns.columns]
    longest = chosen.sizes(problem.instrument, "prior") * [_LONGEST_STEP[KEYS[key].kind] for key, _ in chosen.items]
    nominal = chosen.nominal(problem.instrument)
    shrinks = np.array([KEYS[key].relative for key, _ in chosen.items]) & (nominal > 0)
    start = nominal + chosen.values(problem.instrument, problem.start)
    lowest = np.where(shrinks, (_LEAST_SHARE - 1) * start, -np.inf)
    return longest / priors, lowest / priors
