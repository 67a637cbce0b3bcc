"""Two simulated HY-2C orbits whose yaw swings 70 degrees either way, which separates attitude from mounting."""

from campaign import options, orbits, show, show_location
from osm_coast import osm_mask

import hy2jax

TRUTH = {
    "roll_deg": 0.15,
    "pitch_deg": -0.2,
    "mount_roll_deg": -0.1,
    "mount_pitch_deg": 0.25,
    "look_deg": [0.15, -0.1],
    "azimuth_deg": [-0.3, 0.2],
}

if __name__ == "__main__":
    given = options(__doc__)
    scene = hy2jax.Scene(1, land_mask=osm_mask(given.output), gmf=given.gmf)
    files = orbits(given.output, "hy2c", 2, "HY-2C", TRUTH, scene=scene, yaw_amplitude_deg=70)
    fit = hy2jax.fit_pointing(files)
    show("simulated HY-2C", fit, TRUTH, given.output / "hy2c")
    show_location(files[0], fit, TRUTH)
