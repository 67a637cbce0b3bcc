"""Three simulated HY-2A orbits with faults that the fit is not told of. They are put in here, not by the simulator.

The coast and the terrain are not the fit's own. Each line gives what is left over one whole orbit, on the ellipsoid.
"""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from campaign import START, options, orbits
from osm_coast import osm_mask
from pointing_measured import TRUTH, as_held
from scipy.signal import lfilter
from terrain import other_terrain

import hy2jax

SLICES = np.linspace(-0.5, 0.5, 8) - 0.9 * np.linspace(-1, 1, 8) ** 4  # dB
Fault = Callable[[xr.Dataset], xr.Dataset]


def wandering(granule: xr.Dataset) -> xr.Dataset:
    """Roll and pitch are each off by 0.03 degrees rms over some 200 s; and from the 9000th second, by 0.06 more."""
    seconds = np.arange(20_000)
    errors = lfilter([1], np.poly(np.exp([-1 / 170, -1 / 30])), np.random.default_rng(3).standard_normal((2, 21_000)))
    errors = 0.03 * errors[:, 1000:] / errors.std() + 0.06 * (seconds > 9000) * np.array([[1], [0]])
    now = (granule.attitude_time.values - START - np.timedelta64(9, "h")) / np.timedelta64(1, "s") + 100
    names = ("platform_roll", "platform_pitch")
    return granule.assign({n: granule[n] - np.interp(now, seconds, own) for n, own in zip(names, errors, strict=True)})


def changed(name: str, change: Callable[[xr.Dataset], object]) -> Fault:
    return lambda granule: granule.assign({name: granule[name].copy(data=np.asarray(change(granule)))})


def gained(decibels: Callable[[xr.Dataset], np.ndarray]) -> Fault:
    return changed("slice_power", lambda own: own.slice_power * (10 ** (decibels(own) / 10)).astype("f4"))


CLOCK = changed("time", lambda own: own.time + np.timedelta64(400, "ms"))
GPS = changed("time", lambda own: own.time + np.timedelta64(18, "s"))
AGC = gained(lambda own: 0.02 * own.agc_gain.values[:, None])
CASES: dict[str, tuple[Fault, dict]] = {
    "no fault": (lambda own: own, {}),
    "no fault, with a history": (lambda own: own, {"attitude_history": 60}),
    "wander": (wandering, {}),
    "wander, with a history": (wandering, {"attitude_history": 60}),
    "wander, auto": (wandering, {"free": "auto"}),
    "wander, sigma0 alone": (lambda own: as_held(wandering(own), "footprint"), {}),
    "wander, sigma0 alone, with a history": (
        lambda own: as_held(wandering(own), "footprint"),
        {"attitude_history": 60},
    ),
    "slice gains": (gained(lambda own: SLICES), {}),
    "clock": (CLOCK, {}),
    "clock, auto": (CLOCK, {"free": "auto"}),
    "GPS time": (GPS, {}),
    "GPS time, auto": (GPS, {"free": "auto"}),
    "AGC, auto": (AGC, {"free": "auto"}),
    "slices reversed": (changed("slice_power", lambda own: own.slice_power[:, ::-1]), {}),
    "Doppler negated": (changed("doppler_command", lambda own: -own.doppler_command), {}),
    "azimuth reversed": (changed("antenna_azimuth", lambda own: -own.antenna_azimuth % 360), {}),
    "roll negated": (changed("platform_roll", lambda own: -own.platform_roll), {}),
    "roll negated, with a history": (
        changed("platform_roll", lambda own: -own.platform_roll),
        {"attitude_history": 60},
    ),
    "pitch negated": (changed("platform_pitch", lambda own: -own.platform_pitch), {}),
    "yaw negated": (changed("platform_yaw", lambda own: -own.platform_yaw), {}),
    "beams swapped": (changed("beam", lambda own: 1 - own.beam), {}),
}

if __name__ == "__main__":
    given = options(__doc__, cases=(str, "", "the names of those to run, with ';' between; by default all"))
    warnings.simplefilter("ignore", hy2jax.Hy2jaxWarning)
    scene, terrain = hy2jax.Scene(7, land_mask=osm_mask(given.output), gmf=given.gmf), other_terrain(given.output)
    files = orbits(
        given.output, "held", 3, "HY-2A", TRUTH, START + np.timedelta64(9, "h"), scene=scene, surface=terrain
    )
    sound = [xr.load_dataset(file).drop_attrs(deep=False).assign_attrs(platform="HY-2A") for file in files]
    places = ["latitude", "longitude"]
    truth = hy2jax.process(sound[1], corrections=TRUTH, variables=places)
    for name in given.cases.split(";") if given.cases else CASES:
        fault, how = CASES[name]
        granules = [fault(own) for own in sound]
        fit = hy2jax.fit_pointing(granules, **how)
        found = hy2jax.process(granules[1], corrections=fit.corrections, variables=places)
        left = hy2jax.location_difference(found.assign_coords(time=("pulse", truth.time.values)), truth)
        print(f"\n{name}: {left:,.0f} m left; stated {fit.location_error_m:,.0f} m; {fit.iterations} iterations")
        print(*(f"{label} {value:+.4f}" for label, value in zip(fit.labels, fit.values, strict=True)), sep=", ")
        print(*fit.notes, f"consistent: {fit.quality.consistent}", *fit.quality.findings, sep="\n", flush=True)
        fit.save(path := given.output / f"faults_{'_'.join(name.replace(',', '').split())}.toml")
        fit.report(path.with_suffix(".html"))
