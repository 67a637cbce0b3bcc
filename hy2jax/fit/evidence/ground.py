"""The echo's place among the slices over land and ice, so that an attitude history has evidence all round the orbit.

The ground's height and texture move this echo far more than they do the sea's. They do so alike from ahead and from
behind, which pitch does not. Roll is the same as a tilt of the ground across the swath, so it rests on the terrain.
"""

from contextlib import suppress

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.errors import InputError
from hy2jax.fit.evidence import echo
from hy2jax.fit.evidence.base import Arranged, Data, Diagnosis, Evidence, Observed, by_scatter
from hy2jax.fit.evidence.slopes import LAND_SLOPE, LAND_SLOPE_ERROR
from hy2jax.fit.forward import Given, Predicted, Prediction, State
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import GroupError, Observations, robust_deviation
from hy2jax.fit.sample import ICE_FREE, Sample, Survey, thinned
from hy2jax.level1b.surface import surface_for
from hy2jax.model.grid import Raster

_PER_MINUTE, _TRIAL = 200, 4096  # pulses
_INLAND = 0.93  # the share of land around a pulse
# Assumed: the error of the terrain over areas of `echo`'s three sizes: metres, and a share of the height.
_HEIGHT_ERRORS = ((40.0, 0.05), (25.0, 0.03), (20.0, 0.02))
_UNKNOWN_HEIGHT = 10_000.0  # m: which makes those shares as large as a continent's relief
_GRADIENT = 2e-6  # of ln(sigma0) per metre, over areas of the middle size
_RANGE_ERROR = 300.0  # m: of all land alike, so that land does not judge the reference range


def choose(request: Request, survey: Survey) -> Sample | None:
    """Take echoes from inland, and from the polar seas, that stand clear of the noise."""
    if not request.attitude_history or "echo" not in request.methods or survey.granule.level1a.slice_count <= 1:
        return None
    cells = survey.cells
    polar = cells["open_sea"] & (np.abs(cells["latitude"]) >= ICE_FREE)
    index = np.flatnonzero(cells["usable"] & (polar | (cells["wide_land"] > _INLAND)))
    return echo.echoes_each_minute(survey, index, polar, _PER_MINUTE)


def arrange(problem: Problem, sample: Sample) -> Arranged:
    """Number the areas as for the sea, and look up the built-in terrain, if that is installed."""
    arranged, columns = echo.arrange(problem, sample), sample.columns
    height = columns["height"]
    size = np.abs(height) if problem.has_surface else np.where(columns["at_sea"], 1000, _UNKNOWN_HEIGHT)
    with suppress(InputError):
        if not problem.has_surface and (earth := surface_for("earth")):
            places = np.radians(columns["latitude"]), np.radians(columns["longitude"])
            size = np.abs(height := problem.request.settings.runtime.map(_heights, earth.heights, places, 16_384))
    constants = arranged.constants._replace(slope=np.full_like(arranged.constants.slope, LAND_SLOPE))
    wetter = np.where(columns["at_sea"], arranged.constants.slope[sample.pulses.beam] - LAND_SLOPE, 0)
    tables = {"relief": height - columns["height"], "size": size.astype(float), "wetter": wetter}
    return arranged._replace(constants=constants, tables=tables)


def _heights(heights: Raster, places: tuple[Array, Array]) -> Array:
    return heights.at(*places)


def centre(state: State, given: Given) -> Prediction:
    """Predict an echo's centre, in slices. Its width says too little here to be worth a Jacobian."""
    both = echo.centre_and_width(state, given)
    return both._replace(value=both.value[:1])


def observe(data: Data, predicted: Predicted) -> Observed:
    """Measure each echo's centre, and give the errors that the terrain, the texture and unknown ice bring.

    Without a surface, the built-in terrain is a shared error, so the data say whether the ground follows it.
    """
    columns, tables, valid, shape = data.columns, data.tables, predicted.valid, predicted.aux
    moments = echo.moments_of(data, predicted)
    residual, deviation = jnp.where(valid, moments.residual[:, 0], 0), moments.deviation[:, 0]
    by_slope, by_range = (jnp.where(valid, part[:, 0], 0) for part in predicted.by_perturbation)
    terrain = by_range * shape.secant * tables["relief"]
    standard = (residual - terrain * (terrain @ residual) / (terrain @ terrain + 0.01)) / deviation
    scatter = jnp.maximum(robust_deviation(standard, valid), 0.3)
    small, middle, _ = areas = list(columns["weather"].values())
    scale = echo.trust((standard / scatter)[:, None], data.pulses.valid, small) / (deviation * scatter)

    groups = [
        GroupError(by_range * shape.secant * (least + share * tables["size"]), area)
        for (least, share), area in zip(_HEIGHT_ERRORS, areas, strict=True)
    ]
    groups += [GroupError(by_slope * shape.metres_per_radian * _GRADIENT * part, middle) for part in shape.look.T]
    groups.append(GroupError(by_slope * (LAND_SLOPE_ERROR + abs(tables["wetter"]) / 2), middle))
    shared = {
        "terrain": terrain,
        "lean": echo.LEAN * echo.lean_of(data, predicted),
        "edge's pull on land": echo.edge_of(predicted),
        "open water": by_slope * tables["wetter"],
    }
    for beam in range(len(data.constants.slope)):
        shared[f"land's range {beam}"] = by_range * _RANGE_ERROR * (data.pulses.beam == beam)
    return Observed([Observations(predicted.value[:, 0] + residual, jnp.where(valid, scale, 0), shared, groups)])


def diagnose(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """Land has no usual scatter to be tested against, so this only counts the pulses."""
    return by_scatter(problem, sample, predicted, observed)._replace(scatter=1.0)


EVIDENCE = Evidence(
    choose,
    centre,
    observe,
    lambda problem, sample: [],  # a pass may well see no land
    fewest=200,
    arrange=arrange,
    diagnose=diagnose,
    trial=lambda sample: sample[thinned(np.arange(len(sample)), _TRIAL)],
    perturbation=echo.Perturbation(),
    robust=True,
)
