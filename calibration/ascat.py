"""Real ASCAT, from BUFR to calibration: what comes back, Metop-B against Metop-A, and errors that are put in."""

from pathlib import Path

import numpy as np
import pymap3d
import xarray as xr
from campaign import options
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

import hy2jax

NODES = 42  # in a row of the 25 km grid
SPIN = np.array([0, 0, 7.292115e-5])
INJECTED = {"roll_deg": 0.2, "pitch_deg": -0.2, "yaw_deg": 0.2}


def lines_of_sight(granule: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each view's place, and the unit vector from there to the spacecraft."""
    latitude, longitude, incidence, azimuth = (
        granule[f"reference_{name}"].values for name in ("latitude", "longitude", "incidence_angle", "azimuth_angle")
    )
    back = pymap3d.enu2uvw(*pymap3d.aer2enu((azimuth + 180) % 360, 90 - incidence, 1.0), latitude, longitude)
    return np.column_stack(pymap3d.geodetic2ecef(latitude, longitude, 0)), np.column_stack(back)


def triangulated_track(place: np.ndarray, back: np.ndarray) -> CubicSpline:
    """The spacecraft by row number: where the mid beams' lines from the two ends of each row meet."""
    ends, lines = (values.reshape(-1, NODES, 3, 3)[:, [0, -1], 1] for values in (place, back))
    across = np.eye(3) - lines[..., None] * lines[..., None, :]
    meeting = np.linalg.solve(across.sum(axis=1), (across @ ends[..., None]).sum(axis=1))[..., 0]
    return CubicSpline(np.arange(len(meeting))[::20], meeting[::20])


def mispointed(granule: xr.Dataset, roll_deg: float, pitch_deg: float, yaw_deg: float) -> xr.Dataset:
    """A whole orbit on the 25 km grid, as placed by a producer whose attitude needs this correction.

    The geometry is pymap3d's and SciPy's. It uses neither hy2jax's model nor its orbit.
    """
    place, back = lines_of_sight(granule)
    track, row = triangulated_track(place, back), np.arange(len(place)) // (3 * NODES) * 1.0
    for _ in range(5):  # to the row at which the spacecraft is nearest to each line
        closing = track(row, 1) - back * np.sum(track(row, 1) * back, axis=1, keepdims=True)
        row -= np.sum((track(row) - place) * closing, axis=1) / np.sum(closing**2, axis=1)
    spacecraft, row_s = track(row), 3.75
    below = pymap3d.ecef2geodetic(*spacecraft.T)[:2]
    down = np.column_stack(pymap3d.enu2uvw(0, 0, -1, *below))
    right = np.cross(down, track(row, 1) / row_s + np.cross(SPIN, spacecraft))
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    turn = np.radians(roll_deg * np.cross(right, down) + pitch_deg * right + yaw_deg * down)
    ray = Rotation.from_rotvec(-turn).apply(place - spacecraft)
    for _ in range(5):  # down to the ellipsoid
        latitude, longitude, height = pymap3d.ecef2geodetic(*(spacecraft + ray).T)
        ray *= 1 - (height / pymap3d.uvw2enu(*ray.T, latitude, longitude)[2])[:, None]
    azimuth, elevation, _ = pymap3d.ecef2aer(*spacecraft.T, latitude, longitude, 0)
    new = latitude, longitude, 90 - elevation, (azimuth + 180) % 360
    names = ("latitude", "longitude", "incidence_angle", "azimuth_angle")
    return granule.assign({f"reference_{name}": ("pulse", values) for name, values in zip(names, new, strict=True)})


def difference_db(fit: hy2jax.Fit) -> tuple[float, float]:
    """By how much sigma0 reads above the reference, in the mean of the beams; and the deviation of that."""
    return 2 * float(fit.values.mean()), 2 * float(fit.covariance.mean()) ** 0.5


def orbit_difference_m(part: xr.Dataset, whole: xr.Dataset) -> float:
    """The rms distance between two granules' orbits, during the rows of the first."""
    seconds = [(own.ephemeris_time - whole.time.min()).values / np.timedelta64(1, "s") for own in (part, whole)]
    during = ((part.ephemeris_time >= part.time.min()) & (part.ephemeris_time <= part.time.max())).values
    apart = part.position.values[during] - CubicSpline(seconds[1], whole.position.values)(seconds[0][during])
    return float(np.sqrt(np.mean(np.sum(apart**2, axis=1))))


def what_comes_back(files: list[Path]) -> None:
    for file in files:
        granule = hy2jax.import_granule(file, "ascat")
        product = hy2jax.process(granule)
        usable = (product.quality_flag == 0).sum() / np.isfinite(granule.sigma0).sum()
        apart = abs(product.incidence_angle - granule.reference_incidence_angle)
        print(
            f"{file.name[:28]}: {float(usable):.2%} of the good views usable;",
            f"orbit to {granule.position.accuracy_m:,.0f} m;",
            f"latitude to {float(abs(product.latitude - granule.reference_latitude).max()):.0e} degrees,",
            f"sigma0 to {float(abs(product.sigma0 / granule.sigma0 - 1).max()):.0e},",
            f"incidence to a median {float(apart.median()):.3f}",
            flush=True,
        )


def short_files(folder: Path) -> None:
    for pattern in ("h102*", "h103*"):
        files = sorted(folder.glob(pattern))
        whole = hy2jax.import_granule(files, "ascat")
        apart = [orbit_difference_m(hy2jax.import_granule(file, "ascat"), whole) for file in files]
        print(f"{whole.platform}: each short file's orbit lies {min(apart):.0f} to {max(apart):.0f} m from that of all")
        fit = hy2jax.fit_pointing(whole, surface="earth")
        print(f"  {fit.labels} are {fit.values.round(3)} +- {fit.deviations.round(3)};", fit.quality.consistent)
        print(" ", hy2jax.coast_check(hy2jax.process(whole)))


def gains(a: xr.Dataset, b: xr.Dataset) -> None:
    brighter = b.assign(sigma0=b.sigma0 * 10**0.03)
    for title, own, other in (("B against A", b, a), ("B + 0.3 dB against A", brighter, a), ("A against B", a, b)):
        fit = hy2jax.fit_gain(own, against=hy2jax.process(other))
        print("\n{}: {:+.3f} +- {:.3f} dB;".format(title, *difference_db(fit)), "by beam", (2 * fit.values).round(2))
        print(f"consistent: {fit.quality.consistent}", *fit.notes, sep="\n", flush=True)


def pointing(granule: xr.Dataset) -> None:
    plain, spoilt = (hy2jax.fit_pointing(own, surface="earth") for own in (granule, mispointed(granule, **INJECTED)))
    print(f"\n{granule.platform}: {plain.labels} are {plain.values.round(3)} +- {plain.deviations.round(3)}")
    print("  what was put in is missed by", (spoilt.values - plain.values - list(INJECTED.values())).round(4))
    print(f"  consistent: {plain.quality.consistent} and {spoilt.quality.consistent}")
    print(" ", hy2jax.coast_check(hy2jax.process(granule)), flush=True)


if __name__ == "__main__":
    given = options(__doc__, folder=(Path, Path(), "of the M01*.bfr, M02*.bfr, h102*.buf and h103*.buf files"))
    if len(orbits := sorted(given.folder.glob("M0[12]*.bfr"))) != 2:
        raise SystemExit(f"{given.folder} must hold one orbit of each satellite, M01*.bfr and M02*.bfr; give --folder")
    what_comes_back([*orbits, *sorted(given.folder.glob("h10*.buf"))])
    short_files(given.folder)
    b, a = (hy2jax.import_granule(file, "ascat") for file in orbits)
    gains(a, b)
    for granule in (a, b):
        pointing(granule)
