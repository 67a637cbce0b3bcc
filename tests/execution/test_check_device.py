"""`hy2jax check-device`, on virtual devices and on spoilt products."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr

from hy2jax import device_check as devices
from hy2jax.cli.check_device import check_device
from hy2jax.errors import Hy2jaxError
from hy2jax.execution.timing import timed


def on_two_virtual_devices(script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    return subprocess.run(
        [sys.executable, "-c", script], env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.slow
def test_two_virtual_devices_agree_with_one():
    report = on_two_virtual_devices(
        "import functools, typer, hy2jax.cli.check_device as own, hy2jax.device_check as check\n"
        "check._DURATION_S = 420  # two blocks\n"
        "check._BUDGET_DRAWS = 16_384\n"
        "check.fit_pointing = functools.partial(check.fit_pointing, method='echo')  # which compiles sooner\n"
        "typer.run(own.check_device)"
    )
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in report.splitlines() if line.startswith("| cpu")
    ]
    rows, fits = rows[:4], rows[4:]
    assert [row[:2] for row in rows] == [
        [name, kind] for name in ("cpu:0", "cpu:0,1") for kind in ("float64", "float32")
    ]
    assert all(row[-1] == "yes" and float(row[-3]) > 0 and float(row[-2]) > 0 for row in rows)
    assert [(row[0], row[-1]) for row in fits] == [("cpu:0", "yes"), ("cpu:0,1", "yes")]
    assert float(fits[1][1]) < 1e-6
    assert float(rows[2][2]) < 1e-6 < 0.1 < float(rows[3][2])
    assert "2 x cpu" in report
    budgets = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in report.splitlines() if line.startswith("| float")
    ]
    assert [(row[1], row[-1]) for row in budgets] == [("cpu:0", "yes")] * 2 + [("cpu:0,1", "yes")] * 2
    assert float(budgets[2][2]) < 1e-9 < float(budgets[3][2])


def test_two_devices_take_blocks_in_turn_and_get_what_they_share_once():
    script = """
import numpy as np
from hy2jax.execution.runtime import choose_runtime
runtime = choose_runtime()
kernel = runtime.compile(lambda factor, block: factor * block)
found = list(runtime.spread(lambda shared, block: (kernel(shared, block), shared), np.float32(2), np.arange(5.0)))
print([(float(value), value.device.id) for value, _ in found], len({id(shared) for _, shared in found}))
"""
    assert on_two_virtual_devices(script).strip() == "[(0.0, 0), (2.0, 1), (4.0, 0), (6.0, 1), (8.0, 0)] 2"


def test_the_hosts_time_leaves_out_that_of_compiled_programs():
    busy = jax.jit(lambda x: jax.lax.fori_loop(0, 3000, lambda _, y: 1 / (1 + y * y), x))
    values = np.ones(10_000, np.float32)

    def on_host():
        start = time.thread_time()
        while time.thread_time() < start + 0.1:
            pass

    def job():
        start = time.process_time()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(on_host)
        while time.process_time() < start + 0.4:
            busy(values).block_until_ready()

    job()
    assert 0.07 < timed(job).host < 0.2


def test_a_fit_that_differs_fails_the_check():
    checks = [devices.DeviceCheck({}, (), (devices.FitTrial("gpu:0", apart, 1.0),)) for apart in (0.01, 1.0, np.nan)]
    assert [check.agrees for check in checks] == [True, False, False]


@pytest.mark.parametrize(
    ("name", "value"), [("sigma0_p95_db", 1.02), ("position_sobol_total", 1.02), ("sigma0_rms_db", np.nan)]
)
def test_a_budget_that_differs_fails_the_check(name, value):
    names = ("sigma0_rms_db", "sigma0_p95_db", "position_rms_m", "sigma0_sobol_total", "position_sobol_total")
    right = xr.Dataset({own: ("beam", [1.0, 1.0]) for own in names})
    apart = [devices.budget_difference(own, right) for own in (right, right.assign({name: ("beam", [1.0, value])}))]
    checks = [devices.DeviceCheck({}, (), (), (devices.BudgetTrial("gpu:0", "float32", own, 1.0),)) for own in apart]
    assert [check.agrees for check in checks] == [True, False]


def product(**changed):
    values = {"latitude": 0.0, "longitude": 0.0, "sigma0": 0.1, "snr": 9.0, "land_fraction": 0.5}
    values |= {"first_slice": 2, "quality_flag": 0, "noise_power": 1.0}
    return xr.Dataset({name: ("pulse", [value, changed.get(name, value)]) for name, value in values.items()})


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        ({"longitude": 0.001}, (111.32, 0, 0, 0)),
        ({"sigma0": 0.2}, (0, 3.0103, 0, 0)),
        ({"sigma0": -0.1}, (0, 300, 0, 0)),
        ({"land_fraction": 0.4}, (0, 0, 0.1, 0)),
        ({"sigma0": np.nan}, (0, 0, 0, 1)),
        ({"quality_flag": 1}, (0, 0, 0, 1)),
        ({"noise_power": 1.001, "sigma0": 0.2}, (0, 0, 0, 1)),
    ],
)
def test_one_wrong_pulse_fails_the_check(monkeypatch, capsys, changed, expected):
    found = devices.difference(product(**changed), product())
    assert found == pytest.approx(expected, rel=1e-4)
    check = devices.DeviceCheck({}, (devices.Trial("gpu:0", "float32", found, 1e6, 0.5),))
    monkeypatch.setattr(devices, "check_device", lambda _: check)
    with pytest.raises(Hy2jaxError, match="disagrees with the CPU"):
        check_device()
    assert "| NO" in capsys.readouterr().out
