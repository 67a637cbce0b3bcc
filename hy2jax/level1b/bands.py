"""Level 1B's bands of frequency, for one pulse: the summed slices, whose mean place is the centroid, and each slice."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.flags import Flag
from hy2jax.model.corrections import Corrections
from hy2jax.model.ellipse import Ellipse, ground_ellipse, normal_near
from hy2jax.model.ellipsoid import latitude_longitude
from hy2jax.model.geolocation import Cell, Pulse
from hy2jax.model.numerics.sampling import to_float32
from hy2jax.model.parameters import Instrument, from_decibels, radar_of
from hy2jax.model.radiometry import Nominal
from hy2jax.model.receiver import Powers, Receiver, as_corrected, at_pulse, subtract_noise
from hy2jax.model.slices import band_patch, measured_patch, slice_backscatter
from hy2jax.model.track import Track
from hy2jax.model.vector import Vector


class Coverage(NamedTuple):
    """The ground that a measurement sees, in the form that `land_fractions` takes."""

    ellipses: Ellipse
    latitude: Array
    longitude: Array
    valid: Array

    def coordinates(self, prefix: str) -> dict[str, Array]:
        """Level 1B's latitude and longitude in degrees, under names that start with `prefix`; NaN where not valid."""
        angles = {"latitude": self.latitude, "longitude": self.longitude}
        return {prefix + name: jnp.where(self.valid, jnp.degrees(angle), jnp.nan) for name, angle in angles.items()}


def flag_where(flag: Flag, where: Array | bool) -> Array:
    """The bits of `flag` where `where` is true, and zero elsewhere."""
    return jnp.where(where, np.uint16(flag), np.uint16(0))


def footprint_and_centroid(
    instrument: Instrument, cell: Cell, pulse: Pulse, first_slice: Array | None, nominal: Nominal | None, model: str
) -> tuple[Coverage, Coverage]:
    """The whole footprint, and the ground that the measurement comes from.

    That is the ground of the slices that were summed, from telemetry's `first_slice` or as `nominal` says; and without
    either, the footprint's. Both are found around the cell in float32, which holds them to a few centimetres.
    """
    around = to_float32(cell._replace(point=Vector(*np.zeros(3))))
    instrument, pulse, first_slice, nominal = to_float32((instrument, pulse, first_slice, nominal))

    def coverage(ellipse: Ellipse, valid: Array) -> Coverage:
        centre = cell.point + ellipse.centre
        placed = ellipse._replace(centre=to_float32(centre))
        return Coverage(placed, *latitude_longitude(normal_near(centre)), valid)

    whole = coverage(ground_ellipse(instrument, around, pulse, sigma0_slope=None), cell.valid)
    footprint = whole._replace(latitude=cell.latitude, longitude=cell.longitude)
    if first_slice is not None:
        stop = first_slice + radar_of(instrument).slices_summed
        patch = band_patch(instrument, around, pulse, first_slice, stop, model)
    elif nominal is not None:
        patch = measured_patch(instrument, around, pulse, nominal, model)
    else:
        return footprint, whole
    return footprint, coverage(patch.ellipse, patch.valid)


def slice_outputs(
    instrument: Instrument,
    corrections: Corrections,
    track: Track,
    receiver: Receiver,
    cell: Cell,
    pulse: Pulse,
    powers: Powers,
    flags: Array,
    model: str,
) -> tuple[dict[str, Any], Coverage]:
    """One pulse's `slice_*` variables but the land fraction, and the ground for that. Slices inherit `flags`."""
    per_calibration = 1 / at_pulse(receiver.calibration, track, pulse)
    powers, shape = as_corrected(corrections, track, receiver, pulse, powers)
    level = at_pulse(receiver.noise, track, pulse)
    received = powers.slice_power * (from_decibels(-powers.agc_gain_db) * per_calibration)
    echo, noise = subtract_noise(received, level * per_calibration, shape, powers.noise_factor)
    worth = jnp.asarray(receiver.noise_pulses)[pulse.knot]
    slices = slice_backscatter(
        instrument, corrections, track, cell, pulse, echo, noise, worth, model, powers.noise_variance
    )
    patch = slices.patch
    flags |= flag_where(Flag.BAD_SIGNAL, (flags == 0) & patch.valid & ~slices.valid)
    flags |= flag_where(Flag.WEAK_SLICE, cell.valid & ~patch.valid)
    ground = Coverage(patch.ellipse, patch.latitude, patch.longitude, patch.valid)
    outputs = {
        "slice_sigma0": jnp.where(flags == 0, slices.sigma0, jnp.nan),
        "slice_kp": jnp.where(flags == 0, slices.kp, jnp.nan),
        "slice_incidence_angle": jnp.where(patch.valid, jnp.degrees(patch.incidence), jnp.nan),
        "slice_echo_share": jnp.where(cell.valid, jnp.maximum(patch.share, 0), jnp.nan),
        "slice_quality_flag": flags | flag_where(Flag.DO_NOT_USE, flags != 0),
    }
    return outputs | ground.coordinates("slice_"), ground
