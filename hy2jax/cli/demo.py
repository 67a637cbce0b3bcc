"""`hy2jax demo`."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.fit import show_fit
from hy2jax.cli.options import output_option

_STAGES = {
    "simulating": "Simulating a pass over Hainan, with a hidden pointing error",
    "fitting": "Fitting that error against the coast and the sea's echo",
    "processing": "Processing to Level 1B, without and with the fit",
    "imaging": "Making an image of each",
    "drawing": "Drawing the picture and the report",
}


def demo(output: Annotated[Path, output_option("The folder to write to.", "FOLDER")] = Path("demo")) -> None:
    """Simulate a pass over Hainan with a hidden pointing error, fit it, and draw the coast before and after."""
    from hy2jax.fit.demo import hidden_values

    with working("starting") as update:

        def announce(stage: str) -> None:
            print(f"[{list(_STAGES).index(stage) + 1}/{len(_STAGES)}] {_STAGES[stage]}", file=sys.stderr)
            update(stage)

        result = hy2jax.demo(output, announce)
    show_fit(result.fit, hidden_values())
    print(f"Simulated location error: {result.error_before_m:,.0f} m rms before, {result.error_after_m:,.0f} m after.")
    print("Wrote", ", ".join(map(str, result.files)))
    _show_next(output, result.files)


def _show_next(output: Path, files: list[Path]) -> None:
    picture, report, fitted, level1a, level1b = files
    # The README's command does not put its environment on the path.
    program = sys.argv[0] if Path(sys.argv[0]).stem == "hy2jax" and not shutil.which("hy2jax") else "hy2jax"
    commands: list[list[object]] = [
        ["process", level1a, "--corrections", fitted, "-o", output / "l1b.nc"],
        ["coast-check", level1b],
        ["cells", level1b, "-o", output / "cells.nc"],
        ["plot", output / "cells.nc", "-o", output / "cells.png"],
    ]
    print(f"\nOpen {picture} and {report}. Then try:")
    for words in commands:
        print(" ", shlex.join([program, *map(str, words)]))
