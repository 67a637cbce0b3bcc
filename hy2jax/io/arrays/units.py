"""The units that inputs may be in, however they are spelt."""

import re

import numpy as np

from hy2jax.errors import InputError

_DEGREE = dict.fromkeys(
    ["degree", "degrees", "deg", "degs", "°", "arcdeg", "度", "decimaldegree", "decimaldegrees"], 1.0
)
_DEGREE |= {
    word + side: 1.0 for word in ("degree", "degrees", "deg", "°") for side in ("east", "north", "e", "n", "true")
}
_RADIAN = dict.fromkeys(["rad", "radian", "radians"], 180 / np.pi)
_LENGTH = {
    **dict.fromkeys(["m", "meter", "meters", "metre", "metres"], 1.0),
    **dict.fromkeys(["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1e3),
    "dm": 0.1,
    "cm": 0.01,
    "mm": 1e-3,
    **dict.fromkeys(["centimeter", "centimeters", "centimetre", "centimetres"], 0.01),
    **dict.fromkeys(["millimeter", "millimeters", "millimetre", "millimetres"], 1e-3),
    **dict.fromkeys(["ft", "foot", "feet", "internationalfoot"], 0.3048),
    **dict.fromkeys(["ussurveyfoot", "ussurveyfeet", "ftus", "us-ft", "footus"], 1200 / 3937),
    **dict.fromkeys(["yd", "yard", "yards"], 0.9144),
    **dict.fromkeys(["fathom", "fathoms"], 1.8288),
    **dict.fromkeys(["mi", "mile", "miles"], 1609.344),
}
_PER_SECOND = ["/s", "s-1", ".s-1", "/sec", "/second", "persecond", "second-1", "sec-1"]
UNITS: dict[str, dict[str, float]] = {
    "degree": {**_DEGREE, **_RADIAN, "mrad": 0.18 / np.pi, "arcsec": 1 / 3600},
    "m": _LENGTH,
    "m s-1": {length + per: factor for length, factor in _LENGTH.items() for per in _PER_SECOND}
    | dict.fromkeys(["knot", "knots", "kt", "kts"], 1852 / 3600),
    "Hz": {"hz": 1.0, "hertz": 1.0, "s-1": 1.0, "1/s": 1.0, "khz": 1e3, "mhz": 1e6},
    "dB": {"db": 1.0, "decibel": 1.0, "decibels": 1.0},
}


def unit_factor(source: object, name: object, stated: object, unit: str) -> float:
    """What turns a value in the `stated` unit into `unit`, a key of `UNITS`. An empty statement means `unit`."""
    spelt = re.sub(r"[\s_^*]", "", str(stated if stated is not None else "")).lower()
    if not spelt:
        return 1.0
    if spelt not in UNITS[unit]:
        raise InputError(source, f"'{name}' has the unit '{stated}', which cannot be converted to {unit}")
    return UNITS[unit][spelt]
