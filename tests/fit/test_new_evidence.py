"""The manual's example of a kind of evidence, whose fit is linear and can be solved by hand."""

import importlib
import sys
from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from support import blocks, measured, scanner

import hy2jax
from hy2jax.fit.evidence import KINDS

PULSES, DEVIATION, SURVEYED, PRIOR = 600, 0.5, 0.1, 1.0


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evidence")
    (folder / "surveyed_look.py").write_text(blocks("docs/contributing.md", "py")[0])
    sys.path.append(str(folder))
    yield importlib.import_module("surveyed_look")
    sys.path.remove(str(folder))


@pytest.fixture
def inputs(example, tmp_path, monkeypatch):
    for kind in list(KINDS):
        monkeypatch.delitem(KINDS, kind)
    monkeypatch.setitem(KINDS, "survey", example.EVIDENCE)
    seconds = np.arange(PULSES) * 0.2
    return measured(seconds, seconds * 95 % 360), scanner(tmp_path)


def by_hand(shared=0.0, count=PULSES):
    """The posterior's mean and deviation, for a mean of equal measurements that also share one error."""
    variance = DEVIATION**2 / count + shared**2
    return SURVEYED * PRIOR**2 / (PRIOR**2 + variance), (1 / PRIOR**2 + 1 / variance) ** -0.5


QUIET = pytest.mark.filterwarnings("ignore:.*survey-only")


@QUIET
@pytest.mark.parametrize(
    "optimizer", ["gauss-newton", "lbfgs", "adam", optax.adam(1e-4), optax.sgd(30.0), optax.adabelief(0.01)]
)
def test_every_solver_finds_the_posterior_whatever_its_learning_rate(inputs, optimizer):
    fit, (mean, deviation) = hy2jax.fit_pointing(*inputs, free="look_deg", optimizer=optimizer), by_hand()
    assert fit.converged
    assert fit.pulses == {"survey": PULSES}
    assert fit.values[0] == pytest.approx(mean, abs=(1e-6 if optimizer == "gauss-newton" else 0.4) * deviation)
    assert deviation < fit.deviations[0] < 1.1 * deviation  # with the few regions' share


@QUIET
def test_a_shared_error_is_in_the_covariance_and_in_the_loss(inputs, example, monkeypatch, x64):
    def observe(data, predicted):
        (plain,) = example.observe(data, predicted).outputs
        return example.Observed([plain._replace(shared_errors={"datum": 0.3 * predicted.valid})])

    monkeypatch.setitem(KINDS, "shared survey", replace(KINDS.pop("survey"), observe=observe))
    fit, (mean, deviation) = hy2jax.fit_pointing(*inputs, free="look_deg"), by_hand(0.3)
    assert (fit.values[0], fit.deviations[0]) == pytest.approx((mean, deviation), rel=1e-3)
    whole = hy2jax.pointing_loss(*inputs, free="look_deg")
    loss = jax.jit(lambda look: whole(hy2jax.Corrections(look_deg=look)))
    assert float(loss(mean + 2 * deviation) - loss(mean)) == pytest.approx(2, rel=1e-4)


@QUIET
def test_a_window_of_an_orbit_is_an_orbits_period(inputs):
    period = 2 * np.pi * np.sqrt(7_350_000.0**3 / 3.986004418e14)
    starts = [0, period - 100, period + 20, 2 * period - 100]
    seconds = np.arange(400) * 0.2
    granules = [measured(start + seconds, seconds * 95 % 360) for start in starts]
    fit = hy2jax.fit_pointing(granules, inputs[1], free="look_deg", window="orbit")
    assert [window.pulses["survey"] for window in fit.windows] == [800, 800]
    assert (fit.windows[1].span[0] - fit.span[0]) / np.timedelta64(1, "s") == pytest.approx(period + 20, abs=0.01)
