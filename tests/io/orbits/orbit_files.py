"""One orbit, written in each of the formats."""

import json
from pathlib import Path

import numpy as np
from support import at, measured, polar_orbit, scanner

import hy2jax

CASES = Path(__file__).parent / "cases"
SECONDS = np.linspace(3, 500, 40)
FIXES = np.arange(-600, 1201, 60.0)
POSITION = polar_orbit(FIXES)
VELOCITY = (polar_orbit(FIXES + 0.01) - polar_orbit(FIXES - 0.01)) / 0.02


def stamps(ahead=0):
    return [str(stamp)[:23] for stamp in at(FIXES + ahead)]


def sp3(system="GPS", ahead=18):
    lines = [
        "#dV2024  3  1 11 50 18.00000000      31 ORBIT IGS20 FIT  TST",
        f"%c M  cc {system} ccc cccc",
        "/* a comment",
    ]
    for stamp, position, velocity in zip(at(FIXES + ahead).astype("M8[s]").tolist(), POSITION, VELOCITY, strict=True):
        lines.append(
            f"*  {stamp.year} {stamp.month:2} {stamp.day:2} {stamp.hour:2} {stamp.minute:2} {stamp.second:11.8f}"
        )
        for name, values in (("PG01", position * 3.6e-3), ("PL46", position / 1e3), ("VL46", velocity * 10)):
            lines.append(name + "".join(f"{value:14.6f}" for value in values) + " 999999.999999")
    return "\n".join([*lines, "EOF", ""])


def oem(frame="ITRF2014"):
    rows = [
        f"{stamp} " + " ".join(f"{value / 1e3:.9f}" for value in (*r, *v))
        for stamp, r, v in zip(stamps(37), POSITION, VELOCITY, strict=True)
    ]
    meta = (
        f"META_START\nOBJECT_ID = 1\nCENTER_NAME = EARTH\nREF_FRAME = {frame}\nTIME_SYSTEM = TAI\nMETA_STOP\nCOMMENT x"
    )
    covariance = "COVARIANCE_START\nEPOCH = 2024-03-01T12:00:00\n1.0\nCOVARIANCE_STOP"
    return "\n".join(["CCSDS_OEM_VERS = 2.0", meta, *rows[:15], covariance, meta, *rows[14:], ""])


def oem_xml():
    names = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
    rows = [(stamp, *r / 1e3, *v / 1e3) for stamp, r, v in zip(stamps(), POSITION, VELOCITY, strict=True)]
    states = "\n".join(
        "<stateVector>" + "".join(f"<{n}>{v}</{n}>" for n, v in zip(names, row, strict=True)) + "</stateVector>"
        for row in rows
    )
    meta = "<CENTER_NAME>EARTH</CENTER_NAME><REF_FRAME>ITRF-97</REF_FRAME><TIME_SYSTEM>UTC</TIME_SYSTEM>"
    segment = f"<segment><metadata>{meta}</metadata><data>{states}</data></segment>"
    return f'<?xml version="1.0"?>\n<oem><body>{segment}</body></oem>'


def table(header="time,x,y,z", columns=POSITION, times=None):
    rows = (
        ",".join([str(time), *(f"{value:.11f}" for value in row)])
        for time, row in zip(stamps() if times is None else times, columns, strict=True)
    )
    return "\n".join([header, *rows, ""])


def cells(tmp_path, content=None, option="ephemeris", order="213", granule=None, **options):
    if content is not None:
        options[option] = tmp_path / "轨道 file.txt"
        options[option].write_bytes(content if isinstance(content, bytes) else content.encode())
    granule = measured(SECONDS, 9 * SECONDS % 360) if granule is None else granule
    return hy2jax.process(granule, scanner(tmp_path, order=order), **options)


def message(segments):
    """An OEM of (keywords, datetime64 times, states in metres) segments."""
    lines = ["CCSDS_OEM_VERS = 2.0"]
    for keywords, times, states in segments:
        about = {"CENTER_NAME": "EARTH", "REF_FRAME": "ITRF2020", "TIME_SYSTEM": "UTC"} | keywords
        lines += ["META_START", *(f"{key} = {value}" for key, value in about.items()), "META_STOP"]
        for time, row in zip(times, states, strict=True):
            lines.append(" ".join([str(time), *(f"{value / 1e3:.9f}" for value in row)]))
    return "\n".join([*lines, ""])


def omm_forms(record):
    """One OMM record, after another satellite's, in each encoding."""
    records = [record | {"OBJECT_NAME": "OTHER", "NORAD_CAT_ID": 123456789, "MEAN_ANOMALY": 10}, record]
    tags = ["".join(f"<{key}>{value}</{key}>\n" for key, value in item.items()) for item in records]
    lines = ["".join(f"{key} = {value}\n" for key, value in item.items()) for item in records]
    return {
        "json": json.dumps([{key: str(value) for key, value in item.items()} for item in records], indent=1),
        "csv": "".join(",".join(map(str, row)) + "\n" for row in (record, *(item.values() for item in records))),
        "xml": '<?xml version="1.0" encoding="UTF-8"?>\n<ndm xmlns="urn:ccsds:schema:ndmxml">\n'
        + "".join(f"<omm><body><segment><data>\n{inner}</data></segment></body></omm>\n" for inner in tags)
        + "</ndm>\n",
        "kvn": "".join(f"CCSDS_OMM_VERS = 2.0\n{inner}" for inner in lines).replace("99.3359", "99.3359 [deg]"),
    }
