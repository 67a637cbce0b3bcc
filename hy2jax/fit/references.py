"""Extended and point targets: each pulse's echo against what the reference says that it should be."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import shapely
from jax import Array

from hy2jax.fit.sample import Sample, passes, regions, take, thinned
from hy2jax.fit.terms import Linear, Problem, State, linear_from, misfit_of, without_common_errors
from hy2jax.granule.prepared import Granule
from hy2jax.io.level1b import Columns
from hy2jax.io.targets import Region, Transponder
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import MEAN_RADIUS, surface_point
from hy2jax.model.footprint import slice_edge, slice_integrals
from hy2jax.model.parameters import PER_DB, from_decibels, radar_of
from hy2jax.model.point import point_response
from hy2jax.model.radiometry import attenuation_of, radar_constant, recalibration, summed, window_of

_TEXTURE_DB = 0.1  # of an extended target, from one degree of it to the next
_UNKNOWN_DAILY_DB, _KNOWN_DAILY_DB = 1.0, 0.25  # the uncertainty of morning minus evening
_REPLY_SCATTER = 0.02  # of a transponder, from pulse to pulse
_CLUTTER_SCATTER = 0.3


def expected_reading(
    state: State, columns: dict[str, Array], sigma0: Array, model: str
) -> tuple[Array, dict[str, Array]]:
    """What a pulse should read over ground of this sigma0, and what it did read: `process` in reverse.

    The fit scales the prediction and never the noisy reading, which keeps its averages linear and unbiased.
    """
    instrument, corrections, track, pulse, cell = state
    if "echo" not in columns:
        gain = 1 / recalibration(instrument, corrections, track, cell, pulse)
        return sigma0 * gain, {"reading": columns["measured"], "noise": 0 * gain, "gain": gain}
    window = window_of(instrument, cell, pulse, model)
    gain = window.integral / _constant(state)
    return sigma0 * gain, {
        "reading": summed(radar_of(instrument), columns["echo"], window),
        "noise": summed(radar_of(instrument), columns["noise"], window),
        "gain": gain,
        "valid": window.holds_echo,
    }


def _constant(state: State) -> Array:
    instrument, corrections, track, pulse, cell = state
    return radar_constant(instrument, corrections, track, pulse, attenuation_of(instrument, corrections, cell, pulse))


def choose_regions(
    granule: Granule, cells: Columns, targets: list[Region], size: tuple[float, float], most: int
) -> Sample:
    """Pulses whose footprints lie inside a target and on no coast, lake or wide river."""
    target = np.full(len(cells["usable"]), -1)
    clear = cells["usable"] & ((cells["wide_land"] > 0.98) | (cells["wide_land"] < 0.02) | np.isnan(cells["wide_land"]))
    for number, region in enumerate(targets):
        poleward = np.radians(min(np.abs(region.outline.bounds[1::2]).max(), 70))
        inner = shapely.buffer(region.outline, -np.degrees(2.5 * size[1] / MEAN_RADIUS) / np.cos(poleward))
        if not inner.is_empty:
            inside = replace(region, outline=inner).contains(cells["latitude"], cells["longitude"])
            served = np.isfinite(region.sigma0_db).take(granule.level1a.beam, mode="clip")
            target[inside & served & (clear if (inside & clear).sum() > inside.sum() / 4 else cells["usable"])] = number
    index = thinned(np.flatnonzero(target >= 0), most)
    return take(granule, cells, index, target=target[index])


class RegionTerm:
    def __init__(self, problem: Problem, sample: Sample, targets: list[Region]) -> None:
        self.problem, self.sample = problem, sample
        target, beam = sample.columns["target"], sample.pulses.beam
        solar_time = (sample.track.day[sample.pulses.knot] + sample.columns["longitude"] / 360) % 1
        daily = np.where(solar_time < 0.5, 0.5, -0.5)  # the stated level is the mean of morning and evening
        self.columns = sample.measurement | {
            key: np.array([getattr(region, key) for region in targets])[target, beam]
            for key in ("sigma0_db", "incidence_deg", "slope_db_per_deg")
        }
        self.errors: dict[str, np.ndarray] = {}
        for number in np.unique(target):
            region, here = targets[number], target == number
            for index in np.unique(beam[here]):
                # Targets are surveyed by the same means, so half of each one's variance is taken as common to all.
                error = region.uncertainty_db * np.sqrt(0.5) * (here & (beam == index))
                self.errors[f"level {number} {index}"] = error
                self.errors[f"survey {index}"] = self.errors.get(f"survey {index}", 0) + error
            self.columns["sigma0_db"][here] += (region.morning_minus_evening_db or 0) * daily[here]
            if region.morning_minus_evening_db is not None:
                self.errors[f"daily {number}"] = _KNOWN_DAILY_DB * daily * here
            elif np.ptp(daily[here]):
                self.errors[f"daily {number}"] = _UNKNOWN_DAILY_DB * daily * here

    def linearise(self, corrections: Corrections) -> Linear:
        sample = self.sample
        at = self.problem.predict(_over_region, corrections, sample, self.columns)
        ratio = np.where(at["valid"], at["reading"] / at["value"], 1)
        deviation = max(float(np.std(ratio)), 0.003)
        errors = [-PER_DB * error for error in self.errors.values()]
        rows = (
            np.column_stack([ratio - 1, -at["jacobian"] / at["value"][:, None], *errors])
            * (at["valid"] / deviation)[:, None]
        )
        place = sample.columns["latitude"], sample.columns["longitude"]
        texture = at["valid"] * min(PER_DB * _TEXTURE_DB / deviation, 1)
        rows = without_common_errors(np.column_stack([rows, texture]), [regions(*place, 1.0)])
        misfits = [misfit_of("extended targets (dB)", sample, (ratio - 1) / PER_DB, at["valid"] * 1.0)]
        return linear_from(rows, list(self.errors), regions(*place, 2.0), misfits)


def _over_region(state: State, columns: dict[str, Array], shared: None, nuisance: Array, model: str) -> Any:
    off_incidence = jnp.degrees(state.cell.incidence) - columns["incidence_deg"]
    return expected_reading(
        state, columns, from_decibels(columns["sigma0_db"] + columns["slope_db_per_deg"] * off_incidence), model
    )


def choose_transponders(
    granule: Granule, cells: Columns, targets: list[Transponder], size: tuple[float, float]
) -> Sample:
    """The pulses around each transponder, with a ring that sees only the ground; a pass that misses it gives none."""
    latitude, longitude = np.radians(cells["latitude"]), np.radians(cells["longitude"])
    target, nearest = np.full(len(latitude), -1), np.full(len(latitude), 6 * size[1])
    for number, point in enumerate(targets):
        north, east = np.radians([point.latitude_deg, point.longitude_deg])
        near = np.flatnonzero(cells["usable"] & (np.abs(latitude - north) * MEAN_RADIUS < nearest))
        across = np.sin((latitude[near] - north) / 2) ** 2
        across += np.cos(north) * np.cos(latitude[near]) * np.sin((longitude[near] - east) / 2) ** 2
        distance = 2 * MEAN_RADIUS * np.arcsin(np.sqrt(np.minimum(across, 1)))
        if (distance < 2 * size[1]).any():
            closer = distance < nearest[near]
            target[near[closer]], nearest[near[closer]] = number, distance[closer]
    index = np.flatnonzero(target >= 0)
    return take(granule, cells, index, target=target[index])


class TransponderTerm:
    def __init__(self, problem: Problem, sample: Sample, targets: list[Transponder]) -> None:
        self.problem, self.sample = problem, sample
        target = sample.columns["target"]
        table = [[*np.radians([t.latitude_deg, t.longitude_deg]), t.height_m, 10 ** (t.rcs_dbsm / 10)] for t in targets]
        self.points = np.array(table)[target]
        self.visit = passes(target, sample.columns["time"])
        self.view = np.unique(self.visit * 256 + sample.pulses.beam, return_inverse=True)[1]
        self.errors = {f"cross-section {n}": targets[n].uncertainty_db * (target == n) for n in np.unique(target)}

    def linearise(self, corrections: Corrections) -> Linear:
        at = self.problem.predict(_reply, corrections, self.sample, {"point": self.points})
        echo, noise = self.sample.columns["echo"], self.sample.columns["noise"]
        reply, holds, view = at["value"], at["holds_reply"], self.view
        peak = np.zeros(view.max() + 1)
        np.maximum.at(peak, view, reply)
        peak = peak[view] + 1e-300
        # The ground's own echo, from the other slices of the same pulses; failing that, from pulses with no reply.
        quiet = reply < 1e-4 * peak
        clear = ~holds * (reply / peak)[:, None] + 1e-4 * quiet[:, None]
        seen, expected = (np.bincount(view, (clear * values).sum(axis=1)) for values in (echo, at["ground"]))
        clutter = (seen / (expected + 1e-300))[view] * (holds * at["ground"]).sum(axis=1)
        radar = radar_of(self.problem.instrument)
        variance = (holds * noise**2.0).sum(axis=1) / radar.looks
        # Away from the peak the pattern and the pointing are less sure, so scatter falls more slowly than the reply.
        variance = variance + _REPLY_SCATTER**2 * reply * peak + (1e-3 * peak) ** 2 + (_CLUTTER_SCATTER * clutter) ** 2
        used = at["valid"] & ~quiet
        deviation = np.where(used, np.sqrt(variance), np.inf)
        misfit, strong = (holds * echo).sum(axis=1) - reply - clutter, used & (reply > 0.05 * reply.max())
        if strong.any():
            deviation *= max(1.0, float(np.sqrt(np.mean((misfit / deviation)[strong] ** 2))))
        errors = [-PER_DB * error * reply for error in self.errors.values()]
        rows = np.column_stack([misfit, -at["jacobian"], *errors, _CLUTTER_SCATTER * clutter]) / deviation[:, None]
        relative = misfit / np.maximum(reply, 1e-3 * peak) / PER_DB
        misfits = [misfit_of("transponders (dB)", self.sample, relative, (reply / deviation) ** 2)]
        return linear_from(without_common_errors(rows, [view]), list(self.errors), self.visit, misfits)


def _reply(state: State, columns: dict[str, Array], shared: None, nuisance: Array, model: str) -> Any:
    """The transponder's power over Pcal, the one or two slices that hold it, and each slice's echo at sigma0 = 1."""
    instrument, _, _, pulse, cell = state
    radar, point = radar_of(instrument), columns["point"]
    response, frequency = point_response(instrument, cell, pulse, surface_point(*point[:3]), model)
    holds = abs(frequency - slice_edge(radar, jnp.arange(radar.slice_count) + 0.5)) < 0.7 * radar.slice_width_hz
    heard = abs(frequency) < slice_edge(radar, radar.slice_count - 0.2)
    ground = slice_integrals(instrument, cell, pulse) / _constant(state)
    return response * point[3] / _constant(state), {"holds_reply": holds, "ground": ground, "valid": heard}
