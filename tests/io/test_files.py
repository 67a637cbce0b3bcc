"""Level 1A as other tools write it, and Level 1B as other tools read it."""

import shutil
import subprocess
import sys
import tomllib

import netCDF4
import numpy as np
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from support import DATA, bad, decibels, distance, measured, scanner

import hy2jax

STORED = DATA / "version1"


@pytest.fixture(scope="module")
def clean():
    return hy2jax.process(DATA / "uniform_l1a.nc")


def in_units(granule, name, factor, units):
    return granule.assign({name: (granule[name] * factor).assign_attrs(units=units)})


def retimed(granule, units, step, dtype="f8", calendar="standard"):
    epoch = np.datetime64("2023-07-04T16:00", "ns")
    for name in ("time", "ephemeris_time", "attitude_time"):
        counts = ((granule[name] - epoch) / np.timedelta64(1, "ns") / step).astype(dtype)
        granule[name] = counts.assign_attrs(units=units, calendar=calendar)
    return granule


@pytest.mark.parametrize(
    "resave",
    [
        lambda g: in_units(g, "position", 1e-3, "km"),
        lambda g: in_units(in_units(g, "antenna_azimuth", np.pi / 180, "rad"), "platform_roll", 1, "Degrees"),
        lambda g: in_units(g, "doppler_command", 1e-3, "kHz"),
        lambda g: g.assign(slice_power=(10 * np.log10(g.slice_power.astype(float))).assign_attrs(units="dB")),
        lambda g: g.rename({name: name.upper() for name in g.data_vars}).rename(pulse="N"),
        lambda g: g.transpose("slice", "xyz", ...),
        lambda g: retimed(g, "days since 2023-07-04 16:00", 86_400e9),
        lambda g: retimed(g, "Seconds since 2023-07-05T00:00:00+08:00", 1e9),
        lambda g: retimed(g, "ms since 2023-7-4 16:0:0 UTC", 1e6, calendar="gregorian"),
        lambda g: g.assign(antenna_azimuth=g.antenna_azimuth - 360 * (g.antenna_azimuth > 180)),
    ],
)
def test_other_spellings_of_level_1a_read_the_same(tmp_path, uniform, clean, resave):
    path = tmp_path / "海洋二号 granule.nc"
    resave(uniform).to_netcdf(path)
    for source in (path, xr.load_dataset(path, decode_times=False)):
        product = hy2jax.process(source)
        assert distance(product, clean).max() < 0.01
        np.testing.assert_allclose(product.sigma0, clean.sigma0, rtol=1e-5)
        assert np.abs(product.time - clean.time).max() <= np.timedelta64(1, "us")


def test_big_endian_masked_and_float32_arrays(uniform, clean):
    uniform["position"] = uniform.position.astype(">f8")
    uniform["beam"] = uniform.beam.astype(">i4")
    uniform["antenna_azimuth"] = uniform.antenna_azimuth.astype("f4")
    uniform["agc_gain"] = ("pulse", np.ma.masked_where(np.arange(3840) == 7, uniform.agc_gain.values))
    product = hy2jax.process(uniform)
    assert bad(product, clean) == [7]
    assert distance(product, clean).max() < 0.5


@pytest.mark.parametrize("spelling", ["_FillValue", "fill_value", "missing_value", "valid range"])
def test_packed_integers_with_a_fill_under_any_name(tmp_path, uniform, clean, spelling):
    packed = np.rint(uniform.agc_gain.values * 100).astype("i2")
    packed[11] = -32767
    fill = np.array([0, 9000], "i2") if spelling == "valid range" else np.int16(-32767)
    uniform["agc_gain"] = ("pulse", packed, {"scale_factor": np.float32(0.01), spelling: fill})
    uniform.to_netcdf(tmp_path / "packed.nc")
    for source in (tmp_path / "packed.nc", xr.load_dataset(tmp_path / "packed.nc")):
        product = hy2jax.process(source)
        assert bad(product, clean) == [11]
        assert np.nanmax(np.abs(decibels(product.sigma0 / clean.sigma0))) < 1e-3


def test_times_come_back_to_a_microsecond_and_nat_survives(tmp_path, uniform):
    uniform["time"][0], uniform["time"][9] = np.datetime64("1970-01-01", "ns"), np.datetime64("NaT", "ns")
    uniform["exposure"] = ("pulse", np.ones(3840), {"units": "seconds"})
    uniform.to_netcdf(tmp_path / "in.nc")
    hy2jax.process_file(tmp_path / "in.nc", tmp_path / "streamed.nc")
    hy2jax.process(uniform).to_netcdf(tmp_path / "saved.nc")
    for name in ("streamed.nc", "saved.nc"):
        product = xr.load_dataset(tmp_path / name)
        assert np.flatnonzero(np.isnat(product.time)).tolist() == [9]
        assert np.delete(np.abs(product.time - uniform.time).values, 9).max() <= np.timedelta64(1, "us")
        assert {variable.dtype.kind for variable in product.data_vars.values()} == {"f", "i"}
    with netCDF4.Dataset(tmp_path / "streamed.nc") as file:
        assert netCDF4.num2date(file["time"][1], file["time"].units).year == 2023


def test_the_streamed_file_is_the_dataset_and_its_attributes_repeat_the_run(tmp_path):
    inputs = DATA / "steered_l1a.nc", "HY-2C", DATA / "steered_corrections.toml"
    hy2jax.process_file(inputs[0], tmp_path / "out.nc", *inputs[1:], model="paper")
    stored = xr.load_dataset(tmp_path / "out.nc")
    xr.testing.assert_equal(stored.drop_vars("time"), hy2jax.process(*inputs, model="paper").drop_vars("time"))
    (tmp_path / "instrument.toml").write_text(stored.hy2jax_instrument)
    again = hy2jax.process(
        stored.hy2jax_input,
        tmp_path / "instrument.toml",
        tomllib.loads(stored.hy2jax_corrections),
        model=stored.hy2jax_model,
    )
    xr.testing.assert_equal(stored.drop_vars("time"), again.drop_vars("time"))


@pytest.mark.parametrize("passive", [False, True])
def test_level_1b_passes_the_cf_checker(tmp_path, uniform, passive):
    if passive:
        hy2jax.process_file(measured(np.arange(5.0), 0), tmp_path / "out.nc", scanner(tmp_path))
    else:
        hy2jax.process_file(
            uniform, tmp_path / "out.nc", uncertainty={"yaw_deg": 0.1, "azimuth_deg[0]": 0.1, "gain_db[1]": 0.1}
        )
    CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.txt"
    passed, crashed = ComplianceChecker.run_checker(
        str(tmp_path / "out.nc"), ["cf:1.8"], 0, "strict", output_filename=str(report)
    )
    assert (passed, crashed) == (True, False), report.read_text()
    attrs = xr.load_dataset(tmp_path / "out.nc").attrs
    assert {"title", "summary", "keywords", "time_coverage_start", "geospatial_lat_min", "date_created"} < set(attrs)
    if shutil.which("ncdump"):
        assert "double latitude(pulse)" in subprocess.check_output(["ncdump", "-h", tmp_path / "out.nc"], text=True)


def test_a_granule_past_the_limit_is_refused_unread(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("pulse", 10**12)
        file.createVariable("time", "f8", "pulse", chunksizes=[1024])
    with pytest.raises(hy2jax.InputError, match="huge.nc: has 1,000,000,000,000 pulses; the limit is"):
        hy2jax.process(tmp_path / "huge.nc")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g: in_units(g, "position", 1, "furlong"), "'position' has the unit 'furlong'"),
        (lambda g: in_units(g, "antenna_azimuth", np.pi / 180, "degree"), "so it is in radians"),
        (lambda g: g.assign(slice_power=(10 * np.log10(g.slice_power)).drop_attrs()), "so it is not linear"),
        (lambda g: retimed(g, "seconds", 1e9), "needs CF time units"),
        (lambda g: retimed(g, "seconds since 2023-07-04", 1e9, calendar="360_day"), "360_day"),
        (lambda g: g.assign(time=g.time.assign_attrs(time_scale="GPST2")), "did you mean 'GPS'"),
        (lambda g: g.assign_attrs(hy2jax_level1a_version=2), "needs a later hy2jax"),
        (lambda g: hy2jax.process(g), "is a Level 1B product"),
    ],
)
def test_what_cannot_be_read_is_named(uniform, spoil, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.process(spoil(uniform))


def test_files_of_format_version_1_still_open():
    """tests/data/version1 was written by the first release. Never write it again: add a folder for a new version."""
    product = hy2jax.process(
        STORED / "level1a.nc",
        STORED / "instrument.toml",
        STORED / "corrections.toml",
        uncertainty=STORED / "corrections.toml",
    )
    stored = xr.load_dataset(STORED / "level1b.nc")
    assert set(stored.variables) <= set(product.variables)
    assert distance(product, stored).max() < 0.01
    # The stored sigma0 had one smoothed noise floor. Noise that follows the scene moves each pulse within its Kp.
    change = (product.sigma0 / stored.sigma0 - 1).dropna("pulse")
    assert change.size == stored.sigma0.count()
    assert abs(change.median()) < 3e-3
    assert abs(change).median() < 5e-3
    assert (abs(product.sigma0 - stored.sigma0) / (product.kp * stored.sigma0)).max() < 2
    assert hy2jax.info(STORED / "level1b.nc")["pulses"] == stored.sizes["pulse"]


def test_importing_changes_no_jax_setting_and_help_imports_no_jax():
    script = (
        "import sys, hy2jax, hy2jax.cli\n"
        "try: hy2jax.cli.main(['process', '--help'])\n"
        "except SystemExit: assert not {'jax', 'numpy', 'xarray'} & set(sys.modules)\n"
        "import jax; before = dict(jax.config.values)\n"
        "[getattr(hy2jax, name) for name in hy2jax.__all__]\n"
        "assert dict(jax.config.values) == before\n"
    )
    assert (
        "--ephemeris"
        in subprocess.run(
            [sys.executable, "-c", script], check=True, capture_output=True, text=True, env={"COLUMNS": "200"}
        ).stdout
    )
