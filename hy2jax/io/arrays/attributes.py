"""Attributes as other programs leave them: in any case or spacing, in C buffers, or with numbers as text."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np


@lru_cache(maxsize=4096)
def _squeezed(name: str) -> str:
    return re.sub(r"[\s_\-]", "", name).lower()


def plain(name: Hashable) -> str:
    """A name without its case, spaces and punctuation."""
    return _squeezed(str(name))


def c_text(value: bytes | str) -> str:
    """Text up to its first NUL, after which a C buffer holds leftover memory."""
    if isinstance(value, str):
        if value.isascii():
            return value.partition("\0")[0]
        value = value.encode(errors="surrogateescape")  # which is how h5py hands over bytes that are not UTF-8
    raw = bytes(value).partition(b"\0")[0]
    # Chinese comes in runs of high bytes; a Western accent or degree sign stands alone.
    for encoding in ("utf-8", "gb18030") if re.search(rb"[\x80-\xff]{2}", raw) else ("utf-8",):
        with suppress(UnicodeError):
            return raw.decode(encoding)
    return raw.decode("cp1252", errors="replace")


def tidied(name: str, value: Any) -> Any:
    """A stored attribute as text, a list of texts, one number or a flat array; None if it is none of these."""
    if isinstance(value, bytes | str):
        return c_text(value)
    items = np.ravel(value)
    if items.dtype == "S1" or (items.dtype.kind in "iu" and items.itemsize == 1 and plain(name) in ("unit", "units")):
        return c_text(items.tobytes())
    if items.dtype.kind in "biuf":
        items = items.astype(np.int8 if items.dtype.kind == "b" else items.dtype.newbyteorder("="))
        return items[0] if items.size == 1 else items
    if not items.size or not all(isinstance(item, bytes | str) for item in items):
        return None
    return c_text(items[0]) if items.size == 1 else [c_text(item) for item in items]


def attribute(attrs: Mapping[Any, Any], *names: str) -> Any:
    """The first of `names` among the attributes, however it is cased or spaced; None if there is none."""
    found = {plain(key): value for key, value in attrs.items()}
    value = next((found[plain(name)] for name in names if plain(name) in found), None)
    return c_text(value).strip() if isinstance(value, bytes | str) else value


def numbers_in(value: Any) -> list[float]:
    """The numbers in an attribute, even one that is text, as Python's own so that int64 stays exact."""
    if isinstance(value, bytes | str):
        words = re.findall(r"(?:(?<!\d)[-+])?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", c_text(value))
        return [int(word) if word.lstrip("-+").isdigit() else float(word) for word in words]
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers_in(item)]
    return [item for item in np.ravel(value).tolist() if isinstance(item, int | float) and item == item]
