"""How well each angle must be known for sigma0 to be within 0.5 and 0.1 dB rms, in the worse beam. Simulated."""

import numpy as np
from setting import options, still_orbit, table

import hy2jax

if __name__ == "__main__":
    options(__doc__)
    granule, rows = still_orbit(), []
    for key, most in (("roll_deg", 0.6), ("pitch_deg", 0.6), ("look_deg", 0.6), ("azimuth_deg", 30), ("time_s", 15)):
        sizes = np.linspace(0, most, 61)
        swept = hy2jax.sweep(granule, {key: np.concatenate([sizes, -sizes])})
        error = np.maximum.accumulate(swept.sigma0_rms_change_db.values.reshape(2, len(sizes), -1).max(axis=(0, 2)))
        rows.append(
            [
                f"`{key}`",
                *(
                    f"{np.interp(goal, error, sizes):.2g}" if error[-1] > goal else f"over {most}"
                    for goal in (0.5, 0.1)
                ),
            ]
        )
    table(["error in", "for 0.5 dB", "for 0.1 dB"], rows)
