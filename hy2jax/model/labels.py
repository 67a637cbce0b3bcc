"""Parameters chosen by name, such as "roll_deg" or "look_deg[0]", as one vector."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError, suggest
from hy2jax.model.corrections import KEYS, Corrections, keys, with_orders
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.parameters import CONE, Instrument

# The instrument's values that have no correction. Any other goes by its correction's name.
_RADAR = ("frequency_hz", "pulse_width_s", "gate_width_s", "prf_hz", "slice_width_hz")
POINTING, GAIN, RADAR, RECEIVER = keys("pointing"), keys("gain"), keys("radar"), keys("receiver")
TURNING = ("encoder", "rotary")  # how the keys begin that only a turning antenna has
EVERY = (*KEYS, *_RADAR)
# What a study shows by default. Any other key repeats one of these, is one term of a series, or matters little.
_MAIN = (
    *("roll_deg", "pitch_deg", "yaw_deg", "time_s", "look_deg", "gain_db", "zenith_attenuation_db"),
    *("reference_range_m", "beamwidth_elevation_deg", "beamwidth_azimuth_deg", "chirp_rate_hz_per_s", "agc_slope"),
)
_FIRST_ORDERS = 2  # what the name of a list of harmonics stands for, unless the corrections hold more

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

        own = {key: changed.pop(key) for key in _RADAR if key in changed}
        return replace(instrument, radar=instrument.radar and replace(instrument.radar, **own)), replace(
            corrections, **changed
        )

    def sizes(self, instrument: Instrument, column: Literal["prior", "tolerance"]) -> np.ndarray:
        """Each one's declared prior or tolerance, in its unit. An instrument's value has 1 % of itself."""
        declared = [KEYS.get(key) for key, _ in self.items]
        shares = np.array([0.01 if key is None else getattr(key, column) for key in declared])
        return shares * np.where([key is None or key.relative for key in declared], abs(self.nominal(instrument)), 1)

    def nominal(self, instrument: Instrument) -> np.ndarray:
        """The instrument's own value of each, or zero where it has none."""
        values = [(nominal_value(key, instrument), index) for key, index in self.items]
        return np.array([0.0 if value is None else np.ravel(value)[index or 0] for value, index in values])


def split_names(names: Names) -> list[str]:
    """Names from a list, or from text with commas between them."""
    return [
        word for item in ([names] if isinstance(names, str) else names) for word in re.split(r"[,;\s]+", item) if word
    ]


def key_of(name: str) -> str:
    """The key in a label: "look_deg" for "look_deg[0]"."""
    return name.partition("[")[0]


def select(
    names: Names | None,
    instrument: Instrument,
    corrections: Corrections,
    allowed: tuple[str, ...] = EVERY,
    source: object = "parameters",
) -> Selection:
    """The named parameters, or all that the instrument has. A list's name stands for all its elements.

    With no `[radar]` the instrument may be passive, so its gains are chosen only by name.
    """
    own = [key for key in keys_of(instrument) if instrument.radar or names is not None or key not in GAIN]
    known = [key for key in allowed if key in own and _held(key, instrument, corrections) is not None]
    items: list[tuple[str, int | None]] = []
    for name in known if names is None else split_names(names):
        match = re.fullmatch(r"(\w+)(?:\[(\d{1,6})\])?", name)
        if not match or match[1] not in known:
            raise InputError(
                source, f"'{name}' is no parameter that can be chosen here; {suggest(key_of(name), known)}"
            )
        shape = np.shape(_held(match[1], instrument, corrections))
        every: list[int | None] = list(range(shape[0])) if shape else [None]
        if match[2] and int(match[2]) not in every:
            raise InputError(source, f"there is no '{name}': '{match[1]}' has {len(every)} value(s), counted from 0")
        items += [(match[1], index) for index in ([int(match[2])] if match[2] else every)]
    if not items:
        raise InputError(source, "no parameter is named")
    return Selection(tuple(dict.fromkeys(items)))


def keys_of(instrument: Instrument) -> list[str]:
    """The keys that mean something for this instrument."""
    own = list(EVERY)
    if instrument.radar is None:
        own = [
            *POINTING,
            *(key for key in RADAR if key.startswith("beamwidth") and instrument.beams.footprint_km is None),
        ]
        own += [key for key in GAIN if key not in ("waveguide_loss_db", "loop_loss_db")]
    return [key for key in own if instrument.scan == CONE or not key.startswith(TURNING)]


def main_keys(instrument: Instrument) -> list[str]:
    """The dozen keys that a study shows by default; of them, only the pointing's if the instrument has no `[radar]`."""
    return [key for key in _MAIN if instrument.radar or key in POINTING]


def with_room_for(corrections: Corrections, names: Iterable[str], instrument: Instrument) -> Corrections:
    """With as many harmonics as these keys and labels need, and a gain for each slice if they name those."""
    orders: dict[str, int] = {}
    for name in names:
        if key_of(name) in keys(shape="slices") and instrument.radar:
            orders[key_of(name)] = instrument.radar.slice_count
        if (match := re.fullmatch(r"(\w+)(?:\[(\d{1,2})\])?", name)) and match[1] in keys(shape="harmonics"):
            needed = min(int(match[2]) + 1, limits.HARMONICS) if match[2] else _FIRST_ORDERS
            orders[match[1]] = max(needed, orders.get(match[1], 0))
    roomy = with_orders(corrections, orders)
    return roomy.expanded(instrument.beam_count)


def decimals_of(label: str) -> int:
    """How many decimals show a fitted value of this key or element: four, or six of a linear sigma0."""
    return 6 if key_of(label) == "sigma0_offset" else 4


def nominal_value(key: str, instrument: Instrument) -> Any:
    """The instrument's own value of this key, or None."""
    return getattr(instrument.beams, key, getattr(instrument.radar, key, None))


def _held(key: str, instrument: Instrument, corrections: Corrections) -> Any:
    return getattr(instrument.radar if key in _RADAR else corrections, key, None)
