"""The numbers that producers write for "no value" and then do not declare."""

import numpy as np

_NINES = [sign * (10.0**digits - rest) for sign in (1, -1) for digits in range(2, 8) for rest in (1, 0.1, 0.01)]
_SHORT_LIMITS = np.array([-32768, -32767, 32767, 65535])  # which are met scaled by a power of ten too
_LONG_LIMITS = [-(2**31), 2**31 - 1, 2**32 - 1]
_USUAL = np.array([*_NINES, 255, *_SHORT_LIMITS, *_SHORT_LIMITS / 10, *_SHORT_LIMITS / 100, *_LONG_LIMITS], "f4")
_HUGE = 1e19  # 1e20, 1e30 and the like


def is_usual_fill(values: np.ndarray) -> np.ndarray:
    """Where a value is exactly -99, 255, -9999, 65535 or the like. It may still be real."""
    values = np.asarray(values)
    found = np.asarray(np.abs(values) >= 99)
    with np.errstate(over="ignore"):
        large = values[found].astype("f4")  # which a fill may have passed through
    found[found] = np.isin(large, _USUAL) | (np.abs(large) >= _HUGE)
    return found


def outlying_fills(values: np.ndarray) -> np.ndarray | None:
    """The usual fills that lie well clear of all other values; None if there are none.

    A brightness temperature of 255 K among others like it is kept. Ordinary data costs one search for its extremes.
    """
    if not values.size:
        return None
    ends = np.array([values.min(), values.max()])
    if np.isnan(ends).any():
        ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
    if not is_usual_fill(ends).any():
        return None
    fills = is_usual_fill(values)
    rest = values[~fills & np.isfinite(values)]
    if rest.size:
        low, high = np.quantile(rest, [0.001, 0.999])
        fills &= (values < low - (high - low) / 4) | (values > high + (high - low) / 4)
    elif np.unique(values[fills]).size == 1 and 0 < ends[0] < 1000:
        return None  # one constant, such as a scene of 255 K
    return fills if fills.any() else None
