"""Coastlines: each coastal pulse against the share of its footprint that is land.

It starts with a blurred footprint, sharpens it as the cells come to rest, and then learns its weights.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence.base import Arranged, CoastView, Data, Diagnosis, Evidence, Observed, Series, unless_found
from hy2jax.fit.evidence.coast_patch import START, CoastalPulses, fit_coast
from hy2jax.fit.evidence.fraction import Perturbation, land_share
from hy2jax.fit.evidence.patches import (
    PatchFit,
    first_of_each,
    likelihood_of,
    map_patches,
    patch_numbers,
    slots_of,
    some_patches,
    updated_variances,
)
from hy2jax.fit.evidence.shore import shore_heights
from hy2jax.fit.evidence.slopes import LAND_SLOPE, LAND_SLOPE_ERROR, sea_slopes
from hy2jax.fit.forward import Predicted
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, robust_deviation, scattered
from hy2jax.fit.sample import CAPTURE, Sample, Survey, passes, regions, thinned
from hy2jax.model.corrections import FOOTPRINT, reading_of
from hy2jax.model.land import LandMap
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import PER_DB

POLAR = 60.0  # degrees of latitude, beyond which sea ice hides the coast
_TERRAIN_ERROR = 100.0  # m; assumed: how far the shore's height moves all coasts along the look, without a surface
_CUT_ERROR = 0.05  # assumed: of what the slices' ends do to a reading, for the antenna pattern's shape out there
_LEAK_ERROR = 0.5  # assumed: of that effect's shape. A coast's lopsided echo leaks into the slices that give the noise
_LAND_HEIGHT = 500.0  # m of range; assumed: how much nearer the land behind a coast is than its shore
_ROTARY_ERROR = 0.2 * PER_DB  # assumed: how much the gain varies round the scan
_DATUM_ERROR, _DATUM_DEG = 150.0, 20.0  # m, degrees; assumed: how far the charts behind a mask are off, over how wide
_ICE_FRONT_ERROR = 3000.0  # m; assumed: the same for polar coasts, where what shows is the ice's edge
_SHARPNESS_ERROR = 0.04  # of the footprint's width: what marsh, islets and the mask's own cells add to a coast's blur
_NOMINAL_SIZE_ERROR = 0.2  # assumed: of a footprint that is given in kilometres, and so has no beamwidth to fit
_USUAL_RESIDUAL = 0.08  # of the contrast, for a pulse that straddles a coast
_REGION_DEG = 4.0
_LEARNING_STEPS = 5
_PATCHES_PER_ORBIT, _TRIAL_PATCHES = 800, 160
_PATCH_SIZE = 128  # the most pulses in a patch
_PROBES = 2048  # pulses by which the cells' movement is judged
_TOLERANCE = 600.0  # m


class Constants(NamedTuple):
    """What all coastal pulses share."""

    land: LandMap
    sea_slope: Value  # (beam,)
    cut_error: Value
    footprint: Value  # its standard deviation, m
    size_error: Value  # of that, as a share, beyond what fitted beamwidths take up
    probes: Value  # the indices of `_PROBES` pulses


class Learnt(NamedTuple):
    """What one iteration hands to the next."""

    blur: Value  # added to the footprint, m
    variances: Value = START  # of the parts of a patch's covariance
    steps_left: Value = np.int32(_LEARNING_STEPS)  # in which those are learnt
    positions: Value = np.full((_PROBES, 3), np.inf)  # of the probes


class Fitted(NamedTuple):
    """What the patches' fits leave for the diagnosis."""

    residual: Array  # in units of the contrast
    weight: Array  # of each pulse's residual, taken alone
    deviance: Array  # of each patch


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take whole patches of pulses near coasts that have both land and sea in view."""
    if "coast" not in request.methods:
        return None
    cells, wide = survey.cells, survey.cells["wide_land"]
    coastal = cells["usable"] & (wide > 0.015) & (wide < 0.985)
    temperate = coastal & (np.abs(cells["latitude"]) < POLAR)
    index = np.flatnonzero(temperate if temperate.sum() > min(1000, 0.05 * coastal.sum()) else coastal)
    position, time = (cells["latitude"][index], cells["longitude"][index]), survey.granule.level1a.time[index]
    # A patch is some footprints wide, and wider where pulses are so sparse that it could not fix its two levels.
    per_square_degree = np.quantile(np.bincount(passes(regions(*position, 1.0), time), minlength=1), 0.8)
    side = max(8 * np.sqrt(np.prod(survey.size)) / 111e3, np.sqrt(_PATCH_SIZE / max(per_square_degree, 1)))
    patch = passes(regions(*position, float(np.clip(side, 0.75, 4))), time)
    count = np.bincount(patch)
    spread = np.bincount(patch, wide[index] ** 2) / count - (np.bincount(patch, wide[index]) / count) ** 2
    worthy = thinned(np.flatnonzero((count >= 24) & (spread > 0.07**2)), survey.most(_PATCHES_PER_ORBIT))
    kept = np.isin(patch, worthy) & first_of_each(patch, _PATCH_SIZE)
    shore = shore_heights(request, survey, index[kept])
    relief = (cells["height"][index[kept]] - shore) * np.tan(np.radians(cells["incidence_angle"][index[kept]]))
    return survey.take(index[kept], patch=patch[kept], height=shore, relief=relief)


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Lay the pulses out in patches, and give each the region and the chart of its patch's first pulse."""
    patch, columns = patch_numbers(sample), sample.columns
    patches = slots_of(patch, _PATCH_SIZE)
    first = sample[patches.pulses[patch, 0]]
    further = {
        "region": first.areas(_REGION_DEG),
        "chart": first.areas(_DATUM_DEG),
        "chart_error": np.where(np.abs(columns["latitude"]) > POLAR, _ICE_FRONT_ERROR, _DATUM_ERROR),
        # A coarse surface does not know a steep shore's height any better than by how the ground rises beside it.
        "relief": columns["relief"] if problem.has_surface else np.full(len(sample), _TERRAIN_ERROR),
    }
    # The sea's echo says where the slices end. Coasts would take the noise's leak for a sign of that.
    if "echo" in columns:
        further["ends"] = np.full((len(sample), 2), np.nan, np.float32)
    footprint, probes = np.sqrt(np.prod(problem.size)), np.linspace(0, len(sample) - 1, _PROBES).astype(np.int32)
    # A producer's "whole footprint" may be that, or no more than all of the slices. The coasts can tell.
    cut_error = np.float64(1 if "nominal" in columns and reading_of(problem.start) == FOOTPRINT else _CUT_ERROR)
    size_error = np.float64(
        _SHARPNESS_ERROR / 2 if problem.instrument.beams.footprint_km is None else _NOMINAL_SIZE_ERROR
    )
    constants = Constants(problem.land, sea_slopes(problem.instrument)[0], cut_error, footprint, size_error, probes)
    return Arranged(further, constants, Learnt(np.sqrt(np.maximum(CAPTURE**2 - problem.size[0] ** 2, 0))), patches)


def observe(data: Data, predicted: Predicted) -> Observed:
    """Turn each measurement into a share of land, by its patch's levels, and give the errors that neighbours share."""
    columns, learnt, patches, pulse = data.columns, data.learnt, data.patches, predicted.aux
    assert patches is not None
    fraction, ahead, right = predicted.value[:, 0], *(part[:, 0] for part in predicted.by_perturbation[:2])
    slope = ahead[:, None] * pulse.look + right[:, None] * pulse.look[:, ::-1] * jnp.array([1, -1])  # east and north
    measured, log_factor = jnp.where(predicted.valid, pulse.measured, 0), predicted.value[:, 1:]
    pulses = CoastalPulses(
        predicted.valid,
        data.pulses.beam,
        measured,
        jnp.exp(log_factor.sum(axis=1)),
        fraction,
        ahead * pulse.sea_shift,
        slope,
        pulse.position,
        pulse.look,
    )
    residual, brightness, fits = map_patches(
        partial(fit_coast, learnt.variances, data.constants.footprint), patches, pulses
    )
    residual, brightness, weight = (scattered(part, patches) for part in (residual, brightness, fits.weight))
    mix = jnp.column_stack([jnp.ones_like(fraction), brightness])[:, : predicted.value.shape[1]]
    # A patch cannot show how much of its own shift the next one shares, so half of that variance is taken as shared.
    shifts = (jnp.sqrt(learnt.variances[-1] / 2), columns["region"]), (columns["chart_error"], columns["chart"])
    observations = Observations(
        (mix * predicted.value).sum(axis=1) + residual,
        (weight > 0) * 1.0,
        _shared_errors(data, predicted, brightness),
        [GroupError(part * size, group) for size, group in shifts for part in slope.T],
        patches._replace(root=fits.root),
        mix,
    )
    following = _next(learnt, data.constants.footprint, pulse.position[data.constants.probes], fits)
    return Observed([observations], following, learnt.steps_left == 0, Fitted(residual, weight, fits.deviance))


def _next(learnt: Learnt, footprint: Array, positions: Array, fits: PatchFit) -> Learnt:
    """Return what the next iteration starts from: less blur while the cells settle, and after that better variances."""
    moved = jnp.median(jnp.linalg.norm(positions - learnt.positions, axis=1))
    learns = (learnt.steps_left > 0) & (learnt.blur == 0) & (moved <= footprint / 4)
    return Learnt(
        jnp.where(moved > footprint / 8, jnp.minimum(learnt.blur, 3 * moved), 0),
        jnp.where(learns, updated_variances(learnt.variances, START, fits), learnt.variances),
        learnt.steps_left - learns,
        positions,
    )


def _shared_errors(data: Data, predicted: Predicted, brightness: Array) -> dict[str, Array]:
    """Return the effect on each pulse of each error that moves or blurs every coast in the same way."""
    by, constants = Perturbation(*(part[:, 0] for part in predicted.by_perturbation)), data.constants
    errors = {
        "shore's blur": (by.longer + by.wider) * _SHARPNESS_ERROR,
        "cut": predicted.aux.cut * constants.cut_error,
        "cut's shape": (predicted.aux.cut - by.ahead * predicted.aux.cut_shift) * _LEAK_ERROR,
        "shore's height": by.ahead * data.columns["relief"],
    }
    if "nominal" in data.columns:  # higher ground is nearer, so the slices hold another share of its echo
        errors["land's height"] = (
            brightness * predicted.value[:, 0] * predicted.by_perturbation.nearer[:, 1] * _LAND_HEIGHT
        )
    unsure = jnp.where(data.learnt.blur > 0, 1, constants.size_error)  # cells far off would pass for a wider beam
    for beam, sea_slope in enumerate(constants.sea_slope):
        own = data.pulses.beam == beam
        errors[f"land slope {beam}"] = (
            own * by.ahead * predicted.aux.sea_shift * LAND_SLOPE_ERROR / (sea_slope - LAND_SLOPE)
        )
        errors |= {f"length {beam}": own * by.longer * unsure, f"width {beam}": own * by.wider * unsure}
        if "nominal" in data.columns:  # then the brightness round the scan is evidence, and so is the band's place
            errors[f"beamwidth {beam}"] = own * by.beamwidth * _SHARPNESS_ERROR
            errors[f"factor {beam}"] = own * brightness * predicted.value[:, 1] * _CUT_ERROR
            for name, wave in (("cos", jnp.cos), ("sin", jnp.sin)):
                errors[f"gain by {name} {beam}"] = own * brightness * wave(data.pulses.azimuth) * _ROTARY_ERROR
    return errors


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give the residuals as distances along and across the look, and their scatter where pulses straddle the coast."""
    fraction, (residual, weight, deviance) = predicted.value[:, 0], observed.aux
    used = int(np.count_nonzero(weight))
    slopes = {"along": predicted.by_perturbation.ahead[:, 0], "across": predicted.by_perturbation.right[:, 0]}
    return Diagnosis(
        used if used >= 0.02 * len(sample) else 0,  # chance alone gives a patch or two some contrast
        (robust_deviation(residual, (weight > 0) & (np.abs(fraction - 0.5) < 0.4)) or np.inf) / _USUAL_RESIDUAL,
        [
            Series(f"coast, {name} the look", "m", residual * by / (by**2 + 1e-20), weight * by**2, _TOLERANCE)
            for name, by in slopes.items()
        ],
        view=CoastView(predicted.aux.latitude, predicted.aux.longitude, fraction + residual, weight),
        likelihood=likelihood_of(sample, weight, deviance),
        absorbed_m=float(np.sqrt(observed.learnt.variances[-1])),
    )


EVIDENCE = Evidence(
    choose,
    land_share,
    observe,
    unless_found("no coast is in view with a contrast between land and sea"),
    fewest=24,
    arrange=arrange,
    diagnose=diagnose,
    trial=partial(some_patches, most=_TRIAL_PATCHES),
    perturbation=Perturbation(),
    held=lambda predicted: {} if predicted.aux.ends is None else {"ends": predicted.aux.ends},
    robust=True,
    sees_azimuth=True,
    measures=("beamwidth_elevation_deg", "beamwidth_azimuth_deg"),
)
