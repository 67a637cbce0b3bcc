"""Wind cells and Level 2A files that have no orbit: fans made with pymap3d, and simulated HY-2."""

import tomllib

import fans
import numpy as np
import pymap3d.lox
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline
from support import EPOCH, distance, in_rows, located, polar_orbit, quiet_pass, run

import hy2jax
from hy2jax import model
from hy2jax.cli import main

MAPPING = """platform = "HY-2A"
time = { variable = "time"%s }
beam = "beam"
sigma0 = "sigma0"
[geolocation]
latitude = "reference_latitude"
longitude = "reference_longitude"
incidence = "reference_incidence_angle"
azimuth = "reference_azimuth_angle"
"""
CORRECTIONS = {"roll_deg": 0.3, "pitch_deg": -0.2, "yaw_deg": 0.25, "look_deg": [0.1, -0.1], "time_s": 0.5}
ANGLES = ("reference_incidence_angle", "reference_azimuth_angle")


def seconds(times, since=EPOCH):
    return (np.asarray(times) - since) / np.timedelta64(1, "s")


def orbit_error_m(granule, truth, since=EPOCH):
    """The rms distance from the true orbit, over the span of the granule's times."""
    fixes, own = seconds(granule.ephemeris_time, since), seconds(granule.time, since)
    span = getattr(truth, "x", own)
    during = (fixes >= max(own.min(), span.min())) & (fixes <= min(own.max(), span.max()))
    return np.sqrt(np.mean(np.sum((granule.position.values[during] - truth(fixes[during])) ** 2, axis=1)))


def error_from(granule, telemetry):
    return orbit_error_m(granule, CubicSpline(seconds(telemetry.ephemeris_time), telemetry.position.values))


def as_level2a(folder, published, accuracy_s):
    published.drop_dims("ephemeris").to_netcdf(folder / "l2a.nc")
    (folder / "l2a.toml").write_text(MAPPING % (f", accuracy_s = {accuracy_s}" if accuracy_s else ""))
    return folder / "l2a.nc", folder / "l2a.toml"


def imported(folder, published, accuracy_s=None):
    return hy2jax.import_granule(*as_level2a(folder, published, accuracy_s))


def written(output, *command):
    output.unlink(missing_ok=True)
    with pytest.raises(SystemExit) as stop:
        main([*map(str, command), "-o", str(output)])
    assert not stop.value.code
    return xr.load_dataset(output)


@pytest.fixture(scope="module")
def hy2():
    granule = quiet_pass(duration_s=240)
    return granule, hy2jax.process(granule)


@pytest.mark.parametrize(("rows", "latitude"), [(12, 0), (45, 85), (500, -40)])
def test_fans_give_their_orbit_times_and_beams(tmp_path, rows, latitude):
    """Their orbit has no J2, so on the long stretch the path must leave what it takes for free fall."""
    place = {"latitude_deg": latitude, "longitude_deg": 178}
    cells = fans.cells(rows, **place)
    sigma0_db = np.random.default_rng(0).uniform(-30, -5, cells["own"].shape).round(2)
    usability = np.random.default_rng(1).choice([0, 1, 2, np.nan], sigma0_db.shape, p=[0.8, 0.1, 0.05, 0.05])
    granule = hy2jax.import_granule(fans.write(tmp_path / "a", cells, sigma0_db, usability=usability), "ascat")
    assert orbit_error_m(granule, lambda time: polar_orbit(time, **place)) < 300 < granule.position.accuracy_m < 2000
    product, good = hy2jax.process(granule), (usability < 2).ravel()
    assert granule.platform == "Metop-A" and ((product.quality_flag == 0) == good).all()
    np.testing.assert_allclose(product.sigma0[good], 10 ** (sigma0_db.ravel()[good] / 10), rtol=1e-6)
    np.testing.assert_allclose(seconds(product.time), cells["own"].ravel(), atol=0.15)
    np.testing.assert_allclose(product.incidence_angle, cells["incidence"].ravel(), atol=0.03)
    assert (product.beam.values.reshape(rows, -1, 3) == 3 * (fans.ACROSS_KM > 0)[:, None] + np.arange(3)).all()


def test_short_files_join_or_stay_apart_and_each_view_is_imaged_once(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    for number in range(3):
        fans.write(tmp_path / "in" / f"{number}.buf", fans.cells(20, first_s=80 * number), step_m=12.5e3)
    status, out, error = run(capsys, "import", tmp_path / "in", "--mapping", "ascat", "-o", tmp_path / "all.nc")
    assert (status, error) == (0, "") and "Its orbit was found from the views: to 1," in out
    assert run(capsys, "import", tmp_path / "in", "--mapping", "ascat", "-o", tmp_path / "each")[0] == 0
    whole = xr.load_dataset(tmp_path / "all.nc")
    assert whole.sizes["pulse"] == 60 * 42 * 3
    assert tomllib.loads(whole.hy2jax_instrument)["beams"][5]["footprint_km"] == 25
    for sources in ([tmp_path / "each"], [tmp_path / "each", tmp_path / "all.nc"]):
        assert hy2jax.image(sources, method="grd")["count"].sum() == whole.sizes["pulse"]
    assert hy2jax.info(whole)["gaps"] == []
    (tmp_path / "in" / "0-empty.buf").touch()
    status, _, error = run(capsys, "import", tmp_path / "in", "--mapping", "ascat", "-o", tmp_path / "again.nc")
    assert status == 0 and "0-empty.buf: is left out, for it is empty" in error
    fans.write(tmp_path / "in" / "3.buf", fans.cells(20, first_s=240), satellite=3, step_m=12.5e3)
    status, _, error = run(capsys, "import", tmp_path / "in", "--mapping", "ascat", "-o", tmp_path / "both.nc")
    assert status == 1 and "joins the platforms Metop-B and Metop-A" in error and not (tmp_path / "both.nc").exists()


def test_a_damaged_satellite_number_does_not_lose_the_file(tmp_path):
    cells = fans.cells(36)
    numbers = np.where(np.arange(36) < 12, 77, 5)[:, None, None]
    with pytest.warns(hy2jax.Hy2jaxWarning, match=r"holds \[5, 77\]; all is taken for Metop-C"):
        assert (
            hy2jax.import_granule(fans.write(tmp_path / "a", cells, satellite=numbers), "ascat").platform == "Metop-C"
        )
    assert hy2jax.import_granule(fans.write(tmp_path / "b", cells, satellite=77), "ascat").platform == "satellite 77"


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("azimuth", lambda angle: (angle + 180) % 360, "the azimuth points toward the spacecraft"),
        ("azimuth", lambda angle: 360 - angle, "lines of sight"),
        ("azimuth", lambda angle: np.random.default_rng(0).uniform(0, 359, angle.shape), "lines of sight"),
        ("incidence", lambda angle: 90 - angle, "lines of sight"),
        ("incidence", lambda angle: 0.85 * angle, "lines of sight|far from circular"),
        ("seconds", lambda time: 2 * time, "lines of sight|far from circular"),
    ],
)
def test_views_that_no_orbit_could_have_made_are_refused(tmp_path, name, change, message):
    cells = fans.cells(60)
    with pytest.raises(hy2jax.InputError, match=f"a.bufr: no orbit could have made its views: .*({message})"):
        hy2jax.import_granule(fans.write(tmp_path / "a.bufr", cells | {name: change(cells[name])}), "ascat")


def test_a_given_orbit_wins_and_serves_views_that_are_too_few(tmp_path, capsys):
    path, time = fans.write(tmp_path / "a.bufr", fans.cells(2)), np.arange(-600, 600, 2)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="too few or too alike to give the orbit"):
        assert "position" not in hy2jax.import_granule(path, "ascat")
    rows = zip(EPOCH.astype("M8[s]") + time, polar_orbit(time), strict=True)
    (tmp_path / "o.csv").write_text("time,x,y,z\n" + "".join(f"{t},{x},{y},{z}\n" for t, (x, y, z) in rows))
    for source in (path, fans.write(tmp_path / "b.bufr", fans.cells(40))):
        given = "--mapping", "ascat", "--ephemeris", tmp_path / "o.csv", "-o", tmp_path / "a.nc"
        status, out, error = run(capsys, "import", source, *given)
        granule = xr.load_dataset(tmp_path / "a.nc")
        assert (status, error) == (0, "") and "from the views" not in out and "accuracy_m" not in granule.position.attrs
        assert orbit_error_m(granule, polar_orbit) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_wild_views_and_stray_times_do_not_move_the_orbit(tmp_path, hy2, seed):
    rng, published = np.random.default_rng(seed), located(*hy2, angles=True)
    start = rng.integers(25_000)
    published = published.isel(pulse=slice(start, start + rng.integers(6000, 15_000))).copy(deep=True)
    for name, (low, high) in {"reference_latitude": (-90, 90), ANGLES[0]: (0, 89), ANGLES[1]: (0, 360)}.items():
        wild = rng.random(published.sizes["pulse"]) < 0.04
        published[name].values[wild] = rng.uniform(low, high, wild.sum())
    clean = published.time.copy()
    published.time.values[::900] += np.timedelta64(400, "D")
    assert error_from(imported(tmp_path, published).assign(time=clean), hy2[0]) < 150


def assert_as_with_the_true_orbit(folder, granule, product):
    (folder / "corrections.toml").write_text("".join(f"{key} = {value}\n" for key, value in CORRECTIONS.items()))
    exact = located(granule, product, angles=True)
    exact = exact.assign({name: exact[name].round(2) for name in ANGLES})
    for published, accuracy_s in ((exact, None), (in_rows(granule, product)[0], 125)):
        source, mapping = as_level2a(folder, published, accuracy_s)
        found = written(folder / "found.nc", "import", source, "--mapping", mapping)
        published.to_netcdf(folder / "true.nc")
        error_m, corrected = error_from(found, granule), ("--corrections", folder / "corrections.toml")
        plain, ours, true = (
            written(folder / f"{number}.nc", "process", folder / name, "--variables", "latitude,longitude", *given)
            for number, (name, given) in enumerate([("found.nc", ()), ("found.nc", corrected), ("true.nc", corrected)])
        )
        share = np.nanmax(distance(ours, true)) / np.nanmean(distance(plain, true))
        print(f"orbit {error_m:.0f} m off, stated {found.position.accuracy_m:.0f}; corrections to {share:.2%}")
        assert error_m < min(1000, 3 * found.position.accuracy_m) and share < 0.02
        assert np.mean(ours.quality_flag.values[true.quality_flag.values == 0] == 0) > 0.999


def test_a_level_2a_pass_is_corrected_as_with_its_true_orbit(tmp_path, hy2):
    assert_as_with_the_true_orbit(tmp_path, *hy2)


@pytest.mark.slow
def test_a_whole_orbit_is_too_and_so_are_its_wind_cells(tmp_path):
    granule = quiet_pass(duration_s=6250)
    product = hy2jax.process(granule)
    assert_as_with_the_true_orbit(tmp_path, granule, product)
    hy2jax.cells(product, tmp_path / "cells.bufr")
    found = hy2jax.import_granule(tmp_path / "cells.bufr", "hy2-bufr")
    print(f"from wind cells: {error_from(found, granule):.0f} m off, stated {found.position.accuracy_m:.0f}")
    assert error_from(found, granule) < 1000


def test_times_that_are_cut_short_widen_the_stated_error_and_a_true_orbit_is_not_blamed(tmp_path, hy2):
    published = located(*hy2, angles=True)
    published["time"] = published.time.dt.floor("10s")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="give the orbit only to"):
        found = imported(tmp_path, published, 10)
    assert error_from(found, hy2[0]) == pytest.approx(found.position.accuracy_m, rel=0.3)
    hy2[0].drop_dims(["pulse", "attitude"]).to_netcdf(tmp_path / "orbit.nc")
    product = hy2jax.process(hy2jax.open_level1a(found), ephemeris=tmp_path / "orbit.nc")
    assert np.nanmedian(abs(seconds(product.time) - seconds(hy2[0].time))) < 0.05


@pytest.mark.filterwarnings("ignore:.*give the orbit only to")
def test_wind_cells_in_netcdf_import_by_row_cell_and_view(tmp_path, hy2):
    cells = hy2jax.cells(hy2[1], max_land=1)
    passing = cells.time.values.astype("i8")  # each row gets one time, from a straight line through its cells' own
    rows = np.broadcast_to(cells.row.values[:, None], passing.shape)[known := ~np.isnat(cells.time.values)]
    start = seconds(cells.time.values[known]).mean() + 3.85 * (cells.row.values - rows.mean())
    cells.assign(row_time=("row", EPOCH + (start * 1e9).astype("m8[ns]"))).to_netcdf(tmp_path / "cells.nc")
    (tmp_path / "cells.toml").write_text(
        'platform = "HY-2A"\ntime = { variable = "row_time", accuracy_s = 150 }\nsigma0 = "sigma0"\n'
        'beam.pattern = [0, 1]\n[geolocation]\nlatitude = "view_latitude"\nlongitude = "view_longitude"\n'
        'incidence = "incidence_angle"\nazimuth = "azimuth_angle"\n'
    )
    product, seen = (
        hy2jax.process(hy2jax.import_granule(tmp_path / "cells.nc", tmp_path / "cells.toml")),
        cells.pulse_count > 0,
    )
    np.testing.assert_allclose(product.sigma0, cells.sigma0.values[seen], rtol=1e-4)
    np.testing.assert_allclose(product.latitude, cells.view_latitude.values[seen], atol=1e-6)


def test_what_does_not_suit_fixed_beams_with_no_radar_gets_a_warning(tmp_path):
    cells = fans.cells(12)
    cells["azimuth"][..., 0] = np.nan
    batch = hy2jax.import_files(fans.write(tmp_path / "a", cells), "ascat", tmp_path / "a.nc")
    assert batch.tallies[tmp_path / "a.nc"].usable == 12 * 42 * 2
    with pytest.warns(hy2jax.Hy2jaxWarning, match="'encoder_cos_deg' are for an antenna that turns"):
        hy2jax.prepare(tmp_path / "a.nc", corrections={"encoder_cos_deg": [1.0]})
    with pytest.warns(hy2jax.Hy2jaxWarning, match="attenuation: is not applied"):
        assert "hy2jax_attenuation" not in hy2jax.process(tmp_path / "a.nc", attenuation="climatology").attrs
    product = hy2jax.process(tmp_path / "a.nc", uncertainty={"gain_db": 0.05})
    assert float(product.sigma0_uncertainty_db.median()) == pytest.approx(0.1, rel=1e-4)


def test_an_azimuth_that_an_offset_has_taken_past_360_loses_no_pulse(hy2):
    rows, _ = in_rows(*hy2)
    turned = rows.assign({ANGLES[1]: (rows[ANGLES[1]] + 180) % 360 + 180})  # as earlier imports stored it
    np.testing.assert_array_equal(hy2jax.process(turned).quality_flag, hy2jax.process(rows).quality_flag)


def test_a_footprint_in_kilometres_is_round_on_the_ground_at_any_incidence(tmp_path):
    import jax

    prepared = hy2jax.prepare(hy2jax.import_granule(fans.write(tmp_path / "a", fans.cells(12)), "ascat"))

    def ellipse(pulse):
        cell = model.locate(prepared.instrument, prepared.corrections, prepared.track, pulse)
        found = model.ground_ellipse(prepared.instrument, cell, pulse)
        return [vector.stacked() for vector in (found.along, found.across, found.centre - cell.point)]

    with jax.enable_x64():
        along, across, offset = np.linalg.norm(jax.jit(jax.vmap(ellipse))(prepared.pulses()), axis=-1)
    np.testing.assert_allclose([along, across], 50e3 / np.sqrt(8 * np.log(2)), rtol=1e-3)
    assert offset.max() == 0


@pytest.mark.parametrize(
    ("beams", "message"),
    [
        ("{ look_deg = 40, footprint_km = 30, beamwidth_azimuth_deg = 1 }", "takes the place of beamwidths"),
        ("{ look_deg = 40, footprint_km = 30 }, { look_deg = 45 }", r"'beams\[1\].footprint_km' is missing"),
        ("{ look_deg = 40, beamwidth_elevation_deg = 1 }", r"'beams\[0\].beamwidth_azimuth_deg' is missing"),
    ],
)
def test_a_footprint_has_one_size(tmp_path, beams, message):
    (tmp_path / "a.toml").write_text(f"beams = [{beams}]")
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.load_instrument(tmp_path / "a.toml")


def test_coast_check_finds_a_shift_on_a_grid_and_says_why_it_cannot(tmp_path):
    """The coast is a chequerboard, whose share under a Gaussian footprint is known in closed form."""
    from scipy.special import erf

    cells, side, shift_deg = fans.cells(140, latitude_deg=-14), 5.0, 0.08
    axis = np.arange(-25, 25, 0.02) + 0.01
    board = np.multiply.outer(*[np.sign(np.sin(np.pi * axis / side))] * 2) > 0
    mask = xr.Dataset({"land": (("latitude", "longitude"), board * 1.0)}, {"latitude": axis, "longitude": axis})

    def blurred(degrees):
        to_edge = np.arcsin(np.sin(np.pi * degrees / side)) * side / np.pi
        return erf(to_edge * 111.2 / (21.2 * np.sqrt(2)))

    def checked(land):
        path = fans.write(tmp_path / "a", cells, 10 * np.log10(0.01 + 0.1 * land))
        return hy2jax.process(hy2jax.import_granule(path, "ascat"))

    for shift in (0, shift_deg):
        product = checked((1 + blurred(cells["latitude"] + shift) * blurred(cells["longitude"])) / 2)
        found = hy2jax.coast_check(product, land_mask=mask)
        assert found.systematic_m == pytest.approx(pymap3d.lox.meridian_dist(shift), abs=800)
    with pytest.raises(hy2jax.InputError, match="0 clean coast.*next to none of its usable pulses lies on land"):
        hy2jax.coast_check(product, land_mask=mask * 0)
    shuffled = product.drop_vars("time").isel(pulse=np.random.default_rng(0).permutation(product.sizes["pulse"]))
    with pytest.raises(hy2jax.InputError, match="do not follow each other along a scan or a grid's rows"):
        hy2jax.coast_check(shuffled, land_mask=mask)
