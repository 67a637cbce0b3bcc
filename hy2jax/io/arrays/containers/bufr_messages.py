"""Where the messages of a BUFR file lie, among bulletin headers, padding and damage; and what one holds."""

import mmap
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

START = re.compile(rb"(?s)BUFR...[\x02-\x04]")  # with the message's length and its edition
MISSING = -1e100  # ecCodes' own mark
_LONGEST_HEADER = 512  # bytes between two messages; more than a bulletin's heading and padding is a lost message

Elements = dict[tuple[str, str], list[int]]  # by ecCodes' name and its units: the column of each occurrence


class Message(NamedTuple):
    """A run of a file's bytes that is one message, or that should have been and has a `fault`."""

    start: int
    stop: int
    subsets: int = 0
    descriptors: bytes = b""
    fault: str = ""

    @property
    def sequence(self) -> str:
        """The descriptors as WMO writes them, such as "3 12 061"."""
        pairs = zip(self.descriptors[::2], self.descriptors[1::2], strict=False)
        return ", ".join(f"{high >> 6} {high & 63:02} {low:03}" for high, low in pairs)


class Table(NamedTuple):
    """A message, with a row for each subset. Missing values are `MISSING`, and a constant column is held once."""

    elements: Elements
    first: np.ndarray  # the first row
    varying: np.ndarray  # the columns that are not constant, in order
    block: np.ndarray  # their values, as (column, subset)

    def column(self, index: int) -> np.ndarray:
        """Return a column's values, or its one value."""
        place = self.varying.searchsorted(index)
        return self.block[place] if place < len(self.varying) and self.varying[place] == index else self.first[index]


def messages_in(content: bytes | mmap.mmap) -> Iterator[Message]:
    """Yield a file's messages in order, the damaged ones too."""
    end = searched = 0
    while True:
        found = START.search(content, searched)
        message = found and _framed(content, found.start())
        if found and not message:
            searched = found.end()
            continue
        stop = message.start if message else len(content)
        begun = content.find(b"BUFR", end, stop)
        if begun >= 0 or stop - end > _LONGEST_HEADER:
            fault = "it is truncated, or its lengths are wrong" if begun >= 0 else "its start is lost"
            yield Message(max(begun, end), stop, fault=fault)
        if not message:
            return
        yield message
        end = searched = message.stop


def _framed(content: bytes | mmap.mmap, start: int) -> Message | None:
    """Return the message that starts here, if its sections' lengths lead to its end mark."""

    def number(at: int, size: int = 3) -> int:
        return int.from_bytes(content[at : at + size])

    stop, first = start + number(start + 4), start + 8
    third = first + number(first)
    if number(first + (9 if content[start + 7] == 4 else 7), 1) & 0x80:  # the optional section
        third += number(third)
    fourth = third + number(third)
    if fourth + number(fourth) != stop - 4 or content[stop - 4 : stop] != b"7777":
        return None
    return Message(start, stop, number(third + 4, 2), content[third + 7 : fourth])
