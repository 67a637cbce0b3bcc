"""`hy2jax demo`."""

from pathlib import Path
from typing import Annotated

import hy2jax
from hy2jax.cli.console import working
from hy2jax.cli.fit import show_fit
from hy2jax.cli.options import output_option


def demo(output: Annotated[Path, output_option("The folder to write to.")] = Path("demo")) -> None:
    """Simulate a pass over Hainan with a hidden pointing error, fit it, reprocess, and draw before and after."""
    with working("starting") as update:
        result = hy2jax.demo(output, update)
    show_fit(result.fit)
    print(f"Simulated location error: {result.error_before_m:,.0f} m rms before, {result.error_after_m:,.0f} m after.")
    print("Wrote", ", ".join(map(str, result.files)))
