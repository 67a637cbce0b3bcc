"""The statistics of one patch of coast: unknown land and sea levels, and the errors that its pulses share.

A pulse reads `sea + (land - sea) * fraction`, plus the scene's texture, the mask's error and noise. Texture and mask
errors are the same from every look direction and a pointing error is not, so modelling them as correlated lets the
fore and aft looks at one coast cancel them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.fit.evidence.patches import PatchFit, fit_patch, squared_distances

# The starting deviation of each part of the covariance, relative to the level that it scales with, or in metres.
PARTS = {
    "noise": 0.02,
    "speckle": 0.03,
    "jitter_m": 500.0,
    "fine land texture": 0.1,
    "land texture": 0.1,
    "land trend": 0.1,
    "land by look": 0.03,
    "sea texture": 0.1,
    "sea by look": 0.2,
    "local mask error_m": 500.0,
    "patch shift_m": 500.0,
}
START = np.array(list(PARTS.values())) ** 2
_LEAST_CONTRAST = 4.0  # standard errors


class CoastalPulses(NamedTuple):
    """The pulses of one patch; `present` marks the real ones."""

    present: Array
    beam: Array
    measured: Array
    factor: Array  # by which the measurement is known to be too high
    fraction: Array
    sea_excess: Array  # what the fraction would gain under the weight that the sea's echo has
    slope: Array  # of the fraction, per metre east and north, (pulse, 2)
    position: Array  # metres, (pulse, 3)
    look: Array  # the unit look direction, east and north, (pulse, 2)


def fit_coast(variances: Array, footprint: Array, patch: CoastalPulses) -> tuple[Array, Array, PatchFit]:
    """Return a patch's residuals and modelled brightness, in units of its contrast, and their fit to `PARTS`.

    `footprint` is the footprint's standard deviation in metres, which sets the lengths over which errors are alike.
    """
    patch = patch._replace(measured=patch.measured / patch.factor)
    same_beam = (patch.beam[:, None] == patch.beam[None, :]) * 1.0
    sea, land, used = _levels(patch, same_beam)
    scale = jnp.where(used, 1 / jnp.where(used, land - sea, 1), 0)
    residual = (patch.measured - sea * (1 - patch.sea_excess)) * scale - patch.fraction * used
    on_land = patch.fraction * (abs(land * scale) + 0.05) * jnp.sign(scale)
    at_sea = (1 - patch.fraction) * (abs(sea * scale) + 0.05) * jnp.sign(scale)
    slope = patch.slope * used[:, None]

    apart = squared_distances(patch.position / footprint)
    trend = jnp.exp(-apart / 80)
    middle = trend**8
    fine = jnp.exp(-apart / 4)
    alike = same_beam * jnp.exp(2 * (patch.look @ patch.look.T - 1))
    lands, seas, slopes = jnp.outer(on_land, on_land), jnp.outer(at_sea, at_sea), slope @ slope.T
    white = [used * 1.0, (on_land + at_sea) ** 2, jnp.sum(slope**2, axis=1)]
    dense = [
        *(lands * shape for shape in (fine, middle, trend, alike)),
        seas * middle,
        seas * alike,
        slopes * fine,
        slopes,
    ]
    levels = same_beam * sum(jnp.outer(part * used, part * used) for part in (patch.fraction, 1 - patch.fraction))
    fit = fit_patch(residual, used, levels, white, dense, variances)
    return (
        residual,
        sea * scale + patch.fraction * used,
        fit._replace(deviance=fit.deviance - 2 * jnp.sum(jnp.log(jnp.where(used, abs(scale) / patch.factor, 1)))),
    )


def _levels(patch: CoastalPulses, same_beam: Array) -> tuple[Array, Array, Array]:
    """Regress the measurement on the fraction. Return each pulse's sea and land levels, and whether they differ."""
    weight = patch.present * 1.0
    for _ in range(2):  # the second time with less weight on outliers
        total = same_beam @ weight + 1e-9
        mean_fraction, mean = (same_beam @ (weight * values) / total for values in (patch.fraction, patch.measured))
        spread = same_beam @ (weight * (patch.fraction - mean_fraction) ** 2) + 1e-3
        contrast = same_beam @ (weight * (patch.fraction - mean_fraction) * (patch.measured - mean)) / spread
        square = (patch.measured - mean - contrast * (patch.fraction - mean_fraction)) ** 2
        variance = same_beam @ (weight * square) / jnp.maximum(total - 2, 1e-9) + (1e-4 * contrast) ** 2 + 1e-200
        weight = patch.present / (1 + square / (16 * variance))
    sea = mean - contrast * mean_fraction
    return sea, sea + contrast, patch.present & (total > 6) & (contrast**2 * spread > _LEAST_CONTRAST**2 * variance)
