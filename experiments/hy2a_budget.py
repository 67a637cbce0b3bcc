"""HY-2A's error budget over a sea of 7 m/s, beside the paper's 0.5 dB. Most of the tolerances are assumed."""

import numpy as np
from setting import options, table

import hy2jax

PAPER_DB = 0.5
ATTITUDE = dict.fromkeys(("roll_deg", "pitch_deg", "yaw_deg"), 0.05)  # as it is known on board
AIR = {"zenith_attenuation_db": 0.025}  # the spread of JPL's map about a constant
CASES = {
    "attitude alone": ATTITUDE,
    "as launched": ATTITUDE
    | AIR
    | {"look_deg": 0.1, "azimuth_deg": 0.1, "gain_db": 0.25, "waveguide_loss_db": 0.1, "loop_loss_db": 0.2}
    | {"beamwidth_elevation_deg": 0.03, "beamwidth_azimuth_deg": 0.03, "reference_range_m": 500, "agc_slope": 0.005},
    # A rainforest is good to 0.15 dB, both ways together, and takes up the losses and the beamwidths.
    "calibrated": ATTITUDE | AIR | {"look_deg": 0.01, "azimuth_deg": 0.02, "gain_db": 0.075, "agc_slope": 0.001},
}

if __name__ == "__main__":
    given, rows = options(__doc__), []
    for title, tolerances in CASES.items():
        found = hy2jax.budget(instrument="HY-2A", uncertainty=tolerances, wind=7, limit=PAPER_DB, device=given.device)
        figures = [found.sigma0_rms_db, found.sigma0_p95_db, found.wind_rms_m_per_s, found.position_rms_m / 1000]
        pairs = [" / ".join(f"{value:.2f}" for value in own.values) for own in figures]
        leading = str(found.sigma0_sobol_total.max("beam").idxmax().values).partition("[")[0]
        rows.append([title, *pairs, f"`{leading}`", f"{float(found.tolerance_factor):.2f}"])
        hy2jax.plot(found, given.output / f"budget_{title.replace(' ', '_')}.png")
    titles = ["σ0, rms (dB)", "95 % within (dB)", "wind, rms (m/s)", "position, rms (km)", "leading error"]
    table(["inner / outer", *titles, f"factor for {PAPER_DB} dB"], rows)
    print("\nSpeckle adds {:.2f} / {:.2f} dB to one pulse.".format(*10 / np.log(10) * found.kp.values))
