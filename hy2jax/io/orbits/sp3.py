"""SP3 precise orbits, versions a to d: fixed columns, positions in km and velocities in dm/s."""

import re

import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.io.level1a import Ephemeris
from hy2jax.io.times import parse_times
from hy2jax.io.timescales import NAT, SECOND

# Each time system as one of hy2jax's scales and the seconds to add. "ccc" is versions a and b, which are in GPS time.
_SYSTEMS = {
    **dict.fromkeys(["GPS", "GAL", "QZS", "IRN", "ccc"], ("GPS", 0)),
    "BDT": ("GPS", 14),
    "TAI": ("TAI", 0),
    "UTC": ("UTC", 0),
    "GLO": ("UTC", -3 * 3600),
}
_INERTIAL = re.compile(r"J2000|EME|ICRF|GCRF|ECI|TEME|TOD|MOD|INERT", re.IGNORECASE)
_EPOCH = re.compile(r"\*\s+(\d{4})\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)(\.\d*)?\s*", re.ASCII)
_LOW_ORBIT = 9e6  # m from the Earth's centre


def parse_sp3(source: str, text: str) -> Ephemeris:
    """The file's one satellite; or, among navigation satellites, its one low orbiter."""
    lines = [line.strip() for line in text.split("\n")]
    first = next(line for line in lines if re.match(r"#[a-d][PV]", line))
    if frame := _INERTIAL.search(first[39:52]):
        raise InputError(source, f"is in the frame {frame[0]}, and an SP3 orbit must be Earth-fixed")
    system = next((line.split()[3:4] for line in lines if line.startswith("%c")), ["ccc"])
    if not system or system[0] not in _SYSTEMS:
        raise InputError(
            source, f"its first %c line states no known time system ({', '.join(list(_SYSTEMS)[:4])}, TAI, UTC, ...)"
        )
    stamps: list[str] = []
    records: dict[str, dict[str, dict[int, list[float]]]] = {}
    for number, line in enumerate(lines, 1):
        if line.startswith("*"):
            if not (epoch := _EPOCH.fullmatch(line)):
                raise InputError(source, f"line {number}: the epoch cannot be read: {line[:80]!r}")
            stamps.append("{}-{}-{}T{}:{:0>2}:{:0>2}{}".format(*epoch.groups("")))
        elif line.startswith(("P", "V")) and stamps:
            records.setdefault(line[1:4], {"P": {}, "V": {}})[line[0]][len(stamps) - 1] = _vector(source, number, line)
        elif stamps and line and not line.startswith(("EP", "EV", "EOF", "/*", "#", "+", "%")):
            raise InputError(source, f"line {number} is no SP3 record: {line[:80]!r}")
    if not any(line.startswith("EOF") for line in lines):
        warn(source, "has no EOF line, so it may be truncated")
    scale, seconds = _SYSTEMS[system[0]]
    time = parse_times(stamps, scale)
    if (time == NAT).any():
        raise InputError(source, f"the epoch {stamps[int((time == NAT).argmax())]} is no date and time")
    chosen = _satellite(source, records)
    position, velocity = (
        np.array([chosen[kind].get(index, [np.nan] * 3) for index in range(len(time))]) * unit
        for kind, unit in (("P", 1e3), ("V", 0.1))
    )
    return Ephemeris(source, time + seconds * SECOND, position, velocity if chosen["V"] else None)


def _vector(source: str, number: int, line: str) -> list[float]:
    """Three fields 14 columns wide, which may touch; or, from a file whose spacing was changed, three words."""
    for fields in ([line[start : start + 14] for start in (4, 18, 32)], line[4:].split()[:3]):
        if len(fields) == 3 and all(re.fullmatch(r" *-?\d{0,8}\.\d{6,12}", field, re.ASCII) for field in fields):
            return [float(field) for field in fields]
    raise InputError(
        source, f"line {number}: a record needs three numbers with six decimals; is it cut short? {line[:80]!r}"
    )


def _satellite(source: str, records: dict[str, dict[str, dict[int, list[float]]]]) -> dict[str, dict[int, list[float]]]:
    radii = {
        name: 1e3 * np.linalg.norm(list(own["P"].values()), axis=1).max() for name, own in records.items() if own["P"]
    }
    low = [name for name, radius in radii.items() if len(radii) == 1 or radius < _LOW_ORBIT]
    if len(low) != 1:
        held = f"the satellites {', '.join(list(radii)[:12])}" if radii else "no position"
        raise InputError(source, f"holds {held}; it must hold exactly one in low orbit")
    return records[low[0]]
