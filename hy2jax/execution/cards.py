"""The graphics cards that JAX can use, and a word about those that it cannot."""

import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

from hy2jax.errors import InputError

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_DRIVER_FILES = Path("/dev")
_ASK = "import jax; print(sum(device.platform == 'gpu' for device in jax.local_devices()))"


def usable_cards() -> list[str]:
    """Each GPU that JAX can use, as the value of CUDA_VISIBLE_DEVICES that picks it.

    JAX is asked in another process, since one that has asked holds memory on every card.
    """
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        answer = subprocess.run(
            [sys.executable, "-c", _ASK], env=environment, capture_output=True, text=True, timeout=120
        )
        count = int(answer.stdout.split()[-1])
    except subprocess.TimeoutExpired as error:
        raise InputError("device", "JAX did not list its devices within two minutes") from error
    except (ValueError, IndexError) as error:
        cause = answer.stderr.strip().splitlines()[-1:] or ["no reason given"]
        raise InputError("device", f"JAX could not list its devices: {cause[0]}") from error
    listed = [name.strip() for name in os.environ.get(_VISIBLE, "").split(",") if name.strip()]
    return listed[:count] or [str(number) for number in range(count)]


def idle_card_advice() -> str | None:
    """For when JAX has found no GPU: what to do about an NVIDIA card that is here, unless the user has hidden it."""
    if os.environ.get(_VISIBLE, "0").strip() in ("", "-1") or not (cards := installed_cards()):
        return None
    present = f"this machine has {' and '.join(dict.fromkeys(cards))}, but"
    if any((package.name or "").replace("_", "-").startswith("jax-cuda") for package in distributions()):
        return f"{present} JAX's CUDA plug-in cannot start it; check the driver's version, JAX_PLATFORMS and {_VISIBLE}"
    return (
        f"{present} this build of JAX has no CUDA support; in hy2jax's folder, run: pip install '.[cuda12]' (or cuda13)"
    )


@cache
def installed_cards() -> tuple[str, ...]:
    """The NVIDIA cards that the driver knows, whatever JAX makes of them."""
    with suppress(OSError, subprocess.SubprocessError):
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=10, check=True).stdout
        lines = [line for line in listing.splitlines() if line.startswith("GPU ")]
        return tuple(line.partition(": ")[2].partition(" (UUID")[0] for line in lines)
    return tuple("an NVIDIA card" for _ in _DRIVER_FILES.glob("nvidia[0-9]*"))
