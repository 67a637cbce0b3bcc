"""The command line, the demo, and the commands and code in the docs."""

import re
import runpy
import shlex
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from support import DATA, ROOT, blocks, run

import hy2jax


@pytest.mark.filterwarnings("ignore:.*untried on an NSOAS file")
def test_the_tutorials_commands(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = []
    for program, *arguments in map(shlex.split, "".join(blocks("docs/tutorial.md", "sh")).splitlines()):
        if program == "mkdir":
            (tmp_path / arguments[-1]).mkdir()
        elif program == "python":
            monkeypatch.setattr(sys, "argv", arguments)
            runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
        else:
            status, out, error = run(capsys, *arguments)
            assert (program, status) == ("hy2jax", 0), error
            printed.append(out)
    before, after = (
        int(found.replace(",", "")) for found in re.findall(r"Systematic error: ([\d,]+) m", "".join(printed))
    )
    assert after < 2500 < 7000 < before
    assert 50 < xr.load_dataset("output/after.nc").position_uncertainty.median() < 1500


def test_the_python_examples(tmp_path, monkeypatch, steady):
    monkeypatch.chdir(tmp_path)
    steady.to_netcdf("granule.nc")
    names = {}
    exec("\n".join(blocks("docs/python.md", "python")), names)
    assert np.asarray(names["gradient"].gain_db).sum() == pytest.approx(-0.2 * np.log(10) * 10**-1.5, rel=0.01)


@pytest.mark.slow
def test_the_demo(capsys, tmp_path):
    status, out, _ = run(capsys, "demo", "-o", tmp_path)
    before, after = (
        int(found.replace(",", "")) for found in re.search(r"([\d,]+) m rms before, ([\d,]+) m after", out).groups()
    )
    assert status == 0
    assert after < 1000 < 10_000 < before
    assert imread(tmp_path / "hainan.png")[..., :3].std() > 0.2


@pytest.mark.slow
def test_simulate_info_sensitivity_and_plot(capsys, tmp_path):
    granule, errors = tmp_path / "模拟 l1a.nc", DATA / "steered_corrections.toml"
    how = [
        "--duration",
        20,
        "--sigma0-db",
        -12,
        "--no-speckle",
        "--spin",
        105,
        "--instrument",
        "hy2c",
        "--corrections",
        errors,
    ]
    assert run(capsys, "simulate", "-o", granule, *how)[0] == 0
    np.testing.assert_allclose(hy2jax.process(granule, corrections=errors).sigma0.dropna("pulse"), 10**-1.2, rtol=3e-3)
    xr.load_dataset(granule).isel(pulse=np.r_[0:1000, 1181:3620]).to_netcdf(tmp_path / "gap.nc")
    out = run(capsys, "info", tmp_path / "gap.nc")[1]
    assert re.search(r"gaps: 1\n  1.006 s after", out)
    assert re.search(r"spin rate \(deg/s\) +-105.00 +-105.00", out)
    assert "AGC gain" in out
    out = run(capsys, "sensitivity", granule, "-o", tmp_path / "study.nc", "--parameters", "roll_deg")[1]
    assert re.search(r"roll_deg +0.1 ", out)
    assert xr.load_dataset(tmp_path / "study.nc").sigma0_db_jacobian.dims == ("pulse", "parameter")
    for name in (granule, tmp_path / "study.nc"):
        assert run(capsys, "plot", name, "-o", tmp_path / "picture.png")[0] == 0
        assert imread(tmp_path / "picture.png")[..., :3].std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["process", "absent.nc"], "absent.nc: no such file"),
        (["process", "text.nc"], "text.nc: cannot be read as netCDF"),
        (["process", "absent*.nc"], "matches no file"),
        (["process", DATA / "uniform_l1a.nc", "--instrument", "HY-3"], "did you mean"),
        (["process", DATA / "uniform_l1a.nc", "--model", "ful"], "did you mean 'full'"),
        (["process", DATA / "uniform_l1a.nc", "--ephemeris", "text.nc"], "text.nc: has no header line"),
        (["fit-pointing", "text.nc"], "text.nc: cannot be read as netCDF"),
        (["fit-gain", DATA / "uniform_l1a.nc", "--winds", "text.nc"], "needs both winds and a model function"),
        (["import", "text.nc", "--mapping", "ssmi"], "text.nc: cannot be read as HDF5"),
        (["import", "text.nc", "--mapping", "quickscat"], "did you mean 'quikscat'"),
        (["simulate", "--over", "19"], "not of the form LAT,LON"),
        (["simulate", "--duration", "1e9"], "duration"),
        (["plot", "text.nc"], "text.nc: cannot be read"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(capsys, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.nc").write_text("not a granule")
    status, _, error = run(capsys, *arguments, "-o", "out.nc")
    assert status == 1
    assert message in error
    assert error.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["text.nc"]
