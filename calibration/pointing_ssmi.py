"""Real data: one pass from the NOAA/Colorado State University SSM/I FCDR, fitted from zero offsets.

The producer's geolocation is itself an estimate, so the fit is also checked in ways that do not rest on it: by other
channels, by halves of the pass, by another coastline, with further keys free, and by the coast-crossing check.
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from campaign import errors, options
from osm_coast import osm_mask

import hy2jax

PRODUCER = {"roll_deg": 0.0767, "pitch_deg": -0.2308, "look_deg": [-0.05], "azimuth_deg": [0.0529]}  # for F13
BEAMWIDTH_DEG = {"85": 0.45, "37": 1.1, "19": 1.8}  # assumed, as starting values


def channel(file: Path, name: str) -> tuple[xr.Dataset, hy2jax.Instrument]:
    granule = hy2jax.import_granule(file, "ssmi" if name.startswith("85") else "ssmi-37h")
    with xr.open_dataset(file, decode_times=False) as source:
        signal = np.where(np.isfinite(granule["signal"]), source[f"fcdr_tb{name}"].values.ravel(), np.nan)
    instrument, width = hy2jax.prepare(granule).instrument, np.array([BEAMWIDTH_DEG[name[:2]]])
    beams = replace(instrument.beams, beamwidth_elevation_deg=width, beamwidth_azimuth_deg=width)
    return granule.assign(signal=("pulse", signal)), replace(instrument, beams=beams)


def chi_square(difference: np.ndarray, *fits: hy2jax.Fit) -> float:
    """Of a difference in the four angles. Chance exceeds 9.5 once in twenty times."""
    return float(difference[:4] @ np.linalg.solve(sum(fit.covariance[:4, :4] for fit in fits), difference[:4]))


def tried(
    title: str, granule: xr.Dataset, instrument: hy2jax.Instrument, other: hy2jax.Fit | None, **how: object
) -> hy2jax.Fit:
    fit = hy2jax.fit_pointing(granule, instrument, **{"surface": "earth"} | how)
    theirs = granule.rename(reference_latitude="latitude", reference_longitude="longitude")
    apart = hy2jax.location_difference(hy2jax.process(granule, corrections=fit.corrections), theirs)
    values = " ".join(f"{value:+.3f}±{error:.3f}" for value, error in zip(fit.values, fit.deviations, strict=True))
    against = chi_square(fit.values[:4] - other.values, fit, other) if other else np.nan
    print(
        f"{title:<24}{values}  stated {fit.location_error_m:,.0f} m; {apart:,.0f} m from the producer; chi-square",
        f"{chi_square(errors(fit, PRODUCER), fit):.0f} against the producer, {against:.1f} against the other fit;",
        f"consistent {fit.quality.consistent}",
        flush=True,
    )
    return fit


if __name__ == "__main__":
    given = options(__doc__, file=(Path, None, "a CSU_SSMI_FCDR_V01R00_F13 file"))
    if given.file is None:
        raise SystemExit("give the SSM/I file with --file")
    warnings.simplefilter("ignore", hy2jax.Hy2jaxWarning)
    print("roll, pitch, look and azimuth; the producer has", PRODUCER)
    granule, instrument = channel(given.file, "85h")
    first = tried("85h", granule, instrument, None)
    first.report(given.output / "ssmi.html")
    for name in ("85v", "37h", "37v", "19h", "19v"):
        tried(name, *channel(given.file, name), first)
    for name in ("85h", "37h"):
        whole, own = channel(given.file, name)
        middle = whole.sizes["pulse"] // 2
        south = tried(f"{name}, southern half", whole.isel(pulse=slice(middle)), own, None)
        tried(f"{name}, northern half", whole.isel(pulse=slice(middle, None)), own, south)
    tried("no terrain", granule, instrument, first, surface="ellipsoid")
    tried("OpenStreetMap, no lakes", granule, instrument, first, land_mask=osm_mask(given.output))
    tried(
        "footprint held",
        granule,
        replace(
            instrument, priors=tuple((key, (0.0,)) for key in ("beamwidth_elevation_deg", "beamwidth_azimuth_deg"))
        ),
        first,
    )
    for title, key in (("scan's scale free", "encoder_sin_deg[0]"), ("clock free", "time_s")):
        tried(title, granule, instrument, first, free=[*PRODUCER, key])
    for title, corrections in (("zero offsets", None), ("fitted", first.corrections), ("producer's", PRODUCER)):
        print(f"{title}: {hy2jax.coast_check(hy2jax.process(granule, corrections=corrections, surface='earth'))}")
