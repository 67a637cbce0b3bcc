"""What an orbit file says beyond its fixes: whose they are, which belong together, and their time system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import erfa
import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.io.level1a import Ephemeris
from hy2jax.io.orbits.frames import TT_MINUS_TAI, orientation, polar_motion
from hy2jax.io.text.dates import parse_times
from hy2jax.io.timescales import NAT, SECOND, julian_dates

# Each time system as one of hy2jax's scales and the nanoseconds to add. TDB and UT1 then need a small varying term.
_SYSTEMS = {
    "UTC": ("UTC", 0),
    "GLO": ("UTC", 0),
    **dict.fromkeys(["GPS", "GAL", "QZS", "IRN"], ("GPS", 0)),
    "BDT": ("GPS", 14 * SECOND),
    **dict.fromkeys(["TAI", "UT1"], ("TAI", 0)),
    **dict.fromkeys(["TT", "TDB"], ("TAI", -TT_MINUS_TAI)),
}


class Segment(NamedTuple):
    """Fixes that are interpolated together, and the TAI times between which the result may be used."""

    fixes: Ephemeris
    start: int
    stop: int


@dataclass(frozen=True)
class PublishedOrbit(Ephemeris):
    """An orbit from a file. Where it has segments, they are what counts, and the plain fixes only stand for them."""

    satellite: str = ""
    segments: tuple[Segment, ...] = ()
    accuracy_m: float = 0.0
    caveat: str = ""  # for the user, if the orbit is used
    pseudo_fixed: bool = False  # given in GTOD, and so converted by polar motion alone


def as_written(orbit: PublishedOrbit) -> PublishedOrbit:
    """A pseudo-Earth-fixed orbit with the file's own numbers, which is right if they were ITRF under another name."""

    def turned_back(fixes: Ephemeris) -> dict[str, Any]:
        wobble = polar_motion(fixes.time)
        vectors = {"position": fixes.position, "velocity": fixes.velocity}
        return {name: erfa.trxp(wobble, values) for name, values in vectors.items() if values is not None}

    segments = tuple(part._replace(fixes=replace(part.fixes, **turned_back(part.fixes))) for part in orbit.segments)
    return replace(orbit, segments=segments, pseudo_fixed=False, **turned_back(orbit))


def check_system(source: str, system: str) -> None:
    """Refuse a time system that cannot be converted, and warn of one that is read in two ways."""
    if system not in _SYSTEMS:
        raise InputError(source, f"has the time system '{system[:40]}'; it must be one of {', '.join(_SYSTEMS)}")
    if system == "GLO":
        warn(source, "its time system GLO is taken as UTC, as RINEX defines it; some programs mean UTC + 3 hours")


def system_times(texts: Sequence[str], system: str) -> np.ndarray:
    """TAI nanoseconds of times written in one of the orbit formats' systems, with `NAT` for any other text."""
    scale, shift = _SYSTEMS[system]
    time = parse_times((text.rstrip("Zz") for text in texts), scale)  # in CCSDS messages Z only ends the time
    known = time != NAT
    time[known] += shift
    if system == "TDB":
        time[known] -= np.rint(erfa.dtdb(*julian_dates(time[known]), 0, 0, 0, 0) * SECOND).astype(np.int64)
    if system == "UT1":
        time[known] -= np.rint(orientation(time[known])[0] * SECOND).astype(np.int64)
    return time
