"""Whitening, the jackknife and the tests for patterns, against dense algebra, refits and known distributions."""

import jax
import numpy as np
import pytest

from hy2jax.fit.evidence.base import Series
from hy2jax.fit.evidence.patches import slots_of
from hy2jax.fit.residuals import GroupError, Observations, weighted, whitened_residuals
from hy2jax.fit.sample import Sample
from hy2jax.fit.verdict.covariance import covariance_of, jackknife_shifts
from hy2jax.fit.verdict.normal import NormalEquations
from hy2jax.fit.verdict.patterns import curves_of
from hy2jax.model import Pulse


def test_whitening_is_that_of_the_dense_covariance(x64):
    rng = np.random.default_rng(0)
    rows, effects, scale = rng.normal(size=(30, 3)), rng.normal(size=(2, 30)), rng.uniform(0.5, 2, 30)
    patch, roots = rng.permutation(30) % 6, np.tril(rng.normal(size=(6, 5, 5))) + 3 * np.eye(5)
    pulses, present, slot, _ = slots_of(patch, 5)
    covariance = (effects.T @ effects) * (patch[:, None] // 2 == patch // 2)
    for own, root in zip(pulses[:6], roots, strict=True):
        covariance[np.ix_(own, own)] += np.linalg.inv(root.T @ root) / np.outer(scale[own], scale[own])
    patches = slots_of(patch, 5)._make([pulses[:6], present[:6], slot, roots])
    observations = Observations(
        rows[:, 0], scale, {}, [GroupError(e, patch // 2) for e in effects], patches, np.ones((30, 1))
    )
    white = np.column_stack(
        jax.jit(lambda given: whitened_residuals(weighted(given), np.zeros((30, 1)), rows[:, 1:]))(observations)
    )
    np.testing.assert_allclose(white.T @ white, rows.T @ np.linalg.solve(covariance, rows), atol=1e-9)


def straight_lines(seed, shared):
    """A line through 40 regions of 25 points, whose errors are stated as 1, and which share one of size `shared`."""
    rng = np.random.default_rng(seed)
    design = np.stack([np.ones((40, 25)), rng.normal(size=(40, 25)) + rng.normal(size=(40, 1))], axis=2) * 100
    data = design @ [0.3, -0.2] + rng.normal(size=(40, 25)) + shared * rng.normal(size=(40, 1))

    def refit(regions):
        return np.linalg.lstsq(design[regions].reshape(-1, 2), data[regions].ravel())[0]

    best = refit(np.arange(40))
    scores, information = np.einsum("gpi,gp->gi", design, data - design @ best), design.swapaxes(1, 2) @ design
    return NormalEquations(np.full(40, "line"), scores, information, best, 2), refit


def test_the_jackknife_gives_the_shifts_of_real_refits():
    normal, refit = straight_lines(0, 2.0)
    refits = [refit(np.delete(np.arange(40), region)) - normal.x_scaled for region in range(40)]
    np.testing.assert_allclose(jackknife_shifts(normal), refits, rtol=1e-5)


@pytest.mark.parametrize("shared", [0.0, 2.0])
def test_the_covariance_is_the_scatter_of_repeated_fits_even_with_errors_that_it_is_not_told_of(shared):
    fits = [straight_lines(seed, shared)[0] for seed in range(300)]
    stated = np.sqrt(np.mean([np.diag(covariance_of(normal)) for normal in fits], axis=0))
    assert stated == pytest.approx(np.std([normal.x_scaled for normal in fits], axis=0), rel=0.2)


def azimuth_curve(seed, amplitude):
    """Errors that 300 regions each share, which a test that counted pulses would take for a pattern."""
    rng = np.random.default_rng(seed)
    region = rng.integers(0, 300, 20_000)
    azimuth = rng.uniform(0, 2 * np.pi, 300)[region]
    value = rng.normal(size=300)[region] + rng.normal(size=len(region)) + amplitude * np.sin(3 * azimuth)
    columns = {"time": region, "orbit_angle": 0 * azimuth, "region": region}
    sample = Sample(Pulse(region, 0, 0 * region, azimuth, 0), None, columns)
    return curves_of(Series("", "m", value, 1 + 0 * value, 0.1, ("antenna azimuth",)), sample, 0)[0]


def test_the_chance_of_a_pattern_is_uniform_when_there_is_none():
    chances = np.array([azimuth_curve(seed, 0).p_value for seed in range(200)])
    assert np.mean(chances < 0.1) == pytest.approx(0.1, abs=0.06)
    assert np.mean(chances < 0.5) == pytest.approx(0.5, abs=0.1)


def test_a_pattern_is_found_and_sized():
    curves = [azimuth_curve(seed, 2) for seed in range(10)]
    assert all(curve.has_pattern for curve in curves)
    assert np.mean([curve.excess for curve in curves]) == pytest.approx(
        2 / np.sqrt(2) * np.sinc(3 / 12), rel=0.05
    )  # as means over 30° leave it


@pytest.mark.parametrize("middle", [0, 180])
def test_the_bins_of_a_narrow_scan_follow_its_own_range(middle):
    rng = np.random.default_rng(0)
    degrees, region = rng.uniform(-25, 25, 20_000), rng.integers(0, 300, 20_000)
    value = rng.normal(size=20_000) + np.cos(np.radians(degrees) * 14.4)  # no mean on either side of the middle
    columns = {"time": region, "orbit_angle": 0 * degrees, "region": region}
    sample = Sample(Pulse(region, 0, 0 * region, np.radians(degrees + middle), 0), None, columns)
    (curve,) = curves_of(Series("", "m", value, 1 + 0 * value, 0.1, ("antenna azimuth",)), sample, 0)
    assert curve.has_pattern
    assert curve.x == pytest.approx(middle + np.linspace(-25, 25, 25)[1::2], abs=0.2)
