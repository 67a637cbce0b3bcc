"""Things that do not belong together, and powers that are not what their labels say."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr
from support import DATA

import hy2jax
from hy2jax.io.text.settings import read_toml

GRANULE = DATA / "version2" / "level1a.nc"


@pytest.fixture
def granule():
    return xr.load_dataset(GRANULE)


def later(granule, days):
    return granule.assign({name: granule[name] + np.timedelta64(days, "D") for name in granule if "time" in name})


def drift_fit(granule, free):
    """The content of a file whose fit ended as the granule began, after five days."""
    stop = granule.time.values[0].astype("M8[s]").astype(datetime).replace(tzinfo=UTC)
    about = {"platform": "HY-2A", "free": [free], "start": stop - timedelta(5), "stop": stop}
    return {"drift_db_per_day": 0.01, "drift_epoch": stop, "uncertainty": {"drift_db_per_day": 0.01}, "fit": about}


def test_a_fit_of_another_satellite_is_named(granule):
    fit = read_toml(DATA / "version2" / "corrections.toml")
    hy2jax.prepare(granule.assign_attrs(platform="HY-2B"), corrections=fit)  # an older file does not say
    fit["fit"]["platform"] = "HY-2A"
    hy2jax.prepare(granule.assign_attrs(platform="haiyang 2a"), corrections=fit)
    with pytest.warns(hy2jax.Hy2jaxWarning, match="is of the platform HY-2A, but .*level1a.nc is of HY-2B"):
        hy2jax.prepare(granule.assign_attrs(platform="HY-2B"), corrections=[{"roll_deg": 0.1}, fit])


def test_an_instrument_of_another_satellite_is_named(granule):
    with pytest.warns(hy2jax.Hy2jaxWarning, match="the instrument: is of the platform HY-2C, but .* is of HY-2A"):
        hy2jax.prepare(granule, "HY-2C")


def test_a_granule_that_joins_two_platforms_is_refused(granule):
    with pytest.raises(hy2jax.InputError, match="joins the platforms HY-2A and HY-2B"):
        hy2jax.prepare(granule.assign_attrs(platform="HY-2A, HY-2B"), "HY-2A")


@pytest.mark.parametrize(
    ("free", "message"),
    [("drift_db_per_day", "fitted over 5.0 days, but .* lies 100 days outside"), ("roll_deg", "uncertain by 1.0 dB")],
)
def test_a_drift_far_beyond_its_fit_is_doubted(granule, free, message):
    hy2jax.prepare(later(granule, 9), corrections=drift_fit(granule, free))
    with pytest.warns(hy2jax.Hy2jaxWarning, match=message):
        hy2jax.prepare(later(granule, 100), corrections=drift_fit(granule, free))


@pytest.mark.parametrize(("days", "message"), [(1, "is of another time"), (0, "which differs from")])
def test_another_granule_of_the_same_name_replaces_nothing(tmp_path, granule, days, message):
    for folder, own in (("monday", granule), ("tuesday", later(granule, days).assign_attrs(comment="another"))):
        (tmp_path / folder).mkdir()
        own.to_netcdf(tmp_path / folder / "pass.nc")
    (output,) = hy2jax.process_files(tmp_path / "monday", tmp_path / "out").written
    first = output.read_bytes()
    (error,) = hy2jax.process_files(tmp_path / "tuesday", tmp_path / "out").failed.values()
    assert "was made from another granule" in error.cause and message in error.cause
    assert output.read_bytes() == first
    assert hy2jax.process_files(tmp_path / "tuesday", tmp_path / "out", overwrite=True).written == [output]
    assert hy2jax.process_files(tmp_path / "monday", output).written == [output]  # whose name the user chose


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda power: 10 * np.log10(power / power.min()) + 30, "as decibels would"),
        (np.sqrt, "as amplitudes would"),
        (lambda power: np.log(power / power.min()) + 5, "logarithmic scale"),
    ],
)
def test_powers_that_are_not_linear_show_it_in_their_speckle(uniform, change, cause):
    speckle = np.random.default_rng(0).gamma(375, 1 / 375, uniform.slice_power.shape)  # 250 kHz for 1.5 ms
    granule = uniform.assign(slice_power=uniform.slice_power * speckle)
    assert hy2jax.prepare(granule).usable.mean() > 0.9
    with pytest.raises(hy2jax.InputError, match=f"no linear powers: they .*{cause}"):
        hy2jax.prepare(granule.assign(slice_power=change(granule.slice_power)))


def test_a_list_or_a_changed_dataset_is_not_blamed_on_a_file(granule):
    with pytest.raises(hy2jax.InputError, match="must be one file or xarray Dataset, not a list; .*process_files"):
        hy2jax.process([GRANULE, GRANULE])
    with pytest.raises(hy2jax.InputError, match="^the dataset in memory that came from .*level1a.nc: has no variable"):
        hy2jax.process(granule.drop_vars("agc_gain"))


def test_a_sigma0_that_is_impossible_throughout_names_its_packing(granule):
    packed = {"units": "dB", "scale_factor": 0.5, "add_offset": -60.0}
    measured = granule.drop_vars(["slice_power", "agc_gain"])
    measured["sigma0"] = ("pulse", np.arange(granule.sizes["pulse"], dtype="i2") % 3 - 10_001, packed)
    with pytest.raises(hy2jax.InputError, match="'sigma0' decodes to -5,060 dB .* -10000 .* 0.5 .* -60"):
        hy2jax.prepare(measured)
