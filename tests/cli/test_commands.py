"""The command line: its help, its progress and its failures."""

import re
import time

import numpy as np
import pytest
import typer
import xarray as xr
from matplotlib.image import imread
from support import DATA, run

import hy2jax
from hy2jax.cli import app, console

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_has_an_example_and_says_what_each_option_takes(capsys, name):
    status, out, _ = run(capsys, name, "--help")
    assert status == 0
    assert re.sub(r"\x1b\[[\d;]*m", "", out).count(f"Example: hy2jax {name} ") == 1
    assert [item.name for item in COMMANDS[name].params if not (item.metavar or getattr(item, "is_flag", False))] == []


def test_a_log_gets_lines_from_long_work_only(capsys, monkeypatch):
    with console.working("reading") as update:
        update("reading", 1, 4)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(console, "QUIET_S", 0.02)
    with console.working("reading") as update:
        update("fitting", 1, 4)
        time.sleep(0.5)
    out, error = capsys.readouterr()
    assert out == ""
    assert re.fullmatch(r"(progress: [^\n]+ \(\d+ s\)\n){1,8}", error)
    assert "progress: fitting, 25 %" in error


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
    monkeypatch.setattr(console, "QUIET_S", 600)  # on a busy machine even a refusal can be long work
    (tmp_path / "text.nc").write_text("not a granule")
    status, _, error = run(capsys, *arguments, "-o", "out.nc")
    assert status == 1
    assert message in error
    assert error.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["text.nc"]


@pytest.mark.slow
def test_a_fit_is_saved_with_its_platform_although_its_report_cannot_be(capsys, tmp_path):
    hy2jax.simulate(over=(-4, -66), duration_s=120).to_netcdf(tmp_path / "amazon.nc")
    (tmp_path / "file").touch()
    output, report = tmp_path / "fit.toml", tmp_path / "file" / "fit.html"
    status, _, error = run(capsys, "fit-gain", tmp_path / "amazon.nc", "-o", output, "--report", report)
    assert (status, "fit.html: cannot be written" in error) == (1, True)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="fit.toml: is of the platform HY-2A, but .* is of HY-2C"):
        hy2jax.prepare(DATA / "steered_l1a.nc", corrections=output)
