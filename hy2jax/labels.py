"""Parameters chosen by name, such as "roll_deg" or "look_deg[0]", as one vector."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError, suggest
from hy2jax.model.fastmath import Value
from hy2jax.model.parameters import HARMONICS, Corrections, Instrument

POINTING = (
    "roll_deg",
    "pitch_deg",
    "yaw_deg",
    "mount_roll_deg",
    "mount_pitch_deg",
    "time_s",
    "look_deg",
    "azimuth_deg",
)
GAIN = ("gain_db", "waveguide_loss_db", "loop_loss_db", "zenith_attenuation_db", *HARMONICS, "drift_db_per_day")
_BEAM = ("beamwidth_elevation_deg", "beamwidth_azimuth_deg", "reference_range_m")
_RADAR = ("frequency_hz", "pulse_width_s", "gate_width_s", "prf_hz", "chirp_rate_hz_per_s", "slice_width_hz")
EVERY = (*POINTING, *GAIN, *_BEAM, *_RADAR)  # an instrument value that has a correction goes by that correction

Names = str | Iterable[str]


@dataclass(frozen=True)
class Selection:
    """Keys, each with the index of one element or None for a scalar."""

    items: tuple[tuple[str, int | None], ...]

    def __len__(self) -> int:
        return len(self.items)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(key if index is None else f"{key}[{index}]" for key, index in self.items)

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(key for key, _ in self.items))

    def values(self, instrument: Instrument, corrections: Corrections) -> np.ndarray:
        return np.array(
            [np.asarray(_held(key, instrument, corrections))[() if at is None else at] for key, at in self.items]
        )

    def shifted(self, instrument: Instrument, corrections: Corrections, by: Value) -> tuple[Instrument, Corrections]:
        """Both, with `by` added to the chosen values. A NumPy vector gives NumPy's arrays, and a traced one JAX's."""
        changed: dict[str, Any] = {}
        for place, (key, index) in enumerate(self.items):
            value = changed.get(key, _held(key, instrument, corrections))
            where = 1.0 if index is None else (np if isinstance(by, np.ndarray) else jnp).arange(len(value)) == index
            changed[key] = value + by[place] * where

        def updated(holder: Any, keys: tuple[str, ...]) -> Any:
            return holder and replace(holder, **{key: value for key, value in changed.items() if key in keys})

        sensor = replace(instrument, beams=updated(instrument.beams, _BEAM), radar=updated(instrument.radar, _RADAR))
        return sensor, updated(corrections, POINTING + GAIN)


def split_names(names: Names) -> list[str]:
    """Names from a list, or from text with commas between them."""
    return [
        word for item in ([names] if isinstance(names, str) else names) for word in re.split(r"[,;\s]+", item) if word
    ]


def select(
    names: Names | None,
    instrument: Instrument,
    corrections: Corrections,
    allowed: tuple[str, ...] = EVERY,
    source: object = "parameters",
) -> Selection:
    """The named parameters, or all that the instrument has. A list's name stands for all its elements."""
    known = [key for key in allowed if _held(key, instrument, corrections) is not None]
    if instrument.radar is None:
        known = [key for key in known if key in POINTING or key.startswith("beamwidth")]
    items: list[tuple[str, int | None]] = []
    for name in known if names is None else split_names(names):
        match = re.fullmatch(r"(\w+)(?:\[(\d{1,6})\])?", name)
        if not match or match[1] not in known:
            raise InputError(
                source, f"'{name}' is no parameter that can be chosen here; {suggest(name.split('[')[0], known)}"
            )
        shape = np.shape(_held(match[1], instrument, corrections))
        every: list[int | None] = list(range(shape[0])) if shape else [None]
        if match[2] and int(match[2]) not in every:
            raise InputError(source, f"there is no '{name}': '{match[1]}' has {len(every)} value(s), counted from 0")
        items += [(match[1], index) for index in ([int(match[2])] if match[2] else every)]
    if not items:
        raise InputError(source, "no parameter is named")
    return Selection(tuple(dict.fromkeys(items)))


def harmonics_in(names: Iterable[str]) -> int:
    """How many harmonics the corrections must hold for these labels to exist."""
    orders = [re.fullmatch(r"rotary_\w+\[(\d{1,2})\]", name) for name in names]
    return min(limits.HARMONICS, max((int(order[1]) + 1 for order in orders if order), default=0))


def _held(key: str, instrument: Instrument, corrections: Corrections) -> Any:
    holder = instrument.beams if key in _BEAM else instrument.radar if key in _RADAR else corrections
    return getattr(holder, key, None)
