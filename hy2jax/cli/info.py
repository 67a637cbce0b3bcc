"""`hy2jax info`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

import hy2jax
from hy2jax.cli.console import show_table, working
from hy2jax.cli.options import reads_granules

_GAPS_SHOWN = 10
_WIDTH = 200


@reads_granules("attenuation", "block_size")
def info(
    file: Annotated[Path, Argument(metavar="FILE", help="A granule, or any netCDF, HDF5, HDF4 or BUFR file.")],
    **shared: Any,
) -> None:
    """Summarise a granule; or list an unknown file's variables and print a starter mapping."""
    with working("reading"):
        summary = hy2jax.info(file, **shared)
    if summary["kind"] == "unknown":  # as comments, so that the output can be saved as the mapping
        print("# This is no hy2jax granule. Its attributes:")
        for name, value in summary["attributes"].items():
            _comment(f"{name} = {value}")
        print("# Its variables:")
        for name, about in summary["variables"].items():
            units = next((str(value) for key, value in about["attrs"].items() if key.lower() == "units"), "")
            span = " to ".join(f"{end:.10g}" if isinstance(end, float) else end for end in about.get("span", ()))
            _comment(f"{name} {about['type']} {about['shape']} {units} {span and f'[{span}]'}")
        print(f"\n{summary['mapping']}", end="")
        return
    for key, value in summary.items():
        if key == "gaps":
            print(
                f"gaps: {len(value)}",
                *(f"  {gap['seconds']} s after {gap['after']}" for gap in value[:_GAPS_SHOWN]),
                sep="\n",
            )
        elif key == "health":
            show_table(
                ["health", "min", "median", "max"],
                ([name, *(f"{v:.2f}" for v in span.values())] for name, span in value.items()),
            )
        elif isinstance(value, dict):
            print(f"{key}: {', '.join(f'{count:,} {name}' for name, count in value.items()) or 'none'}")
        else:
            print(f"{key}: {_printable(str(value))}")


def _comment(text: str) -> None:
    line = _printable(text)
    print("#  ", line if len(line) <= _WIDTH else f"{line[:_WIDTH]}...")


def _printable(text: str) -> str:
    """On one line, and without the control characters that would upset a terminal or a TOML comment."""
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))
