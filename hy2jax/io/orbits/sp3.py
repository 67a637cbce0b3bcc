"""SP3 precise orbits, versions a to d: fixed columns, positions in km and velocities in dm/s."""

import re

import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.io.level1a import Ephemeris
from hy2jax.io.orbits.frames import check_orientation, earth_fixed, frame_named
from hy2jax.io.orbits.published import PublishedOrbit, check_system, system_times
from hy2jax.io.timescales import NAT, SECOND

FIRST_LINE = re.compile(r"^[ \t]*#[a-d][PV ][ \d]\d{3}\s+\d", re.MULTILINE)
_INERTIAL = re.compile(r"J2000|J2K|EME\w*|[IG]CR[FS]|ECI|TEME|G?TOD|MOD|INERT", re.IGNORECASE)
_EPOCH = re.compile(r"\*\s+(\d{4})\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d\d?)\s+(\d{0,2})(\.\d*)?\s*", re.ASCII)
_LOW_ORBIT = 9e6  # m from the Earth's centre
_Records = dict[str, dict[int, list[float]]]  # a satellite's "P" and "V" vectors, by epoch


def parse_sp3(source: str, text: str) -> Ephemeris:
    """The file's one satellite; or, among navigation satellites, its one low orbiter.

    Of files that were joined, each is read in its own time system and frame. Where two overlap, the later is used.
    """
    lines = [line.strip().lstrip("\ufeff\x1a") for line in re.sub(r"EOF *(?=#[a-d])", "EOF\n", text).split("\n")]
    starts = [at for at, line in enumerate(lines) if FIRST_LINE.match(line)]
    if not starts:
        raise InputError(source, "has no SP3 header")
    bounds = zip(starts, [*starts[1:], len(lines)], strict=True)
    parts = [_part(source, lines[start:stop], start + 1) for start, stop in bounds]
    if len(names := {name for name, *_ in parts}) > 1:
        raise InputError(source, f"joins the files of several satellites ({', '.join(sorted(names))})")
    time, state = np.zeros(0, np.int64), np.zeros((0, 6))
    for _, own_time, own_state, _ in sorted(parts, key=lambda part: part[1].min()):
        kept = (time < own_time.min()) | (time > own_time.max())
        time, state = np.concatenate([time[kept], own_time]), np.concatenate([state[kept], own_state])
    velocity = None if np.isnan(state[:, 3:]).all() else state[:, 3:]
    return PublishedOrbit(source, time, state[:, :3], velocity, pseudo_fixed={part[3] for part in parts} == {"GTOD"})


def _part(source: str, lines: list[str], first_number: int) -> tuple[str, np.ndarray, np.ndarray, str]:
    """One file's satellite; the times and Earth-fixed states at which it is present; and the frame they were in."""
    stated = next((line.split()[3:4] for line in lines if line.startswith("%c")), ["ccc"])
    system = "".join(stated).upper().replace("CCC", "GPS")  # versions a and b state none
    check_system(source, system)
    epochs, records = _records(source, lines, first_number)
    if not any(line.upper().startswith("EOF") for line in lines):
        warn(source, "has no EOF line, so it may be truncated")
    name = _satellite(source, records)
    present = [index for index, position in records[name]["P"].items() if any(position)]
    time = _times(source, [epochs[index] for index in present], system)
    state = np.array([records[name]["P"][at] + records[name]["V"].get(at, [np.nan] * 3) for at in present])
    state *= [1e3] * 3 + [0.1] * 3
    frame = "ITRF"
    if named := _INERTIAL.search(" ".join(lines[0][3:].split()[7:])[:12]):
        check_orientation(source, time)
        frame = frame_named(source, re.sub(r"(?i)^EME.*", "EME2000", named[0]))
    return name, time, earth_fixed(frame, time, state), frame


def _times(source: str, epochs: list[tuple[str, ...]], system: str) -> np.ndarray:
    """Programs that round a time write minute 60 or second 60, so both are counted on from the minute before."""
    minutes = np.array([int(epoch[4]) for epoch in epochs])
    seconds = np.array([float(f"0{epoch[5]}{epoch[6]}") for epoch in epochs])
    starts = ["{}-{}-{}T{}".format(*epoch) + f":{min(int(epoch[4]), 59):02}" for epoch in epochs]
    time = system_times(starts, system)
    if (wrong := (time == NAT) | (minutes > 60) | (seconds >= 61)).any():
        raise InputError(source, f"the epoch {' '.join(epochs[int(wrong.argmax())][:6])} is no date and time")
    return time + np.rint((60 * (minutes == 60) + seconds) * SECOND).astype(np.int64)


def _records(source: str, lines: list[str], first_number: int) -> tuple[list[tuple[str, ...]], dict[str, _Records]]:
    stamps: list[tuple[str, ...]] = []
    records: dict[str, _Records] = {}
    for number, line in enumerate(lines, first_number):
        if line.startswith("*"):
            if not (epoch := _EPOCH.fullmatch(line)):
                raise InputError(source, f"line {number}: the epoch cannot be read: {line[:80]!r}")
            stamps.append(epoch.groups(""))
        elif line.startswith(("P", "V")) and stamps:
            records.setdefault(line[1:4], {"P": {}, "V": {}})[line[0]][len(stamps) - 1] = _vector(source, number, line)
        elif stamps and line and not line.startswith(("EP", "EV", "EOF", "/*", "#", "+", "%")):
            raise InputError(source, f"line {number} is no SP3 record: {line[:80]!r}")
    return stamps, records


def _vector(source: str, number: int, line: str) -> list[float]:
    """Three fields 14 columns wide, which may touch; or, from a file whose spacing was changed, three words."""
    for fields in ([line[start : start + 14] for start in (4, 18, 32)], line[4:].split()[:3]):
        if len(fields) == 3 and all(re.fullmatch(r" *-?\d{0,8}\.\d{6,12}", field, re.ASCII) for field in fields):
            return [float(field) for field in fields]
    raise InputError(
        source, f"line {number}: a record needs three numbers with six decimals; is it cut short? {line[:80]!r}"
    )


def _satellite(source: str, records: dict[str, _Records]) -> str:
    """A position of zeros means that the satellite is absent at that epoch."""
    lengths = {
        name: np.linalg.norm(np.reshape(list(own["P"].values()), (-1, 3)), axis=1) for name, own in records.items()
    }
    radii = {name: 1e3 * np.median(length[length > 0]) for name, length in lengths.items() if length.any()}
    low = [name for name, radius in radii.items() if len(radii) == 1 or radius < _LOW_ORBIT]
    if len(low) != 1:
        held = f"the satellites {', '.join(list(radii)[:12])}" if radii else "no position"
        raise InputError(source, f"holds {held}; it must hold exactly one in low orbit")
    return low[0]
