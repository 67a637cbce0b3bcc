"""Whitening and the tests for patterns, against dense algebra and known distributions."""

import jax.numpy as jnp
import numpy as np
import pytest

from hy2jax.fit.residuals import Common, Patches, Residuals
from hy2jax.fit.sample import Sample
from hy2jax.fit.verdict.patterns import Misfit, curves_of
from hy2jax.model import Pulse


def test_whitening_is_that_of_the_dense_covariance(x64):
    rng = np.random.default_rng(0)
    rows, effects, scale = rng.normal(size=(30, 3)), rng.normal(size=(2, 30)), rng.uniform(0.5, 2, 30)
    pulses, roots = rng.permutation(30).reshape(6, 5), np.tril(rng.normal(size=(6, 5, 5))) + 3 * np.eye(5)
    group, covariance = np.zeros(30, int), np.zeros((30, 30))
    for number, (own, root) in enumerate(zip(pulses, roots, strict=True)):
        group[own] = number // 2
        covariance[np.ix_(own, own)] = np.linalg.inv(root.T @ root) / np.outer(scale[own], scale[own])
    covariance += (effects.T @ effects) * (group[:, None] == group)
    patches, common = Patches(pulses, np.ones((6, 5), bool), roots), [Common(effect, group) for effect in effects]
    residuals = Residuals(rows[:, 0], scale, group, common=common, patches=patches)
    white = residuals.whitened(rows)
    np.testing.assert_allclose(white.T @ white, rows.T @ np.linalg.solve(covariance, rows), atol=1e-9)
    np.testing.assert_allclose(residuals.whitened_in_jax(jnp.asarray(rows[:, 0])), white[:, 0], atol=1e-12)


def azimuth_curve(seed, amplitude):
    """Errors that 300 regions each share, which a test that counted pulses would take for a pattern."""
    rng = np.random.default_rng(seed)
    region = rng.integers(0, 300, 20_000)
    azimuth = rng.uniform(0, 2 * np.pi, 300)[region]
    value = rng.normal(size=300)[region] + rng.normal(size=len(region)) + amplitude * np.sin(3 * azimuth)
    sample = Sample(Pulse(region, 0, 0 * region, azimuth, 0), None, {"time": region, "orbit_angle": 0 * azimuth})
    return curves_of(Misfit("", "m", value, 1 + 0 * value, region, 0.1, ("antenna azimuth",)), sample, 0)[0]


def test_the_chance_of_a_pattern_is_uniform_when_there_is_none():
    chances = np.array([azimuth_curve(seed, 0).chance for seed in range(200)])
    assert np.mean(chances < 0.1) == pytest.approx(0.1, abs=0.06)
    assert np.mean(chances < 0.5) == pytest.approx(0.5, abs=0.1)


def test_a_pattern_is_found_and_sized():
    curves = [azimuth_curve(seed, 2) for seed in range(10)]
    assert all(curve.has_pattern for curve in curves)
    assert np.mean([curve.excess for curve in curves]) == pytest.approx(
        2 / np.sqrt(2) * np.sinc(3 / 12), rel=0.05
    )  # as means over 30° leave it
