"""The open sea's echo among the slices.

Its place measures the range to the footprint, less the reference range. Its width measures the chirp rate times the
beamwidth in elevation. Each pulse's own brightness and noise floor are free, so neither can pass for those two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, Series, unless_found
from hy2jax.fit.evidence.gradients import gradients_at
from hy2jax.fit.evidence.patches import first_of_each
from hy2jax.fit.evidence.slopes import sea_slopes
from hy2jax.fit.forward import Given, Predicted, Prediction, State, gains_of
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, group_sums, robust_deviation
from hy2jax.fit.sample import Sample, Survey, numbered, thinned
from hy2jax.io.level1a import NOISE
from hy2jax.io.timescales import SECOND
from hy2jax.model.footprint import echo_of, footprint_of, log_weight_gradient, slice_integrals
from hy2jax.model.geolocation import Cell
from hy2jax.model.numerics.fastmath import Value, sincos
from hy2jax.model.parameters import of_beam, radar_of

_GEOID, GEOID_DEG = 30.0, 30.0  # m rms, which a fit without a surface leaves out; and the size of its features
_TIDE = 1.0  # m: what the geoid leaves out of the sea's height
_SHOWER_DEG, _WEATHER_DEG, _STORM_DEG = 1.0, 5.0, 15.0
_GRADIENTS = {_SHOWER_DEG: 2.2e-6, _WEATHER_DEG: 1.6e-6, _STORM_DEG: 1.5e-6}  # of ln(sigma0) per metre, at each size
_PATTERN = 0.01  # assumed: how well the pattern's shape is known, as a share of the echo's peak and of its width
_WIDTH_WEATHER = 0.005  # of the width: what the wind's gradients and the echo's strength do to it, region by region
_EDGE = 0.003  # of the place and the width, for each slice that the echo lies off centre, and is cut by the band's edge
_FLOOR = 0.2  # how far a pulse's own noise floor may be from the smoothed one
_NOISE_PULSES, _NOISE_S = 3000, 1200  # the most behind each slice's share of the noise, and how long they span
_LEAST_SNR = 0.3  # over all slices
_PER_ORBIT, _TRIAL = 24_000, 8192  # pulses; the shared errors leave nothing to gain from more
_PER_MINUTE = 400  # pulses, for an attitude history
LEAN = 0.3  # assumed: the error of a measured gradient's effect, as a share of it
_TOLERANCE = 100.0  # m


class Constants(NamedTuple):
    """What all echoes share."""

    slope: Value  # (beam,): the sea's d ln(sigma0) per radian of incidence
    slope_error: Value
    height_error: Value  # of the sea, m
    looks: Value  # the independent samples in one slice


class Perturbation(NamedTuple):
    """Changes to the sea's slope, and to the reference range in metres."""

    slope: Value = 0.0
    reference_range: Value = 0.0


class EchoShape(NamedTuple):
    """What else is known of an echo once it is located."""

    shares: Array  # of the echo in each slice
    gains: Array  # of the receiver in each
    true: Array  # the centre and the log of the width, before those gains
    secant: Array  # of the incidence
    metres_per_radian: Array  # on the ground, for a change of incidence
    look: Array  # the unit look direction, east and north


class Moments(NamedTuple):
    """For an echo's centre and the log of its width."""

    residual: Array  # measured less modelled
    deviation: Array
    by_noise: Array  # the effect of one noise pulse's error in every slice


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take echoes from open, ice-free sea that stand clear of the noise."""
    data = survey.granule.level1a
    if "echo" not in request.methods or (data.slice_count <= 1 and "coast" in request.methods):
        return None
    most = survey.most(_PER_ORBIT) if data.slice_count > 1 else 0
    if request.attitude_history and most:
        return echoes_each_minute(survey, survey.open_sea, survey.cells["open_sea"], _PER_MINUTE)
    index = thinned(survey.open_sea, 2 * most)
    sample = _clear_echoes(survey, index, survey.cells["open_sea"], np.zeros((len(index), 2), np.float32))
    return sample[thinned(np.arange(len(sample)), most)]


def echoes_each_minute(survey: Survey, index: np.ndarray, at_sea: np.ndarray, most: int) -> Sample:
    """Return at `most` so many clear echoes from each minute of these pulses. `at_sea` is for all pulses."""
    most = survey.most_each_minute(most)
    some = first_of_each(numbered(survey.granule.seconds[index] // 60), 5 * most)
    sample = _clear_echoes(survey, index[some], at_sea, gradients_at(survey, index)[some])
    return sample[first_of_each(numbered(sample.columns["time"] // (60 * SECOND)), most)]


def _clear_echoes(survey: Survey, index: np.ndarray, at_sea: np.ndarray, gradient: np.ndarray) -> Sample:
    """Return those of these pulses whose echoes stand clear of the noise."""
    behind = np.clip(np.count_nonzero(survey.granule.level1a.pulse_type == NOISE), 1, _NOISE_PULSES)
    sample = survey.take(index, noise_pulses=np.full(len(index), behind), at_sea=at_sea[index], gradient=gradient)
    if not len(sample):
        return sample
    return sample[sample.columns["echo"].sum(axis=1) > _LEAST_SNR * sample.columns["noise"].sum(axis=1)]


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Number the areas that share their weather or their geoid, and the spells that share their noise record."""
    columns = {
        "region": sample.areas(_STORM_DEG),
        "weather": {size: sample.areas(size) for size in _GRADIENTS},
        "geoid": sample.areas(GEOID_DEG),
        "spell": sample.groups(sample.columns["time"] // (SECOND * _NOISE_S)),
    }
    return Arranged(columns, constants_of(problem))


def constants_of(problem: Problem) -> Constants:
    """Return the sea's slopes and the error of its height, and the radar's looks."""
    height, looks = _TIDE if problem.has_surface else _GEOID, radar_of(problem.instrument).looks
    return Constants(*sea_slopes(problem.instrument), np.float64(height), np.float64(looks))


def perturbed(state: State, given: Given) -> tuple[Cell, Array]:
    """Return the cell and the sea's slope, with the `Perturbation` added."""
    beam, change = state.cell.beam, given.perturbation
    cell = state.cell._replace(beam=beam._replace(reference_range=beam.reference_range + change.reference_range))
    return cell, of_beam(given.constants.slope, state.pulse.beam) + change.slope


def height_error(data: Data, by_height: Array) -> GroupError:
    """Return the error that the sea's unknown height brings, from each pulse's derivative by it."""
    return GroupError(by_height * data.constants.height_error, data.columns["geoid"])


def centre_and_width(state: State, given: Given) -> Prediction:
    """Predict an echo's centre, and the log of its width, both in slices, as the receiver's gains make them seem."""
    radar, (cell, slope) = radar_of(state.instrument), perturbed(state, given)
    footprint = footprint_of(cell)
    echo, gradient = echo_of(radar, cell, state.pulse, footprint), log_weight_gradient(footprint, slope)
    centre = echo.centre + echo.spread * (gradient[0] * echo.normal[0] + gradient[1] * echo.normal[1])
    slices = slice_integrals(state.instrument, cell, state.pulse, slope)
    shares = slices / jnp.maximum(slices.sum(), 1e-30)
    metres_per_radian = cell.slant_range * footprint.secant / (1 + footprint.curvature_ratio)
    width, gains = radar.slice_width_hz, gains_of(state)
    true = jnp.stack([centre / width + radar.slice_count / 2, jnp.log(echo.spread / width)])
    return Prediction(
        true + _plain_moments(shares * gains) - _plain_moments(shares),
        EchoShape(shares, gains, true, footprint.secant, metres_per_radian, jnp.stack(sincos(cell.azimuth))),
        shares.sum() > 0.5,
    )


def _plain_moments(powers: Array) -> Array:
    """Return the mean of the slices' numbers under these powers, and the log of their standard deviation."""
    place, weight = jnp.arange(len(powers)), (abs(powers) + 1e-9) / (abs(powers) + 1e-9).sum()
    mean = weight @ place
    return jnp.stack([mean, jnp.log(weight @ (place - mean) ** 2 + 0.01) / 2])


def lean_of(data: Data, predicted: Predicted) -> Array:
    """Return how far the scene's `gradient` moves each echo's centre. That is measured only for a history."""
    shape: EchoShape = predicted.aux
    slope = shape.metres_per_radian * (data.columns["gradient"] * shape.look).sum(axis=1)
    return jnp.where(predicted.valid, predicted.by_perturbation.slope[:, 0] * slope, 0)


def edge_of(predicted: Predicted) -> Array:
    """Return the error that the band's edge may bring to each echo's centre, or to the log of its width."""
    return _EDGE * (predicted.value[:, 0] - predicted.aux.shares.shape[1] / 2)


def moments_of(data: Data, predicted: Predicted) -> Moments:
    """Return how far each echo's centre and width lie from the predicted ones, less its `lean_of`."""
    shape: EchoShape = predicted.aux
    powers = data.columns["echo"] / shape.gains, data.columns["noise"] / shape.gains
    found = jax.vmap(_moments, (0, 0, 0, 0, None))(*powers, shape.shares, shape.true, data.constants.looks)
    return found._replace(residual=found.residual.at[:, 0].add(-lean_of(data, predicted)))


def observe(data: Data, predicted: Predicted) -> Observed:
    """Measure each echo's centre and width from its slices, and give the errors that weather and noise bring."""
    columns, constants, valid, shape = data.columns, data.constants, predicted.valid, predicted.aux
    moments = moments_of(data, predicted)
    residual = jnp.where(valid[:, None], moments.residual, 0)
    # Gusts and fronts within a footprint add to the speckle.
    scatter = jnp.stack([robust_deviation(part, valid) for part in (residual / moments.deviation).T])
    scale = jnp.where(valid[:, None], 1 / (moments.deviation * jnp.maximum(scatter, 0.3)), 0)
    scale *= trust(residual * scale, data.pulses.valid, columns["weather"][_SHOWER_DEG])[:, None]

    by_slope, by_range = (part[:, 0] for part in predicted.by_perturbation)
    gradients = [
        GroupError(by_slope * shape.metres_per_radian * gradient * part, columns["weather"][size])
        for size, gradient in _GRADIENTS.items()
        for part in shape.look.T
    ]
    height = height_error(data, by_range * shape.secant)
    floor = [GroupError(part / jnp.sqrt(columns["noise_pulses"]), columns["spell"]) for part in moments.by_noise.T]
    gusts = GroupError(jnp.full(len(valid), _WIDTH_WEATHER), columns["weather"][_WEATHER_DEG])
    beams = [data.pulses.beam == index for index in range(len(constants.slope))]
    edge = edge_of(predicted)
    slopes = {f"sea slope {n}": by_slope * constants.slope_error[n] * own for n, own in enumerate(beams)}
    patterns = {f"pattern {n}": _PATTERN * own for n, own in enumerate(beams)}
    measured = predicted.value + residual
    centre = Observations(
        measured[:, 0],
        scale[:, 0],
        slopes | {"edge's pull": edge, "lean": LEAN * lean_of(data, predicted)},
        [*gradients, height, floor[0]],
    )
    width = Observations(measured[:, 1], scale[:, 1], patterns | {"edge's cut": edge}, [gusts, floor[1]])
    return Observed([centre, width], aux=scatter.max())


def trust(standard: Array, counts: Array, shower: Array) -> Array:
    """Return a factor on each pulse's scale: where a rain cell spoils the echoes, they all lose weight together."""
    count, square = group_sums(jnp.stack([counts * standard.shape[1], (standard**2).sum(axis=1)], axis=1), shower).T
    return jnp.minimum(1.5 * (count + 8) / (square + 8), 1)


def _moments(echo: Array, noise: Array, shares: Array, modelled: Array, looks: Array) -> Moments:
    """Find how far one echo's centre and log width lie from the `modelled` ones, by least squares over its slices."""
    width = jnp.exp(modelled[1])
    edges = (jnp.arange(len(shares) + 1) - modelled[0]) / width
    density = jnp.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    rough = jnp.maximum(echo.sum(), _LEAST_SNR * noise.sum())
    echo, noise = echo / rough, noise / rough
    variance = (shares + noise) ** 2 / looks + (_PATTERN * shares.max()) ** 2
    design = jnp.stack([-jnp.diff(density) / width, -jnp.diff(edges * density), shares, noise])
    covariance = _small_inverse(design / variance @ design.T + np.diag([0.1, 1, 0.01, _FLOOR**-2]))
    gain = covariance[:3] @ (design / variance)
    found = gain @ (echo - shares)
    # Brightness divides the other two. The last term undoes the bias of a ratio of numbers whose errors are correlated.
    residual = found[:2] / jnp.maximum(1 + found[2], 0.5) + covariance[:2, 2]
    by_noise = jnp.linalg.norm(gain[:2] * noise, axis=1) / jnp.sqrt(looks)
    return Moments(residual, jnp.sqrt(jnp.diag(covariance)[:2]), by_noise)


def _small_inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix by Gauss-Jordan elimination, which vectorises over pulses as LAPACK cannot."""
    size = len(matrix)
    rows = jnp.hstack([matrix, jnp.eye(size)])
    for pivot, unit in enumerate(np.eye(size)):
        rows -= jnp.outer(rows[:, pivot] - unit, rows[pivot] / rows[pivot, pivot])
    return rows[:, size:]


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give the residuals as ranges, and as the differences across the scan that a wrong pitch or roll would give."""
    centre, by_range = observed.outputs[0], predicted.by_perturbation.reference_range[:, 0]
    metres = (predicted.value[:, 0] - centre.value) / np.where(by_range == 0, np.nan, by_range)  # no chirp, no range
    weight, azimuth = (centre.scale * by_range) ** 2, sample.pulses.azimuth
    series = [Series("echo, in range", "m", metres, weight, _TOLERANCE)]
    for title, side in (("echo, ahead less behind", np.cos(azimuth)), ("echo, right less left", np.sin(azimuth))):
        along = ("argument of latitude", "time")
        series.append(Series(title, "m", metres / (side + 1e-12), weight * side**2, _TOLERANCE, along))
    return Diagnosis(int(predicted.valid.sum()), float(observed.aux), series)


EVIDENCE = Evidence(
    choose,
    centre_and_width,
    observe,
    unless_found("there are no slices with an echo from open sea above the noise"),
    fewest=50,
    arrange=arrange,
    diagnose=diagnose,
    trial=lambda sample: sample[thinned(np.arange(len(sample)), _TRIAL)],
    perturbation=Perturbation(),
    robust=True,
    measures=("reference_range_m", "chirp_rate_hz_per_s", "beamwidth_elevation_deg", "slice_gain_db"),
)
