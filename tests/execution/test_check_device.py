"""`hy2jax check-device`, on virtual devices and on spoilt products."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from hy2jax.analysis import devices
from hy2jax.cli.check_device import check_device
from hy2jax.errors import Hy2jaxError


def on_two_virtual_devices(script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    return subprocess.run(
        [sys.executable, "-c", script], env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.slow
def test_two_virtual_devices_agree_with_one():
    report = on_two_virtual_devices("import typer, hy2jax.cli.check_device as own; typer.run(own.check_device)")
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in report.splitlines() if line.startswith("| cpu")
    ]
    assert [row[:2] for row in rows] == [
        [name, kind] for name in ("cpu:0", "cpu:0,1") for kind in ("float64", "float32")
    ]
    assert all(row[-1] == "yes" and float(row[-2]) > 0 for row in rows)
    assert float(rows[2][2]) < 1e-6 < 0.1 < float(rows[3][2])
    assert "2 x cpu" in report


def test_each_of_two_devices_gets_its_own_rows_in_one_transfer():
    script = """
import jax, numpy as np
from hy2jax.execution.runtime import Runtime
Runtime.on_cpu = False
gpu, rows = Runtime(tuple(jax.devices()), "float32", 6), (np.arange(6.0), np.arange(18).reshape(6, 3) % 5 == 0)
with gpu.scope():
    kernel = gpu.over_rows(lambda factor, own: (own[0] * factor - own[0][0], own[1].sum(axis=1, dtype="i1")))
    print(*(values.tolist() for values in kernel(gpu.replicate(2.0), rows)))
"""
    assert on_two_virtual_devices(script).strip() == "[0.0, 2.0, 4.0, 3.0, 5.0, 7.0] [1, 1, 0, 1, 0, 1]"


def product(**changed):
    values = {"latitude": 0.0, "longitude": 0.0, "sigma0": 0.1, "snr": 9.0, "land_fraction": 0.5}
    values |= {"first_slice": 2, "quality_flag": 0}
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
    ],
)
def test_one_wrong_pulse_fails_the_check(monkeypatch, capsys, changed, expected):
    found = devices.difference(product(**changed), product())
    assert found == pytest.approx(expected, rel=1e-4)
    check = devices.DeviceCheck({}, (devices.Trial("gpu:0", "float32", found, 1e6),))
    monkeypatch.setattr(devices, "check_device", lambda _: check)
    with pytest.raises(Hy2jaxError, match="disagrees with the CPU"):
        check_device()
    assert "| NO" in capsys.readouterr().out
