"""What came of a solved fit: its tests, its errors and its result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hy2jax.execution.memory import release_freed_memory
from hy2jax.fit.gather import Gathered
from hy2jax.fit.history.banded import Elimination
from hy2jax.fit.problem import Problem
from hy2jax.fit.readings import recorded
from hy2jax.fit.result import Details, Fit
from hy2jax.fit.run import Solved
from hy2jax.fit.solve.history import HistorySystem
from hy2jax.fit.solve.solver import MOST_ITERATIONS
from hy2jax.fit.solve.system import System
from hy2jax.fit.solve.terms import blocks_of
from hy2jax.fit.solve.unknowns import Unknowns, candidates_of
from hy2jax.fit.verdict.covariance import covariance_of, entangled, inseparable
from hy2jax.fit.verdict.effects import effects_of
from hy2jax.fit.verdict.history import Centred, centred
from hy2jax.fit.verdict.normal import NormalEquations, normal_equations
from hy2jax.fit.verdict.patterns import curves_of, levels_of
from hy2jax.fit.verdict.quality import Diagnostics, Finding, Quality, findings_of, goodness_of
from hy2jax.io.config.uncertainty import Uncertainty, stated_uncertainty
from hy2jax.io.timescales import to_utc
from hy2jax.model.corrections import Corrections, reading_of
from hy2jax.model.labels import key_of
from hy2jax.threads import one_blas_thread

_FAR = 4.0  # priors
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
    history_log_odds: float = 0.0  # against none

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
    found = Examined(diagnostics, columns, findings, recorded(solution, done.choice), covariance)
    if elimination is None or (knots := problem.knots) is None:
        return found
    kept = np.r_[:count, len(columns) : len(elimination.score)]
    shares = knots.shares(gathered.swath, float(problem.start.time_s))
    history = centred(problem, done.unknowns, found.corrections, covariance, elimination, kept, shares)
    error_m = diagnostics.effects.of_history(history.errors_deg, shares)
    found = replace(found, history=history, history_error_m=error_m, history_log_odds=elimination.log_odds)
    return replace(found, corrections=history.corrections, covariance=history.covariance)


@one_blas_thread()
def judged(
    gathered: Gathered, done: Solved, found: Examined, granules: list[str], inputs: list[Any]
) -> tuple[Fit, list[str]]:
    """Return the fit with its errors and verdict, and the warnings that it deserves. `granules` are as named."""
    problem, unknowns, solution = done.problem, done.unknowns, done.solution
    diagnostics, findings, corrections, covariance = (
        found.diagnostics,
        found.findings,
        found.corrections,
        found.covariance,
    )
    count, labels, priors = diagnostics.unknowns, unknowns.all.labels, diagnostics.priors[: diagnostics.unknowns]
    unseen, cautions = _what_is_unseen(problem, unknowns, covariance * np.outer(priors, priors), solution.x_scaled)
    reading = reading_of(solution.corrections)
    if done.choice and not done.choice.is_clear:  # the other reading may be right, so its fit is an error of this one
        apart = np.array([done.choice.apart.get(label, 0) for label in labels]) / priors
        covariance = covariance + np.outer(apart, apart)
        cautions.append(
            "The data cannot tell whether sigma0 is of the summed slices or of the whole footprint. The values are for "
            f"the likelier, '{reading}', and the errors are widened to reach the other's. Give more data, or state "
            "`sigma0_from`; until then, `process` takes the summed slices."
        )

    error_m = replace(found, covariance=covariance).location_error_m
    covariance = covariance + sum(np.outer(f.change, f.change) for f in findings if f.change is not None)
    whole = Uncertainty(labels, covariance * np.outer(priors, priors))
    if (history := found.history) and problem.knots:
        whole = whole._replace(history=problem.knots.history(history.errors_deg), elsewhere_deg=history.elsewhere_deg)
    advice = [key for finding in findings for key in finding.advice]
    command = problem.request.command(granules, [*done.names, *advice]) if advice else ""
    quality = Quality(not findings, [f.text for f in findings], advice, command, goodness_of(diagnostics, findings))

    values, free = unknowns.all.values(problem.instrument, corrections), len(unknowns.free)
    times = _times(done)
    details = replace(_details(done, diagnostics, whole, inputs), platform=gathered.identity.platform)
    if found.absorbed_m and found.absorbed_m == found.unexplained_m:
        details.remarks.append(
            f"The coasts are displaced from place to place by {found.absorbed_m:,.0f} m rms more than a land mask "
            "would explain. No key accounts for it, so it is in the stated location error. Fit more passes, all round "
            "the orbit."
        )
    fit = Fit(
        corrections=corrections,
        labels=labels[:free],
        values=values[:free],
        covariance=whole.covariance[:free, :free],
        converged=solution.converged,
        iterations=len(solution.iterations),
        inseparable=unseen,
        notes=[*done.cautions, *cautions, *details.remarks],
        pulses={kind: each.used for kind, each in done.diagnoses.items()},
        location_error_m=error_m,
        location_shift_m=diagnostics.effects.shift_m,
        span=tuple(to_utc(np.array([times.min(), times.max()]))),
        granules=gathered.sources,
        failures=gathered.failures,
        _details=details,
        nuisance={labels[n]: (float(values[n]), float(whole.covariance[n, n] ** 0.5)) for n in range(free, count)},
        quality=quality,
    )
    verdict = " ".join(["The fit is not consistent.", *quality.findings, *([f"Next: {command}"] if command else [])])
    return fit, [*done.cautions, *cautions, *([verdict] if findings else [])]


def _times(done: Solved) -> np.ndarray:
    return np.concatenate([sample.columns["time"] for sample in done.samples.values()])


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
    curves, levels, since = {}, [], int(_times(done).min())
    for kind, each in done.diagnoses.items():
        sample = solution.terms[kind].sample
        curves[kind] = [curve for series in each.series for curve in curves_of(series, sample, since)]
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


def _what_is_unseen(
    problem: Problem, unknowns: Unknowns, covariance: np.ndarray, x_scaled: np.ndarray
) -> tuple[list[str], list[str]]:
    """Return the combinations of free parameters that rest on the prior, and notes on all weak results."""
    labels, free = unknowns.all.labels, unknowns.free.labels
    declared = unknowns.all.sizes(problem.instrument, "prior")  # what the receiver has said of itself is evidence
    priors = np.where([key_of(label) in problem.known for label in labels], declared, unknowns.priors[unknowns.columns])
    unseen = inseparable(labels, covariance, priors, len(free))
    notes = [
        f"The data cannot {'separate' if ' ' in words else 'measure'} {words}: its value and error are the prior's."
        for words in unseen
    ]
    notes += [
        f"{first} and {second} are barely separated (correlation {value:+.4f})."
        for first, second, value in entangled(free, covariance[: len(free), : len(free)])
        if not any(first in words for words in unseen)
    ]
    notes += [
        f"{label} moved by {abs(moved):.0f} times its prior; check the instrument's '{key_of(label)}', and fit again."
        for label, moved in zip(labels, x_scaled, strict=True)
        if abs(moved) > _FAR
    ]
    return unseen, notes


def _details(done: Solved, diagnostics: Diagnostics, whole: Uncertainty, inputs: list[Any]) -> Details:
    problem, solution = done.problem, done.solution
    views = []
    for kind, each in done.diagnoses.items():
        if each.view is not None:  # the same readings, first where the starting corrections put them
            start = done.samples[kind].columns
            views += [each.view._replace(latitude=start["latitude"], longitude=start["longitude"]), each.view]
    earlier = stated_uncertainty(problem.request.start)
    remarks = [note for each in done.diagnoses.values() for note in each.notes]
    if solution.history:
        wander = solution.history[1].wander
        remarks.append(
            "The attitude history has {:,} knots. Roll, pitch and yaw wander by {:.3f}, {:.3f} and {:.3f} degrees rms, "
            "over some {:,.0f} s.".format(len(solution.history[1].knots), *wander.sizes_deg, wander.time_scale_s)
        )
    if done.choice and done.choice.is_clear:
        remarks.append(
            f"The measured sigma0 is that of the {reading_of(solution.corrections)}: that reading fits better by "
            f"{done.choice.score:.0f} standard errors."
        )
    if (
        problem.instrument.radar
        and not problem.request.calibrates
        and "beamwidth_elevation_deg" in done.unknowns.all.keys
    ):
        remarks.append(
            "The fitted beamwidths change sigma0, so fit the gain after the pointing, starting from this fit."
        )
    return Details(
        problem.instrument,
        solution.iterations,
        [curve for curves in diagnostics.curves.values() for curve in curves],
        views,
        problem.request.settings.land_mask,
        inputs,
        whole if earlier is None else earlier.updated(whole),
        remarks,
    )
