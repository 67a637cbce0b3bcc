"""Level 1B on the real Earth: terrain, the atmosphere, and measured sigma0 that follows the corrections."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support import DATA, decibels, distance, quiet_pass, run, shared

import hy2jax
from hy2jax.io.earth.climatology import zenith_attenuation_db

HIGHLAND = DATA / "highland_l1a.nc", None, DATA / "highland_corrections.toml"


@pytest.fixture(scope="module")
def truth():
    return xr.load_dataset(DATA / "highland_truth.nc")


@pytest.fixture(scope="module")
def highland():
    return hy2jax.process(*HIGHLAND, surface=DATA / "highland_surface.nc")


def as_measured(granule, product):
    return granule.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values))


@pytest.mark.slow
def test_the_highland_reference_with_its_surface_and_every_new_correction(highland, truth):
    assert np.array_equal(highland.quality_flag == 0, np.isfinite(truth.sigma0))
    assert distance(highland, truth).max() < 0.16
    assert np.abs(highland.incidence_angle - truth.incidence_angle).max() < 1e-5
    error = decibels(highland.sigma0 / truth.sigma0)
    assert np.sqrt(np.nanmean(error**2)) < 0.04
    assert np.nanquantile(np.abs(error[highland.height < -30]), 0.99) < 0.006


@pytest.mark.slow
def test_the_built_in_earth_against_terrain_from_another_source(highland, truth):
    product = hy2jax.process(*HIGHLAND, surface="earth")
    assert np.median(distance(product, truth)[highland.height > 1500]) < 350
    assert product.attrs["hy2jax_surface"] == "earth"


@pytest.mark.slow
def test_cells_off_the_grid_are_flagged(highland, uniform):
    product = hy2jax.process(uniform, surface=DATA / "highland_surface.nc")
    level = hy2jax.process(uniform)
    outside = (abs(level.latitude - 27) > 25.1) | (abs(level.longitude - 87.5) > 22.6)
    assert (product.quality_flag[outside] & (hy2jax.Flag.NO_SURFACE | 1) == hy2jax.Flag.NO_SURFACE | 1).all()
    assert np.isnan(product.height[outside]).all()


@pytest.mark.parametrize("dropped", [[], pytest.param(["doppler_command"], marks=pytest.mark.slow)])
def test_measured_sigma0_follows_pointing(dropped):
    hidden = {"roll_deg": 0.25, "pitch_deg": -0.2, "yaw_deg": 0.3, "look_deg": [0.15, -0.2], "gain_db": [0.2, -0.1]}
    hidden |= {"reference_range_m": [900, -700], "beamwidth_azimuth_deg": [0.1, -0.1], "chirp_rate_hz_per_s": 1e8}
    granule = quiet_pass(corrections=hidden, duration_s=20)
    agency = as_measured(granule, hy2jax.process(granule)).drop_vars(dropped)
    assert np.nanstd(decibels(agency.sigma0)) > 0.2
    error = np.abs(decibels(hy2jax.process(agency, corrections=hidden).sigma0) + 15)
    assert np.nanquantile(error, 0.98) < 0.02


@pytest.mark.slow
def test_measured_sigma0_follows_the_corrections_of_a_reference_from_separate_code():
    instrument = replace(hy2jax.load_instrument("HY-2C"), nadir="geodetic")
    granule = hy2jax.open_level1a(DATA / "steered_l1a.nc")
    agency = as_measured(granule, hy2jax.process(granule, instrument)).drop_vars("doppler_command")
    product = hy2jax.process(agency, instrument, DATA / "steered_corrections.toml")
    error = decibels(product.sigma0 / xr.load_dataset(DATA / "steered_truth.nc").sigma0)
    assert np.nanquantile(np.abs(error), 0.98) < 0.015


@pytest.mark.slow
def test_measured_sigma0_follows_the_surface(highland):
    granule = hy2jax.open_level1a(HIGHLAND[0])
    agency = as_measured(granule, hy2jax.process(granule))
    product = hy2jax.process(agency, *HIGHLAND[1:], surface=DATA / "highland_surface.nc")
    same = (hy2jax.process(granule).first_slice == highland.first_slice).values
    assert np.nanmax(np.abs(decibels(product.sigma0 / highland.sigma0))[same]) < 1e-6


def test_the_climatology_against_jpls_real_map(tmp_path):
    from pyhdf.SD import SD

    (tmp_path / "l2b.hdf").write_bytes(gzip.decompress(shared("real/QS_S2B43581.20073060816.gz").read_bytes()))
    file = SD(str(tmp_path / "l2b.hdf"))
    latitude, longitude, jpl = (file.select(name)[:] for name in ("wvc_lat", "wvc_lon", "atten_corr"))
    when = np.full((jpl > 0).sum(), np.datetime64("2007-11-01", "ns"))
    ours = 2 * zenith_attenuation_db(13.402e9, when, latitude[jpl > 0] / 100, longitude[jpl > 0] / 100)
    assert np.sqrt(np.mean((ours - jpl[jpl > 0] / 1000) ** 2)) < 0.04


def test_the_climatology_follows_place_and_season(uniform):
    product = hy2jax.process(uniform, attenuation="climatology")
    nadir = product.attenuation_db * np.cos(np.radians(product.incidence_angle))
    assert nadir[abs(product.latitude) < 10].mean() > 0.22 > 0.16 > nadir[abs(product.latitude) > 65].mean()
    assert product.attrs["hy2jax_attenuation"] == "climatology"
    seasons = np.array(["2024-01-15", "2024-07-15"], "M8[ns]")
    winter, summer = zenith_attenuation_db(13.25e9, seasons, np.full(2, 35.0), np.full(2, 125.0))
    assert summer > winter + 0.02
    with pytest.raises(hy2jax.InputError, match="12 to 15 GHz"):
        zenith_attenuation_db(5.3e9, seasons, np.zeros(2), np.zeros(2))


def test_a_command_on_land_mentions_the_earth_once(capsys, tmp_path):
    granules = [DATA / "highland_l1a.nc", DATA / "uniform_l1a.nc"]
    assert run(capsys, "process", *granules, "-o", tmp_path / "a")[2].count("--surface earth") == 1
    assert run(capsys, "process", *granules, "-o", tmp_path / "b", "--surface", "ellipsoid")[2] == ""


@pytest.mark.slow
def test_the_simulator_hides_the_new_corrections_on_terrain_and_names_its_surface():
    granule = quiet_pass(corrections=HIGHLAND[2], duration_s=10, over=(30, 88), surface="earth")
    product = hy2jax.process(granule, corrections=HIGHLAND[2])
    assert product.height.max() > 5000
    assert np.nanmax(np.abs(decibels(product.sigma0) + 15)) < 0.006
    assert (
        np.nanmax(np.abs(decibels(hy2jax.process(granule, None, HIGHLAND[2], surface="ellipsoid").sigma0) + 15)) > 0.1
    )


def test_the_simulated_scene_emits(coastal_pass):
    product = hy2jax.process(coastal_pass)
    noise = product.noise_power / product.calibration_power
    inner, outer, land = (
        float(noise[chosen & (product.quality_flag == 0)].median())
        for chosen in (
            *((product.land_fraction == 0) & (product.beam == beam) for beam in (0, 1)),
            product.land_fraction == 1,
        )
    )
    assert [outer / inner, land / inner] == pytest.approx([935 / 865, 1025 / 865], abs=0.015)
