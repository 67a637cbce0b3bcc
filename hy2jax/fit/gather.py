"""One pass over the granules, here or on Dask, that keeps only the pulses that a fit needs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import Hy2jaxError, InputError, warn
from hy2jax.execution.pool import expand, run_each
from hy2jax.fit.coast import CAPTURE, choose_coast
from hy2jax.fit.echo import choose_echoes
from hy2jax.fit.ocean import choose_ocean
from hy2jax.fit.references import choose_regions, choose_transponders
from hy2jax.fit.sample import Sample, merged, take, thinned
from hy2jax.granule.prepared import Granule
from hy2jax.io import netcdf
from hy2jax.io.corrections import CorrectionsLike
from hy2jax.io.instrument import InstrumentLike, instrument_table
from hy2jax.io.level1b import Columns
from hy2jax.io.targets import Region, TargetsLike, Transponder, load_targets
from hy2jax.level1b.inputs import Settings, open_granule
from hy2jax.level1b.kernels import geolocate
from hy2jax.level1b.landmap import footprint_size, land_map
from hy2jax.model.corrections import Corrections
from hy2jax.model.land import SEA, UNMAPPED, LandMap
from hy2jax.model.parameters import Instrument

# The most pulses of each kind that a fit holds, shared evenly among its granules. "swath" is a fair sample of all.
BUDGET = {"coast": 300_000, "echo": 90_000, "regions": 150_000, "ocean": 300_000, "swath": 4_000}


@dataclass(frozen=True)
class Plan:
    """What to keep from each granule."""

    instrument: InstrumentLike | None
    corrections: CorrectionsLike
    settings: Settings
    kinds: frozenset[str]  # of "coast" and "echo"
    targets: TargetsLike | None = None
    winds: netcdf.Source | None = None
    granules: int = 1

    def most(self, kind: str) -> int:
        return -(-BUDGET[kind] // self.granules)

    def __call__(self, source: netcdf.Source) -> "Evidence":
        with open_granule(source, self.instrument, self.corrections, self.settings) as granule:
            evidence = Evidence(granule.instrument, granule.corrections, (0.0, 0.0), {}, [granule.source])
            if not granule.usable.any():
                return evidence
            size = footprint_size(granule)
            return replace(evidence, size=size, samples=self._samples(granule, size))

    def _samples(self, granule: Granule, size: tuple[float, float]) -> dict[str, Sample]:
        cells, data = _cells(granule, self.settings, size), granule.level1a
        samples = {"swath": take(granule, cells, thinned(np.flatnonzero(cells["usable"]), self.most("swath")))}
        if "coast" in self.kinds:
            samples["coast"] = choose_coast(granule, cells, size, self.most("coast"))
        if "echo" in self.kinds and data.slice_count > 1:
            samples["echo"] = choose_echoes(granule, cells, self.most("echo"))
        if self.targets is None and self.winds is None:
            return samples
        if granule.instrument.radar is None or (data.read_power is None and data.sigma0 is None):
            raise InputError(
                granule.source, "has no sigma0 from a radar, so there is nothing to compare with a reference"
            )
        targets = [] if self.targets is None else load_targets(self.targets, granule.instrument)
        if areas := [target for target in targets if isinstance(target, Region)]:
            samples["regions"] = choose_regions(granule, cells, areas, size, self.most("regions"))
        if points := [target for target in targets if isinstance(target, Transponder)]:
            if data.read_power is None:
                raise InputError(granule.source, "is a measured granule, and a transponder needs slice powers")
            samples["transponders"] = choose_transponders(granule, cells, points, size)
        if self.winds is not None:
            samples["ocean"] = choose_ocean(granule, cells, self.winds, self.most("ocean"))
        return samples


@dataclass(frozen=True)
class Evidence:
    instrument: Instrument
    corrections: Corrections
    size: tuple[float, float]  # of the footprint
    samples: dict[str, Sample]
    sources: list[str]
    failures: list[str] = field(default_factory=list)


def gather(
    granules: Any, plan: Plan, workers: int | None, scheduler: str | None, progress: Callable[[int, int], None] | None
) -> Evidence:
    """The samples of all granules, in the order given. A granule that cannot be used is named and left out."""
    sources = expand(granules)
    names = [netcdf.source_name(source) for source in sources]
    found: dict[int, Evidence] = {}
    errors: list[Hy2jaxError] = []
    job = replace(plan, granules=len(sources))
    for place, result, error in run_each(job, sources, names, workers, scheduler, plan.settings.device):
        if error is None:
            found[place] = result
        else:
            errors.append(error)
        if progress:
            progress(len(found) + len(errors), len(sources))
    if not found:
        raise errors[0]
    for error in errors:
        warn("left out of the fit", str(error))
    parts = [part for _, part in sorted(found.items()) if part.samples]
    if not parts:
        raise InputError(describe(names), "has no usable pulse")
    _check_alike(parts)
    samples = {}
    for kind in dict.fromkeys(kind for part in parts for kind in part.samples):
        held = [(number, part.samples[kind]) for number, part in enumerate(parts) if len(part.samples.get(kind, ()))]
        if held:
            samples[kind] = merged([replace(s, columns=s.columns | {"granule": np.full(len(s), n)}) for n, s in held])
    return replace(
        parts[0], samples=samples, sources=[part.sources[0] for part in parts], failures=list(map(str, errors))
    )


def describe(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"


def _check_alike(parts: list[Evidence]) -> None:
    def kind(part: Evidence) -> Any:
        return instrument_table(part.instrument), set(part.samples["swath"].columns)

    for part in parts[1:]:
        if kind(part) != kind(parts[0]):
            raise InputError(
                part.sources[0],
                f"differs from {parts[0].sources[0]} in its instrument, or in being telemetry; fit them apart",
            )


def _cells(granule: Granule, settings: Settings, size: tuple[float, float]) -> Columns:
    """Each pulse's place, and what lies around it within the distance that a fit may move it."""
    cells = geolocate(granule, settings.runtime, settings.model)
    spread = float(np.hypot(np.sqrt(size[0] * size[1]), CAPTURE))
    wide = land_map(settings.land_mask, (1.5 * spread, 1.2 * spread))
    place = tuple(np.radians(np.nan_to_num(cells[name])) for name in ("latitude", "longitude"))
    cells["wide_land"], cells["open_sea"] = settings.runtime.map(_around, wide, place, 65_536)
    cells["usable"] = granule.usable & np.isfinite(cells["latitude"])
    return cells


def _around(land: LandMap, place: tuple[Array, Array]) -> tuple[Array, Array]:
    kind = land.surroundings.nearest(*place)
    return jnp.where(kind == UNMAPPED, jnp.nan, land.raster.at(*place) / 255), kind == SEA
