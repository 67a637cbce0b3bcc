"""A terrain that is not the fit's own: the built-in one, displaced by a cell and with its relief changed by a third."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

from hy2jax.io.earth import itu


def other_terrain(folder: Path) -> Path:
    """The file of its heights above the ellipsoid, made on first use. Its sea stands 1 m rms off the geoid."""
    path = folder / "other_terrain.nc"
    if path.exists():
        return path
    relief, geoid = (read("terrain", "the campaigns") for read in (itu.elevation, itu.geoid))
    rng = np.random.default_rng(0)
    rough, smooth = (ndimage.gaussian_filter(rng.standard_normal(relief.shape, "f4"), size) for size in (1, 8))
    height = geoid + smooth / smooth.std() + np.roll(relief, 1, axis=1) * np.exp(0.3 * rough / rough.std() - 0.045)
    latitude, longitude = (
        edge + itu.STEP * np.arange(n) for edge, n in zip((itu.SOUTH, itu.WEST), height.shape, strict=True)
    )
    grid = xr.Dataset({"height": (("lat", "lon"), height, {"units": "m"})}, {"lat": latitude, "lon": longitude})
    folder.mkdir(parents=True, exist_ok=True)
    grid.isel(lat=np.abs(latitude) <= 90.001, lon=slice(round(360 / itu.STEP))).to_netcdf(path.with_suffix(".part"))
    return path.with_suffix(".part").replace(path)
