"""Text files as people save them: any common encoding, any line ending, and a word processor's punctuation."""

import re
from collections.abc import Callable
from typing import Any

from hy2jax.errors import InputError, warn
from hy2jax.io.arrays.containers.opening import format_of
from hy2jax.io.atomic import PathLike
from hy2jax.io.compression import read_unpacked, unpacked
from hy2jax.io.text.encoding import Encoding, encoding_of

_PLAIN: dict[int, int | str] = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms, from Chinese input methods
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-"),
    **dict.fromkeys(map(ord, "\u201c\u201d"), '"'),
    **dict.fromkeys(map(ord, "\u2018\u2019"), "'"),
    **dict.fromkeys(map(ord, "\u200b\ufeff"), ""),
}


def is_netcdf(path: PathLike, limit: int) -> bool:
    """Whether a file that may be text is netCDF instead. If it is packed, it may unpack to `limit` bytes."""
    with unpacked(path, limit) as copies:
        return format_of(copies[0]) is not None


def read_text(path: PathLike, limit: int) -> str:
    """A file's text, unpacked if it is packed, with "\\n" for every line ending."""
    raw = read_unpacked(path, limit)
    return _decoded(path, raw, encoding_of(raw))


def read_parsed(path: PathLike, limit: int, parse: Callable[[str, PathLike], Any]) -> Any:
    """What `parse` makes of a file's text, with a warning if names in that depend on a guess at the code page."""
    raw = read_unpacked(path, limit)
    encoding = encoding_of(raw)
    content = parse(_decoded(path, raw, encoding), path)
    if not encoding.sure and (name := re.search(r"[^\x00-\x7f][^'\"]{0,30}", plain_punctuation(repr(content)))):
        warn(path, f"is not plain UTF-8, so '{name[0]}' is a guess ({encoding.name}); save it as UTF-8 to be sure")
    return content


def _decoded(path: PathLike, raw: bytes, encoding: Encoding) -> str:
    try:
        text = encoding.decode(raw)
    except UnicodeError as error:
        raise InputError(path, f"is not text, or is cut off in the middle of a character ({error})") from error
    text = text.rstrip("\x00\x1a").lstrip("\ufeff")
    if "\x00" in text:
        raise InputError(path, "is not a text file")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"(?m)^```\w*[ \t]*$", "", text) if text.startswith("```") else text  # as copied from a web page


def plain_punctuation(text: str) -> str:
    """Text with ASCII in place of typographic quotes, dashes and spaces, and of full-width digits and signs."""
    return text if text.isascii() else text.translate(_PLAIN)
