"""The steps in a sigma0 of summed slices, over open sea.

The producer sums the slices that nominal pointing suggests, and divides by the share of the echo that they should hold.
Mispointing changes that share, so sigma0 is off by a factor that varies round the scan, and that steps where the choice
of slices does. The sea is smooth across such a step, so its size measures the range to the footprint.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, Series
from hy2jax.fit.evidence.echo import GEOID_DEG, Constants, Perturbation, constants_of, height_error, perturbed
from hy2jax.fit.evidence.measured import summed_band
from hy2jax.fit.evidence.patches import (
    PatchFit,
    first_of_each,
    fit_patch,
    likelihood_of,
    map_patches,
    patch_numbers,
    slots_of,
    some_patches,
    squared_distances,
    updated_variances,
)
from hy2jax.fit.forward import Given, Predicted, Prediction, State
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, robust_deviation, scattered
from hy2jax.fit.sample import Sample, Survey, passes, regions, thinned
from hy2jax.model.ellipse import ground_ellipse
from hy2jax.model.numerics.fastmath import Value

_PATCH_DEG, _PATCH_SIZE, _FEWEST_ON_A_SIDE = 1.0, 32, 4
_PATCHES_PER_ORBIT, _TRIAL_PATCHES = 700, 400
_FAINTEST, _FAINT = 0.002, 0.006  # sigma0: of a pulse, and of a patch's mean, below which the noise drowns a step
_SURE = 0.004  # slices from where the choice changes; nearer, the rounding of a Doppler command may have decided it
_SCALE = 30e3  # m, in which distances within a patch are counted
# The starting deviation of ln(sigma0) in each part of a patch's covariance: speckle; noise at a sigma0 of 0.01; and the
# wind's changes over 20, 40 and 80 km.
_START = np.array([0.04, 0.04, 0.03, 0.08, 0.15]) ** 2
_LEARNING_STEPS = 6
_SLOPE_WEATHER, _WEATHER_DEG, _REGION_DEG = 2.0, 5.0, 15.0  # how the slope varies with the wind, in its stated errors
_PATTERN = 0.03  # assumed: of a step's size, for the antenna pattern's shape at the slices' edges
_USUAL_RESIDUAL = 0.15
_TOLERANCE = 200.0  # m


class Learnt(NamedTuple):
    """What one iteration hands to the next."""

    variances: Value = _START
    steps_left: Value = np.int32(_LEARNING_STEPS)


class _SeaPulses(NamedTuple):
    """The pulses of one patch; `present` marks the real ones."""

    present: Array
    logarithm: Array  # of sigma0, less that of the predicted factor
    factor: Array
    position: Array


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take patches of open sea that one beam saw in one look, with two choices of slices."""
    data, nominal = survey.granule.level1a, survey.nominal
    if "echo" not in request.methods or nominal is None or data.sigma0 is None:
        return None
    index = survey.open_sea
    index = index[(nominal.leeway[index] > _SURE) & (data.sigma0[index] > _FAINTEST)]
    area = regions(survey.cells["latitude"][index], survey.cells["longitude"][index], _PATCH_DEG)
    forward = np.cos(np.radians(data.antenna_azimuth[index])) > 0
    patch = passes((area * 2 + forward) * 256 + data.beam[index], data.time[index])
    count, odd, total = (np.bincount(patch, part) for part in (None, nominal.first[index] % 2, data.sigma0[index]))
    straddles = (np.minimum(odd, count - odd) >= _FEWEST_ON_A_SIDE) & (total > _FAINT * count)
    kept = np.isin(patch, thinned(np.flatnonzero(straddles), survey.most(_PATCHES_PER_ORBIT)))
    index, patch = index[kept], patch[kept]
    kept = first_of_each(patch, _PATCH_SIZE)
    return survey.take(index[kept], patch=patch[kept])


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Lay the pulses out in patches, and give each the areas of its patch's first pulse."""
    patch = patch_numbers(sample)
    patches = slots_of(patch, _PATCH_SIZE)
    first = sample[patches.pulses[patch, 0]]
    columns = {
        "region": first.areas(_REGION_DEG),
        "weather": first.areas(_WEATHER_DEG),
        "geoid": first.areas(GEOID_DEG),
    }
    return Arranged(columns, constants_of(problem), Learnt(), patches)


def log_factor(state: State, given: Given) -> Prediction:
    """Predict the logarithm of the measured sigma0 over the true one at the cell. The `aux` is where it comes from."""
    cell, slope = perturbed(state, given)
    slices, factor = summed_band(state._replace(cell=cell), given.columns["nominal"], slope)
    centre = ground_ellipse(state.instrument, cell, state.pulse, slices).centre
    return Prediction(jnp.log(factor)[None], centre.stacked())


def observe(data: Data, predicted: Predicted) -> Observed:
    """Take each patch's own level from the logarithms of sigma0, and give the errors of wind, geoid and slope."""
    columns, learnt, patches, value = data.columns, data.learnt, data.patches, predicted.value[:, 0]
    constants: Constants = data.constants
    assert patches is not None
    pulses = _SeaPulses(predicted.valid, jnp.log(columns["measured"]) - value, jnp.exp(value), predicted.aux)
    residual, fits = map_patches(partial(_fit_sea, learnt.variances), patches, pulses)
    by_slope, by_range = (part[:, 0] for part in predicted.by_perturbation)
    beam, slope_error = data.pulses.beam, by_slope * constants.slope_error[data.pulses.beam]
    shared: dict[str, Array] = {}
    for number in range(len(constants.slope)):
        shared |= {f"sea slope {number}": slope_error * (beam == number)}
        shared |= {f"step size {number}": _PATTERN * value * (beam == number)}
    secant = 1.4  # of the incidence, nearly
    groups = [GroupError(_SLOPE_WEATHER * slope_error, columns["weather"]), height_error(data, by_range * secant)]
    observations = Observations(
        value + scattered(residual, patches), predicted.valid * 1.0, shared, groups, patches._replace(root=fits.root)
    )
    learns = learnt.steps_left > 0
    variances = jnp.where(learns, updated_variances(learnt.variances, _START, fits), learnt.variances)
    aux = scattered(fits.weight, patches), fits.deviance
    return Observed([observations], Learnt(variances, learnt.steps_left - learns), ~learns, aux)


def _fit_sea(variances: Array, patch: _SeaPulses) -> tuple[Array, PatchFit]:
    """Return a patch's logarithms about their mean, and their fit to a smooth sea."""
    used = patch.present
    level = jnp.sum(jnp.where(used, patch.logarithm, 0)) / used.sum()
    residual, apart = jnp.where(used, patch.logarithm - level, 0), squared_distances(patch.position / _SCALE)
    both = jnp.outer(used, used) * 1.0
    white = [used * 1.0, used * (0.01 / (jnp.exp(level) * patch.factor)) ** 2]
    dense = [both * jnp.exp(-apart * rate) for rate in (1.0, 0.25, 0.06)]
    return residual, fit_patch(residual, used, both, white, dense, variances)


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give what is left of the steps as ranges."""
    (weight, deviance), patch = observed.aux, patch_numbers(sample)
    residual, by_range = (
        observed.outputs[0].value - predicted.value[:, 0],
        predicted.by_perturbation.reference_range[:, 0],
    )
    by_range = by_range - (np.bincount(patch, by_range) / np.bincount(patch))[patch]
    series = Series(
        "steps, in range", "m", -residual * by_range / (by_range**2 + 1e-20), weight * by_range**2, _TOLERANCE
    )
    scatter = robust_deviation(residual, predicted.valid) / _USUAL_RESIDUAL
    return Diagnosis(int(predicted.valid.sum()), scatter, [series], likelihood=likelihood_of(sample, weight, deviance))


EVIDENCE = Evidence(
    choose,
    log_factor,
    observe,
    lambda problem, sample: [],  # a pass may well have no step
    fewest=200,
    arrange=arrange,
    diagnose=diagnose,
    trial=partial(some_patches, most=_TRIAL_PATCHES),
    perturbation=Perturbation(),
    robust=True,
)
