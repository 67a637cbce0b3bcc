"""The banded algebra of an attitude history, against dense matrices and textbook formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, stats
from support import at

import hy2jax
from hy2jax.fit.history.banded import Elimination, Equations, learnt
from hy2jax.fit.history.knots import knots_over
from hy2jax.fit.history.wander import Wander


def equations_of(knots, rng, truth, noise=0.01):
    """Each angle and an unknown offset are seen at random times between knots. Returns the dense problem too."""
    count = 3 * len(knots)
    knot, share, axis = (
        rng.integers(len(knots) - 1, size=4 * count),
        rng.random(4 * count),
        rng.integers(3, size=4 * count),
    )
    by_history = np.zeros((len(knot), count))
    for ahead, weight in ((0, 1 - share), (3, share)):
        by_history[np.arange(len(knot)), 3 * knot + axis + ahead] = weight / noise
    by_rest = np.column_stack([axis == 0, rng.normal(size=len(knot))]) * 0.1 / noise
    seen = by_history @ truth + rng.normal(size=len(knot))
    point = rng.normal(0, 0.01, count)
    left, hessian = seen - by_history @ point, by_history.T @ by_history
    band = np.array([np.pad(hessian.diagonal(n), (0, n)) for n in range(7)])
    parts = left @ by_rest, by_rest.T @ by_rest + np.eye(2), left @ by_history, by_history.T @ by_rest, band
    return Equations(knots, point, *parts), by_rest, by_history, seen


@given(st.integers(0, 10_000))
def test_the_elimination_is_the_dense_posterior_and_its_odds_are_those_of_two_normal_distributions(seed):
    rng = np.random.default_rng(seed)
    knots = knots_over("test", at([[0, rng.uniform(100, 900)], [9000, 9300]]), 60)
    wander = Wander(np.log([*rng.uniform(0.005, 0.1, 3), *rng.uniform(20, 900, 2)]))
    equations, by_rest, by_history, seen = equations_of(knots, rng, rng.normal(0, 0.02, 3 * len(knots)))
    found, root = Elimination(equations, wander), wander.innovations(knots).toarray()
    whole = np.hstack([by_rest, by_history])
    hessian = whole.T @ whole + linalg.block_diag(np.eye(2), root.T @ root)
    best, step = np.linalg.solve(hessian, seen @ whole), np.linalg.solve(found.hessian, found.score)
    np.testing.assert_allclose(np.r_[step, found.after(step)], best, atol=1e-8)
    np.testing.assert_allclose(found.variances(), np.diag(np.linalg.inv(hessian[2:, 2:])), 1e-7)
    plain, effect = np.eye(len(seen)) + by_rest @ by_rest.T, by_history @ np.linalg.inv(root)
    odds = [stats.multivariate_normal(cov=own).logpdf(seen) for own in (plain + effect @ effect.T, plain)]
    assert found.log_odds == pytest.approx(odds[0] - odds[1], abs=1e-5)
    shape = rng.normal(size=len(root))
    weight = np.linalg.solve(plain + effect @ effect.T, column := by_history @ shape)
    assert found.slope(shape) == pytest.approx(
        (weight @ seen / (weight @ column), (weight @ column) ** -0.5), 1e-5, 1e-8
    )


def test_the_prior_is_a_stationary_autoregression_that_starts_anew_after_a_gap():
    knots = knots_over("test", at([[0, 600], [9000, 9300]]), 60)
    root = Wander(np.log([0.03, 0.02, 0.01, 300, 50])).innovations(knots).toarray()
    pitch, first_run = np.linalg.inv(root.T @ root)[1::3, 1::3], np.flatnonzero(knots.place == 0)[1]
    response = signal.lfilter([1], np.poly(np.exp([-60 / 300, -60 / 50])), np.eye(1, 400)[0])
    correlation = np.correlate(response, response, "full")[399:] / (response @ response)
    np.testing.assert_allclose(pitch[:first_run, :first_run], 0.02**2 * linalg.toeplitz(correlation[:first_run]), 1e-6)
    assert not pitch[:first_run, first_run:].round(12).any()
    assert knots.history(np.zeros((len(knots), 3))).bridged.tolist() == (knots.place[1:] > 0).tolist()


def test_sizes_are_learnt_and_a_jump_stays_sharp():
    knots, rng = knots_over("test", at([[0, 12_000]]), 60), np.random.default_rng(0)
    time = np.arange(len(knots))
    truth = np.column_stack([0.03 * np.sin(time / 5) + 0.08 * (time > 100), 0.01 * np.cos(time / 7), 0 * time])
    equations = equations_of(knots, rng, truth.ravel(), 0.005)[0]
    found = learnt(equations, learnt(equations, Wander()).wander)
    angles = found.after(np.linalg.solve(found.hessian, found.score)).reshape(-1, 3)
    assert found.wander.sizes_deg[0] > 2 * found.wander.sizes_deg[1] > 10 * found.wander.sizes_deg[2]
    assert np.diff(angles[:, 0])[100] == pytest.approx(np.diff(truth[:, 0])[100], abs=0.012)
    assert np.std(angles - truth, axis=0).max() < 0.003


def test_too_many_knots_and_odd_spacings_are_refused(uniform):
    with pytest.raises(hy2jax.InputError, match="at most 25,000"):
        knots_over("month", at([[0, 30 * 86_400]]), 60)
    for seconds in (0, 5, np.nan):
        with pytest.raises(hy2jax.InputError, match="from 10 to 86,400 seconds"):
            hy2jax.fit_pointing(uniform, attitude_history=seconds)
    with pytest.raises(hy2jax.InputError, match="neither 'auto'"):
        hy2jax.pointing_loss(uniform, free="auto")
