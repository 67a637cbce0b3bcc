"""What one coastal pulse should read: the share of land under the weight that its measurement has."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hy2jax.fit.evidence.echo import PER_RADIAN
from hy2jax.fit.problem import State
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipsoid import east_north
from hy2jax.model.footprint import slice_integrals
from hy2jax.model.geolocation import Pulse, locate
from hy2jax.model.land import ground_ellipse, land_fraction
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import radar_of
from hy2jax.model.radiometry import attenuation_of, nominal_of, radar_constant, summed, window_of

LAND_SLOPE = -0.1 * PER_RADIAN


def _as_sliced(state: State, measured: Array, windowed: Array) -> tuple[Pulse, tuple[Array, Array], Array]:
    """The pulse, its slices and its sigma0, if the producer summed the slices that nominal pointing suggests.

    Those slices see the ground at the range that the producer believed, and hold another share of the true echo.
    """
    instrument, _, track, pulse, cell, model = state
    radar, believed = radar_of(instrument), locate(instrument, Corrections(), track, pulse, model)
    pulse = pulse._replace(doppler_command=nominal_of(instrument, believed, pulse, "full").doppler_command)
    window = window_of(instrument, believed, pulse, "full")
    true = summed(radar, slice_integrals(instrument, cell, pulse), window)
    first, count = jnp.where(windowed, window.first, -99), jnp.where(windowed, radar.slices_summed, 999)
    rescaled = measured * window.integral / jnp.maximum(true, 0.01 * window.integral)
    return pulse, (first, first + count), jnp.where(windowed, rescaled, measured)


def coastal_reading(
    state: State, columns: dict[str, Array], shared: Any, nudge: Array
) -> tuple[Array, dict[str, Array]]:
    """The land fraction that the pulse should read. The nudges move, stretch and skew its footprint."""
    land, blur, sea_slope, windowed = shared
    instrument, corrections, track, pulse, cell, _ = state
    slices: tuple[Value, Value] | None = None
    if "echo" in columns:  # sigma0 from all slices, which see the whole footprint and not an off-centre part of it
        attenuation = attenuation_of(instrument, corrections, cell, pulse)
        measured = radar_constant(instrument, corrections, track, pulse, attenuation) * columns["echo"].sum()
        measured /= jnp.maximum(slice_integrals(instrument, cell, pulse).sum(), 1e-30)
        slices = 0, len(columns["echo"])
    elif instrument.radar is not None:
        pulse, slices, measured = _as_sliced(state, columns["measured"], windowed)
    else:
        measured = columns["measured"]
    ellipse = ground_ellipse(instrument, cell, pulse, slices, LAND_SLOPE)
    at_sea = ground_ellipse(instrument, cell, pulse, slices, sea_slope[pulse.beam]).centre - ellipse.centre
    right = (cell.axes.z.cross(cell.normal) + cell.axes.y * 1e-9).unit()
    ahead = cell.normal.cross(right)
    nudged = ellipse._replace(
        centre=ellipse.centre + ahead * nudge[0] + right * nudge[1],
        along=ellipse.along * (1 + nudge[2]),
        across=ellipse.across * (1 + nudge[3]),
        skew=ellipse.skew + nudge[4],
    )
    asides = {
        "measured": measured,
        "sea_shift": at_sea.dot(ahead),  # the sea is brighter at the near end, so its part of the weight lies nearer
        "skew": ellipse.skew,
        "place": cell.point.stacked(),
        "look": jnp.stack(east_north(cell.normal, ahead)),
        "latitude": jnp.degrees(cell.latitude),
        "longitude": jnp.degrees(cell.longitude),
    }
    return land_fraction(land, nudged, extra_blur=blur)[None], asides
