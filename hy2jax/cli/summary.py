"""What came of a batch."""

from typing import Any

from typer import Exit

from hy2jax.cli.console import show_error


def conclude(batch: Any) -> None:
    for path, reason in batch.ignored.items():
        print(f"{path}: left out, for it {reason}")
    for path in batch.written:
        print(f"{path}: {batch.tallies[path]}")
    for path in batch.skipped:
        print(f"{path}: already finished; {batch.tallies[path]}")
    for error in batch.failed.values():
        show_error(error)
    print(f"{len(batch.written)} written, {len(batch.skipped)} skipped as finished, {len(batch.failed)} failed")
    if batch.failed:
        raise Exit(1)
