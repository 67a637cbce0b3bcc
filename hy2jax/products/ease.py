"""EASE-Grid 2.0: the part of its global, northern or southern grid that covers a region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyproj

from hy2jax.errors import InputError, suggest

RESOLUTIONS_KM = (25.0, 12.5, 6.25, 3.125, 1.5625)
# NSIDC's 25 km grids: the EPSG code, the pixel in metres, and the columns and rows, which are centred on the origin.
GRIDS = {
    "global": (6933, 25_025.26, 1388, 584),
    "north": (6931, 25_000.0, 720, 720),
    "south": (6932, 25_000.0, 720, 720),
}
_PACIFIC = "+proj=cea +lat_ts=30 +lon_0=180 +datum=WGS84 +units=m"  # the global grid's pixels, cut at Greenwich
_POLAR_FROM, _GLOBAL_UP_TO = 50.0, 84.4  # degrees of latitude


@cache
def _projection(name: str) -> pyproj.Proj:
    return pyproj.Proj(name)


@dataclass(frozen=True)
class Grid:
    """A window of whole pixels. Rows run down the map, and a pixel's centre has a whole row and column."""

    name: str  # a key of `GRIDS`
    projection: str
    pixel: float  # m
    left: int  # the window's edges, in pixels from the projection's origin
    top: int
    columns: int
    rows: int
    around: int  # columns around the Earth; 0 for a polar grid

    @property
    def crs(self) -> pyproj.CRS:
        return pyproj.CRS(self.projection)

    @property
    def wraps(self) -> bool:
        return self.columns == self.around

    @property
    def x(self) -> np.ndarray:
        return (self.left + 0.5 + np.arange(self.columns)) * self.pixel

    @property
    def y(self) -> np.ndarray:
        return (self.top - 0.5 - np.arange(self.rows)) * self.pixel

    def widened(self, pixels: int) -> "Grid":
        """With a margin on each side, except where the window already goes around the Earth."""
        aside = 0 if self.wraps else pixels
        sizes = {"columns": self.columns + 2 * aside, "rows": self.rows + 2 * pixels}
        return replace(self, left=self.left - aside, top=self.top + pixels, **sizes)  # type: ignore[arg-type]

    def window(self, inner: "Grid") -> tuple[slice, slice]:
        """The rows and columns that a smaller window takes up in this one."""
        row, column = self.top - inner.top, inner.left - self.left
        return slice(row, row + inner.rows), slice(column, column + inner.columns)

    def row_column(self, latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of points, with their fractions."""
        x, y = _projection(self.projection)(longitude, latitude)
        middle = (self.columns - 1) / 2
        return self.top - 0.5 - y / self.pixel, middle + self.short_way(x / self.pixel - self.left - 0.5 - middle)

    def short_way(self, columns: np.ndarray) -> np.ndarray:
        """A difference of columns, taken the short way around the Earth."""
        return columns - self.around * np.rint(columns / self.around) if self.around else columns

    def latitude_longitude(self, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Of each pixel's centre; or of an even sample, corners included, with `most` points on a side."""
        x, y = (axis if most is None else np.linspace(axis[0], axis[-1], most) for axis in (self.x, self.y))
        projection, shape = _projection(self.projection), (len(y), len(x))
        if self.around:
            longitude, latitude = projection(x, 0 * x, inverse=True)[0], projection(0 * y, y, inverse=True)[1]
            return np.broadcast_to(latitude[:, None], shape), np.broadcast_to(longitude, shape)
        x, y = np.meshgrid(x, y)
        longitude, latitude = projection(x, y, inverse=True)
        return latitude, longitude


def either_box(region: Sequence[float] | None, bbox: Sequence[float] | None) -> Sequence[float] | None:
    """Whichever of the two is given. Both at once are refused."""
    if region is not None and bbox is not None:
        raise InputError("bbox", "is given with a region too; keep one")
    return region if bbox is None else bbox


def grid_for(region: Sequence[float] | None, resolution_km: float, name: str | None = None) -> Grid:
    """The smallest window that covers west, south, east and north, or without a region the whole grid."""
    if resolution_km not in RESOLUTIONS_KM:
        choices = ", ".join(f"{size:g}" for size in RESOLUTIONS_KM)
        raise InputError("resolution", f"EASE-Grid 2.0 has pixels of {choices} km, not {resolution_km}")
    if name is not None and name not in GRIDS:
        raise InputError("grid", f"there is no '{name}'; {suggest(str(name), GRIDS)}")
    box = None if region is None else _checked(region)
    name = name or ("global" if box is None else _suited_to(box[1], box[3]))
    code, pixel, *counts = GRIDS[name]
    finer = round(RESOLUTIONS_KM[0] / resolution_km)
    columns, rows = (int(count * finer) for count in counts)
    around = columns if name == "global" else 0
    whole = Grid(name, f"EPSG:{code}", pixel / finer, -columns // 2, rows // 2, columns, rows, around)
    return whole if box is None else _covering(whole, *box)


def _checked(region: Sequence[float]) -> tuple[float, float, float, float]:
    """West is then from -180 to 180, and east is greater."""
    west, south, east, north = region if len(region) == 4 else [np.nan] * 4
    width = east - west if east >= west else (east - west) % 360
    if not (-90 <= south < north <= 90 and 0 < width <= 360 and max(abs(west), abs(east)) <= 360):
        given = ",".join(f"{edge:g}" for edge in region)
        raise InputError("region", f"must be WEST,SOUTH,EAST,NORTH in degrees, with south below north; not {given}")
    west = -180 if width == 360 else (west + 180) % 360 - 180
    return west, south, west + width, north


def _suited_to(south: float, north: float) -> str:
    for name, near, far in (("north", south, north), ("south", -north, -south)):
        if near >= _POLAR_FROM or (near >= 0 and far > _GLOBAL_UP_TO):
            return name
    return "global"


def _covering(whole: Grid, west: float, south: float, east: float, north: float) -> Grid:
    if whole.around:
        turned = 180 < east <= 360 and west >= 0
        whole = replace(whole, projection=_PACIFIC) if turned else whole
        if east > 180 and not turned:  # across both the dateline and Greenwich
            west, east = -180, 180
        x = (np.array([west, east]) - 180 * turned) / 360 * whole.around
        y = _projection(whole.projection)(np.zeros(2), np.array([south, north]))[1] / whole.pixel
    else:
        longitudes = [west, east, *(side for side in range(-180, 540, 90) if west < side < east)]
        edges = np.meshgrid(longitudes, np.clip([south, north], *((-60, 90) if whole.name == "north" else (-90, 60))))
        x, y = np.divide(_projection(whole.projection)(*edges), whole.pixel)
    (left, right), (bottom, top) = (
        (int(max(np.floor(values.min() + 1e-6), -half)), int(min(np.ceil(values.max() - 1e-6), half)))
        for values, half in ((x, whole.columns // 2), (y, whole.rows // 2))
    )
    if left >= right or bottom >= top:
        raise InputError("region", f"covers no pixel of the {whole.name} grid")
    return replace(whole, left=left, top=top, columns=right - left, rows=top - bottom)
