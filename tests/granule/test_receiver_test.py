"""A receiver test has no echo, and is no fault."""

import numpy as np
import pytest
import xarray as xr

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
