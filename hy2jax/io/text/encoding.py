"""Which encoding a text file is in. Unicode says so itself; a code page can only be judged by the text it gives."""

import codecs
import re
import unicodedata
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_LETTERS = "àáâãäåæçèéêëíîïñóôõöøùúûüßœÀÁÂÃÄÅÆÇÈÉÊÍÎÑÓÔÕÖØÚÜ"
_WESTERN_SIGNS = "°º±µ²·×–—‘’“”„«»…€§©®•\u00a0"
_HANZI = rb"[\xa1-\xa3\xa6\xb0-\xd7][\xa1-\xfe]"  # GB 2312's punctuation, Greek and common characters
_HANGUL = rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]"
# Doubled initials, most compound vowels, and all finals but the six common ones.
_RARE_JAMO = (
    "[\u1101\u1104\u1108\u110a\u110d\u1163\u1164\u116b\u116f-\u1171"
    "\u11a9\u11aa\u11ac-\u11ae\u11b0-\u11b6\u11b9-\u11bb\u11bd-\u11c2]"
)


class Encoding(NamedTuple):
    name: str
    sure: bool = True

    def decode(self, raw: bytes) -> str:
        """The text. Stray bytes in what is otherwise UTF-8 are taken as Latin-1."""
        if self.sure:
            return raw.decode(self.name)
        return raw.decode(self.name, "surrogateescape").translate({0xDC00 + byte: byte for byte in range(128, 256)})


def encoding_of(raw: bytes) -> Encoding:
    """The likeliest encoding. Among code pages, only Chinese and Western text that nothing else explains is sure."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return Encoding(name)
    head = raw[:2000]
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return Encoding(name)
    if _decodes(raw, "utf-8"):
        return Encoding("utf-8")
    lines = (line[:2000] for line in raw.splitlines() if not line.isascii())
    sample = b"\n".join(line for line, _ in zip(lines, range(200), strict=False))
    tests = {"cp1251": _is_cyrillic, "cp949": _is_korean, "gb18030": _is_chinese, "cp1252": _is_western}
    likely = [name for name, test in tests.items() if test(sample) and _decodes(raw, name)]
    if len(likely) == 1 and likely[0] in ("gb18030", "cp1252"):
        return Encoding(likely[0])
    return Encoding(_likeliest(raw, sample, likely), sure=False)


def _likeliest(raw: bytes, sample: bytes, likely: list[str]) -> str:
    if likely[:2] == ["cp949", "gb18030"]:  # Hangul has the codes of half the common Chinese characters
        return "cp949" if _reads_as_korean(sample.decode("cp949", "ignore")) else "gb18030"
    if likely:
        return likely[0]
    as_unicode = sample.decode("utf-8", "replace")
    if 0 < as_unicode.count("\ufffd") <= len(re.findall(r"[^\x00-\x7f\ufffd]", as_unicode)) / 2:
        return "utf-8"  # into which other text was pasted
    if _decodes(raw, "cp932") and re.search("[ぁ-ー]{2}", sample.decode("cp932", "ignore")):
        return "cp932"
    # Chinese comes in runs of high bytes; a Western accent or degree sign stands alone.
    runs = re.findall(rb"[\x80-\xff]\d[\x80-\xff]\d|[\x80-\xff]+", sample)
    order = ("gb18030", "cp1252") if sum(len(run) > 1 for run in runs) >= len(runs) / 2 else ("cp1252",)
    return next((name for name in order if _decodes(raw, name)), "latin-1")


def _is_chinese(sample: bytes) -> bool:
    characters = re.findall(rb"(?s)[\x80-\xff].?", sample)
    return sum(bool(re.fullmatch(_HANZI, pair)) for pair in characters) >= 0.75 * len(characters)


def _is_korean(sample: bytes) -> bool:
    return re.sub(_HANGUL, b"", sample).isascii() and re.search(rb"[\xb0-\xc8]", sample) is not None


def _reads_as_korean(text: str) -> bool:
    """Korean has spaces between its words, and most of its syllables are built from a few plain letters."""
    syllables = [unicodedata.normalize("NFD", sign) for sign in re.findall("[가-힣]", text)]
    plain = [not re.search(_RARE_JAMO, syllable) for syllable in syllables]
    return bool(re.search("[가-힣] [가-힣]", text)) or (len(plain) >= 3 and sum(plain) > 0.8 * len(plain))


def _is_cyrillic(sample: bytes) -> bool:
    text = sample.decode("cp1251", "replace")
    words = re.findall(r"[А-яЁёІіЇїЄє]+", text)
    rest = re.sub(r"[А-яЁёІіЇїЄє№]", "", text)
    return (
        all(sign.isascii() or sign in _WESTERN_SIGNS for sign in rest)
        and all(word.islower() or word.istitle() or word.isupper() for word in words)
        and max(map(len, words), default=0) >= 3
    )


def _is_western(sample: bytes) -> bool:
    text = sample.decode("cp1252", "replace")
    foreign = f"[{_WESTERN_LETTERS}]"
    return all(sign.isascii() or sign in _WESTERN_LETTERS + _WESTERN_SIGNS for sign in set(text)) and not re.search(
        rf"{foreign}{{3}}|(?<![A-Za-z]){foreign}{{2}}(?![A-Za-z])", text
    )


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True
