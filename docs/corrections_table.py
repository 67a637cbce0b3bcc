"""Rewrite the table of corrections in formats.md from their declarations."""

import re
from pathlib import Path

from hy2jax.model.corrections import KEYS

PAGE = Path(__file__).with_name("formats.md")
SHAPES = {"scalar": "number", "beam": "beams", "harmonics": "harmonics", "slices": "slices"}


def table():
    rows = [("Key", "Shape", "Unit", "Prior", "Added to"), ("---",) * 5]
    for name, key in KEYS.items():
        prior = f"{100 * key.prior:g} %" if key.relative else f"{key.prior:g}"
        rows.append((f"`{name}`", SHAPES[key.shape], key.unit, prior, key.meaning))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def current(text):
    """The page, with today's table."""
    return re.sub(r"(?m)^\| Key \| Shape .*\n(\|.*\n)*", lambda _: table(), text)


if __name__ == "__main__":
    old = PAGE.read_text(encoding="utf-8")
    if current(old) != old:
        PAGE.write_text(current(old), encoding="utf-8")
