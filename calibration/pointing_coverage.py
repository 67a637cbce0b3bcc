"""Are the stated errors honest? Short simulated granules, each with its own scene, place and pointing errors."""

import warnings

import numpy as np
from campaign import START, errors, options
from osm_coast import osm_mask

import hy2jax

if __name__ == "__main__":
    given = options(__doc__, seeds=(int, 24, "how many granules"), orbits=(float, 0.25, "the length of each"))
    warnings.simplefilter("ignore", hy2jax.Hy2jaxWarning)
    mask, scores = osm_mask(given.output), []
    for seed in range(100, 100 + given.seeds):
        rng = np.random.default_rng([seed, 1])
        angles = rng.uniform(0.1, 0.4, 6) * rng.choice([-1, 1], 6)
        truth = {"roll_deg": angles[0], "pitch_deg": angles[1], "look_deg": angles[2:4], "azimuth_deg": angles[4:]}
        start = START + np.timedelta64(int(rng.uniform(0, 86_400)), "s")
        scene = hy2jax.Scene(seed, land_mask=mask, gmf=given.gmf)
        granule = hy2jax.simulate("HY-2A", truth, orbits=given.orbits, start=start, scene=scene, seed=seed)
        fit = hy2jax.fit_pointing(granule, free=list(truth))
        scores.append(errors(fit, truth) / fit.deviations)
        print(
            seed,
            fit.converged,
            fit.pulses,
            "error/stated",
            scores[-1].round(1),
            "stated",
            fit.deviations.round(4),
            flush=True,
        )
    print(f"\nwithin two stated deviations: {np.mean(np.abs(scores) < 2):.1%} of {np.size(scores)}")
    print(
        "rms of error/stated:",
        dict(zip(fit.labels, np.sqrt(np.mean(np.square(scores), axis=0)).round(2).tolist(), strict=True)),
    )
