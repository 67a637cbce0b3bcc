"""The integral I, noise, calibration, Kp and the operating modes."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import tomli_w
import xarray as xr
from support import DATA, bad, decibels, quiet_pass

import hy2jax
from hy2jax import Flag
from hy2jax.io.config.instrument import instrument_table
from hy2jax.model import Nodes, integrate, locate, slice_integrals

WIDTH = 1.5


def both_forms(granule, instrument=None, nodes=Nodes(61, 31, 6.0), every=7):  # noqa: B008
    ready = hy2jax.prepare(granule, instrument)

    def forms(pulse):
        cell = locate(ready.instrument, ready.corrections, ready.track, pulse)
        return slice_integrals(ready.instrument, cell, pulse), *integrate(ready.instrument, cell, pulse, nodes=nodes)

    return map(
        np.asarray,
        jax.jit(lambda pulses: jax.lax.map(forms, pulses, batch_size=1))(ready.pulses(slice(None, None, every))),
    )


def worst_window_error_db(fast, slices):
    fast, slices = (
        np.lib.stride_tricks.sliding_window_view(values, 3, axis=1).sum(axis=2) for values in (fast, slices)
    )
    best = slices.argmax(axis=1)[:, None]
    return np.abs(decibels(np.take_along_axis(fast / slices, best, 1))).max()


def with_pattern(folder, gain, reach=5.5):
    angles = np.round(np.arange(-reach, reach + 0.01, 0.1), 3)
    elevation, azimuth = np.meshgrid(angles, angles, indexing="ij")
    rows = np.column_stack([elevation.ravel(), azimuth.ravel(), decibels(gain(elevation, azimuth) + 1e-12).ravel()])
    np.savetxt(folder / "pattern.csv", rows, "%.5f", ",", header="elevation_deg,azimuth_deg,gain_db", comments="")
    table = instrument_table(hy2jax.load_instrument("HY-2A"))
    for beam in table["beams"]:
        beam["pattern"] = "pattern.csv"
    (folder / "measured.toml").write_text(tomli_w.dumps(table))
    return hy2jax.load_instrument(folder / "measured.toml")


def lopsided(elevation, azimuth):
    """Squinted, skewed and turned, with -13 dB sidelobes on one side."""
    x, y = elevation - 0.15 + 0.2 * azimuth, azimuth + 0.1
    return np.sinc(0.886 * x / (WIDTH * (1 + 0.15 * np.tanh(x)))) ** 2 * np.sinc(0.886 * y / 1.35) ** 2


def test_fast_form_and_quadrature_agree_with_each_other_and_the_reference(x64, uniform):
    fast, whole, slices = both_forms(uniform)
    assert worst_window_error_db(fast, slices) < 0.003
    reference = xr.load_dataset(DATA / "uniform_truth.nc").echo_share.values[::7]
    assert np.nanmax(np.abs(slices / whole[:, None] - reference)) < 2e-4


@pytest.mark.slow
def test_fast_form_holds_for_other_beams_and_chirps(x64, uniform):
    nominal = hy2jax.load_instrument("HY-2A")
    beams = replace(
        nominal.beams, beamwidth_elevation_deg=np.array([2.5, 1.0]), beamwidth_azimuth_deg=np.array([1.0, 2.8])
    )
    fast, _, slices = both_forms(
        uniform, replace(nominal, beams=beams, radar=replace(nominal.radar, chirp_rate_hz_per_s=-2e9))
    )
    assert worst_window_error_db(fast, slices) < 0.01


@pytest.mark.slow
def test_a_tabulated_gaussian_gives_the_built_in_result(tmp_path, uniform):
    instrument = with_pattern(tmp_path, lambda el, az: np.exp(-4 * np.log(2) * (el**2 + az**2) / WIDTH**2))
    tabulated, built_in = hy2jax.process(uniform, instrument), hy2jax.process(uniform)
    assert np.nanmax(np.abs(decibels(tabulated.sigma0 / built_in.sigma0))) < 0.01
    np.testing.assert_allclose(tabulated.land_fraction, built_in.land_fraction, atol=1e-3)


@pytest.mark.slow
def test_an_asymmetric_pattern_with_sidelobes_matches_fine_quadrature(x64, tmp_path, uniform):
    instrument = with_pattern(tmp_path, lopsided)
    fast, whole, slices = both_forms(uniform, instrument, Nodes(161, 81, 12.0), every=31)
    assert worst_window_error_db(fast, slices) < 0.02
    # The table's own orientation, against the function: the beam is squinted toward higher elevation.
    angles = np.linspace(-5, 5, 401)
    two_way = (lopsided(*np.meshgrid(angles, angles, indexing="ij")) ** 2).sum(axis=1)
    assert instrument.beams.patterns.moments[0, 0] * WIDTH / np.sqrt(16 * np.log(2)) == pytest.approx(
        two_way @ angles / two_way.sum(), abs=1e-3
    )
    product = hy2jax.process(quiet_pass(instrument, duration_s=8))
    assert np.nanmax(np.abs(decibels(product.sigma0) + 15)) < 0.02


def test_a_sea_below_the_noise_keeps_its_sign_and_its_mean():
    product = hy2jax.process(hy2jax.simulate(scene=-28.0, orbits=0.25, seed=1))
    assert (product.sigma0 < 0).sum() > 100
    assert (product.quality_flag[product.sigma0 < 0] == 0).all()
    assert decibels(product.sigma0.mean()) == pytest.approx(-28, abs=0.07)


@pytest.mark.parametrize("level", [-30.0, -20.0, -10.0, 0.0])
def test_kp_is_the_observed_scatter(level):
    product = hy2jax.process(hy2jax.simulate(scene=level, duration_s=120, seed=2))
    for beam in (0, 1):
        own = product.isel(pulse=(product.beam == beam) & (product.quality_flag == 0))
        assert own.kp.median() == pytest.approx(float(own.sigma0.std() / own.sigma0.mean()), rel=0.06)
    strong = own.isel(pulse=own.snr > 0.01)
    np.testing.assert_allclose(
        strong.kp**2, strong.kp_a + strong.kp_b / strong.snr + strong.kp_c / strong.snr**2, rtol=1e-4
    )


def test_a_steep_gain_drift_is_followed_to_the_ends():
    product = hy2jax.process(quiet_pass(scene=-25.0, gain_drift_db=3.0))
    assert np.nanmax(np.abs(decibels(product.sigma0) + 25)) < 0.03


@pytest.mark.parametrize(
    ("corrections", "expected"),
    [
        ({"gain_db": [0.1, 0.1]}, lambda p: -0.2),
        ({"waveguide_loss_db": 0.1}, lambda p: 0.2),
        ({"loop_loss_db": 0.1}, lambda p: -0.1),
        (
            {"gain_db": [0.5, 0.5], "sigma0_offset": [0.001, -0.002]},
            lambda p: decibels(10**-0.1 + np.where(p.beam == 0, 0.001, -0.002) / p.sigma0),
        ),
        ({"zenith_attenuation_db": 0.1}, lambda p: 0.2 / np.cos(np.radians(p.incidence_angle))),
        (
            {"rotary_cos_db": [0.2], "rotary_sin_db": [0, 0.1]},
            lambda p: 0.2 * np.cos(np.radians(p.antenna_azimuth)) + 0.1 * np.sin(np.radians(2 * p.antenna_azimuth)),
        ),
        (
            {"drift_db_per_day": 0.5, "drift_epoch": "2024-02-28T12:00:00Z"},
            lambda p: 1 + (p.time - p.time[0]) / np.timedelta64(2, "D"),
        ),
    ],
)
def test_corrections_have_their_stated_signs_on_telemetry_and_on_measured_sigma0(
    steady, steady_product, corrections, expected
):
    agency = steady.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", steady_product.sigma0.values))
    for granule in (steady, agency):
        change = decibels(hy2jax.process(granule, corrections=corrections).sigma0 / steady_product.sigma0)
        assert np.nanmax(np.abs(change - np.asarray(expected(steady_product)))) < 1e-5


def test_gridded_attenuation_replaces_the_constant(steady, steady_product):
    latitude, longitude = np.arange(90, -91, -2.0), np.arange(0, 360, 2.0)
    zenith = np.broadcast_to(0.2 + 0.002 * latitude[:, None], (91, 180))
    grid = xr.Dataset({"zenith_attenuation_db": (("lat", "lon"), zenith)}, {"lat": latitude, "lon": longitude})
    product = hy2jax.process(steady, attenuation=grid)
    expected = 2 * (0.2 + 0.002 * product.latitude - 0.07) / np.cos(np.radians(product.incidence_angle))
    assert np.nanmax(np.abs(decibels(product.sigma0 / steady_product.sigma0) - expected.values)) < 1e-6
    border = np.round(float(product.latitude.median()) / 2) * 2
    half = hy2jax.process(steady, attenuation=grid.sel(lat=slice(90, border)))
    assert np.array_equal(half.quality_flag & Flag.NO_ATTENUATION != 0, product.latitude < border - 1)


@pytest.mark.parametrize(("kind", "factor"), [(1, 0.0), (1, 5.0), (2, 0.0), (2, 3.0), (2, np.nan)])
def test_a_bad_calibration_or_noise_pulse_is_ignored(steady, steady_product, kind, factor):
    pulse = np.flatnonzero(steady.pulse_type == kind)[40]
    steady["slice_power"][pulse] *= factor
    product = hy2jax.process(steady)
    assert bad(product, steady_product) == [pulse]
    np.testing.assert_allclose(product.sigma0, steady_product.sigma0, rtol=2e-4)


@pytest.mark.parametrize(("kind", "name"), [(1, "calibration"), (2, "noise")])
def test_telemetry_without_noise_or_calibration_is_refused(steady, kind, name):
    with pytest.raises(hy2jax.InputError, match=f"no usable {name} pulses"):
        hy2jax.process(steady.isel(pulse=steady.pulse_type != kind))


def test_echoes_far_from_any_calibration_are_flagged(uniform):
    late = uniform.time > uniform.time[0] + np.timedelta64(2000, "s")
    product = hy2jax.process(uniform.isel(pulse=~(late & (uniform.pulse_type == 1))))
    seconds = (product.time - product.time[0]) / np.timedelta64(1, "s")
    lost = product.quality_flag & Flag.NO_CALIBRATION != 0
    assert not lost[seconds < 2400].any()
    assert lost[(seconds > 2700) & (product.pulse_type == 0)].all()


def test_an_echo_outside_the_slices_is_flagged(steady):
    product = hy2jax.process(steady, corrections={"look_deg": [5, 0]})
    assert np.array_equal(
        product.quality_flag & Flag.ECHO_OUTSIDE_SLICES != 0, (steady.beam == 0) & (steady.pulse_type == 0)
    )


def test_test_mode_yields_its_record_without_echoes():
    granule = quiet_pass(mode="test", gain_drift_db=0.0, duration_s=5)
    product = hy2jax.process(granule)
    assert (product["mode"] == 1).all()
    assert np.isnan(product.sigma0).all()
    np.testing.assert_allclose(product.calibration_power, 120 * 1e-13 * 1e9, rtol=1e-4)
    np.testing.assert_allclose(product.noise_power, 1.380649e-23 * 900 * 2e6 * 1e9, rtol=3e-3)
    continuous = hy2jax.process(granule.isel(pulse=granule.pulse_type == 1))
    np.testing.assert_allclose(continuous.calibration_power, 0.012, rtol=3e-3)
    assert np.isnan(continuous.noise_power).all()


def test_external_calibration_has_a_fixed_gain():
    granule = quiet_pass(mode="external_calibration", duration_s=5)
    assert np.ptp(granule.agc_gain.values) == 0
    assert np.nanmax(np.abs(decibels(hy2jax.process(granule).sigma0) + 15)) < 0.02


@pytest.mark.slow
def test_three_beams_and_other_slices(tmp_path):
    table = instrument_table(hy2jax.load_instrument("HY-2C"))
    table["beams"].append(table["beams"][0] | {"name": "aft", "azimuth_deg": 180.0, "polarization": "VV"})
    table["radar"] |= {"slice_count": 5, "slices_summed": 2, "slice_width_hz": 4e5}
    (tmp_path / "three.toml").write_text(tomli_w.dumps(table))
    product = hy2jax.process(
        quiet_pass(tmp_path / "three.toml", duration_s=6, spin_deg_per_s=105, yaw_amplitude_deg=70)
    )
    assert np.nanmax(np.abs(decibels(product.sigma0) + 15)) < 0.02
    assert product.polarization.values[:3].tolist() == [1, 2, 2]
    assert abs(float(product.azimuth_angle[2] - product.azimuth_angle[0]) % 360 - 180) < 25
