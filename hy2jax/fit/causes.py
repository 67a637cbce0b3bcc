"""The causes that the verdict's linear tests cannot name, since each needs the evidence to be weighed anew.

They are a convention that is the wrong way round, a key whose lack the learnt errors hide, and a wandering attitude.
"""

from dataclasses import replace
from itertools import chain, islice

import numpy as np

from hy2jax.errors import InputError
from hy2jax.fit import clues, conventions
from hy2jax.fit.examine import Examined, examined
from hy2jax.fit.gather import Gathered
from hy2jax.fit.problem import Problem
from hy2jax.fit.receiver import wrong_agc_units
from hy2jax.fit.request import HISTORY
from hy2jax.fit.run import Solved, solved
from hy2jax.fit.sample import thinned
from hy2jax.fit.verdict.effects import distance_between
from hy2jax.fit.verdict.patterns import SIGNIFICANCE
from hy2jax.fit.verdict.quality import MOST_SCATTER, Finding
from hy2jax.fit.verdict.suspects import chance_of, likeliest
from hy2jax.fit.wandering import with_wander
from hy2jax.threads import one_blas_thread

_WORTH_A_FIT = 0.2  # the chance of a key's score, under weights that hide it
_ELSEWHERE_M = 30e3  # a choice that puts the cells so far from the start and the fit has had the wrong pulses chosen
_STEADIER = 0.7  # of the wander of an angle
_ECHOES = 4096
_MOST_TRIED = 2


@one_blas_thread()
def with_causes(gathered: Gathered, done: Solved, found: Examined, is_steady: bool) -> Examined:
    """Return the verdict with the cause of its findings first, if that is one of these.

    `is_steady` says that a whole fit has already ruled out a history.
    """
    if (slope := gathered.agc_slope) and (cause := wrong_agc_units(slope.value)):
        return _led_by(Finding(f"{cause}.", found.unexplained_m), found)
    if done.problem.request.calibrates:
        return found
    lost = "coast" in gathered.telling and "coast" not in done.samples
    named = _wrong_convention(gathered, done, found) if found.findings or found.absorbed_m or lost else None
    if named is None:
        found = _with_hidden_key(gathered, done, found)
        found, history = (found, None) if is_steady else with_wander(gathered, done, found)
        history = history or found.elimination
        suspects = clues.by_history(done.problem, gathered.swath, history) if history else ()
        named = next(filter(None, (_confirmed(gathered, done, found, choice) for choice in suspects)), None)
    return found if named is None else _led_by(named, found)


def _led_by(named: Finding, found: Examined) -> Examined:
    """Return the verdict with its cause first. Whatever else was advised would only hide that."""
    rest = [finding._replace(systematic_error=0.0, change=None) for finding in found.findings if not finding.advice]
    return replace(found, findings=[named, *rest])


def hint_for(gathered: Gathered, problem: Problem) -> str:
    """Return a sentence on a wrong convention, for granules in which a fit found no evidence; or nothing."""
    choice = clues.by_land(problem, gathered.swath)
    return f". {choice.fault}, by the look of land and sea: {choice.remedy}" if choice else ""


def _with_hidden_key(gathered: Gathered, done: Solved, found: Examined) -> Examined:
    """Where coasts are displaced by far more than a mask is, fit again with the likeliest keys free, and test those."""
    problem, diagnostics = done.problem, found.diagnostics
    if not found.absorbed_m or any(own.advice for own in found.findings):
        return found
    chance, keys = likeliest(diagnostics.normal, diagnostics.unknowns, diagnostics.groups)
    if chance > _WORTH_A_FIT:
        return found
    again = solved(gathered, replace(problem.request, free=(*done.names, *keys)))
    verdict, theirs = examined(gathered, again), again.solution
    new = [index for index, item in enumerate(again.unknowns.all.items) if item not in done.unknowns.all.items]
    if chance_of(verdict.diagnostics.normal, theirs.x_scaled[new], verdict.covariance[np.ix_(new, new)]) > SIGNIFICANCE:
        return found
    apart = distance_between(problem, gathered.swath, done.solution.corrections, gathered.swath, theirs.corrections)
    text = f"The coasts' displacements would be explained by freeing {', '.join(keys)}, worth {apart:,.0f} m rms."
    return replace(found, findings=[Finding(text, apart, _change(done, again), advice=keys), *found.findings])


def _change(done: Solved, again: Solved) -> np.ndarray:
    """Return how far a second fit has moved the unknowns of the first, in their priors."""
    ours, theirs = (
        done.unknowns.all.values(done.problem.instrument, own.solution.corrections) for own in (done, again)
    )
    return (theirs - ours) / done.unknowns.priors[done.unknowns.columns]


def _wrong_convention(gathered: Gathered, done: Solved, found: Examined) -> Finding | None:
    """Return the choice that explains the data, from those that land and sea or the echo's place suggest."""
    problem, swath, sea = done.problem, gathered.swath, gathered.samples.get("echo")
    by_land = clues.by_land(problem, swath)
    by_echo = clues.by_echo(problem, swath, sea[thinned(np.arange(len(sea)), _ECHOES)]) if sea else ()
    for choice in islice(chain([by_land] if by_land else [], by_echo), _MOST_TRIED):
        other = choice.applied(swath, problem.instrument.beam_count)
        before, after = (
            distance_between(problem, swath, own, other, problem.start)
            for own in (problem.start, done.solution.corrections)
        )
        if choice.time_s:
            return _named(choice, after)._replace(advice=() if problem.request.frees("time_s") else ("time_s",))
        if min(before, after) < _ELSEWHERE_M and (named := _confirmed(gathered, done, found, choice)):
            return named
        if before >= _ELSEWHERE_M and choice is by_land:
            return _named(choice, after)
    return None


def _confirmed(gathered: Gathered, done: Solved, found: Examined, choice: conventions.Convention) -> Finding | None:
    """Fit again with a choice turned round. Name it if that fit is consistent, or far better than this one."""
    problem, mended = done.problem, _under(gathered, choice)
    try:
        again = solved(mended, problem.request)
    except InputError:
        return None
    verdict, ours, theirs = with_wander(mended, again, examined(mended, again))[0], done.solution, again.solution
    apart = distance_between(problem, gathered.swath, ours.corrections, mended.swath, theirs.corrections)
    is_far_better = verdict.location_error_m <= min(apart, 2 * found.location_error_m) / 3
    if choice not in conventions.SIGNS and [HISTORY in own.advice for own in verdict.findings] == [True]:
        is_far_better |= verdict.location_error_m < found.location_error_m / 3  # a wander is a fault of its own
    if verdict.findings and (not is_far_better or any(own.scatter > MOST_SCATTER for own in again.diagnoses.values())):
        return None
    # A history mends either sign of an angle. The right one leaves it far less to do.
    if found.elimination and verdict.elimination and choice in conventions.SIGNS:
        axis = conventions.SIGNS.index(choice)
        if verdict.elimination.wander.sizes_deg[axis] > _STEADIER * found.elimination.wander.sizes_deg[axis]:
            return None
    return _named(choice, apart, _change(done, again))


def _under(gathered: Gathered, choice: conventions.Convention) -> Gathered:
    beams, internal = gathered.instrument.beam_count, gathered.internal
    if internal and choice is conventions.SLICES:
        internal = internal._replace(
            noise_db=internal.noise_db[::-1], calibration_shape=internal.calibration_shape[::-1]
        )
    samples = {kind: choice.applied(sample, beams) for kind, sample in gathered.samples.items()}
    return replace(gathered, swath=choice.applied(gathered.swath, beams), samples=samples, internal=internal)


def _named(choice: conventions.Convention, error_m: float, change: np.ndarray | None = None) -> Finding:
    text = f"{choice.fault}: that explains the data, and leaves this fit {error_m:,.0f} m rms off."
    return Finding(f"{text} To mend it, {choice.remedy}.", error_m, change)
