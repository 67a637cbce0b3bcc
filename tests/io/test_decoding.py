"""Attributes, packing and time units as other programs write them. Each right value is worked out by hand."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hy2jax
from hy2jax.io.arrays import netcdf
from hy2jax.io.timescales import to_utc

NAN = np.nan


def decoded(raw, dtype, unit=None, **attrs):
    variable = xr.DataArray(np.array(raw).astype(dtype), name="v", attrs=attrs)
    return netcdf.numbers("file", variable, unit, limits=True)


@pytest.mark.parametrize(
    ("raw", "dtype", "attrs", "expected"),
    [
        ([1, 2], "i2", {"Slope": np.float32(0.01), "Intercept": 5}, [5.01, 5.02]),
        ([1, 2], "i2", {"SCALE FACTOR": b"0.5\0junk", "offset": "1"}, [1.5, 2]),
        ([11, 12], "i2", {"scale_factor": 0.5, "add_offset": 10, "calibrated_nt": 22}, [0.5, 1]),
        ([[1, 1], [2, 2]], "i2", {"Slope": [1, 10]}, [[1, 10], [2, 20]]),
        ([100, 35000, 40000], "i2", {"_Unsigned": "true", "valid_max": np.int16(-29536)}, [100, 35000, NAN]),
        (
            [100, 35000, 40000],
            "i2",
            {"_Unsigned": "True", "valid_range": np.array([0, -29536], "i2")},
            [100, 35000, NAN],
        ),
        ([100, 200], "i1", {"valid_range": np.array([0, 250], "i2")}, [100, 200]),
        ([100, 35000, 40000], "u2", {"scale_factor": 0.01, "valid_range": [0, 36000]}, [1, 350, NAN]),
        ([100, 35000, 40000], "u2", {"scale_factor": 0.01, "valid_range": [0.0, 36000.0]}, [1, 350, NAN]),
        ([900, 35000, 40000], "u2", {"scale_factor": 0.01, "valid_range": [0.0, 360.0]}, [9, 350, NAN]),
        ([900, 35000, 40000], "u2", {"scale_factor": 0.01, "valid range": "0-360"}, [9, 350, NAN]),
        ([-5, 5, 50], "i2", {"valid_range": [10, -10]}, [-5, 5, NAN]),
        ([1, -9999], "i4", {"scale_factor": 0.1, "fill_value": -999.9}, [0.1, NAN]),
        ([1, -999.9], "f8", {"missing_value": np.float32(-999.9)}, [1, NAN]),
        ([1, 32767, -32767, -32768], "i2", {"scale_factor": 0.001}, [0.001, NAN, NAN, NAN]),
        ([0, 1, 65535], "u2", {"scale_factor": 0.01}, [0, 0.01, NAN]),
        ([-32767, 0, 32767], "i2", {"scale_factor": 0.001, "add_offset": 1}, [-31.767, 1, 33.767]),
        ([0.5, 2], "f2", {}, [0.5, 2]),
    ],
)
def test_packing_in_every_spelling_and_order(raw, dtype, attrs, expected):
    np.testing.assert_allclose(decoded(raw, dtype, **attrs), expected)


def test_an_encoder_may_use_its_whole_type_for_a_turn():
    np.testing.assert_allclose(decoded([0, 65535], "u2", "degree", scale_factor=360 / 65536), [0, 359.9945068])


def test_a_slope_of_zero_is_taken_as_one():
    with pytest.warns(hy2jax.Hy2jaxWarning, match="Slope. of 0, which is taken as 1"):
        np.testing.assert_allclose(decoded([3, 4], "f4", Slope=np.float32(0), Intercept=np.float32(0)), [3, 4])


@pytest.mark.parametrize("scale", [np.nan, "0,01", [1, 2, 3]])
def test_a_scale_that_cannot_be_meant_is_refused(scale):
    with pytest.raises(hy2jax.InputError, match="scale_factor"):
        decoded([3, 4], "i2", scale_factor=scale)


def test_unsigned_with_a_valid_range_from_the_file_or_through_xarray(tmp_path):
    attrs = {"scale_factor": 0.01, "_Unsigned": "true", "valid_min": np.int16(0), "valid_max": np.int16(-29536)}
    xr.Dataset({"v": ("n", np.array([1, 35000, 40000], "u2").view("i2"), attrs)}).to_netcdf(tmp_path / "u.nc")
    for source in (tmp_path / "u.nc", xr.load_dataset(tmp_path / "u.nc")):
        with netcdf.opened(source) as dataset:
            np.testing.assert_allclose(netcdf.numbers("file", dataset["v"]), [0.01, 350, NAN])


def epoch_of(text):
    return to_utc(netcdf.tai_times("file", xr.DataArray([0.0], name="t", attrs={"units": f"seconds since {text}"})))[0]


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("2025-10-03 12", "2025-10-03T12"),
        ("2025-10-03  12:00:00", "2025-10-03T12"),
        ("2025-10-03t12:30", "2025-10-03T12:30"),
        ("2025-10-03 08:00:00 UTC+8", "2025-10-03T00"),
        ("2025-10-03 08:00:00 (GMT+08:00)", "2025-10-03T00"),
        ("2025-10-03 08:00:00.25 -0330", "2025-10-03T11:30:00.25"),
        ("2025-10-03 08:00:00 -6:00", "2025-10-03T14"),
        ("2025-10-03 08:00:00 0:00", "2025-10-03T08"),
        ("2025-10-03 00:00:00 GPS", "2025-10-02T23:59:42"),
        ("2025-10-03T00:00:00 TAI", "2025-10-02T23:59:23"),
        ("20251003T120000.5Z", "2025-10-03T12:00:00.5"),
        ("2025/10/3 1:2:3", "2025-10-03T01:02:03"),
        ("2000-01-01 00:00:00.0\0\x7f8 left over", "2000-01-01"),
    ],
)
def test_time_units_are_read_whole(text, utc):
    assert epoch_of(text) == np.datetime64(utc)


@pytest.mark.parametrize("text", ["2025-10-03 08:00:00 UTC+8", "2025-10-03 00:00:18 GPS", "2025-10-03  00:00:00"])
def test_times_that_xarray_has_decoded_are_put_right(text):
    time = xr.decode_cf(xr.Dataset({"t": ("n", [1.0], {"units": f"seconds since {text}"})})).t
    assert to_utc(netcdf.tai_times("file", time))[0] == np.datetime64("2025-10-03T00:00:01")


@pytest.mark.parametrize(
    "text",
    ["2025-10-03 08:00 CST", "2025-10-03 08:00 PM", "2025-10-03 noon", "03-10-25", "2025-02-30", "2025-10-03-12"],
)
def test_text_that_is_not_understood_is_never_dropped(text):
    with pytest.raises(hy2jax.InputError, match="cannot be read whole"):
        epoch_of(text)


@given(st.datetimes(np.datetime64("1980", "us").item(), np.datetime64("2050", "us").item()), st.integers(-48, 56))
def test_any_epoch_in_any_zone(moment, quarters):
    zone = f"{'-' if quarters < 0 else '+'}{abs(quarters) // 4}:{abs(quarters) % 4 * 15:02}"
    assert epoch_of(f"{moment} {zone}") == np.datetime64(moment) - np.timedelta64(15 * quarters, "m")


def test_float32_times_are_named(tmp_path, steady):
    def stored(name, epoch):
        steady.to_netcdf(tmp_path / "t.nc", encoding={name: {"dtype": "f4", "units": f"seconds since {epoch}"}})
        return tmp_path / "t.nc"

    with pytest.raises(hy2jax.InputError, match="'time' is stored as float32"):
        hy2jax.prepare(stored("time", "2024-01-01"))
    with pytest.raises(hy2jax.InputError, match="'time' is stored as float32"):
        hy2jax.prepare(xr.load_dataset(tmp_path / "t.nc"))
    with pytest.warns(hy2jax.Hy2jaxWarning, match="float32, which holds these times only to 0.0039 s"):
        hy2jax.prepare(stored("time", "2024-03-01"))
    for harmless in (("time", "2024-03-01 12:00"), ("ephemeris_time", "2024-03-01")):
        assert np.array_equal(hy2jax.prepare(stored(*harmless)).usable, steady.pulse_type == 0)
    with pytest.raises(hy2jax.InputError, match="steps of 1 s, which is too coarse"):
        hy2jax.prepare(steady.assign(time=steady.time.dt.floor("s")))
