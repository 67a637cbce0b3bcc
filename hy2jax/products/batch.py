"""Many granules on their way into one product: those that cannot be read, and those that do not belong together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from hy2jax.errors import InputError, name_of_all, warn
from hy2jax.execution.pool import run_each
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.identity import Identity, other_platform
from hy2jax.level1b.provenance import lineage

Progress = Callable[[str, float, float], None]  # of the stage, the work done, and the work in all
Result = TypeVar("Result")
_APART = "they do not belong in one product, so give them to separate runs"
SAME_PULSE_NS = 1_000_000  # two granules' pulses of one beam are the same pulse when their times are this close


def readable(
    sources: Sequence[netcdf.Source], read: Callable[[netcdf.Source], Result], left_out: list[str]
) -> Iterator[Result]:
    """`read` of each granule. One that fails is added to `left_out` with a warning, unless they all fail."""
    failures: list[Any] = []
    names = [netcdf.source_name(source) for source in sources]
    for number, result, error in run_each(read, sources, names):
        if error is None:
            yield result
        else:
            failures.append(error)
            left_out.append(names[number])
    if len(failures) == len(sources):
        raise failures[0]
    for failure in failures:
        warn(failure.source, f"{failure.cause}; the granule is left out")


def check_alike(source: str, traits: Mapping[str, Any], first_source: str, first_traits: Mapping[str, Any]) -> None:
    """Refuse a granule that differs from the first in any of these traits."""
    for trait, value in traits.items():
        if value != first_traits[trait]:
            cause = f"has the {trait} {value}, but {first_source} has {first_traits[trait]}"
            raise InputError(source, f"{cause}; {_APART}")


def check_platform(granule: Identity, first: Identity) -> None:
    """Refuse a granule of another platform than the first."""
    if cause := other_platform(granule, first):
        raise InputError(granule.source, f"{cause}; {_APART}")


def provenance(command: str, sources: Sequence[str], left_out: Sequence[str], first: Mapping[str, Any]) -> dict:
    """The global attributes that say where a product came from. `first` holds those of its first granule."""
    return {
        **lineage(first, f"{command}, from {name_of_all([Path(source).name for source in sources])}"),
        "source": str(first.get("source") or "unknown"),
        "hy2jax_inputs": "\n".join(sources),
        **({"hy2jax_left_out": "\n".join(left_out)} if left_out else {}),
    }
