"""A land mask from OpenStreetMap's coastline, so that a simulated Earth differs from the mask that a fit uses.

The coastline is the 15 arc-second one in roaring-landmask, (c) OpenStreetMap contributors (ODbL). It has no lakes,
while the fit's GSHHG mask does, so that mask is simply wrong at every lake.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from roaring_landmask import LandmaskProvider, RoaringMask
from scipy import ndimage

STEP = 2.5 / 60  # degrees
SAMPLES = 10  # along each side of a coastal cell: the source's own resolution


def osm_mask(folder: Path) -> Path:
    """The file that holds each cell's share of land, made on first use."""
    path = folder / "osm_land.nc"
    if path.exists():
        return path
    source = RoaringMask.new(LandmaskProvider.Osm)
    latitude, longitude = np.arange(STEP / 2 - 90, 90, STEP), np.arange(STEP / 2 - 180, 180, STEP)
    centres = np.stack([source.contains_many(longitude, np.full_like(longitude, row)) for row in latitude])
    rows, columns = np.nonzero(ndimage.maximum_filter(centres, 5) != ndimage.minimum_filter(centres, 5))
    offsets = ((np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5) * STEP
    land = centres.astype(np.float32)
    land[rows, columns] = sum(
        source.contains_many(longitude[columns] + east, latitude[rows] + north) / SAMPLES**2
        for east in offsets
        for north in offsets
    )
    mask = xr.Dataset({"land": (("latitude", "longitude"), land)}, {"latitude": latitude, "longitude": longitude})
    folder.mkdir(parents=True, exist_ok=True)
    mask.to_netcdf(path.with_suffix(".part"), encoding={"land": {"zlib": True, "complevel": 1}})
    return path.with_suffix(".part").replace(path)
