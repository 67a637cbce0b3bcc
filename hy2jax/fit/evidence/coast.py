"""Coastlines: each coastal pulse against the share of its footprint that is land.

It starts with a blurred footprint, sharpens it as the cells come to rest, and then learns its weights.
"""

from typing import NamedTuple

import jax
import numpy as np

from hy2jax.fit.evidence.base import CoastView, Kind, Weighed
from hy2jax.fit.evidence.echo import PER_RADIAN, sea_slopes
from hy2jax.fit.evidence.fraction import LAND_SLOPE, coastal_reading
from hy2jax.fit.evidence.patches import SIZE, START, Patch, Weights, slots_of, updated_variances, weigh_patches
from hy2jax.fit.evidence.shore import shore_heights
from hy2jax.fit.problem import Prediction, Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Common, Patches, Residuals, robust_deviation
from hy2jax.fit.sample import CAPTURE, Sample, Survey, passes, regions, thinned
from hy2jax.fit.verdict.patterns import Misfit
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.corrections import Corrections

POLAR = 60.0  # degrees of latitude, beyond which sea ice hides the coast
_LAND_SLOPE_ERROR = 0.05 * PER_RADIAN
_TERRAIN_ERROR = 100.0  # m; assumed: how far the shore's height moves all coasts along the look, without a surface
_SKEW_ERROR = 400.0  # m per unit of skew: the ellipse's own error, where the outermost slice cuts the footprint
_CUT_SKEW, _CUT_LENGTH = 0.5, 0.15  # the same for its skew, and for its length as a share, per unit of skew
_DATUM_ERROR, _DATUM_DEG = 150.0, 20.0  # m, degrees; assumed: how far the charts behind a mask are off, over how wide
_ICE_FRONT_ERROR = 3000.0  # m; assumed: the same for polar coasts, where what shows is the ice's edge
_SHARPNESS_ERROR = 0.04  # of the footprint's width: what marsh, islets and the mask's own cells add to a coast's blur
_USUAL_MISFIT = 0.08  # of the contrast, for a pulse that straddles a coast
_REGION_DEG = 4.0
_LEARNING_STEPS = 5
_PATCHES_PER_ORBIT, _TRIAL_PATCHES = 800, 160
_TOLERANCE = 600.0  # m


class Learnt(NamedTuple):
    """What one call hands to the next."""

    blur: float  # added to the footprint, m
    readings: tuple[bool, ...]  # whether a radar's measured sigma0 may be of the summed slices (true), or of them all
    variances: np.ndarray = START
    steps_left: int = _LEARNING_STEPS
    place: np.ndarray | None = None  # of the cells


def choose(request: Request, survey: Survey) -> Sample | None:
    """Whole patches of pulses near coasts that have both land and sea in view."""
    if "coast" not in request.methods:
        return None
    cells, wide = survey.cells, survey.cells["wide_land"]
    coastal = cells["usable"] & (wide > 0.015) & (wide < 0.985)
    temperate = coastal & (np.abs(cells["latitude"]) < POLAR)
    index = np.flatnonzero(temperate if temperate.sum() > min(1000, 0.05 * coastal.sum()) else coastal)
    place, time = (cells["latitude"][index], cells["longitude"][index]), survey.granule.level1a.time[index]
    # A patch is some footprints wide, and wider where pulses are so sparse that it could not fix its two levels.
    per_square_degree = np.quantile(np.bincount(passes(regions(*place, 1.0), time), minlength=1), 0.8)
    side = max(8 * np.sqrt(np.prod(survey.size)) / 111e3, np.sqrt(SIZE / max(per_square_degree, 1)))
    patch = passes(regions(*place, float(np.clip(side, 0.75, 4))), time)
    count = np.bincount(patch)
    spread = np.bincount(patch, wide[index] ** 2) / count - (np.bincount(patch, wide[index]) / count) ** 2
    worthy = thinned(np.flatnonzero((count >= 24) & (spread > 0.07**2)), survey.most(_PATCHES_PER_ORBIT))
    order = np.lexsort((np.random.default_rng(0).random(len(patch)), patch))
    rank = np.empty(len(patch), int)
    rank[order] = np.arange(len(patch)) - np.repeat(np.cumsum(count) - count, count)
    kept = np.isin(patch, worthy) & (rank < SIZE)
    shore = shore_heights(request, survey, index[kept])
    relief = (cells["height"][index[kept]] - shore) * np.tan(np.radians(cells["incidence_angle"][index[kept]]))
    return survey.take(index[kept], patch=patch[kept], height=shore, relief=relief)


def weigh(problem: Problem, sample: Sample, corrections: Corrections, learnt: Learnt | None) -> Weighed:
    learnt = learnt or _nothing_learnt(problem, sample)
    slots = slots_of(_patch_numbers(sample))
    trials = [_tried(problem, sample, corrections, learnt, slots, windowed) for windowed in learnt.readings]
    scatters = [robust_deviation(_straddling(at, weights, slots[0])) or np.inf for _, at, weights in trials]
    best = int(np.argmin(scatters))
    prediction, at, weights = trials[best]
    index, present = slots
    misfit, weight = np.zeros((2, len(sample)))
    misfit[index[present]], weight[index[present]] = weights.misfit[present], weights.weight[present]
    region, datum = np.zeros((2, len(sample)), int)
    first = sample.columns["latitude"][index[:, :1]], sample.columns["longitude"][index[:, :1]]
    for numbers, size in ((region, _REGION_DEG), (datum, _DATUM_DEG)):
        numbers[index[present]] = np.broadcast_to(regions(*first, size), index.shape)[present]
    charted = np.where(np.abs(sample.columns["latitude"]) > POLAR, _ICE_FRONT_ERROR, _DATUM_ERROR)
    # A patch cannot show how much of its own shift the next one shares, so half of that variance is taken as shared.
    shifts = (np.sqrt(learnt.variances[-1] / 2), region), (charted, datum)
    residuals = Residuals(
        misfit,
        (weight > 0) * 1.0,
        region,
        robust=True,
        shared_errors=_shared_errors(problem, sample, at, learnt),
        common=[Common(part * size, group) for size, group in shifts for part in _slope_east_north(at).T],
        patches=Patches(index, present, weights.root),
    )
    misfits = [
        Misfit(f"coast, {name} the look", "m", misfit * by / (by**2 + 1e-20), weight * by**2, region, _TOLERANCE)
        for name, by in zip(("along", "across"), at["by_nudge"][:, 0, :2].T, strict=True)
    ]
    used, windowed = int(np.count_nonzero(weight)), learnt.readings[best]
    return Weighed(
        prediction,
        at,
        [residuals],
        used if used >= 0.02 * len(sample) else 0,  # chance alone gives a patch or two some contrast
        scatters[best] / _USUAL_MISFIT,
        misfits,
        _next(problem, learnt, at["place"], weights, windowed),
        settled=not learnt.steps_left,
        notes=["The measured sigma0 fits best as that of the summed slices, chosen by nominal pointing."] * windowed,
        view=CoastView(at["latitude"], at["longitude"], at["value"][:, 0] + misfit, weight),
    )


def _patch_numbers(sample: Sample) -> np.ndarray:
    return np.unique(sample.columns["granule"] * 2**32 + sample.columns["patch"], return_inverse=True)[1]


def _trial(sample: Sample) -> Sample:
    patch = _patch_numbers(sample)
    return sample[np.isin(patch, thinned(np.arange(patch.max() + 1), _TRIAL_PATCHES))]


def _nothing_learnt(problem: Problem, sample: Sample) -> Learnt:
    radar = problem.instrument.radar
    either = "measured" in sample.columns and radar is not None and radar.slices_summed < radar.slice_count
    return Learnt(float(np.sqrt(max(CAPTURE**2 - problem.size[0] ** 2, 0))), (False, True) if either else (False,))


def _next(problem: Problem, learnt: Learnt, place: np.ndarray, weights: Weights, windowed: bool) -> Learnt:
    """Less blur as the cells come to rest; then better variances, and the reading that fits best."""
    if not learnt.steps_left:
        return learnt
    footprint = np.sqrt(np.prod(problem.size))
    moved = (
        np.inf
        if learnt.place is None or len(learnt.place) != len(place)
        else float(np.median(np.linalg.norm(place - learnt.place, axis=1)))
    )
    learnt = learnt._replace(place=place)
    if learnt.blur:
        return learnt._replace(blur=min(learnt.blur, 3 * moved) if moved > footprint / 8 else 0.0)
    if moved > footprint / 4:
        return learnt
    return learnt._replace(
        variances=updated_variances(learnt.variances, weights),
        steps_left=learnt.steps_left - 1,
        readings=learnt.readings if learnt.steps_left > _LEARNING_STEPS - 2 else (windowed,),
    )


def _tried(
    problem: Problem,
    sample: Sample,
    corrections: Corrections,
    learnt: Learnt,
    slots: tuple[np.ndarray, np.ndarray],
    windowed: bool,
) -> tuple[Prediction, Columns, Weights]:
    settings, (index, present) = problem.request.settings, slots
    shared = problem.land, learnt.blur, sea_slopes(problem.instrument)[:, 0], windowed
    prediction = Prediction(coastal_reading, sample.measurement, shared, nudges=5)
    at = problem.predict(prediction, corrections, sample)
    pulses = Patch(
        present=at["valid"],
        beam=sample.pulses.beam,
        measured=at["measured"],
        fraction=at["value"][:, 0],
        sea_excess=at["by_nudge"][:, 0, 0] * at["sea_shift"],
        slope=_slope_east_north(at),
        place=at["place"],
        look=at["look"],
    )
    patches = jax.tree.map(lambda values: values[index], pulses)._replace(present=present & at["valid"][index])
    footprint = float(np.sqrt(np.prod(problem.size)))
    weights = settings.runtime.map(weigh_patches, (learnt.variances, footprint), patches, 16)
    return prediction, at, weights


def _straddling(at: Columns, weights: Weights, index: np.ndarray) -> np.ndarray:
    return weights.misfit[(weights.weight > 0) & (np.abs(at["value"][index, 0] - 0.5) < 0.4)]


def _slope_east_north(at: Columns) -> np.ndarray:
    along, across = at["by_nudge"][:, 0, :2].T
    return along[:, None] * at["look"] + across[:, None] * at["look"][:, ::-1] * [1, -1]


def _shared_errors(problem: Problem, sample: Sample, at: Columns, learnt: Learnt) -> dict[str, np.ndarray]:
    """What moves or blurs every coast in the same way."""
    along, _, longer, wider, leaning = at["by_nudge"][:, 0].T
    errors = {"cut footprint": along * at["skew"] * _SKEW_ERROR, "shore's blur": (longer + wider) * _SHARPNESS_ERROR}
    # A coarse surface does not know a steep shore's height any better than by how the ground rises beside it.
    errors["shore's height"] = along * (sample.columns["relief"] if problem.has_surface else _TERRAIN_ERROR)
    unsure = 1.0 if learnt.blur else _SHARPNESS_ERROR / 2  # cells that are still far off would pass for a wider beam
    for beam, (sea_slope, _) in enumerate(sea_slopes(problem.instrument)):
        own = sample.pulses.beam == beam
        errors[f"land slope {beam}"] = own * along * at["sea_shift"] * _LAND_SLOPE_ERROR / (sea_slope - LAND_SLOPE)
        errors[f"cut skew {beam}"] = own * leaning * at["skew"] * _CUT_SKEW
        errors[f"cut length {beam}"] = own * longer * at["skew"] * _CUT_LENGTH
        errors |= {f"length {beam}": own * longer * unsure, f"width {beam}": own * wider * unsure}
    return errors


KIND = Kind(
    choose,
    weigh,
    lambda _, sample: [] if sample else ["no coast is in view with a contrast between land and sea"],
    fewest=24,
    sees_azimuth=True,
    measures=("beamwidth_elevation_deg", "beamwidth_azimuth_deg"),
    trial=_trial,
)
