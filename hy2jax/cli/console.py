"""Messages, tables and progress bars. Results go to standard output, and everything else to standard error."""

import logging
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hy2jax.errors import ADVICE

QUIET_S = 10.0  # before a log's first line of progress; each wait is then twice the last
_LONGEST_WAIT_S = 300.0


def show_error(error: object) -> None:
    print(f"error: {error}", file=sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


class _FirstNote(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"note: {record.getMessage()}", file=sys.stderr)
        ADVICE.setLevel(logging.WARNING)


@contextmanager
def noting_once() -> Iterator[None]:
    """Show the first piece of the library's advice that comes within this block."""
    handler, level = _FirstNote(), ADVICE.level
    ADVICE.addHandler(handler)
    ADVICE.setLevel(logging.INFO)
    try:
        yield
    finally:
        ADVICE.removeHandler(handler)
        ADVICE.setLevel(level)


def number(value: float, form: str) -> str:
    """A number for a table, in a format such as ".2f". NaN is a dash, and what rounds to zero has no sign."""
    return "-" if value != value else f"{value:z{form}}"


def show_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(*titles, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200).print(table)


@contextmanager
def working(title: str) -> Iterator[Callable[..., None]]:
    """Start JAX's disk cache, and show a bar on a terminal or lines in a log. Gives `update(stage, done, total)`."""
    from hy2jax.execution.runtime import enable_compilation_cache

    enable_compilation_cache()
    with (_bar if sys.stderr.isatty() else _lines)(title) as update:
        yield update


@contextmanager
def _lines(title: str) -> Iterator[Callable[..., None]]:
    """Say now and then how far the work is. Short work says nothing."""
    latest, finished = title, threading.Event()

    def update(stage: str, done: float = 0, total: float | None = None) -> None:
        nonlocal latest
        latest = f"{stage}, {100 * done / total:.0f} %" if total else stage

    def tell() -> None:
        wait = elapsed = QUIET_S
        while not finished.wait(wait):
            sys.stderr.write(f"progress: {latest} ({elapsed:.0f} s)\n")
            wait = min(2 * wait, _LONGEST_WAIT_S)
            elapsed += wait

    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    try:
        yield update
    finally:
        finished.set()
        teller.join()


@contextmanager
def _bar(title: str) -> Iterator[Callable[..., None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bars:
        tasks = {title: bars.add_task(title, total=None)}

        def update(stage: str, done: float = 0, total: float | None = None) -> None:
            if stage not in tasks:
                bars.remove_task(tasks.popitem()[1])
                tasks[stage] = bars.add_task(stage, total=total)
            bars.update(tasks[stage], completed=done, total=total)

        yield update
