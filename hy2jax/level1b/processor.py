"""Level 1A to Level 1B."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hy2jax.execution.memory import release_freed_memory
from hy2jax.execution.runtime import CPU_STEP
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, check_output
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import POLARIZATIONS, InstrumentLike
from hy2jax.io.earth import landmask
from hy2jax.io.outputs import level1b
from hy2jax.io.outputs.compact import rounded, stored_type
from hy2jax.io.outputs.level1b import Piece
from hy2jax.io.outputs.level1b_writer import Product
from hy2jax.io.timescales import to_utc
from hy2jax.level1b.contents import COPIED, UNCERTAINTY, Contents, contents_of
from hy2jax.level1b.inputs import Options, Settings, open_granule
from hy2jax.level1b.jacobians import with_uncertainty
from hy2jax.level1b.kernels import Outputs, level1b_rows, run_blocks, shared_of
from hy2jax.level1b.landmap import land_map_for, slice_land_map_for
from hy2jax.level1b.provenance import lineage, run_attributes
from hy2jax.model.corrections import Corrections, keys

Progress = Callable[[int, int], None]  # of the work done, and the work in all
_LONG = 4_000_000  # pulses, beyond which memory counts for more than the time it takes to give it back
_TRIM_EVERY = 6  # blocks
_SLICE_STEP = 2048  # pulses whose slices' intermediate values fit a core's cache


def process(
    granule: netcdf.Source,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    uncertainty: Any = None,
    variables: str | Iterable[str] | None = None,
    slices: bool = False,
    compact: bool = False,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Locate and calibrate every pulse of a Level 1A granule.

    Args:
        granule: A Level 1A file or dataset.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, the one for the granule's `platform`.
        corrections: A TOML file, a mapping of its keys or a `Corrections`.
        uncertainty: A fit, its file or a table of tolerances. It adds the per-pulse errors that follow from it.
        variables: The names of the only variables to compute, beside `time`, `beam` and `quality_flag`. If none needs
            the measurement and `quality_flag` is not named, the flags do not judge the measurement.
        slices: Whether to add each slice's sigma0, Kp, place, incidence, land fraction and flag.
        compact: Whether to round the values, within 1 m and 0.005 dB, and to compress them when they are written.
        **options: `model` ("full" or "paper"); `surface` ("ellipsoid", "earth" or a grid of heights); `attenuation`
            ("climatology" or a grid); the files `ephemeris`, `attitude` and `land_mask`; the `time_scale` of CSV times;
            and `device`, `precision` and `block_size`.

    Returns:
        Level 1B, with one row for each pulse, in the granule's order.
    """
    settings, contents = Settings(**options), contents_of(variables, slices, uncertainty)
    with open_granule(granule, instrument, corrections, settings, contents=contents) as prepared:
        return product_of(prepared, settings, contents, uncertainty, compact).to_dataset(prepared.order)


def process_file(
    granule: netcdf.Source,
    output: PathLike,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    uncertainty: Any = None,
    variables: str | Iterable[str] | None = None,
    slices: bool = False,
    compact: bool = False,
    attrs: dict[str, Any] | Callable[[], dict[str, Any]] | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> None:
    """As `process`, but written to a file block by block, so that a long granule needs little memory.

    Args:
        granule: A Level 1A file or dataset.
        output: The netCDF file to write. It appears whole or not at all.
        instrument: As for `process`.
        corrections: As for `process`.
        uncertainty: As for `process`.
        variables: As for `process`.
        slices: As for `process`.
        compact: As for `process`.
        attrs: Further global attributes for the file, or a function that gives them once the granule is screened.
        progress: Called after each block with the pulses done, and the pulses in all.
        **options: As for `process`.
    """
    settings, contents = Settings(**options), contents_of(variables, slices, uncertainty)
    check_output(output, [netcdf.source_name(granule), instrument, corrections, uncertainty, *settings.files.values()])
    with open_granule(granule, instrument, corrections, settings, contents=contents) as prepared:
        check_output(output, [prepared.surface_source])
        product = product_of(prepared, settings, contents, uncertainty, compact, progress)
        product.attrs |= attrs() if callable(attrs) else attrs or {}
        product.to_file(output, prepared.order)


def product_of(
    granule: Granule,
    settings: Settings,
    contents: Contents,
    uncertainty: Any,
    compact: bool,
    progress: Progress | None = None,
) -> Product:
    """A prepared granule's Level 1B. Its blocks are computed only when the product is written or loaded."""
    data, runtime = granule.level1a, settings.runtime
    names = contents.chosen(data)
    if not contents.needs_signal:
        granule = replace(granule, level1a=replace(data, sigma0=None))
    sizes = {"pulse": len(data.time)} | ({"slice": data.slice_count} if contents.slices else {})
    shared = shared_of(granule)._replace(corrections=_without_idle_harmonics(granule.corrections))
    if len(data.time) and {"land_fraction", "centroid_land_fraction"} & set(names):
        shared = shared._replace(land=land_map_for(granule, settings.land_mask))
    if len(data.time) and "slice_land_fraction" in names:
        shared = shared._replace(slice_land=slice_land_map_for(granule, settings.land_mask))
    computed = tuple(name for name in names if name not in (*COPIED, *UNCERTAINTY))
    step = _SLICE_STEP if contents.slices else CPU_STEP
    kernel = runtime.over_rows(level1b_rows, step, model=settings.model, names=computed)
    if compact:  # in a second program, so that the model is compiled once for both forms
        kernel = partial(_compact_rows, kernel, runtime.compile(_rounded))
    pieces = run_blocks(granule, runtime, kernel, shared)
    attrs = _attributes(granule, settings) | ({"hy2jax_compact": "true"} if compact else {})
    if omitted := [name for name in contents.available(data) if name not in names]:
        attrs[level1b.OMITTED_KEY] = " ".join(omitted)
    if uncertainty is not None:
        pieces, attrs["hy2jax_uncertainty"] = with_uncertainty(pieces, granule, settings, uncertainty)
    product = Product(sizes, names, _completed(granule, pieces, names, compact, progress), attrs, compact)
    if not contents.needs_signal:
        product.variables["quality_flag"][1]["comment"] = (
            "The measurement was not examined in full: 0 vouches only for the geometry."
        )
    if "signal" in names:
        product.variables["signal"][1]["units"] = data.signal_units
    return product


def _without_idle_harmonics(corrections: Corrections) -> Corrections:
    """The corrections with each all-zero list of harmonics emptied, so that the model does not evaluate it."""
    idle: dict[str, Any] = {
        key: np.zeros(0) for key in keys(shape="harmonics") if not np.any(getattr(corrections, key))
    }
    return replace(corrections, **idle)


def _compact_rows(kernel: Callable[..., Outputs], rounding: Callable[[Outputs], Outputs], *given: Any) -> Outputs:
    return rounding(kernel(*given))


def _rounded(outputs: Outputs) -> Outputs:
    """A block's variables as a compact product stores them."""
    return {
        name: rounded(name, values).astype(stored_type(name, values.dtype.str[1:])) for name, values in outputs.items()
    }


def _completed(
    granule: Granule, pieces: Iterator[Piece], names: list[str], compact: bool, progress: Progress | None
) -> Iterator[Piece]:
    """Add to each block's outputs the variables that the model does not give, and report the progress."""
    data = granule.level1a
    codes = np.zeros(256, np.int8)
    for index, name in enumerate(granule.instrument.beams.polarizations):
        codes[index] = POLARIZATIONS.index(name or "unknown")

    def added(name: str, pulses: slice) -> np.ndarray:
        if name == "time":
            return to_utc(data.time[pulses])
        if name == "polarization":
            return codes.take(data.beam[pulses].view(np.uint8))
        return getattr(data, name)[pulses] if name in COPIED else np.full(pulses.stop - pulses.start, np.nan)

    for number, (pulses, piece) in enumerate(pieces):
        if len(data.time) > _LONG and number % _TRIM_EVERY == 0:
            release_freed_memory()
        on_host = {name: added(name, pulses) for name in names if name not in piece}
        on_host |= {name: piece[name] for name in UNCERTAINTY if name in piece}
        yield (
            pulses,
            piece | (({name: rounded(name, values) for name, values in on_host.items()}) if compact else on_host),
        )
        if progress:
            progress(pulses.stop, len(data.time))


def _attributes(granule: Granule, settings: Settings) -> dict[str, Any]:
    given, name = granule.level1a.attrs, granule.instrument.name
    return {
        **lineage(given, f"process, model {settings.model}, from {Path(granule.source).name}"),
        "title": f"{name} Level 1B",
        "id": f"{Path(granule.source).stem}_l1b".replace(" ", "_"),
        "platform": str(given.get("platform", name)),
        "instrument": name,
        "source": str(given.get("source") or f"{name} Level 1A"),
        "hy2jax_input": granule.source,
        "hy2jax_land_mask": landmask.BUILT_IN,
        **run_attributes(granule, settings),
    }
