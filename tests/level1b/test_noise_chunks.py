"""The scene's noise is found on demand, and must not depend on how it is asked for."""

import pickle

import numpy as np
import pytest
from support import quiet_pass

import hy2jax
from hy2jax.level1b import noise


@pytest.fixture(scope="module")
def speckled():
    return quiet_pass(speckle=True)


def noise_of(powers):
    return np.array([powers.noise_factor, powers.noise_variance])


@pytest.mark.slow
@pytest.mark.parametrize("long", [False, True])
def test_any_way_of_asking_gives_the_same_noise(monkeypatch, speckled, long):
    monkeypatch.setattr(noise, "_CHUNK", 3000)
    whole = noise_of(hy2jax.prepare(speckled).powers())
    assert np.ptp(whole, axis=1).all()
    if long:
        monkeypatch.setattr(noise, "READ_WHOLE", 0)
    ready, rng = hy2jax.prepare(speckled), np.random.default_rng(0)
    runs = [slice(*np.sort(rng.integers(0, 20_000, 2))) for _ in range(8)]
    odd = [slice(2999, 3001), slice(5, 5), slice(None, None, -7), slice(-10, None), np.zeros(0, int)]
    for index in (*runs, *odd, rng.integers(-9000, 9000, (5, 40)), rng.random(whole.shape[1]) < 0.01):
        np.testing.assert_array_equal(noise_of(ready.powers(index)), whole[:, index])
    np.testing.assert_array_equal(noise_of(pickle.loads(pickle.dumps(ready)).powers()), whole)
