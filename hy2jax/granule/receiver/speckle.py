"""Whether slice powers scatter as powers do. Noise has a known speckle, which shows a wrong."""

import numpy as np

from hy2jax.errors import InputError
from hy2jax.model.parameters import PER_DB

_FEWEST = 200  # pairs of slices
_TOO_SMOOTH = (0.02, 0.6)  # of speckle's scatter. Under the first there is none, as in a simulation without it.
_ALIKE = 0.2


def check_speckle(source: str, noise: np.ndarray, looks: float) -> None:
    """Refuse noise pulses' powers, as (pulse, slice), that scatter far less than the mean of `looks` samples does."""
    noise = noise[(noise > 0).all(axis=1) & np.isfinite(noise).all(axis=1)].astype(float)
    if noise.size - len(noise) < _FEWEST:
        return

    def scatter(logarithms: np.ndarray) -> float:
        """Relative to speckle's. Differences between slices have none of the gain or the scene in them."""
        steps = np.diff(logarithms, axis=1)
        return 1.4826 * float(np.median(np.abs(steps - np.median(steps, axis=0)))) * np.sqrt(looks / 2)

    if not _TOO_SMOOTH[0] < (found := scatter(np.log(noise))) < _TOO_SMOOTH[1]:
        return
    if abs(scatter(noise * PER_DB) - 1) < _ALIKE:
        cause = "they scatter as decibels would; set their units to 'dB'"
    elif abs(2 * found - 1) < _ALIKE:
        cause = "they scatter as amplitudes would; square them"
    else:
        cause = "they may be on a logarithmic scale, or have an offset"
    raise InputError(
        source,
        f"'slice_power' has {found:.2f} of the scatter that speckle gives noise pulses, so the values are no linear "
        f"powers: {cause}. If the receiver does average so much, state its 'gate_width_s' in the instrument",
    )
