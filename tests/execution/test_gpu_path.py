"""A GPU's blocks, run on the CPU; and its discovery. experiments/a100.py compiles its programs."""

import os
import warnings

import jax
import pytest
import xarray as xr
from support import DATA

import hy2jax
from hy2jax.errors import Hy2jaxWarning
from hy2jax.execution import cards, runtime
from hy2jax.execution.runtime import Runtime, choose_runtime


@pytest.mark.slow
def test_whole_blocks_give_the_cpus_level_1b_and_the_cpus_simulation(monkeypatch):
    def results():
        simulated = hy2jax.simulate(duration_s=5, scene=-15.0, speckle=False)
        return hy2jax.process(DATA / "coast_l1a.nc"), simulated.slice_power

    in_steps = results()
    monkeypatch.setattr(Runtime, "on_cpu", False)
    whole = results()
    for name in in_steps[0].variables:
        within = {"rtol": 1e-6, "atol": 3e-4 if "land" in name else 0}
        xr.testing.assert_allclose(whole[0][name].variable, in_steps[0][name].variable, **within)
    xr.testing.assert_allclose(whole[1], in_steps[1], rtol=1e-6, atol=0)


@pytest.fixture
def idle_card(tmp_path, monkeypatch):
    """A driver that lists a card, on a machine where JAX has none."""
    if jax.default_backend() != "cpu":
        pytest.skip("JAX has a real accelerator here")
    tool = tmp_path / "nvidia-smi"
    tool.write_text("#!/bin/sh\necho 'GPU 0: NVIDIA T4 (UUID: GPU-1)'\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(cards, "distributions", list)
    monkeypatch.setattr(cards, "installed_cards", cards.installed_cards.__wrapped__)
    monkeypatch.setattr(runtime, "_mention_idle_card", runtime._mention_idle_card.__wrapped__)
    platforms = jax.config.jax_platforms
    jax.config.update("jax_platforms", None)
    yield
    jax.config.update("jax_platforms", platforms)


def test_a_card_that_jax_cannot_use_is_named(idle_card):
    with pytest.warns(Hy2jaxWarning, match=r"using the CPU: this machine has NVIDIA T4.*cuda12"):
        assert choose_runtime().on_cpu
    with pytest.raises(hy2jax.InputError, match="has NVIDIA T4, but this build of JAX has no CUDA support"):
        choose_runtime("gpu")


def test_a_card_is_not_mentioned_to_one_who_chose_the_cpu(idle_card, monkeypatch):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        choose_runtime("cpu")
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
        choose_runtime()
    assert not caught


def test_cards_are_counted_by_jax_and_named_as_the_user_lists_them(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, 5,7")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert cards.usable_cards() == []
    monkeypatch.setattr(cards, "_ASK", "print(2)")
    assert cards.usable_cards() == ["3", "5"]
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert cards.usable_cards() == ["0", "1"]
    monkeypatch.setattr(cards, "_ASK", "raise RuntimeError('the driver is too old')")
    with pytest.raises(hy2jax.InputError, match="the driver is too old"):
        cards.usable_cards()
