"""Each slice's own sigma0, Kp and ground; and the ground of the summed slices, where a pulse's sigma0 comes from.

A band of frequency is a nearly straight strip across the footprint. In the standard angles of `antenna`, s runs
across the strips and t along them. Arrays here have one element for each slice.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model import antenna
from hy2jax.model import footprint as ground
from hy2jax.model.corrections import Corrections, is_whole
from hy2jax.model.ellipse import (
    Angles,
    Ellipse,
    ground_step,
    mean_point,
    mean_variance_skew,
    normal_moments,
    normal_near,
    slant_skew,
)
from hy2jax.model.ellipsoid import latitude_longitude
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.numerics.fastmath import Value, arctan2, normal_cdf, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import Instrument, is_full, radar_of
from hy2jax.model.radiometry import Nominal, attenuation_of, kp_of, kp_terms, offset_of, radar_constant
from hy2jax.model.track import Track

LEAST_SHARE = 0.01  # of the echo; a band with less is not valid
_NODES, _WEIGHTS = (values.tolist() for values in np.polynomial.legendre.leggauss(4))
_ALL_SLICES = 1e6
_MAIN_LOBE = 4.0  # standard deviations within which a measured pattern's own shape places a band


class Patch(NamedTuple):
    """The ground that a band of frequency sees. Angles are in radians; where `valid` is false, all are stand-ins."""

    latitude: Array  # of the mean ground point under the band's part of I
    longitude: Array
    incidence: Array  # at that point
    ellipse: Ellipse  # `across` runs along the strip, and need not be at right angles to `along`
    share: Array  # of the whole footprint's echo, from a uniform scene
    valid: Array  # the cell is valid, and the band holds at least `LEAST_SHARE` of the echo


class Slices(NamedTuple):
    """One pulse's radiometry, slice by slice. Where `valid` is false the values are finite stand-ins."""

    sigma0: Array  # linear and signed
    snr: Array  # linear and signed
    kp: Array
    patch: Patch
    valid: Array  # the patch is valid, and the slice's echo and noise are numbers


def slice_backscatter(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    cell: Cell,
    pulse: Pulse,
    echo: Value,
    noise: Value,
    noise_pulses: Value = np.inf,
    model: str = "full",
    noise_variance: Value | None = None,
) -> Slices:
    """Eq. 16 for each slice of one pulse, from the slice's own power and its own part of I.

    The summed slices' sigma0, weighted by their shares, average to the pulse's. So in `paper`, which takes the summed
    slices to hold the whole echo, their parts make up the whole of I.

    Args:
        instrument: A radar.
        corrections: Those with which the cell was located.
        track: The granule's track.
        cell: The pulse's cell, from `locate`.
        pulse: The pulse.
        echo: Each slice's power less its noise, over Pcal.
        noise: Each slice's noise, over Pcal.
        noise_pulses: How many noise pulses that estimate of the noise is worth.
        model: "full" or "paper".
        noise_variance: The relative variance that the scene leaves in that noise, as `Powers` has it.

    Returns:
        Each slice's sigma0, SNR, Kp, ground and validity.
    """
    patch = slice_patches(instrument, cell, pulse, model)
    valid = patch.valid & jnp.isfinite(echo) & jnp.isfinite(noise) & (noise > 0)
    echo, noise, share = (jnp.where(valid, values, 1) for values in (echo, noise, patch.share))
    attenuation_db = attenuation_of(instrument, corrections, cell, pulse)
    constant = radar_constant(instrument, corrections, track, pulse, attenuation_db)
    per_power = constant / _shared_integral(instrument, cell, pulse, model) / share
    echo += offset_of(instrument, corrections, pulse) / per_power
    sigma0 = jnp.where(valid, per_power * echo, 0)
    snr = echo / noise
    terms = kp_terms(replace(radar_of(instrument), slices_summed=1), 1.0, noise_pulses, noise_variance)
    return Slices(sigma0, snr, kp_of(terms, snr), patch, valid)


def slice_patches(instrument: Instrument, cell: Cell, pulse: Pulse, model: str = "full") -> Patch:
    """The ground of every slice of one pulse.

    Args:
        instrument: A radar.
        cell: The pulse's cell, from `locate`. The footprint is taken as level at its height.
        pulse: The pulse.
        model: "full" or "paper".

    Returns:
        Each slice's place, incidence, ellipse, share of the echo and validity.
    """
    lowest = jnp.arange(radar_of(instrument).slice_count, dtype=cell.slant_range.dtype)
    return band_patch(instrument, cell, pulse, lowest, lowest + 1, model)


def summed_patch(instrument: Instrument, cell: Cell, pulse: Pulse, model: str = "full") -> Patch:
    """The ground of the slices that `backscatter` sums. Its place is the centroid of the pulse's sigma0.

    Args:
        instrument: A radar.
        cell: The pulse's cell, from `locate`. The footprint is taken as level at its height.
        pulse: The pulse.
        model: "full" or "paper".

    Returns:
        One place, incidence, ellipse, share of the echo and validity.
    """
    radar = radar_of(instrument)
    first = ground.first_summed_slice(radar, ground.echo_of(radar, cell, pulse, ground.footprint_of(cell)))
    return band_patch(instrument, cell, pulse, first, first + radar.slices_summed, model)


def measured_patch(instrument: Instrument, cell: Cell, pulse: Pulse, nominal: Nominal, model: str) -> Patch:
    """The ground of the slices that a measured sigma0 was made from, which nominal pointing chose.

    It is the whole footprint if `nominal` says so, or if the instrument is too rough to put the echo in its slices.
    """
    reading = 0.0 if nominal.reading is None else nominal.reading
    beyond = jnp.where(nominal.holds_echo & jnp.logical_not(is_whole(reading)), 0, _ALL_SLICES)
    first, stop = nominal.first - beyond, nominal.first + radar_of(instrument).slices_summed + beyond
    return band_patch(instrument, cell, pulse._replace(doppler_command=nominal.doppler_command), first, stop, model)


def band_patch(instrument: Instrument, cell: Cell, pulse: Pulse, first: Value, stop: Value, model: str) -> Patch:
    """The ground of the slices from `first` up to, and not including, `stop`."""
    strips = strips_of(instrument, cell, pulse, model)
    low, high = (strips.position_of(ground.slice_edge(radar_of(instrument), edge)) for edge in (first, stop))
    share, shift, variance, skew = _band_moments(instrument, pulse, strips, low, high)
    ellipse = _band_ellipse(cell, strips, shift, variance, skew)
    normal, sight = normal_near(ellipse.centre), cell.pose.position - ellipse.centre
    sideways = normal.cross(sight)
    incidence = arctan2(safe_sqrt(sideways.dot(sideways)), normal.dot(sight))
    valid = cell.valid & (cell.cos_incidence > ground.GRAZING) & (share >= LEAST_SHARE)
    return Patch(*latitude_longitude(normal), incidence, ellipse, share, valid)


class Strips(NamedTuple):
    """The echo's weight across the beam. Its angles are `mean + s across + t along`, for s and t of unit variance."""

    footprint: ground.Footprint
    echo: ground.Echo
    scan_offset: Array
    mean: Angles
    across: Angles
    along: Angles
    centre: Array  # the place of `mean` along `echo.normal`
    spread: Value  # the weight's standard deviation in that direction
    fanning: Array  # how fast the strips narrow with t

    @with_fusion_barrier
    def position_of(self, frequency: Value) -> Array:
        """The s of the strip with this frequency."""
        return jnp.clip((self.echo.line(frequency) - self.centre) / self.spread, -antenna.REACH, antenna.REACH)

    @with_fusion_barrier
    def slide(self, mean: Array, variance: Array) -> Array:
        """The mean of t in a band whose s has this mean and variance."""
        return self.fanning * (mean**2 + variance - 1)

    @with_fusion_barrier
    def angles(self, s: Array, t: Array) -> list[Array]:
        return [
            mean + across * s + along * t
            for mean, across, along in zip(self.mean, self.across, self.along, strict=True)
        ]


def strips_of(instrument: Instrument, cell: Cell, pulse: Pulse, model: str, sigma0_slope: Value = None) -> Strips:
    """The echo's weight in coordinates across and along the slices, for a scene with this slope in incidence."""
    footprint = ground.footprint_of(cell)
    echo = ground.echo_of(radar_of(instrument), cell, pulse, footprint)
    scan_offset = ground.scan_offset_of(cell, pulse, footprint) if is_full(model) else jnp.zeros_like(cell.slant_range)
    (nx, ny), (gradient_x, gradient_y) = echo.normal, ground.log_weight_gradient(footprint, sigma0_slope)
    x, y, variance_x, variance_y = antenna.moments(instrument.beams.patterns, pulse.beam)
    x, y = x + gradient_x * variance_x, y + gradient_y * variance_y
    spread = 1.0 if instrument.beams.patterns is None else safe_sqrt(nx**2 * variance_x + ny**2 * variance_y)
    length = (variance_x * variance_y) ** 0.5 / spread
    across, along = (nx * variance_x / spread, ny * variance_y / spread), (-ny * length, nx * length)
    frequency = echo.frequency
    fanning = 2 * ((frequency.yy - frequency.xx) * nx * ny + frequency.xy * (nx**2 - ny**2)) / echo.spread
    return Strips(footprint, echo, scan_offset, (x, y), across, along, nx * x + ny * y, spread, fanning)


@with_fusion_barrier
def _band_moments(instrument: Instrument, pulse: Pulse, strips: Strips, low: Array, high: Array) -> tuple[Array, ...]:
    """The share of the echo between two values of s, and the mean, variance and skew of s there."""
    moments = normal_moments(low, high)
    if instrument.beams.patterns is None:
        return moments[0], *mean_variance_skew(*moments)

    def below(s: Array) -> Array:
        return _integral_below(instrument, pulse, strips, s) / _integral_below(instrument, pulse, strips, None)

    # What the measured pattern adds to the Gaussian's moments, integrated by parts.
    start, stop = (jnp.clip(s, -_MAIN_LOBE, _MAIN_LOBE) for s in (low, high))
    middle, half = (start + stop) / 2, (stop - start) / 2
    inner = jnp.stack([middle + half * node for node in _NODES])
    excess = below(inner) - normal_cdf(inner)
    at_low, at_high = (below(s) - normal_cdf(s) for s in (low, high))
    mass, *others = moments[0] + at_high - at_low, *moments[1:]
    for power in (1, 2, 3):
        within = sum(
            weight * s ** (power - 1) * value for weight, s, value in zip(_WEIGHTS, inner, excess, strict=True)
        )
        others[power - 1] += stop**power * at_high - start**power * at_low - power * half * within
    return mass, *mean_variance_skew(mass, *others)


def _integral_below(instrument: Instrument, pulse: Pulse, strips: Strips, s: Array | None) -> Array:
    """The part of `whole_integral` up to a value of s, or for None, all that the pattern holds."""
    line = jnp.full_like(strips.centre, antenna.REACH) if s is None else strips.centre + strips.spread * s
    gradient = ground.log_weight_gradient(strips.footprint)
    return ground.shares_below(
        instrument, pulse, strips.footprint, [line], strips.echo.normal, strips.scan_offset, gradient
    )[0]


@with_fusion_barrier
def _shared_integral(instrument: Instrument, cell: Cell, pulse: Pulse, model: str) -> Array:
    """What a slice's share is multiplied by to give its part of I."""
    strips = strips_of(instrument, cell, pulse, model)
    whole = ground.whole_integral(cell, strips.footprint, strips.scan_offset)
    if instrument.beams.patterns is not None:
        whole *= _integral_below(instrument, pulse, strips, None)
    if not is_full(model):
        whole /= jnp.maximum(summed_patch(instrument, cell, pulse, model).share, LEAST_SHARE)
    return whole


@with_fusion_barrier
def _band_ellipse(cell: Cell, strips: Strips, shift: Array, variance: Array, skew: Array) -> Ellipse:
    footprint, deviation = strips.footprint, jnp.sqrt(variance)
    x, y = strips.angles(shift, strips.slide(shift, variance))
    (short_x, short_y), (long_x, long_y) = (across * deviation for across in strips.across), strips.along
    xx, yy = x * x + short_x**2 + long_x**2, y * y + short_y**2 + long_y**2
    xy = x * y + short_x * short_y + long_x * long_y
    return Ellipse(
        mean_point(cell, footprint, (x, y), xx, xy, yy),
        ground_step(cell, footprint, (short_x, short_y)),
        ground_step(cell, footprint, (jnp.broadcast_to(long_x, x.shape), long_y)),
        skew + slant_skew(footprint) * short_x,
    )
