"""Mean elements, as two lines or an OMM, propagated by SGP4 into the Earth-fixed frame."""

from collections.abc import Iterator
from typing import Any

import erfa
import numpy as np
from sgp4.api import SGP4_ERRORS, Satrec
from sgp4.io import compute_checksum

from hy2jax.errors import InputError
from hy2jax.io.config.instrument import DATA, built_in_name
from hy2jax.io.orbits import omm
from hy2jax.io.text.reading import plain_punctuation
from hy2jax.io.timescales import DAY, julian_dates

_CATALOGUE = {37781: "HY-2A", 43655: "HY-2B", 46469: "HY-2C", 48621: "HY-2D"}
BUILT_IN = DATA / "hy2.tle"


def parse_elements(source: object, text: str, satellite: str) -> list[Satrec]:
    """The element sets of the file's one satellite, or of the one with this name, oldest first."""
    text, source = plain_punctuation(text), str(source)
    if omm.is_omm(text):
        records = omm.omm_records(source, text)
        entries = [(omm.catalogue_number(record), record.get("OBJECT_NAME", ""), record) for record in records]
        sets = [omm.omm_elements(source, record) for record in _chosen(source, entries, satellite)]
    else:
        sets = _chosen(source, list(_two_line_sets(source, text)), satellite)
    return sorted(sets, key=epoch_of)


def name_of(elements: Satrec) -> str:
    """Which HY-2 satellite these elements are of, or else their catalogue number."""
    return _CATALOGUE.get(elements.satnum) or str(elements.satnum)


def _chosen(source: str, entries: list[tuple[int, str, Any]], satellite: str) -> list[Any]:
    """Of entries with a catalogue number and a title, the content of those that are the satellite's."""
    found: dict[int | str, list[Any]] = {}
    names: dict[int | str, str] = {}
    for number, title, content in entries:
        found.setdefault(number or title, []).append(content)
        names[number or title] = _CATALOGUE.get(number) or built_in_name(title) or title or str(number)
    wanted = (built_in_name(satellite) or satellite).lower()
    chosen = [key for key in found if len(found) == 1 or names[key].lower() == wanted]
    if len(chosen) != 1:
        held = ", ".join(list(names.values())[:10]) or "no TLE"
        raise InputError(source, f"holds {held}; it needs one satellite, or one that is named '{satellite}'")
    return found[chosen[0]]


def _two_line_sets(source: str, text: str) -> Iterator[tuple[int, str, Satrec]]:
    numbered = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for at, (number, line) in enumerate(numbered):
        if not (line.startswith("1 ") and len(line) > 40):
            continue
        pair = numbered[at : at + 2]
        if len(pair) < 2 or not pair[1][1].startswith("2 ") or pair[1][1][2:7] != line[2:7]:
            raise InputError(source, f"line {number}: a TLE's first line is not followed by its second")
        for where, card in pair:
            if len(card) != 69 or not card.isascii() or card[68] != str(compute_checksum(card)):
                raise InputError(
                    source, f"line {where}: a TLE line has 69 columns and ends in its checksum; this one is damaged"
                )
        try:
            elements = Satrec.twoline2rv(line, pair[1][1])
        except ValueError as error:
            raise InputError(source, f"line {number}: the TLE cannot be read: {error}") from error
        if elements.error or not abs(elements.jdsatepoch - 2_455_000) < 30_000:
            raise InputError(source, f"line {number}: the TLE describes no orbit")
        if line[62] == "4":
            raise InputError(source, f"line {number}: the TLE is for SGP4-XP, and SGP4 would be kilometres off")
        title = numbered[at - 1][1].removeprefix("0 ") if at and not numbered[at - 1][1].startswith("2 ") else ""
        yield elements.satnum, title, elements


def epoch_of(elements: Satrec) -> np.datetime64:
    return np.datetime64(round((elements.jdsatepoch - 2_440_587.5 + elements.jdsatepochF) * DAY), "ns")


def propagate(source: object, elements: Satrec, utc: np.ndarray) -> np.ndarray:
    """Earth-fixed positions in metres. UT1 is taken as UTC and polar motion as zero, well within a TLE's own error."""
    day, fraction = julian_dates(utc)
    errors, teme, _ = elements.sgp4_array(day, fraction)
    if errors.any():
        raise InputError(source, f"SGP4 fails at the granule's time: {SGP4_ERRORS[int(errors.max())]}")
    return erfa.rxp(erfa.rz(erfa.gmst82(day, fraction), np.eye(3)), teme) * 1e3
