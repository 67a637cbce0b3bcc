"""Three simulated HY-2A orbits as users hold them: sigma0 that a producer made with no corrections, and no telemetry.

The coast and the terrain are not the fit's own, and every option has its default.
"""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from campaign import START, options, orbits, show
from osm_coast import osm_mask
from terrain import other_terrain

import hy2jax

TRUTH = {"roll_deg": -0.12, "pitch_deg": 0.2, "look_deg": [0.1, -0.15], "azimuth_deg": [0.2, -0.15]}
KINDS = ("summed slices", "footprint", "located")
_ANGLES = ["antenna_azimuth", "attitude_time", "platform_roll", "platform_pitch", "platform_yaw", "doppler_command"]


def as_held(telemetry: xr.Dataset, kind: str) -> xr.Dataset:
    """The whole footprint is that of all slices. A located granule has summed slices and places, and no angles."""
    nominal = hy2jax.load_instrument("HY-2A")
    summing = replace(nominal, radar=replace(nominal.radar, slices_summed=8)) if kind == "footprint" else nominal
    product = hy2jax.process(telemetry, summing, surface="ellipsoid")
    granule = telemetry.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values))
    granule.attrs = {"platform": "HY-2A"}
    places = {f"reference_{name}": ("pulse", product[name].values) for name in ("latitude", "longitude")}
    return granule.drop_vars(_ANGLES).assign(places) if kind == "located" else granule


if __name__ == "__main__":
    given = options(__doc__, seeds=(int, 20, "how many short runs try the choice of reading"))
    warnings.simplefilter("ignore", hy2jax.Hy2jaxWarning)
    scene, terrain = hy2jax.Scene(7, land_mask=osm_mask(given.output), gmf=given.gmf), other_terrain(given.output)
    files = orbits(
        given.output, "held", 3, "HY-2A", TRUTH, START + np.timedelta64(9, "h"), scene=scene, surface=terrain
    )
    telemetry = [xr.load_dataset(file) for file in files]
    truth, before = (hy2jax.process(telemetry[0], corrections=own, surface="ellipsoid") for own in (TRUTH, None))
    print(f"{hy2jax.location_difference(before, truth):,.0f} m rms at the start")
    for kind in ("telemetry", *KINDS):
        held = [
            own.drop_attrs(deep=False).assign_attrs(platform="HY-2A") if kind == "telemetry" else as_held(own, kind)
            for own in telemetry
        ]
        fit = hy2jax.fit_pointing(held)
        show(f"simulated HY-2A, {kind}", fit, TRUTH)
        left = hy2jax.location_difference(hy2jax.process(held[0], corrections=fit.corrections), truth)
        print(f"{left:,.0f} m rms from the truth; stated {fit.location_error_m:,.0f} m", flush=True)
        if kind in KINDS[:2]:
            forest = hy2jax.simulate("HY-2A", TRUTH, over=(-4.0, -67.5), duration_s=480, scene=scene)
            gain = hy2jax.fit_gain(own := as_held(forest, kind), corrections=fit.corrections, targets="amazon")
            show("then the gain, on one pass over the Amazon", gain, {})
            found, true = hy2jax.process(own, corrections=gain.corrections), hy2jax.process(forest, corrections=TRUTH)
            ratio = (found.sigma0 / true.sigma0).groupby(found.beam).median()
            print("error of sigma0 in each beam, dB:", (10 * np.log10(ratio.values)).round(3))
            share, outcomes = len(held[0].pulse) * 3 // max(given.seeds // 2, 1), []
            for start in range(0, share * (given.seeds // 2), share):
                number, first = divmod(start, len(held[0].pulse))
                short = held[number].isel(pulse=slice(first := min(first, len(held[0].pulse) - share), first + share))
                notes = " ".join(hy2jax.fit_pointing(short).notes)
                outcomes.append(
                    "right" if f"that of the {kind}" in notes else "unsure" if "cannot tell" in notes else "WRONG"
                )
            print("the reading in short runs:", *outcomes, flush=True)
