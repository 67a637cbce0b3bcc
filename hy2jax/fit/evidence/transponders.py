"""Point targets: each pulse's reply from a transponder, against its known cross-section."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError
from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, References, Series
from hy2jax.fit.evidence.regions import uncrossed
from hy2jax.fit.forward import Given, Predicted, Prediction, State, gains_of
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, group_sums
from hy2jax.fit.sample import Sample, Survey, passes
from hy2jax.io.config.targets import Transponder
from hy2jax.model.ellipsoid import MEAN_RADIUS, surface_point
from hy2jax.model.footprint import slice_edge, slice_integrals
from hy2jax.model.parameters import PER_DB, radar_of
from hy2jax.model.point import point_response
from hy2jax.model.radiometry import radar_constant_at

_REPLY_SCATTER = 0.02  # from pulse to pulse
_CLUTTER_SCATTER = 0.3
_TOLERANCE_DB = 0.15


class Reply(NamedTuple):
    """What else is known of a pulse beside a transponder, for each slice."""

    holds_reply: Array  # true of one or two
    ground: Array  # the ground's echo at sigma0 = 1


class Unexplained(NamedTuple):
    """What the replies leave."""

    decibels: Array  # for each pulse
    scatter: Array  # over what is usual


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take the pulses around each transponder that the pass hits, with a ring of them that see only the ground."""
    if not (targets := request.targets_for(survey.granule.instrument, Transponder)):
        return None
    if request.against is not None:
        return survey.take(np.zeros(0, int), target=np.zeros(0, int))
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


def lacking(problem: Problem, sample: Sample | None) -> list[str]:
    """Name the transponders that no pulse reaches; or say why none serves against another satellite."""
    if problem.request.against is not None:
        return ["transponders are left out: they give an absolute gain, and this fit is relative to another satellite"]
    return uncrossed(Transponder, problem, sample)


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Give each pulse its transponder, its visit to it, and the relative errors of the reply's strength."""
    targets = problem.request.targets_for(problem.instrument, Transponder)
    target, beam = sample.columns["target"], sample.pulses.beam
    table = [[*np.radians([t.latitude_deg, t.longitude_deg]), t.height_m, 10 ** (t.rcs_dbsm / 10)] for t in targets]
    visit = passes(target, sample.columns["time"])
    errors = {f"cross-section {n}": PER_DB * targets[n].uncertainty_db * (target == n) for n in np.unique(target)}
    # In a pointing fit the gain is not known yet, so only the shape of the replies counts.
    gains = {} if problem.request.calibrates else {f"gain {n}": 1.0 * (beam == n) for n in np.unique(beam)}
    columns = {"point": np.array(table)[target], "region": visit, "view": sample.groups(visit * 256 + beam)}
    return Arranged(columns, np.float64(radar_of(problem.instrument).looks), tables=(errors, gains))


def reply_of(state: State, given: Given) -> Prediction:
    """Predict the transponder's power over Pcal."""
    instrument, _, _, pulse, cell, model = state
    radar, point = radar_of(instrument), given.columns["point"]
    constant = radar_constant_at(instrument, state.corrections, state.track, state.cell, state.pulse)
    response, frequency = point_response(instrument, cell, pulse, surface_point(*point[:3]), model)
    holds = abs(frequency - slice_edge(radar, jnp.arange(radar.slice_count) + 0.5)) < 0.7 * radar.slice_width_hz
    heard = abs(frequency) < slice_edge(radar, radar.slice_count - 0.2)
    gains = gains_of(state)
    ground = slice_integrals(instrument, cell, pulse) * gains / constant
    response *= gains.at[jnp.floor(frequency / radar.slice_width_hz + radar.slice_count / 2).astype(int)].get(
        mode="clip"
    )
    return Prediction((response * point[3] / constant)[None], Reply(holds, ground), heard)


def observe(data: Data, predicted: Predicted) -> Observed:
    """Take the ground's own echo from the slices that hold each reply, and give what is left its errors."""
    echo, noise, view, (errors, gains) = *(data.columns[name] for name in ("echo", "noise", "view")), data.tables
    real, (holds, ground) = data.pulses.valid, predicted.aux
    reply = jnp.where(real, predicted.value[:, 0], 0)
    peak = jax.ops.segment_max(reply, view, len(view))[view] + 1e-300
    # The ground's echo comes from the other slices of the same pulses; failing that, from pulses with no reply.
    quiet = reply < 1e-4 * peak
    clear = (~holds * (reply / peak)[:, None] + 1e-4 * quiet[:, None]) * real[:, None]
    seen, expected = (group_sums((clear * values).sum(axis=1), view) for values in (echo, ground))
    clutter = seen / (expected + 1e-300) * (holds * ground).sum(axis=1)
    variance = (holds * noise.astype(float) ** 2).sum(axis=1) / data.constants
    # Away from the peak the pattern and the pointing are less sure, so scatter falls more slowly than the reply.
    variance = variance + _REPLY_SCATTER**2 * reply * peak + (1e-3 * peak) ** 2 + (_CLUTTER_SCATTER * clutter) ** 2
    used = predicted.valid & ~quiet
    scale = jnp.where(used, 1 / jnp.sqrt(variance + 1e-300), 0)
    measured, strong = (holds * echo).sum(axis=1) - clutter, used & (reply > 0.05 * reply.max())
    residual = measured - reply
    for own in gains.values():
        shape = own * reply * scale
        residual -= own * reply * (shape @ (residual * scale)) / (shape @ shape + 1e-300)
    scatter = jnp.sqrt(jnp.sum(jnp.where(strong, residual * scale, 0) ** 2) / jnp.maximum(strong.sum(), 1))
    shared = {name: reply * share for name, share in (errors | gains).items()}
    observations = Observations(
        measured, scale / jnp.maximum(scatter, 1), shared, [GroupError(_CLUTTER_SCATTER * clutter, view)]
    )
    return Observed([observations], aux=Unexplained(residual / jnp.maximum(reply, 1e-3 * peak) / PER_DB, scatter))


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Give the replies' residuals in dB, for the patterns and for each transponder's level."""
    targets = problem.request.targets_for(problem.instrument, Transponder)
    weight = (predicted.value[:, 0] * observed.outputs[0].scale) ** 2
    pattern = Series("transponders", "dB", observed.aux.decibels, weight, _TOLERANCE_DB)
    names, stated = [f"'{t.name}'" for t in targets], [t.uncertainty_db for t in targets]
    references = References(names, stated, sample.columns["target"], pattern)
    return Diagnosis(len(sample), float(observed.aux.scatter), [pattern], references)


EVIDENCE = Evidence(
    choose,
    reply_of,
    observe,
    lacking,
    fewest=3,
    arrange=arrange,
    diagnose=diagnose,
    calibrates=True,
    sees_azimuth=True,
    measures=("beamwidth_elevation_deg", "beamwidth_azimuth_deg"),
)
