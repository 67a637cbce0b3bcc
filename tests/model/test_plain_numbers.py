"""The model with no file: tracks from plain numbers, and the radar equation forwards."""

from dataclasses import replace

import by_hand
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import OMEGA, decibels

import hy2jax
from hy2jax import model
from hy2jax.model.track import state_at

NONE = hy2jax.Corrections()
SPIN = -np.radians(by_hand.SPIN_DEG_PER_S)


@pytest.fixture(scope="module")
def low(tmp_path_factory):
    return hy2jax.load_instrument(by_hand.instrument_file(tmp_path_factory.mktemp("low")))


def figures(instrument, orbit, sigma0=0.003, kind="full"):
    """The swath, SNR and Kp as a polar orbit crosses the equator, along which the Earth is a circle."""
    track = model.circular_track(*orbit)

    def look(azimuth):
        pulse = model.Pulse(knot=0, offset=0.0, beam=0, azimuth=azimuth, spin_rate=SPIN)
        cell = model.locate(instrument, NONE, track, pulse, kind)
        return cell.longitude, model.expected(instrument, NONE, track, pulse, sigma0, kind, cell)

    longitude, found = jax.vmap(look)(jnp.radians(jnp.array([90.0, 270.0])))
    return jnp.stack([by_hand.EARTH * (longitude[0] - longitude[1]), found.snr[0], found.kp[0]])


ORBIT = np.array([by_hand.ALTITUDE, np.pi / 2, 0.0])


def test_a_700_km_instrument_has_the_swath_snr_and_kp_that_are_derived_by_hand(low, x64):
    hand = by_hand.worked(0.003)
    swath, snr, kp = jax.jit(figures)(low, ORBIT)
    assert swath == pytest.approx(hand.swath, rel=2e-4)  # the antenna turns 0.45 degrees before the pulse lands
    assert (snr, kp) == pytest.approx((hand.snr, hand.kp), rel=0.003)


@pytest.mark.slow
def test_their_gradients_by_the_orbit_and_every_value_of_the_instrument_match_finite_differences(low, x64):
    flat, unflatten = jax.flatten_util.ravel_pytree((low, ORBIT + [0, 0.1, 0.05]))
    function = jax.jit(lambda values: figures(*unflatten(values)))
    found, flat = np.asarray(jax.jit(jax.jacrev(function))(flat)), np.asarray(flat)
    assert len(flat) == 19
    for column, step in zip(found.T, np.diag(1e-6 * np.maximum(abs(flat), 1e-3) + 1e-5 * (flat == 0)), strict=True):
        difference = (function(flat + step) - function(flat - step)) / 2
        scale = np.asarray(function(flat))
        np.testing.assert_allclose(column * step.sum() / scale, difference / scale, rtol=1e-4, atol=1e-12)
    higher, lower = (by_hand.worked(0.003, by_hand.ALTITUDE + step).swath for step in (1, -1))
    assert found[0, -3] == pytest.approx((higher - lower) / 2, rel=0.02)


@pytest.mark.slow
def test_a_hessian_by_the_orbit_and_the_look_angle_matches_finite_differences(low, x64):
    def snr(values):
        instrument = replace(low, beams=replace(low.beams, look_deg=values[:1]))
        track = model.circular_track(values[1] * 1e3, 1.7, values[2])
        return model.expected(instrument, NONE, track, model.Pulse(0, 0.0, 0, 1.0, SPIN), 0.01).snr

    at, quick, steps = np.array([by_hand.LOOK_DEG, 700.0, 0.1]), jax.jit(snr), np.diag([0.01, 0.1, 0.01])
    wanted = [
        [sum(a * b * quick(at + a * one + b * other) for a in (1, -1) for b in (1, -1)) / 4 for other in steps]
        for one in steps
    ]
    np.testing.assert_allclose(steps @ jax.hessian(snr)(at) @ steps, wanted, rtol=0.01, atol=1e-8)


def test_the_echo_is_that_of_the_radar_equation_and_follows_the_corrections(low, x64):
    pulse, track = model.Pulse(0, 0.0, 0, np.pi / 2, SPIN), model.circular_track(*ORBIT)
    quick = jax.jit(model.expected)
    plain = quick(low, NONE, track, pulse, 0.1)
    assert plain.valid and plain.slice_power.sum() == pytest.approx(by_hand.worked(0.1).echo, rel=0.002, abs=0)
    assert plain.noise_power == pytest.approx(1.380649e-23 * 750 * 200e3, abs=0)
    lossy = quick(low, hy2jax.Corrections(gain_db=0.5, waveguide_loss_db=0.2, loop_loss_db=3.0), track, pulse, 0.1)
    assert decibels(lossy.snr / plain.snr) == pytest.approx(1 - 0.4)
    astray, skyward = (quick(low, hy2jax.Corrections(roll_deg=roll), track, pulse, 0.1) for roll in (5.0, 130.0))
    assert not astray.valid and astray.snr < 1e-3 * plain.snr
    assert not skyward.valid and not skyward.slice_power.any() and np.isfinite(skyward.kp)
    assert not quick(low, NONE, track, pulse._replace(beam=1), 0.1).valid  # beams count from zero
    assert not quick(low, NONE, track, pulse, -20.0).valid  # that is in dB
    assert not quick(low, NONE, track, pulse._replace(offset=1500.0), 0.1).valid
    drifting = hy2jax.Corrections(drift_db_per_day=0.001, drift_epoch_day=7305.0)
    assert quick(low, drifting, track, pulse, 0.1).snr == plain.snr
    with pytest.raises(hy2jax.InputError, match="must be one number"):
        quick(low, NONE, track, pulse, np.ones(8))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["full", "paper"])
def test_a_granules_own_state_gives_its_places_and_snr(low, x64, kind):
    """The simulator integrates by quadrature, and has its own noise, with a ripple of 2 % across the slices."""
    instrument = replace(hy2jax.load_instrument("HY-2C"), nadir="geodetic")
    instrument = replace(instrument, radar=replace(instrument.radar, transmit_power_w=60.0, noise_temperature_k=1200.0))
    granule = hy2jax.simulate(instrument, duration_s=4, scene=-12.0, speckle=False, yaw_amplitude_deg=5, model=kind)
    ready, product = hy2jax.prepare(granule), hy2jax.process(granule, model=kind)

    def alone(pulse):
        state = (own.stacked() for own in state_at(ready.track, pulse.knot, pulse.offset))
        own = instrument, NONE, model.track_at(*state), pulse._replace(knot=0, offset=0.0)
        return model.locate(*own, kind).latitude, model.expected(*own, 10**-1.2, kind)

    latitude, found = jax.jit(jax.vmap(alone))(ready.pulses(ready.usable))
    product = product.isel(pulse=ready.usable)
    np.testing.assert_allclose(np.degrees(latitude), product.latitude, atol=2 / 111e3)  # its attitude is not steady
    np.testing.assert_allclose(found.snr, product.snr, rtol=0.025)
    np.testing.assert_allclose(found.kp, product.kp, rtol=0.025)


@jax.jit
def flown(altitude, inclination, angle, seconds):
    track = model.circular_track(altitude, inclination, angle)
    return [jnp.concatenate([own.stacked() for own in state_at(track, 0, at)[:2]]) for at in (0.0, seconds)]


@given(st.floats(300e3, 3000e3), st.floats(0, np.pi), st.floats(-7, 7), st.floats(-20, 20))
def test_a_circular_track_is_a_circle_in_space_before_and_after_its_knot(altitude, inclination, angle, seconds):
    with jax.enable_x64(True):
        start, later = np.asarray(flown(altitude, inclination, angle, seconds))
    position, inertial = start[:3], start[3:] + np.cross(OMEGA, start[:3])
    pole = np.cross(position, inertial)
    assert np.linalg.norm(position) == pytest.approx(by_hand.EARTH + altitude)
    assert inertial @ inertial == pytest.approx(3.986004418e14 / (by_hand.EARTH + altitude))
    np.testing.assert_allclose(pole / np.linalg.norm(pole), [0, -np.sin(inclination), np.cos(inclination)], atol=1e-12)
    assert position[0] == pytest.approx((by_hand.EARTH + altitude) * np.cos(angle), abs=1e-6)

    def falling(_, state):
        return np.append(state[3:], -3.986004418e14 * state[:3] / np.linalg.norm(state[:3]) ** 3)

    x, y, z = solve_ivp(falling, (0, seconds), np.append(position, inertial), rtol=1e-12, atol=1e-9).y[:3, -1]
    turned = (x + 1j * y) * np.exp(-1j * OMEGA[2] * seconds)
    assert np.linalg.norm(later[:3] - [turned.real, turned.imag, z]) < 0.15


def test_whole_numbers_and_lists_serve_and_a_positive_roll_looks_left(low, x64):
    nadir = replace(low, beams=replace(low.beams, look_deg=np.zeros(1)))
    northbound = [7_078_137, 0, 0], (0, -516, 7500)
    west = model.locate(nadir, NONE, model.track_at(*northbound, (0.01, 0, 0)), model.Pulse(0, 0, 0, 0, 0), "paper")
    assert west.longitude * by_hand.EARTH == pytest.approx(-0.01 * 700e3, rel=1e-3)
    with pytest.raises(hy2jax.InputError, match=r"position: must be three numbers, not of shape \(3, 3\)"):
        model.track_at(np.ones((3, 3)), np.ones(3))
