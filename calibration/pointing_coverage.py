"""Are the stated errors and the verdict honest? Short simulated granules, each with its own scene, place and errors.

The coast and the terrain are not the fit's own, and the radar is off by up to 1 km of range, 10 % of beamwidth and 5 %
of chirp rate.
"""

import warnings

import numpy as np
from campaign import START, errors, options
from osm_coast import osm_mask
from terrain import other_terrain

import hy2jax

ANGLES = ["roll_deg", "pitch_deg", "look_deg", "azimuth_deg"]


def hidden_errors(rng: np.random.Generator) -> dict:
    angles = rng.uniform(0.1, 0.4, 6) * rng.choice([-1, 1], 6)
    return dict(zip(ANGLES, (angles[0], angles[1], angles[2:4], angles[4:]), strict=True)) | {
        "reference_range_m": rng.uniform(-1000, 1000, 2),
        "beamwidth_elevation_deg": rng.uniform(-0.15, 0.15, 2),
        "beamwidth_azimuth_deg": rng.uniform(-0.15, 0.15, 2),
        "chirp_rate_hz_per_s": rng.uniform(-0.05, 0.05) * 3.333e9,
    }


if __name__ == "__main__":
    given = options(
        __doc__,
        first=(int, 400, "the first seed"),
        seeds=(int, 24, "how many granules"),
        orbits=(float, 0.2, "the length of each"),
    )
    warnings.simplefilter("ignore", hy2jax.Hy2jaxWarning)
    mask, terrain, scores, alarms = osm_mask(given.output), other_terrain(given.output), [], 0
    for seed in range(given.first, given.first + given.seeds):
        rng, file = np.random.default_rng([seed, 1]), given.output / f"coverage_{seed}_{given.orbits}.nc"
        truth, start = hidden_errors(rng), START + np.timedelta64(int(rng.uniform(0, 86_400)), "s")
        if not file.exists():
            scene = hy2jax.Scene(seed, land_mask=mask, gmf=given.gmf)
            how = {"orbits": given.orbits, "start": start, "scene": scene, "seed": seed, "surface": terrain}
            hy2jax.simulate("HY-2A", truth, **how).to_netcdf(file)
        fit = hy2jax.fit_pointing(file, free=[*ANGLES, "auto"], surface="earth")
        scores.append((errors(fit, truth) / fit.deviations)[:6])
        alarms += not fit.quality.consistent or fit.notes[0].startswith("Step")
        print(
            seed,
            fit.pulses,
            "error/stated",
            scores[-1].round(1),
            "stated",
            fit.deviations.round(4),
            *(note for note in fit.notes if note.startswith("Step")),
            *fit.quality.findings,
            flush=True,
        )
    print(f"\nwithin two stated deviations: {np.mean(np.abs(scores) < 2):.1%} of {np.size(scores)}")
    spread = np.sqrt(np.mean(np.square(scores), axis=0)).round(2).tolist()
    print("rms of error/stated:", dict(zip(fit.labels[:6], spread, strict=True)))
    print(f"false alarms, or runs that freed more: {alarms} of {given.seeds}")
