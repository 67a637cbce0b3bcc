"""Located granules: places in, and the same places out, until a correction turns their rays."""

from dataclasses import replace

import numpy as np
import pymap3d
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    DATA,
    HIDDEN,
    OMEGA,
    at,
    decibels,
    distance,
    in_rows,
    located,
    measured,
    polar_orbit,
    run,
    scanner,
)

import hy2jax
from hy2jax import Flag
from hy2jax.execution.runtime import choose_runtime
from hy2jax.level1b.kernels import geolocate

SECONDS = np.linspace(0, 60, 600)
SWING = 25 * np.sin(1.5 * SECONDS)  # to and fro, as SMMR scans


def by_hand(seconds, look_deg, azimuth_deg, pitch_deg=0.0):
    """Where rays from `polar_orbit` meet the ellipsoid, and the angles there, by pymap3d."""
    position = polar_orbit(seconds)
    inertial = (polar_orbit(seconds + 0.01) - polar_orbit(seconds - 0.01)) / 0.02 + np.cross(OMEGA, position)
    down = -position / np.linalg.norm(position, axis=1, keepdims=True)
    ahead = inertial / np.linalg.norm(inertial, axis=1, keepdims=True)
    right, pitch = np.cross(down, ahead), np.radians(pitch_deg)
    ahead, down = ahead * np.cos(pitch) - down * np.sin(pitch), down * np.cos(pitch) + ahead * np.sin(pitch)
    look, azimuth = (np.radians(angle + 0 * seconds)[:, None] for angle in (look_deg, azimuth_deg))
    ray = (ahead * np.cos(azimuth) + right * np.sin(azimuth)) * np.sin(look) + down * np.cos(look)
    earth = pymap3d.Ellipsoid.from_name("wgs84")
    start, step = (
        values / [earth.semimajor_axis, earth.semimajor_axis, earth.semiminor_axis] for values in (position, ray)
    )
    a, b, c = (step * step).sum(1), (start * step).sum(1), (start * start).sum(1) - 1
    latitude, longitude, _ = pymap3d.ecef2geodetic(*(position + ray * ((-b - np.sqrt(b * b - a * c)) / a)[:, None]).T)
    back, elevation, _ = pymap3d.ecef2aer(*position.T, latitude, longitude, 0)
    names = "latitude", "longitude", "incidence_angle", "azimuth_angle"
    values = latitude, longitude, 90 - elevation, (back + 180) % 360
    return xr.Dataset({name: ("pulse", own) for name, own in zip(names, values, strict=True)})


def swath(seconds=SECONDS, look=35.0, azimuth=SWING, angles=False, **orbit):
    return located(measured(seconds, 0, **orbit), by_hand(seconds, look, azimuth), angles)


def cells_of(prepared, model):
    """The places of `process`, for a tenth of the compiling."""
    return xr.Dataset({name: ("pulse", own) for name, own in geolocate(prepared, choose_runtime(), model).items()})


@pytest.fixture(scope="module")
def sensor(tmp_path_factory):
    return hy2jax.load_instrument(scanner(tmp_path_factory.mktemp("scanner")))


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.5, 4.0]), st.floats(-1, 1), st.floats(-2, 2), st.floats(-1, 1))
def test_any_scan_in_any_order_comes_back_and_turns_as_by_hand(sensor, seed, tick, more_look, more_azimuth, pitch):
    rng = np.random.default_rng(seed)
    seconds, look, azimuth = rng.uniform(0, 60, 300), rng.uniform(33, 37, 300), rng.uniform(0, 360, 300)
    seconds = np.round(np.round(seconds / tick) * tick if tick else seconds, 9)
    granule, theirs = swath(seconds, look, azimuth), by_hand(seconds, look, azimuth)
    granule["reference_latitude"][:2], granule["reference_longitude"][2] = [np.nan, 1.7e38], -9999
    granule["time"][3] = np.datetime64("NaT", "ns")
    product = hy2jax.process(granule, sensor)
    assert product.quality_flag.values.tolist() == [17, 17, 17, 5] + [0] * 296
    assert np.isnan(product.latitude[:4]).all()
    assert distance(product, theirs)[4:].max() < 0.01
    assert np.abs(product.incidence_angle - theirs.incidence_angle)[4:].max() < 1e-4
    assert np.abs((product.antenna_azimuth - azimuth + 180) % 360 - 180)[4:].max() < 1e-3
    corrections = {"look_deg": [more_look], "azimuth_deg": [more_azimuth], "pitch_deg": pitch}
    turned = by_hand(seconds, look + more_look, azimuth + more_azimuth, pitch)
    assert distance(hy2jax.process(granule, sensor, corrections), turned)[4:].max() < 0.05


@pytest.mark.parametrize(("name", "model"), [("steered", "full"), ("paper", "paper")])
def test_the_references_from_separate_code(name, model):
    """Their corrected places must follow from their uncorrected places and their attitude, in yaw steering too."""
    granule, truth = hy2jax.open_level1a(DATA / f"{name}_l1a.nc"), xr.load_dataset(DATA / f"{name}_truth.nc")
    instrument, corrections, theirs = None, None, truth
    if name == "steered":
        instrument = replace(hy2jax.load_instrument("HY-2C"), nadir="geodetic")
        corrections, theirs = DATA / "steered_corrections.toml", cells_of(hy2jax.prepare(granule, instrument), model)
    attitude = granule[[name for name in granule if "attitude" in granule[name].dims]]
    mine = located(granule.assign(signal=granule.agc_gain), theirs).assign(attitude).drop_vars("beam")
    prepared = hy2jax.prepare(mine, instrument, corrections, model=model)
    product = cells_of(prepared, model)
    assert distance(product, truth).max() < 0.1
    assert np.array_equal(prepared.level1a.beam, granule.beam)
    assert np.abs((prepared.level1a.antenna_azimuth - granule.antenna_azimuth + 180) % 360 - 180).max() < 1e-3


@pytest.mark.slow
def test_places_lie_on_the_granules_own_surface_whatever_the_option():
    granule, grid = hy2jax.open_level1a(DATA / "highland_l1a.nc"), DATA / "highland_surface.nc"
    granule["signal"] = granule.agc_gain
    high, low = (cells_of(hy2jax.prepare(granule, surface=surface), "full") for surface in (grid, "ellipsoid"))
    assert np.nanmax(distance(high, low)) > 4000
    on_high, on_low = located(granule, high).assign_attrs(surface=str(grid)), located(granule, low)
    on_low.attrs.pop("surface", None)
    for mine, surface, theirs in ((on_high, None, high), (on_high, "ellipsoid", low), (on_low, grid, high)):
        apart = distance(cells_of(hy2jax.prepare(mine, surface=surface), "full"), theirs)
        assert np.array_equal(np.isnan(apart), np.isnan(high.latitude))
        assert np.nanmax(apart) < (0.1 if surface is None else 1)


@pytest.mark.slow
def test_a_place_behind_a_ridge_or_off_the_grid_is_flagged(sensor, tmp_path):
    """The scan looks north, at ground 500 m high. A wall 4 km higher stands at 7 degrees, and hides 3 km behind it."""
    axes = {"latitude": np.arange(5, 9, 0.005), "longitude": np.arange(-1, 1.1, 0.25)}
    height = np.where(np.abs(axes["latitude"] - 7) < 0.006, 4500.0, 500.0)[:, None] + 0 * axes["longitude"]
    xr.Dataset({"height": (tuple(axes), height, {"units": "m"})}, axes).to_netcdf(grid := tmp_path / "wall.nc")
    granule = swath(np.full(4, 10.0), azimuth=0.0).assign_attrs(surface=str(grid))
    granule["reference_latitude"][:], granule["reference_longitude"][:] = [6.9, 7.02, 7.1, 6.9], [0, 0, 0, 1.5]
    assert hy2jax.prepare(granule, sensor).flags.tolist() == [0, Flag.NO_SURFACE, 0, Flag.NO_SURFACE]


def test_each_pulse_finds_its_own_time(sensor):
    granule = swath(azimuth=95 * SECONDS, angles=True)
    granule["time"] = ("pulse", at(SECONDS + 100 * np.cos(np.radians(95 * SECONDS))), {"accuracy_s": 100})
    granule["reference_incidence_angle"][5], granule["reference_azimuth_angle"][6] = np.nan, 123
    product = hy2jax.process(hy2jax.open_level1a(granule), sensor)
    assert np.flatnonzero(product.quality_flag).tolist() == [5, 6]
    assert np.abs(product.time - at(SECONDS)).drop_isel(pulse=[5, 6]).max() < np.timedelta64(10, "us")
    granule["reference_azimuth_angle"] = (granule.reference_azimuth_angle + 180) % 360
    with pytest.raises(hy2jax.InputError, match="no ray .* away from the spacecraft"):
        hy2jax.process(granule, sensor)
    with pytest.raises(hy2jax.InputError, match="good only to 100 s, with no 'reference_azimuth_angle'"):
        hy2jax.process(granule.drop_vars("reference_azimuth_angle"), sensor)
    granule.time.attrs["accuracy_s"] = "a row"
    with pytest.raises(hy2jax.InputError, match="accuracy_s = a row"):
        hy2jax.process(granule, sensor)


@pytest.mark.parametrize(
    ("longitude", "angles", "cause"),
    [(90, False, "beyond the spacecraft's horizon"), (15, False, "off the instrument's cone"), (3, True, "incidence")],
)
def test_another_satellites_orbit_is_refused(sensor, longitude, angles, cause):
    granule = swath(azimuth=95 * SECONDS, angles=angles, longitude_deg=longitude)
    with pytest.raises(hy2jax.InputError, match=f"no ray from its orbit could reach .*{cause}.*another satellite's"):
        hy2jax.process(granule, sensor)


def test_a_wild_place_is_flagged_and_a_scan_that_is_no_cone_is_kept_with_a_warning(sensor):
    granule = swath()
    granule["reference_longitude"][[7, 8]] = [100, 20]
    product = hy2jax.process(granule, sensor)
    assert np.flatnonzero(product.quality_flag).tolist() == [7, 8]
    across = SECONDS, np.abs(2 * SWING), np.where(SWING > 0, 90, 270)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="from their beam's look angle"):
        assert distance(hy2jax.process(swath(*across), sensor), by_hand(*across)).max() < 0.01


def test_what_is_missing_is_named(sensor):
    granule = swath()
    cases = {
        "no 'time' and no orbit": granule.drop_vars("time").drop_dims("ephemeris"),
        "no variable 'antenna_azimuth', nor 'reference_latitude'": granule.drop_vars("reference_longitude"),
        "only with 'sigma0' or 'signal'": granule.assign(slice_power=(("pulse", "slice"), np.ones((600, 8)))),
    }
    for cause, lacking in cases.items():
        with pytest.raises(hy2jax.InputError, match=cause):
            hy2jax.process(lacking, sensor)
    assert hy2jax.process(granule.isel(pulse=slice(0)), sensor).sizes["pulse"] == 0


@pytest.mark.slow
def test_a_level_2a_through_the_commands_does_as_telemetry_does(coastal_pass, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    theirs, truth = hy2jax.process(coastal_pass), hy2jax.process(coastal_pass, corrections=HIDDEN)
    rows, order = in_rows(coastal_pass, theirs)
    rows.to_netcdf("rows.nc")
    (tmp_path / "hidden.toml").write_text("".join(f"{key} = {value}\n" for key, value in HIDDEN.items()))
    for command in (
        "process rows.nc -o before.nc",
        "process rows.nc --corrections hidden.toml -o after.nc",
        "cells after.nc -o cells.nc",
        "image rows.nc --corrections hidden.toml --method ave --region 105,15,113,22 --resolution 12.5 -o map.nc",
        "sensitivity rows.nc --parameters look_deg -o jacobian.nc",
    ):
        status, _, error = run(capsys, *command.split())
        assert status == 0, error
    before, after, truth = xr.load_dataset("before.nc"), xr.load_dataset("after.nc"), truth.isel(pulse=order)
    assert distance(before, theirs.isel(pulse=order)).max() < 0.1
    assert np.sqrt(np.mean(distance(after, truth) ** 2)) < 50
    assert np.abs(after.time.values - truth.time.values).max() < np.timedelta64(40, "ms")
    plain = coastal_pass.drop_vars(["slice_power", "doppler_command"]).assign(sigma0=("pulse", theirs.sigma0.values))
    recalibrated = hy2jax.process(plain, corrections=HIDDEN).sigma0.values[order]
    assert np.nanmedian(np.abs(decibels(after.sigma0.values / recalibrated))) < 0.01
    check, expected = hy2jax.coast_check(before), hy2jax.coast_check(theirs.drop_vars("total_power"))
    assert check.crossings == pytest.approx(expected.crossings, rel=0.03)
    assert check.systematic_m == pytest.approx(expected.systematic_m, rel=0.03)
    counts = (cells.pulse_count.sum() for cells in (xr.load_dataset("cells.nc"), hy2jax.cells(truth)))
    assert float(next(counts)) == pytest.approx(float(next(counts)), rel=0.002)
    assert 0.05 < xr.load_dataset("map.nc").sigma0.max() < 1
    # A degree of look angle moves a cell outward by R / cos(incidence) of it.
    moved = xr.load_dataset("jacobian.nc").sum("parameter")
    outward = np.radians(before.slant_range.values) / np.cos(np.radians(before.incidence_angle.values))
    np.testing.assert_allclose(np.hypot(moved.east_jacobian, moved.north_jacobian), outward, rtol=0.01)


@pytest.mark.slow
def test_the_pointing_fit_finds_the_hidden_errors(coastal_pass):
    whole = replace(nominal := hy2jax.load_instrument("HY-2A"), radar=replace(nominal.radar, slices_summed=8))
    theirs, truth = hy2jax.process(coastal_pass, whole), hy2jax.process(coastal_pass, corrections=HIDDEN)
    rows, order = in_rows(coastal_pass, theirs)
    fit = hy2jax.fit_pointing(rows)
    left = distance(hy2jax.process(rows, corrections=fit.corrections), truth.isel(pulse=order))
    assert np.sqrt(np.mean(left**2)) < min(1500, 2.5 * fit.location_error_m)
    assert hy2jax.location_difference(theirs, truth) > 10_000
