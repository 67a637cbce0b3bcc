"""CSV tables as spreadsheets and people write them: any separator, decimal commas, titles, comments and units."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property

import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError, suggest
from hy2jax.io.arrays.netcdf import UNITS, count_to_stamps, plain, time_units, unit_factor
from hy2jax.io.atomic import PathLike
from hy2jax.io.text.dates import FORMS, parse_times, with_joined_times
from hy2jax.io.text.reading import plain_punctuation, read_text
from hy2jax.io.timescales import NAT, SCALES, to_tai

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--"}
_UNIT_WORDS = {"utcg", "gpst", "mps", "kmps", *map(str.lower, SCALES)}.union(*UNITS.values())
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ])\d{3}(\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
TIME_COLUMNS = {"time": ("epoch", "datetime", "timestamp", "t", "ephemeris_time", "attitude_time", "时间"), "date": ()}
Aliases = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Table:
    """The known columns of a file, as text, with the unit that the header gives each and every row's line number."""

    source: str
    cells: dict[str, list[str]]
    units: dict[str, str]
    lines: list[int]
    separator: str
    preamble: str  # the titles and comments above the header
    titles: list[str]

    def has(self, *keys: str) -> bool:
        """Whether all these columns are there. Some without the rest is an error."""
        absent = [key for key in keys if key not in self.cells]
        if absent and len(absent) < len(keys):
            raise InputError(self.source, f"has no column '{absent[0]}', which belongs with {', '.join(keys)}")
        return not absent

    def numbers(self, key: str, unit: str | None = None) -> np.ndarray:
        """A column in `unit`, with NaN where a cell is empty."""
        texts = self.cells[key]
        factor = unit_factor(self.source, key, self.units[key], unit) if unit else 1.0
        mark = self._decimal_mark
        values = np.full(len(texts), np.nan)
        for row, text in enumerate(texts):
            if text.lower() in _MISSING:
                continue
            bare = text.lstrip("'").rstrip("°")
            if (grouped := _GROUPED.fullmatch(bare)) and grouped[1] != mark:
                bare = bare.replace(grouped[1], "")
            wrong_mark = mark == "," and "." in bare
            bare = bare.replace(mark, ".")
            if wrong_mark or not _NUMBER.fullmatch(bare):
                raise self.error(row, key, f"is not a number with the decimal mark '{mark}'")
            values[row] = float(bare.lower().replace("d", "e"))
        with np.errstate(over="ignore"):
            return values * factor

    def times(self, scale: str | None) -> np.ndarray:
        """The `TIME_COLUMNS` as TAI nanoseconds. The header may state the scale, as in "time_gps", or CF units."""
        key = "time" if "time" in self.cells else "date"
        if key not in self.cells:
            raise InputError(self.source, "has no column 'time'")
        stated = self.units[key].strip()
        named = next(iter(re.findall(r"(?<![A-Z])(UTC|GPS|TAI)[GT]?(?![A-Z])", stated.upper())), None)
        if scale and scale.upper() not in SCALES:
            raise InputError("time scale", f"there is no '{scale}'; {suggest(scale, SCALES)}")
        if named and scale and named != scale.upper():
            raise InputError(self.source, f"its header says that the times are {named}, but {scale.upper()} was given")
        hinted = re.search(r"(?i)\b(TAI|GPST)\b|\bGPS[ _]time|time[ _]?(scale|system)\W+GPS", self.preamble)
        if hinted and not named and not scale:
            raise InputError(
                self.source, f"says '{hinted[0]}' above its header; name the column time_utc, time_gps or time_tai"
            )
        scale = named or (scale or "UTC").upper()
        if " since " in stated.lower():
            step, epoch = time_units(self.source, key, re.sub(r"(?i)[\s,]*(UTC|GPS|TAI)$", "", stated))
            return to_tai(count_to_stamps(self.numbers(key), step, epoch), scale)
        if stated and not named and not re.match(r"(?i)iso|yyyy", stated):
            raise InputError(
                self.source, f"the times are in '{stated}'; they need UTC, GPS, TAI or 'seconds since DATE'"
            )
        texts = self.cells[key]
        if "date" in self.cells and key != "date":
            texts = [f"{day} {clock}".strip() for day, clock in zip(self.cells["date"], texts, strict=True)]
        zone = re.search(r"(?i)UTC *[-+] *\d[\d:]*", stated)
        zoned = [f"{text} {zone[0].replace(' ', '')}" for text in texts] if zone else texts
        times = parse_times(zoned, scale, day_first=".-")
        for row in np.flatnonzero(times == NAT):
            if texts[row].lower() not in _MISSING:
                raise self.error(int(row), key, f"is not a time that can be read safely; {FORMS}")
        return times

    def error(self, row: int, key: str, cause: str) -> InputError:
        return InputError(
            self.source, f"line {self.lines[row]}: '{self.cells[key][row][:60]}' in the column '{key}' {cause}"
        )

    @cached_property
    def _decimal_mark(self) -> str:
        """The one that the file's numbers use. "1,234" alone could be either, and is an error if nothing settles it."""
        marks, doubtful = set(), None
        for key, texts in self.cells.items():
            for row, text in enumerate(texts[:5000]):
                if not re.fullmatch(r"[-+]?[\d.,' ]*[.,]\d*([eE][-+]?\d+)?", text):
                    continue
                grouped = _GROUPED.fullmatch(text)
                if not grouped or grouped[3]:
                    marks.add(max(".,", key=text.rfind))
                elif grouped[2]:
                    marks.add("." if grouped[1] == "," else ",")
                elif grouped[1] == ",":
                    doubtful = doubtful or (row, key)
        if not marks and doubtful and self.separator != ";":
            raise self.error(
                *doubtful, "could have a decimal comma or a thousands separator; write decimals with a point"
            )
        return "," if marks == {","} or (not marks and doubtful) else "."


def read_table(path: PathLike, columns: Aliases, text: str | None = None) -> Table:
    """The columns of these keys, each under any of its names. The header is the first line that names two of them."""
    lines = plain_punctuation(read_text(path, limits.TABLE_BYTES) if text is None else text).split("\n")
    limits.check(path, "lines", len(lines), limits.FIXES)
    known = {plain(name): key for key, names in columns.items() for name in (key, *names)}
    start, separator, titles = _header(path, lines, known)
    preamble = " ".join(lines[:start])
    named = [_column(title, known) for title in titles]
    indices = {key: index for index, (key, _) in enumerate(named) if key}
    _check_names(path, titles, named, columns)
    units = {key: named[index][1] for key, index in indices.items()}
    width = max(index for index, title in enumerate(titles) if title) + 1
    cells: dict[str, list[str]] = {key: [] for key in indices}
    numbers: list[int] = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        row = [] if line.lstrip(' \t"').startswith(("#", "%", "//")) else _split(path, number, line, separator)
        if not any(row) or row == titles or not line.strip(" \t-=|+:"):
            continue
        bare = {key: row[index].strip("[]()") for key, index in indices.items() if index < len(row)}
        stated = {key: word for key, word in bare.items() if word.lower() not in _MISSING}
        if not numbers and all(map(_is_unit, stated.values())):
            units |= stated  # a row of units under the header
            continue
        if len(row) <= max(indices.values()) or any(row[width:]):
            hint = (
                "; decimal commas need another separator, such as ';'" if separator == "," and len(row) > width else ""
            )
            raise InputError(
                path, f"line {number} has {len(row)} field(s), where the header has {width}: {line[:80]!r}{hint}"
            )
        numbers.append(number)
        for key, index in indices.items():
            cells[key].append(row[index])
    if not numbers:
        raise InputError(path, "has a header but no rows")
    return Table(str(path), cells, units, numbers, separator, preamble, titles)


def _split(path: PathLike, number: int, line: str, separator: str) -> list[str]:
    if separator == " ":  # a date and its clock time are one field, as are a name and its unit
        line = with_joined_times(line.replace("\t", " ").strip())
        line = re.sub(r"(?<=\w) ([(\[])", r"\1", line)
    try:
        fields = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if '"' in line or separator == " "
            else line.split(separator)
        )
    except csv.Error as error:
        raise InputError(path, f"line {number} cannot be read: {error}") from error
    return [field.strip() for field in fields]


def _header(path: PathLike, lines: list[str], known: dict[str, str]) -> tuple[int, str, list[str]]:
    """The line that names the most columns, with its separator and its fields."""
    best, found = 1, None
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for separator in _SEPARATORS if len(line) < 20_000 else ():
            titles = _split(path, number + 1, line.lstrip("#%"), separator)
            count = len({_column(title, known)[0] for title in titles} - {""})
            if count > best and (separator != " " or count > len(titles) / 2):
                best, found = count, (number, separator, titles)
    if not any(map(str.strip, lines)):
        raise InputError(path, "is empty")
    if found is None:
        raise InputError(
            path, f"has no header line that names its columns, such as {', '.join(dict.fromkeys(known.values()))}"
        )
    return found


def _is_unit(word: str) -> bool:
    return re.sub(r"[\s_^*]", "", word).lower() in _UNIT_WORDS or " since " in word.lower()


def _column(title: str, known: dict[str, str]) -> tuple[str, str]:
    """The key that a title names, or "", and its unit: as in "x (km)", "x [km]", "x/km" or "vx_km_s"."""
    if "time" in known and (scale := re.fullmatch(r"(?i)(UTC|GPS|TAI)[GT]?[ _]?(time|Gregorian)?", title)):
        return "time", scale[1]
    if plain(title) in known:
        return known[plain(title)], ""
    if bracketed := re.fullmatch(r"([^(\[]*)[(\[](.*)[)\]]", title[:200]):
        key, inner = _column(bracketed[1].strip(), known)
        return key, f"{bracketed[2]} {inner}".strip()
    for cut in re.finditer(r"[\s_/]+", title[:200]):
        name, unit = plain(title[: cut.start()]), re.sub(r"(?i)(?<=m)(_per_s|_s|ps)$", "/s", title[cut.end() :])
        if name in known and _is_unit(unit):
            return known[name], unit
    return "", ""


def _check_names(path: PathLike, titles: list[str], named: list[tuple[str, str]], columns: Aliases) -> None:
    keys = [key for key, _ in named]
    for key in set(keys) - {""}:
        if keys.count(key) > 1:
            raise InputError(path, f"has {keys.count(key)} columns that mean '{key}'; keep one")
    absent = [key for key in columns if key not in keys and len(key) > 2 and key != "date"]
    for title, key in zip(titles, keys, strict=True):
        if not key and (meant := get_close_matches(plain(title)[:80], absent, 1, 0.75)):
            raise InputError(path, f"has the unknown column '{title}'; did you mean '{meant[0]}'?")
