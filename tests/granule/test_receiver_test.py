"""A receiver test has no echo, and is no fault."""

import numpy as np
import pytest
import xarray as xr
from support import EPOCH, run

import hy2jax


@pytest.mark.parametrize("kinds", [(1, 2), (1,), (2,)])
def test_a_granule_with_no_echo_is_located_and_written(tmp_path, steady, kinds):
    internal = [np.flatnonzero(steady.pulse_type == kind)[0] for kind in kinds]
    copied = np.resize(internal, steady.sizes["pulse"])
    for name in ("slice_power", "agc_gain", "pulse_type"):
        steady[name][:] = steady[name].values[copied]
    steady["mode"][:] = 1
    product = hy2jax.process(steady)
    assert (product.quality_flag & 1).all() and product.sigma0.isnull().all() and product.latitude.notnull().all()
    hy2jax.process_file(steady, tmp_path / "l1b.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "l1b.nc").quality_flag, product.quality_flag)


@pytest.mark.parametrize(("mode", "code"), [("measurement", 0), ("test", 1), ("external_calibration", 2)])
def test_every_mode_goes_through_the_commands(capsys, tmp_path, mode, code):
    level1a, level1b = tmp_path / "l1a.nc", tmp_path / "l1b.nc"
    how = ["--mode", mode, "--duration", 10, "--sigma0-db", -15, "--no-speckle", "--start", EPOCH]
    assert run(capsys, "simulate", *how, "-o", level1a)[0] == 0
    for summary in ("1 written, 0 skipped", "0 written, 1 skipped"):
        status, out, _ = run(capsys, "process", level1a, "-o", level1b)
        assert (status, summary in out) == (0, True)
    product = xr.load_dataset(level1b)
    assert (product["mode"] == code).all() and product.latitude.notnull().all()
    sigma0 = product.sigma0.dropna("pulse")
    assert sigma0.size == (0 if mode == "test" else (product.pulse_type == 0).sum())
    np.testing.assert_allclose(sigma0, 10**-1.5, rtol=5e-3)


def test_pulses_of_no_known_type_are_no_receiver_test(tmp_path, uniform):
    uniform.assign(pulse_type=uniform.pulse_type * 0 + 7).to_netcdf(tmp_path / "a.nc")
    assert "no usable pulse" in str(*hy2jax.process_files(tmp_path / "a.nc", tmp_path / "b.nc").failed.values())
