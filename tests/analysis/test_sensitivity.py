"""A study's summaries do not hang on dark pulses, on speckle or on the other beam; and it streams to its file."""

import re

import numpy as np
import pytest
import xarray as xr
from support import decibels, in_rows, measured, quiet_pass, run, scanner

import hy2jax
from hy2jax.analysis.ranking import pulse_weight
from hy2jax.io.outputs import columns

DARK = "agc_slope,sigma0_offset,slice_gain_db[3],gain_db[0],roll_deg"


@pytest.mark.slow
def test_the_default_table_has_a_dozen_rows_of_sensible_size_on_any_stretch(coastal_pass, capsys, tmp_path):
    file = tmp_path / "study.nc"
    for start in range(0, 70_000, 14_000):
        coastal_pass.isel(pulse=slice(start, start + 4000)).to_netcdf(tmp_path / "stretch.nc")
        out = run(capsys, "sensitivity", tmp_path / "stretch.nc", "-o", file)[1]
        rows = {row[0]: row[2:] for row in map(str.split, out.splitlines()[3:-1])}
        assert len(rows) == 12 and rows["gain_db"][:2] == ["0.2000", "0.2000"]
        assert len(set(map(tuple, rows.values()))) == 12 and ["0.0000", "0.0000", "0.0", "0.0"] not in rows.values()
        study = xr.load_dataset(file)
        assert study.beam_sigma0_error_db.max() < 1.5
        np.testing.assert_allclose(study.sigma0_error_db.sel(parameter=["gain_db[0]", "gain_db[1]"]), 0.2, rtol=1e-5)
    labels = [own.get_text() for own in hy2jax.plot(file).axes[0].get_yticklabels()]
    assert "gain_db ± 0.1" in labels and len(labels) <= 12


def test_speckle_that_takes_sigma0_through_zero_leaves_the_summaries_alone():
    still, noisy = (hy2jax.sensitivity(quiet_pass(scene=-26.0, speckle=own), parameters=DARK) for own in (False, True))
    offset = {"parameter": "sigma0_offset[1]"}
    np.testing.assert_allclose(still.beam_sigma0_error_db.sel(offset), [0, 4.343e-4 / 10**-2.6], rtol=0.01)
    np.testing.assert_allclose(noisy.beam_sigma0_error_db, still.beam_sigma0_error_db, rtol=0.1, atol=0.02)
    black = hy2jax.sensitivity(quiet_pass(scene=-40.0, speckle=True), parameters=DARK)
    assert np.sqrt((black.sigma0_db_jacobian.sel(offset) ** 2).mean()) * 1e-4 > 10
    assert black.sigma0_error_db.sel(offset) < 1
    assert black.sigma0_error_db.sel(parameter="gain_db[0]") == pytest.approx(0.2)


@pytest.mark.slow
def test_a_study_in_its_file_is_the_one_in_memory_whatever_the_pulses_order(
    steady, steady_product, tmp_path, monkeypatch
):
    monkeypatch.setattr(columns, "_WINDOW", 1000)
    how = {"parameters": "gain_db", "uncertainty": {"look_deg": 0.05}, "block_size": 4096}
    rows = in_rows(steady, steady_product)[0]
    rows["sigma0"][100] = 0
    for granule in (steady, rows):
        summary, whole = (hy2jax.sensitivity(granule, output=own, **how) for own in (tmp_path / "a.nc", None))
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), whole)
        xr.testing.assert_identical(summary, whole.drop_dims("pulse"))
        np.testing.assert_allclose(whole.latitude, hy2jax.process(granule).latitude)
    assert whole.sigma0_db_jacobian[100].sel(parameter=f"gain_db[{int(rows.beam[100])}]") == pytest.approx(-2)


@pytest.mark.slow
def test_the_agcs_slope_has_the_effect_that_process_shows_where_it_reads_the_noise_from_the_echoes():
    """With no speckle, which would tip the thresholds of that estimate. Holding the noise gives ten times as much."""
    granule = hy2jax.simulate(duration_s=120, over=(10, 112), speckle=False)
    plain, steeper = (hy2jax.process(granule, corrections={"agc_slope": own}).sigma0.values for own in (0, 0.005))
    weight, change = pulse_weight(plain).reshape(-1, 2), decibels(steeper / plain).reshape(-1, 2)
    wanted = np.sqrt(np.nansum(weight * change**2, axis=0) / np.nansum(weight, axis=0))
    np.testing.assert_allclose(
        hy2jax.sensitivity(granule, parameters="agc_slope").beam_sigma0_error_db[0], wanted, 0.25
    )
    np.testing.assert_allclose(hy2jax.sweep(granule, {"agc_slope": [0.005]}).sigma0_rms_change_db[0], wanted, 0.25)


def test_a_passive_instruments_study_has_no_sigma0(capsys, tmp_path):
    measured(np.arange(400) / 100, np.arange(400) * 0.9).to_netcdf(tmp_path / "a.nc")
    how = "--instrument", scanner(tmp_path), "--parameters", "roll_deg,look_deg", "-o", tmp_path / "study.nc"
    out = run(capsys, "sensitivity", tmp_path / "a.nc", *how)[1]
    assert re.search(r"assumed error +position, beam0 \(m\) *\nlook_deg\[0\] +0.1 +2,8\d\d", out)
    assert len(hy2jax.plot(tmp_path / "study.nc").axes) == 3


def test_a_sweep_reads_the_same_on_a_dark_sea_with_speckle_as_process_does_on_a_bright_one():
    for hidden in (None, {"roll_deg": 0.2}):  # a sweep holds the telemetry, and so sees a hidden error being mended
        bright = quiet_pass("HY-2A", hidden, scene=0.0)
        ratio = hy2jax.process(bright, corrections={"roll_deg": 0.2}).sigma0 / hy2jax.process(bright).sigma0
        ratio = ratio.values.reshape(-1, 2)
        for scene, speckle in ((-20.0, False), (-20.0, True), (-10.0, True)):
            swept = hy2jax.sweep(quiet_pass("HY-2A", hidden, scene=scene, speckle=speckle), {"roll_deg": [0.2]})
            wanted = np.sqrt(np.nanmean(decibels(ratio) ** 2, axis=0))
            np.testing.assert_allclose(swept.sigma0_rms_change_db[0], wanted, rtol=0.05)
            np.testing.assert_allclose(swept.sigma0_change_db[0], decibels(np.nanmean(ratio, axis=0)), atol=0.01)


def test_a_sweep_says_what_it_leaves_out(steady, tmp_path):
    swept = hy2jax.sweep(steady, {"roll_deg": [0, 3]})
    flagged = hy2jax.process(steady, corrections={"roll_deg": 3}).quality_flag.where(steady.pulse_type == 0)
    np.testing.assert_allclose(
        swept.flagged_fraction.mean("beam"), [0, (flagged > 0).sum() / flagged.count()], atol=1e-3
    )
    assert swept.flagged_fraction.max() > 0.2
    swept.to_netcdf(tmp_path / "sweep.nc")
    assert [own.get_text() for own in hy2jax.plot(tmp_path / "sweep.nc").axes[0].get_legend().texts] == [
        "inner",
        "outer",
    ]


@pytest.mark.parametrize(
    ("offsets", "message"),
    [("time_s=1:60:3", "20 s at most, where the track ends"), ("time_s=0:10:2.5", "whole number")],
)
def test_a_sweep_that_would_mislead_is_refused(steady, capsys, tmp_path, offsets, message):
    steady.to_netcdf(tmp_path / "a.nc")
    status, _, error = run(capsys, "sensitivity", tmp_path / "a.nc", "--sweep", offsets, "-o", tmp_path / "b.nc")
    assert status == 1 and message in error
