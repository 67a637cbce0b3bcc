"""Images as GeoTIFF, through rasterio."""

import numpy as np
import xarray as xr

from hy2jax.io.atomic import PathLike, atomic_path
from hy2jax.io.outputs.images import quantity_of

SUFFIXES = (".tif", ".tiff")


def write_geotiff(image: xr.Dataset, pixel: float, output: PathLike) -> None:
    """Write an image of pixels `pixel` metres wide, atomically: a band for each beam of each of its variables."""
    import rasterio

    names, beams = (quantity_of(image), "incidence_angle", "count"), range(image.sizes["beam"])
    left, top = float(image["x"][0]) - pixel / 2, float(image["y"][0]) + pixel / 2
    layout = {"width": image.sizes["x"], "height": image.sizes["y"], "count": len(names) * len(beams)}
    place = {"crs": image["crs"].attrs["crs_wkt"], "transform": rasterio.Affine(pixel, 0, left, 0, -pixel, top)}
    storage = {"dtype": "float32", "nodata": np.nan, "compress": "deflate", "tiled": True, "interleave": "band"}
    # GDAL only logs a write that fails as a file closes, so Python does the writing.
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", bigtiff="if_safer", **layout, **place, **storage) as file:
            file.update_tags(**image.attrs, polarizations=image["beam"].attrs["polarizations"])
            if "time" in image.coords:
                file.update_tags(TIFFTAG_DATETIME=image["time"].dt.strftime("%Y:%m:%d %H:%M:%S").item())
            for band, (name, beam) in enumerate(((name, beam) for name in names for beam in beams), 1):
                file.write(image[name].values[beam].astype(np.float32), band)
                file.set_band_description(band, f"{name}[{beam}]")
                file.update_tags(
                    band, **{key: text for key, text in image[name].attrs.items() if key != "grid_mapping"}
                )
        with atomic_path(output) as partial:
            partial.write_bytes(memory.getbuffer())
