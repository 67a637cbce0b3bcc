"""The ground around a cell, to second order in the angle off the boresight: range, frequency and the fast form of I.

x and y are the standard angles of `antenna`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from hy2jax.model import antenna
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.numerics.fastmath import Value, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import SPEED_OF_LIGHT, Beam, Instrument, Radar, radar_of
from hy2jax.model.shapes import Scalar

GRAZING = 0.02  # the least cosine of incidence that the expansion is given


class Quadratic(NamedTuple):
    """`at + x·X + y·Y + xx·X² + 2·xy·X·Y + yy·Y²` at the standard angles (X, Y)."""

    at: Array
    x: Array
    y: Array
    xx: Array
    xy: Array
    yy: Array

    def in_elevation(self, angle: float) -> Array:
        return self.at + (self.x + self.xx * angle) * angle


class Footprint(NamedTuple):
    """How the ground lies across the beam."""

    width_x: Array  # one standard angle, rad
    width_y: Array
    tilt_x: Array  # the relative change of range per standard angle
    tilt_y: Array
    curvature_ratio: Array  # R / (Earth radius · cos incidence): what the Earth's curvature adds
    secant: Array  # of incidence
    slant_range: Quadratic


class Echo(NamedTuple):
    """How a pulse's echo is spread in frequency. Each frequency is a nearly straight line across the footprint."""

    frequency: Quadratic
    spread: Array  # Hz per standard angle
    normal: tuple[Array, Array]  # the direction in which frequency rises
    bend: Array  # the curvature of frequency in that direction, over `spread`
    centre: Array  # the mean frequency along the line through the boresight

    def line(self, frequency: Value) -> Array:
        """How far along `normal` this frequency lies: the inverse of the quadratic, to third order."""
        z = self._linear_position(frequency)
        bent = self.bend * z
        return z * (1 - bent + 2 * bent * bent)

    @with_fusion_barrier
    def _linear_position(self, frequency: Value) -> Array:
        return (frequency - self.centre) / self.spread


def footprint_of(cell: Cell) -> Footprint:
    secant, width_x, width_y = _secant_and_widths(cell)
    tilt_x, tilt_y, curvature_ratio = _tilts_and_curvature_ratio(cell, secant, width_x, width_y)
    slant_range = _range_across_beam(cell.slant_range, width_x, width_y, tilt_x, tilt_y, curvature_ratio)
    return Footprint(width_x, width_y, tilt_x, tilt_y, curvature_ratio, secant, slant_range)


@with_fusion_barrier
def _secant_and_widths(cell: Cell) -> tuple[Array, Array, Array]:
    secant = 1 / jnp.maximum(cell.cos_incidence, GRAZING)
    return secant, cell.beam.width_elevation * antenna.STANDARD, cell.beam.width_azimuth * antenna.STANDARD


@with_fusion_barrier
def _tilts_and_curvature_ratio(cell: Cell, secant: Array, width_x: Array, width_y: Array) -> tuple[Array, Array, Array]:
    return (
        cell.normal.dot(cell.axes.x) * secant * width_x,
        cell.normal.dot(cell.axes.y) * secant * width_y,
        cell.slant_range * secant * (1 / MEAN_RADIUS),
    )


@with_fusion_barrier
def _range_across_beam(
    distance: Array, width_x: Array, width_y: Array, tilt_x: Array, tilt_y: Array, curvature_ratio: Array
) -> Quadratic:
    along, across = distance * (1 + curvature_ratio / 2), distance * (1 + curvature_ratio) / 2
    return Quadratic(
        distance,
        distance * tilt_x,
        distance * tilt_y,
        along * tilt_x**2 + across * width_x**2,
        along * tilt_x * tilt_y,
        along * tilt_y**2 + across * width_y**2,
    )


def wavelength(radar: Radar) -> Value:
    return SPEED_OF_LIGHT / radar.frequency_hz


def doppler_shift(radar: Radar, closing_speed: Value) -> Array:
    """The two-way Doppler shift of ground that approaches at this speed."""
    return closing_speed * (2 / wavelength(radar))


def chirp_shift(beam: Beam, extra_range: Value) -> Array:
    """The change of beat frequency with range: farther ground appears lower."""
    return extra_range * (beam.chirp_rate * (-2 / SPEED_OF_LIGHT))


def beat_frequency(radar: Radar, cell: Cell, pulse: Pulse, slant_range: Value, closing_speed: Value) -> Array:
    """Eqs. 12-13. Without a Doppler command, the shift at the cell's centre counts as removed."""
    command = doppler_shift(radar, cell.pose.velocity.dot(cell.axes.z))
    if pulse.doppler_command is not None:
        command = jnp.where(jnp.isnan(pulse.doppler_command), command, pulse.doppler_command)
    delayed = chirp_shift(cell.beam, slant_range - cell.beam.reference_range)
    return delayed + doppler_shift(radar, closing_speed) - command


def echo_of(radar: Radar, cell: Cell, pulse: Pulse, footprint: Footprint) -> Echo:
    frequency = _frequency_across_beam(radar, cell, pulse, footprint, _closing_speed(cell))
    slope, inverse, normal = _steepest_rise(frequency)
    return Echo(frequency, slope, normal, *_bend_and_centre(frequency, inverse, *normal))


@with_fusion_barrier
def _closing_speed(cell: Cell) -> Array:
    return cell.pose.velocity.dot(cell.axes.z)


@with_fusion_barrier
def _frequency_across_beam(radar: Radar, cell: Cell, pulse: Pulse, footprint: Footprint, closing: Array) -> Quadratic:
    distance = footprint.slant_range
    speed_x, speed_y = cell.pose.velocity.dot(cell.axes.x), cell.pose.velocity.dot(cell.axes.y)
    return Quadratic(
        beat_frequency(radar, cell, pulse, distance.at, closing),
        chirp_shift(cell.beam, distance.x) + doppler_shift(radar, speed_x * footprint.width_x),
        chirp_shift(cell.beam, distance.y) + doppler_shift(radar, speed_y * footprint.width_y),
        chirp_shift(cell.beam, distance.xx) - doppler_shift(radar, closing * footprint.width_x**2 / 2),
        chirp_shift(cell.beam, distance.xy),
        chirp_shift(cell.beam, distance.yy) - doppler_shift(radar, closing * footprint.width_y**2 / 2),
    )


@with_fusion_barrier
def _steepest_rise(frequency: Quadratic) -> tuple[Array, Array, tuple[Array, Array]]:
    """The slope of frequency across the beam, its inverse, and its direction."""
    slope = safe_sqrt(frequency.x**2 + frequency.y**2 + 1)  # the 1 Hz keeps a beam at nadir finite
    inverse = 1 / slope
    return slope, inverse, (frequency.x * inverse, frequency.y * inverse)


@with_fusion_barrier
def _bend_and_centre(frequency: Quadratic, inverse_slope: Array, nx: Array, ny: Array) -> tuple[Array, Array]:
    along = frequency.xx * nx * nx + 2 * frequency.xy * nx * ny + frequency.yy * ny * ny
    return along * inverse_slope, frequency.at + frequency.xx + frequency.yy - along


def slice_edge(radar: Radar, index: Value) -> Array:
    """The lower edge of a slice."""
    return (index - radar.slice_count / 2) * radar.slice_width_hz


@with_fusion_barrier
def first_summed_slice(radar: Radar, echo: Echo) -> Array:
    """The lowest of the adjacent slices best centred between the near and far ends' frequencies, as a float."""
    return jnp.clip(jnp.floor(summed_slices_place(radar, echo)), 0, radar.slice_count - radar.slices_summed)


def summed_slices_place(radar: Radar, echo: Echo) -> Array:
    """The number whose whole part is that slice, where the band's ends do not stop it."""
    near, far = echo.frequency.in_elevation(-antenna.HALF_POWER), echo.frequency.in_elevation(antenna.HALF_POWER)
    return (near + far) / (2 * radar.slice_width_hz) + (radar.slice_count - radar.slices_summed + 1) / 2


def scan_offset_of(cell: Cell, pulse: Pulse, footprint: Footprint) -> Array:
    """How far the boresight swings in R/c."""
    return pulse.spin_rate * cell.slant_range * cell.beam.sin_look / (footprint.width_y * SPEED_OF_LIGHT)


def whole_integral(cell: Cell, footprint: Footprint, scan_offset: Value) -> Array:
    """Eq. 15, `I = ∫ Gt Gr / R⁴ dA`, for the Gaussian over the whole footprint. docs/mathematics.md derives it."""
    solid_angle = 2 * np.pi * footprint.width_x * footprint.width_y
    # The mean of the weight's second-order terms: 1e-4 for HY-2, and growing with the square of the beamwidth.
    tilt, width = footprint.tilt_x**2 + footprint.tilt_y**2, footprint.width_x**2 + footprint.width_y**2
    curvature = footprint.curvature_ratio**2 * (3 * tilt + width) / 2 - width
    loss = jnp.exp(curvature - scan_offset * scan_offset / 2)
    return cell.beam.gain**2 * solid_angle * loss * footprint.secant / cell.slant_range**2


@with_fusion_barrier
def shares_below(
    instrument: Instrument,
    pulse: Pulse,
    footprint: Footprint,
    lines: list[Array],
    normal: tuple[Array, Array],
    scan_offset: Value,
    gradient: tuple[Array, Array],
) -> list[Array]:
    """The part of `whole_integral` below each line. A weight that leans across the beam shifts the pattern's mass."""
    patterns = instrument.beams.patterns
    mean_x, mean_y, variance_x, variance_y = antenna.moments(patterns, pulse.beam)
    shifted = _from_shifted_mass(lines, normal, (gradient[0] * variance_x, gradient[1] * variance_y))
    shares = [antenna.share_below(patterns, pulse.beam, scan_offset, normal, line) for line in shifted]
    if patterns is not None:
        shares = [share * (1 + gradient[0] * mean_x + gradient[1] * mean_y) for share in shares]
    return shares


@with_fusion_barrier
def _from_shifted_mass(lines: list[Array], normal: tuple[Array, Array], shift: tuple[Array, Array]) -> list[Array]:
    return [line - (shift[0] * normal[0] + shift[1] * normal[1]) for line in lines]


def slice_integrals(
    instrument: Instrument, cell: Cell, pulse: Pulse, sigma0_slope: Scalar = 0.0
) -> Float[Array, " slice"]:
    """The fast form of I in the `full` model, for every slice.

    Args:
        instrument: A radar.
        cell: The pulse's cell, from `locate`.
        pulse: The pulse.
        sigma0_slope: d ln(sigma0) / d incidence, per radian, of a scene that is not uniform in incidence.

    Returns:
        Each slice's part of `∫ Gt Gr / R⁴ dA`, in m⁻².
    """
    radar = radar_of(instrument)
    footprint = footprint_of(cell)
    echo = echo_of(radar, cell, pulse, footprint)
    scan_offset = scan_offset_of(cell, pulse, footprint)
    lines = [echo.line(slice_edge(radar, index)) for index in range(radar.slice_count + 1)]
    shares = shares_below(
        instrument, pulse, footprint, lines, echo.normal, scan_offset, log_weight_gradient(footprint, sigma0_slope)
    )
    return whole_integral(cell, footprint, scan_offset) * jnp.diff(jnp.stack(shares))


def log_weight_gradient(footprint: Footprint, sigma0_slope: Value = None) -> tuple[Array, Array]:
    """The gradient across the beam of ln(sigma0 / (R² cos incidence)), which is the echo's weight per solid angle.

    ln(sigma0) changes by `sigma0_slope` per radian of incidence; None is a uniform scene.
    """
    if sigma0_slope is None:
        return footprint.tilt_x * (footprint.curvature_ratio - 1), footprint.tilt_y * (footprint.curvature_ratio - 1)
    tangent = safe_sqrt(
        (footprint.tilt_x / footprint.width_x) ** 2 + (footprint.tilt_y / footprint.width_y) ** 2 + 1e-9
    )
    factor = footprint.curvature_ratio - 1 + sigma0_slope * (1 + footprint.curvature_ratio) / tangent
    return footprint.tilt_x * factor, footprint.tilt_y * factor
