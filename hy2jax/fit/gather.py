"""One pass over the granules, here or on Dask, that keeps only the pulses that a fit needs."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import Hy2jaxError, InputError, name_of_all, warn
from hy2jax.execution.pool import run_each
from hy2jax.fit.clues import by_land
from hy2jax.fit.evidence import KINDS
from hy2jax.fit.history.knots import affordable_step_s
from hy2jax.fit.nominal import nominal_slices
from hy2jax.fit.problem import Problem
from hy2jax.fit.receiver import Internal, Slope, internal_of, merged_internal, wrong_agc_units
from hy2jax.fit.request import HISTORY_STEP_S, Progress, Request
from hy2jax.fit.sample import CAPTURE, Sample, Survey, merged, thinned
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.identity import Identity, other_platform
from hy2jax.io.config.instrument import instrument_table
from hy2jax.io.paths import absolute
from hy2jax.io.sources import expand
from hy2jax.io.timescales import SECOND, to_utc
from hy2jax.level1b.inputs import Settings, open_granule
from hy2jax.level1b.kernels import geolocate
from hy2jax.level1b.landmap import footprint_size, land_map
from hy2jax.model.corrections import Corrections, reading_of
from hy2jax.model.land import SEA, UNMAPPED, LandMap
from hy2jax.model.parameters import Instrument

_SWATH = 4096  # pulses in all


@dataclass(frozen=True)
class Gathered:
    """What a fit keeps of its granules."""

    instrument: Instrument
    corrections: Corrections
    size: tuple[float, float]  # the least and greatest standard deviation of the footprints, m
    has_surface: bool
    swath: Sample  # a fair sample of all usable pulses
    samples: dict[str, Sample]  # for each kind of evidence that was asked for; some may be empty
    sources: list[str]
    identity: Identity  # of the first granule
    spans: (
        np.ndarray
    )  # (granule, 2): the UTC times at which each one's usable pulses first and last read their attitude
    internal: Internal | None  # of telemetry
    failures: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return name_of_all(self.sources)

    @property
    def agc_slope(self) -> Slope | None:
        """What the receiver's own powers say that it is, in telemetry."""
        return self.internal.agc_slope(float(self.corrections.agc_slope)) if self.internal else None

    @property
    def history_step_s(self) -> float:
        """The seconds between the knots of a history that the verdict tries, and advises."""
        return affordable_step_s(self.spans, HISTORY_STEP_S)

    @property
    def telling(self) -> dict[str, Sample]:
        """The samples that are large enough to use."""
        return {kind: sample for kind, sample in self.samples.items() if len(sample) >= KINDS[kind].fewest}


def gather(
    granules: Any, request: Request, workers: int | None, scheduler: str | None, progress: Progress | None
) -> Gathered:
    """Return the samples of all granules, in the order given. A granule that cannot be used is named and left out.

    They are read twice where `agc_slope` is free, or `time_s` is free and far off: to measure it, and then with it.
    """
    gathered = _gathered(granules, request, {}, workers, scheduler, progress)
    if not (measured := _measured(gathered, request)):
        return gathered
    del gathered
    return _gathered(granules, request, measured, workers, scheduler, progress)


def _measured(gathered: Gathered, request: Request) -> dict[str, Any]:
    """Return the values of those free keys that must be nearly right before any pulse is chosen."""
    start, swath, measured = gathered.corrections, gathered.swath, {}
    if request.frees("agc_slope") and (slope := gathered.agc_slope):
        if cause := wrong_agc_units(slope.value):
            raise InputError(gathered.name, cause)
        measured["agc_slope"] = slope.value
    if request.frees("time_s"):
        problem = Problem(request, gathered.instrument, start, gathered.size, gathered.has_surface, swath.track.day)
        if (choice := by_land(problem, swath)) and choice.time_s:
            measured["time_s"] = float(start.time_s) + choice.time_s
    return measured


def _gathered(
    granules: Any,
    request: Request,
    measured: dict[str, Any],
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
) -> Gathered:
    sources = expand(granules)
    names = [netcdf.source_name(source) for source in sources]
    if scheduler:
        sources, request = absolute(sources), request.for_another_folder()
    found: dict[int, Gathered] = {}
    errors: list[Hy2jaxError] = []
    _, other = request.start, request.other  # read here, once, and not by each worker
    job = _Job(request, len(sources), measured)
    for index, result, error in run_each(job, sources, names, workers, scheduler, request.settings.device):
        if error is None:
            found[index] = result
        else:
            errors.append(error)
        if progress:
            progress("reading", len(found) + len(errors), len(sources))
    if not found:
        raise errors[0]
    for error in errors:
        warn("left out of the fit", str(error))
    parts = [part for _, part in sorted(found.items())]
    _check_alike(parts)
    return replace(
        parts[0],
        has_surface=all(part.has_surface for part in parts),
        swath=merged([part.swath for part in parts]),
        samples={kind: merged([part.samples[kind] for part in parts]) for kind in parts[0].samples},
        sources=[part.sources[0] for part in parts],
        spans=np.concatenate([part.spans for part in parts]),
        internal=merged_internal([part.internal for part in parts]),
        failures=[
            *map(str, errors),
            *(f"{name}: cannot be used as Level 1B" for name in (other.left_out if other else ())),
        ],
    )


@dataclass(frozen=True)
class _Job:
    """What is done to each granule, here or on a worker."""

    request: Request
    granules: int
    measured: dict[str, Any]  # corrections, in place of the given ones

    def __call__(self, source: netcdf.Source) -> Gathered:
        request, start = self.request, self.request.start
        start = start._replace(corrections=replace(start.corrections, **self.measured))
        with open_granule(source, request.instrument, start, request.settings) as granule:
            if not granule.usable.any():
                raise InputError(granule.source, "has no usable pulse")
            # The samples keep the slices as they were received, for their gains are fitted.
            received = replace(granule, corrections=replace(granule.corrections, slice_gain_db=np.zeros(0)))
            survey, internal = _surveyed(received, request.settings, self.granules), internal_of(granule)
            swath = survey.take(thinned(np.flatnonzero(survey.cells["usable"]), -(-_SWATH // self.granules)))
            if not len(swath):
                raise InputError(granule.source, "has no usable pulse")
            chosen = {name: kind.choose(request, survey) for name, kind in KINDS.items()}
        samples = {name: sample for name, sample in chosen.items() if sample is not None}
        surface = granule.surface is not None
        ends = to_utc(
            granule.level1a.time[np.flatnonzero(granule.usable)[[0, -1]]] + int(granule.corrections.time_s * SECOND)
        )
        names = [granule.source], granule.identity, ends[None], internal
        return Gathered(granule.instrument, granule.corrections, survey.size, surface, swath, samples, *names)


def _check_alike(parts: list[Gathered]) -> None:
    def kind(part: Gathered) -> Any:
        located = part.swath.pulses.look_offset is not None
        return (
            instrument_table(part.instrument),
            set(part.swath.columns),
            set(part.samples),
            located,
            reading_of(part.corrections),
        )

    first = parts[0].sources[0]
    for part in parts[1:]:
        if cause := other_platform(part.identity, parts[0].identity):
            raise InputError(part.sources[0], f"{cause}; fit them apart")
        if kind(part) != kind(parts[0]):
            raise InputError(
                part.sources[0],
                f"differs from {first} in instrument, `sigma0_from`, or in being telemetry or located; fit them apart",
            )


def _surveyed(granule: Granule, settings: Settings, granules: int) -> Survey:
    """Locate every pulse, and find what lies around it within the distance that a fit may move it."""
    size, cells = footprint_size(granule), geolocate(granule, settings.runtime, settings.model)
    spread = float(np.hypot(np.sqrt(size[0] * size[1]), CAPTURE))
    wide = land_map(settings.land_mask, (1.5 * spread, 1.2 * spread))
    cells["wide_land"], cells["open_sea"] = settings.runtime.map(
        _around, wide, (cells["latitude"], cells["longitude"]), 65_536
    )
    cells["usable"] = granule.usable & np.isfinite(cells["latitude"])
    return Survey(granule, cells, size, wide, granules, nominal_slices(granule, settings))


def _around(land: LandMap, degrees: tuple[Array, Array]) -> tuple[Array, Array]:
    position = [jnp.radians(jnp.nan_to_num(angle)) for angle in degrees]
    kind = land.surroundings.nearest(*position)
    return jnp.where(kind == UNMAPPED, jnp.nan, land.raster.at(*position) / 255), kind == SEA
