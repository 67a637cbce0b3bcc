"""Many source files to Level 1A files."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from hy2jax.errors import InputError, warn
from hy2jax.execution.pool import run_batch
from hy2jax.granule.navigation.external import with_navigation
from hy2jax.importer.conventions import check_conventions
from hy2jax.importer.convert import converted
from hy2jax.importer.mapping import load_mapping
from hy2jax.io.arrays.containers.opening import first_sequence
from hy2jax.io.arrays.netcdf import Source, write_dataset
from hy2jax.io.atomic import PathLike
from hy2jax.io.batch import Batch, Done, is_one_file, output_paths
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.identity import check_replacement
from hy2jax.io.config.instrument import InstrumentLike, built_in_name
from hy2jax.io.level1a import is_located
from hy2jax.io.level1a_dataset import build_level1a, navigation_variables
from hy2jax.io.paths import local
from hy2jax.io.sources import expand
from hy2jax.io.tally import tally_of_import
from hy2jax.level1b.inputs import Options, Settings, instrument_of, prepare, with_own_navigation
from hy2jax.level1b.located import missing_for_rays
from hy2jax.level1b.surface import name_of, surface_for


def import_files(
    files: Any,
    mapping: PathLike,
    output: PathLike,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[Options],
) -> Batch:
    """Turn many of an agency's files into Level 1A files. A bad file stops nothing.

    Args:
        files: Files, folders and glob patterns.
        mapping: As in `import_granule`.
        output: A folder; or a .nc file, for one file or for BUFR files that are to be joined into one granule.
        instrument: As in `import_granule`.
        corrections: Used only to compare a file's own geolocation with ours.
        progress: Called with the number of files done, and the number in all.
        **options: As in `process`. An `ephemeris` or `attitude` file is checked against each file's own, and stored
            in the granule. A `surface`, by name or as a file, becomes the granule's own.

    Returns:
        What became of each file, with the comparisons of geolocation in `conventions`, and the error of an orbit that
        was found from the views in `orbit_errors_m`.
    """
    settings = Settings(**options)
    others = [load_mapping(mapping)[1], instrument, corrections, *settings.files.values()]
    stated = _surface_attribute(settings.surface)
    batch = Batch()
    sources, joined = expand(files, batch.ignored, with_bufr=True), []
    if len(sources) > 1 and is_one_file(output) and any(first_sequence(source) for source in sources):
        sources, joined = sources[:1], sources[1:]
    pairs = output_paths(sources, output, "_l1a", [*others, *joined])

    def convert(source: Path, written: Path) -> Done:
        granule = converted([source, *joined], mapping, instrument, needs_orbit=settings.ephemeris is None)
        granule = _with_files(granule.assign_attrs(stated), settings)
        orbit_error_m = granule["position"].attrs.get("accuracy_m") if "position" in granule else None
        if not (tally := tally_of_import(granule)).is_worth_keeping:
            raise InputError(source, f"has no usable pulse, so nothing is written: {tally}; check the mapping")
        if (located := is_located(granule)) and orbit_error_m is None:  # an orbit from the views has met them already
            _check_rays(granule, settings)
        if written.exists() and written != local(output):
            check_replacement(written, granule, "choose another folder, or remove it")
        write_dataset(granule, written)
        batch.orbit_errors_m |= {} if orbit_error_m is None else {written: float(orbit_error_m)}
        check = None
        if "reference_latitude" in granule and not located:
            try:
                check = check_conventions(granule, None, corrections, model=settings.model, device=settings.device)
            except InputError as error:
                warn("its own geolocation is kept, but was not checked", str(error))
        return Done(tally, conventions=check)

    return run_batch(convert, pairs, batch, progress)


def _check_rays(granule: xr.Dataset, settings: Settings) -> None:
    """Refuse a located granule whose orbit cannot have seen its places. One that lacks more is judged later."""
    data = with_own_navigation(granule, Settings())
    named = "hy2jax_instrument" in data.attrs or built_in_name(data.attrs.get("platform"))
    if named and not missing_for_rays(data, has_orbit_file=False):
        prepare(granule, model=settings.model, device=settings.device, surface=data.attrs.get("surface", "ellipsoid"))


def _surface_attribute(surface: Source | None) -> dict[str, str]:
    if surface is None:
        return {}
    if isinstance(surface, xr.Dataset):
        raise InputError("surface", "a granule can name only a built-in surface or a file; save the dataset first")
    surface_for(surface)  # refuses one that could not be used later
    return {"surface": name_of(surface) or str(local(surface).resolve())}


def _with_files(granule: xr.Dataset, settings: Settings) -> xr.Dataset:
    """With the part of the ephemeris and attitude files that lies near the pulses, in place of its own."""
    if settings.ephemeris is None and settings.attitude is None:
        return granule
    data = with_own_navigation(granule, settings)
    data = with_navigation(data, instrument_of(data, None), settings.ephemeris, settings.attitude, settings.time_scale)
    kept: dict[str, Any] = {name: None for name in ("ephemeris", "attitude") if getattr(settings, name) is None}
    added = build_level1a(navigation_variables(replace(data, **kept), trim=True), {})
    return granule.drop_dims(set(added.dims) & {"ephemeris", "attitude"}, errors="ignore").assign(added)
