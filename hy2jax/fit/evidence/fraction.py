"""What one coastal pulse should read: the share of land under the weight that its measurement has."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hy2jax.fit.evidence.slopes import LAND_SLOPE
from hy2jax.fit.forward import Given, Prediction, State
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.geolocation import Pulse, locate
from hy2jax.model.land import ground_ellipse, land_fraction
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import radar_of
from hy2jax.model.radiometry import attenuation_of, nominal_of, radar_constant, summed, window_of


class Perturbation(NamedTuple):
    """Changes to the footprint on the ground."""

    ahead: Value = 0.0  # m along the look
    right: Value = 0.0  # m across it
    longer: Value = 0.0  # as a share
    wider: Value = 0.0
    skew: Value = 0.0


class Coastal(NamedTuple):
    """What else is known of a coastal pulse once it is located."""

    measured: Array  # sigma0, or whatever the granule holds
    sea_shift: Array  # m along the look. The sea is brighter at the near end, so its part of the weight lies nearer
    skew: Array  # of the footprint
    position: Array  # Earth-fixed, m
    look: Array  # the unit look direction, east and north
    latitude: Array  # degrees
    longitude: Array


def _as_sliced(state: State, measured: Array, is_summed: Array) -> tuple[Pulse, tuple[Array, Array], Array]:
    """Return the pulse, its slices and its sigma0, if the producer summed the slices that nominal pointing suggests.

    Those slices see the ground at the range that the producer believed, and hold another share of the true echo.
    """
    instrument, _, track, pulse, cell, model = state
    radar, believed = radar_of(instrument), locate(instrument, Corrections(), track, pulse, model)
    pulse = pulse._replace(doppler_command=nominal_of(instrument, believed, pulse, "full").doppler_command)
    window = window_of(instrument, believed, pulse, "full")
    true = summed(radar, slice_integrals(instrument, cell, pulse), window)
    first, count = jnp.where(is_summed, window.first, -99), jnp.where(is_summed, radar.slices_summed, 999)
    rescaled = measured * window.integral / jnp.maximum(true, 0.01 * window.integral)
    return pulse, (first, first + count), jnp.where(is_summed, rescaled, measured)


def land_share(state: State, given: Given) -> Prediction:
    """Predict the share of land that a pulse should read, with its footprint blurred by `given.learnt.blur`."""
    columns, constants, change = given.columns, given.constants, given.perturbation
    instrument, corrections, track, pulse, cell, _ = state
    slices: tuple[Value, Value] | None = None
    if "echo" in columns:  # sigma0 from all slices, which see the whole footprint and not an off-centre part of it
        attenuation = attenuation_of(instrument, corrections, cell, pulse)
        measured = radar_constant(instrument, corrections, track, pulse, attenuation) * columns["echo"].sum()
        measured /= jnp.maximum(slice_integrals(instrument, cell, pulse).sum(), 1e-30)
        slices = 0, len(columns["echo"])
    elif instrument.radar is not None:
        pulse, slices, measured = _as_sliced(state, columns["measured"], constants.is_summed)
    else:
        measured = columns["measured"]
    ellipse = ground_ellipse(instrument, cell, pulse, slices, LAND_SLOPE)
    at_sea = ground_ellipse(instrument, cell, pulse, slices, constants.sea_slope[pulse.beam]).centre - ellipse.centre
    right = (cell.axes.z.cross(cell.normal) + cell.axes.y * 1e-9).unit()
    ahead = cell.normal.cross(right)
    perturbed = ellipse._replace(
        centre=ellipse.centre + ahead * change.ahead + right * change.right,
        along=ellipse.along * (1 + change.longer),
        across=ellipse.across * (1 + change.wider),
        skew=ellipse.skew + change.skew,
    )
    look, degrees = jnp.stack(east_north(cell.normal, ahead)), map(jnp.degrees, (cell.latitude, cell.longitude))
    aux = Coastal(measured, at_sea.dot(ahead), ellipse.skew, cell.point.stacked(), look, *degrees)
    return Prediction(land_fraction(constants.land, perturbed, extra_blur=given.learnt.blur)[None], aux)
