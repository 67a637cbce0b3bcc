"""Simulated winds, recovered from wind cells by a plain inversion of a model function.

The model function is NSCAT-4DS if its folder is named by HY2JAX_GMF, and otherwise the simulator's simple one.
"""

import os

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from setting import options, rms, table

import hy2jax
from hy2jax.io.earth.gmf import beam_tables
from hy2jax.model.gmf import DIRECTIONS, INCIDENCES, SPEEDS

GMF = os.environ.get("HY2JAX_GMF")
SCENE = hy2jax.Scene(seed=2, gmf=GMF, rain=False)
PASSES = {"HY-2B": {"over": (-41.6, -87.6)}, "HY-2C": {"over": (-35, 80), "yaw_amplitude_deg": 150.0}}
TRIALS = np.arange(0, 360, 2.5)  # where the wind comes from


def ambiguities(tables, cell):
    """The speeds and directions of the four deepest minima of the misfit, weighted by the cell's own variance."""
    misfit = 0
    for view in np.flatnonzero(cell["pulse_count"]):
        sigma0, alpha, beta, gamma = (cell[name][view] for name in ("sigma0", "kp_alpha", "kp_beta", "kp_gamma"))
        below, part = divmod(cell["incidence_angle"][view] - INCIDENCES[0], 1)
        layer = (1 - part) * tables[view % 2][int(below)] + part * tables[view % 2][int(below) + 1]
        turned = np.abs((TRIALS - cell["azimuth_angle"][view] + 180) % 360 - 180) / 2.5
        left = np.minimum(turned.astype(int), len(DIRECTIONS) - 2)
        model = layer[left] + (turned - left)[:, None] * (layer[left + 1] - layer[left])
        # 5 % allows for the wind's own change across the cell.
        misfit += (sigma0 - model) ** 2 / ((alpha - 1 + 0.05**2) * model**2 + beta * model + gamma)
    best = np.clip(misfit.argmin(axis=1), 1, len(SPEEDS) - 2)
    low, middle, high = (misfit[np.arange(len(TRIALS)), best + step] for step in (-1, 0, 1))
    shift = np.clip((low - high) / (2 * (low - 2 * middle + high)), -1, 1)
    depth = middle - shift * (low - high) / 4
    minima = np.flatnonzero((depth < np.roll(depth, 1)) & (depth <= np.roll(depth, -1)))
    minima = minima[np.argsort(depth[minima])[:4]]
    return SPEEDS[best[minima]] + 0.2 * shift[minima], TRIALS[minima]


def true_wind(cells):
    winds = SCENE.winds("2025-01-01", "2026-01-01").isel(valid_time=0)
    axes = winds.latitude.values, winds.longitude.values
    field = RegularGridInterpolator(axes, np.stack([winds.u10, winds.v10], axis=-1), bounds_error=False)
    east, north = np.moveaxis(field((cells.latitude.values, cells.longitude.values % 360)), -1, 0)
    return np.hypot(east, north), np.degrees(np.arctan2(-east, -north))


if __name__ == "__main__":
    given, rows = options(__doc__), []
    for platform, how in PASSES.items():
        path = given.output / f"winds_{platform}_{'given' if GMF else 'simple'}.nc"
        if not path.exists():
            hy2jax.simulate(platform, duration_s=600, scene=SCENE, **how).to_netcdf(path)
        cells = hy2jax.cells(hy2jax.process(path))
        tables = beam_tables(GMF or hy2jax.simple_gmf(), hy2jax.load_instrument(platform))
        speed, direction = true_wind(cells)
        columns = {name: cells[name].values for name in cells.data_vars if "view" in cells[name].dims}
        seen, wanted = columns["pulse_count"] > 0, (speed >= 4) & (speed <= 20)
        outer_only = seen[..., 1] & seen[..., 3] & ~seen[..., 0] & ~seen[..., 2]
        for name, chosen in (("four", seen.all(axis=-1)), ("outer beam only", outer_only)):
            errors = []
            for place in zip(*np.nonzero(chosen & wanted), strict=True):
                speeds, directions = ambiguities(tables, {key: values[place] for key, values in columns.items()})
                turns = (directions - direction[place] + 180) % 360 - 180
                errors.append((speeds[np.abs(turns).argmin()] - speed[place], np.abs(turns).min()))
            slip, turn = np.transpose(errors)
            span = f"{speed[chosen & wanted].min():.0f} to {speed[chosen & wanted].max():.0f}"
            rows.append(
                [platform, name, len(errors), span, f"{slip.mean():+.2f}", f"{rms(slip):.2f}", f"{rms(turn):.1f}"]
            )
    table(["platform", "views", "cells", "winds, m/s", "bias, m/s", "rms, m/s", "nearest ambiguity, deg rms"], rows)
