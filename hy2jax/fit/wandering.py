"""Whether the residuals of a fit call for an attitude history, or for a finer one than it has."""

from dataclasses import replace

import numpy as np

from hy2jax.execution.memory import release_freed_memory
from hy2jax.fit.examine import Examined
from hy2jax.fit.gather import Gathered
from hy2jax.fit.history.banded import Elimination
from hy2jax.fit.history.knots import Knots, knots_over
from hy2jax.fit.history.wander import History
from hy2jax.fit.request import HISTORY
from hy2jax.fit.run import Solved
from hy2jax.fit.solve.history import HistorySystem
from hy2jax.fit.solve.terms import Block, Term
from hy2jax.fit.verdict.effects import distance_between
from hy2jax.fit.verdict.normal import normal_equations
from hy2jax.fit.verdict.patterns import is_unsteady
from hy2jax.fit.verdict.quality import Finding
from hy2jax.fit.verdict.suspects import suspects_in
from hy2jax.model.labels import Selection

_LOG_ODDS = 12.0  # for a history, against none
_WEATHER_ODDS = 25.0  # the same from echoes whose gradients are not measured, for a front alone can give 20
_COARSE = 1.5  # times the usual step: a fitted history that may have missed something
_WANDER_M = 250.0  # the least that is worth an alarm


def with_wander(gathered: Gathered, done: Solved, found: Examined) -> tuple[Examined, Elimination | None]:
    """Try a history where the verdict is bad, the residuals are unsteady or the knots coarse; return it if needed."""
    unsteady = (
        is_unsteady(series, done.solution.terms[kind].sample)
        for kind, each in done.diagnoses.items()
        for series in each.series
    )
    step_s = gathered.history_step_s
    if fitted := done.problem.knots:
        worth_trying = fitted.step_s > _COARSE * step_s
    else:
        worth_trying = any(own.systematic_error or own.kind for own in found.findings) or any(unsteady)
    if not worth_trying:
        return found, None
    try:
        wandering = _wandering(gathered, done, found, knots_over(gathered.name, gathered.spans, step_s))
    except np.linalg.LinAlgError:
        untried = Finding("The residuals are so far from the model that an attitude history could not be tried.")
        return replace(found, findings=[*found.findings, untried]), None
    if wandering is None:
        return found, None
    # The keys that were advised without a history may only have stood in for it.
    rest = [own._replace(systematic_error=0.0) for own in found.findings if own.change is None]
    return replace(found, findings=[wandering[0], *rest]), wandering[1]


def _wandering(gathered: Gathered, done: Solved, found: Examined, knots: Knots) -> tuple[Finding, Elimination] | None:
    """Take one linear step with a history and every other key free. Return the history if it is needed even so."""
    problem, solution, diagnostics, swath = done.problem, done.solution, found.diagnostics, gathered.swath
    time_s, start = float(solution.corrections.time_s), History(knots, np.zeros(3 * len(knots)))

    def blocks(kind: str) -> list[Block]:  # one kind at a time, since the fit's own terms are held as well
        release_freed_memory()
        term = Term(problem, kind, knots.cut(done.samples[kind], time_s))
        linearised = term.linearise(solution.corrections, solution.linearised[kind].learnt)
        return term.blocks(linearised, found.columns, done.unknowns.priors, knots.size)

    count, rows = len(found.columns), [block for kind in done.samples for block in blocks(kind)]
    system = HistorySystem(problem.request.settings.runtime, rows, count, start, learns=True)
    x_scaled = np.pad(solution.x_scaled, (0, count - len(solution.x_scaled)))
    step, (*_, profile) = system.gauss_newton_step(x_scaled)
    assert profile is not None
    elimination, shares = profile.elimination, knots.shares(swath, time_s)
    size_m = diagnostics.effects.of_history(profile.after(step).angles, shares)
    least = _WEATHER_ODDS if "echo" in done.samples and not problem.knots else _LOG_ODDS
    if elimination.log_odds < least or size_m < _WANDER_M:
        return None

    step[:count] = 0
    normal = normal_equations(system, step, np.r_[x_scaled, step[count:]], profile)
    groups, _ = suspects_in(normal, diagnostics.groups, diagnostics.matters)
    free = np.concatenate([np.arange(diagnostics.unknowns), *(diagnostics.groups[group] for group in groups)])
    step[free] = normal.only(free).step()
    moved = Selection(tuple(problem.every.items[column] for column in found.columns))
    here = problem.with_every_key(solution.corrections)
    history = profile.after(step).applied
    there = replace(
        moved.shifted(problem.instrument, here, step[:count] * diagnostics.priors)[1], attitude_history=history
    )
    unseen = diagnostics.effects.of_history(np.sqrt(elimination.variances()), shares)
    error = float(
        np.hypot(distance_between(problem, swath, replace(here, attitude_history=None), swath, there), unseen)
    )
    keys = tuple(key for group in groups for key in group)
    roll, pitch, yaw = elimination.wander.sizes_deg
    beside = f", with {', '.join(keys)} free," if keys else ""
    how = f"between knots {problem.knots.step_s:g} s apart" if problem.knots else "with time"
    text = (
        f"The attitude's error changes {how}, by {roll:.3f}, {pitch:.3f} and {yaw:.3f} degrees rms in roll, pitch "
        f"and yaw. An attitude history (--attitude-history {knots.step_s:g}){beside} would explain the residuals, "
        f"worth {error:,.0f} m rms."
    )
    return Finding(text, error, step[: diagnostics.unknowns], advice=(*keys, HISTORY)), elimination
