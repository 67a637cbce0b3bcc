"""Gain, and then pointing too, from six simulated passes over two transponders in external calibration mode.

The true beams are up to 8 % wider or narrower than the fit is told, and the rotary joint has a ripple of 0.03 dB.
"""

from pathlib import Path

import numpy as np
from campaign import START, options, show

import hy2jax

TARGETS = Path(__file__).with_name("transponders.geojson")
SITES = [(44.0, 116.0), (18.6, 110.0)]
GAIN = {"gain_db": [0.5, -0.3]}  # one way: sigma0 is off by 1.0 and 0.6 dB
POINTING = {"roll_deg": 0.1, "pitch_deg": -0.15, "look_deg": [0.1, -0.1], "azimuth_deg": [0.3, -0.2]}
UNKNOWN = {
    "beamwidth_elevation_deg": [0.1, -0.08],
    "beamwidth_azimuth_deg": [-0.05, 0.12],
    "rotary_sin_db": [0, 0, 0.03],
}

if __name__ == "__main__":
    given = options(__doc__)
    scene = hy2jax.Scene(4, gmf=given.gmf, targets=TARGETS)
    for name, truth in (("gain", GAIN), ("joint", GAIN | POINTING)):
        visits = [(site, START + np.timedelta64(3 * visit, "D")) for site in SITES for visit in range(3)]
        passes = [
            hy2jax.simulate("HY-2A", truth | UNKNOWN, over=site, start=start, duration_s=330, scene=scene, seed=seed)
            for seed, (site, start) in enumerate(visits)
        ]
        fit = hy2jax.fit_gain(passes, targets=TARGETS, free=list(truth), method="targets")
        show(f"simulated transponders alone, {name}", fit, truth | UNKNOWN, given.output / f"transponder_{name}")
        found, true = (hy2jax.process(passes[0], corrections=one) for one in (fit.corrections, truth | UNKNOWN))
        ratio = (found["sigma0"] / true["sigma0"]).groupby(found["beam"]).median()
        print("error of sigma0 in each beam, dB:", (10 * np.log10(ratio.values)).round(3))
