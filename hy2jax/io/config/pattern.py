"""Measured antenna patterns: one-way gain on a grid of elevation and azimuth off the boresight, in CSV or netCDF."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RectBivariateSpline

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.arrays import netcdf
from hy2jax.io.text.reading import is_netcdf
from hy2jax.io.text.table import read_table
from hy2jax.model import antenna
from hy2jax.model.parameters import Patterns

_COLUMNS = {"elevation": ("el",), "azimuth": ("az",), "gain_db": ("gain",), "gain_dbi": ()}
_EDGE_DB = -12.0
Gain = Callable[[np.ndarray, np.ndarray], np.ndarray]


def read_patterns(files: tuple[str, ...], beams: dict[str, np.ndarray]) -> Patterns:
    """The tables for all beams; a beam without a file keeps its Gaussian."""
    gains: list[Gain] = []
    for index, file in enumerate(files):
        widths = [beams[f"beamwidth_{axis}_deg"][index] * antenna.STANDARD for axis in ("elevation", "azimuth")]
        gains.append(_gain(file, widths, beams["gain_db"][index]) if file else _gaussian)
    patterns = antenna.tabulate(gains)
    for file, variances in zip(files, patterns.moments[2:].T, strict=True):
        if not (0.16 < variances.min() <= variances.max() < 6.25):
            ratios = " and ".join(f"{ratio:.2g}" for ratio in np.sqrt(variances))
            raise InputError(file, f"is {ratios} times as wide as the beam's stated beamwidths; check its angles' unit")
    return patterns


def _gaussian(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.exp(-np.add.outer(x * x, y * y) / 4)


def _gain(path: str, widths: list[float], peak_db: float) -> Gain:
    elevation, azimuth, decibels, absolute = (_netcdf if is_netcdf(path, limits.TABLE_BYTES) else _csv)(path)
    axes, indices = zip(*(np.unique(angles, return_inverse=True) for angles in (elevation, azimuth)), strict=True)
    cells = len(axes[0]) * len(axes[1])
    filled = len(np.unique(indices[0] * len(axes[1]) + indices[1]))
    if min(map(len, axes)) < 4 or not cells == filled == len(decibels):
        raise InputError(path, "must give each pair of at least four elevations and four azimuths exactly once")
    if not (np.isfinite(elevation + azimuth) & (decibels < np.inf)).all():
        raise InputError(path, "has missing values")
    table = np.empty([len(axis) for axis in axes])
    table[indices] = decibels - (peak_db if absolute else 0)
    if abs(table.max()) > 3:
        raise InputError(
            path,
            f"peaks {table.max():+.1f} dB from the beam's gain; 'gain_db' is relative, and 'gain_dbi' absolute",
        )
    if max(table[[0, -1]].max(), table[:, [0, -1]].max()) > table.max() + _EDGE_DB:
        raise InputError(
            path, f"must reach out to where the gain is {-_EDGE_DB:.0f} dB down, on every side, and be in dB"
        )
    spline = RectBivariateSpline(axes[0] / widths[0], axes[1] / widths[1], 10 ** (table / 10))

    def gain(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        inside = [
            (at * width >= axis[0]) & (at * width <= axis[-1])
            for at, width, axis in zip((x, y), widths, axes, strict=True)
        ]
        return np.maximum(spline(x, y), 0) * np.outer(*inside)

    return gain


def _csv(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    table = read_table(path, _COLUMNS)
    key = "gain_dbi" if "gain_dbi" in table.cells else "gain_db"
    table.has("elevation", "azimuth", key)
    absolute = key == "gain_dbi" or table.units[key].lower() == "dbi"
    limits.check(path, "rows", len(table.lines), limits.PATTERN_CELLS)
    return table.numbers("elevation", "degree"), table.numbers("azimuth", "degree"), table.numbers(key), absolute


def _netcdf(path: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    with netcdf.opened(path) as dataset:
        gain = netcdf.require(dataset, "gain_db", "gain_dbi", "gain")
        axes = [netcdf.require(dataset, f"{name}_deg", name) for name in ("elevation", "azimuth")]
        dims = (*axes[0].dims, *axes[1].dims)
        if len(dims) != 2 or gain.ndim != 2 or set(dims) != set(gain.dims):
            raise InputError(path, f"'{gain.name}' must lie on the two axes of elevation and azimuth, not {gain.dims}")
        limits.check(path, "values", gain.size, limits.PATTERN_CELLS)
        elevation, azimuth = np.meshgrid(*(netcdf.numbers(path, axis, "degree") for axis in axes), indexing="ij")
        absolute = "dbi" in f"{gain.name} {netcdf.attribute(gain.attrs, 'units')}".lower()
        return elevation.ravel(), azimuth.ravel(), netcdf.numbers(path, gain.transpose(*dims)).ravel(), absolute
