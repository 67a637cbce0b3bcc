"""BUFR files as one set of variables: an element's values in the subsets of all their messages, in order."""

import hashlib
import mmap
from collections import Counter
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError, require_extra
from hy2jax.io.arrays.containers.bufr_messages import MISSING, Message, Table, messages_in
from hy2jax.io.arrays.containers.isolation import IsolatedReader
from hy2jax.io.arrays.containers.listing import Entry, Key, Listing

CLOCK = ("year", "month", "day", "hour", "minute", "second")
NO_CODE = 2**31 - 1  # a missing code or flag: as in BUFR itself, every bit is set
_CODES = ("CODE TABLE", "FLAG TABLE")
_MOST_CRASHES = 5  # in one file; each costs a new helper process
_AT_A_TIME = 16  # messages that the helper is asked for
_FAULTS_NAMED = 5


class BufrFiles:
    """The messages of one or more files, decoded. A message that was sent twice counts once.

    An element that a subset holds once is a variable over `subset`. One that it holds several times has a second
    dimension. `time` is made from the first year, month, day, hour, minute and second. Text is left out.

    Attributes:
        faults: For each file with damaged messages, which were left out, a phrase that names them.
    """

    def __init__(self, files: Sequence[tuple[str, Path]]) -> None:
        """Decode the files, each given as what messages call it and its unpacked copy."""
        require_extra(files[0][0], "BUFR", "eccodes", "bufr")
        self.faults: dict[str, str] = {}
        self._tables: list[Table] = []
        self._sequences: Counter[str] = Counter()
        self._seen: set[bytes] = set()
        self._values = 0
        for source, path in files:
            self._add(source, path)
        if not self._tables:
            source, fault = next(iter(self.faults.items()), (files[0][0], "its messages hold no data"))
            raise InputError(source, f"cannot be read as BUFR: {fault}")
        self._starts = np.cumsum([0, *(table.block.shape[1] for table in self._tables)]).tolist()
        self._elements: dict[str, tuple[tuple[str, str], int]] = {}  # by variable, with its count in a subset
        counts: Counter[tuple[str, str]] = Counter()
        for elements in {id(table.elements): table.elements for table in self._tables}.values():
            counts |= Counter({element: len(columns) for element, columns in elements.items()})
        for element, count in counts.items():
            name = element[0]
            while name in self._elements:  # in other units
                name += "+"
            self._elements[name] = element, count

    def listing(self) -> Listing:
        subsets, variables = self._starts[-1], {}
        if set(CLOCK[:-1]) <= set(self._elements):
            variables["time"] = Entry(("subset",), (subsets,), np.dtype(float), {"units": "seconds since 1970-01-01"})
        for name, ((_, units), count) in self._elements.items():
            dims, shape = (("subset", f"length_{count}"), (subsets, count)) if count > 1 else (("subset",), (subsets,))
            if units in _CODES:
                variables[name] = Entry(dims, shape, np.dtype(np.int64), {"_FillValue": NO_CODE})
            else:
                variables[name] = Entry(dims, shape, np.dtype(float), {} if units == "Numeric" else {"units": units})
        sequences = "; ".join(sequence for sequence, _ in self._sequences.most_common())
        return Listing({"format": "BUFR", "messages": len(self._tables), "sequence": sequences}, variables)

    def read(self, name: str, key: Key) -> np.ndarray:
        if name not in self._elements:
            return self._seconds()[key]
        (_, units), count = self._elements[name]
        values = self._columns(name, count).T if count > 1 else self._columns(name, 1)[0]
        return (np.nan_to_num(values, nan=NO_CODE).astype(np.int64) if units in _CODES else values)[key]

    def close(self) -> None:
        self._tables.clear()

    def _columns(self, name: str, count: int) -> np.ndarray:
        """Return an element's first `count` occurrences, as (occurrence, subset)."""
        element, values = self._elements[name][0], np.full((count, self._starts[-1]), np.nan)
        for table, start, stop in zip(self._tables, self._starts, self._starts[1:], strict=False):
            for occurrence, column in enumerate(table.elements.get(element, ())[:count]):
                values[occurrence, start:stop] = table.column(column)
        values[values == MISSING] = np.nan
        return values

    def _seconds(self) -> np.ndarray:
        """Return each subset's seconds since 1970; NaN where the clock's elements are missing or no date."""
        year, month, day, hour, minute = (self._columns(name, 1)[0] for name in CLOCK[:-1])
        second = self._columns("second", 1)[0] if "second" in self._elements else 0
        months = np.nan_to_num((year - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]")
        first, following = ((months + ahead).astype("M8[D]").astype(float) for ahead in (0, 1))
        is_date = (abs(year - 2050) < 100) & (month >= 1) & (month <= 12) & (day >= 1) & (first + day <= following)
        seconds = (((first + day - 1) * 24 + hour) * 60 + minute) * 60 + second
        return np.where(is_date & (hour <= 24) & (minute < 60) & (second < 61), seconds, np.nan)

    def _add(self, source: str, path: Path) -> None:
        """Decode one file's messages, and note those that are damaged."""
        messages = self._new_messages(source, path)
        to_come: Counter[bytes] = Counter()  # subsets, by their descriptors
        for message in messages.values():
            to_come[message.descriptors] += message.subsets
        faults, sound = [], [message for message in messages.values() if not message.fault]
        with closing(_decoded(source, path, sound)) as tables:
            for number, message in messages.items():
                table = message.fault or next(tables)
                if isinstance(table, str):
                    faults.append(f"message {number}, at byte {message.start:,} ({table})")
                    continue
                width = len(table.first)
                limits.check(
                    source, "values", self._values + to_come[message.descriptors] * width, limits.IMPORTED_VALUES
                )
                to_come[message.descriptors] -= message.subsets
                self._values += message.subsets * width
                self._sequences[message.sequence] += 1
                is_alike = self._tables and table.elements == self._tables[-1].elements
                self._tables.append(table._replace(elements=self._tables[-1].elements) if is_alike else table)
        if faults:
            more = f"; and {len(faults) - _FAULTS_NAMED:,} more" * (len(faults) > _FAULTS_NAMED)
            self.faults[source] = f"{len(faults):,} damaged message(s): {'; '.join(faults[:_FAULTS_NAMED])}{more}"

    def _new_messages(self, source: str, path: Path) -> dict[int, Message]:
        """Return a file's messages by their numbers from 1, but for those that are empty or were seen before."""
        found = {}
        with path.open("rb") as file, closing(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)) as content:
            for number, message in enumerate(messages_in(content), 1):
                limits.check(source, "or more messages", number, limits.BUFR_MESSAGES)
                if not message.fault:
                    digest = hashlib.sha256(content[message.start : message.stop]).digest()
                    if digest in self._seen or not message.subsets:
                        continue
                    self._seen.add(digest)
                found[number] = message
        return found


def _decoded(source: str, path: Path, messages: list[Message]) -> Generator[Table | str, None, None]:
    """Yield each message's table, or why it has none. The helper process decodes, so a crash costs one message."""
    decoder, done, crashes = IsolatedReader("bufr", str(path.absolute())), 0, 0
    try:
        while done < len(messages):
            # The first comes alone, for it tells whether the file is within the limit on its size.
            calls = [(message.start, message.stop) for message in messages[done : done + (_AT_A_TIME if done else 1)]]
            tables, fault = decoder.ask_each("message", calls)
            if fault is not None and (crashes := crashes + 1) > _MOST_CRASHES:
                raise InputError(source, f"cannot be read as BUFR; {crashes} of its messages fail ({fault})")
            tables += [fault] * (fault is not None)
            done += len(tables)
            yield from tables
    finally:
        with suppress(RuntimeError):
            decoder.close()
