"""Setting and reading the flags of a granule's pulses."""

import numpy as np

from hy2jax.flags import Flag


def mark(flags: np.ndarray, flag: Flag, where: np.ndarray | None) -> None:
    if where is not None:
        flags[where] |= np.uint16(flag)


def lacking(flags: np.ndarray, these: Flag) -> np.ndarray | None:
    """The pulses with none of these flags; None when that is all of them."""
    return flags & np.uint16(these) == 0 if np.bitwise_or.reduce(flags) & these else None
