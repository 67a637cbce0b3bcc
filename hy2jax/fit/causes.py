"""The causes that no key stands for: an attitude that wanders, and a convention that is the wrong way round."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.fit import conventions
from hy2jax.fit.gather import Gathered
from hy2jax.fit.history.knots import knots_over
from hy2jax.fit.history.wander import History
from hy2jax.fit.judge import Examined, examined
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import HISTORY, HISTORY_STEP_S
from hy2jax.fit.run import Solved, solved
from hy2jax.fit.sample import thinned
from hy2jax.fit.solve.history import HistorySystem
from hy2jax.fit.solve.terms import Term
from hy2jax.fit.verdict.effects import distance_between
from hy2jax.fit.verdict.normal import normal_equations
from hy2jax.fit.verdict.patterns import is_unsteady
from hy2jax.fit.verdict.quality import Finding
from hy2jax.fit.verdict.suspects import suspects_in
from hy2jax.model.history import history_at
from hy2jax.model.labels import Selection
from hy2jax.model.track import clock_at
from hy2jax.threads import one_blas_thread

_LOG_ODDS = 12.0  # for a history, against none
_WANDER_M = 250.0  # the least that is worth an alarm
_ELSEWHERE_M = 30e3  # a choice that moves the cells so far has had the wrong pulses chosen, and cannot be refitted
_ECHOES = 4096
_MOST_REFITS = 2


class Wandering(NamedTuple):
    """A history that the residuals call for."""

    finding: Finding
    angles_deg: np.ndarray  # at each pulse of the swath


@one_blas_thread()
def with_causes(gathered: Gathered, done: Solved, found: Examined) -> Examined:
    """Return the verdict of a pointing fit with the cause of its findings first, if that is one of these two."""
    if done.problem.request.calibrates:
        return found
    found, wandering = _with_wander(gathered, done, found)
    lost = "coast" in gathered.telling and "coast" not in done.samples
    if (found.findings or lost) and (named := _wrong_convention(gathered, done, found, wandering)):
        # Whatever else was advised would only hide it.
        rest = [finding._replace(systematic_error=0.0, change=None) for finding in found.findings if not finding.advice]
        return replace(found, findings=[named, *rest])
    return found


def hint_for(gathered: Gathered, problem: Problem) -> str:
    """Return a sentence on a wrong convention, for granules in which a fit found no evidence; or nothing."""
    choice = conventions.by_land(problem, gathered.swath)
    return f". {choice.fault}, by the look of land and sea: {choice.remedy}" if choice else ""


def _with_wander(gathered: Gathered, done: Solved, found: Examined) -> tuple[Examined, Wandering | None]:
    """Try a history where the verdict is bad, or the residuals change from minute to minute."""
    unsteady = (
        is_unsteady(series, done.solution.terms[kind].sample)
        for kind, each in done.diagnoses.items()
        for series in each.series
    )
    suspect = any(finding.systematic_error or finding.kind for finding in found.findings) or any(unsteady)
    if done.problem.knots or not suspect or not (wandering := _wandering(gathered, done, found)):
        return found, None
    # The keys that were advised without a history may only have stood in for it.
    rest = [finding for finding in found.findings if finding.change is None]
    return replace(
        found, findings=[wandering.finding, *(own._replace(systematic_error=0.0) for own in rest)]
    ), wandering


def _wandering(gathered: Gathered, done: Solved, found: Examined) -> Wandering | None:
    """Take one linear step with a history and every other key free. Return the history if it is needed even so."""
    problem, solution, diagnostics, swath = done.problem, done.solution, found.diagnostics, gathered.swath
    longest = np.ptp(gathered.spans) / np.timedelta64(1, "s") / (limits.HISTORY_TIMES / 2)
    knots = knots_over(gathered.name, gathered.spans, max(HISTORY_STEP_S, np.ceil(longest)))
    time_s, start = float(solution.corrections.time_s), History(knots, np.zeros(3 * len(knots)))
    terms = {kind: Term(problem, kind, knots.cut(sample, time_s)) for kind, sample in done.samples.items()}
    linearised = {
        kind: terms[kind].linearise(solution.corrections, own.learnt) for kind, own in solution.linearised.items()
    }
    system = HistorySystem(terms, linearised, found.columns, done.unknowns.priors, start, learns=True)
    x_scaled = np.pad(solution.x_scaled, (0, len(found.columns) - len(solution.x_scaled)))
    step, _ = system.gauss_newton_step(x_scaled)
    assert system.elimination is not None
    shares = knots.shares(knots.cut(swath, time_s))
    own = diagnostics.effects.of_history(system.after(step).angles, shares)
    import os

    if os.environ.get("DBG"):
        print("probe", system.elimination.log_odds, own, system.elimination.wander.sizes_deg)
    if system.elimination.log_odds < _LOG_ODDS or own < _WANDER_M:
        return None

    count, wander = len(found.columns), system.elimination.wander
    step[:count] = 0
    normal = normal_equations(system, step, np.r_[x_scaled, step[count:]])
    groups, _ = suspects_in(normal, diagnostics.groups, diagnostics.matters)
    free = np.concatenate([np.arange(diagnostics.unknowns), *(diagnostics.groups[group] for group in groups)])
    step[free] = normal.only(free).step()
    moved = Selection(tuple(problem.every.items[column] for column in found.columns))
    here = problem.with_every_key(solution.corrections)
    history = system.after(step).applied
    there = replace(
        moved.shifted(problem.instrument, here, step[:count] * diagnostics.priors)[1], attitude_history=history
    )
    unseen = diagnostics.effects.of_history(np.sqrt(system.elimination.variances()), shares)
    error = float(
        np.hypot(distance_between(problem, swath, replace(here, attitude_history=None), swath, there), unseen)
    )
    keys = tuple(key for group in groups for key in group)
    text = (
        "The attitude's error changes with time, by {:.3f}, {:.3f} and {:.3f} degrees rms in roll, pitch and yaw. ".format(
            *wander.sizes_deg
        )
        + f"An attitude history (--attitude-history {knots.step_s:g})"
        + f", with {', '.join(keys)} free," * bool(keys)
        + f" would explain the residuals, worth {error:,.0f} m rms."
    )
    at_swath = history_at(history, *clock_at(swath.track, swath.pulses.knot, swath.pulses.offset, np), np)
    return Wandering(Finding(text, error, step[: diagnostics.unknowns], advice=(*keys, HISTORY)), np.asarray(at_swath))


def _wrong_convention(gathered: Gathered, done: Solved, found: Examined, wandering: Wandering | None) -> Finding | None:
    """Return the choice that explains the data. One that leaves the cells near is confirmed by fitting again."""
    problem, swath, fitted = done.problem, gathered.swath, done.solution.corrections
    beams, refits = problem.instrument.beam_count, 0
    by_land = conventions.by_land(problem, swath)
    for choice in dict.fromkeys([*filter(None, [by_land]), *_suspected(gathered, done, wandering)]):
        other = choice.applied(swath, beams)
        if distance_between(problem, swath, problem.start, other, problem.start) > _ELSEWHERE_M:
            if choice is by_land:
                return _named(choice, distance_between(problem, swath, fitted, other, problem.start), None)
        elif (refits := refits + 1) <= _MOST_REFITS:
            with suppress(InputError):
                again = solved(mended := _under(gathered, choice), problem.request)
                verdict = _with_wander(mended, again, examined(mended, again))[0]
                if not verdict.findings or verdict.location_error_m < found.location_error_m / 2:
                    values = (
                        done.unknowns.all.values(problem.instrument, problem.with_every_key(own))
                        for own in (again.solution.corrections, fitted)
                    )
                    change = np.subtract(*values) / found.diagnostics.priors[: found.diagnostics.unknowns]
                    return _named(
                        choice, distance_between(problem, swath, fitted, other, again.solution.corrections), change
                    )
    return None


def _suspected(gathered: Gathered, done: Solved, wandering: Wandering | None) -> Iterator[conventions.Convention]:
    problem, swath = done.problem, gathered.swath
    if (sea := gathered.samples.get("echo")) is not None:
        yield from conventions.by_echo(problem, swath, sea[thinned(np.arange(len(sea)), _ECHOES)])
    if wandering:
        yield from conventions.by_history(problem, swath, wandering.angles_deg)


def _under(gathered: Gathered, choice: conventions.Convention) -> Gathered:
    beams, internal = gathered.instrument.beam_count, gathered.internal
    if internal and choice is conventions.SLICES:
        internal = internal._replace(
            noise_db=internal.noise_db[::-1], calibration_shape=internal.calibration_shape[::-1]
        )
    samples = {kind: choice.applied(sample, beams) for kind, sample in gathered.samples.items()}
    return replace(gathered, swath=choice.applied(gathered.swath, beams), samples=samples, internal=internal)


def _named(choice: conventions.Convention, error_m: float, change: np.ndarray | None) -> Finding:
    text = f"{choice.fault}: that explains the data, and leaves this fit {error_m:,.0f} m rms off. To mend it, {choice.remedy}."
    return Finding(text, error_m, change)
