"""GRD, AVE and SIR from ten simulated passes over the Philippines, against the scene that was simulated."""

import time

import numpy as np
from scipy.ndimage import distance_transform_edt
from setting import decibels, options, rms, table

import hy2jax

PLACE, REGION = (11.5, 123.0), (119.5, 8.0, 126.5, 15.0)
SCENE = hy2jax.Scene(seed=3, land_texture_db=2.0)


def passes(folder, count=10):
    """Successive passes over the region, made on first use."""
    paths, start = [folder / f"pass_{number}.nc" for number in range(count)], "2025-10-03T00:00"
    for number, path in enumerate(paths):
        if not path.exists():
            granule = hy2jax.simulate("HY-2B", over=PLACE, start=start, duration_s=440, scene=SCENE, seed=number)
            granule.to_netcdf(path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        start = hy2jax.open_level1a(path).time.values[-1] + np.timedelta64(1, "h")
    return paths


def true_land_db(image, incidence):
    """The scene's land at each pixel's centre, as (beam, y, x); NaN where the pixel is not all land."""
    surface = SCENE.surface(hy2jax.load_instrument("HY-2B"))
    place = np.radians(image.latitude.values), np.radians(image.longitude.values)
    land, texture = (np.asarray(raster.at(*place)) for raster in (surface.land, surface.land_db))
    level, reference, slope, _ = surface.levels[0].T[..., None, None]
    return np.where(land > 254, level + slope * (incidence - reference) + texture, np.nan)


def timed_image(paths, **how):
    start = time.process_time()
    return hy2jax.image(paths, region=REGION, **how), time.process_time() - start


def compare(paths, folder, device):
    """Each method's error on land; and over the open sea, its level and its roughness from pixel to pixel."""
    runs = {"GRD": {"method": "grd"}, "AVE": {"method": "ave"}}
    runs |= {f"SIR {count}": {"method": "sir", "iterations": count} for count in (10, 30, 100)}
    images = {name: timed_image(paths, device=device, **how) for name, how in runs.items()}
    fine = images["AVE"][0]
    truth = true_land_db(fine, fine.incidence_angle.values)
    sea = (distance_transform_edt(np.isnan(truth).all(axis=0)) > 16) & np.isfinite(fine.sigma0.values)  # by 50 km
    errors, rows = {}, []
    for name, (image, seconds) in images.items():
        hy2jax.plot(image, folder / f"passes_{len(paths)}_{name.replace(' ', '_').lower()}.png")
        sigma0 = image.sigma0.sel(x=fine.x, y=fine.y, method="nearest").values
        levels = decibels(np.maximum(sigma0, 1e-4))
        errors[name] = error = levels - truth
        on_land = rms(error), rms(error) / rms(errors["GRD"]), np.nanmedian(error)
        at_sea = (
            decibels(np.nanmean(sigma0[sea]) / fine.sigma0.values[sea].mean()),
            rms(np.gradient(levels, axis=2)[sea]),
        )
        rows.append([name, *(f"{figure:.2f}" for figure in (*on_land, *at_sea)), f"{seconds:.1f}"])
    titles = [
        "land, dB rms",
        "over GRD's",
        "median bias, dB",
        "sea over AVE's, dB",
        "sea's roughness, dB",
        "CPU seconds",
    ]
    table([f"{len(paths)} of the passes", *titles], rows)


if __name__ == "__main__":
    given = options(__doc__)
    paths = passes(given.output)
    print(
        f"The first SIR image, with compilation: {timed_image(paths, method='sir', device=given.device)[1]:.0f} CPU s"
    )
    for chosen in (paths, paths[:1]):
        compare(chosen, given.output, given.device)
