"""Gain from three simulated orbits of ocean, with 1.5 m/s of error in each component of the reference winds."""

import numpy as np
from campaign import ORBIT, START, options, orbits, show
from scipy.ndimage import gaussian_filter

import hy2jax

TRUTH = {"gain_db": [0.5, -0.3]}  # one way: sigma0 is off by 1.0 and 0.6 dB
ERROR = 1.5  # m/s

if __name__ == "__main__":
    given = options(__doc__)
    scene = hy2jax.Scene(3, gmf=given.gmf)
    files = orbits(given.output, "ocean", 3, "HY-2A", TRUTH, scene=scene)
    gmf, rng = given.gmf or hy2jax.simple_gmf(), np.random.default_rng(0)
    for title, cells in (("independent in each cell", 0), ("correlated over 200 km", 4)):
        winds = scene.winds(START - ORBIT, START + 4 * ORBIT)
        for name in ("u10", "v10"):
            noise = gaussian_filter(rng.standard_normal(winds[name].shape[1:]), cells, mode="wrap")
            winds[name] += ERROR * noise / noise.std()
        fit = hy2jax.fit_gain(files, winds=winds, gmf=gmf)
        show(f"simulated ocean, wind errors {title}", fit, TRUTH, given.output / f"ocean_{cells}")
    show("the last winds, taken as exact", hy2jax.fit_gain(files, winds=winds, gmf=gmf, wind_error=0), TRUTH)
