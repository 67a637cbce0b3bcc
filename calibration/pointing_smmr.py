"""Real SMMR half-orbits, each checked against the coast after a fit to all the others."""

from pathlib import Path

from campaign import options

import hy2jax

FREE = "roll_deg,pitch_deg,yaw_deg,look_deg,pitch_cos_deg,pitch_sin_deg"

if __name__ == "__main__":
    given = options(__doc__, folder=(Path, Path(), "of the gsx_*.nc files"), free=(str, FREE, "the keys, or auto"))
    granules = {file.name: hy2jax.import_granule(file, "smmr") for file in sorted(given.folder.glob("gsx_*.nc"))}
    if len(granules) < 2:
        raise SystemExit(f"{given.folder} holds {len(granules)} gsx_*.nc file(s); give --folder with two or more")
    for name, granule in granules.items():
        fit = hy2jax.fit_pointing([other for other in granules.values() if other is not granule], free=given.free)
        before, after = (
            hy2jax.coast_check(hy2jax.process(granule, corrections=own)) for own in (None, fit.corrections)
        )
        print(
            f"{name}: {before.systematic_m:,.0f} m before, {after.systematic_m:,.0f} m after;",
            f"median {before.median_m:,.0f} and {after.median_m:,.0f} m;",
            f"{after.crossings} crossings, whose scatter gives {after.systematic_error_m:,.0f} m;",
            f"the fit states {fit.location_error_m:,.0f} m, with {len(fit.labels)} values free",
            flush=True,
        )
