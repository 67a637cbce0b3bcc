"""Grids as xarray, rioxarray, GDAL and the Climate Data Store write them."""

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import DATA
from test_grids import HOUR, NOON, era5, sampled
from test_heights import HEIGHTS, LATITUDE, LONGITUDE, grid_of, heights_at

import hy2jax
from hy2jax.io.earth import heights
from hy2jax.io.earth.axes import Box
from hy2jax.io.earth.heights import read_heights
from hy2jax.io.earth.landmask import read_mask
from hy2jax.level1b.surface import box_under, surface_for

ELLIPSOID = {"standard_name": "height_above_reference_ellipsoid"}
METRES = {"m": 1, "km": 1000, "ft": 0.3048, "centimetres": 0.01, "US survey foot": 1200 / 3937}


def geotiff(path, values, crs="EPSG:4326", corner=(-4.25, 10.25), step=0.5, **profile):
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1, "dtype": values.dtype}
    transform = rasterio.Affine(step, 0, corner[0], 0, -step, corner[1])
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **shape, **profile) as file:
        file.write(values[::-1], 1)
    return path


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["lat", "standard_name", "units", "radians", "crs", "nothing"]),
    st.sampled_from(list(METRES)),
    st.sampled_from(["memory", ".nc", ".tif"]),
    *[st.booleans()] * 5,
)
def test_a_rewritten_grid_reads_the_same_or_names_the_cause(
    tmp_path, told_by, unit, form, falling, westward, transposed, down, joined
):
    about = {"long_name": "depth below the ellipsoid", "positive": "down"} if down else ELLIPSOID
    grid = grid_of(HEIGHTS / METRES[unit] * (-1 if down else 1), "z", units=unit, **about)
    grid = xr.concat([grid.isel(lon=slice(5)), grid.isel(lon=slice(5, None))], "lon") if joined else grid
    grid = grid.isel(lat=slice(None, None, -1 if falling else 1), lon=slice(None, None, -1 if westward else 1))
    if form == ".tif" or told_by == "crs":
        grid = grid.rename(lat="y", lon="x").rio.write_crs(4326)
    elif told_by != "lat":
        for name, axis, side in (("lat", "latitude", "north"), ("lon", "longitude", "east")):
            labels = {"standard_name": {"standard_name": axis}, "units": {"units": f"degrees_{side}"}, "nothing": {}}
            labels["radians"] = {"standard_name": axis, "units": "rad"}
            values = np.radians(grid[name].values) if told_by == "radians" else grid[name].values
            grid = grid.assign_coords({name: (name, values, labels[told_by])}).rename({name: f"along_{side}"})
    source = tmp_path / f"grid{form}"
    if form == ".tif":
        grid["z"].rio.to_raster(source)
    else:
        grid = grid.transpose() if transposed else grid
        source = grid if form == "memory" else grid.to_netcdf(source) or source
    if told_by == "nothing" and form != ".tif":
        with pytest.raises(hy2jax.InputError, match="has no latitude and longitude .*'degrees_north'"):
            read_heights(source)
        return
    found, axes = read_heights(source)
    np.testing.assert_allclose(found, HEIGHTS, rtol=1e-6)
    np.testing.assert_allclose([axes.south, axes.west, axes.row_step, axes.column_step], [0, 356, 0.5, 0.5], atol=1e-5)


def test_a_depth_is_no_height():
    """South of India the geoid is 105 m below the ellipsoid."""
    place = {"latitude": np.array([5.0, 5.1]), "longitude": np.array([78.0, 78.1])}
    for labels in ({"standard_name": "sea_floor_depth_below_geoid"}, {"positive": "down", "datum": "MSL"}):
        sea = read_heights(grid_of(np.full((2, 2), 3000.0), "depth", **place, **labels))[0]
        np.testing.assert_allclose(sea, -105, atol=1)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (grid_of(positive="down", **ELLIPSOID), "down by its positive, but up by its standard_name"),
        (grid_of(name="depth", datum="MSL"), "may be a depth"),
        (grid_of(positive="sideways"), "must be 'up' or 'down'"),
        (grid_of(units="m**2 s**-2"), "cannot be converted to m"),
        (grid_of().assign_coords(lat=("lat", LATITUDE, {"units": "degrees_east"})), "also labelled as a longitude"),
        (grid_of().rename(lat="y", lon="x").rio.write_crs(32631), "projected grid .WGS 84 / UTM zone 31N.*gdalwarp"),
    ],
)
def test_labels_that_cannot_be_followed_are_named(grid, message):
    with pytest.raises(hy2jax.InputError, match=message):
        read_heights(grid)


def test_datums_that_contradict_each_other_are_named():
    with pytest.warns(hy2jax.Hy2jaxWarning, match="ellipsoid by standard_name, but above the geoid by its vertical_d"):
        np.testing.assert_allclose(read_heights(grid_of(vertical_datum="EGM96", **ELLIPSOID))[0], HEIGHTS)


def test_a_geotiff_takes_its_datum_from_its_crs_or_from_the_user(tmp_path):
    values = HEIGHTS.astype("f4")
    plain = geotiff(tmp_path / "plain.tif", values)
    with pytest.raises(hy2jax.InputError, match="plain.tif: does not say .* --surface-datum"):
        read_heights(plain)
    np.testing.assert_array_equal(read_heights(plain, "ellipsoid")[0], values)
    np.testing.assert_array_equal(read_heights(geotiff(tmp_path / "3d.tif", values, "EPSG:4979"))[0], values)
    expected = read_heights(grid_of(standard_name="surface_altitude"))[0]
    assert (expected - values).min() > 10
    np.testing.assert_allclose(read_heights(plain, "geoid")[0], expected)
    np.testing.assert_allclose(read_heights(geotiff(tmp_path / "egm.tif", values, "EPSG:4326+3855"))[0], expected)
    feet = geotiff(tmp_path / "feet.tif", values * 3937 / 1200, "EPSG:4269+6360")
    np.testing.assert_allclose(read_heights(feet)[0], expected, rtol=1e-6)


def test_a_geotiffs_scale_and_voids_and_a_land_mask(tmp_path):
    counts = np.rint(HEIGHTS * 4).astype("i2")
    counts[3, 4] = 7
    with rasterio.open(geotiff(tmp_path / "packed.tif", counts, nodata=7, compress="deflate"), "r+") as file:
        file.scales = [0.25]
    found = read_heights(tmp_path / "packed.tif", "ellipsoid")[0]
    np.testing.assert_array_equal(found, np.where(counts == 7, np.nan, HEIGHTS))
    mask = read_mask(geotiff(tmp_path / "land.tif", (HEIGHTS > 350).astype("u1")))
    np.testing.assert_array_equal(mask.values, 255 * (HEIGHTS > 350))
    assert (mask.south, mask.west) == (LATITUDE[0], LONGITUDE[0] % 360)


@pytest.mark.parametrize("form", ["nc", "tif"])
@pytest.mark.parametrize("box", [Box(170, -20, 200, 10), Box(-10, 60, 20, 100), Box(-400, -90, 100, 90)])
def test_only_a_window_of_a_huge_grid_is_read(tmp_path, monkeypatch, form, box):
    def ground(latitude, longitude):
        return 500 + 3 * latitude + 100 * np.cos(np.radians(longitude))

    latitude, longitude = np.arange(-89.75, 90, 0.5), np.arange(-179.75, 180, 0.5)
    values, path = ground(latitude[:, None], longitude).astype("f4"), tmp_path / f"world.{form}"
    if form == "tif":
        geotiff(path, values, "EPSG:4979", (-180, 90))
    else:
        grid_of(values, latitude=latitude, longitude=longitude).isel(lat=slice(None, None, -1)).to_netcdf(path)
    monkeypatch.setattr(heights, "MOST_NODES", 20_000)
    monkeypatch.setattr("hy2jax.io.earth.gridded._STRIP", 30_000)
    if box.east - box.west > 360:
        with pytest.warns(hy2jax.Hy2jaxWarning, match="one in 4 each way is used"):
            surface = surface_for(path, box=box)
    else:
        surface = surface_for(path, box=box)
    assert surface.heights.values.size < 20_000
    north, east = np.linspace(max(box.south, -88), min(box.north, 88), 40), np.linspace(box.west, box.east, 40)
    np.testing.assert_allclose(heights_at(surface, north, east), ground(north, east), atol=0.02)


def test_the_box_under_a_track_holds_its_swath():
    """At 42 degrees from 970 km up, a beam reaches 8.5 degrees from the track."""
    angles = np.radians([175, 179, -177])
    east = 7.35e6 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert box_under(east, 42) == (164, -10, 194, 10)
    west, south, east, _ = box_under(np.array([[1e6, 0, 7.28e6]]), 42)
    assert (east - west >= 360, south) == (True, 72)


def test_a_grid_of_gebcos_size_is_read_under_the_swath_alone(tmp_path):
    with netCDF4.Dataset(tmp_path / "gebco.nc", "w") as file:
        for name, half in (("lat", 90), ("lon", 180)):
            file.createDimension(name, half * 480)
            file.createVariable(name, "f8", name)[:] = (np.arange(half * 480) + 0.5) / 240 - half
        ground = file.createVariable("height", "i2", ("lat", "lon"), chunksizes=(240, 240), fill_value=False)
        ground.add_offset = 250.0  # of the zeros that stand where nothing is written
    surface = hy2jax.prepare(DATA / "version2" / "level1a.nc", surface=tmp_path / "gebco.nc").surface
    raster = surface.heights
    assert (surface.lowest, surface.highest) == (250, 250)
    assert np.degrees(raster.row_step) == pytest.approx(1 / 240) and raster.values.size < 4e7
    assert np.degrees(raster.south) + 5 < 19.2 < np.degrees(raster.south) + len(raster.values) / 240 - 5


def hourly(hours, **names):
    """Winds whose eastward part is the hour, counted from noon."""
    winds = era5([NOON + hour * HOUR for hour in hours], **(names or {"u10n": 0, "v10n": 4}))
    first = next(iter(winds))
    return winds.assign({first: winds[first].copy(data=winds[first].values + np.reshape(hours, (-1, 1, 1)))})


def test_winds_with_expver_are_merged(tmp_path):
    whole = hourly([-1, 0, 1, 2])
    final = whole.valid_time <= NOON
    xr.concat([whole.where(final), whole.where(~final)], "expver").transpose("valid_time", ...).to_netcdf(
        tmp_path / "era5.nc"
    )
    np.testing.assert_allclose(sampled(tmp_path / "era5.nc")[0], [[1 / 6, 4]])


@pytest.mark.parametrize("with_valid_time", [True, False])
def test_a_forecasts_steps_are_added_to_its_start(tmp_path, with_valid_time):
    steps = np.arange(4) * HOUR.astype("m8[ns]")
    runs = [hourly(start + np.arange(4)).rename(valid_time="step").assign_coords(step=steps) for start in (-3, 1)]
    winds = xr.concat(runs, xr.DataArray([NOON - 3 * HOUR, NOON + HOUR], dims="time", name="time"))
    winds = winds.assign_coords(valid_time=winds.time + winds.step) if with_valid_time else winds
    winds.to_netcdf(tmp_path / "forecast.nc")
    for source in (winds, tmp_path / "forecast.nc"):
        np.testing.assert_allclose(sampled(source)[0], [[1 / 6, 4]])


def test_winds_in_many_files_are_joined_in_time(tmp_path):
    files = [tmp_path / name for name in ("b.nc", "a.nc", "c.nc", "d.nc")]
    hourly([-1, 0]).to_netcdf(files[0])
    hourly([1]).isel(valid_time=0, latitude=slice(None, None, -1))[["u10n"]].to_netcdf(files[1])
    hourly([1, 2])[["v10n"]].to_netcdf(files[2])
    hourly([900]).isel(longitude=slice(9)).to_netcdf(files[3])  # too far off in time to matter
    for source in (files, tmp_path, str(tmp_path / "*.nc")):
        np.testing.assert_allclose(sampled(source)[0], [[1 / 6, 4]])


def test_winds_that_do_not_belong_together_are_named():
    early = hourly([-1, 0])
    with pytest.raises(hy2jax.InputError, match="is on another grid"):
        sampled([early, hourly([1]).isel(longitude=slice(9))])
    with pytest.warns(hy2jax.Hy2jaxWarning, match="differs at 2025-10-03T12:00"):
        np.testing.assert_allclose(sampled([early, hourly([0, 1], u10n=0, v10n=10)])[0], [[1 / 6, 5]])
    with pytest.warns(hy2jax.Hy2jaxWarning, match="has 'u10' where others have 'u10n'"):
        sampled([hourly([0, 1]), hourly([2], u10=0, v10=0)])
