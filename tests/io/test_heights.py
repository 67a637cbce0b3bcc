"""Grids of heights as people have them, and which surface a granule gets."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates
from support import DATA, shared

import hy2jax
from hy2jax.io.earth.heights import read_heights
from hy2jax.level1b.surface import surface_for

LATITUDE, LONGITUDE = np.arange(0, 10.1, 0.5), np.arange(-4, 4.1, 0.5)
HEIGHTS = 300 + 10 * LATITUDE[:, None] + LONGITUDE**2


def grid_of(heights=HEIGHTS, name="height", latitude=LATITUDE, longitude=LONGITUDE, **attrs):
    return xr.Dataset({name: (("lat", "lon"), heights, attrs)}, {"lat": latitude, "lon": longitude})


def heights_at(surface, latitude, longitude):
    raster = surface.heights
    row = (np.radians(latitude) - raster.south) / raster.row_step
    return map_coordinates(
        raster.values, [row, (np.radians(longitude) - raster.west) % (2 * np.pi) / raster.column_step], order=1
    )


@given(*[st.booleans()] * 4)
def test_any_layout_reads_the_same(falling, from_zero, transposed, kilometres):
    grid = grid_of(HEIGHTS / 1000, units="km") if kilometres else grid_of()
    grid = grid.isel(lat=slice(None, None, -1)) if falling else grid
    grid = grid.assign_coords(lon=LONGITUDE % 360).sortby("lon") if from_zero else grid
    surface = surface_for(grid.transpose() if transposed else grid)
    np.testing.assert_allclose(heights_at(surface, [3.25, 9], [-1.5, 2]), [334.75, 394], atol=1e-3)


@pytest.mark.parametrize("fill", [np.nan, -9999, -32768, 1e20])
def test_voids_declared_or_not(fill):
    heights = HEIGHTS.copy()
    heights[3, 4] = fill
    assert np.argwhere(np.isnan(read_heights(grid_of(heights))[0])).tolist() == [[3, 4]]


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "surface_altitude"},
        {"long_name": "Elevation relative to sea level"},
        {"vertical_datum": "EGM96"},
    ],
)
def test_heights_above_sea_level_gain_the_geoid_and_lose_the_sea_floor(attrs):
    """South of India the geoid is 105 m below the ellipsoid, and over Tibet 35 m."""
    latitude, longitude = np.array([5.0, 33]), np.array([78.0, 88])
    heights, _ = read_heights(grid_of([[-3000.0, -4000], [5000, 5000]], "height", latitude, longitude, **attrs))
    np.testing.assert_allclose(heights.diagonal(), [-105, 4965], atol=1)


def test_what_cannot_be_trusted_is_refused_or_doubted():
    with pytest.raises(hy2jax.InputError, match="what 'elevation' is measured from"):
        surface_for(grid_of(name="elevation"))
    with pytest.raises(hy2jax.InputError, match="holds no height"):
        surface_for(grid_of(HEIGHTS * np.nan))
    with pytest.raises(hy2jax.InputError, match="did you mean 'earth'"):
        surface_for("eart")
    with pytest.warns(hy2jax.Hy2jaxWarning, match="sea floor"):
        surface_for(grid_of(HEIGHTS - 4000))
    stated = grid_of(long_name="height above the WGS84 ellipsoid: ETOPO plus the EGM96 geoid")
    np.testing.assert_allclose(read_heights(stated)[0], HEIGHTS)


@pytest.mark.parametrize("option", [{"surface": "earth"}, {"attenuation": "climatology"}])
def test_a_missing_extra_is_named(monkeypatch, uniform, option):
    monkeypatch.setattr("hy2jax.errors.find_spec", lambda module: None)
    with pytest.raises(hy2jax.InputError, match=r"\[earth\]"):
        hy2jax.prepare(uniform, **option)


def test_the_granule_names_its_surface_unless_the_option_does(tmp_path, uniform):
    grid_of().to_netcdf(tmp_path / "ground.nc")
    uniform.assign_attrs(surface="ground.nc").to_netcdf(tmp_path / "granule.nc")
    own = hy2jax.prepare(tmp_path / "granule.nc")
    assert own.surface is surface_for(own.surface_source) is surface_for(tmp_path / "ground.nc")
    assert hy2jax.prepare(tmp_path / "granule.nc", surface="ellipsoid").surface is None
    assert hy2jax.prepare(DATA / "uniform_l1a.nc").surface_source == "ellipsoid"
    with pytest.raises(hy2jax.InputError, match="never overwritten"):
        hy2jax.process_file(tmp_path / "granule.nc", tmp_path / "ground.nc")
    with pytest.raises(hy2jax.InputError, match=r"names lost\.nc"):
        hy2jax.prepare(uniform.assign_attrs(surface="lost.nc"))


def test_the_earth_at_sea_is_the_real_altimeters_geoid():
    with netCDF4.Dataset(shared("real/H2B_OPER_GDR_2PC_0042_0349_20200607T110055_20200607T115238.nc")) as file:
        latitude, longitude, geoid, kind = (file[name][:] for name in ("lat", "lon", "geoid", "surface_type"))
    assert np.sqrt(np.mean((heights_at(surface_for("earth"), latitude, longitude) - geoid)[kind == 0] ** 2)) < 2
