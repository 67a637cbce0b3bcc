"""A GPU's program, read as lowered for CUDA; its transfers, run on the CPU; and its discovery."""

import os
import re
import warnings

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import DATA

import hy2jax
from hy2jax.errors import Hy2jaxWarning
from hy2jax.execution import cards, parcel, runtime
from hy2jax.execution.runtime import Runtime, choose_runtime
from hy2jax.granule.rows import blocks
from hy2jax.level1b.kernels import level1b_rows, rows_of, shared_of


class LikeAGpu(Runtime):
    on_cpu = False


def first_block(rows, **options):
    ready = hy2jax.prepare(DATA / "coast_l1a.nc", **options)
    block = next(blocks(ready.bounds, rows))
    return shared_of(ready, hy2jax.land_map_for(ready)), rows_of(ready, block, ready.powers(block.pulses))


def loop_lengths(text):
    """The steps of each loop that counts up to a constant, and infinity for any other."""
    conditions = re.findall(r"stablehlo\.while.*?cond \{(.*?)\} do \{", text, re.DOTALL)
    assert len(conditions) == text.count("stablehlo.while")
    counted = r"\s*(%\w+) = stablehlo.constant dense<(\d+)>.*\n.*compare +LT, %\w+, \1,.*\n\s*stablehlo.return.*\s*"
    return [int(found[2]) if (found := re.fullmatch(counted, condition)) else np.inf for condition in conditions]


def test_loops_are_read_from_a_lowered_program():
    def loops(x):
        return jax.lax.while_loop(lambda y: y < 9, jax.numpy.exp, jax.lax.fori_loop(0, 17, lambda _, y: y * y, x))

    assert sorted(loop_lengths(jax.jit(loops).trace(1.0).lower(lowering_platforms=("cuda",)).as_text())) == [17, np.inf]


@pytest.mark.parametrize(("precision", "terrain"), [("float64", False), ("float32", True)])
def test_a_whole_block_for_cuda_has_no_long_loop_and_one_array_each_way(precision, terrain):
    gpu = LikeAGpu(choose_runtime("cpu:0").devices, precision, 16_384)
    options = {"surface": hills()} if terrain else {}
    shared, rows = first_block(gpu.rows, **options)
    with gpu.scope():
        sent = parcel.pack(rows, 1)
        traced = gpu.over_rows(level1b_rows, model="full").program.trace(gpu.replicate(shared), sent)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert np.prod(loop_lengths(text)) <= 16  # as if they were all nested
    assert not re.search(r"stablehlo\.(scatter|sort|custom_call @(?!Sharding))|callback", text)
    assert len(jax.tree.leaves(sent)) == len(jax.tree.leaves(traced.out_info)) == 1


def hills():
    latitude, longitude = np.arange(-20.0, 40), np.arange(90.0, 150)
    height = 500 + 400 * np.outer(np.sin(latitude), np.cos(longitude))
    return xr.Dataset(
        {"height": (("latitude", "longitude"), height, {"units": "m"})}, {"latitude": latitude, "longitude": longitude}
    )


@pytest.mark.slow
def test_a_block_sent_as_one_array_gives_the_cpus_level_1b():
    cpu = choose_runtime("cpu:0")
    shared, rows = first_block(cpu.rows)
    with cpu.scope():
        plain, sent = (
            own.over_rows(level1b_rows, model="full")(own.replicate(shared), rows)
            for own in (cpu, LikeAGpu(cpu.devices, cpu.precision, cpu.rows))
        )
    assert plain.keys() == sent.keys()
    for name, values in plain.items():
        assert sent[name].dtype == values.dtype
        np.testing.assert_allclose(sent[name], values, rtol=1e-6, atol=3e-4 if "land" in name else 0, err_msg=name)


_TYPES = st.sampled_from(["?", "i1", "u2", "i4", "f4", "f8"])
_SHAPES = st.sampled_from([(2,), (6, 3), (2, 0), (2, 5, 3)])


@settings(max_examples=12)
@given(st.lists(arrays.arrays(_TYPES, _SHAPES), min_size=1, max_size=4))
def test_any_arrays_cross_and_return_bit_for_bit(leaves):
    with jax.enable_x64(True):
        for back in (
            parcel.unpack(parcel.pack(leaves, 2)),
            parcel.unpack(jax.device_get(jax.jit(parcel.between_parcels(lambda _, x: x))(0, parcel.pack(leaves, 1)))),
        ):
            assert [(x.shape, x.dtype, x.tobytes()) for x in back] == [(x.shape, x.dtype, x.tobytes()) for x in leaves]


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
