"""The open sea's echo among the slices.

Its place measures the range to the footprint, less the reference range. Its width measures the chirp rate times the
beamwidth in elevation. Each pulse's own brightness and noise floor are free, so neither can pass for those two.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence.base import Kind, Weighed
from hy2jax.fit.problem import Prediction, Problem, State
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Common, Residuals, robust_deviation
from hy2jax.fit.sample import Sample, Survey, regions, thinned
from hy2jax.fit.verdict.patterns import Misfit
from hy2jax.io.level1a import NOISE
from hy2jax.io.outputs.level1b import Columns
from hy2jax.io.timescales import SECOND
from hy2jax.model.corrections import Corrections
from hy2jax.model.footprint import echo_of, footprint_of, log_weight_gradient, slice_integrals
from hy2jax.model.numerics.fastmath import sincos
from hy2jax.model.parameters import PER_DB, Instrument, of_beam, radar_of

PER_RADIAN = PER_DB * 180 / np.pi  # d ln(sigma0) per radian, for 1 dB per degree
# The sea's slope in dB per degree of incidence, and its uncertainty. These are NSCAT-4DS's at HY-2's angles, for the
# fresh winds whose echoes stand above the noise.
_SLOPES = {"HH": (-0.54, 0.04), "VV": (-0.22, 0.03)}
_UNKNOWN_SLOPE = (-0.37, 0.2)
_GEOID, _GEOID_DEG = 30.0, 30.0  # m rms, which a fit without a surface leaves out; and the size of its features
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
_TOLERANCE = 100.0  # m


def choose(request: Request, survey: Survey) -> Sample | None:
    """Echoes from open, ice-free sea that stand clear of the noise."""
    data = survey.granule.level1a
    if "echo" not in request.methods or (data.slice_count <= 1 and "coast" in request.methods):
        return None
    most = survey.most(_PER_ORBIT) if data.slice_count > 1 else 0
    index = thinned(survey.open_sea, 2 * most)
    behind = np.clip(np.count_nonzero(data.pulse_type == NOISE), 1, _NOISE_PULSES)
    sample = survey.take(index, noise_pulses=np.full(len(index), behind))
    if not len(sample):
        return sample
    snr = sample.columns["echo"].sum(axis=1) / sample.columns["noise"].sum(axis=1)
    return sample[thinned(np.flatnonzero(snr > _LEAST_SNR), most)]


def weigh(problem: Problem, sample: Sample, corrections: Corrections, learnt: None) -> Weighed:
    slopes, beam, columns = sea_slopes(problem.instrument), sample.pulses.beam, sample.columns
    prediction = Prediction(_place_and_width, {}, slopes[:, 0], nudges=2)
    at = problem.predict(prediction, corrections, sample)
    misfit, deviation, by_noise = _measured(sample, at, float(radar_of(problem.instrument).looks))
    # Gusts and fronts within a footprint add to the speckle.
    scatter = [robust_deviation(part[at["valid"]]) for part in (misfit / deviation).T]
    scale = at["valid"][:, None] / (deviation * np.maximum(scatter, 0.3))
    place = columns["latitude"], columns["longitude"]
    shower = np.unique(regions(*place, _SHOWER_DEG), return_inverse=True)[1]
    scale *= _trust(misfit * scale, shower)[:, None]

    by_slope, by_range = at["by_nudge"][:, 0].T
    region, spell = regions(*place, _STORM_DEG), columns["time"] // SECOND
    by_gradient = by_slope * at["metres_per_radian"]
    floor = [Common(part / np.sqrt(columns["noise_pulses"]), spell // _NOISE_S) for part in by_noise.T]
    height = Common(by_range * at["secant"] * (_TIDE if problem.has_surface else _GEOID), regions(*place, _GEOID_DEG))
    beams = [beam == index for index in range(len(slopes))]
    edge = _EDGE * (at["value"][:, 0] - at["shares"].shape[1] / 2)
    areas = {size: regions(*place, size) for size in _GRADIENTS}
    gradients = [Common(by_gradient * _GRADIENTS[size] * part, areas[size]) for size in areas for part in at["look"].T]
    in_place = Residuals(
        misfit[:, 0],
        scale[:, 0],
        region,
        robust=True,
        shared_errors={
            "edge's pull": edge,
            **{f"sea slope {n}": by_slope * slopes[n, 1] * own for n, own in enumerate(beams)},
        },
        common=[*gradients, height, floor[0]],
    )
    shape = {f"pattern {n}": _PATTERN * own for n, own in enumerate(beams)} | {"edge's cut": edge}
    gusts = Common(np.full(len(beam), _WIDTH_WEATHER), areas[_WEATHER_DEG])
    in_width = Residuals(misfit[:, 1], scale[:, 1], region, robust=True, shared_errors=shape, common=[gusts, floor[1]])

    metres = -misfit[:, 0] / np.where(by_range == 0, np.nan, by_range)  # a chirp of zero measures no range
    weight, azimuth = (scale[:, 0] * by_range) ** 2, sample.pulses.azimuth
    misfits = [Misfit("echo, in range", "m", metres, weight, region, _TOLERANCE)]
    for title, side in (("echo, ahead less behind", np.cos(azimuth)), ("echo, right less left", np.sin(azimuth))):
        along = ("argument of latitude", "time")
        misfits.append(Misfit(title, "m", metres / (side + 1e-12), weight * side**2, region, _TOLERANCE, along))
    return Weighed(prediction, at, [in_place, in_width], int(at["valid"].sum()), max(scatter), misfits)


def sea_slopes(instrument: Instrument) -> np.ndarray:
    """(beam, 2): d ln(sigma0) per radian of incidence, and its uncertainty."""
    return np.array([_SLOPES.get(name, _UNKNOWN_SLOPE) for name in instrument.beams.polarizations]) * PER_RADIAN


def _trust(standard: np.ndarray, shower: np.ndarray) -> np.ndarray:
    """A factor on each pulse's scale. Where a rain cell spoils the echoes, they all lose weight together."""
    count, square = np.bincount(shower) * standard.shape[1], np.bincount(shower, (standard**2).sum(axis=1))
    return np.minimum(1.5 * (count + 8) / (square + 8), 1)[shower]


def _measured(sample: Sample, at: Columns, looks: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far each echo's place and log width lie from the model's, by least squares over its slices.

    Each result is (pulse, 2): that misfit; its deviation; and the effect of one noise pulse's error in every slice.
    """
    echo, noise, shares = sample.columns["echo"], sample.columns["noise"].astype(float), at["shares"]
    width = np.exp(at["value"][:, 1:])
    edges = (np.arange(shares.shape[1] + 1) - at["value"][:, :1]) / width
    density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    rough = np.maximum(echo.sum(axis=1), _LEAST_SNR * noise.sum(axis=1))[:, None]
    echo, noise = echo / rough, noise / rough
    variance = (shares + noise) ** 2 / looks + (_PATTERN * shares.max(axis=1, keepdims=True)) ** 2
    design = np.stack([-np.diff(density) / width, -np.diff(edges * density), shares, noise], axis=1)
    weighted = design / variance[:, None]
    covariance = np.linalg.inv(weighted @ design.swapaxes(1, 2) + np.diag([0.1, 1, 0.01, _FLOOR**-2]))
    gain = covariance[:, :3] @ weighted
    found = (gain @ (echo - shares)[..., None])[..., 0]
    # Brightness divides the other two. The last term undoes the bias of a ratio of numbers whose errors are correlated.
    brightness = np.maximum(1 + found[:, 2:], 0.5)
    misfit = found[:, :2] / brightness + covariance[:, :2, 2]
    deviation = np.sqrt(covariance[:, [0, 1], [0, 1]])
    return misfit, deviation, np.linalg.norm(gain[:, :2] * noise[:, None], axis=2) / np.sqrt(looks)


def _place_and_width(state: State, columns: Any, slopes: Array, nudge: Array) -> tuple[Array, dict[str, Array]]:
    """The echo's centre, and the log of its width, in slices. The nudges add to the sea's slope and reference range."""
    radar, beam = radar_of(state.instrument), state.cell.beam
    cell = state.cell._replace(beam=beam._replace(reference_range=beam.reference_range + nudge[1]))
    slope = of_beam(slopes, state.pulse.beam) + nudge[0]
    footprint = footprint_of(cell)
    echo, lean = echo_of(radar, cell, state.pulse, footprint), log_weight_gradient(footprint, slope)
    centre = echo.centre + echo.spread * (lean[0] * echo.normal[0] + lean[1] * echo.normal[1])
    slices = slice_integrals(state.instrument, cell, state.pulse, slope)
    shares = slices / jnp.maximum(slices.sum(), 1e-30)
    asides = {
        "shares": shares,
        "secant": footprint.secant,
        "metres_per_radian": cell.slant_range * footprint.secant / (1 + footprint.curvature_ratio),  # of incidence
        "look": jnp.stack(sincos(cell.azimuth)),
        "valid": shares.sum() > 0.5,
    }
    width = radar.slice_width_hz
    return jnp.stack([centre / width + radar.slice_count / 2, jnp.log(echo.spread / width)]), asides


KIND = Kind(
    choose,
    weigh,
    lambda _, sample: [] if sample else ["there are no slices with an echo from open sea above the noise"],
    fewest=50,
    measures=("reference_range_m", "chirp_rate_hz_per_s", "beamwidth_elevation_deg"),
    trial=lambda sample: sample[thinned(np.arange(len(sample)), _TRIAL)],
)
