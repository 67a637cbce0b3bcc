"""Compact Level 1B: its size, what it loses, and that every command reads it."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, EPOCH, decibels, distance, run

import hy2jax
from hy2jax.io.outputs.compact import rounded


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Plain and compact, from five minutes with speckle, over islands and a sea that is weaker than the noise."""
    folder = tmp_path_factory.mktemp("compact")
    granule = hy2jax.simulate("HY-2A", duration_s=300, start=EPOCH, over=(11, 123))
    granule["slice_power"][1000] = np.nan
    for name in ("plain", "compact"):
        hy2jax.process_file(granule, folder / f"{name}.nc", compact=name == "compact")
    return folder / "plain.nc", folder / "compact.nc"


def test_a_compact_file_is_small_and_keeps_every_variable(files):
    plain, compact = map(xr.load_dataset, files)
    assert files[1].stat().st_size < 30 * plain.sizes["pulse"]
    assert set(compact.variables) == set(plain.variables)
    assert distance(plain, compact).max() < 0.65
    assert (plain.sigma0 < 0).any()
    assert np.nanmax(np.abs(decibels(compact.sigma0 / plain.sigma0))) < 0.0043
    assert np.abs(compact.time - plain.time).max() <= np.timedelta64(501, "ns")
    assert np.abs(compact.slant_range - plain.slant_range).max() <= 0.5
    for name in plain.variables:
        assert np.array_equal(plain[name].isnull(), compact[name].isnull()), name


def test_compact_cells_match_plain_ones(files):
    plain, compact = map(hy2jax.cells, files)
    same = (plain.pulse_count == compact.pulse_count).values & (plain.pulse_count.values > 0)
    assert same.sum() > 0.999 * np.count_nonzero(plain.pulse_count)
    error = np.abs(compact.sigma0 - plain.sigma0).values[same]
    assert (
        error < 0.01 * np.abs(plain.sigma0 * plain.kp).values[same] + 1e-3 * np.abs(plain.sigma0.values[same])
    ).all()


def test_the_other_commands_read_a_compact_file(capsys, tmp_path, files):
    plain, compact = map(hy2jax.info, files)
    assert [compact[key] for key in ("pulses", "flags", "gaps")] == [plain[key] for key in ("pulses", "flags", "gaps")]
    assert hy2jax.location_difference(*files) < 0.4
    assert run(capsys, "plot", files[1], "-o", tmp_path / "map.png")[0] == 0
    assert run(capsys, "coast-check", files[1])[0] == 0


@pytest.mark.slow
def test_a_compact_dataset_is_written_as_the_command_writes_it(capsys, tmp_path):
    source, first, second = DATA / "coast_l1a.nc", tmp_path / "command.nc", tmp_path / "dataset.nc"
    assert run(capsys, "process", source, "-o", first, "--compact", "--slices")[0] == 0
    hy2jax.process(source, compact=True, slices=True).to_netcdf(second)
    xr.testing.assert_equal(xr.load_dataset(first), xr.load_dataset(second))
    assert second.stat().st_size < 1.1 * first.stat().st_size


@given(st.floats(1e-30, 1e30), st.sampled_from([-1, 1]))
def test_any_sigma0_is_kept_to_a_part_in_a_thousand(size, sign):
    assert rounded("sigma0", np.array([sign * size]))[0] == pytest.approx(sign * size, rel=1e-3, abs=0)
