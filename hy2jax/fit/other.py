"""The other satellite of a cross-calibration: an index of its Level 1B, which is read a part at a time."""

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError, name_of_all, warn
from hy2jax.fit.bands import band_in_words, is_same_band
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.arrays.packing import in_decibels
from hy2jax.io.config.identity import Identity, identity_of, other_platform
from hy2jax.io.config.instrument import POLARIZATIONS
from hy2jax.io.outputs.level1b import Columns, read_columns
from hy2jax.io.sources import expand
from hy2jax.io.timescales import NAT, iso, to_utc
from hy2jax.level1b.inputs import Settings
from hy2jax.level1b.provenance import run_attributes
from hy2jax.model.parameters import Instrument, frequency_of
from hy2jax.products.batch import readable
from hy2jax.products.pulses import timed_parts

_NEEDED = ("latitude", "longitude", "sigma0", "incidence_angle", "azimuth_angle")
NOT_ITSELF = "a satellite cannot be calibrated against itself"
_PROCESSING = ("model", "surface", "attenuation")  # options that move sigma0, and so should be the same on both sides


class _File(NamedTuple):
    source: netcdf.Source
    identity: Identity
    polarizations: dict[int, int]  # for each beam, an index into `POLARIZATIONS`
    processing: dict[str, str]
    parts: list[tuple[slice, int, int]]  # runs of pulses, with their earliest and latest times in TAI nanoseconds
    frequency_hz: float | None  # if it records an instrument that states one


@dataclass(frozen=True)
class OtherSatellite:
    """What is kept of the Level 1B files that `--against` names: a few numbers for each."""

    files: list[_File]
    left_out: list[str]  # those that cannot be read

    @property
    def name(self) -> str:
        """What messages call the files."""
        return name_of_all([file.identity.source for file in self.files])

    @property
    def span(self) -> str:
        """The first and last time of the pulses, in words."""
        times = [time for file in self.files for part in file.parts for time in part[1:]]
        return " to ".join(map(iso, to_utc(np.array([min(times), max(times)]))))

    def check(self, granule: Granule) -> None:
        """Refuse a granule of the same satellite, of another band, or with none of these files' polarisations."""
        own = granule.identity._replace(platform=granule.identity.platform or granule.instrument.name)
        frequency = frequency_of(granule.instrument)
        for file in self.files:
            if own.platform and file.identity.platform and not other_platform(own, file.identity):
                raise InputError(file.identity.source, f"is of {own.platform}, and so is {own.source}; {NOT_ITSELF}")
            if file.frequency_hz and frequency and not is_same_band(frequency, file.frequency_hz):
                cause = f"is of {file.frequency_hz / 1e9:.1f} GHz, but {band_in_words(granule.instrument)}"
                raise InputError(file.identity.source, f"{cause}; only satellites of one band can be compared")
        theirs = {POLARIZATIONS[code] for file in self.files for code in file.polarizations.values()}
        ours = {name or "unknown" for name in granule.instrument.beams.polarizations}
        if not theirs & ours - {"unknown"}:
            raise InputError(
                self.name,
                f"has the polarisation {', '.join(sorted(theirs))}, but {granule.source} has "
                f"{', '.join(sorted(ours))}; only beams of the same polarisation can be compared",
            )

    def unlike_processing(self, granule: Granule, settings: Settings) -> list[str]:
        """Return a phrase for each option with which these files were processed, and this granule is not."""
        own = _processing(run_attributes(granule, settings))
        return list(
            dict.fromkeys(
                f"the other satellite's {option} is '{theirs}' and this one's is '{own[option]}'"
                for file in self.files
                for option, theirs in file.processing.items()
                if theirs != own[option]
            )
        )

    def count_between(self, start: int, stop: int) -> int:
        """Return how many parts `pulses_between` would yield."""
        return sum(len(_overlapping(file, start, stop)) for file in self.files)

    def pulses_between(self, start: int, stop: int, *more: str) -> Iterator[Columns]:
        """Yield the usable pulses of each part that overlaps these TAI times.

        The columns are the place, angles, `sigma0`, `time` (TAI), `polarization` and the variables named in `more`.
        """
        for file in self.files:
            if parts := _overlapping(file, start, stop):
                with netcdf.opened(file.source) as dataset:
                    for name in more:
                        netcdf.require(dataset, name)
                    yield from (_read(file, dataset, part, more) for part in parts)


def index_of(against: Any) -> OtherSatellite:
    """Check Level 1B datasets, files, folders or patterns, and note their times. A bad file is named and left out."""
    left_out: list[str] = []
    files = list(readable(expand(against), _indexed, left_out))
    for file in files:
        if cause := other_platform(file.identity, files[0].identity):
            raise InputError(file.identity.source, f"{cause}; calibrate against one satellite at a time")
    return OtherSatellite(files, left_out)


def polarization_codes(instrument: Instrument) -> np.ndarray:
    """Return each beam's polarisation as Level 1B numbers it, where 0 is unknown."""
    return np.array([POLARIZATIONS.index(name or "unknown") for name in instrument.beams.polarizations])


def _indexed(source: netcdf.Source) -> _File:
    name = netcdf.source_name(source)
    with netcdf.opened(source) as dataset:
        parts = timed_parts(dataset, ("beam", *_NEEDED), "a calibration needs")
        if in_decibels(netcdf.require(dataset, "sigma0")):
            warn(name, "has sigma0 in dB, which cannot be negative; calm seas will read high, and so will an offset")
        if not parts:
            raise InputError(name, "has no pulse with a time")
        processing = _processing(dataset.attrs) if "hy2jax_model" in dataset.attrs else {}
        about = identity_of(name, dataset.attrs), _polarizations(name, dataset), processing
        return _File(source, *about, parts, _frequency(dataset.attrs))


def _frequency(attrs: dict[str, Any]) -> float | None:
    with suppress(KeyError, TypeError, ValueError):
        table = tomllib.loads(str(attrs["hy2jax_instrument"]))
        return float(table.get("radar", table)["frequency_hz"])
    return None


def _processing(attrs: dict[str, Any]) -> dict[str, str]:
    return {option: Path(str(attrs.get(f"hy2jax_{option}", "the default"))).name for option in _PROCESSING}


def _polarizations(name: str, dataset: xr.Dataset) -> dict[int, int]:
    """Return each beam's, from the variable `polarization` or else from the instrument that the file records."""
    if (variable := netcdf.find(dataset, "polarization")) is not None and variable.dims == dataset["beam"].dims:
        beam, code = (netcdf.numbers(name, values) for values in (netcdf.require(dataset, "beam"), variable))
        known = (beam >= 0) & (beam < limits.BEAMS) & (code > 0) & (code < len(POLARIZATIONS))
        found = np.zeros(limits.BEAMS, int)
        found[beam[known].astype(int)] = code[known]
        return {int(index): int(found[index]) for index in np.flatnonzero(found)} or {0: 0}
    try:
        beams = tomllib.loads(str(dataset.attrs["hy2jax_instrument"]))["beams"]
        return {index: POLARIZATIONS.index(beam.get("polarization") or "unknown") for index, beam in enumerate(beams)}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(name, "has no variable 'polarization', and records no instrument that gives it") from error


def _overlapping(file: _File, start: int, stop: int) -> list[slice]:
    return [rows for rows, first, last in file.parts if first <= stop and last >= start]


def _read(file: _File, dataset: xr.Dataset, rows: slice, more: tuple[str, ...]) -> Columns:
    time = netcdf.require(dataset, "time")
    columns = read_columns(dataset.isel({time.dims[0]: rows}), "beam", *_NEEDED, *more)
    columns["time"] = netcdf.tai_times(file.identity.source, time[rows])
    beams = [columns["beam"] == beam for beam in file.polarizations]
    columns["polarization"] = np.select(beams, list(file.polarizations.values())).astype(np.int8)
    used = columns["usable"] & np.isfinite(columns["sigma0"] + columns["incidence_angle"] + columns["azimuth_angle"])
    used &= (columns["time"] != NAT) & (columns["polarization"] > 0) & (np.abs(columns["latitude"]) <= 90)
    return {name: columns[name][used] for name in ("time", "polarization", *_NEEDED, *more)}
