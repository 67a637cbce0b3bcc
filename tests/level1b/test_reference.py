"""Granules that were computed by separate code, and one real one."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from support import DATA, decibels, distance, shared

import hy2jax


@pytest.mark.parametrize(
    ("name", "model", "share"), [("uniform", "full", 1.0), ("paper", "paper", 0.98), ("steered", "full", 1.0)]
)
def test_simulated_references(name, model, share):
    instrument, corrections = None, None
    if name == "steered":
        instrument = replace(hy2jax.load_instrument("HY-2C"), nadir="geodetic")
        corrections = DATA / "steered_corrections.toml"
    product = hy2jax.process(DATA / f"{name}_l1a.nc", instrument, corrections, model=model)
    truth = xr.load_dataset(DATA / f"{name}_truth.nc")
    assert distance(product, truth).max() < (2e-5 if model == "paper" else 0.008)
    assert np.abs(product.slant_range - truth.slant_range).values.max() < 0.008
    for angle in ("incidence_angle", "azimuth_angle"):
        assert np.abs((product[angle] - truth[angle] + 180) % 360 - 180).values.max() < 1e-4
    echo = np.isfinite(truth.sigma0.values)
    assert (
        np.mean(np.abs(decibels(product.sigma0 / truth.sigma0))[echo] < (0.01 if model == "paper" else 0.0066)) >= share
    )
    assert np.isnan(product.sigma0[~echo]).all()
    assert np.array_equal(product.quality_flag == 0, echo)


def test_paper_model_lands_behind_and_reads_below_the_full_one(uniform):
    full, paper = (hy2jax.process(uniform, model=model) for model in ("full", "paper"))
    assert 5600 < distance(full, paper).min() < distance(full, paper).max() < 8300
    loss = decibels(full.sigma0 / paper.sigma0)
    assert 0.65 < np.nanmin(loss) < np.nanmax(loss) < 2.1


def test_real_ssmi_lands_on_its_producers_geolocation():
    files = [shared(f"reference/ssmi{name}") for name in ("_l1a.nc", ".toml", "_corrections.toml")]
    product = hy2jax.process(*files)
    assert np.median(distance(product, xr.load_dataset(shared("reference/ssmi_truth.nc")))) < 60
    assert not product.quality_flag.any()
    assert np.array_equal(product.signal, xr.load_dataset(files[0]).signal)


def test_noisy_fixes_without_velocity_and_with_one_zero(uniform):
    uniform["position"] += np.random.default_rng(1).normal(0, 5, uniform.position.shape)
    uniform["position"][5] = 0
    miss = distance(hy2jax.process(uniform), xr.load_dataset(DATA / "uniform_truth.nc"))
    assert np.isfinite(miss).all()
    assert np.quantile(miss, 0.99) < 10
