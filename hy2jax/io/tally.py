"""How many of a granule's pulses are usable, and why the rest are not."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hy2jax.flags import Flag
from hy2jax.io.level1a import ECHO, REFERENCE, REFERENCE_ANGLES, SERVICEABLE_S, is_located, is_place

_COUNTED = 1 << 20  # flags at a time


@dataclass(frozen=True)
class Tally:
    """A granule's pulses, counted."""

    pulses: int
    usable: int
    reasons: dict[str, int]  # pulses by the name of each flag, the commonest first; one pulse may have several

    @property
    def is_worth_keeping(self) -> bool:
        """Whether some pulse is usable, or the granule is a receiver test: no echo, and some pulse without a fault."""
        internal = self.reasons.get("not_an_echo", 0)
        return bool(self.usable) or (internal == self.pulses and sum(self.reasons.values()) - internal < internal)

    def __str__(self) -> str:
        # Rounded down, so that 100 % means all.
        share = f"{self.usable * 1000 // max(self.pulses, 1) / 10:.1f} % of {self.pulses:,} pulses usable"
        reasons = ", ".join(f"{count:,} {name}" for name, count in list(self.reasons.items())[:4])
        return f"{share} ({reasons})" if reasons else share


class FlagCounter:
    """Counts Level 1B's `quality_flag`, a block at a time."""

    def __init__(self) -> None:
        self._counts = np.zeros(1 << 16, int)

    def add(self, flags: np.ndarray) -> None:
        found = np.bincount(flags.astype(np.uint16))
        self._counts[: len(found)] += found

    @property
    def tally(self) -> Tally:
        counts, seen = self._counts, np.flatnonzero(self._counts)
        return _tally(counts.sum(), counts[0], {bit: counts[seen[seen & bit != 0]].sum() for bit in Flag if bit != 1})


def tally_of_product(dataset: xr.Dataset) -> Tally:
    """By the flags of a Level 1B file that hy2jax wrote."""
    counter = FlagCounter()
    for start in range(0, dataset.sizes["pulse"], _COUNTED):
        counter.add(dataset["quality_flag"][start : start + _COUNTED].values)
    return counter.tally


def tally_of_import(granule: xr.Dataset) -> Tally:
    """By the values that a new Level 1A granule lacks. Processing may find more faults."""
    measured = next(granule[name].values for name in ("slice_power", "sigma0", "signal") if name in granule)
    kind = granule["pulse_type"].values if "pulse_type" in granule else np.full(len(measured), ECHO)
    lacking = ~np.isfinite(measured).all(axis=tuple(range(1, measured.ndim)))
    if "agc_gain" in granule:
        lacking |= ~np.isfinite(granule["agc_gain"].values)
    untimed = np.isnat(granule["time"].values) if "time" in granule else np.zeros_like(lacking)
    if "time" in granule and granule["time"].attrs.get("accuracy_s", 0) > SERVICEABLE_S:  # the angles must time it
        untimed |= np.isnan(sum(granule[name].values for name in REFERENCE_ANGLES if name in granule))
    faults = {
        Flag.NOT_AN_ECHO: kind != ECHO,
        Flag.BAD_TIME: untimed,
        Flag.BAD_BEAM: granule["beam"].values < 0 if "beam" in granule else np.zeros_like(lacking),
        Flag.BAD_AZIMUTH: ~is_place(*(granule[name].values for name in REFERENCE))
        if is_located(granule)
        else np.isnan(granule["antenna_azimuth"].values),
        Flag.BAD_SIGNAL: (lacking & (kind == ECHO)) | (kind < 0),
    }
    usable = np.count_nonzero(~np.logical_or.reduce(list(faults.values())))
    return _tally(len(measured), usable, {flag: where.sum() for flag, where in faults.items()})


def _tally(pulses: Any, usable: Any, reasons: Mapping[Flag, Any]) -> Tally:
    commonest = sorted((flag for flag in reasons if reasons[flag]), key=lambda flag: -reasons[flag])
    return Tally(int(pulses), int(usable), {str(flag.name).lower(): int(reasons[flag]) for flag in commonest})
