"""Derivatives against finite differences, and the sensitivity study that is built on them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pymap3d
import pytest
from support import DATA, decibels, distance, points

import hy2jax
from hy2jax.model import backscatter, ground_ellipse, land_fraction, locate
from hy2jax.model.corrections import keys
from hy2jax.model.labels import select

GEODETIC = replace(hy2jax.load_instrument("HY-2C"), nadir="geodetic")
STEERED = DATA / "steered_l1a.nc", GEODETIC, DATA / "steered_corrections.toml"


def observables(ready, model="full"):
    land = hy2jax.land_map_for(ready)

    def one_pulse(instrument, corrections, pulse, powers):
        cell = locate(instrument, corrections, ready.track, pulse, model)
        result = backscatter(instrument, corrections, ready.track, ready.receiver, pulse, powers, model, cell)
        fraction = land_fraction(land, ground_ellipse(instrument, cell, pulse))
        geometry = [cell.latitude, cell.longitude, cell.incidence, cell.azimuth, cell.slant_range / 1e6]
        return jnp.where(result.valid, jnp.stack([*geometry, jnp.log(abs(result.sigma0)), result.kp, fraction]), 0)

    return jax.vmap(one_pulse, (None, None, 0, 0))


@pytest.mark.parametrize("model", ["full", pytest.param("paper", marks=pytest.mark.slow)])
def test_every_gradient_agrees_with_finite_differences(x64, model):
    ready = hy2jax.prepare(*STEERED)
    index = np.flatnonzero(ready.usable)[::9]
    batch, weights = (ready.pulses(index), ready.powers(index)), np.random.default_rng(0).normal(size=(len(index), 8))
    weights[:, -1] *= 1e-3  # the mask's bilinear cells have kinks
    function = observables(ready, model)
    loss = jax.jit(jax.value_and_grad(lambda values: jnp.sum(weights * function(*values, *batch))))
    leaves, structure = jax.tree.flatten(
        jax.tree.map(lambda leaf: np.array(leaf, float), (ready.instrument, ready.corrections))
    )
    # JAX computes in the background and may share the leaves' memory, so wait for it before they are changed.
    gradients = jax.device_get(jax.tree.leaves(loss(jax.tree.unflatten(structure, leaves))[1]))
    assert sum(leaf.size for leaf in leaves) >= 48
    for leaf, gradient in zip(leaves, gradients, strict=True):
        for element in np.ndindex(leaf.shape):
            value = leaf[element].copy()
            step, ends = 1e-7 * abs(value) if abs(value) > 100 or 0 < abs(value) < 0.01 else 1e-6, []
            for sign in (1, -1):
                leaf[element] = value + sign * step
                ends.append(float(loss(jax.tree.unflatten(structure, [item.copy() for item in leaves]))[0]))
            leaf[element] = value
            assert float(gradient[element]) * step == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4, abs=2e-11)


@pytest.mark.slow
def test_bad_pulses_add_nothing_to_a_gradient(x64, uniform):
    uniform["slice_power"][3] = np.nan
    uniform["antenna_azimuth"][5] = np.nan
    uniform["beam"][8] = 99
    uniform["platform_roll"][150:200] = 75  # the second frame looks past the limb
    uniform["platform_pitch"][300:350] = 180  # and the third looks up
    ready = hy2jax.prepare(uniform)
    function = observables(ready)
    gradient = jax.jit(jax.grad(lambda corrections, *batch: function(ready.instrument, corrections, *batch).sum()))
    good = np.flatnonzero(hy2jax.process(uniform).quality_flag[:400] == 0)
    assert 150 < len(good) < 280
    every = np.r_[good, np.setdiff1d(np.arange(400), good), np.zeros(0, int)]
    every = every[uniform.pulse_type.values[every] == 0]
    with_bad = gradient(ready.corrections, ready.pulses(every), ready.powers(every))
    padded = np.resize(good, len(every))  # the same shape, so that it compiles once
    alone = gradient(
        ready.corrections, ready.pulses(padded)._replace(valid=np.arange(len(every)) < len(good)), ready.powers(padded)
    )
    assert abs(alone.roll_deg) > 0
    jax.tree.map(lambda first, second: np.testing.assert_allclose(first, second, rtol=1e-9), with_bad, alone)


@pytest.fixture(scope="module")
def study():
    return hy2jax.sensitivity(
        *STEERED, uncertainty={"roll_deg": 0.02, "look_deg": [0.01, 0.03], "gain_db": 0.01, "time_s": 0.05}
    )


@pytest.mark.slow
def test_jacobians_match_finite_differences_of_process(study):
    ready = hy2jax.prepare(*STEERED)
    assert {"roll_deg", "look_deg[0]", "rotary_sin_db[1]", "frequency_hz", "reference_range_m[1]"} < set(
        study.parameter.values
    )
    # Harmonics that are all but zero, so that every run of `process` has the same compiled code.
    waves = dict.fromkeys(keys("pointing", shape="harmonics"), np.full(2, 1e-12))
    ready = replace(ready, corrections=replace(ready.corrections, **waves, slice_gain_db=np.zeros(8)))
    # The derivative by `agc_slope` holds the scene's noise, which `process` does not; it is tested on a bright scene.
    for label in sorted(set(study.parameter.values) - {"drift_db_per_day", "agc_slope"}):
        chosen = select([label], ready.instrument, ready.corrections)
        value = abs(chosen.values(ready.instrument, ready.corrections)[0])
        value += chosen.nominal(ready.instrument)[0] * (chosen.keys[0] in keys("radar"))
        step = 1e-5 * value if value > 10 or label == "pulse_width_s" else 1e-4
        step = 1e-6 if label.startswith("sigma0_offset") else step  # the darkest sigma0 here is 0.001
        high, low = (
            hy2jax.process(STEERED[0], *chosen.shifted(ready.instrument, ready.corrections, np.array([sign * step])))
            for sign in (1, -1)
        )
        own, same = study.sel(parameter=label), (high.first_slice == low.first_slice).values
        np.testing.assert_allclose(
            own.sigma0_db_jacobian[same] * step,
            decibels(high.sigma0 / low.sigma0)[same] / 2,
            rtol=2e-3,
            atol=1e-9,
            err_msg=label,
        )
        east, north, _ = pymap3d.ecef2enuv(
            *(points(high) - points(low)).T / 2, own.latitude.values, own.longitude.values
        )
        np.testing.assert_allclose(
            [own.east_jacobian * step, own.north_jacobian * step], [east, north], rtol=1e-3, atol=1e-3, err_msg=label
        )


@pytest.mark.slow
def test_the_linear_budget_is_that_of_a_monte_carlo_run(study):
    ready, tolerance = hy2jax.prepare(*STEERED), study.tolerance.values
    chosen = select(study.parameter.values[tolerance > 0].tolist(), ready.instrument, ready.corrections)
    nominal, rng = hy2jax.process(*STEERED), np.random.default_rng(3)
    draws = rng.standard_normal((80, len(chosen)))
    draws = draws @ np.linalg.inv(np.linalg.cholesky(draws.T @ draws / len(draws))).T  # exactly the stated covariance
    runs = [
        hy2jax.process(
            STEERED[0], *chosen.shifted(ready.instrument, ready.corrections, draw * tolerance[tolerance > 0])
        )
        for draw in draws
    ]
    assert np.sqrt(np.nanmean([decibels(run.sigma0 / nominal.sigma0) ** 2 for run in runs])) == pytest.approx(
        float(study.total_sigma0_uncertainty_db), rel=0.1
    )
    assert np.sqrt(np.mean([distance(run, nominal) ** 2 for run in runs])) == pytest.approx(
        float(study.total_position_uncertainty), rel=0.01
    )


def test_process_adds_the_uncertainty_of_a_covariance_with_its_correlation(uniform):
    """Yaw and a common azimuth offset do the same thing, so opposite errors in them cancel."""
    labels, opposite = ["yaw_deg", "azimuth_deg[0]", "gain_db[1]"], [[0.01, -0.01, 0], [-0.01, 0.01, 0], [0, 0, 0.01]]
    product = hy2jax.process(uniform, uncertainty={"covariance": {"parameters": labels, "matrix": opposite}})
    inner, outer = (product.isel(pulse=(product.beam == beam) & (product.quality_flag == 0)) for beam in (0, 1))
    assert inner.position_uncertainty.max() < 1
    np.testing.assert_allclose(
        outer.position_uncertainty, np.radians(0.1) * outer.slant_range * np.sin(np.radians(40.7)), rtol=0.01
    )
    np.testing.assert_allclose(outer.sigma0_uncertainty_db, 0.2, atol=0.002)


@pytest.mark.slow
def test_a_sweep_of_two_parameters(tmp_path, uniform):
    swept = hy2jax.sweep(uniform, {"look_deg": [-0.2, 0, 0.2], "gain_db[1]": [0, 0.5]})
    np.testing.assert_allclose(swept.sigma0_change_db.sel(look_deg=0), [[0, 0], [0, -1]], atol=1e-9)
    moved = distance(hy2jax.process(uniform, corrections={"look_deg": [0.2, 0.2]}), hy2jax.process(uniform))
    assert swept.position_rms_change_m.sel(look_deg=0.2, beam="inner")[0] == pytest.approx(
        np.sqrt(np.mean(moved[::2] ** 2)), rel=0.01
    )
    assert len(hy2jax.plot(swept, tmp_path / "sweep.png").axes) == 12


@pytest.mark.slow
def test_a_study_is_drawn(tmp_path, study):
    ranking = hy2jax.plot(study, tmp_path / "study.png").axes[3]
    assert ranking.get_yticklabels()[-1].get_text().startswith("look_deg[1]")
