"""From an agency's file to Level 1A, and on to a fit."""

import tomllib
from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from make_agency_file import write_quikscat_layout
from support import HIDDEN, SSMI_SOURCE, distance, errors_of, quiet_pass, run, shared

import hy2jax


@pytest.mark.filterwarnings("ignore:.*untried on an NSOAS file")
@pytest.mark.slow
def test_the_quikscat_layout_gives_the_same_fit(tmp_path, coastal_pass):
    product = hy2jax.process(coastal_pass)  # as an agency would: knowing nothing of the pointing error
    write_quikscat_layout(tmp_path / "agency.h5", coastal_pass, 3)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="untried on an NSOAS file"):
        imported = hy2jax.import_granule(tmp_path / "agency.h5", "quikscat")
    assert (imported.sigma0 < 0).any()
    np.testing.assert_allclose(imported.sigma0, product.sigma0[: imported.sizes["pulse"]], rtol=1.2e-3)
    check = hy2jax.check_conventions(imported)
    assert (check.best.nadir, check.best.azimuth_sense, check.best.model) == ("geocentric", "as mapped", "full")
    assert check.ours.difference_m < 80  # the azimuth is stored to 0.01 degrees
    direct = hy2jax.fit_pointing(
        coastal_pass.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", product.sigma0.values))
    )
    fit = hy2jax.fit_pointing(imported)
    assert any("summed slices" in note for note in fit.notes)
    assert (np.abs(fit.values - direct.values) < fit.deviations).all()
    assert (np.abs(errors_of(fit, HIDDEN)) < 3 * fit.deviations).all()


@pytest.mark.slow
def test_an_undocumented_convention_is_found(tmp_path):
    granule = quiet_pass(duration_s=30, yaw_amplitude_deg=70, start="2025-10-03T15:10")
    swing = np.linspace(0, 6, granule.sizes["attitude"])
    for name, angle in (("roll", 2 * np.sin(swing)), ("pitch", 2 * np.cos(2 * swing)), ("yaw", 5 * swing)):
        granule[f"platform_{name}"] += angle
    theirs = replace(hy2jax.load_instrument("HY-2A"), nadir="geodetic", rotation_order="321")
    cells = hy2jax.process(granule.assign(antenna_azimuth=360 - granule.antenna_azimuth), theirs, {"pitch_deg": 0.1})
    check = hy2jax.check_conventions(
        granule.assign(reference_latitude=cells.latitude.variable, reference_longitude=cells.longitude.variable)
    )
    assert (check.best.nadir, check.best.rotation_order, check.best.azimuth_sense) == ("geodetic", "321", "reversed")
    assert check.offsets["pitch_deg"] == pytest.approx(0.1, abs=0.002)


MAPPING = """
platform = "HY-2A"
group = "Data"
agc_gain = { variable = "AGC", scale = "Slope", fill = "Bad" }
doppler_command = { variable = "doppler", units = "kHz" }
slice_power = "power"
time = { variable = "stamp", format = "%d.%m.%Y %H:%M:%S.%f", time_scale = "GPS", pulse_interval_s = 0.005524861878453 }
beam = { pattern = [0, 1] }
pulse_type = { variable = "kind", values = { 10 = 0, 20 = 1, 30 = 2 } }
antenna_azimuth = { variable = "scan", units = "rad", zero_deg = 90, sense = "counterclockwise", rate_deg_per_s = 95 }
[ephemeris]
time = { variable = "/Orbit/t", units = "seconds since 2024-03-01 12:00" }
position = "/Orbit/r"
"""


@pytest.fixture
def telemetry(tmp_path, steady):
    granule = steady.isel(pulse=slice(9600)).drop_dims("attitude")
    starts = (granule.time.values[::96] + np.timedelta64(18, "s")).astype("M8[us]").tolist()
    with h5py.File(tmp_path / "原始 data.h5", "w") as file:
        file["Data/stamp"] = [stamp.strftime("%d.%m.%Y %H:%M:%S.%f") for stamp in starts]
        file["Data/power"] = granule.slice_power.values.reshape(100, 96, 8).astype(">f4")
        file["Data/agc"] = (granule.agc_gain.values.reshape(100, 96).T * 2).astype("u1")
        file["Data/agc"].attrs.update({"Slope": 0.5, "Bad": 255})
        file["Data/agc"][5, 0] = 255
        file["Data/doppler"] = granule.doppler_command.values / 1000
        file["Data/kind"] = 10 * granule.pulse_type.values[:96] + 10
        file["Data/scan"] = np.radians(90 - granule.antenna_azimuth.values[::96])
        file["Orbit/t"] = (granule.ephemeris_time.values - granule.time.values[0]) / np.timedelta64(1, "s")
        file["Orbit/r"] = granule.position.values.T / 1000
        file["Orbit/r"].attrs["Units"] = "km"
    return granule, tmp_path / "原始 data.h5"


def test_telemetry_in_groups_and_frames(capsys, tmp_path, telemetry):
    (tmp_path / "map.toml").write_text(MAPPING)
    (tmp_path / "broken.h5").write_bytes(telemetry[1].read_bytes()[:5000])
    status, out, error = run(
        capsys, "import", tmp_path / "*.h5", "--mapping", tmp_path / "map.toml", "-o", tmp_path / "l1a"
    )
    assert (status, "1 written" in out, "broken.h5: cannot be read" in error) == (1, True, True)
    product, expected = hy2jax.process(tmp_path / "l1a" / "原始 data_l1a.nc"), hy2jax.process(telemetry[0])
    assert distance(product, expected).max() < 0.05
    expected["sigma0"][5] = np.nan
    np.testing.assert_allclose(product.sigma0, expected.sigma0, rtol=1e-4)


def test_negate_keeps_the_files_own_packing(tmp_path, telemetry):
    with h5py.File(telemetry[1], "r+") as file:
        file["Data/packed"] = (telemetry[0].doppler_command.values / -100 - 7).round().astype("i2")
        file["Data/packed"].attrs.update({"scale_factor": 0.1, "add_offset": 0.7})
    (tmp_path / "map.toml").write_text(MAPPING.replace('"doppler"', '"packed", negate = true'))
    found = hy2jax.import_granule(telemetry[1], tmp_path / "map.toml").doppler_command
    np.testing.assert_allclose(found, telemetry[0].doppler_command, atol=51)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"power"', '"powr"', "did you mean 'Data/power'"),
        ('"power"', '"__import__(1)"', "has no variable"),
        ("zero_deg", "zero", "did you mean 'zero_deg'"),
        (", pulse_interval_s = 0.005524861878453", "", "needs 'time.pulse_interval_s'"),
        ('format = "%d.%m.%Y %H:%M:%S.%f", ', "", "give a 'format'"),
        ('"Slope"', '"Gain"', "has no attribute 'Gain'"),
        ('"/Orbit/r"', '{ variable = "/Orbit/r", units = "m" }', "km labelled m"),
        ('"doppler"', '"/Orbit/t"', "has the shape"),
    ],
)
def test_mistakes_in_a_mapping(tmp_path, telemetry, old, new, message):
    (tmp_path / "map.toml").write_text(MAPPING.replace(old, new))
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.import_granule(telemetry[1], tmp_path / "map.toml")


def test_info_on_an_unknown_file_prints_a_starter_mapping(capsys, tmp_path, steady):
    write_quikscat_layout(tmp_path / "agency.h5", steady, 3)
    status, out, _ = run(capsys, "info", tmp_path / "agency.h5")
    starter = tomllib.loads(out)
    assert status == 0
    assert "cell_sigma0 int16 (188, 96)" in out
    assert (starter["time"]["variable"], starter["sigma0"]["variable"]) == ("frame_time", "cell_sigma0")
    assert starter["ephemeris"] == {"x": "x_pos", "y": "y_pos", "z": "z_pos"}


@pytest.mark.parametrize("mapping", ["ssmi", "ssmi-37h"])
@pytest.mark.slow
def test_the_real_ssmi_file_by_commands_alone(capsys, tmp_path, mapping):
    level1a, fit, level1b = (tmp_path / name for name in ("l1a.nc", "fit.toml", "l1b.nc"))
    status, out, _ = run(capsys, "import", shared(SSMI_SOURCE), "--mapping", mapping, "-o", level1a)
    assert status == 0
    assert "Best match: nadir geodetic, azimuth sense as mapped" in out
    assert run(capsys, "fit-pointing", level1a, "-o", fit)[0] == 0
    assert run(capsys, "process", level1a, "--corrections", fit, "-o", level1b)[0] == 0
    theirs = xr.load_dataset(level1a).rename(reference_latitude="latitude", reference_longitude="longitude")
    assert hy2jax.location_difference(hy2jax.process(level1a), theirs) > 9000
    assert hy2jax.location_difference(level1b, theirs) < 2500


@pytest.mark.parametrize(
    "time",
    [
        '{ variable = ["day", "ms"] }',
        '["ms", "day"]',
        '{ variable = ["day", "ms"], units = ["d since 2000-1-1", "ms"] }',
    ],
)
def test_a_time_as_a_day_and_a_millisecond(tmp_path, time):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["day"], file["ms"] = np.array([8585, 8586, 65535], "u2"), np.array([86_399_999, 5, 10], "u4")
        file["day"].attrs.update(units="days since 2000-01-01", fill_value=65535)
        file["ms"].attrs["units"] = "ms"
    (tmp_path / "map.toml").write_text(
        f'time = {time}\nsurface = "earth"\nsignal = "ms"\nantenna_azimuth = {{ start_deg = 0, step_deg = 1 }}'
    )
    granule = hy2jax.import_granule(tmp_path / "a.h5", tmp_path / "map.toml")
    expected = np.array(["2023-07-04T23:59:59.999", "2023-07-05T00:00:00.005", "NaT"], "M8[ns]")
    np.testing.assert_array_equal(granule.time, expected)
    assert granule.attrs["surface"] == "earth"


@pytest.mark.slow
def test_the_real_altimeter_file_by_commands_alone(capsys, tmp_path):
    source = shared("real/H2B_OPER_GDR_2PC_0042_0349_20200607T110055_20200607T115238.nc")
    status, out, _ = run(capsys, "info", source)
    assert (status, out.replace("\n", "").isprintable()) == (0, True)
    assert "time float64 (2163,) seconds since 2000-01-01 00:00:00.0 [" in out
    assert run(capsys, "import", source, "--mapping", "hy2b-altimeter", "-o", tmp_path / "l1a.nc")[0] == 0
    assert run(capsys, "process", tmp_path / "l1a.nc", "-o", tmp_path / "l1b.nc")[0] == 0
    with netCDF4.Dataset(source) as file:
        theirs = xr.Dataset(
            {name: ("pulse", file[f"{name[:3]}_20hz"][:].filled(np.nan).ravel()) for name in ("latitude", "longitude")}
        )
    apart = distance(xr.load_dataset(tmp_path / "l1b.nc"), theirs)
    assert np.isfinite(apart).sum() > 0.998 * np.isfinite(theirs.latitude).sum()
    assert np.nanmax(apart) < 0.24


def test_an_import_with_no_usable_pulse_is_a_failure(capsys, tmp_path):
    (tmp_path / "map.toml").write_text('time = "t"\nantenna_azimuth = "az"\nsignal = { variable = "v", fill = 7 }')
    for name, values in (("a.h5", [7.0, 7, 7, 7]), ("b.h5", [7.0, 1, 2, 3])):
        with h5py.File(tmp_path / name, "w") as file:
            file["t"], file["az"], file["v"] = np.arange(4.0), np.arange(4.0), values
            file["t"].attrs["units"] = "s since 2024-01-01"
    status, out, error = run(capsys, "import", tmp_path, "--mapping", tmp_path / "map.toml", "-o", tmp_path / "out")
    assert (status, [path.name for path in (tmp_path / "out").iterdir()]) == (1, ["b_l1a.nc"])
    assert "a.h5: has no usable pulse, so nothing is written: 0.0 % of 4 pulses usable (4 bad_signal)" in error
    assert "b_l1a.nc: 75.0 % of 4 pulses usable (1 bad_signal)" in out
