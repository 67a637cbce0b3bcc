"""Point targets: each pulse's reply from a transponder, against its known cross-section."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError
from hy2jax.fit.evidence.base import Kind, Weighed
from hy2jax.fit.evidence.reading import radar_constant_at
from hy2jax.fit.evidence.regions import targets_of, uncrossed
from hy2jax.fit.problem import Prediction, Problem, State
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Common, Residuals
from hy2jax.fit.sample import Sample, Survey, passes
from hy2jax.fit.verdict.patterns import Misfit, levels_of
from hy2jax.io.config.targets import Transponder
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import MEAN_RADIUS, surface_point
from hy2jax.model.footprint import slice_edge, slice_integrals
from hy2jax.model.parameters import PER_DB, radar_of
from hy2jax.model.point import point_response

_REPLY_SCATTER = 0.02  # from pulse to pulse
_CLUTTER_SCATTER = 0.3
_TOLERANCE_DB = 0.15


def choose(request: Request, survey: Survey) -> Sample | None:
    """The pulses around each transponder, with a ring that sees only the ground; a pass that misses it gives none."""
    if not (targets := targets_of(request, survey.granule.instrument, Transponder)):
        return None
    if survey.granule.level1a.read_power is None:
        raise InputError(survey.granule.source, "is a measured granule, and a transponder needs slice powers")
    cells, size = survey.cells, survey.size[1]
    latitude, longitude = np.radians(cells["latitude"]), np.radians(cells["longitude"])
    target, nearest = np.full(len(latitude), -1), np.full(len(latitude), 6 * size)
    for number, point in enumerate(targets):
        north, east = np.radians([point.latitude_deg, point.longitude_deg])
        near = np.flatnonzero(cells["usable"] & (np.abs(latitude - north) * MEAN_RADIUS < nearest))
        across = np.sin((latitude[near] - north) / 2) ** 2
        across += np.cos(north) * np.cos(latitude[near]) * np.sin((longitude[near] - east) / 2) ** 2
        distance = 2 * MEAN_RADIUS * np.arcsin(np.sqrt(np.minimum(across, 1)))
        if (distance < 2 * size).any():
            closer = distance < nearest[near]
            target[near[closer]], nearest[near[closer]] = number, distance[closer]
    index = np.flatnonzero(target >= 0)
    return survey.take(index, target=target[index])


def weigh(problem: Problem, sample: Sample, corrections: Corrections, learnt: None) -> Weighed:
    targets = targets_of(problem.request, problem.instrument, Transponder)
    target, beam = sample.columns["target"], sample.pulses.beam
    table = [[*np.radians([t.latitude_deg, t.longitude_deg]), t.height_m, 10 ** (t.rcs_dbsm / 10)] for t in targets]
    prediction = Prediction(_reply, {"point": np.array(table)[target]})
    at = problem.predict(prediction, corrections, sample)
    visit = passes(target, sample.columns["time"])
    view = np.unique(visit * 256 + beam, return_inverse=True)[1]
    echo, noise, reply, holds = sample.columns["echo"], sample.columns["noise"], at["value"][:, 0], at["holds_reply"]
    peak = np.zeros(view.max() + 1)
    np.maximum.at(peak, view, reply)
    peak = peak[view] + 1e-300
    # The ground's own echo, from the other slices of the same pulses; failing that, from pulses with no reply.
    quiet = reply < 1e-4 * peak
    clear = ~holds * (reply / peak)[:, None] + 1e-4 * quiet[:, None]
    seen, expected = (np.bincount(view, (clear * values).sum(axis=1)) for values in (echo, at["ground"]))
    clutter = (seen / (expected + 1e-300))[view] * (holds * at["ground"]).sum(axis=1)
    variance = (holds * noise**2.0).sum(axis=1) / radar_of(problem.instrument).looks
    # Away from the peak the pattern and the pointing are less sure, so scatter falls more slowly than the reply.
    variance = variance + _REPLY_SCATTER**2 * reply * peak + (1e-3 * peak) ** 2 + (_CLUTTER_SCATTER * clutter) ** 2
    used = at["valid"] & ~quiet
    scale = used / np.sqrt(variance + 1e-300)
    misfit, strong = (holds * echo).sum(axis=1) - reply - clutter, used & (reply > 0.05 * reply.max())
    unexplained, errors = misfit, {}
    if not problem.request.calibrates:  # the gain is not known yet, so only the shape of the replies counts
        level = np.bincount(beam, scale**2 * reply * misfit) / (np.bincount(beam, (scale * reply) ** 2) + 1e-300)
        unexplained, errors = misfit - level[beam] * reply, {f"gain {n}": reply * (beam == n) for n in set(beam)}
    scatter = float(np.sqrt(np.mean((unexplained * scale)[strong] ** 2))) if strong.any() else 0.0
    scale = scale / max(scatter, 1)
    errors |= {f"cross-section {n}": PER_DB * targets[n].uncertainty_db * reply * (target == n) for n in set(target)}
    residuals = Residuals(misfit, scale, visit, shared_errors=errors, common=[Common(_CLUTTER_SCATTER * clutter, view)])
    relative = unexplained / np.maximum(reply, 1e-3 * peak) / PER_DB
    pattern = Misfit("transponders", "dB", relative, (reply * scale) ** 2, visit, _TOLERANCE_DB)
    levels = levels_of([f"'{t.name}'" for t in targets], [t.uncertainty_db for t in targets], target, beam, pattern)
    return Weighed(prediction, at, [residuals], len(sample), scatter, [pattern], levels=levels)


def _reply(state: State, columns: dict[str, Array], shared: None, nudge: Array) -> Any:
    """The transponder's power over Pcal, the one or two slices that hold it, and each slice's echo at sigma0 = 1."""
    instrument, _, _, pulse, cell, model = state
    radar, point, constant = radar_of(instrument), columns["point"], radar_constant_at(state)
    response, frequency = point_response(instrument, cell, pulse, surface_point(*point[:3]), model)
    holds = abs(frequency - slice_edge(radar, jnp.arange(radar.slice_count) + 0.5)) < 0.7 * radar.slice_width_hz
    heard = abs(frequency) < slice_edge(radar, radar.slice_count - 0.2)
    ground = slice_integrals(instrument, cell, pulse) / constant
    return (response * point[3] / constant)[None], {"holds_reply": holds, "ground": ground, "valid": heard}


KIND = Kind(
    choose,
    weigh,
    lambda *given: uncrossed(Transponder, *given),
    fewest=3,
    calibrates=True,
    sees_azimuth=True,
    measures=("beamwidth_elevation_deg", "beamwidth_azimuth_deg"),
)
