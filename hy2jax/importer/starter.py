"""A first guess at a mapping, from the names and shapes of an unknown file's variables."""

import json
import re
from dataclasses import dataclass
from typing import Any

from hy2jax.importer.mapping import SHIPPED

_CRAFT = r"(sat|sc|spacecraft|satellite|platform|nadir|sub)"
_OF_CRAFT = r"(^|_)(sat|sc|spacecraft|satellite|platform|nadir|sub_?sat\w*|ssp)_?(lat|lon)"
_KINDS = {
    "slice_power": r"slice.*pow|pow.*slice",
    "sigma0": r"sigma_?(0|naught)$|nrcs|backscatter",
    "signal": r"tb|bright|signal",
}
_BY_SEQUENCE = {"3 12 061": "ascat", "3 12 028": "hy2-bufr"}
Names = dict[str, str | None]


@dataclass(frozen=True)
class _Listing:
    """A file's variables, and the shape of its pulses; that is empty if no measurement was found."""

    variables: dict[str, dict[str, Any]]
    pulses: tuple[int, ...] = ()

    def guess(self, pattern: str, *shapes: tuple[int, ...], unless: str = "$^") -> str | None:
        """The largest variable whose name matches, and that has one of these shapes if any is known."""
        fitting = [
            name
            for name, about in self.variables.items()
            if re.search(pattern, own := name.rpartition("/")[2], re.IGNORECASE)
            and not re.search(unless, own, re.IGNORECASE)
            and (not any(shapes) or about["shape"] in shapes)
        ]
        return max(fitting, key=lambda name: (len(self.shape(name)), self.shape(name)), default=None)

    def shape(self, name: str) -> tuple[int, ...]:
        return self.variables[name]["shape"]


def starter_mapping(variables: dict[str, dict[str, Any]], attrs: dict[str, Any] | None = None) -> str:
    """TOML that the user must check. What could not be guessed is left as a comment.

    For a BUFR sequence that a shipped mapping reads, by the file's `attrs`, it is that mapping.
    """
    if name := _BY_SEQUENCE.get(str((attrs or {}).get("sequence"))):
        return f"# A shipped mapping reads this file: give --mapping {name}. This is it.\n{SHIPPED[name].read_text()}"
    found = ((key, name) for key, pattern in _KINDS.items() if (name := _Listing(variables).guess(pattern)))
    kind, measured = next(found, ("sigma0", None))
    pulses = variables[measured]["shape"][: -1 if kind == "slice_power" else None] if measured else ()
    file = _Listing(variables, pulses)
    azimuth = file.guess(r"(ant|scan).*(az|angle)", pulses)
    places = _geolocation(file)
    located = not azimuth and kind != "slice_power" and all(places.values())
    orbit = _ephemeris(file, "incidence" in places)
    lines = [
        "# Guessed from names and shapes: check every line. docs/importing.md describes the keys.",
        '# platform = "HY-2B"  # or instrument = "FILE.toml"',
        *_time(file, located, has_angles={"incidence", "azimuth"} <= set(places)),
        *_beam(file, located, None if all(orbit.values()) else places.get("incidence")),
        "",
        "# [antenna_azimuth] is not needed: the rays follow from [geolocation]" if located else "[antenna_azimuth]",
        *([] if located else [_entry("variable", azimuth) if azimuth else "# start_deg = ?\n# step_deg = ?"]),
        *_table(kind, {"variable": measured}),
        *(_table("agc_gain", {"variable": file.guess(r"agc|gain")}) if kind == "slice_power" else []),
        *_table("ephemeris", orbit),
        *_table("attitude", {angle: file.guess(angle, pulses[:1]) for angle in ("roll", "pitch", "yaw")}),
        *_table("geolocation", places),
    ]
    return "\n".join(lines) + "\n"


def _time(file: _Listing, located: bool, has_angles: bool) -> list[str]:
    time = file.guess(r"time|utc|epoch", file.pulses, file.pulses[:1]) or file.guess(r"time|utc|epoch")
    lines = _table("time", {"variable": time})
    if time is None or file.shape(time) == file.pulses:
        return lines
    if not located:
        return [*lines, "# pulse_interval_s = ?  # needed, for the times are those of frames"]
    if has_angles and "row" in time.lower():
        return [*lines, "accuracy_s = 300  # a guess: a row's pulses were measured minutes before and after its time"]
    return [*lines, "pulses_fill_frame = true  # a guess; or pulse_interval_s; or accuracy_s, if a row is not one scan"]


def _beam(file: _Listing, located: bool, incidence: str | None) -> list[str]:
    """`incidence` is given if it must tell the beams apart, since there is no orbit to give their look angles."""
    if beam := file.guess(r"beam", file.pulses):
        return _table("beam", {"variable": beam})
    if not located:
        return ["", "[beam]", "constant = 0  # or pattern = [0, 1], or variable and bits, or incidence_deg = [41, 48]"]
    low, high = (incidence and file.variables[incidence].get("span")) or (0, 0)
    if isinstance(low, float) and 0 < low < high - 4 and high < min(low + 12, 90):
        return ["", "[beam]", f"incidence_deg = [{low:.0f}, {high:.0f}]  # a guess: two beams"]
    return ["", "# [beam]  # by default, the one with the nearest look angle", "# incidence_deg = [41, 48]"]


def _geolocation(file: _Listing) -> Names:
    """The places; and those of the two angles that there are."""
    places = {key: file.guess(rf"(^|_){key[:3]}", file.pulses, unless=_OF_CRAFT) for key in ("latitude", "longitude")}
    angles = {
        key: file.guess(pattern, file.pulses, unless=r"sun|sol|moon|lunar|ant|scan|flag")
        for key, pattern in (("incidence", r"incid|(^|_)(inc|eia)(_|$)"), ("azimuth", r"azim|(^|_)azi?(_|$)"))
    }
    return places | {key: name for key, name in angles.items() if name}


def _ephemeris(file: _Listing, has_incidence: bool) -> Names:
    """Earth-fixed positions, or else the sub-satellite track; that needs no height if there is an incidence."""
    frames = file.pulses[:1]
    cartesian = {axis: file.guess(rf"^({_CRAFT}_?)?({axis}_?pos\w*|pos\w*_?{axis}|{axis})$", frames) for axis in "xyz"}
    words = {"latitude": "lat", "longitude": "lon", "height": "alt|height"}
    geodetic = {key: file.guess(rf"({_CRAFT}|ssp).*({word})", frames) for key, word in words.items()}
    if has_incidence and not geodetic["height"]:
        del geodetic["height"]
    return geodetic if all(geodetic.values()) and not all(cartesian.values()) else cartesian


def _entry(key: str, name: str | None) -> str:
    return f"{key} = {json.dumps(name, ensure_ascii=False)}" if name else f'# {key} = "?"'


def _table(title: str, names: Names) -> list[str]:
    """A table, which is all comment unless every name is known."""
    mark = "" if all(names.values()) else "# "
    return ["", f"{mark}[{title}]", *((mark if name else "") + _entry(key, name) for key, name in names.items())]
