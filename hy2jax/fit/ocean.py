"""The ocean as a reference: measured sigma0 against a model function of a user's winds.

Two things bias that comparison. The winds favour some directions, which turns any error in the model function's shape
into an offset, so the directions are given equal weight. And errors in the winds raise the modelled mean, by about
0.3 dB at 1.5 m/s, so their size is estimated from the scatter and their effect is found by adding as much again.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from hy2jax.errors import InputError
from hy2jax.fit.echo import ICE_FREE
from hy2jax.fit.references import PER_DB, expected_reading
from hy2jax.fit.sample import Sample, regions, take, thinned
from hy2jax.fit.terms import Linear, Problem, State, linear_from, misfit_of
from hy2jax.granule.prepared import Granule
from hy2jax.io import netcdf
from hy2jax.io.gridded import open_field
from hy2jax.io.level1b import Columns
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.gmf import relative_wind, sea_sigma0
from hy2jax.model.parameters import radar_of

_NAMES = (("u10", "10u", "u10m", "eastward_wind", "uwnd", "u"), ("v10", "10v", "v10m", "northward_wind", "vwnd", "v"))
_SECTORS = 12
_SPEED_CLASSES = (5.0, 8.0, 11.0)  # m/s
_STORM = 25.0  # m/s, above which neither the winds nor the model function are trusted
_OUTLIER = 3.0  # standard deviations
_TRIAL_ERRORS = np.arange(0, 3.6, 0.5)  # m/s
_CORRECTION_ERROR = 0.2  # of the correction for the winds' errors
_REGION_DEG = 10.0


def choose_ocean(granule: Granule, cells: Columns, winds: netcdf.Source, most: int) -> Sample:
    """Up to `most` pulses over open, ice-free sea, each with its wind."""
    index = thinned(np.flatnonzero(cells["usable"] & cells["open_sea"] & (np.abs(cells["latitude"]) < ICE_FREE)), most)
    with netcdf.opened(winds) as dataset:
        fields = [open_field(dataset, names, "m s-1") for names in _NAMES]
        where = granule.level1a.time[index], cells["latitude"][index], cells["longitude"][index]
        wind = np.column_stack([field.sample(*where) for field in fields])
    if len(index) and np.isnan(wind).any(axis=1).all():
        raise InputError(fields[0].source, f"has no wind at any open-sea cell of {granule.source}")
    known = np.hypot(*wind.T) < _STORM
    return take(granule, cells, index[known], wind=wind[known])


class OceanTerm:
    def __init__(
        self, problem: Problem, sample: Sample, tables: np.ndarray, wind_error: float | None, uncertainty_db: float
    ) -> None:
        self.problem, self.sample, self.tables = problem, sample, tables
        self.stated_error, self.uncertainty_db = wind_error, uncertainty_db
        self.wind_error = wind_error or 0.0
        self.bias: np.ndarray | None = None  # for each beam: the modelled mean, over what exact winds would give

    def linearise(self, corrections: Corrections) -> Linear:
        sample, beam = self.sample, self.sample.pulses.beam
        at = self.problem.predict(
            _over_sea, corrections, sample, sample.measurement | {"wind": sample.columns["wind"]}, self.tables
        )
        if self.bias is None:
            self.weight, self.bias = self._weights_and_bias(at)
        weight = self.weight * at["valid"]
        modelled = at["value"] / at["gain"] / self.bias[beam]
        mean = self._mean(modelled, weight)[beam]
        misfit = (at["reading"] / at["gain"] - modelled) / mean
        # Each pulse counts as the beam's mean, not as its own noisy prediction, so the fit equates the weighted means.
        errors = {}
        for index in np.unique(beam):
            error = np.hypot(PER_DB * self.uncertainty_db, _CORRECTION_ERROR * np.log(self.bias[index]))
            errors[f"ocean {index}"] = -error * (beam == index)
        rows = np.column_stack([misfit, -at["jacobian"] / np.maximum(at["value"], 1e-300)[:, None], *errors.values()])
        deviation = max(float(np.sqrt(np.sum((weight * misfit) ** 2) / weight.sum())), 0.003)
        region = regions(sample.columns["latitude"], sample.columns["longitude"], _REGION_DEG)
        misfits = [misfit_of("ocean (dB)", sample, misfit / PER_DB, weight)]
        return linear_from(rows * (np.sqrt(weight) / deviation)[:, None], list(errors), region, misfits)

    def _mean(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The weighted mean in each beam."""
        beam, count = self.sample.pulses.beam, len(self.tables)
        return (np.bincount(beam, weight * values, count) + 1e-30) / (np.bincount(beam, weight, count) + 1e-30)

    def _weights(self, direction: np.ndarray, speed: np.ndarray, mismatch: np.ndarray) -> np.ndarray:
        """Weights that make the relative wind direction uniform within each beam and class of speed.

        Pulses far from their model, as under rain, have none.
        """
        beam = self.sample.pulses.beam.astype(int)
        group = beam * (len(_SPEED_CLASSES) + 1) + np.searchsorted(_SPEED_CLASSES, speed)
        cell = group * _SECTORS + np.minimum(np.abs(direction) / np.pi * _SECTORS, _SECTORS - 1).astype(int)
        plausible = (speed < _STORM) & (mismatch <= _OUTLIER * 1.4826 * np.median(mismatch) + 0.1)
        return np.minimum(np.bincount(group)[group] / _SECTORS / np.bincount(cell)[cell], 10) * plausible

    def _weights_and_bias(self, at: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Take the given winds as true, spoil them as the real ones seem to be, and see what that does to the means."""
        rng = np.random.default_rng(0)
        wind, beam = self.sample.columns["wind"], self.sample.pulses.beam
        modelled, measured = at["value"] / at["gain"], at["reading"] / at["gain"]
        noise, speckle = rng.standard_normal(wind.shape), rng.standard_normal(len(wind))
        speckle *= (modelled + at["noise"] / at["gain"]) * self._least_kp()

        def mismatch(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            """In amplitude, where a wind error has about the same size at every speed."""
            scaled = [values / self._mean(values, at["valid"] * 1.0)[beam] for values in (first, second)]
            return np.abs(np.subtract(*np.sqrt(np.maximum(scaled, 0))))

        def trial(error: float) -> tuple[float, np.ndarray]:
            batch = (beam, at["incidence"], wind + error * noise, at["look"])
            spoilt, direction, speed = self.problem.runtime.map(_modelled, self.tables, batch, 16_384)
            reading = modelled + np.copysign(1, error) * speckle
            apart = mismatch(reading, spoilt)
            weight = self._weights(direction, speed, apart) * at["valid"]
            return float(np.median(apart)), self._mean(spoilt, weight) / self._mean(reading, weight)

        observed = mismatch(measured, modelled)
        if self.stated_error is None:
            scatters = [trial(error)[0] for error in _TRIAL_ERRORS]
            self.wind_error = float(np.interp(np.median(observed), scatters, _TRIAL_ERRORS))
        # Opposite errors cancel the sampling noise.
        bias = np.mean([trial(sign * self.wind_error)[1] for sign in (1.0, -1.0)], axis=0)
        return self._weights(at["direction"], at["speed"], observed), bias

    def _least_kp(self) -> float:
        radar = radar_of(self.problem.instrument)
        return float(radar.slices_summed * radar.looks) ** -0.5


def _sigma0(tables: Array, beam: Array, incidence: Array, wind: Array, look: Array) -> tuple[Array, Array, Array]:
    speed, direction = relative_wind(wind[0], wind[1], look[0], look[1])
    return sea_sigma0(tables, beam, incidence, direction, speed), direction, speed


def _modelled(tables: Array, batch: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda *pulse: _sigma0(tables, *pulse))(*batch)


def _over_sea(state: State, columns: dict[str, Array], tables: Array, nuisance: Array, model: str) -> Any:
    cell = state.cell
    look = jax.numpy.stack(east_north(cell.normal, cell.axes.z))
    sigma0, direction, speed = _sigma0(tables, state.pulse.beam, cell.incidence, columns["wind"], look)
    value, reported = expected_reading(state, columns, sigma0 + 1e-9, model)
    return value, {**reported, "direction": direction, "speed": speed, "incidence": cell.incidence, "look": look}
