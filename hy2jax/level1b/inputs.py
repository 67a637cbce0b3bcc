"""What every job starts from: a granule, its instrument and corrections, and the options that they all share."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypedDict, Unpack

import numpy as np
import xarray as xr

from hy2jax.errors import InputError, require_extra, suggest, warn
from hy2jax.execution.runtime import Runtime, choose_runtime
from hy2jax.flags import Flag
from hy2jax.granule.navigation.external import with_navigation
from hy2jax.granule.prepared import Granule, with_agc_record
from hy2jax.granule.screening import prepare_granule, prepare_places
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.corrections import CorrectionsLike, load_corrections, read_corrections, reading_named
from hy2jax.io.config.identity import check_fits, check_instrument, identity_of
from hy2jax.io.config.instrument import BUILT_IN, InstrumentLike, built_in_name, instrument_from_text, load_instrument
from hy2jax.io.earth.axes import Box
from hy2jax.io.earth.climatology import is_climatology, zenith_attenuation_db
from hy2jax.io.earth.datum import DATUMS
from hy2jax.io.earth.gridded import open_field
from hy2jax.io.level1a import Level1A, read_angles, read_fixes, read_level1a
from hy2jax.io.timescales import to_utc
from hy2jax.level1b.advice import mention_terrain, warn_of_idle_corrections
from hy2jax.level1b.contents import EVERYTHING, Contents
from hy2jax.level1b.kernels import geolocate
from hy2jax.level1b.located import missing_for_rays, prepare_located
from hy2jax.level1b.noise import with_scene_noise
from hy2jax.level1b.surface import box_around, box_under, for_oblique_rays, name_of, surface_for, surface_source
from hy2jax.model.corrections import Corrections, reading_of, with_reading
from hy2jax.model.ellipsoid import MEAN_RADIUS
from hy2jax.model.parameters import Instrument, is_full, radar_of

_PLACES_ALONE = "Its places alone serve only `image --method grd`, with no corrections, surface or attenuation"


class Options(TypedDict, total=False):
    """The keyword arguments of every function that reads a granule. All are optional.

    Attributes:
        model: "full" (the default) follows the antenna during the pulse's flight. "paper" takes everything at the
            pulse's time tag.
        ephemeris: An SP3, OEM, TLE, OMM, CSV or netCDF orbit, in place of the granule's own.
        attitude: A CSV file of angles or quaternions, in place of the granule's own.
        time_scale: Of CSV times whose header states none: "UTC" (the default), "GPS" or "TAI".
        attenuation: "climatology", or a netCDF file or dataset of one-way zenith attenuation in dB. By default, the
            instrument's constant.
        land_mask: A netCDF file or dataset that runs from 0 for water to 1 for land, in place of the built-in mask.
        surface: "ellipsoid", "earth" (terrain and geoid), or a grid of heights in netCDF, GeoTIFF or a dataset.
            By default, what the granule's attribute `surface` names, or else the ellipsoid.
        surface_datum: What a grid's heights are measured from: "ellipsoid" or "geoid". By default, what it says.
        device: "cpu", "gpu", or one of several as in "gpu:1". By default, all local devices that JAX finds.
        precision: "float64" (the default), or "float32" for cards that are slow in float64.
        block_size: How many pulses are computed at a time; it is rounded up to a power of two. By default 65,536.
    """

    model: str
    ephemeris: PathLike | None
    attitude: PathLike | None
    time_scale: str | None
    attenuation: netcdf.Source | None
    land_mask: netcdf.Source | None
    surface: netcdf.Source | None
    surface_datum: str | None
    device: str | None
    precision: str
    block_size: int | None


@dataclass(frozen=True)
class Settings:
    model: str = "full"  # or "paper"
    ephemeris: PathLike | None = None  # SP3, OEM, TLE or CSV, in place of the granule's own
    attitude: PathLike | None = None  # CSV, in place of the granule's own
    time_scale: str | None = None  # of CSV times that state none: "UTC" (the default), "GPS" or "TAI"
    attenuation: netcdf.Source | None = None  # "climatology" or a grid, in place of the instrument's constant
    land_mask: netcdf.Source | None = None
    device: str | None = None  # "cpu", "gpu" or "gpu:1"
    precision: str = "float64"  # or "float32"
    block_size: int | None = None  # pulses, rounded up to a power of two
    surface: netcdf.Source | None = None  # "ellipsoid", "earth" or a grid of heights; by default the granule's own
    surface_datum: str | None = None  # "ellipsoid" or "geoid"; by default what the grid says

    def __post_init__(self) -> None:
        is_full(self.model)
        if self.surface_datum not in (None, *DATUMS):
            raise InputError(
                "surface datum", f"there is no '{self.surface_datum}'; {suggest(str(self.surface_datum), DATUMS)}"
            )

    @property
    def runtime(self) -> Runtime:
        return choose_runtime(self.device, self.precision, self.block_size)

    @property
    def files(self) -> dict[str, Any]:
        """The optional inputs that were given, by option. A built-in name is under a key like "built_in_surface"."""
        named = {key: getattr(self, key) for key in ("ephemeris", "attitude", "attenuation", "land_mask", "surface")}
        for key, is_built_in in (("surface", name_of), ("attenuation", is_climatology)):
            if is_built_in(named[key]):
                named[f"built_in_{key}"] = named.pop(key)
        return {key: value for key, value in named.items() if value is not None}


def prepare(
    granule: netcdf.Source,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    **options: Unpack[Options],
) -> Granule:
    """The inputs of the functions in `hy2jax.model` for one granule, held in memory.

    Args:
        granule: A Level 1A file or dataset.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, the granule's own.
        corrections: A TOML file, a mapping of its keys or a `Corrections`.
        **options: As for `process`.

    Returns:
        The screened granule, with its track, receiver record and surface.
    """
    with open_granule(granule, instrument, corrections, Settings(**options)) as prepared:
        read = prepared.level1a.read_power
        data = replace(prepared.level1a, read_power=read and read(slice(None)).__getitem__)
        return with_scene_noise(with_agc_record(replace(prepared, level1a=data)), options.get("device"))


@contextmanager
def open_granule(
    source: netcdf.Source,
    instrument: InstrumentLike | None,
    corrections: CorrectionsLike,
    settings: Settings,
    places_suffice: bool = False,
    contents: Contents = EVERYTHING,
) -> Iterator[Granule]:
    """A prepared granule, whose slice powers can be read until the block ends.

    A located granule with no times or no orbit is refused, unless `places_suffice` and nothing is to move them.
    What `contents` does not need is neither read nor screened.
    """
    _ = settings.runtime  # a device that is not there is refused before the granule is read
    with netcdf.opened(source) as dataset:
        data = with_own_navigation(dataset, settings, contents.needs_signal)
        if missing := missing_for_rays(data, settings.ephemeris is not None):
            moving = corrections, settings.surface, settings.attenuation, settings.ephemeris, settings.attitude
            if not places_suffice or any(option is not None for option in moving):
                raise InputError(data.source, f"has {missing}. {_PLACES_ALONE}")
            yield prepare_places(data, instrument_of(data, instrument))
            return
        sensor = instrument_of(data, instrument)
        data = with_navigation(data, sensor, settings.ephemeris, settings.attitude, settings.time_scale)
        given, identity, box = read_corrections(corrections), identity_of(data.source, data.attrs, data.time), None
        check_instrument(sensor, identity)
        check_fits(given.contents, identity)
        corrected = _with_own_reading(load_corrections(given, sensor), data)
        if data.is_located:
            own, box = _own_surface(data, settings.surface), box_around(*np.radians(data.places))
            own_surface = surface_for(
                own, settings.surface_datum if settings.surface is None or own is settings.surface else None, box
            )
            granule = prepare_located(data, sensor, corrected, own_surface, settings.runtime, settings.model)
        else:
            granule = prepare_granule(data, sensor, corrected, settings.model)
        warn_of_idle_corrections(granule, given.name)
        granule = _with_surface(granule, surface_source(settings.surface, data), settings.surface_datum, box)
        if settings.surface is None and granule.surface is None:
            mention_terrain(granule, settings.land_mask, contents.needs_land)
        if settings.attenuation is not None and sensor.radar is not None and contents.needs_signal:
            granule = _with_attenuation(granule, settings.attenuation, settings)
        elif settings.attenuation is not None and sensor.radar is None and data.sigma0 is not None:
            warn("attenuation", f"is not applied to {data.source}, for '{sensor.name}' has no [radar] table")
        yield with_scene_noise(granule, settings.device)


def with_own_navigation(dataset: xr.Dataset, settings: Settings, signal: bool = True) -> Level1A:
    """Read a granule, with its slice powers if `signal`, and its own ephemeris and attitude as far as they are needed.

    One that `settings` replaces serves only to check its replacement, and is left out if it cannot be read.
    """
    data = read_level1a(
        dataset, ephemeris=settings.ephemeris is None, attitude=settings.attitude is None, powers=signal
    )
    if settings.ephemeris is not None:
        with suppress(InputError):
            data = replace(data, ephemeris=read_fixes(dataset))
    if settings.attitude is not None:
        with suppress(InputError):
            data = replace(data, attitude=read_angles(dataset))
    return data


def instrument_of(data: Level1A, instrument: InstrumentLike | None) -> Instrument:
    """The instrument that is given, or else the one that the granule names or carries."""
    if instrument is not None:
        return load_instrument(instrument)
    if "hy2jax_instrument" in data.attrs:
        return instrument_from_text(str(data.attrs["hy2jax_instrument"]), data.source)
    platform = netcdf.attribute(data.attrs, "platform")
    if name := built_in_name(platform):
        return load_instrument(name)
    cause = (
        "has no 'platform' attribute"
        if platform is None
        else f"is from the platform '{platform}', which is not built in"
    )
    raise InputError(data.source, f"{cause}; give --instrument with a TOML file or one of {', '.join(BUILT_IN)}")


def _with_own_reading(corrections: Corrections, data: Level1A) -> Corrections:
    """Return the corrections with the granule's attribute `sigma0_from`, which overrules what they say."""
    own = None if data.read_power else reading_named(data.source, netcdf.attribute(data.attrs, "sigma0_from"))
    if own and (other := reading_of(corrections)) not in (None, own):
        warn(data.source, f"its 'sigma0_from' is '{own}', which is used, but the corrections were fitted for '{other}'")
    return corrections if own in (None, reading_of(corrections)) else with_reading(corrections, own)


def _own_surface(data: Level1A, option: netcdf.Source | None) -> netcdf.Source:
    """The surface on which a located granule's places lie. The option stands in only for a file that has gone."""
    try:
        return surface_source(None, data)
    except InputError as error:
        if option is None:
            raise
        warn(data.source, f"{error.cause.partition(';')[0]}, so its places are taken to lie on the surface given")
        return option


def _with_surface(granule: Granule, source: netcdf.Source, datum: str | None, box: Box | None) -> Granule:
    """The granule on this surface, which is searched more finely if the instrument's rays are very oblique."""
    radius = np.linalg.norm(granule.track.state[0, 0, :3])
    sine = min(radius / MEAN_RADIUS * np.sin(np.radians(granule.instrument.beams.look_deg)).max(), 0.999)
    if name_of(source) and datum:
        raise InputError("surface datum", f"is only for a grid of heights, and the surface is '{source}'")
    if not name_of(source) and box is None:
        positions = granule.track.state[: len(granule.knots.times), 0, :3]
        box = box_under(positions, np.max(granule.instrument.beams.look_deg))
    surface = for_oblique_rays(surface_for(source, datum, box), sine / np.sqrt(1 - sine**2))
    return replace(granule, surface=surface, surface_source=source)


def _with_attenuation(granule: Granule, source: netcdf.Source, settings: Settings) -> Granule:
    """The granule with the zenith attenuation at each cell. A cell that `source` has no value for is flagged."""
    if is_climatology(source):
        require_extra("attenuation", "'climatology'", "itur", "earth")
    cells = geolocate(granule, settings.runtime, settings.model)
    located = np.isfinite(cells["latitude"])
    time, place = granule.level1a.time[located], (cells["latitude"][located], cells["longitude"][located])
    zenith = np.full(len(located), np.nan)
    if is_climatology(source):
        zenith[located] = zenith_attenuation_db(float(radar_of(granule.instrument).frequency_hz), to_utc(time), *place)
    else:
        zenith[located] = _gridded_attenuation(source, granule.source, time, *place)
    flags = granule.flags | (located & np.isnan(zenith)) * np.uint16(Flag.NO_ATTENUATION)
    return replace(granule, zenith_attenuation_db=zenith, flags=flags)


def _gridded_attenuation(source: netcdf.Source, granule: str, time: np.ndarray, *place: np.ndarray) -> np.ndarray:
    with netcdf.opened(source) as dataset:
        field = open_field(dataset, ("zenith_attenuation_db", "zenith_attenuation", "attenuation"), "dB", sole=True)
        zenith = field.sample(time, *place)
    if zenith.size and np.isnan(zenith).all():
        raise InputError(field.source, f"'{field.variable.name}' has no value at any cell of {granule}")
    if (zenith < -1e-6).any() or (zenith > 50).any():
        raise InputError(
            field.source, f"'{field.variable.name}' is outside 0 to 50 dB; it is a one-way loss, and positive"
        )
    return zenith
