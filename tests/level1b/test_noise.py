"""Noise that follows the scene. The emission here is the test's own: warm stripes that are in no mask."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.special import ndtr
from support import decibels, quiet_pass

import hy2jax
from hy2jax.model.emission import scene_noise

SEA_K, WARM_K, RECEIVER_K = np.array([100.0, 155.0]), 260.0, 800.0
FOOTPRINT_KM = 12.0  # the two-way pattern's standard deviation


def calm_pass(instrument="HY-2A", corrections=None):
    granule = quiet_pass(instrument, corrections, scene=-25.0, duration_s=400, gain_drift_db=0.0)
    return granule, hy2jax.process(granule, corrections=corrections)


@pytest.fixture(scope="module")
def calm():
    return calm_pass()


def with_warm_stripes(granule, product, brighter=1.0, seed=0):
    """With speckle, and with stripes 500 km wide every 1,500 km; and each cell's distance from them in km."""
    radar = hy2jax.prepare(granule).instrument.radar
    along = 111 * (
        0.8 * product.latitude.values
        + 0.6 * product.longitude.values * np.cos(np.radians(product.latitude.values.mean()))
    )
    offshore = abs(along % 1500 - 750) - 250
    gain = 10 ** (granule.agc_gain.values[:, None].astype(float) / 10)
    power, kind = granule.slice_power.values / gain, granule.pulse_type.values
    floor = power[kind == 2].mean(axis=0)
    sea = SEA_K[granule.beam.values % 2]
    kelvin = RECEIVER_K + sea + (WARM_K - sea) * ndtr(-offshore / (FOOTPRINT_KM * 2**0.5))
    echo = (power - floor) * np.where(kind == 0, 1 + (brighter - 1) * ndtr(-offshore / FOOTPRINT_KM), 1)[:, None]
    looks = float(radar.looks)
    speckle = np.random.default_rng(seed).gamma(looks, 1 / looks, power.shape)
    power = (echo + floor * kelvin[:, None] / 900) * np.where(kind[:, None] == 1, 1, speckle)
    return granule.assign(slice_power=(("pulse", "slice"), power * gain)), offshore


def errors_db(product, offshore, nearest=0):
    zones = ((nearest, 60), (60, 150), (150, 500))
    return np.array(
        [
            [
                decibels(product.sigma0[(product.beam == beam) & (offshore > low) & (offshore < high)].mean()) + 25
                for low, high in zones
            ]
            for beam in (0, 1)
        ]
    )


@pytest.mark.parametrize(("brighter", "nearest"), [(1, 0), (30, 42)])
def test_a_calm_sea_reads_right_beside_warm_ground_and_far_from_it(calm, brighter, nearest):
    granule, offshore = with_warm_stripes(*calm, brighter)
    product = hy2jax.process(granule)
    assert np.abs(errors_db(product, offshore, nearest)).max() < 0.14
    assert np.array_equal(product.quality_flag, calm[1].quality_flag)
    inland = decibels(product.sigma0[offshore < -60].mean() / brighter)
    assert inland == pytest.approx(-25, abs=0.05)


def test_kp_includes_what_is_left(calm):
    granule, offshore = with_warm_stripes(*calm)
    product = hy2jax.process(granule)
    snr = product.snr * 10**-2.5 / product.sigma0  # of the truth, and not of the noisy reading
    kp = np.sqrt(product.kp_a + product.kp_b / snr + product.kp_c / snr**2)
    misfit = (product.sigma0 / 10**-2.5 - 1) / kp
    for zone in (abs(offshore) < 50, offshore > 300):
        assert float(misfit[zone].std()) == pytest.approx(1, abs=0.06)
    open_sea = (offshore > 300) & (product.beam == 0)  # whose 900 K is the calm pass's
    assert kp[open_sea].median() < 1.1 * calm[1].kp[open_sea].median()


def test_a_displaced_and_wider_echo_is_not_taken_for_noise():
    hidden = {"roll_deg": 0.5, "reference_range_m": [2000, -2000], "beamwidth_elevation_deg": [0.3, 0.2]}
    clean, truth = calm_pass(corrections=hidden)
    granule, offshore = with_warm_stripes(clean, truth)
    assert np.abs(errors_db(hy2jax.process(granule, corrections=hidden), offshore)).max() < 0.15
    index = np.flatnonzero(granule.pulse_type == 0)
    unaware, aware = (hy2jax.prepare(granule, None, given).echo_and_noise(index) for given in (None, hidden))
    np.testing.assert_array_equal(unaware, aware)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "width", "bound_db"), [(3, 7e5, 0.15), (4, 5e5, 0.15), (16, 1.25e5, 0.15), (8, 1.7e5, 0.4)]
)
def test_other_slices_and_an_echo_that_fills_them(calm, count, width, bound_db):
    """The echo is skewed, and its place swings with the scan. The noise's error is judged against a -25 dB echo.

    In the last case the outer beam's echo leaves no slice quiet, so that many edges go unseen.
    """
    nominal, granule = hy2jax.load_instrument("HY-2A"), calm[0]
    instrument = replace(nominal, radar=replace(nominal.radar, slice_count=count, slice_width_hz=width))
    beam, kind = granule.beam.values, granule.pulse_type.values[:, None]
    centre = 1.5e5 * np.sin(np.radians(granule.antenna_azimuth.values))[:, None]
    edges = ((np.arange(count + 1) - count / 2) * width - centre) / np.array([1.9e5, 2.7e5])[beam, None]
    echo = np.diff(ndtr(edges + 0.01 * edges**2), axis=1) * 1.5e5 / width
    warm = calm[1].latitude.values % 12 < 4
    noise = np.where(warm, 1.18, 1 + 0.06 * beam)[:, None]
    looks = float(instrument.radar.looks)
    power = (noise + echo * (kind == 0)) * np.random.default_rng(0).gamma(looks, 1 / looks, echo.shape) + 1e3 * (
        kind == 1
    )
    granule = granule.drop_vars("slice_power").assign(
        slice_power=(("pulse", "slice"), power), agc_gain=0 * granule.agc_gain
    )
    for own in (0, 1):
        index = np.flatnonzero((kind[:, 0] == 0) & (beam == own) & ~warm)
        found = hy2jax.prepare(granule, instrument).echo_and_noise(index)[0] * 1e3 * count
        assert abs(decibels(found.sum() / echo[index].sum())) < bound_db


def test_interference_in_a_quiet_slice_is_not_taken_for_warmth(calm):
    granule = calm[0].copy(deep=True)
    hit = np.flatnonzero((calm[1].first_slice > 0) & (calm[1].quality_flag == 0))[::501]
    granule["slice_power"][hit, 0] *= np.geomspace(2, 1000, len(hit)).astype("f4")
    assert np.nanmax(abs(decibels(hy2jax.process(granule).sigma0) + 25)) < 0.02


@pytest.mark.slow
def test_the_noise_is_differentiable_in_the_powers(x64):
    """Warm ground raises every slice alike, which the level follows; and a stronger echo leaves the level alone."""
    echo = np.diff(ndtr((np.arange(9) - 4.2) / 0.8))[:, None]
    noise = np.random.default_rng(0).gamma(500, 1 / 500, (8, 200))

    @jax.jit
    def mean_level(warmth, power):
        return scene_noise(warmth * noise + power * echo, np.zeros(200, np.int32), 0.85, 500.0, 0.04)[0].mean()

    by_warmth, by_power = map(float, jax.jit(jax.grad(mean_level, (0, 1)))(1.15, 5.0))
    rise = float(mean_level(1.15 + 1e-7, 5.0) - mean_level(1.15 - 1e-7, 5.0))
    assert by_warmth == pytest.approx(rise / 2e-7, rel=1e-5)
    assert by_warmth == pytest.approx(1, abs=0.02)
    assert abs(by_power) < 0.002
