"""The tests of a solved fit, and the errors that it is left with."""

from dataclasses import dataclass

import numpy as np

from hy2jax.execution.memory import release_freed_memory
from hy2jax.fit.evidence.base import AXES
from hy2jax.fit.gather import Gathered
from hy2jax.fit.history.banded import Elimination
from hy2jax.fit.problem import Problem
from hy2jax.fit.readings import recorded
from hy2jax.fit.run import Solved
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.history import HistorySystem
from hy2jax.fit.solve.solver import MOST_ITERATIONS
from hy2jax.fit.solve.system import System
from hy2jax.fit.solve.terms import blocks_of
from hy2jax.fit.solve.unknowns import candidates_of
from hy2jax.fit.verdict.covariance import covariance_of
from hy2jax.fit.verdict.effects import Effects, effects_of
from hy2jax.fit.verdict.history import Centred, centred
from hy2jax.fit.verdict.normal import NormalEquations, normal_equations
from hy2jax.fit.verdict.patterns import curves_of, levels_of
from hy2jax.fit.verdict.quality import Diagnostics, Finding, findings_of
from hy2jax.io.config.uncertainty import stated_uncertainty
from hy2jax.model.corrections import Corrections
from hy2jax.model.history import history_at
from hy2jax.model.parameters import CONE
from hy2jax.threads import one_blas_thread

_MASK_M = 1500.0  # east and north: three times what a land mask's own errors give
_LEAST_AGC_DB = 0.02  # rms of sigma0, that is worth an alarm


@dataclass(frozen=True)
class Examined:
    """A solution's tests and errors."""

    diagnostics: Diagnostics
    columns: np.ndarray  # in the Jacobians, of the parameters of the diagnostics
    findings: list[Finding]
    corrections: Corrections
    covariance: np.ndarray  # of the unknowns, in priors
    history: Centred | None = None
    history_error_m: float = 0.0  # what its errors do over the swath
    elimination: Elimination | None = None  # of that history

    @property
    def absorbed_m(self) -> float:
        """The rms distance by which coasts are displaced from place to place, beyond what a land mask could explain."""
        shift = max(own.absorbed_m for own in self.diagnostics.diagnoses.values())
        return float(np.sqrt(2 * max(shift**2 - _MASK_M**2, 0)))

    @property
    def unexplained_m(self) -> float:
        """The largest error that a failed test has found; or, if none has a size, what the coasts' errors absorbed."""
        return max((own.systematic_error for own in self.findings), default=0) or self.absorbed_m

    @property
    def location_error_m(self) -> float:
        """The rms error over the swath. What is unexplained is an error too, on top of the covariance."""
        count = len(self.covariance)
        variance = np.sum(self.covariance * self.diagnostics.effects.metres[:count, :count])
        return float(np.sqrt(variance + self.history_error_m**2 + self.unexplained_m**2))


@one_blas_thread()
def examined(gathered: Gathered, done: Solved) -> Examined:
    """Return the solution's covariance, and the tests that it fails."""
    problem, solution = done.problem, done.solution
    diagnostics, columns, elimination = _diagnostics(gathered, done)
    release_freed_memory()
    findings = [*findings_of(diagnostics), *_against_agc(gathered, done)]
    if not solution.converged:
        findings.insert(0, Finding(f"The fit did not converge in {MOST_ITERATIONS} iterations; do not rely on it."))
    covariance = covariance_of(diagnostics.normal.only(np.arange(count := diagnostics.unknowns)))
    corrections = recorded(solution, done.choice)
    if elimination is None or (knots := problem.knots) is None:
        error_m = _kept_history_error_m(problem, gathered.swath, diagnostics.effects)
        return Examined(diagnostics, columns, findings, corrections, covariance, history_error_m=error_m)
    kept = np.r_[:count, len(columns) : len(elimination.score)]
    shares = knots.shares(gathered.swath, float(problem.start.time_s))
    history = centred(problem, done.unknowns, corrections, covariance, elimination, kept, shares)
    error_m = diagnostics.effects.of_history(history.errors_deg, shares)
    return Examined(
        diagnostics, columns, findings, history.corrections, history.covariance, history, error_m, elimination
    )


def _kept_history_error_m(problem: Problem, swath: Sample, effects: Effects) -> float:
    """Return what the stated errors of a history that the fit was given, and has kept, do over the swath."""
    earlier = stated_uncertainty(problem.request.start)
    if problem.start.attitude_history is None or earlier is None or earlier.history is None:
        return 0.0
    errors_deg = history_at(earlier.history, *swath.attitude_clock(float(problem.start.time_s)), np)
    return effects.of_history(np.asarray(errors_deg), np.full(len(swath), 1 / len(swath)))


def _against_agc(gathered: Gathered, done: Solved) -> list[Finding]:
    """Test whether the noise under the echoes, or the loop's power, still goes with the gain setting."""
    if gathered.internal is None or done.problem.request.frees("agc_slope"):
        return []
    slope, error = gathered.internal.agc_slope(applied := float(gathered.corrections.agc_slope))
    size_db = abs(slope - applied) * gathered.internal.spread_db
    if abs(slope - applied) < 4 * error or size_db < _LEAST_AGC_DB:
        return []
    text = (
        f"The receiver's powers vary with the AGC setting by {size_db:.2f} dB rms, which freeing agc_slope would "
        f"explain: it is about {slope:.3f}."
    )
    return [Finding(text, advice=("agc_slope",))]


def _diagnostics(gathered: Gathered, done: Solved) -> tuple[Diagnostics, np.ndarray, Elimination | None]:
    """Collect what the tests need, with normal equations in the unknowns and in all that might be free beside them.

    The columns of those parameters come too, and the elimination of a history.
    """
    problem, unknowns, solution = done.problem, done.unknowns, done.solution
    candidates, count = candidates_of(problem, unknowns), len(unknowns.columns)
    columns = np.concatenate([unknowns.columns, *candidates.values()])
    groups = {group: np.flatnonzero(np.isin(columns, own)) for group, own in candidates.items()}
    held, errors, priors = np.zeros(len(columns) - count), solution.last_step[count:], unknowns.priors[columns]
    step, x_scaled = (np.r_[part[:count], held, errors] for part in (solution.last_step, solution.x_scaled))
    normal, elimination = _normal_equations(done, columns, step, x_scaled)
    release_freed_memory()
    effects = effects_of(problem, gathered.swath, solution, columns, priors)
    curves, levels, since = {}, [], int(done.times.min())
    for kind, each in done.diagnoses.items():
        sample = solution.terms[kind].sample
        every = [curve for series in each.series for curve in curves_of(series, sample, since)]
        curves[kind] = [curve for curve in every if problem.instrument.scan == CONE or curve.axis != AXES[0]]
        levels += levels_of(each.references, sample) if each.references else []
    found = Diagnostics(normal, count, unknowns.all.labels, priors, groups, effects, done.diagnoses, levels, curves)
    return found, columns, elimination


def _normal_equations(
    done: Solved, columns: np.ndarray, step: np.ndarray, x_scaled: np.ndarray
) -> tuple[NormalEquations, Elimination | None]:
    solution, runtime = done.solution, done.problem.request.settings.runtime
    knots = solution.history[0].knots.size if solution.history else 0
    given = runtime, blocks_of(solution.terms, solution.linearised, columns, done.unknowns.priors, knots), len(columns)
    system = HistorySystem(*given, *solution.history) if solution.history else System(*given)
    profile = system.at(x_scaled - step, step).profile if solution.history else None
    return normal_equations(system, step, x_scaled, profile), profile.elimination if profile else None
