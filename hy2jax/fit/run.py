"""One fit to gathered pulses: pose the problem, solve it, judge it, and say what came of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hy2jax.errors import InputError
from hy2jax.fit.evidence import KINDS
from hy2jax.fit.evidence.base import Diagnosis
from hy2jax.fit.gather import Gathered
from hy2jax.fit.problem import Problem
from hy2jax.fit.readings import Choice, choose_reading, has_two_readings, recorded
from hy2jax.fit.request import Progress, Request
from hy2jax.fit.result import Details, Fit
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.solver import MOST_ITERATIONS, Solution, Solver
from hy2jax.fit.solve.system import System
from hy2jax.fit.solve.unknowns import Unknowns, candidates_of, default_free, unknowns_of
from hy2jax.fit.verdict.covariance import covariance_of, entangled, inseparable
from hy2jax.fit.verdict.effects import effects_of
from hy2jax.fit.verdict.normal import normal_equations
from hy2jax.fit.verdict.patterns import curves_of, levels_of
from hy2jax.fit.verdict.quality import Diagnostics, Finding, Quality, findings_of, goodness_of
from hy2jax.io.config.uncertainty import Uncertainty, stated_uncertainty
from hy2jax.io.timescales import to_utc
from hy2jax.model.corrections import SUMMED_SLICES, reading_of, with_drift_epoch, with_reading
from hy2jax.model.labels import key_of, with_room_for
from hy2jax.threads import one_blas_thread

_FAR = 4.0  # priors


@dataclass(frozen=True)
class Solved:
    """A solution, and all that led to it."""

    problem: Problem
    samples: dict[str, Sample]
    unknowns: Unknowns
    solution: Solution
    diagnoses: dict[str, Diagnosis]
    names: tuple[str, ...]  # of what is free
    cautions: list[str]  # on the evidence that is lacking
    choice: Choice | None  # between the readings of a measured sigma0, if one had to be made


@one_blas_thread()
def solved(gathered: Gathered, request: Request, progress: Progress | None = None) -> Solved:
    """Return the solution from each kind of evidence that has enough to say."""
    samples = {kind: sample for kind, sample in gathered.samples.items() if len(sample) >= KINDS[kind].fewest}
    names = request.free or default_free(gathered.swath, list(samples))
    problem, choice = _problem(gathered, request, names), None
    if has_two_readings(problem, samples):
        choice = choose_reading(problem, names, samples, progress)
        gathered = replace(
            gathered, corrections=with_reading(gathered.corrections, reading_of(choice.better.problem.start))
        )
    if reading_of(gathered.corrections) != SUMMED_SLICES:
        samples.pop("steps", None)
    while True:
        names = request.free or default_free(gathered.swath, list(samples))
        problem = _problem(gathered, request, names)
        cautions = _what_is_lacking(gathered, problem, samples)
        unknowns = unknowns_of(problem, names, list(samples))
        solver = Solver(problem, unknowns)
        if choice and set(choice.better.unknowns.columns) <= set(unknowns.columns):
            solver.take_over(choice.better)
        solver.find_the_way(samples, progress)
        solution = solver.finish(samples, progress)
        diagnoses = {kind: term.diagnose(solution.linearised[kind]) for kind, term in solution.terms.items()}
        telling = {kind: samples[kind] for kind, each in diagnoses.items() if each.used >= KINDS[kind].fewest}
        if len(telling) == len(samples):
            return Solved(problem, samples, unknowns, solution, diagnoses, names, cautions, choice)
        samples = telling


@one_blas_thread()
def judged(gathered: Gathered, done: Solved, granules: list[str], inputs: list[Any]) -> tuple[Fit, list[str]]:
    """Return the fit with its errors and verdict, and the warnings that it deserves. `granules` are as named."""
    problem, unknowns, solution = done.problem, done.unknowns, done.solution
    times = np.concatenate([sample.columns["time"] for sample in done.samples.values()])
    diagnostics = _diagnostics(gathered, done, int(times.min()))
    findings = findings_of(diagnostics)
    if not solution.converged:
        findings.insert(0, Finding(f"The fit did not converge in {MOST_ITERATIONS} iterations; do not rely on it."))
    count, labels, priors = diagnostics.unknowns, unknowns.all.labels, diagnostics.priors[: diagnostics.unknowns]
    covariance = covariance_of(diagnostics.normal.only(np.arange(count)))
    unseen, cautions = _what_is_unseen(unknowns, covariance * np.outer(priors, priors), priors, solution.x_scaled)

    corrections, reading = recorded(solution, done.choice), reading_of(solution.corrections)
    if done.choice and not done.choice.is_clear:  # the other reading may be right, so its fit is an error of this one
        apart = np.array([done.choice.apart.get(label, 0) for label in labels]) / priors
        covariance = covariance + np.outer(apart, apart)
        cautions.append(
            "The data cannot tell whether sigma0 is of the summed slices or of the whole footprint. The values are for "
            f"the likelier, '{reading}', and the errors are widened to reach the other's. Give more data, or state "
            "`sigma0_from`; until then, `process` takes the summed slices."
        )

    # What a failed test has found is an error too, on top of the covariance.
    variance = (
        np.sum(covariance * diagnostics.effects.metres[:count, :count])
        + max((f.systematic_error for f in findings), default=0) ** 2
    )
    covariance = covariance + sum(np.outer(f.change, f.change) for f in findings if f.change is not None)
    whole = Uncertainty(labels, covariance * np.outer(priors, priors))
    advice = [key for finding in findings for key in finding.advice]
    command = problem.request.command(granules, [*done.names, *advice]) if advice else ""
    quality = Quality(not findings, [f.text for f in findings], advice, command, goodness_of(diagnostics, findings))

    values, free = unknowns.all.values(problem.instrument, solution.corrections), len(unknowns.free)
    details = replace(_details(done, diagnostics, whole, inputs), platform=gathered.identity.platform)
    fit = Fit(
        corrections=corrections,
        labels=labels[:free],
        values=values[:free],
        covariance=whole.covariance[:free, :free],
        converged=solution.converged,
        iterations=len(solution.history),
        inseparable=unseen,
        notes=[*done.cautions, *cautions, *details.remarks],
        pulses={kind: each.used for kind, each in done.diagnoses.items()},
        location_error_m=float(np.sqrt(variance)),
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


def _problem(gathered: Gathered, request: Request, names: tuple[str, ...]) -> Problem:
    """Pose the problem. It starts from the given corrections, with room for the harmonics that are free."""
    earlier = stated_uncertainty(request.start)
    start = with_room_for(gathered.corrections, [*names, *(earlier.labels if earlier else ())], gathered.instrument)
    timed = [sample for kind, sample in gathered.samples.items() if KINDS[kind].calibrates and len(sample)]
    days = np.concatenate([sample.track.day[sample.pulses.knot] for sample in timed or [gathered.swath]])
    start = with_drift_epoch(start, days) if "drift_db_per_day" in names else start
    return Problem(request, gathered.instrument, start, gathered.size, gathered.has_surface, days)


def _what_is_lacking(gathered: Gathered, problem: Problem, samples: dict[str, Sample]) -> list[str]:
    """Return notes on the evidence that was asked for and is not there, or refuse a fit that cannot do without it."""
    lacking = {kind: KINDS[kind].lacking(problem, samples.get(kind)) for kind in gathered.samples}
    if problem.request.calibrates and not any(KINDS[kind].calibrates for kind in samples):
        causes = [cause for kind in lacking if KINDS[kind].calibrates for cause in lacking[kind]]
        raise InputError(gathered.name, f"has nothing to calibrate against: {'; '.join(causes)}")
    causes = [cause for each in lacking.values() for cause in each]
    if not samples:
        raise InputError(gathered.name, f"has nothing to fit pointing to: {'; '.join(causes)}")
    notes = [f"{cause[0].upper()}{cause[1:]}." for cause in causes]
    blind = [kind for kind in samples if not KINDS[kind].calibrates]
    if blind and not any(KINDS[kind].sees_azimuth for kind in samples):
        notes.append(f"This fit is {blind[0]}-only. It measures range, and barely sees azimuth_deg, yaw_deg or time_s.")
    return notes


def _diagnostics(gathered: Gathered, done: Solved, since: int) -> Diagnostics:
    """Collect what the tests need, with normal equations in the unknowns and in all that might be free beside them."""
    problem, unknowns, solution = done.problem, done.unknowns, done.solution
    candidates, count = candidates_of(problem, unknowns), len(unknowns.columns)
    columns = np.concatenate([unknowns.columns, *candidates.values()])
    groups = {group: np.flatnonzero(np.isin(columns, own)) for group, own in candidates.items()}
    held, errors, priors = np.zeros(len(columns) - count), solution.last_step[count:], unknowns.priors[columns]
    system = System(solution.terms, solution.linearised, columns, unknowns.priors)
    step, x_scaled = (np.r_[part[:count], held, errors] for part in (solution.last_step, solution.x_scaled))
    normal = normal_equations(system, step, x_scaled)
    effects = effects_of(problem, gathered.swath, solution, columns, priors)
    curves, levels = {}, []
    for kind, each in done.diagnoses.items():
        sample = solution.terms[kind].sample
        curves[kind] = [curve for series in each.series for curve in curves_of(series, sample, since)]
        levels += levels_of(each.references, sample) if each.references else []
    return Diagnostics(normal, count, unknowns.all.labels, priors, groups, effects, done.diagnoses, levels, curves)


def _what_is_unseen(
    unknowns: Unknowns, covariance: np.ndarray, priors: np.ndarray, x_scaled: np.ndarray
) -> tuple[list[str], list[str]]:
    """Return the combinations of free parameters that rest on the prior, and notes on all weak results."""
    labels, free = unknowns.all.labels, unknowns.free.labels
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
        solution.history,
        [curve for curves in diagnostics.curves.values() for curve in curves],
        views,
        problem.request.settings.land_mask,
        inputs,
        whole if earlier is None else earlier.updated(whole),
        remarks,
    )
