"""What the `paper` model loses against `full`, effect by effect, over a simulated uniform orbit."""

import jax
import numpy as np
from setting import decibels, options, still_orbit, table

import hy2jax
from hy2jax.model import locate
from hy2jax.model.footprint import footprint_of, scan_offset_of, whole_integral
from hy2jax.model.radiometry import window_of

if __name__ == "__main__":
    options(__doc__)
    granule = still_orbit()
    ready = hy2jax.prepare(granule)

    def effects(pulse):
        full, paper = (
            locate(ready.instrument, ready.corrections, ready.track, pulse, model) for model in ("full", "paper")
        )
        footprint = footprint_of(full)
        still, turning = (
            whole_integral(full, footprint, offset) for offset in (0.0, scan_offset_of(full, pulse, footprint))
        )
        in_window = window_of(ready.instrument, full, pulse, "full").integral
        apart = full.point - paper.point
        return (
            apart.dot(apart) ** 0.5 / 1e3,
            turning / still,
            in_window / turning,
            still / whole_integral(paper, footprint_of(paper), 0.0),
        )

    with jax.enable_x64(True):
        distance, *ratios = map(np.asarray, jax.jit(jax.vmap(effects))(ready.pulses()))
    full, paper = (hy2jax.process(granule, model=model).sigma0 for model in ("full", "paper"))
    titles = (
        "the antenna turns between transmission and reception",
        "echo outside the three summed slices",
        "geometry taken at the time tag",
    )
    rows = {
        "the cell lands behind (km)": distance,
        **{f"{title} (dB)": decibels(ratio) for title, ratio in zip(titles, ratios, strict=True)},
    }
    rows = {title: np.where(ready.usable, values, np.nan) for title, values in rows.items()}
    rows["all together, from `process` (dB)"] = decibels(paper / full)
    table(
        ["`paper` against `full`", "inner", "outer"],
        [
            [title, *(f"{np.nanmin(v[beam::2]):.2f} to {np.nanmax(v[beam::2]):.2f}" for beam in (0, 1))]
            for title, v in rows.items()
        ],
    )
