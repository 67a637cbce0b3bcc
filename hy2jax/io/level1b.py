"""Level 1B: one registry of its variables, and the two ways out, to a dataset and block by block to a file."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.flags import Flag
from hy2jax.io import netcdf
from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.instrument import POLARIZATIONS
from hy2jax.io.level1a import MODES, PULSE_TYPES
from hy2jax.io.timescales import iso, to_utc

FORMAT_VERSION = 1
VERSION_KEY = "hy2jax_level1b_version"
COORDINATES = ("time", "latitude", "longitude")
Columns = dict[str, np.ndarray]
Piece = tuple[slice, Columns]

_MEASURED, _QUALITY, _AUXILIARY = "physicalMeasurement", "qualityInformation", "auxiliaryInformation"
_SIGMA0 = "surface_backwards_scattering_coefficient_of_radar_wave"


def _field(
    dtype: str, meaning: str, units: str | None, kind: str = _AUXILIARY, **more: Any
) -> tuple[str, dict[str, Any]]:
    return dtype, {"long_name": meaning, **({"units": units} if units else {}), "coverage_content_type": kind, **more}


def _choice(meaning: str, names: Iterable[str]) -> tuple[str, dict[str, Any]]:
    words = list(names)
    return _field("i1", meaning, None, flag_values=np.arange(len(words), dtype="i1"), flag_meanings=" ".join(words))


FIELDS = {
    "time": _field("M8[ns]", "leading edge of the transmitted pulse, UTC", None, "coordinate", standard_name="time"),
    "latitude": _field("f8", "geodetic latitude of the cell", "degrees_north", "coordinate", standard_name="latitude"),
    "longitude": _field("f8", "longitude of the cell", "degrees_east", "coordinate", standard_name="longitude"),
    "height": _field(
        "f4", "height of the cell above the ellipsoid", "m", standard_name="height_above_reference_ellipsoid"
    ),
    "beam": _field("i1", "index into the instrument's beams", "1"),
    "polarization": _choice("polarisation", POLARIZATIONS),
    "pulse_type": _choice("kind of pulse", PULSE_TYPES),
    "mode": _choice("operating mode", MODES),
    "incidence_angle": _field("f8", "incidence angle", "degree", standard_name="angle_of_incidence"),
    "azimuth_angle": _field("f8", "look direction at the cell, clockwise from north", "degree"),
    "slant_range": _field("f8", "distance from the antenna to the cell", "m"),
    "antenna_azimuth": _field("f4", "reported antenna azimuth, clockwise from the body's x axis", "degree"),
    "subsatellite_latitude": _field("f4", "geodetic latitude of the sub-satellite point", "degree"),
    "subsatellite_longitude": _field("f4", "longitude of the sub-satellite point", "degree"),
    "land_fraction": _field("f4", "land in the footprint, by antenna weight", "1", standard_name="land_area_fraction"),
    "sigma0": _field("f8", "backscatter coefficient, linear and signed", "1", _MEASURED, standard_name=_SIGMA0),
    "signal": _field("f4", "the measured granule's signal", "1", _MEASURED),
    "snr": _field("f4", "echo over noise in the summed slices, linear and signed", "1", _QUALITY),
    "kp": _field("f4", "relative standard deviation of sigma0", "1", _QUALITY),
    "kp_a": _field("f4", "A in kp^2 = A + B/snr + C/snr^2", "1", _QUALITY),
    "kp_b": _field("f4", "B in kp^2 = A + B/snr + C/snr^2", "1", _QUALITY),
    "kp_c": _field("f4", "C in kp^2 = A + B/snr + C/snr^2", "1", _QUALITY),
    # UDUNITS, and so CF, has no plain "dB"; it spells a ratio in decibels as below.
    "attenuation_db": _field("f4", "two-way atmospheric attenuation applied, in dB", "0.1 lg(re 1)"),
    "first_slice": _field("i2", "lowest of the summed slices, or -1", "1"),
    "total_power": _field("f4", "this pulse's power in all slices, before the AGC", "1"),
    "calibration_power": _field("f4", "smoothed calibration power Pcal, before the AGC", "1"),
    "noise_power": _field("f4", "smoothed noise power in all slices, before the AGC", "1"),
    "sigma0_uncertainty_db": _field(
        "f4", "standard deviation of sigma0 from the parameters, in dB", "0.1 lg(re 1)", _QUALITY
    ),
    "position_uncertainty": _field("f4", "root mean square location error from the parameters", "m", _QUALITY),
    "quality_flag": _field(
        "i2",
        "bit 0: do not use; the other bits: why",
        None,
        _QUALITY,
        standard_name="quality_flag",
        flag_masks=np.array([flag.value for flag in Flag], "i2"),
        flag_meanings=" ".join(str(flag.name).lower() for flag in Flag),
    ),
}


class Product:
    """A Level 1B product on its way out: `pieces` is drawn once, in order of the pulses."""

    def __init__(self, count: int, names: Iterable[str], pieces: Iterator[Piece], attrs: Mapping[str, Any]) -> None:
        self.count, self.pieces, self.attrs = count, pieces, {**_global_attrs(), **attrs}
        self.variables = {name: (dtype, dict(about)) for name, (dtype, about) in FIELDS.items() if name in set(names)}
        self._extent = _Extent()

    def to_dataset(self, order: np.ndarray | None = None) -> xr.Dataset:
        """In memory. `order` is the place of each pulse in the result."""
        columns = {name: np.empty(self.count, dtype) for name, (dtype, _) in self.variables.items()}
        for pulses, piece in self.pieces:
            self._extent.include(piece)
            for name, column in columns.items():
                column[pulses if order is None else order[pulses]] = piece[name]
        variables = {name: ("pulse", columns[name], about) for name, (_, about) in self.variables.items()}
        dataset = xr.Dataset(variables, attrs=self.attrs | self._extent.attrs()).set_coords(COORDINATES)
        dataset["time"].encoding = {**self._time_attrs(), "dtype": "f8", "_FillValue": np.nan}
        return dataset

    def to_file(self, output: PathLike) -> None:
        """To netCDF-4, atomically, holding one piece at a time."""
        with atomic_path(output) as partial, netCDF4.Dataset(partial, "w") as file:
            file.set_fill_off()
            file.createDimension("pulse", self.count)
            for name, (dtype, about) in self.variables.items():
                stored = np.dtype("f8" if name == "time" else dtype)
                variable = file.createVariable(
                    name, stored, "pulse", fill_value=np.nan if stored.kind == "f" else False
                )
                variable.setncatts(about if name in COORDINATES else {**about, "coordinates": " ".join(COORDINATES)})
            file.set_auto_maskandscale(False)
            for pulses, piece in self.pieces:
                self._extent.include(piece)
                seconds = (piece["time"] - self._extent.midnight) / np.timedelta64(1, "s")
                for name in self.variables:
                    file[name][pulses] = seconds if name == "time" else piece[name]
            file["time"].setncatts(self._time_attrs())
            file.setncatts(self.attrs | self._extent.attrs())

    def _time_attrs(self) -> dict[str, str]:
        return {"units": f"seconds since {self._extent.midnight}", "calendar": "standard"}


class _Extent:
    """The span in time and place of the located pulses."""

    def __init__(self) -> None:
        self.bounds: dict[str, list[Any]] = {name: [] for name in COORDINATES}
        self._midnight: np.datetime64 | None = None

    @property
    def midnight(self) -> np.datetime64:
        """The epoch of the stored times, which is fixed from its first use."""
        if self._midnight is None:
            self._midnight = min(self.bounds["time"], default=np.datetime64("2000-01-01")).astype("datetime64[D]")
        return self._midnight

    def include(self, piece: Columns) -> None:
        located = ~np.isnan(piece["latitude"])
        for name, found in self.bounds.items():
            values = piece[name] if located.all() else piece[name][located]
            if values.size:
                plain = values.view(np.int64) if name == "time" else values
                found += list(np.array([plain.min(), plain.max()]).view(values.dtype))

    def attrs(self) -> dict[str, Any]:
        if not self.bounds["time"]:
            return {}
        (start, stop), (south, north), (west, east) = ((min(found), max(found)) for found in self.bounds.values())
        corners = ((south, west), (north, west), (north, east), (south, east), (south, west))
        return {
            "time_coverage_start": iso(start),
            "time_coverage_end": iso(stop),
            "time_coverage_duration": f"PT{(stop - start) / np.timedelta64(1, 's'):.3f}S",
            "geospatial_lat_min": south,
            "geospatial_lat_max": north,
            "geospatial_lon_min": west,
            "geospatial_lon_max": east,
            "geospatial_bounds": f"POLYGON (({', '.join(f'{lat:.4f} {lon:.4f}' for lat, lon in corners)}))",
            "geospatial_bounds_crs": "EPSG:4326",
        }


def _global_attrs() -> dict[str, Any]:
    return {
        VERSION_KEY: FORMAT_VERSION,
        "Conventions": "CF-1.8, ACDD-1.3",
        "featureType": "point",
        "processing_level": "1B",
        "summary": "The location and the calibrated measurement of each pulse of a conically scanning instrument.",
        "keywords": "scatterometer, radar backscatter, sigma0, geolocation",
        "references": "Zhang et al. (2013), pre-processing of HY-2 microwave scatterometer data (in Chinese)",
        "standard_name_vocabulary": "CF Standard Name Table",
        "date_created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
    }


def is_level1b(dataset: xr.Dataset) -> bool:
    return all(netcdf.find(dataset, name) is not None for name in ("latitude", "longitude", "quality_flag"))


def read_columns(dataset: xr.Dataset, *names: str) -> Columns:
    """These variables of any Level 1B, where it has them; `measurement` is its sigma0 or else its signal.

    `usable` is always there: it is true for pulses that are located and not flagged.
    """
    source = netcdf.source_name(dataset)
    latitude = netcdf.require(dataset, "latitude")
    if latitude.ndim != 1:
        raise InputError(source, f"is not Level 1B: 'latitude' has the dimensions {latitude.dims}")
    limits.check(source, "pulses", latitude.size, limits.PULSES)
    columns = {}
    for name in {"latitude", "longitude", "quality_flag", *names}:
        found = netcdf.find(dataset, *(("signal", "sigma0") if name == "measurement" else (name,)))
        if found is None and name in ("longitude", "measurement"):
            netcdf.require(dataset, "sigma0" if name == "measurement" else name)
        if found is not None and found.dims == latitude.dims:
            columns[name] = to_utc(netcdf.tai_times(source, found)) if name == "time" else netcdf.numbers(source, found)
        elif found is not None:
            raise InputError(source, f"is not Level 1B: '{found.name}' has the dimensions {found.dims}")
    flagged = np.nan_to_num(columns.get("quality_flag", 0), nan=1).astype(int) & 1
    return columns | {"usable": np.isfinite(columns["latitude"] + columns["longitude"]) & (flagged == 0)}
