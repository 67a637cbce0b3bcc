"""Three simulated HY-2A orbits on a coast and a terrain that are not the fit's own, with an imperfect instrument."""

import warnings
from dataclasses import replace

from campaign import options, orbits, show, show_location
from osm_coast import osm_mask
from terrain import other_terrain

import hy2jax

ANGLES = {"roll_deg": 0.25, "pitch_deg": -0.35, "look_deg": [0.15, -0.3], "azimuth_deg": [-0.4, 0.2]}
BEAMS = {
    "reference_range_m": [-700, 1000],
    "beamwidth_elevation_deg": [0.15, -0.1],
    "beamwidth_azimuth_deg": [-0.12, 0.15],
}
RADAR = BEAMS | {"chirp_rate_hz_per_s": -1.67e8}
WOBBLE = {
    "roll_cos_deg": [0.05, 0.02],
    "roll_sin_deg": [-0.03],
    "pitch_cos_deg": [0.02],
    "pitch_sin_deg": [0.05, -0.03],
    "yaw_cos_deg": [0.05],
    "yaw_sin_deg": [-0.03, 0.02],
    "encoder_cos_deg": [0.1, 0.03],
    "encoder_sin_deg": [-0.05, 0.06],
}


def as_it_is() -> hy2jax.Instrument:
    """HY-2A with `RADAR` added to its values."""
    nominal = hy2jax.load_instrument("HY-2A")
    beams = replace(nominal.beams, **{key: getattr(nominal.beams, key) + BEAMS[key] for key in BEAMS})
    chirp = nominal.radar.chirp_rate_hz_per_s + RADAR["chirp_rate_hz_per_s"]
    return replace(nominal, beams=beams, radar=replace(nominal.radar, chirp_rate_hz_per_s=chirp))


if __name__ == "__main__":
    given = options(__doc__)
    warnings.simplefilter("ignore", hy2jax.Hy2jaxWarning)
    how = {
        "scene": hy2jax.Scene(1, land_mask=osm_mask(given.output), gmf=given.gmf),
        "surface": other_terrain(given.output),
    }
    radar = orbits(given.output, "radar", 3, "HY-2A", ANGLES | RADAR, **how)
    wobble = orbits(given.output, "wobble", 3, "HY-2A", ANGLES | WOBBLE, **how)
    cases = {
        "described": (radar, as_it_is(), ANGLES, ANGLES, "earth"),
        "wrong_radar": (radar, None, ANGLES | RADAR, ANGLES, "earth"),
        "wrong_radar_no_surface": (radar, None, ANGLES | RADAR, ANGLES, "ellipsoid"),
        "wobble_held": (wobble, None, ANGLES | WOBBLE, ANGLES, "earth"),
        "wobble_auto": (wobble, None, ANGLES | WOBBLE, ["auto"], "earth"),
    }
    for name, (files, instrument, truth, free, surface) in cases.items():
        fit = hy2jax.fit_pointing(files, instrument, free=list(free), surface=surface)
        show(f"simulated HY-2A, {name}", fit, truth, given.output / f"hy2a_{name}")
        show_location(files[0], fit, truth)
