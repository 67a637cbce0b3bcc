"""One fit to gathered evidence: the terms, the free parameters, the solution, and what must be said about it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError, warn
from hy2jax.fit.coast import CoastTerm
from hy2jax.fit.covariance import covariance_of, entangled, inseparable
from hy2jax.fit.echo import EchoTerm
from hy2jax.fit.gather import Evidence, describe
from hy2jax.fit.ocean import OceanTerm
from hy2jax.fit.references import RegionTerm, TransponderTerm
from hy2jax.fit.result import Details, Fit
from hy2jax.fit.sample import Sample
from hy2jax.fit.solver import MOST_ITERATIONS, solve
from hy2jax.fit.terms import Problem, Term
from hy2jax.io.gmf import GmfLike, beam_tables
from hy2jax.io.netcdf import Source
from hy2jax.io.targets import Region, TargetsLike, Transponder, load_targets
from hy2jax.io.timescales import to_utc
from hy2jax.io.uncertainty import Uncertainty
from hy2jax.level1b.inputs import Settings
from hy2jax.level1b.landmap import land_map
from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import Pulse, locate
from hy2jax.model.labels import POINTING, Names, Selection, select, split_names, with_room_for

_FEWEST = {"coast": 24, "echo": 50, "regions": 20, "ocean": 200, "transponders": 3}
_STEERING = np.radians(10)  # the spread of yaw above which attitude and mounting can be told apart
_LACKING = {
    "coast": "no coast is in view with a contrast between land and sea",
    "echo": "there are no slices with an echo from open sea above the noise",
    "ocean": "no pulse lies on open, ice-free sea with a wind",
}


@dataclass(frozen=True)
class References:
    targets: TargetsLike | None = None
    winds: Source | None = None
    gmf: GmfLike | None = None
    wind_error: float | None = None
    ocean_uncertainty_db: float = 0.1


@dataclass(frozen=True)
class Request:
    free: Names | None
    allowed: tuple[str, ...]
    kinds: tuple[str, ...]  # of pointing evidence
    references: References
    window: float | str | None
    settings: Settings
    progress: Callable[[str, int, int | None], None] | None


def fit_evidence(
    evidence: Evidence, request: Request, inputs: list[Any], earlier: Uncertainty | None, quiet: bool = False
) -> Fit:
    samples = {kind: sample for kind, sample in evidence.samples.items() if len(sample) >= _FEWEST.get(kind, 1)}
    targets = (
        [] if request.references.targets is None else load_targets(request.references.targets, evidence.instrument)
    )
    notes = _what_is_lacking(evidence, samples, request, targets)
    names = split_names(request.free) if request.free else _separable(samples)
    start = _start(evidence, names, samples, earlier)
    free = select(names, evidence.instrument, start, request.allowed, "free")
    problem = Problem(evidence.instrument, free, request.settings.model, request.settings.runtime)
    terms = _terms(problem, evidence, samples, request, targets)
    solution = solve(problem, terms, start, request.progress and (lambda done: request.progress("fitting", done, None)))
    pulses = {kind: len(term.sample) for kind, term in terms.items()}
    coast, ocean = terms.get("coast"), terms.get("ocean")
    if isinstance(coast, CoastTerm):
        pulses["coast"] = coast.informed
        if coast.informed < max(_FEWEST["coast"], 0.02 * len(coast.sample)):  # chance alone gives a patch or two
            rest = {kind: sample for kind, sample in samples.items() if kind != "coast"}
            return fit_evidence(replace(evidence, samples=rest), request, inputs, earlier, quiet)

    covariance = covariance_of(solution)
    unseen = inseparable(free.labels, covariance, solution.priors)
    notes += [
        f"The data cannot {'separate' if ' ' in words else 'measure'} {words}: its value and error are the prior's."
        for words in unseen
    ]
    pairs = [pair for pair in entangled(free.labels, covariance) if not any(pair[0] in words for words in unseen)]
    notes += [
        f"{first} and {second} are barely separated (correlation {value:+.4f})." for first, second, value in pairs
    ]
    if not solution.converged:
        notes.append(f"The fit did not converge in {MOST_ITERATIONS} iterations; do not rely on it.")
    for note in [] if quiet else notes:
        warn(describe(evidence.sources), note)
    if isinstance(ocean, OceanTerm) and ocean.bias is not None:
        raised = ", ".join(f"{value:+.2f}" for value in 10 * np.log10(ocean.bias))
        notes.append(
            f"Wind errors of {ocean.wind_error:.2f} m/s would raise the modelled sea by {raised} dB; this is removed."
        )
    if isinstance(coast, CoastTerm) and coast.windowed:
        notes.append("The measured sigma0 fits best as that of the summed slices, chosen by nominal pointing.")
    error_m, shift_m = _in_metres(problem, samples["swath"], start, solution.corrections, covariance)
    times = np.concatenate([term.sample.columns["time"] for term in terms.values()])
    views = coast.views if isinstance(coast, CoastTerm) and not quiet else []
    misfits = [] if quiet else solution.misfits
    return Fit(
        corrections=solution.corrections,
        labels=free.labels,
        values=free.values(evidence.instrument, solution.corrections),
        covariance=covariance,
        converged=solution.converged,
        iterations=len(solution.history),
        inseparable=unseen,
        notes=notes,
        pulses=pulses,
        location_error_m=error_m,
        location_shift_m=shift_m,
        span=tuple(to_utc(np.array([times.min(), times.max()]))),
        granules=evidence.sources,
        failures=evidence.failures,
        _details=Details(
            evidence.instrument, solution.history, misfits, views, request.settings.land_mask, inputs, earlier
        ),
    )


def _what_is_lacking(evidence: Evidence, samples: dict[str, Sample], request: Request, targets: list[Any]) -> list[str]:
    """Notes on the evidence that was asked for and is not there; an error if the fit cannot do without it."""
    sliced = "echo" in samples["swath"].columns
    wanted = [kind for kind in request.kinds if kind != "echo" or sliced or "coast" not in request.kinds]
    pointing = [_LACKING[kind] for kind in wanted if kind not in samples]
    reference = [_LACKING["ocean"]] if request.references.winds is not None and "ocean" not in samples else []
    for kind, shape in (("regions", Region), ("transponders", Transponder)):
        crossed = set(samples[kind].columns["target"].tolist()) if kind in samples else set()
        own = [target for target in targets if isinstance(target, shape)]
        reference += [
            f"no pulse crosses the target '{t.name}'" for number, t in enumerate(own) if number not in crossed
        ]
    has_reference = bool({"regions", "transponders", "ocean"} & set(samples))
    if request.allowed != POINTING and not has_reference:
        raise InputError(describe(evidence.sources), f"has nothing to calibrate against: {'; '.join(reference)}")
    if not has_reference and not {"coast", "echo"} & set(samples):
        raise InputError(
            describe(evidence.sources), f"has nothing to fit pointing to: {'; '.join(pointing + reference)}"
        )
    notes = [f"{cause[0].upper()}{cause[1:]}." for cause in pointing + reference]
    if "echo" in samples and not {"coast", "transponders"} & set(samples):
        notes.append("This is an echo-only fit. It measures range, and barely sees azimuth_deg, yaw_deg or time_s.")
    return notes


def _separable(samples: dict[str, Sample]) -> list[str]:
    """The default free set. Yaw is never in it, for it is the same as a common azimuth offset."""
    swath = samples["swath"]
    yaw = swath.track.state[swath.pulses.knot, 0, 8]
    steered = np.sqrt(-2 * np.log(min(abs(np.exp(1j * yaw).mean()) + 1e-12, 1))) > _STEERING
    names = ["roll_deg", "pitch_deg", *(["mount_roll_deg", "mount_pitch_deg"] if steered else []), "look_deg"]
    return names + (["azimuth_deg"] if {"coast", "transponders"} & set(samples) else [])


def _start(
    evidence: Evidence, names: list[str], samples: dict[str, Sample], earlier: Uncertainty | None
) -> Corrections:
    """The given corrections, with room for the free harmonics, and a drift epoch in the middle of the data."""
    start = with_room_for(evidence.corrections, [*names, *(earlier.labels if earlier else ())])
    if "drift_db_per_day" in names and not start.drift_epoch_day and not start.drift_db_per_day:
        days = [
            sample.track.day[sample.pulses.knot]
            for kind, sample in samples.items()
            if kind in ("regions", "ocean", "transponders")
        ]
        start = replace(start, drift_epoch_day=np.round(np.concatenate(days).mean() * 86_400) / 86_400)
    return start


def _terms(
    problem: Problem, evidence: Evidence, samples: dict[str, Sample], request: Request, targets: list[Any]
) -> dict[str, Term]:
    given = request.references
    terms: dict[str, Term] = {}
    if "coast" in samples:
        land = land_map(request.settings.land_mask, evidence.size)
        terms["coast"] = CoastTerm(problem, samples["coast"], land, evidence.size)
    if "echo" in samples:
        terms["echo"] = EchoTerm(problem, samples["echo"])
    if "regions" in samples:
        terms["regions"] = RegionTerm(problem, samples["regions"], [t for t in targets if isinstance(t, Region)])
    if "transponders" in samples:
        points = [target for target in targets if isinstance(target, Transponder)]
        terms["transponders"] = TransponderTerm(problem, samples["transponders"], points)
    if "ocean" in samples and given.gmf is not None:
        tables = beam_tables(given.gmf, problem.instrument)
        terms["ocean"] = OceanTerm(problem, samples["ocean"], tables, given.wind_error, given.ocean_uncertainty_db)
    return terms


def _in_metres(
    problem: Problem, swath: Sample, start: Corrections, fitted: Corrections, covariance: np.ndarray
) -> tuple[float, float]:
    """Over the swath: the rms location error that the covariance implies, and the rms distance from the start."""
    if not set(problem.free.keys) & set(POINTING):
        return 0.0, 0.0
    (before, _, _), (after, jacobian, valid) = (
        problem.runtime.map(
            _places,
            (problem.instrument, at, swath.padded_track),
            swath.pulses,
            1024,
            free=problem.free,
            model=problem.model,
        )
        for at in (start, fitted)
    )
    variance = np.einsum("pcm,mn,pcn->p", jacobian, covariance, jacobian)
    return float(np.sqrt(variance[valid].mean())), float(np.sqrt(((after - before)[valid] ** 2).sum(axis=1).mean()))


def _places(common: Any, pulses: Pulse, free: Selection, model: str) -> tuple[Array, Array, Array]:
    def place(shift: Array, pulse: Pulse) -> tuple[Array, tuple[Array, Array]]:
        cell = locate(*free.shifted(common[0], common[1], shift), common[2], pulse, model)
        return cell.point.stacked(), (cell.point.stacked(), cell.valid)

    jacobian, (point, valid) = jax.vmap(jax.jacfwd(place, has_aux=True), (None, 0))(jnp.zeros(len(free)), pulses)
    return point, jacobian, valid
