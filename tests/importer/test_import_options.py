"""What `import` does with an orbit, an attitude and a surface, and what `info` says of other products."""

import numpy as np
import pytest
import xarray as xr
from support import at, distance, measured, polar_orbit, run, scanner

import hy2jax

SECONDS = np.linspace(3, 300, 400)
MAPPING = """
time = { variable = "time" }
beam = { constant = 0 }
antenna_azimuth = { variable = "antenna_azimuth" }
signal = { variable = "signal" }
ephemeris = { time = "ephemeris_time", position = "position" }
attitude = { time = "attitude_time", roll = "platform_roll", pitch = "platform_pitch", yaw = "platform_yaw" }
"""


@pytest.fixture
def source():
    return measured(SECONDS, 9 * SECONDS % 360, attitude=lambda time: (0.2, 0.1, 0.3))


def imported(folder, source, mapping=MAPPING, **options):
    source.to_netcdf(folder / "agency.nc")
    (folder / "map.toml").write_text(mapping)
    return hy2jax.import_files(folder / "agency.nc", folder / "map.toml", folder / "l1a.nc", scanner(folder), **options)


def test_outside_files_are_held_against_the_files_own(tmp_path, source):
    fixes = np.arange(-60, 400, 10.0)
    rows = [
        f"{stamp},{x},{y},{z},0.2,0.1,5" for stamp, (x, y, z) in zip(at(fixes + 18), polar_orbit(fixes), strict=True)
    ]
    (table := tmp_path / "table.csv").write_text("\n".join(["time,x,y,z,roll,pitch,yaw", *rows]))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="from the granule's own orbit.* 18.0 s late"):
        imported(tmp_path, source, ephemeris=table)
    np.testing.assert_allclose(hy2jax.open_level1a(tmp_path / "l1a.nc").platform_yaw, source.platform_yaw)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="yaw differs from the granule's own by 4.7"):
        imported(tmp_path, source, attitude=table)
    assert (hy2jax.open_level1a(tmp_path / "l1a.nc").platform_yaw == 5).all()


@pytest.mark.slow
def test_a_surface_is_stored_and_the_cells_are_compared_on_it(tmp_path, source):
    axes = {"latitude": np.arange(-90, 91, 10.0), "longitude": np.arange(-180, 180, 10.0)}
    plateau = xr.Dataset({"height": (tuple(axes), np.full((19, 36), 3000.0), {"units": "m"})}, axes)
    plateau.to_netcdf(grid := tmp_path / "plateau.nc")
    cells = hy2jax.process(source, scanner(tmp_path), surface=grid)
    source = source.assign(lat=cells.latitude.variable, lon=cells.longitude.variable)
    batch = imported(tmp_path, source, MAPPING + 'geolocation = { latitude = "lat", longitude = "lon" }', surface=grid)
    assert batch.conventions[tmp_path / "l1a.nc"].ours.difference_m < 1
    assert distance(hy2jax.process(tmp_path / "l1a.nc"), cells).max() < 1
    with pytest.raises(hy2jax.InputError, match="did you mean 'earth'"):
        imported(tmp_path, source, surface="eart")


@pytest.mark.slow
def test_info_knows_wind_cells_and_images(capsys, tmp_path, steady, steady_product):
    cells = hy2jax.cells(steady_product, max_land=1.0)
    cells.to_netcdf(tmp_path / "cells.nc")
    assert hy2jax.info(cells)["pulses"] == cells.pulse_count.sum() > 0
    status, out, _ = run(capsys, "info", tmp_path / "cells.nc")
    assert (status, "kind: wind cells" in out) == (0, True)
    image = hy2jax.image(steady, method="grd", output=tmp_path / "map.nc")
    found = hy2jax.info(tmp_path / "map.nc")
    assert (found["kind"], sum(found["pixels with data"].values())) == ("image", (image["count"] > 0).sum())
