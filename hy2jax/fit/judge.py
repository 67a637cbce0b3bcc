"""An examined fit as its user gets it: the values, the verdict, the notes and the warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from hy2jax.fit.evidence.swath import ACROSS_SWATH
from hy2jax.fit.examine import Examined
from hy2jax.fit.gather import Gathered
from hy2jax.fit.problem import Problem
from hy2jax.fit.result import Details, Fit
from hy2jax.fit.run import Solved
from hy2jax.fit.solve.unknowns import Unknowns
from hy2jax.fit.verdict.covariance import entangled, inseparable
from hy2jax.fit.verdict.patterns import Curve
from hy2jax.fit.verdict.quality import MOST_SCATTER, Diagnostics, Quality, goodness_of
from hy2jax.io.config.uncertainty import Uncertainty, stated_uncertainty
from hy2jax.io.timescales import to_utc
from hy2jax.model.corrections import reading_of
from hy2jax.model.labels import key_of
from hy2jax.model.parameters import PER_DB
from hy2jax.threads import one_blas_thread

_FAR = 4.0  # priors
_LOST = "They fit so badly that they may not have been found at all, and then the true error is far larger."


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
    command = problem.request.command(granules, [*done.names, *advice], gathered.history_step_s) if advice else ""
    quality = Quality(not findings, [f.text for f in findings], advice, command, goodness_of(diagnostics, findings))

    values, free = unknowns.all.values(problem.instrument, corrections), len(unknowns.free)
    times = done.times
    details = replace(_details(done, diagnostics, whole, inputs), platform=gathered.identity.platform)
    if found.absorbed_m and found.absorbed_m == found.unexplained_m:
        is_lost = max(own.scatter for own in done.diagnoses.values() if own.absorbed_m) > MOST_SCATTER
        details.remarks.append(
            f"The coasts are displaced from place to place by {found.absorbed_m:,.0f} m rms more than a land mask "
            "would explain. No key accounts for it, so it is in the stated location error. "
            + (_LOST if is_lost else "Fit more passes, all round the orbit.")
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


def _against_incidence(curve: Curve) -> str:
    """Return a sentence that gives the bins of a curve across the swath: as they were at the start, if known."""
    when, means = ("after", curve.mean) if curve.before is None else ("before", curve.before)
    bins = [
        f"{mean:+.2f}{f' +- {error:.2f}' * bool(np.isfinite(error))} at {incidence:.0f}"
        for incidence, mean, error in zip(
            curve.x, np.log1p(np.maximum(means * PER_DB, -0.99)) / PER_DB, curve.error, strict=True
        )
        if np.isfinite(mean)
    ]
    return (
        f"Sigma0 less the reference ({curve.title}) {when} the fit, in dB against incidence: {', '.join(bins)} degrees."
    )


def _details(done: Solved, diagnostics: Diagnostics, whole: Uncertainty, inputs: list[Any]) -> Details:
    problem, solution = done.problem, done.solution
    views = []
    for kind, each in done.diagnoses.items():
        if each.view is not None:  # the same readings, first where the starting corrections put them
            start = done.samples[kind].columns
            views += [each.view._replace(latitude=start["latitude"], longitude=start["longitude"]), each.view]
    earlier = stated_uncertainty(problem.request.start)
    if earlier is not None and problem.start.attitude_history is None:
        earlier = earlier._replace(history=None, elsewhere_deg=None)
    remarks = [note for each in done.diagnoses.values() for note in each.notes]
    curves = [curve for each in diagnostics.curves.values() for curve in each]
    remarks += [_against_incidence(curve) for curve in curves if curve.axis == ACROSS_SWATH]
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
        curves,
        views,
        problem.request.settings.land_mask,
        inputs,
        whole if earlier is None else earlier.updated(whole),
        remarks,
    )
