"""The usual attenuation of a Ku-band signal by air and cloud, by place and month, from the ITU's maps."""

from functools import cache

import numpy as np
from scipy.ndimage import map_coordinates

from hy2jax.errors import InputError
from hy2jax.io.earth import itu
from hy2jax.io.timescales import days_since_2000

NAME = "climatology"
_BAND_GHZ, _AT_GHZ = (12.0, 15.0), 13.256
# One way at the zenith and at `_AT_GHZ`, and the power of frequency that each follows (ITU-R P.676-12 and P.840-7).
_OXYGEN = (0.0442, 0.45)  # dB from sea level
_VAPOUR = (0.00168, 3.1)  # dB for each kg/m²
_CLOUD = (0.161, 2.0)  # dB for each kg/m²
_OXYGEN_HEIGHT_KM = 4.9
_VAPOUR_PER_KELVIN = 0.06  # assumed: the vapour follows the month's temperature as saturated air would
_EXCEEDED = (10, 20, 30, 50, 60, 70, 80, 90, 95, 99)  # % of the time; the cloudiest tenth is left out as rain
_STEP = 1.125  # degrees between nodes, which start at the South Pole and at Greenwich


def is_climatology(source: object) -> bool:
    return isinstance(source, str) and source.strip().lower() == NAME


def zenith_attenuation_db(
    frequency_hz: float, utc: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
) -> np.ndarray:
    """One way, without rain, at these times and places (in degrees)."""
    if not _BAND_GHZ[0] <= frequency_hz / 1e9 <= _BAND_GHZ[1]:
        raise InputError("attenuation", f"'{NAME}' holds from 12 to 15 GHz, not at {frequency_hz / 1e9:g} GHz")
    month = (days_since_2000(utc) * (12 / 365.2425) - 0.5) % 12
    return map_coordinates(
        _monthly(frequency_hz), [month, (latitude + 90) / _STEP, longitude % 360 / _STEP], order=1, mode="nearest"
    )


@cache
def _monthly(frequency_hz: float) -> np.ndarray:
    """(month, latitude, longitude), with January again at the end."""
    oxygen, vapour, cloud = (
        size * (frequency_hz / 1e9 / _AT_GHZ) ** power for size, power in (_OXYGEN, _VAPOUR, _CLOUD)
    )
    water = np.trapezoid([_map(f"840/v7_lred_{share}") for share in _EXCEEDED], _EXCEEDED, axis=0) / np.ptp(_EXCEEDED)
    kelvin = np.stack([_regridded("1510/v1", f"t_month{month % 12 + 1:02}") for month in range(13)])
    season = np.exp(_VAPOUR_PER_KELVIN * (kelvin - kelvin[:12].mean(axis=0)))
    air = np.exp(-_regridded("1511/v1", "topo_0dot5") / _OXYGEN_HEIGHT_KM)
    return oxygen * air + vapour * _map("836/v6_v_50") * season + cloud * water


def _map(name: str) -> np.ndarray:
    """With its few voids, near a pole, filled from the mean of their latitude."""
    values = itu.read_map("attenuation", f"'{NAME}'", name)
    return np.where(np.isnan(values), np.nanmean(values, axis=1, keepdims=True), values)


def _regridded(family: str, name: str) -> np.ndarray:
    """A map that has a grid of its own, at the nodes of the others."""
    rows, columns = _map(f"{family}_lat")[:, 0], _map(f"{family}_lon")[0]
    latitude, longitude = np.meshgrid(np.arange(-90, 90.1, _STEP), np.arange(0, 360.1, _STEP), indexing="ij")
    index = (latitude - rows[0]) / (rows[1] - rows[0]), (longitude - columns[0]) % 360 / (columns[1] - columns[0])
    return map_coordinates(_map(f"{family}_{name}"), index, order=1, mode="nearest")
