"""`budget` against SALib's Sobol analysis of `simulate` and `process`, which run once for each draw. Simulated."""

import numpy as np
import pymap3d
import xarray as xr
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling
from setting import decibels, options, table

import hy2jax
from hy2jax.model.labels import select, with_room_for

SCENE = {"duration_s": 3.8, "scene": -20.0, "speckle": False, "gain_drift_db": 0}  # one turn of the antenna
EVERY = 23  # echo, whose variance SALib analyses
TOLERANCES = {
    "roll_deg": 0.1,
    "look_deg[1]": 0.1,
    "beamwidth_elevation_deg[0]": 0.03,
    "slice_gain_db[3]": 0.2,
    "agc_slope": 0.005,
    "sigma0_offset[1]": 2e-4,
}


def both(tolerances, base_draws):
    """The budget by SALib, and by hy2jax."""
    labels, instrument = list(tolerances), hy2jax.load_instrument("HY-2A")
    zero = with_room_for(hy2jax.Corrections(), labels, instrument)
    chosen = select(labels, instrument, zero)
    bounds = [[0, size] for size in tolerances.values()]
    problem = {"num_vars": len(labels), "names": labels, "bounds": bounds, "dists": ["norm"] * len(labels)}
    nominal = hy2jax.simulate(instrument, **SCENE)
    echoes = np.flatnonzero(nominal.pulse_type == 0)[::EVERY]

    def places(product):
        return np.array(pymap3d.geodetic2ecef(product.latitude.values[echoes], product.longitude.values[echoes], 0))

    def errors(draw):
        truth = chosen.shifted(instrument, zero, draw)[1]
        granule = hy2jax.simulate(instrument, truth, **SCENE)
        reported = hy2jax.process(granule, variables="latitude,longitude,sigma0")
        true = hy2jax.process(granule, corrections=truth, variables="latitude,longitude")
        distance = np.linalg.norm(places(reported) - places(true), axis=0)
        return decibels(reported.sigma0.values[echoes]) - SCENE["scene"], distance

    draws = sampling.sample(problem, base_draws, calc_second_order=False, seed=0)
    sigma0, position = np.moveaxis([errors(draw) for draw in draws], 1, 0)
    indices = [analysis.analyze(problem, own, calc_second_order=False, num_resamples=2, seed=1) for own in sigma0.T]
    weights = nominal.beam.values[echoes, None] == np.arange(2)
    variances = sigma0.var(axis=0)[:, None] * weights

    def mean(values):
        return "beam", values.mean(axis=0) @ weights / weights.sum(axis=0)

    def share(name):
        return ("parameter", "beam"), np.transpose([own[name] for own in indices]) @ variances / variances.sum(axis=0)

    wanted = xr.Dataset(
        {"sigma0_bias_db": mean(sigma0), "sigma0_sobol_first": share("S1"), "sigma0_sobol_total": share("ST")}
    )
    wanted = wanted.assign(np.sqrt(xr.Dataset({"sigma0_rms_db": mean(sigma0**2), "position_rms_m": mean(position**2)})))
    return wanted, hy2jax.budget(nominal, uncertainty=tolerances, sigma0_db=SCENE["scene"])


if __name__ == "__main__":
    options(__doc__)
    pair, rows = both(TOLERANCES, base_draws=512), []
    for name in ("sigma0_bias_db", "sigma0_rms_db", "position_rms_m", "sigma0_sobol_first", "sigma0_sobol_total"):
        values = np.hstack([np.atleast_2d(own[name].values) for own in pair])
        titles = [f"{name}, {label}" for label in TOLERANCES] if "sobol" in name else [name]
        rows += [[title, *(f"{value:.3f}" for value in row)] for title, row in zip(titles, values, strict=True)]
    table(["", "SALib, inner", "outer", "`budget`, inner", "outer"], rows)
