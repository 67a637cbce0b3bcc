"""CCSDS Orbit Ephemeris Messages (502.0-B), in keyword or XML form: km and km/s, in one or more segments."""

import re
from dataclasses import dataclass, field

import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.level1a import Ephemeris
from hy2jax.io.orbits import ccsds
from hy2jax.io.orbits.frames import check_orientation, earth_fixed, frame_named
from hy2jax.io.orbits.published import PublishedOrbit, Segment, check_system, system_times
from hy2jax.io.text.dates import FORMS, with_joined_times
from hy2jax.io.timescales import NAT

_STATE = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


@dataclass
class _Block:
    """A segment as it is written."""

    about: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[str, list[str]]] = field(default_factory=list)  # where each is in the file, and its fields


def parse_oem(source: str, text: str) -> PublishedOrbit:
    """All segments, Earth-fixed, each with its useable span."""
    blocks = _from_xml(source, text) if ccsds.is_xml(text) else _from_keywords(source, text)
    if not (blocks := [block for block in blocks if block.rows]):
        raise InputError(source, "holds no state vector")
    objects = {(block.about.get("OBJECT_ID") or block.about.get("OBJECT_NAME", "")).upper() for block in blocks}
    if len(objects) > 1:
        raise InputError(source, f"holds several objects ({', '.join(sorted(objects))}); it must hold one")
    segments, frames = zip(*(_segment(source, block) for block in blocks), strict=True)
    time, position, velocity = (
        np.concatenate([getattr(segment.fixes, name) for segment in segments])
        for name in ("time", "position", "velocity")
    )
    if set(frames) != {"ITRF"}:
        check_orientation(source, time)
    whole = len(segments) == 1 and segments[0][1:] == (time.min(), time.max())
    name = blocks[0].about.get("OBJECT_NAME", "")
    return PublishedOrbit(
        source, time, position, velocity, name, () if whole else segments, pseudo_fixed=set(frames) == {"GTOD"}
    )


def _segment(source: str, block: _Block) -> tuple[Segment, str]:
    """A segment, and the frame that it was in."""
    about = {key: value.upper() for key, value in block.about.items() if value}
    for key in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM"):
        if key not in about:
            raise InputError(source, f"a segment does not state its {key}")
    if about["CENTER_NAME"] != "EARTH":
        raise InputError(source, f"is centred on {about['CENTER_NAME']}, not on the Earth")
    frame = frame_named(source, about["REF_FRAME"], "REF_FRAME_EPOCH" in about)
    check_system(source, system := about["TIME_SYSTEM"])

    def moment(key: str) -> int | None:
        text = about.get(key) or about.get(key.replace("USEABLE", "USABLE"))
        if text and (stated := system_times([text], system)[0]) == NAT:
            raise InputError(source, f"{key} = {text[:60]} is no time; {FORMS}")
        return int(stated) if text else None

    time = system_times([fields[0] for _, fields in block.rows], system)
    frame_epoch = moment("REF_FRAME_EPOCH") if frame in ("TEME", "TOD", "MOD") else None
    state = earth_fixed(frame, time, _states(source, block, time) * 1e3, frame_epoch)
    first, last = int(time.min()), int(time.max())
    start, stop = max(first, moment("USEABLE_START_TIME") or first), min(last, moment("USEABLE_STOP_TIME") or last)
    if start > stop:
        raise InputError(source, "a segment's USEABLE_START_TIME and USEABLE_STOP_TIME leave none of it")
    return Segment(Ephemeris(source, time, state[:, :3], state[:, 3:]), start, stop), frame


def _states(source: str, block: _Block, time: np.ndarray) -> np.ndarray:
    state = np.empty((len(time), 6))
    for index, (line, fields) in enumerate(block.rows):
        try:
            if len(fields) not in (7, 10) or time[index] == NAT:
                raise ValueError(f"it needs a time and 6 or 9 numbers; {FORMS}")
            state[index] = [float(word.upper().replace("D", "E")) for word in fields[1:7]]
        except ValueError as error:
            raise InputError(source, f"{line}: {' '.join(fields)[:120]!r} is no state vector ({error})") from error
    return np.clip(state, -1e30, 1e30)


def _from_keywords(source: str, text: str) -> list[_Block]:
    blocks: list[_Block] = []
    section = "header"
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        word = line.upper()
        if ccsds.is_comment(line):
            continue
        if word == "META_START":
            blocks.append(_Block())
            section = "meta"
        elif word in ("META_STOP", "COVARIANCE_STOP") and blocks:
            section = "data"
        elif word.startswith(("COVARIANCE_START", "CCSDS_OEM_VERS")):  # the latter where files were joined
            section = "header"
        elif section == "meta":
            if not (pair := ccsds.keyword(line)):
                raise InputError(source, f"line {number}: expected KEY = VALUE or META_STOP, not {line[:80]!r}")
            if blocks[-1].about.setdefault(*pair) != pair[1]:
                raise InputError(source, f"line {number}: {pair[0]} is given twice, with different values")
        elif section == "data":
            blocks[-1].rows.append((f"line {number}", with_joined_times(line).split()))
    return blocks


def _from_xml(source: str, text: str) -> list[_Block]:
    blocks = []
    for element in ccsds.xml_segments(source, text):
        about = element.find("METADATA")
        states = map(ccsds.xml_values, element.iter("STATEVECTOR"))
        rows = [(f"state vector {n}", [state.get(key, "") for key in _STATE]) for n, state in enumerate(states, 1)]
        for unit in {part.get("units", "km") for part in element.findall(".//STATEVECTOR/*")}:
            if not re.fullmatch(r"(?i)\s*km(/s(\*\*2)?)?\s*", unit):
                raise InputError(source, f"states the unit '{unit}'; an OEM is in km and km/s")
        blocks.append(_Block({} if about is None else ccsds.xml_values(about), rows))
    return blocks
