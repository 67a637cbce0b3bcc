"""HY-2B, C and D against each other, from a day over one simulated Earth whose weather changes.

The truth has rain, a sea that departs from the model function, and a little pointing error that the fit is not told of.
Only the stretches of each orbit that come near another satellite's are simulated, since no other pulse finds a partner.
"""

from pathlib import Path

import numpy as np
from campaign import START, options, orbits, show
from ocean import another_sea, spoilt
from scipy.spatial import KDTree

import hy2jax
from hy2jax.io.orbits.tle import propagate
from hy2jax.simulator.flight import after, elements_for

TRUTH = {
    "HY-2B": {},
    "HY-2C": {"gain_db": [0.25, -0.15], "sigma0_offset": [5e-4, 5e-4], "roll_deg": 0.005, "pitch_deg": -0.005},
    "HY-2D": {"gain_db": [-0.1, 0.2], "sigma0_offset": [-3e-4, 0], "roll_deg": -0.005},
}
STEP_S, NEAR_M, WITHIN_S = 20, 1500e3, 3600  # near: between the spacecraft, which is three quarters of a swath below


def stretches(name: str, hours: float) -> np.ndarray:
    """The start and stop, in s, of each stretch that comes near where another satellite is within an hour."""
    seconds = np.arange(0, hours * 3600, STEP_S)
    tracks = {
        each: propagate(each, elements_for(hy2jax.load_instrument(each), None), after(START, seconds)) for each in TRUTH
    }
    own, near = KDTree(tracks.pop(name)), np.zeros(len(seconds), bool)
    for track in tracks.values():
        pairs = own.sparse_distance_matrix(KDTree(track), NEAR_M, output_type="ndarray")
        near[pairs["i"][abs(pairs["i"] - pairs["j"]) * STEP_S < WITHIN_S]] = True
    edges = STEP_S * np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2)
    return edges[np.diff(edges)[:, 0] >= 120]


def day_of(name: str, folder: Path, scene: hy2jax.Scene, hours: float) -> Path:
    """A folder of this satellite's granules. Those that are there already are used again."""
    (folder := folder / name).mkdir(parents=True, exist_ok=True)
    for start, stop in stretches(name, hours).tolist():
        if not (file := folder / f"{start:05}.nc").exists():
            how = {
                "start": after(START, start),
                "seed": start + ord(name[-1]),
                "yaw_amplitude_deg": 70 * (name != "HY-2B"),
            }
            hy2jax.simulate(name, TRUTH[name], duration_s=stop - start, scene=scene, **how).to_netcdf(folder / "part")
            (folder / "part").replace(file)
    return folder


def level1b_of(granules: list[Path], folder: Path) -> Path:
    """A folder of these granules' Level 1B. Those that are there already are used again."""
    folder.mkdir(exist_ok=True)
    for granule in granules:
        if not (folder / granule.name).exists():
            hy2jax.process(granule).to_netcdf(folder / "part")
            (folder / "part").replace(folder / granule.name)
    return folder


def relative(own: dict, other: dict) -> dict:
    """The corrections that make one satellite read as another does without its own."""
    gains, offsets = (
        [np.array(side.get(key, [0, 0])) for side in (own, other)] for key in ("gain_db", "sigma0_offset")
    )
    return {"gain_db": gains[0] - gains[1], "sigma0_offset": (offsets[0] - offsets[1]) * 10 ** (gains[1] / 5)}


if __name__ == "__main__":
    given = options(__doc__, parts=(str, "day,triangle,double,still", "which of the experiments to run"))
    gmf, free, out = given.gmf or hy2jax.simple_gmf(), "gain_db,sigma0_offset", given.output
    scene = hy2jax.Scene(3, gmf=another_sea(gmf), weather_hours=18)
    days = {name: sorted(day_of(name, out, scene, 24).glob("*.nc")) for name in TRUTH}
    products = {name: level1b_of(days[name], out / f"{name}_l1b") for name in TRUTH}
    b, c, d = TRUTH
    if "day" in given.parts:
        for title, tables in (("with the model function", gmf), ("without one", None)):
            fit = hy2jax.fit_gain(days[c], against=products[b], gmf=tables, free=free)
            show(f"a day of {c} against {b}, {title}", fit, TRUTH[c], out / "constellation")
        show("the same, with the offset held", hy2jax.fit_gain(days[c], against=products[b], gmf=gmf), TRUTH[c])
    if "triangle" in given.parts:
        closure = np.zeros(4)
        for own, other in ((b, c), (c, d), (d, b)):
            fit = hy2jax.fit_gain(days[own], against=products[other], gmf=gmf, free=free)
            show(f"{own} against {other}", fit, relative(TRUTH[own], TRUTH[other]))
            closure += fit.values
        print(f"\nThe triangle closes to {(2 * closure[:2]).round(4)} dB of sigma0", flush=True)
    if "double" in given.parts:
        winds = spoilt(scene.winds(START, after(START, 86_400)), smoothing=4, error=1.5, error_cells=4)
        known = {"corrections": {"sigma0_offset": TRUTH[c]["sigma0_offset"]}, "winds": winds, "gmf": gmf}
        show(f"{c} by a weather model's winds alone", hy2jax.fit_gain(days[c], **known), TRUTH[c])
        fit = hy2jax.fit_gain(days[c], against=products[b], within=1, **known)
        show(f"as a double difference with {b}, with no collocation", fit, TRUTH[c])
        show("with the collocations too", hy2jax.fit_gain(days[c], against=products[b], **known), TRUTH[c])
    if "still" in given.parts:
        still = {"scene": hy2jax.Scene(3, gmf=another_sea(gmf))}
        other = level1b_of(orbits(out, "still_b", 3, b, {}, **still), out / "still_l1b")
        own = orbits(out, "still_c", 3, c, TRUTH[c], yaw_amplitude_deg=70, **still)
        fit = hy2jax.fit_gain(own, against=other, within=360, free=free)
        show("three orbits of each on a still scene, within 360 minutes", fit, TRUTH[c])
