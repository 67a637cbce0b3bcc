"""The coastline fit: each coastal pulse against the share of its footprint that is land."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.echo import PER_RADIAN, sea_slopes
from hy2jax.fit.patches import START, Patch, Whitened, updated_variances, whiten_patches
from hy2jax.fit.sample import Sample, passes, regions, take, thinned
from hy2jax.fit.terms import LOST, Linear, Problem, State, linear_from, misfit_of, without_common_errors
from hy2jax.granule.prepared import Granule
from hy2jax.io.level1b import Columns
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.footprint import doppler_shift, slice_integrals
from hy2jax.model.geolocation import Pulse, locate
from hy2jax.model.land import LandMap, ground_ellipse, land_fraction
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import radar_of
from hy2jax.model.radiometry import attenuation_of, radar_constant, summed, window_of
from hy2jax.model.vector import Vector

CAPTURE = 13e3  # m: the extra blur that lets a fit start half a degree off
PATCH_PULSES = 128
POLAR = 60.0  # degrees of latitude, beyond which sea ice hides the coast
_LAND_SLOPE = -0.1 * PER_RADIAN
_RANGE_ERROR = 100.0  # m; assumed: how far the land's height and its slope in incidence move all coasts along the look
_SKEW_ERROR = 400.0  # m per unit of skew: the ellipse's own error, where the outermost slice cuts the footprint
_DATUM_ERROR, _DATUM_DEG = 150.0, 20.0  # m, degrees; assumed: how far the charts behind a mask are off, over how wide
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
    place, time = (cells["latitude"][index], cells["longitude"][index]), granule.level1a.time[index]
    # A patch is some footprints wide, and wider where pulses are so sparse that it could not fix its two levels.
    per_square_degree = np.quantile(np.bincount(passes(regions(*place, 1.0), time), minlength=1), 0.8)
    side = max(8 * np.sqrt(size[0] * size[1]) / 111e3, np.sqrt(PATCH_PULSES / max(per_square_degree, 1)))
    patch = passes(regions(*place, float(np.clip(side, 0.75, 4))), time)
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
        self.views: list[CoastView] = []  # at the start and now
        self.informed = 0  # pulses in patches that have a contrast
        # A radar's measured sigma0 may be that of the whole footprint, or of the summed slices; the data decides.
        radar = problem.instrument.radar
        either = "measured" in sample.columns and radar is not None and radar.slices_summed < radar.slice_count
        self.readings, self.windowed = [False, True] if either else [False], False
        self._place: np.ndarray | None = None
        _, patch = np.unique(
            np.column_stack([sample.columns["granule"], sample.columns["patch"]]), axis=0, return_inverse=True
        )
        count = np.bincount(patch.ravel())
        slot = np.arange(PATCH_PULSES)
        self.present = slot < count[:, None]
        self.index = np.argsort(patch.ravel(), kind="stable")[(np.cumsum(count) - count)[:, None] + slot * self.present]
        first = self.index[:, 0]
        place = sample.columns["latitude"][first], sample.columns["longitude"][first]
        self.region, self.datum = (np.repeat(regions(*place, size), count) for size in (_REGION_DEG, _DATUM_DEG))

    def linearise(self, corrections: Corrections) -> Linear:
        trials = [self._trial(corrections, windowed) for windowed in self.readings]
        best = int(np.argmin([_scatter(at, whitened, self.index) for at, whitened in trials]))
        at, whitened = trials[best]
        self.windowed = self.readings[best]
        self.readings = self.readings if self.learning > _LEARNING_STEPS - 2 else [self.windowed]
        return self._linear(at, whitened)

    def _trial(self, corrections: Corrections, windowed: bool) -> tuple[Columns, Whitened]:
        sample, index = self.sample, self.index
        shared = self.land, self.blur, sea_slopes(self.problem.instrument)[:, 0], windowed
        at = self.problem.predict(_fraction, corrections, sample, sample.measurement, shared, nuisances=2)
        valid, beam, names = at["valid"][index], sample.pulses.beam, self.problem.instrument.beams.names
        along, across = at["by_nuisance"].T
        errors = [along * _RANGE_ERROR * (beam == number) for number in range(len(names))]
        errors.append(along * at["skew"] * _SKEW_ERROR)
        slope = along[:, None] * at["look"] + across[:, None] * at["look"][:, ::-1] * [1, -1]
        patches = Patch(
            present=np.ones(len(sample), bool),
            beam=beam,
            measured=at["measured"],
            fraction=at["value"],
            sea_excess=along * at["sea_shift"],
            jacobian=np.column_stack([at["jacobian"], *errors, slope * _DATUM_ERROR]),
            slope=slope,
            place=at["place"],
            look=at["look"],
        )
        patches = jax.tree.map(lambda values: values[index], patches)._replace(present=self.present & valid)
        return at, self.problem.runtime.map(whiten_patches, (self.variances, self.footprint), patches, 32)

    def _linear(self, at: Columns, whitened: Whitened) -> Linear:
        sample, index, valid = self.sample, self.index, at["valid"][self.index]
        errors = [*(f"coast range {beam}" for beam in range(self.problem.instrument.beam_count)), "cut footprint"]
        rows = np.where(valid[..., None], whitened.rows, [LOST] + [0] * (whitened.rows.shape[2] - 1))[self.present]
        misfit, weight = np.zeros((2, len(sample)))
        misfit[index[self.present]], weight[index[self.present]] = (
            whitened.misfit[self.present],
            whitened.weight[self.present],
        )
        self.views[1:] = [CoastView(at["latitude"], at["longitude"], at["value"] + misfit, weight)]
        self.informed = int(np.count_nonzero(weight))
        misfits = [
            misfit_of(f"coast, {name} the look (m)", sample, misfit * slope / (slope**2 + 1e-20), weight * slope**2)
            for name, slope in zip(("along", "across"), at["by_nuisance"].T, strict=True)
        ]
        settled = self._adapt(at["place"], whitened)
        informed = (whitened.weight > 0)[self.present] | ~valid[self.present]
        rows = without_common_errors(rows[informed], [self.datum[informed]] * 2)
        return replace(linear_from(rows, errors, self.region[informed], misfits, True), settled=settled)

    def _adapt(self, place: np.ndarray, whitened: Whitened) -> bool:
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


def _scatter(at: Columns, whitened: Whitened, index: np.ndarray) -> float:
    """The usual misfit of the pulses that straddle a coast."""
    straddling = (whitened.weight > 0) & (np.abs(at["value"][index] - 0.5) < 0.4)
    return float(np.median(np.abs(whitened.misfit[straddling]))) if straddling.any() else np.inf


def _as_sliced(state: State, measured: Array, windowed: Array, model: str) -> tuple[Pulse, tuple[Array, Array], Array]:
    """The pulse, its slices and its sigma0, if the producer summed the slices that nominal pointing suggests.

    Those slices see the ground at the range that the producer believed, and hold another share of the true echo.
    """
    instrument, _, track, pulse, cell = state
    radar, believed = radar_of(instrument), locate(instrument, Corrections(), track, pulse, model)
    pulse = pulse._replace(doppler_command=doppler_shift(radar, believed.pose.velocity.dot(believed.axes.z)))
    window = window_of(instrument, believed, pulse, "full")
    true = summed(radar, slice_integrals(instrument, cell, pulse), window)
    first, count = jnp.where(windowed, window.first, -99), jnp.where(windowed, radar.slices_summed, 999)
    rescaled = measured * window.integral / jnp.maximum(true, 0.01 * window.integral)
    return pulse, (first, first + count), jnp.where(windowed, rescaled, measured)


def _fraction(
    state: State, columns: dict[str, Array], shared: Any, shift: Array, model: str
) -> tuple[Array, dict[str, Array]]:
    """The land fraction that the pulse should read, with its footprint moved along and across the look direction."""
    land, blur, sea_slope, windowed = shared
    instrument, corrections, track, pulse, cell = state
    slices: tuple[Value, Value] | None = None
    if "echo" in columns:  # sigma0 from all slices, which see the whole footprint and not an off-centre part of it
        attenuation = attenuation_of(instrument, corrections, cell, pulse)
        measured = radar_constant(instrument, corrections, track, pulse, attenuation) * columns["echo"].sum()
        measured /= jnp.maximum(slice_integrals(instrument, cell, pulse).sum(), 1e-30)
        slices = 0, len(columns["echo"])
    elif instrument.radar is not None:
        pulse, slices, measured = _as_sliced(state, columns["measured"], windowed, model)
    else:
        measured = columns["measured"]
    ellipse = ground_ellipse(instrument, cell, pulse, slices, _LAND_SLOPE)
    at_sea = ground_ellipse(instrument, cell, pulse, slices, sea_slope[pulse.beam]).centre - ellipse.centre
    right = (cell.axes.z.cross(cell.normal) + cell.axes.y * 1e-9).unit()
    ahead: Vector = cell.normal.cross(right)
    # Only the footprint's place informs the fit. Pointing also changes its shape a little, by way of the outermost
    # slices, but a slightly wrong beamwidth would then pass for a wrong look angle.
    ellipse = jax.lax.stop_gradient(ellipse)._replace(centre=ellipse.centre + ahead * shift[0] + right * shift[1])
    reported = {
        "measured": measured,
        "sea_shift": at_sea.dot(ahead),  # the sea is brighter at the near end, so its part of the weight lies nearer
        "skew": ellipse.skew,
        "place": cell.point.stacked(),
        "look": jnp.stack(east_north(cell.normal, ahead)),
        "latitude": jnp.degrees(cell.latitude),
        "longitude": jnp.degrees(cell.longitude),
    }
    return land_fraction(land, ellipse, extra_blur=blur), jax.lax.stop_gradient(reported)
