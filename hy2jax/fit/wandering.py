"""Whether the residuals of a fit without an attitude history call for one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hy2jax import limits
from hy2jax.fit.gather import Gathered
from hy2jax.fit.history.banded import Elimination
from hy2jax.fit.history.knots import knots_over
from hy2jax.fit.history.wander import History
from hy2jax.fit.judge import Examined
from hy2jax.fit.request import HISTORY, HISTORY_STEP_S
from hy2jax.fit.run import Solved
from hy2jax.fit.solve.history import HistorySystem
from hy2jax.fit.solve.terms import Term
from hy2jax.fit.verdict.effects import distance_between
from hy2jax.fit.verdict.normal import normal_equations
from hy2jax.fit.verdict.patterns import is_unsteady
from hy2jax.fit.verdict.quality import Finding
from hy2jax.fit.verdict.suspects import suspects_in
from hy2jax.model.labels import Selection

_LOG_ODDS = 12.0  # for a history, against none
_WANDER_M = 250.0  # the least that is worth an alarm


def with_wander(gathered: Gathered, done: Solved, found: Examined) -> tuple[Examined, Elimination | None]:
    """Try a history where the verdict is bad, or the residuals change from minute to minute; return it if needed."""
    unsteady = (
        is_unsteady(series, done.solution.terms[kind].sample)
        for kind, each in done.diagnoses.items()
        for series in each.series
    )
    if not done.problem.knots and (any(own.systematic_error or own.kind for own in found.findings) or any(unsteady)):
        with suppress(np.linalg.LinAlgError):  # as residuals that are far from any model can give
            if wandering := _wandering(gathered, done, found):
                # The keys that were advised without a history may only have stood in for it.
                rest = [own._replace(systematic_error=0.0) for own in found.findings if own.change is None]
                return replace(found, findings=[wandering[0], *rest]), wandering[1]
    return found, None


def _wandering(gathered: Gathered, done: Solved, found: Examined) -> tuple[Finding, Elimination] | None:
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
    roll, pitch, yaw = wander.sizes_deg
    beside = f", with {', '.join(keys)} free," if keys else ""
    text = (
        f"The attitude's error changes with time, by {roll:.3f}, {pitch:.3f} and {yaw:.3f} degrees rms in roll, pitch "
        f"and yaw. An attitude history (--attitude-history {knots.step_s:g}){beside} would explain the residuals, "
        f"worth {error:,.0f} m rms."
    )
    return Finding(text, error, step[: diagnostics.unknowns], advice=(*keys, HISTORY)), system.elimination
