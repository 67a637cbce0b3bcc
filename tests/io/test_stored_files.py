"""The files in tests/data/version2, which the second release wrote from simulated pulses. Never write them again."""

import tomllib

import numpy as np
import pytest
import xarray as xr
from support import DATA, distance

import hy2jax
from hy2jax.io.config.instrument import instrument_table
from hy2jax.io.config.uncertainty import load_uncertainty
from hy2jax.io.outputs import products

STORED = DATA / "version2"
INPUTS = [STORED / name for name in ("level1a.nc", "instrument.toml", "corrections.toml")]


def stored(name):
    return xr.load_dataset(STORED / name)


def assert_alike(new, old, names, **within):
    for name in names:
        if old[name].dtype.kind == "M":
            assert abs(new[name] - old[name]).max() < np.timedelta64(2, "us")
        else:
            np.testing.assert_allclose(new[name].squeeze(), old[name].squeeze(), err_msg=name, **within)


def test_level1a_opens_with_every_variable():
    old = stored("level1a.nc")
    assert_alike(hy2jax.open_level1a(INPUTS[0]), old, old.variables, rtol=0)


def test_the_instrument_and_the_fit_open_with_every_value():
    written, fit = (tomllib.loads(path.read_text()) for path in INPUTS[1:])
    instrument = hy2jax.load_instrument(INPUTS[1])
    table = instrument_table(instrument)
    assert {key: list(table[key]) if key == "assumed" else table[key] for key in written} == written
    corrections = hy2jax.load_corrections(INPUTS[2], instrument)
    assert corrections.gain_db.tolist() == fit["gain_db"]
    uncertainty = load_uncertainty(INPUTS[2], instrument, corrections)
    np.testing.assert_allclose(uncertainty.covariance, fit["covariance"]["matrix"], rtol=1e-12)


def test_the_same_inputs_give_the_stored_level1b():
    new, old = hy2jax.process(*INPUTS), stored("level1b.nc")
    assert set(old.variables) - set(new.variables) == {"sigma0_uncertainty_db", "position_uncertainty"}
    assert distance(new, old).max() < 0.01
    assert_alike(new, old, set(new.variables) & set(old.variables), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["level1b.nc", "level1b_slices.nc", "level1b_compact.nc"])
def test_each_form_of_level1b_gives_the_stored_cells(name):
    new, old = hy2jax.cells(STORED / name, max_land=1), stored("cells.nc")
    assert set(old.variables) <= set(new.variables)
    assert_alike(new, old, ["pulse_count", "sigma0", "latitude", "longitude", "kp"], rtol=3e-3)
    assert hy2jax.info(STORED / name)["pulses"] == 290


@pytest.mark.parametrize("name", ["cells.nc", "cells.bufr"])
def test_wind_cells_open_with_every_pulse(name):
    old = stored("cells.nc")
    assert hy2jax.info(STORED / name)["pulses"] == old.pulse_count.sum() > 250
    with products.opened(STORED / name) as cells:
        sigma0 = cells.sigma0.values
    np.testing.assert_allclose(sigma0[np.isfinite(sigma0)], old.sigma0.values[old.pulse_count > 0], rtol=2e-3)


def test_an_image_opens_with_every_pixel():
    filled = (stored("image.nc")["count"] > 0).sum(("y", "x")).values.tolist()
    assert list(hy2jax.info(STORED / "image.nc")["pixels with data"].values()) == filled
    assert min(filled) > 100
    drawn = [axes.images[0].get_array() for axes in hy2jax.plot(STORED / "image.nc").axes if axes.images]
    assert [np.ma.count(pixels) for pixels in drawn] == filled
