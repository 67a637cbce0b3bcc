"""Good data that looks like a fault, or like its own opposite."""

import numpy as np
import xarray as xr

import hy2jax
from hy2jax.io.earth.heights import read_heights
from hy2jax.io.earth.landmask import read_mask
from hy2jax.io.level1a import from_decibels


def grid(name, value, **attrs):
    values = (("lat", "lon"), np.full((4, 4), value), attrs)
    return xr.Dataset({name: values}, {"lat": np.arange(4.0), "lon": np.arange(4.0)})


def test_minus_99_db_is_a_fill_only_where_it_stands_alone():
    like = np.random.default_rng(0).normal(-99.5, 1, 1000).round(1)
    assert (like == -99).any()
    np.testing.assert_allclose(from_decibels(like), 10 ** (like / 10))
    assert np.isnan(from_decibels(np.append(like + 80, -99))).nonzero()[0].tolist() == [1000]


def test_a_height_that_includes_the_geoid_does_not_get_it_again():
    heights, _ = read_heights(grid("height", -30.0, long_name="terrain plus EGM96 geoid", units="m"))
    assert (heights == -30).all()


def test_a_sea_land_mask_marks_land():
    assert (read_mask(grid("SeaLandMask", 1.0)).values == 255).all()


def test_a_measured_granule_keeps_a_sound_doppler_command_and_ignores_fills(uniform):
    measured = uniform.drop_vars(["slice_power", "agc_gain"]).assign(
        sigma0=("pulse", np.full(uniform.sizes["pulse"], 0.1))
    )
    np.testing.assert_array_equal(hy2jax.open_level1a(measured).doppler_command, uniform.doppler_command)
    measured["doppler_command"][:] = -9999
    assert "doppler_command" not in hy2jax.open_level1a(measured)
    assert hy2jax.prepare(measured).usable.sum() == (uniform.pulse_type == 0).sum()
