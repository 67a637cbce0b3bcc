"""Whether a measured sigma0 is that of the summed slices or of the whole footprint, when nobody has said."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Progress
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.solver import Solution, Solver
from hy2jax.fit.solve.unknowns import unknowns_of
from hy2jax.model.corrections import FOOTPRINT, SUMMED_SLICES, Corrections, reading_of, with_reading

_CLEAR = 4.0  # standard errors of the difference in deviance
_FEWEST_PATCHES = 10


class Choice(NamedTuple):
    """The outcome of fitting both readings."""

    better: Solver  # which has found its way under the likelier reading
    apart: dict[str, float]  # the other reading's value of each unknown, less this one's
    score: float  # by how many standard errors it is the likelier

    @property
    def is_clear(self) -> bool:
        """Whether chance, or a few odd patches, cannot explain the difference."""
        return self.score > _CLEAR


def has_two_readings(problem: Problem, samples: dict[str, Sample]) -> bool:
    """Return whether the evidence depends on a reading that is not known."""
    radar = problem.instrument.radar
    if problem.start.reading or radar is None or radar.slices_summed >= radar.slice_count:
        return False
    nominal = [samples[kind].columns.get("nominal") for kind in ("coast", "steps") if kind in samples]
    return any(own is not None and np.mean(own.leeway >= 0) > 0.5 for own in nominal)


def choose_reading(
    problem: Problem, names: tuple[str, ...], samples: dict[str, Sample], progress: Progress | None
) -> Choice:
    """Fit a part of the evidence under each reading, and compare their likelihoods patch by patch: Vuong's test.

    The chirp and the reference ranges are held, since slices that were made wide enough would pass for the footprint.
    """
    unknowns = unknowns_of(under_reading(problem, FOOTPRINT), names, list(samples))
    solvers = [Solver(under_reading(problem, reading), unknowns) for reading in (SUMMED_SLICES, FOOTPRINT)]
    found = []
    for solver in solvers:
        solution = solver.find_the_way(samples, progress)
        diagnoses = [term.diagnose(solution.linearised[kind]) for kind, term in solution.terms.items()]
        found.append(np.hstack([each.likelihood for each in diagnoses if each.likelihood is not None]))
    (counts, summed), (other_counts, whole) = found
    gained = (whole - summed)[(counts == other_counts) & (counts > 0)]
    enough = len(gained) >= _FEWEST_PATCHES
    score = float(gained.mean() / (gained.std(ddof=1) + 1e-9) * np.sqrt(len(gained))) if enough else 0.0
    better, other = (unknowns.all.values(problem.instrument, solvers[n].corrections) for n in (score < 0, score >= 0))
    return Choice(solvers[score < 0], dict(zip(unknowns.all.labels, other - better, strict=True)), abs(score))


def recorded(solution: Solution, choice: Choice | None) -> Corrections:
    """Return the fitted corrections with the reading if that is sure, and with whether a footprint is cut."""
    if choice and not choice.is_clear:
        return with_reading(solution.corrections, None)
    if "cut" in solution.shared_errors and reading_of(solution.corrections) == FOOTPRINT:
        is_cut = bool(solution.shared_errors["cut"] > -0.5)  # an error of -1 takes the whole cut away
        return with_reading(solution.corrections, FOOTPRINT, is_cut)
    return solution.corrections


def under_reading(problem: Problem, reading: str) -> Problem:
    """Return the problem under one reading."""
    return replace(problem, start=with_reading(problem.start, reading))
