"""CCSDS Orbit Mean-Elements Messages, which carry a TLE's elements as JSON, CSV, XML or keywords."""

import re
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field
from sgp4.api import WGS72, Satrec

from hy2jax.errors import InputError
from hy2jax.io.orbits import ccsds
from hy2jax.io.text.dates import FORMS, parse_times
from hy2jax.io.text.settings import Number, Schema, parse_json, validated
from hy2jax.io.text.table import read_table
from hy2jax.io.timescales import DAY, NAT, to_utc

_Angle = Annotated[Number, Field(ge=-360, le=360)]
_FOR_SGP4 = {
    "CENTER_NAME": r"EARTH",
    "REF_FRAME": r"TEME.*",
    "TIME_SYSTEM": r"UTC",
    "MEAN_ELEMENT_THEORY": r"SGP4|SGP ?/ ?SGP4|SGP4 ?/ ?SDP4|SDP4|SGP|TLE",
    "EPHEMERIS_TYPE": r"[0-3](\.0*)?|SGP4",
}
_UNITS = r"(?i)\s*\[(deg|rev/day|1/ER)\]$"
_SGP4_ORIGIN = np.datetime64("1949-12-31", "ns")


class _Elements(Schema):
    model_config = ConfigDict(extra="ignore")
    MEAN_MOTION: Annotated[Number, Field(gt=0.01, lt=20)]  # revolutions a day
    ECCENTRICITY: Annotated[Number, Field(ge=0, lt=1)]
    INCLINATION: Annotated[Number, Field(ge=0, le=180)]
    RA_OF_ASC_NODE: _Angle
    ARG_OF_PERICENTER: _Angle
    MEAN_ANOMALY: _Angle
    BSTAR: Annotated[Number, Field(ge=-1, le=1)]


def is_omm(text: str) -> bool:
    return bool(re.search(r"(?i)CCSDS_OMM_VERS|RA[ _]?OF[ _]?ASC[ _]?NODE", text[:100_000]))


def omm_records(source: str, text: str) -> list[dict[str, str]]:
    """Each element set's values, as text, by keyword. Empty ones are left out."""
    records: Any
    if ccsds.is_xml(text):
        records = map(ccsds.xml_values, ccsds.xml_segments(source, text))
    elif re.match(r"\s*(\[\s*)?\{", text):
        content = parse_json(text, source)
        records = content if isinstance(content, list) else [content]
        if not all(isinstance(record, dict) for record in records):
            raise InputError(source, "must hold one OMM object, or a list of them")
    elif re.search(r"(?im)^[ \t]*(CCSDS_OMM_VERS|RA_OF_ASC_NODE)[ \t]*=", text[:100_000]):
        records = _from_keywords(source, text)
    else:
        records = _from_table(source, text)
    return [
        {key.strip().upper(): str(value).strip() for key, value in record.items() if value not in (None, "")}
        for record in records
    ]


def catalogue_number(record: dict[str, str]) -> int:
    """The satellite's number, or 0 if none is given."""
    digits = re.fullmatch(r"(\d{1,9})(\.0*)?", record.get("NORAD_CAT_ID", ""), re.ASCII)
    return int(digits[1]) if digits else 0


def omm_elements(source: str, record: dict[str, str]) -> Satrec:
    """One record, ready for SGP4. Mean elements of any other theory are refused, for they would be kilometres off."""
    for key, expected in _FOR_SGP4.items():
        if key in record and not re.fullmatch(expected, record[key].upper()):
            raise InputError(source, f"has {key} = {record[key][:40]}; only an OMM for SGP4, in TEME and UTC, is read")
    mean = validated(_Elements, {key: re.sub(_UNITS, "", value) for key, value in record.items()}, source)
    epoch = parse_times([record.get("EPOCH", "")])
    if epoch[0] == NAT or not re.search(r"\d:\d\d:\d\d|T\d{6}", record["EPOCH"]):  # a spreadsheet drops the seconds
        raise InputError(source, f"EPOCH = '{record.get('EPOCH', '')[:60]}' is no time to the second; {FORMS}")
    days = int((to_utc(epoch)[0] - _SGP4_ORIGIN).astype(np.int64)) / DAY
    angles = np.radians([mean.ARG_OF_PERICENTER, mean.INCLINATION, mean.MEAN_ANOMALY])
    motion, node = mean.MEAN_MOTION * 2 * np.pi / 1440, np.radians(mean.RA_OF_ASC_NODE)
    number = catalogue_number(record) if catalogue_number(record) < 340_000 else 0  # as far as a TLE can count
    elements = Satrec()
    elements.sgp4init(WGS72, "i", number, days, mean.BSTAR, 0.0, 0.0, mean.ECCENTRICITY, *angles, motion, node)
    if elements.error:
        raise InputError(source, "the OMM describes no orbit")
    return elements


def _from_keywords(source: str, text: str) -> list[dict[str, str]]:
    """A new record starts at a message's first line, or where its satellite is named again."""
    records: list[dict[str, str]] = [{}]
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if ccsds.is_comment(line) or not (pair := ccsds.keyword(line)):
            continue
        if pair[0] in ("CCSDS_OMM_VERS", "OBJECT_NAME") and "EPOCH" in records[-1]:
            records.append({})
        if records[-1].setdefault(*pair) != pair[1]:
            raise InputError(source, f"line {number}: {pair[0]} is given twice, with different values")
    return records


def _from_table(source: str, text: str) -> list[dict[str, str]]:
    keys = ("OBJECT_NAME", "NORAD_CAT_ID", "EPOCH", *_FOR_SGP4, *_Elements.model_fields)
    table = read_table(source, dict.fromkeys((*keys, "OBJECT_ID", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"), ()), text)
    columns: dict[str, Any] = dict(table.cells)
    for key in _Elements.model_fields.keys() & columns.keys():
        columns[key] = table.numbers(key).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
