"""Precision, block size, compilation, several devices, and lowering for CUDA."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import DATA, decibels, distance

import hy2jax
from hy2jax.execution.pool import worker_environments
from hy2jax.granule.rows import blocks
from hy2jax.level1b.kernels import level1b_rows, rows_of, shared_of
from hy2jax.model import backscatter, locate, map_rows


def test_float32_stays_within_10_m_and_a_hundredth_of_a_decibel_around_an_orbit(uniform):
    double, single = (hy2jax.process(uniform, precision=precision) for precision in ("float64", "float32"))
    assert 0.01 < distance(double, single).max() < 10
    comparable = (double.first_slice == single.first_slice) & (double.snr > 1)
    assert comparable.mean() > 0.6
    assert np.abs(decibels(single.sigma0 / double.sigma0)[comparable]).max() < 0.01
    assert single.latitude.dtype == np.float64


def test_the_callers_64_bit_mode_makes_no_difference(uniform):
    with jax.enable_x64(True):
        inside = hy2jax.process(uniform)
    xr.testing.assert_equal(inside, hy2jax.process(uniform))
    assert jnp.ones(1).dtype == np.float32


def test_results_do_not_depend_on_the_block_size(steady, steady_product):
    small, land = hy2jax.process(steady, block_size=1000), "centroid_land_fraction"
    xr.testing.assert_allclose(small.drop_vars(land), steady_product.drop_vars(land), rtol=1e-6, atol=0)
    # The map is sampled in float32, where one rounding is some metres of coast.
    np.testing.assert_allclose(small[land], steady_product[land], atol=3e-4)


@pytest.mark.filterwarnings("ignore:.*located and flagged")
@pytest.mark.slow
def test_thirty_lengths_need_no_new_compilation(steady, steady_product, caplog):
    hy2jax.process(steady)
    with jax.log_compiles():
        for length in [0, 1, 2, 3, 63, 64, 65, *np.geomspace(96, 18_000, 23).astype(int)]:
            product = hy2jax.process(steady.isel(pulse=slice(length)))
            assert product.sizes["pulse"] == length
            assert length < 2 or distance(product, steady_product.isel(pulse=slice(length))).max() < 0.01
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
    assert caplog.records  # which shows that a compilation would have been seen


@pytest.mark.slow
def test_rows_give_what_single_pulses_give(x64):
    ready = hy2jax.prepare(DATA / "steered_l1a.nc", "HY-2C", DATA / "steered_corrections.toml")
    rows, index = ready.rows()
    model = ready.instrument, ready.corrections, ready.track
    quick = jax.jit(lambda rows: map_rows(lambda cell, _: cell.point.stacked(), *model, rows))(rows)
    plain = jax.jit(jax.vmap(lambda pulse: locate(*model, pulse).point.stacked()))(ready.pulses())
    np.testing.assert_allclose(quick, plain[index], atol=0.005, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_forward_and_gradient_export_for_cuda_without_the_cpus_tricks(uniform, double):
    ready = hy2jax.prepare(uniform)
    block = next(blocks(ready.bounds, 128))
    shared, rows = (
        shared_of(ready, hy2jax.land_map_for(ready)),
        rows_of(ready, block, ready.powers(block.pulses)),
    )

    def loss(corrections, shared, rows):
        model = shared.instrument, corrections, shared.track

        def sigma0(cell, pulse, powers):
            return backscatter(*model, shared.receiver, pulse, powers, cell=cell).sigma0

        return map_rows(sigma0, *model, rows.pulses, rows.powers).sum()

    with jax.enable_x64(double):
        forward = jax.export.export(jax.jit(lambda *given: level1b_rows(*given, "full")), platforms=["cuda"])(
            shared, rows
        )
        gradient = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(shared.corrections, shared, rows)
    for exported in (forward, gradient):
        text = exported.mlir_module()
        assert exported.platforms == ("cuda",)
        assert "stablehlo.sine" in text
        assert "stablehlo.optimization_barrier" not in text
        assert "callback" not in text
        assert ("xf64>" in text) == double


@pytest.mark.slow
def test_four_virtual_devices_give_the_single_devices_result(tmp_path, steady, steady_product):
    """Each device compiles for itself, so this asks for little. test_check_device.py compares all, on two."""
    steady.to_netcdf(tmp_path / "in.nc")
    script = (
        "import sys, hy2jax\n"
        "from hy2jax.execution.runtime import choose_runtime\n"
        "assert len(choose_runtime().devices) == 4\n"
        "hy2jax.process_file(*sys.argv[1:3], variables='latitude,longitude', block_size=4096)\n"
    )
    files = [tmp_path / name for name in ("in.nc", "out.nc")]
    subprocess.run([sys.executable, "-c", script, *files], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})
    assert distance(xr.load_dataset(files[1]), steady_product).max() < 1e-6


@pytest.mark.slow
def test_workers_have_their_environment_before_the_users_script_and_the_caller_keeps_its_own(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import os\n"
        "AT_IMPORT = os.environ.get('CUDA_VISIBLE_DEVICES')\n"
        "import sys, time, distributed, jax\n"
        "from hy2jax.execution import pool\n"
        "def job(_):\n"
        "    time.sleep(0.2)\n"
        "    return sys.modules['__main__'].AT_IMPORT, os.environ['CUDA_VISIBLE_DEVICES']\n"
        "if __name__ == '__main__':\n"
        "    pool.usable_cards, before = lambda: ['3', '5'], dict(os.environ)\n"
        "    outcomes = pool.run_each(job, range(8), 'abcdefgh', workers=2, device='gpu')\n"
        "    print(sorted({outcome.result for outcome in outcomes}))\n"
        "    print([name for name in os.environ if os.environ[name] != before.get(name) and 'DASK' not in name])\n"
    )
    said = subprocess.run([sys.executable, script], check=True, stdout=subprocess.PIPE, text=True).stdout
    assert said.splitlines() == ["[('3', '3'), ('5', '5')]", "[]"]


def test_each_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr("hy2jax.execution.pool.usable_cards", lambda: ["3", "5"])
    assert [own["CUDA_VISIBLE_DEVICES"] for own in worker_environments(2, "gpu")] == ["3", "5"]
    with pytest.raises(hy2jax.InputError, match="need a GPU each"):
        worker_environments(3, "gpu")


def test_a_missing_device_is_named(uniform):
    with pytest.raises(hy2jax.InputError, match="there is no 'cpu:99' here"):
        hy2jax.process(uniform, device="cpu:99")
