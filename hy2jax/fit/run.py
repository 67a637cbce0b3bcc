"""One fit to gathered pulses: pose the problem, and solve it."""

from dataclasses import dataclass, replace

import numpy as np

from hy2jax.errors import InputError
from hy2jax.fit.evidence import KINDS
from hy2jax.fit.evidence.base import Diagnosis
from hy2jax.fit.gather import Gathered
from hy2jax.fit.history.knots import knots_over
from hy2jax.fit.problem import Problem
from hy2jax.fit.readings import Choice, choose_reading, has_two_readings
from hy2jax.fit.request import Progress, Request
from hy2jax.fit.sample import Sample
from hy2jax.fit.solve.solver import Solution, Solver
from hy2jax.fit.solve.unknowns import Unknowns, default_free, unknowns_of
from hy2jax.io.config.uncertainty import stated_uncertainty
from hy2jax.model.corrections import SUMMED_SLICES, reading_of, with_drift_epoch, with_reading
from hy2jax.model.history import weights_at
from hy2jax.model.labels import with_room_for
from hy2jax.threads import one_blas_thread

_CLOCK_ROOM = np.timedelta64(6, "s")  # for a history's pulses to move in, where `time_s` is free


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

    @property
    def times(self) -> np.ndarray:
        """Those of all the pulses that were fitted."""
        return np.concatenate([sample.columns["time"] for sample in self.samples.values()])


@one_blas_thread()
def solved(gathered: Gathered, request: Request, progress: Progress | None = None) -> Solved:
    """Return the solution from each kind of evidence that has enough to say."""
    samples = gathered.telling
    names = _names(gathered, request, samples)
    problem, choice = problem_of(gathered, request, names), None
    if has_two_readings(problem, samples):
        choice = choose_reading(replace(problem, knots=None), names, samples, progress)
        gathered = replace(
            gathered, corrections=with_reading(gathered.corrections, reading_of(choice.better.problem.start))
        )
    if reading_of(gathered.corrections) != SUMMED_SLICES:
        samples.pop("steps", None)
    if problem.knots:
        samples = {kind: problem.knots.cut(sample, float(problem.start.time_s)) for kind, sample in samples.items()}
    while True:
        names = _names(gathered, request, samples)
        problem = problem_of(gathered, request, names)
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


def _names(gathered: Gathered, request: Request, samples: dict[str, Sample]) -> tuple[str, ...]:
    """Return what is free. Keys that are named beside "auto" come on top of the default ones."""
    if request.calibrates or (request.free and not request.auto):
        return request.free
    return tuple(dict.fromkeys([*default_free(gathered.instrument, gathered.swath, list(samples)), *request.free]))


def problem_of(gathered: Gathered, request: Request, names: tuple[str, ...]) -> Problem:
    """Pose the problem. It starts from the given corrections, with room for the harmonics that are free."""
    earlier = stated_uncertainty(request.start)
    start = with_room_for(gathered.corrections, [*names, *(earlier.labels if earlier else ())], gathered.instrument)
    timed = [sample for kind, sample in gathered.samples.items() if KINDS[kind].calibrates and len(sample)]
    days = np.concatenate([sample.track.day[sample.pulses.knot] for sample in timed or [gathered.swath]])
    start = with_drift_epoch(start, days) if "drift_db_per_day" in names else start
    problem = Problem(request, gathered.instrument, start, gathered.size, gathered.has_surface, days)
    if request.attitude_history:
        spans = gathered.spans + np.array([-1, 1]) * _CLOCK_ROOM * ("time_s" in names)
        knots = knots_over(gathered.name, spans, request.attitude_history)
        problem = replace(problem, start=replace(start, attitude_history=None), knots=knots)
    elif request.points and (history := start.attitude_history) is not None:
        _, before, after = weights_at(history, *gathered.swath.attitude_clock(float(start.time_s)), np)
        if not np.any(before + after):  # it departs from other granules' constants, and would be wrong on these
            problem = replace(problem, start=replace(start, attitude_history=None))
    return problem if gathered.internal is None else _with_receiver(problem, gathered)


def _with_receiver(problem: Problem, gathered: Gathered) -> Problem:
    """Return the problem with the priors that the receiver's own powers give, for the keys that will be fitted."""
    assert gathered.internal is not None
    internal, start, key = gathered.internal, problem.start, "slice_gain_db"
    known = {"agc_slope": internal.agc_slope(float(start.agc_slope)).error}
    if problem.request.frees(key) or (problem.request.points and any(dict(problem.instrument.priors).get(key, [1]))):
        gains, known[key] = internal.slice_gains(with_room_for(start, [key], problem.instrument).slice_gain_db)
        start = replace(start, slice_gain_db=gains)
    return replace(problem, start=start, calibration_shape=internal.calibration_shape, known=known)


def _what_is_lacking(gathered: Gathered, problem: Problem, samples: dict[str, Sample]) -> list[str]:
    """Return notes on the evidence that was asked for and is not there, or refuse a fit that cannot do without it."""
    lacking = {kind: KINDS[kind].lacking(problem, samples.get(kind)) for kind in gathered.samples}
    if problem.request.calibrates and not any(KINDS[kind].calibrates for kind in samples):
        causes = [cause for kind in lacking if KINDS[kind].calibrates for cause in lacking[kind]]
        raise InputError(gathered.name, f"has nothing to calibrate against: {'; '.join(causes)}")
    causes = [cause for each in lacking.values() for cause in each]
    if not samples:
        raise InputError(gathered.name, f"has nothing to fit pointing to: {'; '.join(causes)}")
    if (earlier := gathered.corrections.attitude_history) is not None and problem.start.attitude_history is None:
        fate = "replaced by this fit's" if problem.knots else "left out: it rests on other granules' constants"
        causes.append(f"the given attitude history, of {len(earlier.seconds):,} times, is {fate}")
    notes = [f"{cause[0].upper()}{cause[1:]}." for cause in causes]
    blind = [kind for kind in samples if not KINDS[kind].calibrates]
    if blind and not any(KINDS[kind].sees_azimuth for kind in samples):
        notes.append(
            f"This fit is {blind[0]}-only. It measures range, and barely sees azimuth_deg, yaw_deg or time_s. Unless "
            "they are free, their errors come on top of the stated one."
        )
    return notes
