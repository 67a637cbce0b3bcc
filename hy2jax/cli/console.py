"""Messages, tables and progress bars. Results go to standard output, and everything else to standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any


def show_error(error: object) -> None:
    print(f"error: {error}", file=sys.stderr)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def show_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(*titles, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200).print(table)


@contextmanager
def working(title: str) -> Iterator[Callable[..., None]]:
    """Start JAX's disk cache, and show a bar on a terminal. Gives `update(stage, done, total)`."""
    from hy2jax.execution.runtime import enable_compilation_cache

    enable_compilation_cache()
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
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
