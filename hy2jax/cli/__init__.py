"""The `hy2jax` command. Each subcommand forwards to a public function, and imports JAX only when it runs."""

import atexit
import gc
import os
import signal
import sys
import warnings
from typing import Any

import typer

from hy2jax.cli import (
    budget,
    cells,
    check_device,
    coast_check,
    demo,
    fit,
    image,
    importing,
    info,
    plot,
    process,
    sensitivity,
    simulate,
)
from hy2jax.cli.command import Command, Group
from hy2jax.cli.console import show_error, show_warning
from hy2jax.errors import Hy2jaxError, Hy2jaxWarning

app = typer.Typer(
    no_args_is_help=True, cls=Group, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
# Each panel of `hy2jax --help`, with each command's function and example. The docs' test runs the examples.
COMMANDS: dict[str, dict[str, tuple[Any, str]]] = {
    "Get a granule": {
        "demo": (demo.demo, "-o demo"),
        "simulate": (simulate.simulate, "--over 19.2,109.7 --duration 60 -o simulated.nc"),
        "import": (importing.import_files, "agency.h5 --mapping quikscat -o imported.nc"),
    },
    "Make products": {
        "process": (process.process, ""),  # its docstring has one
        "cells": (cells.cells, "l1b.nc -o cells.nc"),
        "image": (image.image, "l1a/ --method sir --bbox 105,5,120,20 -o map.nc"),
    },
    "Calibrate": {
        "fit-pointing": (fit.fit_pointing, "l1a/ -o pointing.toml"),
        "fit-gain": (fit.fit_gain, "l1a/ --corrections pointing.toml -o gain.toml"),
    },
    "Look and check": {
        "info": (info.info, "granule.nc"),
        "plot": (plot.plot, "l1b.nc -o l1b.png"),
        "coast-check": (coast_check.coast_check, "l1b.nc"),
        "budget": (budget.budget, "--instrument HY-2A --limit 0.5 -o budget.nc"),
        "sensitivity": (sensitivity.sensitivity, "granule.nc --uncertainty fit.toml -o study.nc"),
        "check-device": (check_device.check_device, "--device cpu"),
    },
}
for panel, commands in COMMANDS.items():
    for name, (command, example) in commands.items():
        app.command(
            name,
            cls=Command,
            no_args_is_help=name not in ("demo", "check-device"),
            rich_help_panel=panel,
            epilog=f"Example: `hy2jax {name} {example}`" if example else None,
        )(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"hy2jax {version('hy2jax')}")
        raise typer.Exit


@app.callback()
def _about(version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version.")) -> None:
    """Locate and calibrate HY-2 scatterometer pulses, and fit their pointing and gain. Start with `hy2jax demo`."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A failure prints one message and exits with status 1; HY2JAX_TRACEBACK=1 shows where."""
    if arguments is None:  # a process of our own
        gc.set_threshold(200_000)  # imports and tracing make millions of objects that all live on
        atexit.register(gc.freeze)  # nor need they be searched for cycles on the way out
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a cluster ends a job so; tidy up as after Ctrl-C
    with warnings.catch_warnings():
        warnings.simplefilter("default", Hy2jaxWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="hy2jax")
        except Exception as error:
            if os.environ.get("HY2JAX_TRACEBACK"):
                raise
            expected = isinstance(error, Hy2jaxError | OSError)
            show_error(error if expected else f"failed unexpectedly with {error!r}; HY2JAX_TRACEBACK=1 shows where")
            sys.exit(1)
