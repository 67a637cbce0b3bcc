"""The library's advice, as plain notes on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

ADVICE = logging.getLogger("hy2jax.level1b.advice")  # by name, since importing it would import JAX


class _Once(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)
        ADVICE.setLevel(logging.WARNING)


@contextmanager
def noting_once() -> Iterator[None]:
    """Show the first piece of advice that comes within this block."""
    handler, level = _Once(), ADVICE.level
    ADVICE.addHandler(handler)
    ADVICE.setLevel(logging.INFO)
    try:
        yield
    finally:
        ADVICE.removeHandler(handler)
        ADVICE.setLevel(level)
