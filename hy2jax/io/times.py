"""Times written as text."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.timescales import DAY, NAT, SECOND, to_tai

_TIME = re.compile(
    r"""(?P<year>\d{4})
    (?: [-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日? | (?P<packed>\d{4}) | [-/:]?(?P<ordinal>\d{3}) )
    (?: (?:[T_:\-/]|,?\s+)?(?P<hour>\d\d?)(?P<colon>:?)(?P<minute>\d\d)
        (?:(?P=colon)(?P<second>\d\d?)(?:[.,](?P<fraction>\d*))?)? )?
    \s*(?P<half>[AP]M)?
    \s*(?: (?P<scale>Z|UTC|GMT|GPS|TAI) | (?P<zone>[-+]\d\d)(?::?(?P<zone_minute>\d\d))? )?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_EPOCH = date(1970, 1, 1).toordinal()
FORMS = "write the year first, as in 2023-07-05T12:00:00.5, 2023-186T12:00:00 or 20230705T12:00:00"


def parse_times(texts: Iterable[str], scale: str = "UTC") -> np.ndarray:
    """TAI nanoseconds of times that give the year first, and `NAT` for any other text.

    A time may state its own scale or zone, and may be the leap second 23:59:60. Dates that give the day or the month
    first are not read, for 01/02/2024 is two different days.
    """
    parsed = [_parse(text.strip(), scale) or (NAT, 0, scale) for text in texts]
    stamps, leaps = (np.array([item[part] for item in parsed], np.int64) for part in (0, 1))
    scales = np.array([item[2] for item in parsed])
    tai = np.empty_like(stamps)
    for name in set(scales.tolist()):
        for leap in (0, SECOND):  # apart, so that 23:59:60 is not taken for a repeat of 23:59:59
            chosen = (scales == name) & (leaps == leap)
            tai[chosen] = to_tai(stamps[chosen].view("datetime64[ns]"), name) + leap
    return tai


def parse_moment(name: str, value: Any) -> np.datetime64:
    """One UTC time, from text, a datetime or a datetime64."""
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    if not isinstance(value, str):
        return np.datetime64(value, "ns")
    parsed = _parse(value.strip(), "UTC")
    if parsed is None or parsed[2] != "UTC":
        raise InputError(name, f"'{value}' is not a UTC time; {FORMS}")
    return np.datetime64(parsed[0], "ns")


def _parse(text: str, scale: str) -> tuple[int, int, str] | None:
    """Nanoseconds since 1970 by the calendar, the leap second to add after conversion, and the scale."""
    match = _TIME.fullmatch(text) if len(text) < 64 else None
    if match is None or not 1700 < (year := int(match["year"])) < 2250:
        return None
    try:
        if match["ordinal"]:
            day = date(year, 1, 1).toordinal() + int(match["ordinal"]) - 1
            if date.fromordinal(day).year != year:
                return None
        else:
            month_day = divmod(int(match["packed"]), 100) if match["packed"] else (match["month"], match["day"])
            day = date(year, *map(int, month_day)).toordinal()
    except ValueError:
        return None
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM") if hour <= 12 else 99
    if minute > 59 or second > 60 or (hour, minute, second) > (24, 0, 0):
        return None
    zone = int(match["zone"] or 0) * 60 + int(f"{(match['zone'] or '+')[0]}{match['zone_minute'] or 0}")
    stated = (match["scale"] or "").upper()
    scale = stated if stated in ("GPS", "TAI") else "UTC" if stated in ("UTC", "GMT") else scale
    seconds = (hour * 60 + minute - zone) * 60 + min(second, 59)
    fraction = int((match["fraction"] or "")[:9].ljust(9, "0"))
    return (day - _EPOCH) * DAY + seconds * SECOND + fraction, SECOND * (second == 60), scale
