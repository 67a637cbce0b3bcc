"""Rays on terrain, against pymap3d's geodesy and a plain search; and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pymap3d
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from support import DATA

import hy2jax
from hy2jax.level1b.surface import surface_for
from hy2jax.model import backscatter, locate
from hy2jax.model.corrections import keys
from hy2jax.model.labels import select
from hy2jax.model.surface import intersect
from hy2jax.model.vector import Vector


def grid_of(latitude, longitude, heights):
    return xr.Dataset({"height": (("lat", "lon"), heights)}, {"lat": latitude, "lon": longitude})


def rays(latitude, longitude, azimuth, incidence):
    east, north, up = (
        np.sin(np.radians(incidence)) * np.sin(np.radians(azimuth)),
        np.sin(np.radians(incidence)) * np.cos(np.radians(azimuth)),
        -np.cos(np.radians(incidence)),
    )
    foot = np.array(pymap3d.geodetic2ecef(latitude, longitude, 0 * latitude))
    return foot, np.array(pymap3d.enu2uvw(east, north, up, latitude, longitude))


@jax.jit
def met(surface, foot, direction):
    def one_ray(foot, direction):
        def rise_of(foot):
            rise, height, sure = intersect(surface, Vector(*foot), Vector(*direction))
            return rise, (rise, height, sure)

        return jax.grad(rise_of, has_aux=True)(foot)

    gradient, found = jax.vmap(one_ray, 1)(foot, direction)
    return *found, gradient


def clearance(ground, foot, direction, rise):
    latitude, longitude, height = pymap3d.ecef2geodetic(*(foot - direction * rise))
    return height - ground((latitude, longitude))


def test_a_steep_ridge_hides_what_lies_behind_it_and_a_grazing_ray_is_flagged(x64):
    latitude, longitude = np.linspace(29.8, 30.2, 5), np.linspace(79.7, 80.3, 241)
    heights = np.broadcast_to(np.maximum(4000 - 200_000 * abs(longitude - 80), 0), (5, 241)).copy()
    ground = RegularGridInterpolator((latitude, longitude), heights, bounds_error=False)
    feet = np.linspace(79.9, 80.1, 400)
    foot, direction = rays(30 + 0 * feet, feet, 90 + 0 * feet, 48.0 + 0 * feet)
    rise, _, sure, gradient = map(np.asarray, met(surface_for(grid_of(latitude, longitude, heights)), foot, direction))
    steps = np.arange(6500, -10, -2.0)
    above = clearance(ground, foot[..., None], direction[..., None], steps)
    first = steps[(above < 0).argmax(axis=1)] + 1
    assert np.abs(rise - first)[sure].max() < 1.1
    assert (first[sure] > 5000).any()
    least = np.where(steps > np.maximum(first[:, None] + 1000, 1000), above, np.inf).min(axis=1)
    assert not sure[least < 50].any()
    assert (least < 50).any()
    assert sure[(least > 500) & (first < 5500)].all()
    assert np.isfinite(gradient).all()


def test_rays_off_the_grid_or_on_a_void_are_flagged_with_finite_gradients(x64):
    latitude, longitude = np.arange(-2, 2.1, 0.5), np.arange(178, 182.1, 0.5)
    heights = 500 + 100 * np.add.outer(latitude, longitude - 180)
    heights[4, 2] = np.nan
    places = np.array([[1, 179.9], [1, -179.9], [0.2, 179.2], [2.2, 180], [0, -177.8], [50, 0], [-1.9, 178.1]]).T
    found = met(surface_for(grid_of(latitude, longitude, heights)), *rays(*places, np.zeros(7), np.zeros(7)))
    assert found[2].tolist() == [True, True, False, False, False, False, True]
    np.testing.assert_allclose(np.asarray(found[1])[[0, 1, 6]], [590, 610, 120], atol=0.01)
    assert np.isfinite(found[3]).all()


def test_rays_meet_the_built_in_earth_everywhere(x64):
    surface, rng = surface_for("earth"), np.random.default_rng(0)
    raster = surface.heights
    axes = (
        np.degrees(start + step * np.arange(size))
        for start, step, size in zip(raster[1:3], raster[3:], raster.values.shape, strict=True)
    )
    ground = RegularGridInterpolator(tuple(axes), raster.values)
    boxes = np.array(
        [
            [27, 37, 72, 100],
            [-35, -10, -75, -65],
            [-89.5, -70, -180, 180],
            [-86, -83, 179.8, 180.2],
            [-90, -89.5, -180, 180],
        ]
    )
    south, north, west, east = np.repeat(boxes, 2000, axis=0).T
    foot, direction = rays(
        rng.uniform(south, north), rng.uniform(west, east), rng.uniform(0, 360, 10_000), rng.uniform(40, 55, 10_000)
    )
    rise, _, sure, gradient = map(np.asarray, met(surface, foot, direction))
    miss = np.abs(clearance(ground, foot, direction, rise))
    assert sure.all()
    assert miss.max() < 0.12
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_gradients_by_every_new_key_and_through_terrain_match_finite_differences(x64):
    ready = hy2jax.prepare(DATA / "highland_l1a.nc", None, DATA / "highland_corrections.toml", surface="earth")
    index = np.flatnonzero(ready.usable)[::23]
    names = ["look_deg", "time_s", *keys("radar"), *keys("pointing", shape="harmonics")]
    chosen = select(names, ready.instrument, ready.corrections)
    weights = np.random.default_rng(0).normal(size=(len(index), 4))

    def loss(shift, ground):
        model = (*chosen.shifted(ready.instrument, ready.corrections, shift), ready.track)

        def one_pulse(pulse, powers):
            cell = locate(*model, pulse, surface=ground)
            sigma0 = backscatter(*model, ready.receiver, pulse, powers, cell=cell).sigma0
            return jnp.stack([cell.latitude * 1e3, cell.longitude * 1e3, cell.height / 1e3, jnp.log(sigma0)])

        return jnp.sum(weights * jax.vmap(one_pulse)(ready.pulses(index), ready.powers(index)))

    both, ground = jax.jit(jax.value_and_grad(loss)), jax.device_put(ready.surface)
    gradient = both(np.zeros(len(chosen)), ground)[1]
    for label, step, slope in zip(
        chosen.labels, np.diag(1e-5 * chosen.sizes(ready.instrument, "tolerance")), gradient, strict=True
    ):
        difference = (both(step, ground)[0] - both(-step, ground)[0]) / 2
        assert float(slope * step.sum()) == pytest.approx(float(difference), rel=2e-5), label
