"""Winds and land masks as their producers deliver them."""

import zipfile

import numpy as np
import pytest
import xarray as xr

import hy2jax
from hy2jax.io.earth.landmask import read_mask
from hy2jax.io.earth.winds import sample_winds
from hy2jax.io.timescales import to_tai

NOON = np.datetime64("2025-10-03T12:00", "ns")
HOUR = np.timedelta64(1, "h")
GRID = {"latitude": np.arange(90.0, -91, -10), "longitude": np.arange(0.0, 360, 10)}


def era5(times=(NOON, NOON + HOUR), **winds):
    dims, shape = ("valid_time", *GRID), (len(times), 19, 36)
    fields = {name: (dims, np.full(shape, value, "f4"), {"units": "m s**-1"}) for name, value in winds.items()}
    return xr.Dataset(fields, {"valid_time": np.array(times, "M8[ns]"), **GRID})


def sampled(source, latitude=(5.0,)):
    time = to_tai(np.full(len(latitude), NOON + np.timedelta64(10, "m")))
    return sample_winds(source, "granule.nc", time, np.array(latitude), np.full(len(latitude), 15.0))


@pytest.mark.parametrize("others", [{}, {"u10": 1, "v10": 1}])
def test_neutral_winds_are_preferred(others):
    wind, notes = sampled(era5(u10n=3, v10n=-4, **others))
    np.testing.assert_allclose(wind, [[3, -4]])
    assert notes == []


def test_real_winds_gain_a_fifth_of_a_metre_a_second():
    wind, notes = sampled(era5(u10=3, v10=-4))
    np.testing.assert_allclose(wind, [[3.12, -4.16]])
    assert "0.2 m/s" in notes[0]


def test_one_analysis_of_the_right_hour_will_do(tmp_path):
    era5(u10n=3, v10n=4).isel(valid_time=0).to_netcdf(tmp_path / "winds.nc")
    np.testing.assert_allclose(sampled(tmp_path / "winds.nc")[0], [[3, 4]])


def test_an_undeclared_fill_is_no_wind():
    winds = era5(u10n=3, v10n=4)
    winds["u10n"].loc[{"latitude": 10}] = -9999
    np.testing.assert_allclose(sampled(winds, [0.01, -20])[0], [[np.nan, np.nan], [3, 4]])


def said(winds, **attrs):
    return winds.assign({name: item.assign_attrs(attrs) for name, item in winds.items()})


@pytest.mark.parametrize(
    ("winds", "message"),
    [
        (era5(["2019-10-03T12"], u10=3, v10=4).isel(valid_time=0), r"2019-10-03.*does not cover"),
        (era5(["2025-10-01", "2025-11-01"], u10=3, v10=4), "monthly means"),
        (said(era5(u10=3, v10=4), GRIB_stepType="avgua"), "monthly or longer means"),
        (era5(u=3, v=4).expand_dims(pressure_level=[850.0]), "aloft .pressure_level 850"),
        (era5(u=3, v=4).expand_dims(level=[850, 500]), "aloft .level 850, 500"),
        (era5(u=3, v=4).assign_coords(isobaricInhPa=850.0), "aloft"),
        (era5(u=3, v=4).assign_coords(height=100.0), "aloft .height 100"),
        (said(era5(u=3, v=4), long_name="U wind at 850 hPa"), "aloft"),
        (era5(u10=300, v10=400), "over 90 m/s"),
    ],
)
def test_winds_of_another_time_or_height_are_refused(tmp_path, winds, message):
    winds.to_netcdf(tmp_path / "winds.nc")
    for source in (winds, tmp_path / "winds.nc"):
        with pytest.raises(hy2jax.InputError, match=message):
            sampled(source)


@pytest.mark.parametrize(
    ("name", "attrs", "ones_are_land"),
    [
        ("mask", {"standard_name": "sea_binary_mask"}, False),
        ("mask", {"flag_values": [0, 1], "flag_meanings": "land sea"}, False),
        ("mask", {"flag_values": [1, 0], "flag_meanings": "land inland_water"}, True),
        ("mask", {"long_name": "Land-sea mask: 1 = sea ; 0 = land"}, False),
        ("mask", {"comment": "sea=0, land=1"}, True),
        ("mask", {"comment": "0=ocean 1=land"}, True),
        ("ocean_mask", {}, False),
        ("lsm", {"standard_name": "land_binary_mask", "long_name": "Land-sea mask", "units": "(0 - 1)"}, True),
        ("land_sea_mask", {"long_name": "from a sea chart"}, True),
    ],
)
def test_a_mask_says_whether_it_marks_land_or_sea(name, attrs, ones_are_land):
    ones = np.broadcast_to(GRID["latitude"][:, None] > 0, (19, 36)).astype("i1")
    mask = read_mask(xr.Dataset({name: (tuple(GRID), ones, attrs)}, GRID))
    assert (mask.values[-1, 0], mask.values[0, 0]) == ((255, 0) if ones_are_land else (0, 255))


def test_a_zip_as_the_climate_data_store_delivers_it(tmp_path):
    parts = {"instant": era5(u10n=3, v10n=4), "accum": era5([NOON + 5 * HOUR], tp=0)}
    with zipfile.ZipFile(tmp_path / "download.nc", "w") as archive:
        for kind, part in parts.items():
            part.assign_coords(expver=("valid_time", ["0001"] * len(part.valid_time))).to_netcdf(tmp_path / "part.nc")
            archive.write(tmp_path / "part.nc", f"data_stream-oper_stepType-{kind}.nc")
    np.testing.assert_allclose(sampled(tmp_path / "download.nc")[0], [[3, 4]])
