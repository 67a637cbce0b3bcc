"""Images in CF netCDF, with a grid mapping."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hy2jax.io.arrays import netcdf
from hy2jax.io.outputs.cells import product_attrs, product_summary
from hy2jax.io.outputs.level1b import SIGMA0_NAME

DIMENSIONS = ("beam", "y", "x")
_PACKING = {"zlib": True, "complevel": 1}
_TILE = 512


def image_dataset(
    layers: Mapping[str, np.ndarray],
    axes: tuple[np.ndarray, np.ndarray],
    indices: tuple[np.ndarray, np.ndarray],
    grid_mapping: Mapping[str, Any],
    polarizations: Sequence[str],
    signal_units: str | None,
    span: Sequence[np.datetime64],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """An image from its `value`, `incidence_angle` and `count`; its y and x; and its latitude and longitude.

    The value is sigma0 unless it has `signal_units`.
    """
    quantity, about = "signal", {"long_name": "the measured granules' signal", "units": signal_units}
    if signal_units is None:
        quantity = "sigma0"
        about = {"long_name": "backscatter coefficient, linear and signed", "units": "1", "standard_name": SIGMA0_NAME}
    angle = {"long_name": "mean incidence angle", "units": "degree", "standard_name": "angle_of_incidence"}
    described: dict[str, Any] = {
        quantity: (layers["value"], about),
        "incidence_angle": (layers["incidence_angle"], angle),
        "count": (layers["count"], {"long_name": "slices, or whole pulses, that bear on the pixel", "units": "1"}),
    }
    variables: dict[str, Any] = {
        name: (DIMENSIONS, values, said | {"grid_mapping": "crs"}) for name, (values, said) in described.items()
    }
    # No units: GDAL would turn a "1" into a number, on which rioxarray fails.
    beam = {"long_name": "index into the instrument's beams", "polarizations": " ".join(polarizations)}
    coordinates: dict[str, Any] = {"beam": ("beam", np.arange(len(polarizations), dtype="i4"), beam)}
    for name, values in zip("yx", axes, strict=True):
        names = {"standard_name": f"projection_{name}_coordinate", "long_name": f"{name} of the pixel's centre"}
        coordinates[name] = (name, values, names | {"units": "m", "axis": name.upper()})
    for name, side, values in zip(("latitude", "longitude"), ("north", "east"), indices, strict=True):
        names = {"standard_name": name, "long_name": f"{name} of the pixel's centre"}
        coordinates[name] = (DIMENSIONS[1:], values, names | {"units": f"degrees_{side}"})
    summary = "A scatterometer's or radiometer's measurements, mapped on EASE-Grid 2.0."
    dataset = xr.Dataset(
        variables | {"crs": ((), np.int32(0), dict(grid_mapping))},
        coordinates,
        {"hy2jax_image_version": 1, "processing_level": "3", "summary": summary, **product_attrs(span), **attrs},
    )
    for key, variable in dataset.variables.items():
        if variable.ndim > 1:
            tile = tuple(1 if dim == "beam" else min(size, _TILE) for dim, size in variable.sizes.items())
            variable.encoding = _PACKING | {"chunksizes": tile}
        if key in coordinates:
            variable.encoding["_FillValue"] = None
    return dataset


def quantity_of(dataset: xr.Dataset) -> str | None:
    """The name of an image's measurement; None for a dataset that is no image."""
    names = (name for name in ("sigma0", "signal") if name in dataset and set(dataset[name].dims) == set(DIMENSIONS))
    return next(names, None) if "crs" in dataset.variables else None


def image_summary(dataset: xr.Dataset) -> dict[str, Any]:
    source, attrs = netcdf.source_name(dataset), dataset.attrs
    count, x = netcdf.require(dataset, "count"), dataset["x"].values
    filled = {
        f"in beam {beam}": int(np.count_nonzero(netcdf.numbers(source, count.isel(beam=index)) > 0))
        for index, beam in enumerate(dataset["beam"].values)
    }
    size = f"{dataset.sizes['x']} by {dataset.sizes['y']} pixels"
    return product_summary("image", dataset) | {
        "quantity": quantity_of(dataset),
        "method": str(attrs.get("hy2jax_method", "unknown")),
        **({"iterations": int(attrs["hy2jax_iterations"])} if "hy2jax_iterations" in attrs else {}),
        "grid": f"{attrs.get('hy2jax_grid', 'unknown')}, {size}" + (f" of {x[1] - x[0]:.0f} m" if len(x) > 1 else ""),
        "pixels with data": filled,
    }
