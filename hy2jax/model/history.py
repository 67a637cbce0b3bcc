"""An error of the reported attitude that changes with time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model.numerics.fastmath import Value

ANGLES = ("roll_deg", "pitch_deg", "yaw_deg")
REACH_S = 2.0  # for which an end's value is held, so that the pulses at that end have all of it
_GAP_S, _GAP_STEPS = 600.0, 10  # an interval longer than both this and so many usual ones is not bridged


class AttitudeHistory(NamedTuple):
    """The `[attitude_history]` of a corrections file. Its times count from a midnight, so that float32 holds them."""

    day: Value  # whole UTC days since 2000-01-01
    seconds: Value  # (time,): after that day began; rising, and at least two
    angles_deg: Value  # (time, 3): what is added to roll, pitch and yaw
    bridged: Value  # (time - 1,): 1 where the angles are interpolated to the next time, and 0 across a gap


def history_of(time: np.ndarray, angles_deg: np.ndarray) -> AttitudeHistory:
    """Return the history that has these (time, 3) angles at these rising UTC times."""
    midnight = time[0].astype("M8[D]")
    seconds = (time - midnight) / np.timedelta64(1, "s")
    steps = np.diff(seconds)
    bridged = steps <= max(_GAP_S, _GAP_STEPS * float(np.median(steps)))
    day = np.array((midnight - np.datetime64("2000-01-01")).astype(float))
    return AttitudeHistory(day, seconds, np.array(angles_deg, float), bridged.astype(float))


def times_of(history: AttitudeHistory) -> np.ndarray:
    """Return a history's UTC times, to the microsecond."""
    microseconds = np.rint(np.asarray(history.seconds, float) * 1e6).astype("m8[us]")
    return np.datetime64("2000-01-01") + np.timedelta64(int(history.day), "D") + microseconds


def weights_at(history: AttitudeHistory, day: Value, second: Value, xp: Value = jnp) -> tuple[Array, Array, Array]:
    """Return the index of the history's time before a moment, and the weights of that time and of the next.

    The moment is `second` seconds into the whole UTC `day`. Both weights are zero away from the history's times.
    `xp` is `jax.numpy` or NumPy.
    """
    times, moment = xp.asarray(history.seconds), (day - history.day) * 86_400 + second
    index = xp.clip(xp.searchsorted(times, moment, side="right") - 1, 0, len(times) - 2)
    since, until = moment - times[index], times[index + 1] - moment
    between = (xp.asarray(history.bridged)[index] > 0.5) & (since >= 0) & (until >= 0)
    share = xp.where(between, since / xp.maximum(since + until, 1e-9), since > until)
    present = between | (xp.minimum(abs(since), abs(until)) <= REACH_S)
    return index, present * (1 - share), present * share


def history_at(history: AttitudeHistory, day: Value, second: Value, xp: Value = jnp) -> Array:
    """Return the three angles at one moment or many, in degrees, along a last axis. Arguments are `weights_at`'s."""
    index, before, after = weights_at(history, day, second, xp)
    angles = xp.asarray(history.angles_deg)
    return before[..., None] * angles[index] + after[..., None] * angles[index + 1]
