"""Mappings with no antenna azimuth: a swath file, a Level 2A in rows, places alone, and real SMMR and SSM/I."""

import tomllib

import netCDF4
import numpy as np
import pymap3d
import pytest
import xarray as xr
from support import SSMI_SOURCE, at, distance, measured, polar_orbit, run, scanner, shared

import hy2jax

SCANS, SAMPLES, PERIOD = 150, 40, 4.1
SECONDS = PERIOD * (np.arange(SCANS)[:, None] + np.arange(SAMPLES) / SAMPLES)
PLACES = (
    'signal = "tb"\ngeolocation = { latitude = "lat", longitude = "lon", incidence = "eia", azimuth = "azimuth" }\n'
)
TRACK = 'ephemeris = { latitude = "sc_lat", longitude = "sc_lon" }\n'


@pytest.fixture(scope="module")
def sensor(tmp_path_factory):
    return scanner(tmp_path_factory.mktemp("scanner"))


@pytest.fixture(scope="module")
def scanned(sensor):
    granule = measured(SECONDS.ravel(), 360 / PERIOD * SECONDS.ravel() % 360)
    return granule, hy2jax.process(granule, sensor)


def swath_file(product, longitude_deg=0.0):
    """(scan, sample), with each scan's time and sub-satellite point. That is rounded, and one is wild."""
    names = {
        "lat": "latitude",
        "lon": "longitude",
        "eia": "incidence_angle",
        "azimuth": "azimuth_angle",
        "tb": "signal",
    }
    file = xr.Dataset(
        {key: (("scan", "sample"), product[name].values.reshape(SECONDS.shape)) for key, name in names.items()}
    )
    latitude, longitude, _ = np.round(pymap3d.ecef2geodetic(*polar_orbit(SECONDS[:, 0], 0, longitude_deg).T), 2)
    latitude[[30, 60]] = np.nan, 0.0
    return file.assign(scan_time=("scan", at(SECONDS[:, 0])), sc_lat=("scan", latitude), sc_lon=("scan", longitude))


def imported(folder, file, mapping, sensor):
    file.to_netcdf(folder / "swath.nc")
    (folder / "map.toml").write_text(mapping)
    return hy2jax.import_granule(folder / "swath.nc", folder / "map.toml", sensor)


def off_the_orbit(granule):
    seconds = (granule.ephemeris_time.values - at(0)) / np.timedelta64(1, "s")
    return np.linalg.norm(granule.position.values - polar_orbit(seconds), axis=1).max()


def test_the_starter_mapping_imports_a_swath_file_as_it_stands(scanned, sensor, tmp_path, capsys):
    swath_file(scanned[1]).to_netcdf(file := tmp_path / "swath.nc")
    (mapping := tmp_path / "map.toml").write_text(run(capsys, "info", file)[1])
    assert tomllib.loads(mapping.read_text())["ephemeris"] == {"latitude": "sc_lat", "longitude": "sc_lon"}
    status, _, error = run(
        capsys, "import", file, "--mapping", mapping, "--instrument", sensor, "-o", tmp_path / "a.nc"
    )
    assert (status, "warning" in error) == (0, False)
    granule = hy2jax.open_level1a(tmp_path / "a.nc")
    assert np.abs(granule.time.values - scanned[0].time.values).max() < np.timedelta64(10, "us")
    assert off_the_orbit(granule) < 500
    assert distance(hy2jax.process(granule), scanned[1]).max() < 0.01
    assert hy2jax.info(granule)["kind"] == "Level 1A, located"


def test_the_height_follows_from_rows_that_have_one_time(scanned, sensor, tmp_path):
    """Each sample is moved to the row that the spacecraft passes when it is abreast of it, up to 100 s away."""
    file = swath_file(scanned[1])
    for sample in range(SAMPLES):
        rows = round(25 * np.cos(2 * np.pi * sample / SAMPLES))
        for name in ("lat", "lon", "eia", "azimuth", "tb"):
            file[name] = file[name].where(
                np.arange(SAMPLES) != xr.DataArray(np.full(SAMPLES, sample), dims="sample"), file[name].shift(scan=rows)
            )
    mapping = 'time = { variable = "scan_time", accuracy_s = 110 }\n' + PLACES + TRACK
    granule = imported(tmp_path, file, mapping, sensor)
    assert granule.time.attrs["accuracy_s"] == 110
    assert off_the_orbit(granule) < 500
    with pytest.raises(hy2jax.InputError, match="needs 'geolocation.azimuth'"):
        imported(tmp_path, file, mapping.replace(', azimuth = "azimuth"', ""), sensor)


def test_another_satellites_track_is_refused(scanned, sensor, tmp_path):
    mapping = 'time = { variable = "scan_time", pulses_fill_frame = true }\n' + PLACES + TRACK
    with pytest.raises(hy2jax.InputError, match="no height above its sub-satellite track"):
        imported(tmp_path, swath_file(scanned[1], 120), mapping, sensor)
    file = swath_file(scanned[1], 120).assign(sc_alt=("scan", np.full(SCANS, 972e3))).drop_vars(["sc_lat", "sc_lon"])
    file["position"] = (("scan", "xyz"), polar_orbit(SECONDS[:, 0], 0, 120))
    imported(tmp_path, file, mapping.replace(TRACK, 'ephemeris = { position = "position" }'), sensor)
    batch = hy2jax.import_files(tmp_path / "swath.nc", tmp_path / "map.toml", tmp_path / "l1a", sensor)
    assert not batch.written
    assert "another satellite's" in str(*batch.failed.values())


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ('time = "scan_time"\nsignal = "tb"', "own places in .geolocation."),
        (PLACES + TRACK, "'time' is missing"),
        ('time = "scan_time"\n' + PLACES, "pulses_fill_frame', or else 'time.accuracy_s'"),
        ('time = "scan_time"\n' + PLACES.replace('incidence = "eia", ', "") + TRACK, "needs 'geolocation.incidence'"),
        (PLACES + "beam = { incidence_deg = [41, 41] }", "must differ"),
        (PLACES + 'antenna_azimuth = "azimuth"\ntime = { variable = "scan_time", accuracy_s = 4 }', "leave out"),
    ],
)
def test_a_mapping_that_lacks_something_says_what(scanned, sensor, tmp_path, mapping, cause):
    with pytest.raises(hy2jax.InputError, match=cause):
        imported(tmp_path, swath_file(scanned[1]), mapping, sensor)


def test_quikscat_takes_its_pulse_interval_from_the_frames(tmp_path):
    """QuikSCAT's own 100 pulses at 185 Hz, with times in milliseconds and two frames lost."""
    starts = np.delete(np.arange(60) * 100 / 185, [7, 30])
    zeros = np.zeros((58, 100), "i2")
    names = "cell_sigma0", "antenna_azimuth", "sigma0_qual_flag", "sigma0_mode_flag", "cell_lat", "cell_lon"
    file = xr.Dataset(dict.fromkeys(names, (("frame", "pulse"), zeros)))
    for axis, position, angle in zip("xyz", polar_orbit(starts).T, ("roll", "pitch", "yaw"), strict=True):
        file = file.assign(
            {f"{axis}_pos": ("frame", position)} | dict.fromkeys([f"{axis}_vel", angle], ("frame", zeros[:, 0]))
        )
    file.assign(frame_time=("frame", at(starts).astype("M8[ms]").astype(str))).to_netcdf(tmp_path / "qs.nc")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="untried"):
        time = hy2jax.import_granule(tmp_path / "qs.nc", "quikscat").time.values
    assert np.abs(time - at(starts[:, None] + np.arange(100) / 185).ravel()).max() < np.timedelta64(1100, "us")


def test_nsoas_level_2a_gives_an_image_and_other_commands_name_what_is_missing(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {
        "cell_lat": np.array([[75.0, 75.01, 75.0, 75.0], [75.0, 80.0, 1.7e38, 75.0]], "f4"),
        "cell_lon": np.array([[200.0, 200.0, 200.0, 200.0], [200.0, 10.0, 1.7e38, 200.0]], "f4"),
        "cell_sigma0": np.array([[-1000, -2000, -1300, -500], [-32767, -700, -900, -300]], "i2"),
        "cell_incidence": np.array([[4130, 4150, 4860, 4140], [4140, 4850, 4140, -32767]], "i2"),
        "cell_sigma0_qual_flag": np.array([[0, 0, 0, 8], [0, 0, 0, 0]], "i4"),
    }
    with netCDF4.Dataset("H2B_OPER_SCA_L2A.h5", "w") as file:
        dims = file.createDimension("row", 2), file.createDimension("cell", 4)
        for name, values in variables.items():
            file.createVariable(name, values.dtype, dims, fill_value=False)[:] = values
    status, _, error = run(capsys, "import", "H2B_OPER_SCA_L2A.h5", "--mapping", "hy2b-l2a", "-o", "l2a.nc")
    assert (status, "no real file" in error) == (0, True)
    assert run(capsys, "image", "l2a.nc", "--method", "grd", "--grid", "north", "-o", "map.nc")[0] == 0
    image = xr.load_dataset("map.nc")
    beam, *pixel = np.nonzero(image["count"].values)
    latitude, longitude = image.latitude.values[*pixel], image.longitude.values[*pixel]
    found = sorted(zip(beam, latitude.round(), longitude.round(-1), image.sigma0.values[beam, *pixel], strict=True))
    np.testing.assert_allclose(found, [(0, 75, -160, 0.055), (1, 75, -160, 10**-1.3), (1, 80, 10, 10**-0.7)], rtol=1e-5)
    (tmp_path / "fit.toml").write_text("roll_deg = 0.1")
    for command in (
        "process -o x.nc",
        "fit-pointing -o x.toml",
        "image --method sir --region 0,70,20,85 -o x.nc",
        "image --corrections fit.toml -o x.nc",
    ):
        status, out, error = run(capsys, *command.split(), "l2a.nc")
        assert (status != 0, "l2a.nc: has no 'time' and no orbit" in out + error) == (True, True), command
    assert "no 'time'" in run(capsys, "info", "l2a.nc")[1]


def test_real_smmr_comes_back_from_an_orbit_at_its_known_height():
    granule = hy2jax.import_granule(shared("real/smmr/gsx_84.36331205.nc"), "smmr")
    height = pymap3d.ecef2geodetic(*granule.position.values.T)[2]
    assert 940e3 < height.min() < height.max() < 990e3
    product = hy2jax.process(granule)
    theirs = granule.rename(reference_latitude="latitude", reference_longitude="longitude")
    assert np.array_equal(np.isnan(product.latitude), np.isnan(theirs.latitude + theirs.longitude))
    assert np.nanmax(distance(product, theirs)) < 0.1
    assert np.nanmedian(np.abs(product.incidence_angle.values - granule.reference_incidence_angle.values)) < 0.05


@pytest.mark.slow
def test_real_ssmi_as_a_located_granule_agrees_with_its_own_fit():
    """The producer's places hold its offsets, so the two fits differ by those; the corrected places must not differ."""
    plain = hy2jax.import_granule(shared(SSMI_SOURCE), "ssmi")
    granules = plain, plain.drop_vars("antenna_azimuth")
    fits = [hy2jax.fit_pointing(granule) for granule in granules]
    products = [hy2jax.process(own, corrections=fit.corrections) for own, fit in zip(granules, fits, strict=True)]
    assert hy2jax.location_difference(*products) < min(fit.location_error_m for fit in fits)


@pytest.mark.slow
def test_located_and_plain_granules_are_not_fitted_together():
    """Their corrections start from different pointing: the producer's, and the instrument's."""
    plain = hy2jax.import_granule(shared(SSMI_SOURCE), "ssmi")
    halves = plain.isel(pulse=slice(40_000)), plain.isel(pulse=slice(50_000, None)).drop_vars("antenna_azimuth")
    with pytest.raises(hy2jax.InputError, match="located; fit them apart"):
        hy2jax.fit_pointing(list(halves))
