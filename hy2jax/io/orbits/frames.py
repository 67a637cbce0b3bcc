"""From the frames that orbits are published in to the Earth-fixed one, by the IERS's record of the Earth's rotation."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

import astropy_iers_data
import erfa
import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.io.timescales import DAY, SECOND, TABLE_ADVICE, julian_dates, to_tai, to_utc
from hy2jax.model.ellipsoid import EARTH_RATE

TT_MINUS_TAI = 32_184_000_000
_NAMES = {
    "ITRF": r"ITRF.*|ITRS|IG[SB]\d*|ECEF|ECF|FIXED|FIXEDEARTH|EARTHFIXED|WGS84|CGCS2000",
    "GTOD": r"GTOD|GRC|TDR|EFG|PEF|TIRS",  # turns with the Earth, but about the moving pole
    "GCRF": r"[GI]CR[FS]\d?",
    "EME2000": r"EME2000|EME2K|EMEJ2000|J2000|J2K",
    "TEME": r"TEME(OFDATE|OFEPOCH)?",
    "TOD": r"TO[DE](EARTH)?",
    "MOD": r"MO[DE](EARTH)?",
}
_OF_EPOCH = r"TEMEOFEPOCH|[TM]OE.*"
_METRES_PER_SECOND_OF_UT1 = 540.0  # at a low orbit's radius
_GOOD_TO = 5.0  # m
_HOUR = 3600 * SECOND


def frame_named(source: str, name: str, has_epoch: bool = False) -> str:
    """The key in `_NAMES` of a frame, however it is spelt."""
    spelt = re.sub(r"[\s_\-]", "", name).upper()
    frame = next((key for key, spellings in _NAMES.items() if re.fullmatch(spellings, spelt)), None)
    if frame is None:
        raise InputError(source, f"is in the frame {name[:40]}, which is unknown; it must be {', '.join(_NAMES)}")
    if re.fullmatch(_OF_EPOCH, spelt) and not has_epoch:
        raise InputError(source, f"is in the frame {name}, but gives no REF_FRAME_EPOCH")
    return frame


def earth_fixed(frame: str, tai: np.ndarray, state: np.ndarray, frame_epoch: int | None = None) -> np.ndarray:
    """(fix, 6) positions and velocities in ITRF. A frame of date stands still at `frame_epoch`, if that is given."""
    if frame == "ITRF":
        return state
    position, velocity = state[:, :3], state[:, 3:]
    if frame != "GTOD":
        turn = _to_rotating(frame, tai)
        if frame_epoch is not None and frame in ("TEME", "TOD", "MOD"):
            then = np.array([frame_epoch])
            turn = _to_rotating("GCRF", tai) @ _to_rotating("GCRF", then)[0].T @ _to_rotating(frame, then)
        position = erfa.rxp(turn, position)
        velocity = erfa.rxp(turn, velocity) - np.cross([0, 0, EARTH_RATE], position)
    wobble = polar_motion(tai)
    return np.hstack([erfa.rxp(wobble, position), erfa.rxp(wobble, velocity)])


def polar_motion(tai: np.ndarray) -> np.ndarray:
    """The matrices from the frame that turns about the true pole to ITRF."""
    return erfa.pom00(*orientation(tai)[1:], 0.0)


def orientation(tai: np.ndarray) -> tuple[np.ndarray, ...]:
    """UT1 - TAI in seconds, and the pole's x and y in radians. Beyond the table its nearest values hold."""
    days, columns = _table()
    return tuple(np.interp(tai, days, column) for column in columns[:3])


def check_orientation(source: str, tai: np.ndarray) -> None:
    """Warn if the Earth's orientation at these times is unknown, or predicted too far ahead."""
    days, columns = _table()
    if tai.max() > days[-1] or tai.min() < days[0]:
        first, last = to_utc(days[[0, -1]]).astype("datetime64[D]")
        cause = f"lies outside the Earth orientation table ({first} to {last}), so it may be 500 m off"
    elif (error := np.interp(tai.max(), days, columns[3]) * _METRES_PER_SECOND_OF_UT1) > _GOOD_TO:
        cause = f"lies where the Earth orientation table only predicts, so it may be {error:.0f} m off"
    else:
        return
    warn(source, f"{cause}; {TABLE_ADVICE}")


def _to_rotating(frame: str, tai: np.ndarray) -> np.ndarray:
    """The matrices from a frame that does not turn to the one that turns about the true pole (IAU 2006/2000A)."""
    day, fraction = julian_dates(tai)
    ut1 = day, fraction + orientation(tai)[0] / 86_400
    if frame == "TEME":
        return erfa.rz(erfa.gmst82(*ut1), np.eye(3))

    def to_intermediate(*tt: np.ndarray) -> np.ndarray:
        *_, bias, _, mean, _, true = erfa.pn06a(*tt)
        from_celestial = {"GCRF": np.eye(3), "EME2000": bias, "MOD": mean, "TOD": true}[frame]
        return erfa.c2i06a(*tt) @ np.swapaxes(from_celestial, -1, -2)

    return erfa.rz(erfa.era00(*ut1), _hourly(to_intermediate, tai + TT_MINUS_TAI))


def _hourly(matrices: Callable[..., np.ndarray], tt: np.ndarray) -> np.ndarray:
    """Nutation is slow to compute and to change: a straight line through each hour is good to a millimetre."""
    hour, rest = np.divmod(tt, _HOUR)
    hours, index = np.unique(hour, return_inverse=True)
    before, after = (matrices(*julian_dates((hours + step) * _HOUR))[index] for step in (0, 1))
    return before + (after - before) * (rest / _HOUR)[:, None, None]


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """IERS Bulletin A: each day's TAI, and the columns UT1 - TAI, the pole's x and y, and the error of UT1."""
    lines = Path(astropy_iers_data.IERS_A_FILE).read_text(encoding="ascii").splitlines()
    fields = [(line[7:15], line[58:68], line[18:27], line[37:46], line[68:78]) for line in lines if line[58:68].strip()]
    modified_julian, ut1_minus_utc, x, y, error = np.array(fields, float).T
    utc = (modified_julian.astype(np.int64) - 40_587) * DAY
    tai = to_tai(utc.view("datetime64[ns]"))
    return tai, np.array([ut1_minus_utc - (tai - utc) / SECOND, x * erfa.DAS2R, y * erfa.DAS2R, error])
