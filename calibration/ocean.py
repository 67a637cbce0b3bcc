"""Gain from two simulated orbits of ocean, against winds that are noisy, smooth, wrong at large scales, or exact.

The true sea does not follow the fit's model function: it is steeper in wind speed, and varies more with direction.
"""

import numpy as np
import xarray as xr
from campaign import ORBIT, START, options, orbits, show
from scipy.ndimage import gaussian_filter

import hy2jax
from hy2jax.io.earth.gmf import beam_tables
from hy2jax.model.gmf import DIRECTIONS, SPEEDS

TRUTH = {"gain_db": [0.5, -0.3]}  # one way: sigma0 is off by 1.0 and 0.6 dB
WINDS = {  # the arguments of `spoilt`
    "exact winds": (0, 0, 0),
    "errors of 1.5 m/s in each cell": (0, 1.5, 0),
    "errors of 1.5 m/s over 200 km": (0, 1.5, 4),
    "winds blurred over 100 km": (2, 0, 0),
    "winds blurred over 200 km": (4, 0, 0),
    "winds blurred, and wrong by 1.5 m/s, over 200 km": (4, 1.5, 4),
}


def another_sea(gmf: object) -> dict[str, np.ndarray]:
    """0.3 dB more for each doubling of the wind from 9 m/s, and a further tenth of sigma0 between up- and crosswind."""
    tables = beam_tables(gmf, hy2jax.load_instrument("HY-2A"))
    turned = tables * (1 + 0.05 * np.cos(np.radians(2 * DIRECTIONS)))[:, None]
    turned *= tables.mean(axis=2, keepdims=True) / turned.mean(axis=2, keepdims=True)  # the mean over direction stays
    return dict(zip(("HH", "VV"), (turned * (SPEEDS / 9) ** 0.1).astype("f4"), strict=True))


def spoilt(winds: xr.Dataset, smoothing: float = 0, error: float = 0, error_cells: float = 0) -> xr.Dataset:
    """Winds that are blurred by a Gaussian of so many cells of 28 km, and have an error that is blurred likewise."""
    winds, rng = winds.copy(deep=True), np.random.default_rng(0)
    for name in ("u10", "v10"):
        noise = gaussian_filter(rng.standard_normal(winds[name].shape[1:]), error_cells, mode="wrap")
        blurred = gaussian_filter(winds[name].values, (0, smoothing, smoothing), mode="wrap")
        winds[name].values = blurred + (error * noise / noise.std()).astype("f4")
    return winds


if __name__ == "__main__":
    given = options(__doc__)
    gmf = given.gmf or hy2jax.simple_gmf()
    scene = hy2jax.Scene(3, gmf=another_sea(gmf))
    files = orbits(given.output, "other_sea", 2, "HY-2A", TRUTH, scene=scene)
    for number, (title, faults) in enumerate(WINDS.items()):
        winds = spoilt(scene.winds(START - ORBIT, START + 4 * ORBIT), *faults)
        fit = hy2jax.fit_gain(files, winds=winds, gmf=gmf)
        show(f"simulated ocean, {title}", fit, TRUTH, given.output / f"ocean_{number}")
