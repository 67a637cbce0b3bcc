"""How far apart two products put the same pulses."""

import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.orbits.ephemeris import geodetic_to_earth_fixed
from hy2jax.io.outputs.level1b import decoded


def location_difference(first: netcdf.Source, second: netcdf.Source) -> float:
    """The rms distance in metres between the `latitude` and `longitude` of two datasets or files, pulse by pulse.

    Args:
        first: A file or dataset with `latitude` and `longitude` in degrees, such as a Level 1B.
        second: Another, with the same pulses in the same order.

    Returns:
        The distance, with both places taken on the ellipsoid. Pulses that either one does not locate are left out.
    """
    places = []
    for source in (first, second):
        with netcdf.opened(source) as dataset:
            angles = [netcdf.require(dataset, name) for name in ("latitude", "longitude")]
            latitude, longitude = (decoded(netcdf.source_name(source), angle) for angle in angles)
        places.append(geodetic_to_earth_fixed(latitude, longitude, np.zeros(1)))
    if places[0].shape != places[1].shape:
        raise InputError(netcdf.source_name(second), f"does not have the pulses of {netcdf.source_name(first)}")
    return float(np.sqrt(np.nanmean(np.sum((places[0] - places[1]) ** 2, axis=-1))))
