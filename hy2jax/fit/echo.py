"""The echo fit: where the open sea's echo falls among the slices, which measures the range to the footprint."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.sample import Sample, regions, take, thinned
from hy2jax.fit.terms import LOST, Linear, Problem, State, linear_from, misfit_of, without_common_errors
from hy2jax.granule.prepared import Granule
from hy2jax.granule.receiver import SHAPE_WINDOW
from hy2jax.io.level1b import Columns
from hy2jax.io.timescales import SECOND
from hy2jax.model.corrections import Corrections
from hy2jax.model.footprint import footprint_of, slice_integrals
from hy2jax.model.numerics.fastmath import sincos
from hy2jax.model.parameters import PER_DB, Instrument, of_beam, radar_of

ICE_FREE = 55.0  # degrees of latitude
# The sea's slope in dB per degree of incidence, and its uncertainty. These are NSCAT-4DS's at HY-2's angles, for the
# fresh winds whose echoes stand above the noise.
_SLOPES = {"HH": (-0.54, 0.04), "VV": (-0.22, 0.03)}
_UNKNOWN_SLOPE = (-0.37, 0.2)
_RANGE_ERROR = 10.0  # m; assumed: of a beam's reference range
_SURFACE_HEIGHT = 25.0  # m: the geoid, which the model leaves out
_SURFACE_DEG = 30.0  # the size of its features
_GRADIENT, _WEATHER_DEG = 1.2e-6, 6.0  # of ln(sigma0) per metre, which weather systems of this size give the sea
_NOISE_PULSES = 3000  # behind the share of the noise that each slice is given
_REGION_DEG = 12.0
_LEAST_SNR = 0.3  # over all slices
PER_RADIAN = PER_DB * 180 / np.pi  # d ln(sigma0) per radian, for 1 dB per degree


def choose_echoes(granule: Granule, cells: Columns, most: int) -> Sample:
    """Up to `most` echoes from open, ice-free sea that stand clear of the noise."""
    index = np.flatnonzero(cells["usable"] & cells["open_sea"] & (np.abs(cells["latitude"]) < ICE_FREE))
    sample = take(granule, cells, thinned(index, 2 * most))
    snr = sample.columns["echo"].sum(axis=1) / sample.columns["noise"].sum(axis=1)
    return sample[thinned(np.flatnonzero(snr > _LEAST_SNR), most)]


class EchoTerm:
    def __init__(self, problem: Problem, sample: Sample) -> None:
        self.problem, self.sample = problem, sample
        radar = radar_of(problem.instrument)
        self.slopes = sea_slopes(problem.instrument)
        echo, noise = sample.columns["echo"], sample.columns["noise"]
        total, place = echo.sum(axis=1), np.arange(radar.slice_count)
        self.looks = float(radar.looks)
        centroid = echo @ place / total
        variance = ((echo + noise) / total[:, None]) ** 2 / self.looks
        # A ratio of noisy sums is pulled toward the noisier slices; this removes that to second order.
        self.centroid = centroid + (variance * (place - centroid[:, None])).sum(axis=1)
        self.noise = noise / total[:, None]
        self.metres_per_slice = (
            float(radar.slice_width_hz / (radar.chirp_rate_hz_per_s * -2 / 3e8)) if radar.chirp_rate_hz_per_s else 0.0
        )

    def linearise(self, corrections: Corrections) -> Linear:
        sample, beam = self.sample, self.sample.pulses.beam
        at = self.problem.predict(_centroid, corrections, sample, {}, self.slopes[:, 0], nuisances=2)
        misfit = self.centroid - at["value"]
        offsets = np.arange(at["shares"].shape[1]) - at["value"][:, None]
        deviation = np.sqrt((((at["shares"] + self.noise) * offsets) ** 2).sum(axis=1) / self.looks + 1e-6)
        deviation *= max(1.4826 * float(np.median(np.abs(misfit / deviation))), 0.3)  # wind gradients add to speckle
        by_slope, by_range = at["by_nuisance"].T
        errors = {}
        for index, name in enumerate(self.problem.instrument.beams.names):
            errors[f"sea slope, {name}"] = by_slope * self.slopes[index, 1] * (beam == index)
            errors[f"reference range, {name}"] = by_range * _RANGE_ERROR * (beam == index)
        weather = (by_slope * at["metres_per_radian"] * _GRADIENT)[:, None] * at["look"]
        height = by_range * _SURFACE_HEIGHT * at["secant"]
        # The noise floor's own error, from slice to slice, moves all centroids that are near in time the same way.
        floor = np.linalg.norm(self.noise * offsets, axis=1) / np.sqrt(self.looks * _NOISE_PULSES)
        rows = np.column_stack([misfit, -at["jacobian"], *errors.values(), floor, height, weather]) / deviation[:, None]
        rows[~at["valid"]] = [LOST] + [0] * (rows.shape[1] - 1)
        place = sample.columns["latitude"], sample.columns["longitude"]
        areas = [regions(*place, size) for size in (_SURFACE_DEG, _WEATHER_DEG, _WEATHER_DEG)]
        rows = without_common_errors(rows, [sample.columns["time"] // int(2 * SHAPE_WINDOW * SECOND), *areas])
        misfits = [misfit_of("echo, in range (m)", sample, misfit * self.metres_per_slice, at["valid"] / deviation**2)]
        return linear_from(rows, list(errors), regions(*place, _REGION_DEG), misfits, robust=True)


def sea_slopes(instrument: Instrument) -> np.ndarray:
    """(beam, 2): d ln(sigma0) per radian of incidence, and its uncertainty."""
    return np.array([_SLOPES.get(name, _UNKNOWN_SLOPE) for name in instrument.beams.polarizations]) * PER_RADIAN


def _centroid(state: State, columns: Any, slopes: Array, nuisance: Array, model: str) -> tuple[Array, dict[str, Array]]:
    """The echo's mean slice index. The nuisances add to the sea's slope and to the reference range."""
    cell = state.cell._replace(
        beam=state.cell.beam._replace(reference_range=state.cell.beam.reference_range + nuisance[1])
    )
    slices = slice_integrals(state.instrument, cell, state.pulse, of_beam(slopes, state.pulse.beam) + nuisance[0])
    shares = slices / jnp.maximum(slices.sum(), 1e-30)
    footprint = footprint_of(cell)
    reported = {
        "shares": shares,
        "secant": footprint.secant,
        "metres_per_radian": cell.slant_range * footprint.secant / (1 + footprint.bulge),  # of incidence
        "look": jnp.stack(sincos(cell.azimuth)),
        "valid": shares.sum() > 0.5,
    }
    return shares @ jnp.arange(len(shares), dtype=shares.dtype), reported
