"""Gain from one simulated pass over each rainforest; then with rotary-joint harmonics, and jointly with pointing."""

from campaign import options, show

import hy2jax

FORESTS = [(-4.0, -67.5), (-0.3, 23.5)]
GAIN = {"gain_db": [0.5, -0.3]}  # one way: sigma0 is off by 1.0 and 0.6 dB
ROTARY = {"rotary_cos_db": [0.2, 0.0], "rotary_sin_db": [0.0, -0.1]}
POINTING = {"roll_deg": 0.2, "pitch_deg": -0.15, "look_deg": [0.25, -0.2], "azimuth_deg": [0.3, -0.2]}

if __name__ == "__main__":
    given = options(__doc__)
    scene = hy2jax.Scene(2, gmf=given.gmf)
    for name, truth, seconds in (("gain", GAIN, 480), ("rotary", GAIN | ROTARY, 480), ("joint", GAIN | POINTING, 1100)):
        passes = [
            hy2jax.simulate("HY-2A", truth, over=place, duration_s=seconds, scene=scene, seed=seed)
            for seed, place in enumerate(FORESTS)
        ]
        fit = hy2jax.fit_gain(passes, free=list(truth))
        show(f"simulated rainforest, {name}", fit, truth, given.output / f"rainforest_{name}")
    show("the same passes, with the pointing error ignored", hy2jax.fit_gain(passes), GAIN)
