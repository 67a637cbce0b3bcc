"""The coastline fit: each coastal pulse against the share of its footprint that is land."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.patches import START, Patch, updated_variances, whiten_patches
from hy2jax.fit.sample import Sample, passes, regions, take, thinned
from hy2jax.fit.terms import LOST, Linear, Problem, State, misfit_of
from hy2jax.granule.prepared import Granule
from hy2jax.io.level1b import Columns
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.land import LandMap, ground_ellipse, land_fraction
from hy2jax.model.parameters import Corrections
from hy2jax.model.radiometry import attenuation_of, radar_constant
from hy2jax.model.vector import Vector

CAPTURE = 13e3  # m: the extra blur that lets a fit start half a degree off
PATCH_PULSES = 128
POLAR = 60.0  # degrees of latitude, beyond which sea ice hides the coast
_LAND_SLOPE = -0.1 * np.log(10) / 10 * 180 / np.pi  # 0.1 dB per degree of incidence, per radian
_REGION_DEG = 4.0
_LEARNING_STEPS = 5


class CoastView(NamedTuple):
    """The coastal pulses as the report maps them: 0 reads as sea and 1 as land."""

    latitude: np.ndarray
    longitude: np.ndarray
    reading: np.ndarray
    weight: np.ndarray


def choose_coast(granule: Granule, cells: Columns, size: tuple[float, float], most: int) -> Sample:
    """Up to `most` pulses, in whole patches, near coasts that have both land and sea in view."""
    wide = cells["wide_land"]
    coastal = cells["usable"] & (wide > 0.015) & (wide < 0.985)
    temperate = coastal & (np.abs(cells["latitude"]) < POLAR)
    index = np.flatnonzero(temperate if temperate.sum() > min(1000, 0.05 * coastal.sum()) else coastal)
    side = float(np.clip(8 * np.sqrt(size[0] * size[1]) / 111e3, 0.75, 3))
    patch = passes(regions(cells["latitude"][index], cells["longitude"][index], side), granule.level1a.time[index])
    count = np.bincount(patch)
    spread = np.bincount(patch, wide[index] ** 2) / count - (np.bincount(patch, wide[index]) / count) ** 2
    worthy = thinned(np.flatnonzero((count >= 24) & (spread > 0.07**2)), max(1, most // PATCH_PULSES))
    order = np.lexsort((np.random.default_rng(0).random(len(patch)), patch))
    rank = np.empty(len(patch), int)
    rank[order] = np.arange(len(patch)) - np.repeat(np.cumsum(count) - count, count)
    kept = np.isin(patch, worthy) & (rank < PATCH_PULSES)
    return take(granule, cells, index[kept], patch=patch[kept])


class CoastTerm:
    """It starts with a blurred footprint, sharpens it as the cells come to rest, and then learns its weights."""

    def __init__(self, problem: Problem, sample: Sample, land: LandMap, size: tuple[float, float]) -> None:
        self.problem, self.sample, self.land = problem, sample, land
        self.footprint = float(np.sqrt(size[0] * size[1]))
        self.blur = float(np.sqrt(max(CAPTURE**2 - size[0] ** 2, 0)))
        self.variances, self.learning = START, _LEARNING_STEPS
        self.views: list[CoastView] = []
        self._place: np.ndarray | None = None
        _, patch = np.unique(np.column_stack([sample.columns["granule"], sample.columns["patch"]]), axis=0, return_inverse=True)
        count = np.bincount(patch.ravel())
        slot = np.arange(PATCH_PULSES)
        self.present = slot < count[:, None]
        self.index = np.argsort(patch.ravel(), kind="stable")[(np.cumsum(count) - count)[:, None] + slot * self.present]
        first = self.index[:, 0]
        region = regions(sample.columns["latitude"][first], sample.columns["longitude"][first], _REGION_DEG)
        self.region = np.repeat(region, count)

    def linearise(self, corrections: Corrections) -> Linear:
        sample, index = self.sample, self.index
        at = self.problem.predict(_fraction, corrections, sample, sample.measurement, (self.land, self.blur), nuisances=2)
        valid = at["valid"][index]
        columns = (at[name][index] for name in ("measured", "value", "jacobian", "by_nuisance", "place", "look"))
        measured, fraction, jacobian, slope, place, look = columns
        # The slope comes per metre along and across the look direction; the patch needs it in one frame.
        slope = slope[..., :1] * look + slope[..., 1:] * look[..., ::-1] * [1, -1]
        patches = Patch(self.present & valid, sample.pulses.beam[index], measured, fraction, jacobian, slope, place, look)
        whitened = self.problem.runtime.map(whiten_patches, (self.variances, self.footprint), patches, 32)
        rows = np.where(valid[..., None], whitened.rows, [LOST] + [0] * len(self.problem.free))[self.present]
        misfit, weight = np.zeros((2, len(sample)))
        misfit[index[self.present]], weight[index[self.present]] = whitened.misfit[self.present], whitened.weight[self.present]
        self.views[1:] = [CoastView(at["latitude"], at["longitude"], at["value"] + misfit, weight)]
        self.informed = int(np.count_nonzero(weight))
        misfits = [
            misfit_of(f"coast, {name} the look (m)", sample, misfit * slope / (slope**2 + 1e-20), weight * slope**2)
            for name, slope in zip(("along", "across"), at["by_nuisance"].T, strict=True)
        ]
        settled = self._adapt(at["place"], whitened)
        informed = (whitened.weight > 0)[self.present] | ~valid[self.present]
        return Linear(rows[informed, 0], rows[informed, 1:], self.region[informed], True, misfits, settled=settled)

    def _adapt(self, place: np.ndarray, whitened: Any) -> bool:
        """Make ready for the next iteration, and say whether this one already had the final blur and weights."""
        moved = np.inf if self._place is None else float(np.median(np.linalg.norm(place - self._place, axis=1)))
        self._place = place
        if self.blur:
            self.blur = min(self.blur, 3 * moved) if moved > self.footprint / 8 else 0.0
        elif self.learning and moved < self.footprint / 4:
            self.variances, self.learning = updated_variances(self.variances, whitened), self.learning - 1
        elif not self.learning:
            return True
        return False


def _fraction(state: State, columns: dict[str, Array], shared: Any, shift: Array, model: str) -> tuple[Array, dict[str, Array]]:
    """The land fraction that the pulse should read, with its footprint moved along and across the look direction."""
    land, blur = shared
    instrument, corrections, track, pulse, cell = state
    telemetry = "echo" in columns
    ellipse = ground_ellipse(instrument, cell, pulse, telemetry, _LAND_SLOPE)
    right = (cell.axes.z.cross(cell.normal) + cell.axes.y * 1e-9).unit()
    ahead: Vector = cell.normal.cross(right)
    ellipse = ellipse._replace(centre=ellipse.centre + ahead * shift[0] + right * shift[1])
    if telemetry:  # sigma0 from all slices, which see the whole footprint and not an off-centre part of it
        constant = radar_constant(instrument, corrections, track, pulse, attenuation_of(instrument, corrections, cell, pulse))
        measured = constant * columns["echo"].sum() / jnp.maximum(slice_integrals(instrument, cell, pulse).sum(), 1e-30)
    else:
        measured = columns["measured"]
    reported = {
        "measured": measured,
        "place": cell.point.stacked(),
        "look": jnp.stack(east_north(cell.normal, ahead)),
        "latitude": jnp.degrees(cell.latitude),
        "longitude": jnp.degrees(cell.longitude),
    }
    return land_fraction(land, ellipse, extra_blur=blur), jax.lax.stop_gradient(reported)
