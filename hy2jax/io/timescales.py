"""UTC, GPS time and TAI. Inside hy2jax every time is TAI, which has no leap seconds, in int64 nanoseconds."""

import re
from functools import cache
from pathlib import Path

import astropy_iers_data
import numpy as np

from hy2jax.errors import warn

SECOND = 1_000_000_000
DAY = 86_400 * SECOND
NAT = np.iinfo(np.int64).min
SCALES = ("UTC", "GPS", "TAI")
TABLE_ADVICE = "for a newer one, run: pip install --upgrade astropy-iers-data"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FAR = 9 * 10**18  # ns: near the end of int64
_TAI_MINUS_GPS = 19 * SECOND


def to_tai(stamps: np.ndarray, scale: str = "UTC") -> np.ndarray:
    """TAI nanoseconds since 1970 of datetime64 stamps in `scale`. NaT becomes `NAT`.

    datetime64 cannot say 23:59:60, so a UTC series that runs through a leap second repeats the second before it or
    the second after it. The order of the stamps tells the two passes apart.
    """
    raw = np.asarray(stamps, "datetime64[ns]").view(np.int64)
    if scale == "UTC":
        starts, offsets = _leap_table()
        if (steady := _steady_offset(raw, starts, offsets)) is not None:
            return np.asarray(raw + steady)
        return _shift(raw, _offsets_at(raw, starts, offsets) + _leap_second_repeats(raw, starts))
    return _shift(raw, {"GPS": _TAI_MINUS_GPS, "TAI": 0}[scale])


def to_utc(tai: np.ndarray) -> np.ndarray:
    """UTC datetime64 of TAI nanoseconds. A leap second repeats 23:59:59."""
    starts, offsets = _leap_table()
    if (steady := _steady_offset(tai, starts + offsets, offsets)) is not None:
        return np.asarray(tai - steady).view("datetime64[ns]")
    return _shift(tai, -_offsets_at(tai, starts + offsets - SECOND, offsets)).view("datetime64[ns]")


def days_since_2000(stamps: np.ndarray | np.datetime64) -> np.ndarray:
    """The time axis of the gain drift."""
    return (np.asarray(stamps, "datetime64[ns]") - np.datetime64("2000-01-01", "ns")) / np.timedelta64(1, "D")


def julian_dates(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """datetime64 stamps, or nanoseconds since 1970, as two-part Julian dates in their own scale."""
    days, rest = np.divmod(np.asarray(stamps).astype("datetime64[ns]").view(np.int64), DAY)
    return days + 2_440_587.5, rest / DAY


def iso(stamp: np.datetime64) -> str:
    """A UTC stamp as text, to the millisecond."""
    return f"{np.datetime_as_string(stamp, unit='ms')}Z"


def check_leap_seconds(source: object, tai: int) -> None:
    """Warn if a leap second that the table cannot know of may have come before this time."""
    if np.datetime64(tai, "ns") > (expiry := _leap_table_expiry()):
        cause = f"lies past the end of the leap-second table ({expiry}), so UTC may be a second (7 km) off GPS time"
        warn(source, f"{cause} and TAI; {TABLE_ADVICE}")


@cache
def _leap_table() -> tuple[np.ndarray, np.ndarray]:
    """When each value of TAI - UTC took effect, and that value."""
    modified_julian, offsets = np.loadtxt(astropy_iers_data.IERS_LEAP_SECOND_FILE, usecols=(0, 4)).astype(np.int64).T
    return (modified_julian - 40_587) * DAY, offsets * SECOND


@cache
def _leap_table_expiry() -> np.datetime64:
    text = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text(encoding="ascii")
    ((day, month, year),) = re.findall(r"expires on +(\d+) +(\w{3})\w* +(\d{4})", text)
    return np.datetime64(f"{year}-{MONTHS.index(month.lower()) + 1:02}-{day:0>2}")


def _shift(raw: np.ndarray, by: np.ndarray | int) -> np.ndarray:
    shifted = np.asarray(raw + by)
    if raw.size and raw.min() == NAT:
        shifted[raw == NAT] = NAT
    return shifted


def _steady_offset(raw: np.ndarray, starts: np.ndarray, offsets: np.ndarray) -> int | None:
    """TAI - UTC, if all these times are known and no leap second falls among or just beside them."""
    if not raw.size or (earliest := int(raw.min())) < starts[0]:
        return None
    first, last = np.searchsorted(starts[1:], [earliest - 2 * SECOND, min(int(raw.max()), _FAR) + 2 * SECOND])
    return int(offsets[first]) if first == last else None


def _offsets_at(raw: np.ndarray, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """TAI - UTC at each time."""
    return offsets[np.searchsorted(starts[1:], raw, side="right")]


def _leap_second_repeats(raw: np.ndarray, starts: np.ndarray) -> np.ndarray | int:
    """The second to add to, or take from, stamps that were made during a leap second."""
    if raw.ndim != 1 or not raw.size:
        return 0
    leaps = starts[(starts > int(raw.min()) - SECOND) & (starts <= int(raw.max()) + SECOND)]
    if not leaps.size:
        return 0
    extra = np.zeros_like(raw)
    for leap in leaps:
        near = np.flatnonzero((raw >= leap - SECOND) & (raw < leap + SECOND))
        steps = np.diff(raw[near])
        if not steps.size or steps.min() > 0 or (steps.min() > -SECOND // 4 and near.size > 6):
            continue  # no repeat, or only a duplicate in a dense series
        again = int(steps.argmin()) + 1
        if raw[near[again]] < leap:
            extra[near[again:][raw[near[again:]] < leap]] = SECOND
        else:
            extra[near[:again][raw[near[:again]] >= leap]] = -SECOND
    return extra
