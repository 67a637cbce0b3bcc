"""Slices and centroids as `process` gives them, against the coast reference and simulated scatter."""

import numpy as np
import pymap3d
import pytest
import xarray as xr
from support import DATA, decibels, distance, measured, quiet_pass, run, scanner

import hy2jax
from hy2jax.flags import Flag

COAST = DATA / "coast_l1a.nc"


def place(dataset, prefix):
    return xr.Dataset({name: dataset[prefix + name].variable for name in ("latitude", "longitude")})


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def product():
    return hy2jax.process(COAST, slices=True)


@pytest.fixture(scope="module")
def truth():
    return xr.load_dataset(DATA / "coast_truth.nc")


def test_slices_of_the_product_match_the_coast_reference(product, truth):
    strong = (truth.echo_share.values > 0.03) & np.isfinite(truth.sigma0.values)[:, None]
    errors = (
        np.abs(decibels(product.slice_sigma0.values[strong] / 0.1)).max(),
        distance(place(product, "slice_"), place(truth, "slice_"))[strong].max(),
        rms((product.slice_land_fraction.values - truth.slice_land_fraction.values)[strong]),
    )
    assert strong.sum() > 13_000
    assert not product.slice_quality_flag.values[strong].any()
    assert (np.array(errors) < (0.03, 40, 0.025)).all(), errors


def test_weak_slices_and_the_slices_of_flagged_pulses_are_flagged(product, truth):
    flags, of_pulse = product.slice_quality_flag.values, product.quality_flag.values[:, None]
    assert (flags[(truth.echo_share.values < 0.009) & (of_pulse == 0)] == Flag.WEAK_SLICE | Flag.DO_NOT_USE).all()
    assert of_pulse.any()
    assert (flags & of_pulse == of_pulse).all()
    assert np.array_equal(np.isnan(product.slice_sigma0), flags != 0)


def test_the_centroid_is_the_weighted_mean_of_the_references_summed_slices(product, truth):
    used = {"pulse": product.quality_flag.values == 0}
    product, truth = product.isel(used), truth.isel(used)
    offset = xr.DataArray(np.arange(8), dims="slice") - product.first_slice
    weight = truth.echo_share * ((offset >= 0) & (offset < 3))
    mean = truth[["slice_latitude", "slice_longitude", "slice_land_fraction"]].weighted(weight).mean("slice")
    assert distance(place(product, "centroid_"), place(mean, "slice_")).max() < 40
    assert np.median(distance(place(product, "centroid_"), product)) > 400  # the boresight would fail that
    assert rms(product.centroid_land_fraction - mean.slice_land_fraction) < 0.02


@pytest.mark.parametrize("scene_db", [-8.0, -28.0])
def test_the_products_slice_kp_is_the_scatter(scene_db):
    noisy, steady = (hy2jax.process(quiet_pass(scene=scene_db, speckle=on), slices=True) for on in (True, False))
    error = (noisy.slice_sigma0 / 10 ** (scene_db / 10) - 1) / steady.slice_kp
    assert float(error.std()) == pytest.approx(1, abs=0.03)


def test_the_command_writes_the_slices_and_a_rerun_notices_the_option(capsys, tmp_path, product):
    output = tmp_path / "l1b.nc"
    for options in ([], ["--slices"]):
        assert "1 written" in run(capsys, "process", COAST, "-o", output, *options)[1]
    written = xr.load_dataset(output)
    xr.testing.assert_allclose(written.drop_vars("time"), product.drop_vars("time"))
    assert written.slice_sigma0.dims == ("pulse", "slice")


def test_a_measured_sigma0_has_the_centroid_of_its_telemetry_and_no_slices(product):
    granule = xr.load_dataset(COAST).drop_vars(["slice_power", "agc_gain"]).assign(sigma0=product.sigma0.variable)
    again = hy2jax.process(granule)
    assert distance(place(again, "centroid_"), place(product, "centroid_"))[product.quality_flag == 0].max() < 1
    with pytest.raises(hy2jax.InputError, match="no 'slice_power', so it has no slices"):
        hy2jax.process(granule, slices=True)


def test_a_passive_centroid_lies_a_little_beyond_the_boresight(tmp_path):
    found = hy2jax.process(measured([0, 0.1, 0.2], [0, 10, 20]), scanner(tmp_path))
    cell = found.latitude.values, found.longitude.values, 0
    azimuth, _, apart = pymap3d.geodetic2aer(found.centroid_latitude.values, found.centroid_longitude.values, 0, *cell)
    assert np.abs((azimuth - found.azimuth_angle.values + 180) % 360 - 180).max() < 1
    assert 100 < apart.min() <= apart.max() < 600
    np.testing.assert_array_equal(found.centroid_land_fraction, found.land_fraction)
