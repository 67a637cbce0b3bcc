"""Compact Level 1B: values are rounded in binary, so that netCDF-4's own shuffle and zlib can drop the spare bits.

The variables keep their names, dimensions and units, and a reader has nothing to unpack.
"""

from typing import Any

import numpy as np

_CHUNK = 1 << 16  # pulses
_MANTISSA_BITS = 9  # kept of any value with no step below: within 0.1 %, or 0.0043 dB
_STEP_EXPONENTS = {  # a value is rounded to a multiple of two to this power
    "latitude": -17,  # degrees: 0.85 m, so a place moves by at most 0.6 m
    "longitude": -17,
    "subsatellite_latitude": -15,
    "subsatellite_longitude": -15,
    "incidence_angle": -9,
    "azimuth_angle": -7,
    "antenna_azimuth": -7,
    "slant_range": 0,
    "height": -1,
}


def stored_type(name: str, dtype: str) -> str:
    """Only places need float64 to hold their step."""
    return "f4" if dtype == "f8" and not name.endswith(("latitude", "longitude")) else dtype


def rounded(name: str, values: Any) -> Any:
    """A variable's values as they are stored, in NumPy or in JAX. Sign, zero, NaN and whole-number types are kept."""
    if values.dtype.kind == "M":
        return (values + np.timedelta64(500, "ns")).astype("M8[us]").astype(values.dtype)
    if values.dtype.kind != "f" or name == "signal":  # whose contrast may be a small part of its level
        return values
    exponent = _STEP_EXPONENTS.get(name.removeprefix("centroid_").removeprefix("slice_"))
    if exponent is not None:
        with np.errstate(over="ignore"):
            return (values * 2.0**-exponent).round() * 2.0**exponent
    bits, spare = values.view(f"i{values.itemsize}"), np.finfo(values.dtype).nmant - _MANTISSA_BITS
    to_even = (bits + ((1 << spare - 1) - 1) + (bits >> spare & 1)) >> spare << spare
    return values.__array_namespace__().where(values == values, to_even.view(values.dtype), values)


def filters(shape: tuple[int, ...]) -> dict[str, Any]:
    """The storage of a variable, in the words of both netCDF4 and xarray."""
    chunk = (min(max(shape[0], 1), _CHUNK), *shape[1:])
    return {"zlib": True, "complevel": 4, "shuffle": True, "chunksizes": chunk}
