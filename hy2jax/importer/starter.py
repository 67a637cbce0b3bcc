"""A first guess at a mapping, from the names and shapes of an unknown file's variables."""

import json
import re
from typing import Any

_CRAFT = r"(sat|sc|spacecraft|satellite|platform|nadir|sub)"


def starter_mapping(variables: dict[str, dict[str, Any]]) -> str:
    """TOML that the user must check. What could not be guessed is left as a comment."""

    def guess(pattern: str, shapes: list[tuple[int, ...]] | None = None) -> str | None:
        named = [name for name in variables if re.search(pattern, name.rpartition("/")[2], re.IGNORECASE)]
        fitting = [name for name in named if shapes is None or variables[name]["shape"] in shapes]
        return max(fitting, key=lambda name: (len(variables[name]["shape"]), variables[name]["shape"]), default=None)

    def entry(key: str, name: str | None) -> str:
        return f"{key} = {json.dumps(name, ensure_ascii=False)}" if name else f'# {key} = "?"'

    def table(title: str, names: dict[str, str | None]) -> list[str]:
        complete = all(names.values())
        return [
            "",
            f"{'' if complete else '# '}[{title}]",
            *(("" if complete or not n else "# ") + entry(k, n) for k, n in names.items()),
        ]

    kinds = {
        "slice_power": r"slice.*pow|pow.*slice",
        "sigma0": r"sigma_?(0|naught)$|nrcs|backscatter",
        "signal": r"tb|bright|signal",
    }
    kind, measured = next(((key, name) for key, pattern in kinds.items() if (name := guess(pattern))), ("sigma0", None))
    pulses = variables[measured]["shape"][: -1 if kind == "slice_power" else None] if measured else ()
    frames = [pulses[:1]] if pulses else None
    per_pulse = [pulses] if pulses else None
    time = guess(r"time|utc|epoch", [pulses, pulses[:1]] if pulses else None) or guess(r"time|utc|epoch")
    per_frame = time is not None and variables[time]["shape"] != pulses
    azimuth = guess(r"(ant|scan).*(az|angle)", per_pulse)
    lines = [
        "# Guessed from names and shapes: check every line. docs/importing.md describes the keys.",
        '# platform = "HY-2B"',
        *table("time", {"variable": time}),
        *(["# pulse_interval_s = ?  # needed, for the times are those of frames"] if per_frame else []),
        "",
        "[beam]",
        entry("variable", beam)
        if (beam := guess(r"beam", per_pulse))
        else "constant = 0  # or pattern = [0, 1], or variable and bits",
        "",
        "[antenna_azimuth]",
        entry("variable", azimuth) if azimuth else "# start_deg = ?\n# step_deg = ?",
        *table(kind, {"variable": measured}),
    ]
    if kind == "slice_power":
        lines += table("agc_gain", {"variable": guess(r"agc|gain")})
    cartesian = {axis: guess(rf"^({_CRAFT}_?)?({axis}_?pos\w*|pos\w*_?{axis}|{axis})$", frames) for axis in "xyz"}
    geodetic = {
        key: guess(rf"{_CRAFT}.*({word})", frames)
        for key, word in (("latitude", "lat"), ("longitude", "lon"), ("height", "alt|height"))
    }
    lines += table("ephemeris", geodetic if all(geodetic.values()) and not all(cartesian.values()) else cartesian)
    lines += table("attitude", {angle: guess(angle, frames) for angle in ("roll", "pitch", "yaw")})
    lines += table(
        "geolocation", {"latitude": guess(r"(^|_)lat", per_pulse), "longitude": guess(r"(^|_)lon", per_pulse)}
    )
    return "\n".join(lines) + "\n"
