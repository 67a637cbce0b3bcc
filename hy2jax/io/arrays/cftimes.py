"""Times as numbers with CF units, such as "seconds since 2000-01-01". Every word of the units counts."""

import re

import cftime
import numpy as np
import xarray as xr

from hy2jax.errors import InputError, suggest, warn
from hy2jax.io.arrays import packing
from hy2jax.io.arrays.attributes import attribute
from hy2jax.io.timescales import NAT, SCALES, SECOND, to_tai

_TIME_STEPS = {
    name: step
    for step, names in {
        1: "nanosecond nanosec nsec ns",
        1_000: "microsecond microsec usec us",
        1_000_000: "millisecond millisec msec ms",
        SECOND: "second sec s",
        60 * SECOND: "minute min",
        3_600 * SECOND: "hour hr h",
        86_400 * SECOND: "day d",
    }.items()
    for word in names.split()
    for name in (word, word + "s")
}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "utc", "tai")
_LATEST_NS = 9e18  # datetime64[ns] ends in 2262
_EPOCH = re.compile(
    r"""(?: (?P<year>\d{1,4}) (?: (?P<mark>[-/.])(?P<month>\d\d?) (?:(?P=mark)(?P<day>\d\d?))? )? | (?P<packed>\d{8}) )
    (?: (?:\s*T\s*|_|,?\s+)
        (?: (?P<hour>\d\d?) (?: :(?P<minute>\d\d?) (?: :(?P<second>\d\d?) (?:[.,](?P<fraction>\d*))? )? )?
          | (?P<clock>\d{4}|\d{6}) (?:(?<=\d{6})[.,](?P<clock_fraction>\d*))? ) )?
    ,?\s* [(\[]? (?P<scale>Z|UTC?|GMT|GPST?|TAI)?
    (?: \s*(?P<sign>[-+])(?P<zone>\d\d?)(?::?(?P<zone_minute>\d\d))? | \s+0?0:00 )?
    (?:\s*(?P<scale_after>UTC|GPS|TAI))? [)\]]?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_COARSEST = 20  # times the precision that is needed, beyond which times are refused


def tai_times(source: object, variable: xr.DataArray, precision_s: float | None = None) -> np.ndarray:
    """Decode a CF time variable.

    Args:
        source: What messages call the file.
        variable: Numbers with CF units, or datetime64.
        precision_s: How finely the times are needed. A number type that holds less gets a warning or is refused.

    Returns:
        TAI nanoseconds since 1970, with `NAT` for fills.
    """
    scale = time_scale_of(source, variable)
    if variable.dtype.kind == "M":
        return _decoded_times(source, variable, scale, precision_s)
    calendar = str(attribute(variable.attrs, "calendar") or "standard").lower()
    step, epoch, named = _parsed(source, variable.name, attribute(variable.attrs, "units", "unit"), calendar)
    if named and attribute(variable.attrs, "time_scale") and named != scale:
        raise InputError(source, f"'{variable.name}' is in {named} by its units, but in {scale} by its time_scale")
    if calendar == "utc" and not named:  # this calendar counts the leap seconds that have passed since the epoch
        epoch = int(to_tai(np.array([epoch], "datetime64[ns]"))[0])
    stamps = _stamps(source, variable, step, epoch, precision_s)
    return to_tai(stamps, named or ("TAI" if calendar in ("utc", "tai") else scale))


def summed_times(source: object, parts: list[xr.DataArray], precision_s: float | None = None) -> np.ndarray:
    """TAI nanoseconds of a time in parts: one with CF units, such as a day, and durations, such as its milliseconds."""
    units = [str(attribute(part.attrs, "units", "unit") or "") for part in parts]
    dated = [index for index, unit in enumerate(units) if "since" in unit.lower()]
    if not dated:
        raise InputError(source, f"'{parts[0].name}' needs CF time units such as 'days since 2000-01-01'")
    first = parts[dated[0]]
    calendar = str(attribute(first.attrs, "calendar") or "standard").lower()
    step, epoch, named = _parsed(source, first.name, units[dated[0]], calendar)
    start = _stamps(source, first, step, epoch, precision_s)
    elapsed = np.zeros(start.shape, "m8[ns]")
    for part, unit in zip(parts, units, strict=True):
        if part is first:
            continue
        word = re.fullmatch(r"(\w+?)(?:[ _](?:of|in|since)[ _](?:(?:start of )?(?:the )?day|midnight))?", unit.lower())
        if not word or word[1] not in _TIME_STEPS:
            raise InputError(source, f"'{part.name}' is added to a time, so it needs units such as 'ms', not {unit!r}")
        span = _stamps(source, part, _TIME_STEPS[word[1]], 0, precision_s).view("m8[ns]")
        elapsed = elapsed + span
    # Converted before the sum, since the milliseconds of a day run on through its leap second.
    tai = to_tai(start.ravel(), named or ("TAI" if calendar == "tai" else time_scale_of(source, first)))
    return (tai.reshape(start.shape).view("M8[ns]") + elapsed).view(np.int64)


def time_scale_of(source: object, variable: xr.DataArray) -> str:
    scale = str(attribute(variable.attrs, "time_scale") or "UTC").strip().upper()
    if scale not in SCALES:
        raise InputError(source, f"'{variable.name}' has the time_scale '{scale}'; {suggest(scale, SCALES)}")
    return scale


def time_units(source: object, name: object, units: object, calendar: str = "standard") -> tuple[int, int]:
    """The step and the epoch (since 1970) of CF time units, both in nanoseconds. They may name no scale but UTC."""
    step, epoch, scale = _parsed(source, name, units, calendar)
    if scale:
        raise InputError(source, f"'{name}' names {scale} inside its units; state the time scale after them")
    return step, epoch


def count_to_stamps(count: np.ndarray, step: int, epoch: int, missing: np.ndarray | None = None) -> np.ndarray:
    """datetime64 of `epoch + count * step` nanoseconds; NaT where that is missing or out of datetime64's range."""
    steps, rest = divmod(epoch, step)
    low, high = (max(min(bound / step - steps, _LATEST_NS), -_LATEST_NS) for bound in (-_LATEST_NS, _LATEST_NS))
    if abs(steps) > _LATEST_NS:
        return np.full(count.shape, NAT).view("datetime64[ns]")
    bad = None
    if missing is not None or (count.size and not low < count.min() <= count.max() < high):
        bad = ~((count > low) & (count < high)) | (False if missing is None else missing)
        count = np.where(bad, 0, count)
    whole = count.astype(np.int64)
    part = np.rint((count.astype(np.float64) - whole) * step).astype(np.int64) if count.dtype.kind == "f" else 0
    whole += steps
    whole *= step
    whole += rest + part
    return (whole if bad is None else np.where(bad, NAT, whole)).view("datetime64[ns]")


def _parsed(source: object, name: object, units: object, calendar: str) -> tuple[int, int, str | None]:
    """The step, the epoch, and the time scale if the units name one other than UTC."""
    match = re.fullmatch(r"(\w+) (?:since|after|from) (\d.*)", " ".join(str(units).split()), re.IGNORECASE)
    if not match or match[1].lower() not in _TIME_STEPS:
        raise InputError(
            source, f"'{name}' needs CF time units such as 'seconds since 2000-01-01', not {str(units)[:80]!r}"
        )
    if calendar not in _CALENDARS:
        raise InputError(source, f"'{name}' is in the '{calendar}' calendar, which is not real time")
    unread = InputError(
        source,
        f"'{name}' has an epoch that cannot be read whole: {match[2][:80]!r}; write it as '2000-01-01 08:00 +08:00'",
    )
    epoch = _EPOCH.fullmatch(match[2])
    if not epoch or len(epoch["year"] or "") == 2 or (epoch["sign"] == "-" and not (epoch["day"] or epoch["packed"])):
        raise unread
    packed, clock = epoch["packed"], epoch["clock"]
    day = (packed[:4], packed[4:6], packed[6:]) if packed else (epoch["year"], epoch["month"] or 1, epoch["day"] or 1)
    time = (clock[:2], clock[2:4], clock[4:]) if clock else (epoch["hour"], epoch["minute"], epoch["second"])
    hour, minute, second = (int(part or 0) for part in time)
    zone = (int(epoch["zone"] or 0) * 60 + int(epoch["zone_minute"] or 0)) * (-1 if epoch["sign"] == "-" else 1)
    could_be_an_hour = zone < 0 and not time[0] and not epoch["scale"]  # as "-12" after a date alone
    if hour > 24 or minute > 59 or second > 59 or abs(zone) > 14 * 60 or could_be_an_hour:
        raise unread
    calendar = "proleptic_gregorian" if calendar in ("utc", "tai") else calendar
    try:
        date = cftime.datetime(int(day[0]), int(day[1]), int(day[2]), calendar=calendar)
        seconds = int(cftime.date2num(date, "seconds since 1970-01-01", calendar))
    except (ValueError, TypeError, OverflowError) as error:
        raise unread from error
    seconds += (hour * 60 + minute - zone) * 60 + second
    fraction = int((epoch["fraction"] or epoch["clock_fraction"] or "")[:9].ljust(9, "0"))
    scale = next((word for word in ("GPS", "TAI") if word in match[2].upper()), None)
    return _TIME_STEPS[match[1].lower()], seconds * SECOND + fraction, scale


def _decoded_times(source: object, variable: xr.DataArray, scale: str, precision_s: float | None) -> np.ndarray:
    """datetime64 as TAI. If xarray made it from a file, the file's own units and number type still count."""
    stamps, units = variable.values.astype("M8[ns]", copy=False), str(variable.encoding.get("units", ""))
    is_float32 = precision_s and np.dtype(variable.encoding.get("dtype", "f8")) == np.float32
    is_unusual = re.search(r"(?i)GPS|TAI|(UTC|GMT)\s*[-+]|\d\s\s+\d|[-/]\d+[ T]\d\d?$", units)
    if units and (is_float32 or is_unusual):
        step, epoch, named = _parsed(source, variable.name, units, "standard")
        if is_unusual:  # xarray passes over some of these words, and takes "UTC+8" for west of Greenwich
            theirs = xr.decode_cf(xr.Dataset({"zero": ((), 0, {"units": units})}))["zero"].values
            stamps, scale = stamps + (np.datetime64(epoch, "ns") - theirs), named or scale
        if precision_s and is_float32:
            counts = stamps[~np.isnat(stamps)].view(np.int64) / step - epoch / step
            _check_precision(source, variable, counts.astype("f4"), step, precision_s)
    return to_tai(stamps, scale)


def _stamps(source: object, variable: xr.DataArray, step: int, epoch: int, precision_s: float | None) -> np.ndarray:
    raw, scale, offset, missing = packing.stored(source, variable)
    if precision_s and raw.dtype.kind == "f" and raw.itemsize < 8:
        _check_precision(source, variable, raw if missing is None else raw[~missing], step * np.max(scale), precision_s)
    count = raw.astype(np.float64) * scale + offset if packing.is_packed(scale, offset) else raw
    return count_to_stamps(
        count.astype(np.float64, copy=False) if count.dtype.kind == "f" else count, step, epoch, missing
    )


def _check_precision(source: object, variable: xr.DataArray, counts: np.ndarray, step: float, needed_s: float) -> None:
    counts = counts[np.isfinite(counts)]
    if not counts.size:
        return
    spacing = float(np.spacing(np.quantile(np.abs(counts), 0.9, method="lower")))
    resolution = spacing * step / SECOND
    # Whole numbers lose nothing, unless it is the number type that made them whole.
    if resolution <= needed_s or (spacing <= 1 / 16 and (counts == np.rint(counts)).all()):
        return
    cause = (
        f"'{variable.name}' is stored as {counts.dtype}, which holds these times only to {resolution:.2g} s, "
        f"or {resolution * 6400:,.0f} m along the track; store them as float64"
    )
    if resolution > _COARSEST * needed_s:
        raise InputError(source, cause)
    warn(source, cause)
