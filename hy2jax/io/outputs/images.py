"""Images in CF netCDF, with a grid mapping."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.outputs.cells import product_attrs, product_summary
from hy2jax.io.outputs.level1b import SIGMA0_NAME

DIMENSIONS = ("beam", "y", "x")
_PACKING = {"zlib": True, "complevel": 1}
_TILE = 512


def image_dataset(
    layers: Mapping[str, np.ndarray],
    axes: tuple[np.ndarray, np.ndarray],
    centres: tuple[np.ndarray, np.ndarray],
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
    for name, side, values in zip(("latitude", "longitude"), ("north", "east"), centres, strict=True):
        names = {"standard_name": name, "long_name": f"{name} of the pixel's centre"}
        coordinates[name] = (DIMENSIONS[1:], values, names | {"units": f"degrees_{side}"})
    if len(span):
        about = {"standard_name": "time", "long_name": "middle of the measurements' times, UTC"}
        coordinates["time"] = ((), span[0] + (span[1] - span[0]) // 2, about)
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
        if key == "time":
            variable.encoding |= {"units": "seconds since 2000-01-01", "calendar": "standard", "dtype": "f8"}
    return dataset


def quantity_of(dataset: xr.Dataset) -> str | None:
    """The name of an image's measurement; None for a dataset that is no image."""
    names = (name for name in ("sigma0", "signal") if name in dataset and set(dataset[name].dims) >= set(DIMENSIONS))
    return next(names, None) if "crs" in dataset.variables else None


def layer_of(dataset: xr.Dataset, name: str, beam: int) -> xr.DataArray:
    """One beam of an image's variable, as (y, x) in metres with y falling and x rising. A stack is refused."""
    source, layer = netcdf.source_name(dataset), netcdf.require(dataset, name).isel(beam=beam)
    others = {dim: size for dim, size in layer.sizes.items() if dim not in DIMENSIONS}
    for dim, size in others.items():
        if size > 1:
            raise InputError(source, f"is a stack of {size} images along '{dim}'; choose one, as with `isel({dim}=0)`")
    layer = layer.isel(dict.fromkeys(others, 0)).transpose("y", "x")
    for axis, sense in (("y", -1), ("x", 1)):
        metres = netcdf.numbers(source, netcdf.require(dataset, axis), "m")
        order = slice(None, None, sense if metres[-1] >= metres[0] else -sense)
        layer = layer.assign_coords({axis: metres}).isel({axis: order})
    return layer


def image_summary(dataset: xr.Dataset) -> dict[str, Any]:
    source, attrs = netcdf.source_name(dataset), dataset.attrs
    counts = [layer_of(dataset, "count", beam) for beam in range(dataset.sizes["beam"])]
    x = counts[0]["x"].values
    filled = {
        f"in beam {beam}": int(np.count_nonzero(netcdf.numbers(source, count) > 0))
        for beam, count in zip(dataset["beam"].values, counts, strict=True)
    }
    size = f"{dataset.sizes['x']} by {dataset.sizes['y']} pixels"
    return product_summary("image", dataset) | {
        "quantity": quantity_of(dataset),
        "method": str(attrs.get("hy2jax_method", "unknown")),
        **({"iterations": int(attrs["hy2jax_iterations"])} if "hy2jax_iterations" in attrs else {}),
        "grid": f"{attrs.get('hy2jax_grid', 'unknown')}, {size}" + (f" of {x[1] - x[0]:.0f} m" if len(x) > 1 else ""),
        "pixels with data": filled,
    }
