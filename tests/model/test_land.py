"""The footprint's share of land, against closed forms and the real coastline."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr
from support import HIDDEN, measured, scanner

import hy2jax


def half_plane(west=-20.0, east=20.0, coast=0.0):
    """Land east of a meridian."""
    latitude, longitude = np.arange(14.99, -15, -0.02), np.arange(west + 0.01, east, 0.02)
    land = np.broadcast_to(longitude > coast, (len(latitude), len(longitude))).astype("i1")
    return xr.Dataset({"lsm": (("latitude", "longitude"), land)}, {"latitude": latitude, "longitude": longitude % 360})


@pytest.mark.parametrize("coast", [0.0, 180.0])
@pytest.mark.parametrize("radar", [False, True])
def test_a_straight_coast_gives_the_normal_distribution(tmp_path, radar, coast):
    granule = measured(np.arange(81) * 0.005, np.linspace(-4, 4, 81), longitude_deg=coast)
    product = hy2jax.process(
        granule,
        "HY-2A" if radar else scanner(tmp_path),
        model="paper",
        land_mask=half_plane(coast - 20, coast + 20, coast),
    )
    east = np.radians((product.longitude - coast + 180) % 360 - 180) * 6378137 * np.cos(np.radians(product.latitude))
    deviation = product.slant_range * np.radians(1.5) / np.sqrt((16 if radar else 8) * np.log(2))
    np.testing.assert_allclose(product.land_fraction, ndtr(east / deviation), atol=0.015)


def test_cells_off_a_regional_mask_have_no_land_fraction(tmp_path):
    product = hy2jax.process(measured([0, 1], [90, 270]), scanner(tmp_path), land_mask=half_plane(-3, 20))
    assert product.land_fraction[0] == 1
    assert np.isnan(product.land_fraction[1])
    assert not product.quality_flag.any()


def test_a_mask_of_other_values_is_refused(tmp_path):
    with pytest.raises(hy2jax.InputError, match="runs from 0 to 7"):
        hy2jax.process(measured(0, 0), scanner(tmp_path), land_mask=half_plane() * 7)


@pytest.mark.parametrize(("latitude", "longitude", "land"), [(23, 10, 1), (0, -30, 0), (-1.1, 33, 0), (19, 109.7, 1)])
def test_the_built_in_mask_knows_desert_ocean_lake_and_island(tmp_path, latitude, longitude, land):
    product = hy2jax.process(measured(0, 0, latitude_deg=latitude, longitude_deg=longitude), scanner(tmp_path, 0))
    assert product.land_fraction[0] == pytest.approx(land, abs=0.02)


def test_the_simulated_land_is_where_the_processor_says(coastal_pass):
    product = hy2jax.process(coastal_pass, corrections=HIDDEN)
    levels = [float(product.sigma0.where(abs(product.land_fraction - share) < 0.05).mean()) for share in (0, 0.5, 1)]
    assert levels[2] > 3 * levels[0]
    assert levels[1] == pytest.approx((levels[0] + levels[2]) / 2, rel=0.15)
