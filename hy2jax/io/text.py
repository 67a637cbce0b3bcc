"""Text files as people save them: any common encoding, any line ending, and a word processor's punctuation."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.atomic import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN: dict[int, int | str] = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms, from Chinese input methods
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-"),
    **dict.fromkeys(map(ord, "\u201c\u201d"), '"'),
    **dict.fromkeys(map(ord, "\u2018\u2019"), "'"),
    **dict.fromkeys(map(ord, "\u200b\ufeff"), ""),
}


def read_bytes(path: PathLike, limit: int, count: int = -1) -> bytes:
    """A file's bytes, or the first `count` of them. A file longer than `limit` is refused unread."""
    try:
        if not Path(path).is_file():
            raise InputError(path, "is a folder, not a file" if Path(path).is_dir() else "no such file")
        limits.check(path, "bytes", Path(path).stat().st_size, limit)
        with Path(path).open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror}") from error


def read_text(path: PathLike, limit: int) -> str:
    """A file's text, unpacked if it is gzipped, with "\\n" for every line ending."""
    raw = read_bytes(path, limit)
    if raw.startswith(b"\x1f\x8b"):
        raw = _unzipped(path, raw, limit)
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeError as error:
        raise InputError(path, f"is not text in UTF-8, UTF-16, GB18030 or Windows-1252 ({error})") from error
    text = text.rstrip("\x00\x1a").lstrip("\ufeff")
    if "\x00" in text:
        raise InputError(path, "is not a text file")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text) if text.startswith("```") else text  # as copied from a web page


def plain_punctuation(text: str) -> str:
    """Text with ASCII in place of typographic quotes, dashes and spaces, and of full-width digits and signs."""
    return text if text.isascii() else text.translate(_PLAIN)


def _unzipped(path: PathLike, raw: bytes, limit: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            content = file.read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(path, f"is a damaged gzip file ({error})") from error
    limits.check(path, "bytes or more when unpacked", len(content), limit)
    return content


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:2000]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return name
    if _decodes(raw, "utf-8"):
        return "utf-8"
    # Chinese comes in runs of high bytes; a Western accent or degree sign stands alone.
    runs = re.findall(rb"[\x80-\xff]\d[\x80-\xff]\d|[\x80-\xff]+", raw[:1_000_000])
    return "gb18030" if sum(len(run) > 1 for run in runs) >= len(runs) / 2 and _decodes(raw, "gb18030") else "cp1252"


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True
