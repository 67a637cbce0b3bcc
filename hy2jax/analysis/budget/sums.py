"""What a budget keeps of its pulses' errors, on the device: moments, histograms, and moments in bins.

Pulses come one beam after another, and within a beam in *replicates* of `POINTS`. Every sum is (group, beam, ...),
where replicate k is in group k % `GROUPS`. The groups are independent, so their scatter gives the sampling error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.analysis.budget.chain import Assumed, Errors
from hy2jax.model.geolocation import Pulse
from hy2jax.model.parameters import PER_DB

POINTS, GROUPS = 1024, 32
AZIMUTH_BINS, LATITUDE_BINS = 24, 36
_SMALLEST, _PER_DECADE, _BINS = 1e-9, 48, 11 * 48  # of a histogram's magnitudes, on each side of zero
EDGES = np.append(0, _SMALLEST * 10 ** (np.arange(1, _BINS + 1) / _PER_DECADE))

Sums = dict[str, Any]


class Tally(NamedTuple):
    """Which of a call's pulses count, and how they are summed."""

    beams: int
    replicates: int
    drawn: Array  # the pulse is a usable one, in a replicate that is wanted
    located: Array  # and the processor finds its cell
    measured: Array  # and its sigma0

    def total(self, values: Array) -> Array:
        return values.reshape(self.beams, -1, min(self.replicates, GROUPS), POINTS).sum(axis=(1, 3)).T

    def binned(self, bins: int, index: Array, values: Array) -> Array:
        """Return the sums of (pulse, ...) `values` in the bins of this `index`, as (group, beam, bin, ...)."""
        beam, replicate = jnp.divmod(jnp.arange(len(index)) // POINTS, self.replicates)
        shape = min(self.replicates, GROUPS), self.beams, bins
        flat = (replicate % GROUPS * self.beams + beam) * bins + jnp.clip(index.astype(jnp.int32), 0, bins - 1)
        return jax.ops.segment_sum(values, flat, int(np.prod(shape))).reshape(*shape, *values.shape[1:])


def variances_between(tally: Tally, one: Errors, other: Errors) -> Array:
    """Return half the squared difference of two runs, as (group, beam, 2): for sigma0, and for position."""
    moved = one.position - other.position
    squares = (
        jnp.where(tally.measured, (one.sigma0_db - other.sigma0_db) ** 2, 0),
        jnp.where(tally.located & one.hits & other.hits, moved.dot(moved), 0),
    )
    return jnp.stack([tally.total(own) / 2 for own in squares], axis=-1)


def sums_of_errors(tally: Tally, pulse: Pulse, assumed: Assumed, errors: Errors, linear_db: Array) -> Sums:
    """Return the sums of one run's `errors`, and of those that the linear budget gives for the same draws."""
    measured, hits = tally.measured, tally.located & errors.hits
    sigma0, linear, wind = (jnp.where(measured, own, 0) for own in (errors.sigma0_db, linear_db, errors.wind))
    in_bins = {
        "measured": measured,
        "sigma0": sigma0,
        "sigma0_squared": sigma0**2,
        "linear_squared": linear**2,
        "hits": hits,
        "position_squared": jnp.where(hits, errors.position.dot(errors.position), 0),
    }
    overall = {
        "drawn": tally.drawn,
        "located": tally.located,
        "slant_range": jnp.where(tally.located, assumed.slant_range, 0),
        "missed": measured & errors.missed,
        "wind": wind,
        "wind_squared": wind**2,
    }
    if (own := assumed.radiometry) is not None:
        overall["snr_db"] = jnp.log(jnp.where(measured, own.snr, 1)) * (1 / PER_DB)
        overall["kp_squared"] = jnp.where(measured, own.kp**2, 0)
        if own.in_tables is not None:
            overall["off_tables"] = measured & ~own.in_tables
    sums: Sums = {name: tally.total(values) for name, values in (in_bins | overall).items()}
    stacked = jnp.stack([values.astype(sigma0.dtype) for values in in_bins.values()], axis=-1)
    for axis, bins, share in (
        ("azimuth", AZIMUTH_BINS, pulse.azimuth / (2 * np.pi) % 1),
        ("latitude", LATITUDE_BINS, assumed.latitude / np.pi + 0.5),
    ):
        sums[axis] = dict(zip(in_bins, jnp.moveaxis(tally.binned(bins, share * bins, stacked), -1, 0), strict=True))
    for name, values in (("sigma0", sigma0), ("linear", linear), ("wind", wind)):
        size = jnp.clip(jnp.floor(jnp.log10(abs(values).astype(jnp.float32) / _SMALLEST) * _PER_DECADE), 0, _BINS - 1)
        index = jnp.where(values < 0, _BINS - 1 - size, _BINS + size)
        sums[f"{name}_histogram"] = tally.binned(2 * _BINS, index, measured.astype(jnp.int32))
    return sums
