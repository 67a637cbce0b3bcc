"""One pulse's sigma0 from whatever its granule holds: telemetry, a producer's sigma0, or a signal that is no sigma0.

Processing, the studies, images and the gain fit all measure a pulse here, so they agree on its value and on its use.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hy2jax.model import footprint as ground
from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import Cell, Pulse, locate
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import Instrument, radar_of
from hy2jax.model.radiometry import (
    Backscatter,
    Nominal,
    backscatter,
    nominal_of,
    offset_of,
    radar_constant_at,
    recalibrated,
    summed,
    window_of,
)
from hy2jax.model.receiver import Powers, Receiver
from hy2jax.model.track import Track


class Telemetry(NamedTuple):
    """A pulse's slice powers as they were reported, and the record that calibrates them."""

    receiver: Receiver
    powers: Powers


class SliceEchoes(NamedTuple):
    """Telemetry with the noise already taken off and Pcal divided out, as a fit holds it."""

    echo: Value  # (slice,)
    gains: Value  # (slice,): the factor by which each reads too high
    first: Value  # the lowest of the slices to sum; NaN to choose them as `process` does


class ProducersSigma0(NamedTuple):
    """A sigma0 that was made on the ellipsoid, with no corrections."""

    sigma0: Value
    nominal: Nominal | None = None  # what it was made with, if that has already been found


class Measurement(NamedTuple):
    """One pulse's corrected sigma0. Where it is not `valid`, the values are finite stand-ins or the input's own NaN."""

    sigma0: Array
    factor: Array  # by which summed `SliceEchoes` or a `ProducersSigma0` was multiplied; 1 for any other input
    holds_echo: Value  # the slices that were summed hold the echo
    valid: Value  # and the cell and the powers are sound too; false for a signal
    first_slice: Array | None = None  # of telemetry
    backscatter: Backscatter | None = None  # of `Telemetry`: its SNR, Kp and attenuation
    nominal: Nominal | None = None  # of a radar's `ProducersSigma0`


def measure(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    cell: Cell,
    pulse: Pulse,
    given: Telemetry | SliceEchoes | ProducersSigma0 | None,
    model: str,
) -> Measurement:
    """Return the sigma0 of a pulse at its corrected `cell`. `given` is None for a signal, which has no sigma0."""
    one = jnp.ones_like(cell.slant_range)
    if given is None:
        return Measurement(one, one, True, jnp.zeros_like(cell.valid))
    if isinstance(given, Telemetry):
        found = backscatter(instrument, corrections, track, given.receiver, pulse, given.powers, model, cell)
        return Measurement(found.sigma0, one, found.window.holds_echo, found.valid, found.window.first, found)
    first = nominal = None
    if isinstance(given, SliceEchoes):
        value, factor, holds_echo, first = _summed_echo(instrument, corrections, track, cell, pulse, given, model)
    else:
        value, nominal = given
        nominal = uncorrected(instrument, corrections, track, pulse, model) if nominal is None else nominal
        factor, holds_echo = recalibrated(instrument, corrections, track, cell, pulse, model, nominal)
    sigma0 = value * factor + offset_of(instrument, corrections, pulse)
    return Measurement(sigma0, factor, holds_echo, cell.valid & holds_echo, first, nominal=nominal)


def uncorrected(
    instrument: Instrument, corrections: Corrections, track: Track, pulse: Pulse, model: str
) -> Nominal | None:
    """Return the slices, integral and attenuation of uncorrected pointing; None if the instrument has no `[radar]`."""
    if instrument.radar is None:
        return None
    cell = locate(instrument, Corrections(), track, pulse, model)
    return nominal_of(instrument, cell, pulse, model, corrections.reading)


def _summed_echo(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    cell: Cell,
    pulse: Pulse,
    given: SliceEchoes,
    model: str,
) -> tuple[Array, Array, Array, Array]:
    """The summed slices' echo, the factor that makes it sigma0, whether they hold the echo, and the lowest of them."""
    radar = radar_of(instrument)
    chosen = ground.first_summed_slice(radar, ground.echo_of(radar, cell, pulse, ground.footprint_of(cell)))
    window = window_of(instrument, cell, pulse, model, jnp.where(jnp.isnan(given.first), chosen, given.first))
    parts = jnp.maximum(ground.slice_integrals(instrument, cell, pulse), 1e-30)
    gain = summed(radar, parts * given.gains, window.first) / summed(radar, parts, window.first)
    constant = radar_constant_at(instrument, corrections, track, cell, pulse)
    echo = summed(radar, given.echo, window.first)
    return echo, constant / (window.integral * gain), window.holds_echo, window.first
