"""CCSDS Orbit Ephemeris Messages (502.0-B), in keyword or XML form: km and km/s, in one or more segments."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from defusedxml import ElementTree

from hy2jax.errors import InputError
from hy2jax.io.level1a import Ephemeris
from hy2jax.io.times import FORMS, parse_times
from hy2jax.io.timescales import NAT, SECOND

_SYSTEMS = {"UTC": ("UTC", 0), "GPS": ("GPS", 0), "TAI": ("TAI", 0), "TT": ("TAI", round(-32.184 * SECOND))}
_EARTH_FIXED = re.compile(r"ITRF.*|ITRS|IGS\d*|IGB\d*|GRC|TDR|EFG|ECEF|ECF|WGS-?84|CGCS-?2000")
_STATE = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


@dataclass
class _Segment:
    about: dict[str, str] = field(default_factory=dict)
    rows: list[tuple[str, list[str]]] = field(default_factory=list)  # where each is in the file, and its fields


def parse_oem(source: str, text: str) -> Ephemeris:
    """All segments, each cut to its useable span. Where two overlap, the later one is used."""
    segments = _from_xml(source, text) if text.lstrip().startswith("<") else _from_keywords(source, text)
    if not any(segment.rows for segment in segments):
        raise InputError(source, "holds no state vector")
    objects = {segment.about.get("OBJECT_ID") or segment.about.get("OBJECT_NAME") for segment in segments}
    if len(objects) > 1:
        raise InputError(source, f"holds several objects ({', '.join(sorted(map(str, objects)))}); it must hold one")
    time, state = np.zeros(0, np.int64), np.zeros((0, 6))
    for own_time, own_state in sorted(
        (_states(source, part) for part in segments if part.rows), key=lambda part: part[0].min()
    ):
        earlier = time < own_time.min()
        time, state = np.concatenate([time[earlier], own_time]), np.concatenate([state[earlier], own_state])
    return Ephemeris(source, time, state[:, :3] * 1e3, state[:, 3:] * 1e3)


def _states(source: str, segment: _Segment) -> tuple[np.ndarray, np.ndarray]:
    about = {key: value.upper() for key, value in segment.about.items()}
    for key in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM"):
        if key not in about:
            raise InputError(source, f"a segment does not state its {key}")
    if about["CENTER_NAME"] != "EARTH":
        raise InputError(source, f"is centred on {about['CENTER_NAME']}, not on the Earth")
    if not _EARTH_FIXED.fullmatch(about["REF_FRAME"]):
        raise InputError(
            source,
            f"is in the frame {about['REF_FRAME']}, which is inertial or unknown. Converting it to a metre takes Earth "
            "orientation data that hy2jax does not have; export the orbit in an Earth-fixed frame (ITRF)",
        )
    if about["TIME_SYSTEM"] not in _SYSTEMS:
        raise InputError(source, f"has the TIME_SYSTEM {about['TIME_SYSTEM']}; it must be one of {', '.join(_SYSTEMS)}")
    scale, shift = _SYSTEMS[about["TIME_SYSTEM"]]
    time = parse_times((fields[0].removesuffix("Z") for _, fields in segment.rows), scale)
    state = np.empty((len(time), 6))
    for index, (place, fields) in enumerate(segment.rows):
        try:
            if len(fields) not in (7, 10) or time[index] == NAT:
                raise ValueError(f"it needs a time and 6 or 9 numbers; {FORMS}")
            state[index] = [float(word.upper().replace("D", "E")) for word in fields[1:7]]
        except ValueError as error:
            raise InputError(source, f"{place}: {' '.join(fields)[:120]!r} is no state vector ({error})") from error
    useable = np.ones(len(time), bool)
    for key, keeps in (("USEABLE_START_TIME", np.greater_equal), ("USEABLE_STOP_TIME", np.less_equal)):
        if key in about:
            (bound,) = parse_times([about[key].removesuffix("Z")], scale)
            if bound == NAT or not (useable := useable & keeps(time, bound)).any():
                raise InputError(source, f"{key} = {about[key]} is no time, or leaves no state vector")
    return time[useable] + shift, np.clip(state[useable], -1e30, 1e30)


def _from_keywords(source: str, text: str) -> list[_Segment]:
    segments: list[_Segment] = []
    section = "header"
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        word = line.upper()
        if not line or word.startswith(("COMMENT", "#")):
            continue
        if word == "META_START":
            segments.append(_Segment())
            section = "meta"
        elif word in ("META_STOP", "COVARIANCE_STOP") and segments:
            section = "data"
        elif word == "COVARIANCE_START":
            section = "covariance"
        elif section == "meta":
            key, equals, value = line.partition("=")
            if not equals:
                raise InputError(source, f"line {number}: expected KEY = VALUE or META_STOP, not {line[:80]!r}")
            segments[-1].about[key.strip().upper()] = value.strip()
        elif section == "data":
            segments[-1].rows.append((f"line {number}", re.sub(r"^(\d{4}-[\d-]+) +(?=\d\d?:)", r"\1T", line).split()))
    return segments


def _from_xml(source: str, text: str) -> list[_Segment]:
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(source, f"is not well-formed XML: {error}") from error

    def children(element: Any) -> dict[str, str]:
        return {child.tag.rpartition("}")[2]: (child.text or "").strip() for child in element}

    segments = []
    for element in root.findall(".//{*}segment"):
        about = element.find("{*}metadata")
        states = [children(state) for state in element.findall(".//{*}stateVector")]
        rows = [(f"state vector {n}", [state.get(key, "") for key in _STATE]) for n, state in enumerate(states, 1)]
        units = {part.get("units", "km") for part in element.findall(".//{*}stateVector/*")} - {"km", "km/s", "km/s**2"}
        if units:
            raise InputError(source, f"states the unit '{units.pop()}'; an OEM is in km and km/s")
        segments.append(_Segment({} if about is None else children(about), rows))
    return segments
