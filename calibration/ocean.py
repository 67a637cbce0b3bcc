"""Gain from two simulated orbits of ocean, with 1.5 m/s of error in each component of the reference winds.

The true sea does not follow the fit's model function: it is steeper in wind speed, and varies more with direction.
"""

import numpy as np
from campaign import ORBIT, START, options, orbits, show
from scipy.ndimage import gaussian_filter

import hy2jax
from hy2jax.io.earth.gmf import beam_tables
from hy2jax.model.gmf import DIRECTIONS, SPEEDS

TRUTH = {"gain_db": [0.5, -0.3]}  # one way: sigma0 is off by 1.0 and 0.6 dB
ERROR = 1.5  # m/s


def another_sea(gmf: object) -> dict[str, np.ndarray]:
    """0.3 dB more for each doubling of the wind from 9 m/s, and a further tenth of sigma0 between up- and crosswind."""
    tables = beam_tables(gmf, hy2jax.load_instrument("HY-2A"))
    turned = tables * (1 + 0.05 * np.cos(np.radians(2 * DIRECTIONS)))[:, None]
    turned *= tables.mean(axis=2, keepdims=True) / turned.mean(axis=2, keepdims=True)  # the mean over direction stays
    return dict(zip(("HH", "VV"), (turned * (SPEEDS / 9) ** 0.1).astype("f4"), strict=True))


if __name__ == "__main__":
    given = options(__doc__)
    gmf, rng = given.gmf or hy2jax.simple_gmf(), np.random.default_rng(0)
    scene = hy2jax.Scene(3, gmf=another_sea(gmf))
    files = orbits(given.output, "other_sea", 2, "HY-2A", TRUTH, scene=scene)
    for title, cells in (("independent in each cell", 0), ("correlated over 200 km", 4)):
        winds = scene.winds(START - ORBIT, START + 4 * ORBIT)
        for name in ("u10", "v10"):
            noise = gaussian_filter(rng.standard_normal(winds[name].shape[1:]), cells, mode="wrap")
            winds[name] += ERROR * noise / noise.std()
        fit = hy2jax.fit_gain(files, winds=winds, gmf=gmf)
        show(f"simulated ocean, wind errors {title}", fit, TRUTH, given.output / f"ocean_{cells}")
    show("the last winds, taken as exact", hy2jax.fit_gain(files, winds=winds, gmf=gmf, wind_error=0), TRUTH)
