"""The corrections, each declared once.

The pytree, the schema of a corrections file, the labels that `--free` takes and the manual's table all follow from the
fields of `Corrections`. To add one, declare it at the end of the class and use it in its equation.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from hy2jax.model.history import AttitudeHistory
from hy2jax.model.numerics.fastmath import Value

Kind = Literal["pointing", "gain", "radar", "receiver"]  # which fit may free it; both may free the last two
Shape = Literal["scalar", "beam", "harmonics", "slices"]
SUMMED_SLICES, FOOTPRINT = READINGS = ("summed slices", "footprint")  # what a measured sigma0 may have been made from


class Key(NamedTuple):
    """What is known of a correction before any data is seen. Sizes are in its `unit`."""

    kind: Kind
    shape: Shape
    unit: str
    prior: float  # the standard deviation that a fit allows it
    tolerance: float  # a plausible error, by which `sensitivity` ranks it
    limit: float  # the largest magnitude that a file may give
    meaning: str  # what it is added to
    relative: bool = False  # `prior` and `tolerance` are shares of the instrument's own value


def _declared(key: Key) -> Any:
    """Harmonics of pointing and the slices' gains are absent by default, and then cost nothing."""
    absent = (key.kind, key.shape) in (("pointing", "harmonics"), ("receiver", "slices"))
    return field(default=() if absent else 0.0, metadata={"key": key})


def _angle(shape: Shape, meaning: str) -> Any:
    return _declared(Key("pointing", shape, "degree", 1.0, 0.1, 360, meaning))


def _loss(shape: Shape, prior: float, meaning: str) -> Any:
    return _declared(Key("gain", shape, "dB", prior, 0.1, 100, meaning))


def _orbital(angle: str, function: str) -> Any:
    return _angle("harmonics", f"the reported {angle}, times {function}(k u); u is the argument of latitude")


def _beamwidth(plane: str) -> Any:
    return _declared(Key("radar", "beam", "degree", 0.2, 0.05, 20, f"the one-way 3 dB beamwidth in {plane}", True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Corrections:
    """What to add to nominal and reported values to get the true ones: a pytree in the units of its file.

    A key that has a value for each beam also takes one number for all. In a list of harmonics, element k - 1 belongs
    to order k. The manual's page on formats explains each key.
    """

    roll_deg: Value = _angle("scalar", "the reported roll")
    pitch_deg: Value = _angle("scalar", "the reported pitch")
    yaw_deg: Value = _angle("scalar", "the reported yaw")
    mount_roll_deg: Value = _angle("scalar", "the antenna's mounting in roll, nominally zero")
    mount_pitch_deg: Value = _angle("scalar", "the antenna's mounting in pitch, nominally zero")
    time_s: Value = _declared(
        Key("pointing", "scalar", "s", 2.0, 0.1, 86_400, "the time at which ephemeris and attitude are read")
    )
    look_deg: Value = _angle("beam", "the beam's look angle")
    azimuth_deg: Value = _angle("beam", "the beam's azimuth")
    gain_db: Value = _loss("beam", 10.0, "the beam's one-way gain, so +0.1 lowers sigma0 by 0.2 dB")
    waveguide_loss_db: Value = _loss("scalar", 10.0, "the one-way waveguide loss")
    loop_loss_db: Value = _loss("scalar", 10.0, "the calibration loop's loss")
    zenith_attenuation_db: Value = _loss("scalar", 0.5, "the one-way attenuation at the zenith")
    rotary_cos_db: Value = _loss("harmonics", 2.0, "the two-way loss, times cos(k A); A is the antenna's azimuth")
    rotary_sin_db: Value = _loss("harmonics", 2.0, "the two-way loss, times sin(k A); A is the antenna's azimuth")
    drift_db_per_day: Value = _declared(
        Key("gain", "scalar", "dB/day", 1.0, 0.001, 100, "the two-way loss, times the days since `drift_epoch`")
    )
    drift_epoch_day: Value = 0.0  # UTC days since 2000-01-01; no correction, but the time at which the drift is zero
    reference_range_m: Value = _declared(
        Key("radar", "beam", "m", 3000.0, 1000.0, 1e7, "the range at which the beam's echo is centred in the slices")
    )
    beamwidth_elevation_deg: Value = _beamwidth("elevation")
    beamwidth_azimuth_deg: Value = _beamwidth("azimuth")
    chirp_rate_hz_per_s: Value = _declared(Key("radar", "scalar", "Hz/s", 0.1, 0.01, 1e15, "the chirp rate", True))
    roll_cos_deg: Value = _orbital("roll", "cos")
    roll_sin_deg: Value = _orbital("roll", "sin")
    pitch_cos_deg: Value = _orbital("pitch", "cos")
    pitch_sin_deg: Value = _orbital("pitch", "sin")
    yaw_cos_deg: Value = _orbital("yaw", "cos")
    yaw_sin_deg: Value = _orbital("yaw", "sin")
    encoder_cos_deg: Value = _angle("harmonics", "the reported antenna azimuth A, times cos(k A)")
    encoder_sin_deg: Value = _angle("harmonics", "the reported antenna azimuth A, times sin(k A)")
    sigma0_offset: Value = _declared(Key("gain", "beam", "linear", 0.005, 1e-4, 1, "sigma0, after everything else"))
    reading: Value = 0.0  # no correction, but what a measured sigma0 was made from, as `with_reading` codes it
    slice_gain_db: Value = _declared(
        Key("receiver", "slices", "dB", 1.0, 0.1, 30, "the receiver's gain in that slice; their mean does nothing")
    )
    agc_slope: Value = _declared(
        Key("receiver", "scalar", "1", 0.05, 0.005, 0.5, "1 in the factor that turns `agc_gain` into the true setting")
    )
    attitude_history: AttitudeHistory | None = None  # added to the reported attitude, on top of the constants

    def expanded(self, beam_count: int, harmonics: int = 2) -> "Corrections":
        """The same as float64 arrays, with a value for each beam and at least `harmonics` orders of rotary loss."""
        values: dict[str, Any] = {name: np.array(getattr(self, name), np.float64) for name in _ARRAYS}
        values |= {name: np.broadcast_to(values[name], beam_count).copy() for name in keys(shape="beam")}
        values |= {name: values[name].ravel() for name in (*keys(shape="harmonics"), *keys(shape="slices"))}
        rotary = keys("gain", shape="harmonics")
        orders = max(harmonics, *(values[name].size for name in rotary))
        return with_orders(replace(self, **values), dict.fromkeys(rotary, orders))


KEYS: dict[str, Key] = {item.name: item.metadata["key"] for item in fields(Corrections) if item.metadata}
_ARRAYS = (*KEYS, "drift_epoch_day", "reading")


def keys(*kinds: Kind, shape: Shape | None = None) -> tuple[str, ...]:
    """The names of the corrections of these kinds, or of any kind, and of this shape."""
    return tuple(name for name, key in KEYS.items() if key.kind in (kinds or [key.kind]) and shape in (None, key.shape))


def with_orders(corrections: Corrections, orders: dict[str, int]) -> Corrections:
    """With each of these lists filled out with zeros to at least that length."""
    lists = {name: np.ravel(getattr(corrections, name)).astype(float) for name in orders}
    filled: dict[str, Any] = {name: np.pad(own, (0, max(orders[name] - own.size, 0))) for name, own in lists.items()}
    return replace(corrections, **filled)


def with_drift_epoch(corrections: Corrections, days: np.ndarray) -> Corrections:
    """Return corrections whose drift counts from the middle of these days, to the second, if it had no epoch."""
    if corrections.drift_epoch_day or corrections.drift_db_per_day:
        return corrections
    return replace(corrections, drift_epoch_day=np.array(np.round(np.mean(days) * 86_400) / 86_400))


def with_reading(corrections: Corrections, reading: str | None, cut: bool = False) -> Corrections:
    """Return corrections that take a measured sigma0 to be from one of `READINGS`, or that leave it unknown.

    `cut` says that a footprint was no more than all of the slices.
    """
    code = READINGS.index(reading) + 1 + (cut and reading == FOOTPRINT) if reading else 0
    return replace(corrections, reading=np.array(float(code)))


def reading_of(corrections: Corrections) -> str | None:
    """Return which of `READINGS` the corrections name, if any."""
    return (None, *READINGS, FOOTPRINT)[round(float(corrections.reading))]


def is_whole(reading: Value) -> Value:
    """Return whether a `Corrections.reading`, which may be traced, is of the footprint."""
    return reading > 1.5


def is_cut(reading: Value) -> Value:
    """Return whether it is of a footprint that the outermost slices cut."""
    return reading > 2.5
