"""Slices against the coast reference, a plain sum over rays, simulated scatter and finite differences."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pymap3d
import pytest
import xarray as xr
from support import DATA, decibels, quiet_pass

import hy2jax
from hy2jax.execution.runtime import choose_runtime
from hy2jax.model import antenna, locate
from hy2jax.model.corrections import Corrections
from hy2jax.model.slices import slice_backscatter, slice_patches, summed_patch


def _slices(known, batch, model):
    def one(pulse, echo, noise):
        cell = locate(*known, pulse, model)
        slices = slice_backscatter(*known, cell, pulse, echo, noise, model=model)
        return slices, summed_patch(known[0], cell, pulse, model)

    return jax.vmap(one)(*batch)


def slices_of(granule, model="full", precision="float64"):
    """The usable pulses' indices, their slices, and their summed slices."""
    ready = hy2jax.prepare(granule, model=model)
    index = np.flatnonzero(ready.usable)
    known, batch = (
        (ready.instrument, ready.corrections, ready.track),
        (ready.pulses(index), *ready.echo_and_noise(index)),
    )
    return index, *choose_runtime(precision=precision).map(_slices, known, batch, 4096, model=model)


def ecef(latitude, longitude, height=0.0, deg=False):
    return np.stack(pymap3d.geodetic2ecef(np.float64(latitude), np.float64(longitude), height, deg=deg), -1)


@pytest.fixture(scope="module")
def coast():
    index, slices, summed = slices_of(DATA / "coast_l1a.nc")
    return slices, summed, xr.load_dataset(DATA / "coast_truth.nc").isel(pulse=index)


def test_slices_match_the_coast_reference(coast):
    slices, _, truth = coast
    strong = truth.echo_share.values > 0.03
    apart = ecef(*slices.patch[:2]) - ecef(truth.slice_latitude, truth.slice_longitude, deg=True)
    assert strong.sum() > 13_000
    assert slices.valid[strong].all()
    assert np.abs(decibels(slices.sigma0[strong] / 0.1)).max() < 0.03
    assert np.linalg.norm(apart, axis=-1)[strong].max() < 40
    np.testing.assert_allclose(slices.patch.share, truth.echo_share, atol=5e-4)


def test_a_slice_with_almost_none_of_the_echo_is_invalid_and_finite(coast):
    slices, _, truth = coast
    assert not slices.valid[truth.echo_share.values < 0.009].any()
    assert slices.valid[truth.echo_share.values > 0.011].all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slices))


def test_the_summed_slices_lie_at_the_mean_of_their_places(coast):
    _, summed, truth = coast
    shares, places = truth.echo_share.values, ecef(truth.slice_latitude, truth.slice_longitude, deg=True)
    sums = np.lib.stride_tricks.sliding_window_view(shares, 3, axis=1).sum(axis=-1)
    clear = np.diff(np.sort(sums)[:, -2:])[:, 0] > 0.02  # which three are best centred is beyond doubt
    offset = np.arange(8) - sums.argmax(axis=1)[:, None]
    weights = (shares * ((offset >= 0) & (offset < 3)))[..., None]
    mean = (np.nan_to_num(places) * weights).sum(axis=1) / weights.sum(axis=1)
    expected = ecef(*pymap3d.ecef2geodetic(*mean.T, deg=False)[:2])
    assert clear.mean() > 0.5
    assert np.linalg.norm(ecef(*summed[:2]) - expected, axis=-1)[clear].max() < 20


@pytest.mark.slow
def test_in_the_papers_model_slices_read_the_pulses_sigma0():
    index, slices, _ = slices_of(DATA / "paper_l1a.nc", "paper")
    truth = xr.load_dataset(DATA / "paper_truth.nc").sigma0.values[index, None]
    strong = (slices.patch.share > 0.03) & (slices.snr > 1)
    assert np.percentile(np.abs(decibels((slices.sigma0 / truth)[strong])), 97) < 0.02


@pytest.mark.parametrize("scene_db", [-8.0, -28.0])
def test_kp_is_the_scatter_of_simulated_slices(scene_db):
    _, noisy, _ = slices_of(quiet_pass(scene=scene_db, speckle=True))
    _, steady, _ = slices_of(quiet_pass(scene=scene_db))
    error = (noisy.sigma0 / 10 ** (scene_db / 10) - 1) / steady.kp
    for low, high in ((0.01, 0.03), (0.03, 0.2), (0.2, 1)):
        assert error[(steady.patch.share > low) & (steady.patch.share < high)].std() == pytest.approx(1, abs=0.02)


def _cells(known, pulses):
    return jax.vmap(lambda pulse: locate(*known, pulse, "paper"))(pulses)


def gaussian(x, y):
    return np.exp(-np.add.outer(x * x, y * y) / 4)


def lopsided(x, y):
    """A flat-topped beam with a shoulder on its far side."""
    return np.outer(np.exp(-(np.abs(x / 2) ** 2.6)) + 0.1 * np.exp(-((x - 2.5) ** 2)), np.exp(-y * y / 4))


def summed_rays(cell, radar, gain, height):
    """Each slice's share, mean point and covariance from 300,000 rays, on the ellipsoid raised by `height`."""
    x, y = np.linspace(-6, 6, 1501), np.linspace(-6, 6, 201)
    position, velocity, *axes = (np.array([v.x, v.y, v.z]) for v in (*cell.pose[:2], *cell.axes))
    width_x, width_y = np.array([cell.beam.width_elevation, cell.beam.width_azimuth]) / np.sqrt(16 * np.log(2))
    rays = axes[2] + np.tan(x * width_x)[:, None, None] * axes[0] + np.tan(y * width_y)[:, None] * axes[1]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    radii = np.array([6378137.0, 6378137.0, 6356752.314245]) + height
    a, b, c = ((rays / radii) ** 2).sum(-1), (rays / radii) @ (position / radii), ((position / radii) ** 2).sum() - 1
    distance = (-b - np.sqrt(b * b - a * c)) / a
    points = position + rays * distance[..., None]
    normal = points / radii**2
    weight = gain(x, y) ** 2 * np.linalg.norm(normal, axis=-1) / (distance**2 * -(normal * rays).sum(-1))
    chirp = -radar.chirp_rate_hz_per_s * (distance - cell.beam.reference_range)
    frequency = 2 * (chirp + radar.frequency_hz * (rays - axes[2]) @ velocity) / 299_792_458
    inside = [np.floor(frequency / radar.slice_width_hz + 4) == index for index in range(8)]
    return [
        (
            weight[own].sum() / weight.sum(),
            weight[own] @ points[own] / weight[own].sum(),
            np.cov(points[own].T, aweights=weight[own]),
        )
        if own.any()
        else (0, None, None)
        for own in inside
    ]


@pytest.mark.parametrize(
    ("gain", "slowing", "height", "metres"),
    [(gaussian, 1, 5000.0, 20), (gaussian, 40, 0.0, 60), (lopsided, 1, 0.0, 100)],
)
def test_patches_match_a_sum_over_rays(x64, gain, slowing, height, metres):
    """On a plateau; with a chirp so slow that Doppler turns the strips; and with a measured pattern."""
    ready = hy2jax.prepare(DATA / "uniform_l1a.nc")
    radar = ready.instrument.radar
    radar = replace(
        radar, chirp_rate_hz_per_s=radar.chirp_rate_hz_per_s / slowing, slice_width_hz=radar.slice_width_hz / slowing
    )
    beams = replace(ready.instrument.beams, patterns=None if gain is gaussian else antenna.tabulate([gain] * 2))
    instrument = replace(ready.instrument, radar=radar, beams=beams)
    pulses = ready.pulses()._replace(doppler_command=None)
    cells = choose_runtime().map(_cells, (ready.instrument, ready.corrections, ready.track), pulses, 4096)
    patches_of = choose_runtime().compile(slice_patches, model="paper")
    sideways = np.abs(np.sin(pulses.azimuth)) > 0.7
    for index in np.flatnonzero(sideways & (np.abs(np.abs(cells.normal.z) - 0.7) < 0.2))[[0, -1]]:
        cell, pulse = jax.tree.map(lambda values: np.asarray(values)[index], (cells, pulses))  # noqa: B023
        for _ in range(3):
            place = pymap3d.ecef2geodetic(*cell.point.stacked(), deg=False)
            nearer = (height - place[2]) / cell.cos_incidence
            cell = cell._replace(point=cell.point - cell.axes.z * nearer, slant_range=cell.slant_range - nearer)
        normal = type(cell.point)(*pymap3d.enu2uvw(0, 0, 1, *place[:2], deg=False))
        cell = cell._replace(normal=normal, beam=cell.beam._replace(chirp_rate=radar.chirp_rate_hz_per_s))
        cell = jax.tree.map(np.float64, cell)._replace(valid=True)
        patches, checked = jax.device_get(patches_of(instrument, cell, pulse)), 0
        for own, (share, mean, covariance) in enumerate(summed_rays(cell, radar, gain, height)):
            assert patches.share[own] == pytest.approx(share, abs=0.002)
            if share > 0.03:
                checked += 1
                place = pymap3d.ecef2geodetic(*mean, deg=False)
                assert np.linalg.norm(ecef(patches.latitude[own], patches.longitude[own]) - ecef(*place[:2])) < metres
                elevation = pymap3d.ecef2aer(*np.asarray(cell.pose.position.stacked()), *place, deg=False)[1]
                assert np.degrees(patches.incidence[own] + elevation) == pytest.approx(90, abs=0.005)
                axes = np.array([axis.stacked()[own] for axis in patches.ellipse[1:3]])
                widths = [np.sqrt(np.linalg.eigvalsh(matrix)[1:]) for matrix in (axes.T @ axes, covariance)]
                np.testing.assert_allclose(*widths, rtol=0.08)
        assert checked >= 3


@pytest.mark.slow
def test_gradients_match_finite_differences_beside_a_bad_pulse(x64):
    ready = hy2jax.prepare(DATA / "coast_l1a.nc")
    index = np.flatnonzero(ready.usable)[:8]
    echo, noise = ready.echo_and_noise(index)
    echo[2] = np.nan

    def total(pitch_deg):
        known = ready.instrument, Corrections(pitch_deg=pitch_deg), ready.track
        slices, summed = _slices(known, (ready.pulses(index), echo, noise), "full")
        values = slices.sigma0 + slices.kp + 10 * (slices.patch.latitude + slices.patch.incidence)
        return jnp.where(slices.valid, values, 0).sum() + 10 * summed.longitude.sum(), slices.valid

    both = choose_runtime().compile(jax.value_and_grad(total, has_aux=True))
    (_, valid), slope = both(0.0)
    assert not valid[2].any()
    assert float(slope) == pytest.approx(float(both(1e-5)[0][0] - both(-1e-5)[0][0]) / 2e-5, rel=4e-4)
