"""The land under a band of slices, whose sharp ends make its weight on the ground far from Gaussian.

The land map is already blurred by a Gaussian. So the band's weight less the whole footprint's is written, by least
squares, as a sum of such Gaussians on a line across the slices, and the map is sampled at their centres.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model.ellipse import Ellipse, ground_ellipse, ground_step, slant_skew
from hy2jax.model.footprint import slice_edge
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.land import LandMap, mask_at
from hy2jax.model.numerics.fastmath import Value, normal_cdf, safe_sqrt
from hy2jax.model.numerics.fusion import fusion_barrier
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.slices import strips_of

_NODES = np.arange(-6.0, 7.0)  # across the slices, in steps
_STEP = 1.5  # of the map's blur
_LEAST_STEP = 0.5  # standard deviations of the footprint, so that the nodes span it
_SIDEWAYS, _SIDEWAYS_WEIGHTS = np.array([-1.0, 0.0, 1.0]) * 3**0.5, np.array([1, 4, 1]) / 6  # Gauss-Hermite
_GRAM = np.exp(-((np.subtract.outer(_NODES, _NODES) * _STEP) ** 2) / 4) * _STEP / (4 * np.pi) ** 0.5
_FAINTEST = 0.02  # of the echo, in a band


def band_ends(
    instrument: Instrument, cell: Cell, pulse: Pulse, band: tuple[Value, Value], sigma0_slope: Value
) -> Array:
    """Return where a band's first slice starts and its last ends, in standard deviations of the footprint."""
    strips = strips_of(instrument, cell, pulse, "full", sigma0_slope)
    return jnp.stack([strips.position_of(slice_edge(radar_of(instrument), edge)) for edge in band])


def band_excess(
    land: LandMap,
    instrument: Instrument,
    cell: Cell,
    pulse: Pulse,
    footprint: Ellipse,
    ends: Array,
    sigma0_slope: Value,
    extra_blur: Value,
) -> Array:
    """Return the share of land under a band of slices, less that under the whole footprint.

    Args:
        land: The map.
        instrument: A radar.
        cell: The pulse's cell.
        pulse: The pulse.
        footprint: The whole footprint's ellipse, for the same slope. The band moves and blurs with it.
        ends: The band's, from `band_ends`.
        sigma0_slope: d ln(sigma0) / d incidence, per radian.
        extra_blur: The standard deviation, in metres, of a further Gaussian blur.
    """
    strips, (low, high) = strips_of(instrument, cell, pulse, "full", sigma0_slope), ends
    across, along = (ground_step(cell, strips.footprint, axis) for axis in (strips.across, strips.along))
    deviation = safe_sqrt(across.dot(across))
    step = jnp.maximum(_STEP * land.blur / deviation, _LEAST_STEP)
    plain = ground_ellipse(instrument, cell, pulse, None, sigma0_slope)
    longer, wider = (
        axis.dot(axis) - own.dot(own) + extra_blur**2 for axis, own in zip(footprint[1:3], plain[1:3], strict=True)
    )
    s, variance = _NODES * step, (step / _STEP) ** 2 + longer / deviation**2
    # The integral of each Gaussian against the footprint's own, between the band's ends and over all.
    whole = jnp.exp(-s * s / (2 + 2 * variance)) / jnp.sqrt(2 * np.pi * (1 + variance))
    below = [normal_cdf((end - s / (1 + variance)) * jnp.sqrt(1 + 1 / variance)) for end in (low, high)]
    share = normal_cdf(high) - normal_cdf(low)
    excess = (below[1] - below[0] - share) / jnp.maximum(share, _FAINTEST)
    weights = np.linalg.inv(_GRAM) @ fusion_barrier(whole * excess * step)
    bent = s + slant_skew(strips.footprint) * strips.across[0] / 6 * (s * s - 1)
    sideways = _SIDEWAYS * safe_sqrt(jnp.maximum(1 + (wider - land.blur**2) / along.dot(along), 0.01))
    samples = mask_at(land.raster, footprint.centre + across * bent[:, None] + along * sideways) @ _SIDEWAYS_WEIGHTS
    return weights @ (samples - samples.mean()) / 255
