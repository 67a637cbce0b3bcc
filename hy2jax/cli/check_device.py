"""`hy2jax check-device`."""

from typing import Annotated

from typer import Option

from hy2jax.cli.console import working
from hy2jax.errors import Hy2jaxError


def check_device(
    device: Annotated[
        str | None, Option(metavar="cpu|gpu|gpu:N", help="By default, all local devices that JAX finds.")
    ] = None,
) -> None:
    """Process, budget and fit a simulated pass on a device and on the CPU, and print their agreement and speed."""
    from hy2jax import device_check

    with working("checking"):
        check = device_check.check_device(device)
    print(check)
    if not check.agrees:
        raise Hy2jaxError("a run disagrees with the CPU in float64; do not use it, and please report the text above")
