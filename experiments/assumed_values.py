"""How far each assumed instrument value matters: the effect of one plausible error in it, over a simulated orbit."""

from dataclasses import replace

import numpy as np
from setting import decibels, options, rms, still_orbit, table

import hy2jax
from hy2jax.model.labels import select

ERRORS = {
    "gain_db": 0.5,
    "waveguide_loss_db": 0.5,
    "loop_loss_db": 1.0,
    "zenith_attenuation_db": 0.05,
    "beamwidth_elevation_deg": 0.1,
    "beamwidth_azimuth_deg": 0.1,
    "chirp_rate_hz_per_s": 0.333e9,
    "reference_range_m": 1000.0,
    "frequency_hz": 6e6,
}

if __name__ == "__main__":
    options(__doc__)
    granule = still_orbit()
    ready, nominal = hy2jax.prepare(granule), hy2jax.process(granule)
    variants = {}
    for key, error in ERRORS.items():
        chosen = select(key, ready.instrument, ready.corrections)
        variants[f"`{key}` + {error:g}"] = chosen.shifted(
            ready.instrument, ready.corrections, np.full(len(chosen), error)
        )
    variants['`nadir` "geodetic"'] = replace(ready.instrument, nadir="geodetic"), None
    variants['`rotation_order` "321", unsteered'] = replace(ready.instrument, rotation_order="321"), None
    rows = []
    for title, (instrument, corrections) in variants.items():
        product = hy2jax.process(granule, instrument, corrections)
        change = decibels(product.sigma0 / nominal.sigma0)
        mean = np.nanmean(change)
        rows.append(
            [title, f"{mean:+.3f}", f"{rms(change - mean):.3f}", f"{hy2jax.location_difference(product, nominal):,.1f}"]
        )
    table(["error", "mean sigma0 (dB)", "rms about that (dB)", "rms position (m)"], rows)
