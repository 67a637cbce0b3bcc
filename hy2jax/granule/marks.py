"""Setting and reading the flags of a granule's pulses."""

import numpy as np

from hy2jax.flags import Flag


def mark(flags: np.ndarray, flag: Flag, where: np.ndarray | None) -> None:
    """Set `flag` in `flags`, in place, for the pulses that a mask or an index selects. None selects none."""
    if where is not None:
        flags[where] |= np.uint16(flag)


def lacking(flags: np.ndarray, these: Flag) -> np.ndarray | None:
    """A mask of the pulses that have none of `these` flags; or None, when that is every pulse."""
    return flags & np.uint16(these) == 0 if np.bitwise_or.reduce(flags) & these else None
