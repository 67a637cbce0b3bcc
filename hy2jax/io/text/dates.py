"""Times written as text."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.timescales import DAY, MONTHS, NAT, SECOND, to_tai

_TIME = re.compile(
    r"""(?P<year>\d{4})
    (?: [-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日? | (?P<packed>\d{4}) | [-/:]?(?P<ordinal>\d{3}) )
    (?: (?:[T_:\-/]|,?[\s_]+)?(?P<hour>\d\d?)(?P<colon>:?)(?P<minute>\d\d)
        (?:(?P=colon)(?P<second>\d\d?)(?:[.,](?P<fraction>\d*))?)? )?
    [\s_]*(?P<half>[AP]M)?
    [\s_]*(?P<scale>Z|UTCG?|GMT|GPST?|TAI)?
    [\s_]*(?: (?P<zone>[-+]\d\d|(?<=[CT])[-+]\d)(?::?(?P<zone_minute>\d\d))? )?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_MONTH = rf"(?P<month>{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?[ _]+)?"
_DAY, _YEAR, _GAP = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4})", r"[-/.,_ ]{0,3}"
_NAMED = [
    re.compile(_WEEKDAY + _GAP.join(parts), re.IGNORECASE | re.ASCII)
    for parts in (
        (_DAY, _MONTH, _YEAR + r"(?P<clock>\D.*|)"),
        (_MONTH, _DAY + r"(?!\d)", _YEAR + r"(?P<clock>\D.*|)"),
        (_YEAR, _MONTH, _DAY + r"(?P<clock>\D.*|)"),
        (_MONTH, _DAY, r"(?P<clock> \d\d:[\d:.]+(?: [A-Z]{3})?) " + _YEAR),  # as C's ctime prints it
    )
]
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(\D.*|)", re.ASCII)
_SPACED = re.compile(
    r"(?<!\S)(\d{4}[-/.][-/.\d]{3,5}|\d\d?[-/.]\w{1,9}[-/.]\d{4}|\d\d? +[A-Z]{3,9} +\d{4}|[A-Z]{3,9} +\d\d?,? +\d{4})"
    r" +\d\d?:[\d:.,]+( +([AP]M|UTC|GMT|GPS|TAI)\b)*",
    re.IGNORECASE | re.ASCII,
)
_CHINESE_CLOCK = str.maketrans({"时": ":", "分": ":", "秒": None})
_EPOCH = date(1970, 1, 1).toordinal()
FORMS = "write the year first or name the month, as in 2023-07-05T12:00:00.5, 2023-186T12:00:00 or 5 Jul 2023 12:00:00"


def parse_times(texts: Iterable[str], scale: str = "UTC", day_first: str = "") -> np.ndarray:
    """TAI nanoseconds of times, and `NAT` for any text that is none or could be two.

    A time may state its own scale or zone, and may be the leap second 23:59:60. Dates in numbers that end in the
    year are read only if `day_first` lists the separators that mean the day first. With any other, 01/02/2024 is two
    different days, unless a day past the 12th among `texts` settles the order.
    """
    parsed = [_parse(text, scale) or (NAT, 0, scale) for text in _year_first(texts, day_first)]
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
    parsed = _parse(_year_first([value], ".")[0], "UTC")
    if parsed is None or parsed[2] != "UTC":
        raise InputError(name, f"'{value}' is not a UTC time; {FORMS}")
    return np.datetime64(parsed[0], "ns")


def with_joined_times(line: str) -> str:
    """A line of words, with "_" for the spaces inside each date and time, so that it stays one word."""
    return _SPACED.sub(lambda match: re.sub(" +", "_", match[0]), line)


def _year_first(texts: Iterable[str], day_first: str) -> list[str]:
    """Each text with its date as year, month and day, where that can be told."""
    dates = [text.strip() if text.isascii() else text.strip().translate(_CHINESE_CLOCK) for text in texts]
    numeric = {}
    for index, text in enumerate(dates):
        if (text[:4].isdigit() and not text[5:6].isalpha()) or len(text) > 64:
            continue
        if day_first and (match := _YEAR_LAST.fullmatch(text)):
            numeric[index] = match
        elif match := next(filter(None, (form.fullmatch(text) for form in _NAMED)), None):
            dates[index] = f"{match['year']}-{MONTHS.index(match['month'].lower()) + 1}-{match['day']}{match['clock']}"
    days = [index for index in (1, 3) if any(int(match[index]) > 12 for match in numeric.values())]
    for index, match in numeric.items():
        settled = days or ([1] if match[2] in day_first or int(match[1]) == int(match[3]) else [])
        if len(settled) == 1:
            dates[index] = f"{match[4]}-{match[4 - settled[0]]}-{match[settled[0]]}{match[5]}"
    return dates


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
    stated = (match["scale"] or "").upper()[:3]
    scale = stated if stated in ("GPS", "TAI") else "UTC" if stated in ("UTC", "GMT") else scale
    seconds = (hour * 60 + minute - zone) * 60 + min(second, 59)
    fraction = int((match["fraction"] or "")[:9].ljust(9, "0"))
    return (day - _EPOCH) * DAY + seconds * SECOND + fraction, SECOND * (second == 60), scale
