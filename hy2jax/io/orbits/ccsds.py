"""What the CCSDS orbit messages share: their XML form, and their keywords."""

import re
from typing import Any

from defusedxml import ElementTree

from hy2jax.errors import InputError


def is_xml(text: str) -> bool:
    """Whether a message is in XML, even with a title above it."""
    return bool(re.search(r"(?im)^[ \t]*<(\?xml|(\w+:)?(ndm|oem|omm)\b)", text[:100_000]))


def xml_segments(source: str, text: str) -> list[Any]:
    """A message's <segment> elements, with every tag in upper case and without its namespace."""
    try:  # the declaration goes, for the text is already decoded and may have been saved in another encoding
        root = ElementTree.fromstring(re.sub(r"(?i)^<\?xml[^>]*>", "", text[text.index("<") :]))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(source, f"is not well-formed XML: {error}") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].upper()
    return list(root.iter("SEGMENT"))


def xml_values(element: Any) -> dict[str, str]:
    """The text of everything inside an element, by tag."""
    return {part.tag: (part.text or "").strip() for part in element.iter()}


def keyword(line: str) -> tuple[str, str] | None:
    """The key, in upper case, and the value of a line such as "KEY = VALUE"; None for any other line."""
    key, equals, value = line.partition("=")
    return (key.strip().upper(), value.strip().strip('"')) if equals else None


def is_comment(line: str) -> bool:
    return not line or line.upper().startswith(("COMMENT", "#"))
