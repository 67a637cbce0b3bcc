"""How fast sigma0 falls with incidence. The near end of a footprint is the brighter, which moves the echo's weight."""

import numpy as np

from hy2jax.model.parameters import PER_DB, Instrument

PER_RADIAN = PER_DB * 180 / np.pi  # d ln(sigma0) per radian, for 1 dB per degree
LAND_SLOPE, LAND_SLOPE_ERROR = -0.1 * PER_RADIAN, 0.05 * PER_RADIAN
# The sea's slope in dB per degree of incidence, and its uncertainty. These are NSCAT-4DS's at HY-2's angles, for the
# fresh winds whose echoes stand above the noise.
_SEA = {"HH": (-0.54, 0.04), "VV": (-0.22, 0.03)}
_UNKNOWN = (-0.37, 0.2)


def sea_slopes(instrument: Instrument) -> tuple[np.ndarray, np.ndarray]:
    """Return each beam's d ln(sigma0) per radian of incidence over the sea, and the uncertainty of that."""
    slope, error = np.transpose([_SEA.get(name, _UNKNOWN) for name in instrument.beams.polarizations]) * PER_RADIAN
    return slope, error
