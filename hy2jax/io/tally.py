"""How many of a granule's pulses are usable, and why the rest are not."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hy2jax.flags import Flag
from hy2jax.io.level1a import ECHO

_COUNTED = 1 << 20  # flags at a time


@dataclass(frozen=True)
class Tally:
    """A granule's pulses, counted."""

    pulses: int
    usable: int
    reasons: dict[str, int]  # pulses by the name of each flag, the commonest first; one pulse may have several

    def __str__(self) -> str:
        # Rounded down, so that 100 % means all.
        share = f"{self.usable * 1000 // max(self.pulses, 1) / 10:.1f} % of {self.pulses:,} pulses usable"
        reasons = ", ".join(f"{count:,} {name}" for name, count in list(self.reasons.items())[:4])
        return f"{share} ({reasons})" if reasons else share


def tally_of_product(path: Path) -> Tally:
    """By the flags of a Level 1B file that hy2jax wrote."""
    counts = np.zeros(1 << 16, int)
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        flags = file["quality_flag"]
        for start in range(0, len(flags), _COUNTED):
            counts += np.bincount(flags[start : start + _COUNTED].astype(np.uint16), minlength=len(counts))
    seen = np.flatnonzero(counts)
    return _tally(counts.sum(), counts[0], {flag: counts[seen[seen & flag != 0]].sum() for flag in Flag if flag != 1})


def tally_of_import(granule: xr.Dataset) -> Tally:
    """By the values that a new Level 1A granule lacks. Processing may find more faults."""
    measured = next(granule[name].values for name in ("slice_power", "sigma0", "signal") if name in granule)
    kind = granule["pulse_type"].values if "pulse_type" in granule else np.full(len(measured), ECHO)
    lacking = ~np.isfinite(measured).all(axis=tuple(range(1, measured.ndim)))
    if "agc_gain" in granule:
        lacking |= ~np.isfinite(granule["agc_gain"].values)
    faults = {
        Flag.NOT_AN_ECHO: kind != ECHO,
        Flag.BAD_TIME: np.isnat(granule["time"].values),
        Flag.BAD_BEAM: granule["beam"].values < 0,
        Flag.BAD_AZIMUTH: np.isnan(granule["antenna_azimuth"].values),
        Flag.BAD_SIGNAL: (lacking & (kind == ECHO)) | (kind < 0),
    }
    usable = np.count_nonzero(~np.logical_or.reduce(list(faults.values())))
    return _tally(len(measured), usable, {flag: where.sum() for flag, where in faults.items()})


def _tally(pulses: Any, usable: Any, reasons: Mapping[Flag, Any]) -> Tally:
    commonest = sorted((flag for flag in reasons if reasons[flag]), key=lambda flag: -reasons[flag])
    return Tally(int(pulses), int(usable), {str(flag.name).lower(): int(reasons[flag]) for flag in commonest})
