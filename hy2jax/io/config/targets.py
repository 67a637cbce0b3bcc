"""Reference targets in GeoJSON: polygons of known sigma0, and points of known cross-section."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Annotated, Any

import numpy as np
import shapely
from pydantic import ConfigDict, Field

from hy2jax import limits
from hy2jax.errors import InputError, warn
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.instrument import DATA
from hy2jax.io.text.reading import read_parsed
from hy2jax.io.text.settings import Number, Numbers, Schema, parse_json, validated
from hy2jax.model.parameters import Instrument

TargetsLike = PathLike | Sequence[PathLike]
BUILT_IN = ("rainforest", "amazon", "congo")
_SUSPECT_EDGE = 270.0  # degrees of longitude


class _Properties(Schema):
    model_config = ConfigDict(extra="ignore")  # a GIS adds its own
    uncertainty_db: Annotated[Number, Field(ge=0, le=10)]


class _RegionProperties(_Properties):
    sigma0_db: Numbers
    incidence_deg: Numbers
    slope_db_per_deg: Numbers
    morning_minus_evening_db: Number | None = None
    polarization: list[str] | None = None
    frequency_hz: Annotated[Number, Field(ge=1e8, le=1e12)] | None = None


class _PointProperties(_Properties):
    rcs_dbsm: Annotated[Number, Field(ge=-50, le=200)]


@dataclass(frozen=True)
class Region:
    """An extended target. Its arrays have a value for each beam, which is NaN for a beam that it cannot serve."""

    name: str
    outline: shapely.Geometry
    sigma0_db: np.ndarray
    incidence_deg: np.ndarray
    slope_db_per_deg: np.ndarray
    morning_minus_evening_db: float | None
    uncertainty_db: float
    frequency_hz: float | None = None  # at which its values hold, if it says

    def contains(self, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        west, south, east, north = self.outline.bounds
        longitude = (longitude - west) % 360 + west
        inside = (latitude >= south) & (latitude <= north) & (longitude <= east)
        inside[inside] = shapely.contains_xy(self.outline, longitude[inside], latitude[inside])
        return inside


@dataclass(frozen=True)
class Transponder:
    name: str
    latitude_deg: float
    longitude_deg: float
    height_m: float
    rcs_dbsm: float
    uncertainty_db: float


def load_targets(sources: TargetsLike, instrument: Instrument) -> list[Region | Transponder]:
    """The targets in GeoJSON files, and the built-in "amazon" and "congo" ("rainforest" is both)."""
    targets: list[Region | Transponder] = []
    listed = [sources] if isinstance(sources, str) or not isinstance(sources, Sequence) else sources
    for source in dict.fromkeys(listed):
        if (word := str(source).lower()) in BUILT_IN:
            forests = _read(DATA / "rainforests.geojson", instrument)
            targets += [forest for forest in forests if word in ("rainforest", forest.name.lower())]
        else:
            targets += _read(source, instrument)
    return targets


def _read(path: PathLike, instrument: Instrument) -> list[Region | Transponder]:
    content = read_parsed(path, limits.GEOJSON_BYTES, parse_json)
    features = content.get("features", [content]) if isinstance(content, dict) else None
    if not isinstance(features, list) or not features or not all(isinstance(item, dict) for item in features):
        raise InputError(path, "must hold a GeoJSON Feature, or a FeatureCollection with at least one")
    return [_target(path, index, feature, instrument) for index, feature in enumerate(features)]


def _target(path: PathLike, index: int, feature: dict[str, Any], instrument: Instrument) -> Region | Transponder:
    properties, geometry = feature.get("properties"), feature.get("geometry")
    if not isinstance(properties, dict) or not isinstance(geometry, dict):
        raise InputError(path, f"feature {index} needs both 'properties' and 'geometry'")
    properties = {key.strip().lower(): value for key, value in properties.items() if value is not None}
    name = str(properties.get("name") or f"target {index}")
    context, kind, coordinates = f"'{name}': ", geometry.get("type"), geometry.get("coordinates")
    if kind not in ("Point", "Polygon", "MultiPolygon"):
        raise InputError(path, f"{context}a target is a Polygon, a MultiPolygon or a Point, not a {kind}")
    schema = _PointProperties if kind == "Point" else _RegionProperties
    for key in set(properties) - set(schema.model_fields):
        for meant in set(schema.model_fields) - set(properties):
            if SequenceMatcher(None, key[:80], meant).ratio() > 0.75:
                raise InputError(path, f"{context}unknown property '{key}'; did you mean '{meant}'?")
    try:
        if kind == "Point":
            point = validated(_PointProperties, properties, path, context)
            longitude, latitude, *height = _positions([coordinates])[0]
            return Transponder(name, latitude, longitude, sum(height[:1]), point.rcs_dbsm, point.uncertainty_db)
        outline = _outline(path, context, [coordinates] if kind == "Polygon" else coordinates)
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, KeyError, OverflowError, shapely.errors.ShapelyError) as error:
        raise InputError(path, f"{context}malformed {kind.lower()}: {error}") from error
    region = validated(_RegionProperties, properties, path, context)
    lists = [
        _per_beam(path, context, region, key, instrument) for key in ("sigma0_db", "incidence_deg", "slope_db_per_deg")
    ]
    if (abs(lists[0]) > 60).any() or (abs(lists[1] - 45) > 45).any() or (abs(lists[2]) > 5).any():
        raise InputError(path, f"{context}sigma0_db, incidence_deg or slope_db_per_deg is out of any plausible range")
    rest = region.morning_minus_evening_db, region.uncertainty_db, region.frequency_hz
    return Region(name, outline, lists[0], lists[1], lists[2], *rest)


def _per_beam(path: PathLike, context: str, region: _RegionProperties, key: str, instrument: Instrument) -> np.ndarray:
    """A property for each beam. Its list follows the beams, or else the target's own list of polarisations."""
    values, listed = getattr(region, key), region.polarization
    count = instrument.beam_count if listed is None else len(listed)
    values = values * count if key == "slope_db_per_deg" and len(values) == 1 else values
    if len(values) != count:
        raise InputError(path, f"{context}'{key}' has {len(values)} value(s), where there are {count} beams")
    if listed is None:
        return np.array(values)
    by_polarization = dict(zip(map(str.upper, listed), values, strict=True))
    return np.array([by_polarization.get(polarization, np.nan) for polarization in instrument.beams.polarizations])


def _positions(ring: Any) -> np.ndarray:
    if not isinstance(ring, list) or not all(isinstance(point, list) and len(point) in (2, 3) for point in ring):
        raise ValueError("each position must be [longitude, latitude], and a polygon is a list of rings of them")
    places = np.array(ring, float)
    if not ((np.abs(places[:, 1]) <= 90) & (np.abs(places[:, 0]) <= 360) & np.isfinite(places).all(axis=1)).all():
        raise ValueError("a position is off the Earth; the order is [longitude, latitude], in degrees")
    return places


def _outline(path: PathLike, context: str, polygons: Any) -> shapely.Geometry:
    parts = [_polygon(path, context, [_positions(ring)[:, :2] for ring in rings]) for rings in polygons]
    if not parts:
        raise ValueError("it has no rings")
    outline = shapely.union_all(parts)
    shapely.prepare(outline)
    return outline


def _polygon(path: PathLike, context: str, rings: list[np.ndarray]) -> shapely.Polygon:
    """Edges are straight in longitude and latitude (RFC 7946), unless the numbers can only mean a wrapped ring."""
    if any(len(ring) < 4 or (ring[0] != ring[-1]).any() for ring in rings):
        raise ValueError("a ring needs at least four positions, of which the last repeats the first")
    polygon, longitude = shapely.Polygon(rings[0], rings[1:]), rings[0][:, 0]
    if np.ptp(longitude) < 360 and (longest := np.abs(np.diff(longitude)).max()) > 180:
        if longitude.max() > 180 or not polygon.is_valid:  # written from 0 to 360, or traced across 180 degrees
            middle = np.unwrap(longitude, period=360).mean()
            for ring in rings:
                ring[:, 0] = np.unwrap(ring[:, 0], period=360)
                ring[:, 0] += 360 * np.rint((middle - ring[:, 0].mean()) / 360)
            polygon = shapely.Polygon(rings[0], rings[1:])
        elif longest > _SUSPECT_EDGE:
            warn(
                path,
                f"{context}an edge runs {longest:.0f} degrees through longitude 0, as GeoJSON defines it; "
                "to cross 180 degrees, split the polygon there or write 190 for -170",
            )
    if not polygon.is_valid:
        raise ValueError(shapely.is_valid_reason(polygon))
    return polygon
