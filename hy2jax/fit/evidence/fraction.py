"""What one coastal pulse should read: the share of land under the weight that its measurement has."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hy2jax.fit.evidence.measured import summed_band
from hy2jax.fit.evidence.slopes import LAND_SLOPE
from hy2jax.fit.forward import Given, Prediction, State, gains_of
from hy2jax.model.band_land import band_ends, band_excess
from hy2jax.model.ellipse import ground_ellipse
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.land import land_fraction
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.radiometry import attenuation_of, radar_constant


class Perturbation(NamedTuple):
    """Changes to the footprint on the ground."""

    ahead: Value = 0.0  # m along the look
    right: Value = 0.0  # m across it
    longer: Value = 0.0  # by a blur along the look, as a share of the whole footprint
    wider: Value = 0.0
    beamwidth: Value = 0.0  # in elevation, as a share. Unlike a blur, it changes what the slices cut off
    nearer: Value = 0.0  # m of range, for the share of the echo that the summed slices hold


class Coastal(NamedTuple):
    """What else is known of a coastal pulse once it is located."""

    measured: Value  # sigma0, or whatever the granule holds
    ends: Value  # of telemetry's slices on the footprint
    cut: Value  # what the ends of the slices have added to the share of land
    cut_shift: Value  # m along the look, by which they have moved the weight's mean
    sea_shift: Array  # m along the look. The sea is brighter at the near end, so its part of the weight lies nearer
    position: Array  # Earth-fixed, m
    look: Array  # the unit look direction, east and north
    latitude: Array  # degrees
    longitude: Array


def land_share(state: State, given: Given) -> Prediction:
    """Predict the share of land that a pulse should read, with its footprint blurred by `given.learnt.blur`.

    For a radar's measured sigma0, a second output is the logarithm of the factor by which summed slices read too high.
    With a column `ends`, the slices' ends stay where they are on the footprint: NaN takes them from the present model.
    """
    columns, constants, change = given.columns, given.constants, given.perturbation
    instrument, corrections, track, pulse, cell, _ = state
    band: tuple[Value, Value] | None = None
    factors: list[Array] = []
    measured, is_cut = columns.get("measured"), True
    if "echo" in columns:  # sigma0 from all slices, which see nearly the whole footprint
        attenuation = attenuation_of(instrument, corrections, cell, pulse)
        measured = (
            radar_constant(instrument, corrections, track, pulse, attenuation)
            * (columns["echo"] / gains_of(state)).sum()
        )
        measured /= jnp.maximum(slice_integrals(instrument, cell, pulse).sum(), 1e-30)
        band = 0.0, float(len(columns["echo"]))
    elif "nominal" in columns:
        nearer = state._replace(cell=cell._replace(slant_range=cell.slant_range - change.nearer))
        (band, *factors), is_cut = summed_band(nearer, columns["nominal"]), columns["nominal"].leeway >= 0
    cell = cell._replace(beam=cell.beam._replace(width_elevation=cell.beam.width_elevation * (1 + change.beamwidth)))
    right = (cell.axes.z.cross(cell.normal) + cell.axes.y * 1e-9).unit()
    ahead, whole = cell.normal.cross(right), ground_ellipse(instrument, cell, pulse, None, LAND_SLOPE)
    whole = whole._replace(
        centre=whole.centre + ahead * change.ahead + right * change.right,
        along=whole.along * (1 + change.longer),
        across=whole.across * (1 + change.wider),
    )
    land, blur = constants.land, given.learnt.blur
    fraction = land_fraction(land, whole, extra_blur=blur)
    ends = None if band is None else band_ends(instrument, cell, pulse, band, LAND_SLOPE)
    if ends is not None and "ends" in columns:
        ends = jnp.where(jnp.isnan(columns["ends"]), jax.lax.stop_gradient(ends), columns["ends"])
    cut = 0.0 if ends is None else is_cut * band_excess(land, instrument, cell, pulse, whole, ends, LAND_SLOPE, blur)
    slopes = jnp.stack([LAND_SLOPE, constants.sea_slope[pulse.beam]])
    on_land, at_sea = jax.vmap(
        lambda slope: (ground_ellipse(instrument, cell, pulse, band, slope).centre - cell.point).dot(ahead)
    )(slopes)
    look, degrees = jnp.stack(east_north(cell.normal, ahead)), map(jnp.degrees, (cell.latitude, cell.longitude))
    cut_shift = is_cut * (on_land - (whole.centre - cell.point).dot(ahead))
    aux = Coastal(
        measured,
        ends if "ends" in columns else None,
        cut,
        cut_shift,
        at_sea - on_land,
        cell.point.stacked(),
        look,
        *degrees,
    )
    return Prediction(jnp.stack([fraction + cut, *map(jnp.log, factors)]), aux)
