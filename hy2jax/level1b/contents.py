"""Which variables a Level 1B product is to hold, and which inputs those need."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hy2jax.errors import InputError, suggest
from hy2jax.io.level1a import Level1A
from hy2jax.io.outputs.level1b import BY_SLICE, FIELDS

ALWAYS = ("time", "beam", "quality_flag")
COPIED = ("time", "beam", "polarization", "pulse_type", "mode", "antenna_azimuth", "signal")  # from Level 1A
UNCERTAINTY = ("sigma0_uncertainty_db", "position_uncertainty")
_TELEMETRY = (
    *("kp_a", "kp_b", "kp_c", "attenuation_db", "first_slice", "total_power", "calibration_power", "noise_power"),
    *BY_SLICE,
)
_WITHOUT_SIGNAL = (
    *("time", "beam", "polarization", "pulse_type", "mode", "antenna_azimuth", "latitude", "longitude", "height"),
    *("incidence_angle", "azimuth_angle", "slant_range", "subsatellite_latitude", "subsatellite_longitude"),
    *("land_fraction", "position_uncertainty"),
)


@dataclass(frozen=True)
class Contents:
    """What the user asked of Level 1B. `contents_of` checks and makes one."""

    named: frozenset[str] | None = None  # None for every variable that the granule can give
    slices: bool = False
    uncertainty: bool = False

    @property
    def needs_signal(self) -> bool:
        """Whether the receiver's measurements must be read and screened. Naming `quality_flag` asks for that."""
        return self.named is None or not self.named <= set(_WITHOUT_SIGNAL)

    @property
    def needs_land(self) -> bool:
        return self.named is None or any(name.endswith("land_fraction") for name in self.named)

    def available(self, data: Level1A) -> list[str]:
        """Every variable that this granule gives with these options, in the format's order."""
        absent = {*(() if data.slice_count else _TELEMETRY), *(() if self.uncertainty else UNCERTAINTY)}
        absent |= {*(() if self.slices else BY_SLICE), *(["signal"] if data.signal is None else ())}
        return [name for name in FIELDS if name not in absent]

    def chosen(self, data: Level1A) -> list[str]:
        """The variables of this granule's product, in the format's order. One that it cannot give is refused."""
        available, held = self.available(data), "signal" if data.sigma0 is None else "sigma0"
        measured = f"holds a measured '{held}' and no 'slice_power', so it has no"
        lacking = sorted((self.named or set()) - set(available))
        if "signal" in lacking:
            raise InputError(data.source, "has no 'signal'; omit it from --variables")
        if lacking:
            raise InputError(data.source, f"{measured} '{lacking[0]}'; omit it from --variables")
        if self.slices and not data.slice_count:
            raise InputError(data.source, f"{measured} slices; omit --slices")
        return [name for name in available if self.named is None or name in self.named or name in ALWAYS]


EVERYTHING = Contents()


def contents_of(variables: str | Iterable[str] | None, slices: bool, uncertainty: Any) -> Contents:
    """Check the options of `process` that choose its variables.

    Naming a slice's variable implies `slices`. Where `variables` names none of those that `slices` or `uncertainty`
    adds, the option adds them all.
    """
    if variables is None:
        return Contents(None, bool(slices), uncertainty is not None)
    words = [variables] if isinstance(variables, str) or not isinstance(variables, Iterable) else variables
    named = {name.strip() for word in words for name in str(word).split(",")} - {""}
    if not named:
        raise InputError("variables", "names no variable; give some, such as latitude,longitude")
    for name in sorted(named):
        if name not in FIELDS:
            raise InputError("variables", f"Level 1B has no '{name}'; {suggest(name, FIELDS)}")
        if name in UNCERTAINTY and uncertainty is None:
            raise InputError("variables", f"'{name}' needs --uncertainty, with a fit or a table of tolerances")
    for group, is_asked in ((BY_SLICE, slices), (UNCERTAINTY, uncertainty is not None)):
        if is_asked and named.isdisjoint(group):
            named.update(group)
    return Contents(frozenset(named), not named.isdisjoint(BY_SLICE), uncertainty is not None)
