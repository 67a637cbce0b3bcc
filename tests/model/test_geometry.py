"""Geolocation against SPICE, pymap3d and hand-derived values."""

from dataclasses import replace

import jax
import numpy as np
import pymap3d
import pytest
import spiceypy as spice
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr
from support import OMEGA, RADIUS, distance, measured, points, polar_orbit, scanner

import hy2jax
from hy2jax import Corrections, Flag
from hy2jax.model import Pulse, Track, locate
from hy2jax.model.antenna import HALF_POWER
from hy2jax.model.footprint import footprint_of
from hy2jax.model.geolocation import coasting_pose
from hy2jax.model.numerics import fastmath

A, FLATTENING = 6378137.0, 1 / 298.257223563
B = A * (1 - FLATTENING)


def turn(axis, angle):
    return spice.rotate(-angle, axis)  # SPICE turns the frame, and hy2jax the vector


def spice_cell(position, velocity, angles, mount, look, azimuth, nadir, order):
    down = -position if nadir == "geocentric" else spice.nearpt(position, A, A, B)[0] - position
    frame = spice.twovec(down, 3, velocity + np.cross(OMEGA, position), 1).T
    for axis in map(int, order):
        frame = frame @ turn(axis, angles[axis - 1])
    ray = frame @ turn(2, mount[1]) @ turn(1, mount[0]) @ spice.sphrec(1, look, azimuth)
    with spice.no_found_check():
        point, found = spice.surfpt(position, ray, A, A, B)
    return point if found else np.full(3, np.nan), ray


@pytest.mark.parametrize("nadir", ["geocentric", "geodetic"])
@pytest.mark.parametrize("order", ["123", "132", "213", "231", "312", "321"])
def test_rays_agree_with_spice_to_a_millimetre(x64, nadir, order):
    rng, count = np.random.default_rng(int(order)), 500
    position = rng.normal(size=(count, 3))
    position *= rng.uniform(6.8e6, 7.9e6, (count, 1)) / np.linalg.norm(position, axis=1, keepdims=True)
    velocity = np.cross(position, rng.normal(size=(count, 3))) / 1500 + rng.normal(0, 50, (count, 3))
    angles = rng.uniform(-1, 1, (count, 3)) * np.radians([30, 30, 180])
    azimuth = rng.uniform(-7, 7, count)
    state = np.zeros((count, 4, 9))
    state[:, 0] = np.hstack([position, velocity, angles])
    track = Track(np.ones(count), state, np.zeros(count))
    instrument = replace(hy2jax.load_instrument("HY-2A"), nadir=nadir, rotation_order=order)
    corrections = Corrections(mount_roll_deg=8.0, mount_pitch_deg=-11.0, look_deg=-10.0, azimuth_deg=20.0)

    def ours(knot, azimuth):
        cell = locate(instrument, corrections, track, Pulse(knot, 0.0, 0, azimuth, 0.0), "paper")
        return cell.point.stacked(), cell.valid, cell.latitude, cell.longitude, cell.incidence, cell.azimuth

    point, valid, *found = map(np.asarray, jax.jit(jax.vmap(ours))(np.arange(count), azimuth))
    cases = zip(position, velocity, angles, azimuth + np.radians(20), strict=True)
    cells = [spice_cell(r, v, a, np.radians([8, -11]), np.radians(24.8), z, nadir, order) for r, v, a, z in cases]
    expected, ray = map(np.array, zip(*cells, strict=True))
    assert np.array_equal(valid, np.isfinite(expected[:, 0]))
    assert 300 < valid.sum() < count
    assert np.linalg.norm(point - expected, axis=1)[valid].max() < 1e-3
    longitude, latitude, _ = np.array([spice.recgeo(place, A, FLATTENING) for place in expected[valid]]).T
    east, north, up = pymap3d.ecef2enuv(*ray[valid].T, latitude, longitude, deg=False)
    for value, truth in zip(
        found, (latitude, longitude, np.arccos(-up), np.arctan2(east, north) % (2 * np.pi)), strict=True
    ):
        np.testing.assert_allclose(value[valid], truth, atol=1e-8)


def test_zero_look_at_45_degrees(tmp_path):
    granule = measured(0, 0, latitude_deg=45)
    geodetic, geocentric = (
        hy2jax.process(granule, scanner(tmp_path, 0, nadir)) for nadir in ("geodetic", "geocentric")
    )
    below = pymap3d.ecef2geodetic(*polar_orbit(0, 45))[0]
    assert geodetic.latitude[0] == pytest.approx(below, abs=1e-7)
    assert geodetic.subsatellite_latitude[0] == pytest.approx(below, abs=1e-5)
    assert geodetic.incidence_angle[0] == pytest.approx(0, abs=1e-6)
    assert geocentric.latitude[0] == pytest.approx(np.degrees(np.arctan(A**2 / B**2)), abs=1e-7)
    assert geocentric.incidence_angle[0] == pytest.approx(0.1924, abs=1e-4)


def test_northbound_over_the_equator_at_four_azimuths(tmp_path):
    """The frame follows the inertial velocity, which is due north. The Earth-fixed one would be 4 degrees off."""
    products = [hy2jax.process(measured(0, azimuth), scanner(tmp_path)).isel(pulse=0) for azimuth in (0, 90, 180, 270)]
    incidence = np.degrees(np.arcsin(RADIUS / A * np.sin(np.radians(35))))  # the equator is a circle
    ahead, right, behind, left = products
    assert [float(right.longitude), float(left.longitude)] == pytest.approx([incidence - 35, 35 - incidence], abs=1e-7)
    assert [float(right.latitude), float(left.latitude)] == pytest.approx([0, 0], abs=1e-7)
    assert right.incidence_angle == pytest.approx(incidence, abs=1e-7)
    assert [float(ahead.longitude), float(behind.longitude)] == pytest.approx([0, 0], abs=1e-7)
    assert float(ahead.latitude) == pytest.approx(-float(behind.latitude), abs=1e-7)
    assert 6.3 < ahead.latitude < 6.5
    looks = np.array([float(product.azimuth_angle) for product in products])
    np.testing.assert_allclose((looks - [0, 90, 180, 270] + 180) % 360, 180, atol=1e-5)


@pytest.mark.parametrize(("angle", "least", "most"), [(2.0, 1500, 4000), (0.1, 0.1, 10)])
def test_rotation_order_in_a_batch_of_three(tmp_path, angle, least, most):
    granule = measured([0, 0.1, 0.2], [10, 130, 250], attitude=lambda time: (angle, angle, angle))
    first, second = (hy2jax.process(granule, scanner(tmp_path, order=order)) for order in ("213", "321"))
    assert least < distance(first, second).max() < most
    for index, time in enumerate([0, 0.1, 0.2]):
        velocity = (polar_orbit(time + 0.01) - polar_orbit(time - 0.01)) / 0.02
        azimuth = np.radians(granule.antenna_azimuth.values[index])
        expected, _ = spice_cell(
            polar_orbit(time), velocity, np.radians([angle] * 3), [0, 0], np.radians(35), azimuth, "geocentric", "213"
        )
        assert np.linalg.norm(points(first)[index] - expected) < 0.01


@pytest.mark.parametrize(("latitude", "longitude", "land"), [(90, 0, 0), (-90, 0, 1), (0, 180, 0), (67.5, 180, 1)])
def test_poles_equator_and_date_line(x64, tmp_path, latitude, longitude, land):
    granule, instrument = measured(0, 0, latitude_deg=latitude, longitude_deg=longitude), scanner(tmp_path, 0)
    product = hy2jax.process(granule, instrument)
    below = polar_orbit(0, latitude, longitude)
    assert np.linalg.norm(points(product)[0] - below / np.linalg.norm(below / [A, A, B])) < 0.01
    assert product.land_fraction[0] == pytest.approx(land, abs=0.02)
    ready = hy2jax.prepare(granule, instrument)

    def total(corrections, track, pulse):
        cell = locate(ready.instrument, corrections, track, pulse)
        return cell.latitude + cell.longitude + cell.incidence + cell.azimuth + cell.slant_range

    gradient = jax.jit(jax.grad(total))(
        ready.corrections, ready.track, jax.tree.map(lambda values: values[0], ready.pulses())
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize("look", [70, 150])
def test_rays_past_the_limb_or_pointing_up_are_flagged(tmp_path, look):
    product = hy2jax.process(measured([0, 1], 0), scanner(tmp_path), {"look_deg": [look - 35]})
    assert (product.quality_flag == Flag.MISSES_EARTH | Flag.DO_NOT_USE).all()
    assert np.isnan(product.latitude).all()


def test_yaw_goes_the_short_way_through_180(tmp_path):
    seconds = np.linspace(-3, 3, 50)
    wrapped = measured(seconds, 40, attitude=lambda time: (0, 0, (0.2 * time + 0.1) % 360 - 180))
    same = measured(seconds, 40 + 180.1 + 0.2 * seconds)
    assert distance(*(hy2jax.process(granule, scanner(tmp_path)) for granule in (wrapped, same))).max() < 0.01


def test_fast_attitude_samples_are_followed(tmp_path):
    seconds = np.arange(0, 3, 0.1)
    shaken = measured(seconds, 0, np.arange(-50, 80) / 10, lambda time: (0, 0, 0.05 * np.sin(9 * time)))
    same = measured(seconds, 0.05 * np.sin(9 * seconds))
    assert distance(*(hy2jax.process(granule, scanner(tmp_path)) for granule in (shaken, same))).max() < 1


def test_near_and_far_ranges_are_those_of_exact_rays(x64, uniform):
    ready = hy2jax.prepare(uniform)

    def ranges(pulse):
        edge = 1.5 / 2 / np.sqrt(2)
        cells = [
            locate(ready.instrument, Corrections(look_deg=off), ready.track, pulse, "paper")
            for off in (0.0, -edge, edge)
        ]
        ranges = footprint_of(cells[0]).slant_range
        return (ranges.in_elevation(-HALF_POWER), ranges.in_elevation(HALF_POWER)), (
            cells[1].slant_range,
            cells[2].slant_range,
        )

    expanded, exact = jax.jit(jax.vmap(ranges))(ready.pulses())
    np.testing.assert_allclose(expanded, exact, atol=8)


def test_a_coasting_pose_moves_no_cell_by_a_metre(x64):
    seconds = np.linspace(0, 20, 1000)
    steering = measured(seconds, -95 * seconds % 360, attitude=lambda time: (0.3, -0.2, 0.15 * time))
    ready = hy2jax.prepare(steering, "HY-2C", {"reference_range_m": [3000, 0]})

    def apart(pulse):
        given = ready.instrument, ready.corrections, ready.track, pulse
        step = locate(*given, pose=coasting_pose(*given, "full")).point - locate(*given).point
        return step.dot(step) ** 0.5

    assert 0 < jax.jit(jax.vmap(apart))(ready.pulses()).max() < 1


@given(st.floats(-100, 100), st.floats(-1e7, 1e7), st.floats(-1e7, 1e7))
def test_polynomial_functions_match_numpy(angle, y, x):
    y, x = (value * (abs(value) > 1e-100) + 0.0 for value in (y, x))
    with jax.enable_x64(True):
        found = _functions(np.float64(angle), np.float64(y), np.float64(x))
    np.testing.assert_allclose(found[:3], [np.sin(angle), np.cos(angle), np.arctan2(y, x)], rtol=0, atol=1e-13)
    assert float(found[3]) == pytest.approx(ndtr(angle / 10), abs=2e-8)


@jax.jit
def _functions(angle, y, x):
    return *fastmath.sincos(angle), fastmath.arctan2(y, x), fastmath.normal_cdf(angle / 10)
