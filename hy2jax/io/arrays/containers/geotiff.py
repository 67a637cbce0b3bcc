"""GeoTIFF, through rasterio, as the variables that CF gives a grid: its bands over `y` and `x`, and `crs`."""

import re
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from hy2jax.io.arrays.containers.listing import Entry, Key, Listing

_BLOCK_CACHE = 192 << 20  # bytes: a row of tiles of the widest grids. GDAL would take a twentieth of all memory.


class GeotiffReader:
    """Bands described as "name[0]", "name[1]" and so on, as hy2jax writes them, are one variable over `beam`."""

    def __init__(self, path: str) -> None:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _BLOCK_CACHE)
        self.file = file = rasterio.open(path, driver="GTiff")
        self.bands: dict[str, list[int]] = {}
        self.layered: set[str] = set()
        for band, description in zip(file.indexes, file.descriptions, strict=True):
            name = re.sub(r"\W+", "_", description or "") or "band"
            if layer := re.fullmatch(r"(\w+)\[\d+\]", description or ""):
                self.layered.add(name := layer[1])
            elif name in self.bands or name in ("x", "y", "crs"):
                name = f"{name}_{band}"
            self.bands.setdefault(name, []).append(band)
        self.small = {"crs": np.array(0, "i4")}
        if file.crs and not (file.transform.b or file.transform.d or file.transform.is_identity):
            self.small["x"] = file.transform.c + file.transform.a * (np.arange(file.width) + 0.5)
            self.small["y"] = file.transform.f + file.transform.e * (np.arange(file.height) + 0.5)

    def listing(self) -> Listing:
        file = self.file
        variables = {name: Entry((name,) * own.ndim, own.shape, own.dtype, {}) for name, own in self.small.items()}
        variables["crs"].attrs.update({"crs_wkt": file.crs.to_wkt(version="WKT2_2019")} if file.crs else {})
        for name, bands in self.bands.items():
            dims, shape = ("beam", "y", "x"), (len(bands), *file.shape)
            start = 0 if name in self.layered else 1
            variables[name] = Entry(dims[start:], shape[start:], np.dtype(file.dtypes[0]), self._attrs(bands[0]))
        return Listing(file.tags(), variables)

    def read(self, name: str, key: Key) -> np.ndarray:
        if name in self.small:
            return self.small[name][key]
        *layers, rows, columns = (*(() if name in self.layered else (0,)), *key, *[slice(None)] * 3)[:3]
        bands = np.array(self.bands[name])[layers[0]]
        down, across = (np.arange(size)[part] for size, part in zip(self.file.shape, (rows, columns), strict=True))
        values = np.empty((bands.size, down.size, across.size), self.file.dtypes[0])
        # Rows that are not neighbours are read one by one, so that thinning a huge grid takes little memory.
        whole = down.size and np.ptp(down) < down.size and down.flat[0] == down.min()
        runs = [(0, down.size)] if whole else [(at, 1) for at in range(down.size)]
        for at, count in runs if values.size else ():
            window = Window(across.min(), down.flat[at], np.ptp(across) + 1, count)
            part = self.file.read(bands.ravel().tolist(), window=window)
            values[:, at : at + count] = part[..., across.ravel() - across.min()]
        return values.reshape(bands.shape + down.shape + across.shape)

    def close(self) -> None:
        self.file.close()

    def _attrs(self, band: int) -> dict[str, Any]:
        file, at = self.file, band - 1
        # A writer such as rioxarray puts a lone variable's attributes among the file's tags.
        tags = (file.tags() if file.count == 1 else {}) | file.tags(band)
        own = {"scale_factor": file.scales[at], "add_offset": file.offsets[at], "_FillValue": file.nodatavals[at]}
        own |= {"units": file.units[at] or None, "long_name": tags.get("long_name") or file.descriptions[at]}
        return tags | {key: value for key, value in own.items() if value is not None} | {"grid_mapping": "crs"}
