"""The simulated Earth: wind-driven sea, rain, ice, textured land and reference targets, inside real coastlines."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy import ndimage

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.arrays.netcdf import Source
from hy2jax.io.config.targets import Region, TargetsLike, load_targets
from hy2jax.io.earth.gmf import GmfLike, beam_tables
from hy2jax.io.earth.landmask import read_mask
from hy2jax.level1b.blurring import coarsened_to, raster_of
from hy2jax.model import gmf
from hy2jax.model.ellipsoid import east_north, latitude_longitude
from hy2jax.model.grid import Raster
from hy2jax.model.numerics.fastmath import Value, arctan2, safe_sqrt
from hy2jax.model.numerics.fusion import with_fusion_barrier
from hy2jax.model.parameters import Instrument, from_decibels
from hy2jax.model.quadrature import Ground

_FINE, _COARSE = 0.125, 0.25  # degrees: the grids of the land, and of the weather
_COAST_CELL = 4700.0  # m
_LAND_SLOPE = -0.11  # dB per degree of incidence
_DESERTS = ((24, 20, 8, 37), (-25, 130, 6, 12))  # centre and half sizes in degrees: Sahara and Arabia, Australia
_ICE = 0.08  # what sea ice adds to sigma0
_FOREST_TEXTURE_DB = 0.15
_MOST_HOURS = 240  # of winds in one dataset, at 8 MB each
_STORM_KM = 500  # the size of the largest weather
_EPOCH, _HOUR = np.datetime64("2000-01-01", "ns"), np.timedelta64(1, "h")
# Incidence; sigma0 averaged over direction at 3, 7, 10 and 15 m/s; its slope in dB per degree; two harmonics.
_SEA = {
    "HH": (41, (-31.3, -21.0, -17.3, -13.3), -0.54, 0.40, 0.43),
    "VV": (48, (-30.4, -19.7, -16.2, -13.3), -0.20, 0.18, 0.56),
}


def simple_gmf() -> dict[str, np.ndarray]:
    """Tables in KNMI's layout from a few published values of NSCAT-4DS. For simulation only: it is no calibration.

    Returns:
        For "HH" and "VV", linear sigma0 over incidence, direction and speed.
    """
    tables = {}
    for polarization, (incidence, levels, slope, first, second) in _SEA.items():
        level = np.polyval(np.polyfit(np.log([3, 7, 10, 15]), levels, 2), np.log(np.minimum(gmf.SPEEDS, 35)))
        steepness = slope * (np.clip(gmf.SPEEDS, 3, 25) / 8) ** -0.25  # a rough sea is flatter in incidence
        angle = np.radians(gmf.DIRECTIONS)[:, None]
        pattern = 1 + first * np.cos(angle) + second * np.cos(2 * angle)
        tables[polarization] = (
            10 ** ((level + steepness * (gmf.INCIDENCES[:, None, None] - incidence)) / 10) * pattern
        ).astype("f4")
    return tables


class Maps(NamedTuple):
    """A scene as arrays, for one instrument."""

    land: Raster
    land_db: Raster  # about the level of the cell's kind
    kind: Raster  # 0 for plain land, or 1 + the index of a target
    levels: Value  # (kind, beam, 4): sigma0 in dB, at which incidence, its slope, and morning minus evening
    wind_east: Raster
    wind_north: Raster
    cover: Raster  # what rain and sea ice add to the sea's sigma0
    height: Raster
    gmf: Value

    def sea(self, beam: Value, ground: Ground) -> Array:
        """The sigma0 of the sea, with its rain and ice."""
        coordinates, incidence = _coordinates_and_incidence(ground)
        wind = self.wind_east.at(*coordinates), self.wind_north.at(*coordinates)
        speed, direction = gmf.relative_wind(*wind, *east_north(ground.normal, ground.direction))
        return gmf.sea_sigma0(self.gmf, beam, incidence, direction, speed) + self.cover.at(*coordinates)

    def sigma0(self, beam: Value, morning: Value, ground: Ground) -> Array:
        coordinates, incidence = _coordinates_and_incidence(ground)
        sea = self.sea(beam, ground)
        level = self.level_db(self.kind.nearest(*coordinates), beam, morning, incidence)
        land = from_decibels(level + self.land_db.at(*coordinates))
        return sea + (land - sea) * self.land.at(*coordinates) / 255

    @with_fusion_barrier
    def level_db(self, kind: Array, beam: Value, morning: Value, incidence: Array) -> Array:
        level, reference, slope, daily = (jnp.asarray(self.levels)[:, beam, item][kind] for item in range(4))
        return level + slope * (jnp.degrees(incidence) - reference) + daily * (morning - 0.5)

    def warmth(self, latitude: Value, longitude: Value) -> tuple[Array, Array]:
        """The share of land here; and that of the way from the sea's emission to the land's, with rain and ice."""
        land = self.land.at(latitude, longitude) / 255
        return land, land + (1 - land) * jnp.minimum(self.cover.at(latitude, longitude) / _ICE, 1)


@with_fusion_barrier
def _coordinates_and_incidence(ground: Ground) -> tuple[tuple[Array, Array], Array]:
    incidence = arctan2(safe_sqrt(1 - ground.cos_incidence**2), ground.cos_incidence)
    return latitude_longitude(ground.normal), incidence


@dataclass(frozen=True, eq=False)
class Scene:
    """A random Earth, the same for the same `seed`. By default only the targets change with time, in a daily cycle.

    Args:
        seed: Chooses the winds, rain, ice and the land's texture.
        land_mask: The coastline, as a netCDF mask. By default, the built-in one.
        gmf: The sea's model function, as KNMI's tables. By default, a simple one.
        targets: Reference targets, which are painted onto the land or, if points, placed on it.
        land_texture_db: How much the land varies over some tens of kilometres, rms.
        surface_height_m: The rms height of a random geoid, which only a simulation on the ellipsoid has.
        rain: Whether there are showers at sea.
        sea_emission_k: The sea's brightness temperature in H and in V, which adds to the receiver's noise.
        land_emission_k: That of land and ice.
        weather_hours: The time in which the winds become unrelated to what they were; 18 is lifelike. Gusts and showers
            change sooner, in proportion to their size. By default the weather stands still.
    """

    seed: int = 0
    land_mask: Source | None = None
    gmf: GmfLike | None = None
    targets: TargetsLike = "rainforest"
    land_texture_db: float = 1.0
    surface_height_m: float = 25.0
    rain: bool = True
    sea_emission_k: tuple[float, float] = (100.0, 170.0)
    land_emission_k: float = 260.0
    weather_hours: float | None = None

    def __post_init__(self) -> None:
        if self.weather_hours is not None and not 0.1 <= self.weather_hours < np.inf:
            raise InputError("weather_hours", f"must be 0.1 or more, not {self.weather_hours}")

    def winds(self, start: Any, stop: Any) -> xr.Dataset:
        """The true 10 m winds from `start` to `stop`, in ERA5's layout.

        Args:
            start: The first time, UTC.
            stop: The last.

        Returns:
            `u10` and `v10`, which are marked as neutral winds. Weather that changes is given for every whole hour.
        """
        latitude, longitude = _centres(_COARSE)
        times = np.array([start, stop], "datetime64[ns]")
        if self.weather_hours is not None:
            first, last = times.astype("M8[h]")
            limits.check("the scene's winds", "hours", (last - first) / _HOUR, _MOST_HOURS)
            times = np.arange(first, last + 2 * _HOUR).astype("M8[ns]")
        fields = zip(*(self._wind((time - _EPOCH) / _HOUR) for time in times), strict=True)
        about = {"units": "m s**-1", "long_name": "10 metre neutral wind component"}
        winds = {
            name: (("valid_time", "latitude", "longitude"), np.stack(wind)[:, ::-1], about)
            for name, wind in zip(("u10", "v10"), fields, strict=True)
        }
        return xr.Dataset(winds, {"valid_time": times, "latitude": latitude[::-1], "longitude": longitude})

    def surface(self, instrument: Instrument, hour: float = 0.0) -> Maps:
        """The scene as arrays, with the weather that it has so many hours after the start of 2000."""
        if (key := instrument.beams.polarizations) not in self._maps:
            self._maps[key] = self._lasting(instrument)
        east, north, cover = map(_global, (*self._wind(hour), self._cover(hour)))
        return self._maps[key]._replace(wind_east=east, wind_north=north, cover=cover)

    @cached_property
    def _maps(self) -> dict[tuple[str, ...], Maps]:
        return {}

    def _lasting(self, instrument: Instrument) -> Maps:
        """The maps without their weather."""
        regions = [item for item in load_targets(self.targets, instrument) if isinstance(item, Region)]
        latitude, longitude = np.meshgrid(*_centres(_FINE), indexing="ij")
        kind = np.zeros(latitude.shape, np.int32)
        vertical = np.array([name.startswith("V") for name in instrument.beams.polarizations])
        levels = [np.broadcast_arrays(np.where(vertical, -11.8, -10), np.where(vertical, 54, 46), _LAND_SLOPE, 0)]
        for index, region in enumerate(regions, 1):
            kind[ndimage.binary_dilation(region.contains(latitude, longitude))] = index
            known = [region.sigma0_db, region.incidence_deg, region.slope_db_per_deg]
            daily = region.morning_minus_evening_db or 0
            levels.append(np.broadcast_arrays(*np.where(np.isnan(known), levels[0][:3], known), daily))
        land_db = np.where(kind > 0, _FOREST_TEXTURE_DB * self._texture, self._land_db)
        simple = simple_gmf()
        tables = (
            beam_tables(self.gmf, instrument) if self.gmf else np.stack([simple["VV" if v else "HH"] for v in vertical])
        )
        grids: list[Any] = [_global(land_db), _global(kind), np.transpose(levels, (0, 2, 1)), None, None, None]
        return Maps._make([self._coast, *grids, _global(self.surface_height_m * self._field(5, 1.0, 1000)), tables])

    def _field(self, stream: int, step: float, scale_km: float) -> np.ndarray:
        return _noise((self.seed, stream), step, scale_km)

    def _weather(self, stream: int, scale_km: float, hour: float) -> np.ndarray:
        """A field that turns from each independent one into the next, and keeps its unit variance on the way."""
        if self.weather_hours is None:
            return _kept_noise((self.seed, stream), _COARSE, scale_km)
        count, part = divmod(hour / (self.weather_hours * scale_km / _STORM_KM), 1)
        old, new = (_kept_noise((self.seed, stream, int(count + n) % 2**32), _COARSE, scale_km) for n in (0, 1))
        return np.float32(np.cos(part * np.pi / 2)) * old + np.float32(np.sin(part * np.pi / 2)) * new

    @cached_property
    def _coast(self) -> Raster:
        mask = coarsened_to(read_mask(self.land_mask), _COAST_CELL)
        return raster_of(mask, np.rint(mask.values).astype(np.uint8))

    @cached_property
    def _texture(self) -> np.ndarray:
        return self._field(0, _FINE, 15)

    @cached_property
    def _land_db(self) -> np.ndarray:
        latitude, longitude = _centres(_FINE)
        climate = 1.5 * self._field(1, _FINE, 400)
        for north, east, height, width in _DESERTS:
            apart = (longitude - east + 180) % 360 - 180
            climate -= 4.5 * np.outer(np.exp(-(((latitude - north) / height) ** 4)), np.exp(-((apart / width) ** 4)))
        return (climate + self.land_texture_db * self._texture).astype("f4")

    def _wind(self, hour: float) -> tuple[np.ndarray, np.ndarray]:
        belts = -4.5 * np.cos(np.radians(_centres(_COARSE)[0]) * 4)[:, None].astype("f4")  # trades and westerlies
        east, north = (
            5 * self._weather(2 + 10 * n, _STORM_KM, hour) + 0.5 * self._weather(3 + 10 * n, 40, hour) for n in (0, 1)
        )
        return east + belts, north

    def _cover(self, hour: float) -> np.ndarray:
        latitude = np.abs(_centres(_COARSE)[0])[:, None]
        ice = np.clip(latitude - 67 + 4 * _kept_noise((self.seed, 7), _COARSE, 300), 0, 1) * _ICE
        showers = np.maximum(self._weather(4, 25, hour) + self._weather(8, 400, hour) - 3, 0) * 0.02
        return (ice + showers * self.rain).astype("f4")


def _noise(seed: tuple[int, ...], step: float, scale_km: float) -> np.ndarray:
    """Gaussian noise of unit variance, smoothed by a Gaussian of this standard deviation at the equator."""
    coarse = max(1, int(scale_km / 111 / step / 3))
    shape = tuple(len(axis) for axis in _centres(step))
    noise = np.random.default_rng(seed).standard_normal([-(-size // coarse) for size in shape], "f4")
    field = ndimage.gaussian_filter(noise, scale_km / 111 / step / coarse, mode="wrap")
    if coarse > 1:
        field = ndimage.zoom(field, np.divide(shape, field.shape), order=1, mode="grid-wrap", grid_mode=True)
    return (field - field.mean()) / field.std()


_kept_noise = lru_cache(maxsize=16)(_noise)  # the weather of one time takes 13 fields of 4 MB


def _centres(step: float) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(step / 2 - 90, 90, step), np.arange(step / 2, 360, step)


def _global(values: np.ndarray) -> Raster:
    step = np.pi / len(values)
    return Raster(np.pad(values, ((0, 0), (1, 1)), mode="wrap"), step / 2 - np.pi / 2, -step / 2, step, step)
