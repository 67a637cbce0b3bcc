"""A whole fit, from granules to a verdict; and `free="auto"`, which follows that verdict until it is consistent."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hy2jax.errors import InputError
from hy2jax.fit.causes import hint_for, with_causes
from hy2jax.fit.examine import examined
from hy2jax.fit.gather import Gathered
from hy2jax.fit.judge import judged
from hy2jax.fit.request import HISTORY, Progress, Request
from hy2jax.fit.result import Fit
from hy2jax.fit.run import problem_of, solved

_MOST_STEPS = 5
_LEAST_LOG_ODDS = 3.0  # for a fitted history against none, below which weather had passed for it


def fitted(
    gather: Callable[[Request], Gathered], request: Request, progress: Progress | None, named: list[str]
) -> tuple[Fit, list[str], Gathered, Request]:
    """Return the fit and its warnings, with the pulses and the request of its last step. `named` are the granules."""
    gathered, steps = gather(request), list[str]()
    earlier, is_steady = request, False
    while True:
        fit, cautions, names, wanders = _once(gathered, request, progress, named, is_steady)
        if request.attitude_history and not earlier.attitude_history and not wanders:
            steps[-1] = (
                "An attitude history was tried, and not kept: once the scene's own gradients are measured, the data "
                "show no wander."
            )
            request, gathered, is_steady = earlier, gather(earlier), True
            continue
        advice = fit.quality.advice
        if not request.auto or not advice or len(steps) == _MOST_STEPS:
            break
        keys = [key for key in advice if key != HISTORY]  # the simpler cause comes first
        earlier, step_s = request, gathered.history_step_s
        freed = ", ".join(keys) or f"an attitude history with knots {step_s:g} s apart"
        request = replace(request, free=(*names, *keys), attitude_history=request.attitude_history if keys else step_s)
        why = " ".join(
            finding for finding in fit.quality.findings if any(key in finding for key in keys or ["history"])
        )
        steps.append(f"Step {len(steps) + 1} freed {freed}. Why: {why}")
        is_alike = (earlier.points, earlier.attitude_history) == (request.points, request.attitude_history)
        if not is_alike or {"agc_slope", "time_s"} & set(keys):
            gathered = gather(request)  # for other pulses are needed
    if request.auto:
        end = "the fit is consistent" if fit.quality.consistent else "no key is left that would explain the findings"
        end = f"it takes at most {_MOST_STEPS} steps" if advice else end
        steps.append(f"Nothing more was freed: {end}.")
    if (time_s := float(gathered.corrections.time_s)) != float(request.start.corrections.time_s):
        steps.append(f"Land and sea put time_s near {time_s:g}. The fit, and its shift, start from there.")
    details = replace(fit._details, remarks=[*steps, *fit._details.remarks])
    return replace(fit, notes=[*steps, *fit.notes], _details=details), cautions, gathered, request


def _once(
    gathered: Gathered, request: Request, progress: Progress | None, named: list[str], is_steady: bool
) -> tuple[Fit, list[str], tuple[str, ...], bool]:
    """Return a fit, its warnings, what is free in it, and whether it has a history that the data bear out."""
    try:
        done = solved(gathered, request, progress)
    except InputError as error:
        if request.calibrates or error.source != gathered.name:
            raise
        raise InputError(error.source, error.cause + hint_for(gathered, problem_of(gathered, request, ()))) from error
    inputs: list[Any] = [*gathered.sources, *(value for _, value in request.named)]
    inputs += [] if request.other is None else [*request.other.left_out, *(file.source for file in request.other.files)]
    found = with_causes(gathered, done, examined(gathered, done), is_steady)
    wanders = found.elimination is not None and found.elimination.log_odds >= _LEAST_LOG_ODDS
    return *judged(gathered, done, found, named, inputs), done.names, wanders
