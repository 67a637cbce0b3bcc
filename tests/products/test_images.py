"""Images of the reference granules, of real SSM/I data, and of signals that say where they were measured."""

from dataclasses import replace

import numpy as np
import pymap3d
import pyproj
import pytest
import rioxarray
import xarray as xr
from cf import cf_failures
from support import DATA, decibels, measured, quiet_pass, run, scanner, shared

import hy2jax
from hy2jax.io.earth.landmask import read_mask
from hy2jax.io.outputs.products import summary

PLACES = {"dateline": (-15, 179), "pole": (88, 20), "greenwich": (40, 0)}
REGIONS = {"dateline": (172, -14, -174, -5), "pole": (-180, 82, 180, 90), "greenwich": (355, 44, 5, 50)}


def slope(latitude, longitude):
    """A field that rises by one in each kilometre along a fixed direction in space."""
    return 9000 + np.stack(pymap3d.geodetic2ecef(latitude, longitude, 0), -1) @ [0.48e-3, 0.8e-3, 0.36e-3]


@pytest.fixture(scope="module")
def sensor(tmp_path_factory):
    return scanner(tmp_path_factory.mktemp("scanner"))


@pytest.fixture(scope="module")
def passes(sensor):
    def over(latitude, longitude):
        seconds = np.arange(-60, 60, 0.008)
        granule = measured(seconds, seconds * 190 % 360, latitude_deg=latitude, longitude_deg=longitude)
        cells = hy2jax.process(granule, sensor)
        return granule.assign(signal=("pulse", slope(cells.latitude.values, cells.longitude.values)))

    return {name: over(*place) for name, place in PLACES.items()}


def on_the_wrong_side(values, image):
    """How many pixels lie on the wrong side of the level halfway between the land's and the sea's."""
    row, column = ((image.latitude.values + 90) * 48).astype(int), ((image.longitude.values + 180) * 48).astype(int)
    land = read_mask(None).values[row, column] > 127
    assert np.isfinite(values).all()
    return np.count_nonzero((values > (np.median(values[land]) + np.median(values[~land])) / 2) != land)


@pytest.mark.parametrize("place", PLACES)
def test_images_lie_in_the_right_place_for_gdal_too(passes, sensor, place, tmp_path):
    image = hy2jax.image(passes[place], sensor, method="ave", region=REGIONS[place], output=tmp_path / "map.nc")
    covered = (image["count"][0] > 20).values
    error = (image.signal.values[0] - slope(image.latitude.values, image.longitude.values))[covered]
    assert covered.sum() > 10_000 and np.median(np.abs(error)) < 1 and abs(error.mean()) < 0.5
    assert image.sizes["x"] < 600
    assert np.ptp(image.longitude.values[covered]) > 359 or place == "greenwich"
    with rioxarray.open_rasterio(f"netcdf:{tmp_path / 'map.nc'}:signal", masked=True) as raster:
        row, column = (index[::500] for index in np.nonzero(covered))
        x, y = raster.x.values[column], raster.y.values[row]
        to_map = pyproj.Transformer.from_crs(4326, raster.rio.crs, always_xy=True)
        expected = to_map.transform(image.longitude.values[row, column], image.latitude.values[row, column])
        np.testing.assert_allclose((x, y), expected, atol=1, rtol=0)
        np.testing.assert_array_equal(raster.values[0, row, column], image.signal.values[0, row, column])
    # The checker's table holds this projection's one required attribute as a string instead of a tuple, so it asks
    # every file for an attribute named after each letter. Nothing else may be wrong.
    required = "longitude_of_central_meridian"
    letters = {
        f"{letter} is a required attribute for grid mapping lambert_cylindrical_equal_area" for letter in required
    }
    assert set(cf_failures(tmp_path / "map.nc")) <= letters
    assert required in image.crs.attrs or place == "pole"


def test_grd_of_the_globe_counts_each_pulse_once_however_granules_overlap(passes, sensor):
    granule = passes["dateline"]
    parts = [granule.isel(pulse=part) for part in (slice(6000, None), slice(7000), slice(100, 200))]
    image, joined = hy2jax.image(granule, sensor), hy2jax.image(parts, sensor)
    assert image.signal.shape == (1, 584, 1388) and image["count"].sum() == granule.sizes["pulse"]
    assert (
        np.nanmax(np.abs(image.signal.values[0] - slope(image.latitude.values, image.longitude.values))) < 25 / 2**0.5
    )
    xr.testing.assert_allclose(image, joined)


@pytest.mark.parametrize("method", ["grd", "ave", "sir"])
def test_the_references_uniform_sigma0_comes_out_of_every_slice(method):
    image = hy2jax.image(shared("reference/coast_l1a.nc"), method=method, region=(110, -5, 135, 28))
    known = np.isfinite(image.sigma0)
    assert (known == (image["count"] > 0)).all() and known.sum(["y", "x"]).min() > 500
    assert np.abs(decibels(image.sigma0.values[known] / 0.1)).max() < 0.06
    np.testing.assert_allclose(image.incidence_angle.mean(["y", "x"]), [41.2, 48.8], atol=0.5)


@pytest.mark.slow
def test_true_corrections_and_sir_each_bring_the_references_coast_closer():
    granule, truth = shared("reference/hainan_l1a.nc"), shared("reference/hainan_corrections.toml")

    def wrong(method, corrections):
        image = hy2jax.image(granule, corrections=corrections, method=method, region=(108, 17.5, 112, 22))
        return on_the_wrong_side(image.sigma0.values[0], image)

    assert wrong("sir", truth) < 0.92 * min(wrong("ave", truth), wrong("sir", None))


def test_real_ssmi_coast_is_sharper_by_sir_than_by_grd():
    files = [shared(f"reference/ssmi{name}") for name in ("_l1a.nc", ".toml", "_corrections.toml")]
    sharp, plain = (hy2jax.image(*files, method=method, region=(-9, 33, 0, 39)) for method in ("sir", "grd"))
    plain = plain.sel(x=sharp.x, y=sharp.y, method="nearest")
    wrong = [on_the_wrong_side(image.signal.values[0], sharp) for image in (sharp, plain)]
    assert wrong[0] < 0.6 * wrong[1]


@pytest.mark.slow
def test_a_measured_sigma0_follows_pointing_as_telemetry_does():
    level = 10 ** (-15 / 10)
    errors = {"look_deg": [0.25, -0.25], "gain_db": [0.1, -0.5]}
    telemetry = quiet_pass(corrections=errors, duration_s=20)
    sigma0 = hy2jax.process(telemetry).sigma0.values
    granule = telemetry.drop_vars(["slice_power", "agc_gain"]).assign(sigma0=("pulse", sigma0))
    assert np.nanmax(np.abs(decibels(sigma0 / level))) > 0.9
    assert np.nanmax(np.abs(decibels(hy2jax.image(granule, corrections=errors).sigma0 / level))) < 0.03

    sensor = hy2jax.load_instrument("HY-2A")
    rough = replace(sensor, beams=replace(sensor.beams, reference_range_m=sensor.beams.reference_range_m + 3e5))
    assert hy2jax.image(granule, rough)["count"].sum() == np.isfinite(sigma0).sum()


def test_the_command_writes_an_image_that_plot_and_info_know(passes, sensor, tmp_path, capsys):
    passes["dateline"].to_netcdf(tmp_path / "l1a.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "l1a.nc").read_bytes()[:2000])
    how = ["--instrument", sensor, "--method", "sir", "--region", "172,-14,-174,-5", "--resolution", 6.25]
    status, _, said = run(capsys, "image", tmp_path / "l1a.nc", tmp_path / "cut.nc", "-o", tmp_path / "map.nc", *how)
    assert status == 0 and "cut.nc" in said and "left out" in said
    about = summary(tmp_path / "map.nc")
    assert (about["method"], about["iterations"]) == ("sir", 30) and about["grid"].endswith("of 6256 m")
    whole, part = (hy2jax.plot(tmp_path / "map.nc", region=box).axes[0] for box in (None, (178, -178, -12, -8)))
    assert np.ptp(part.get_xlim()) / np.ptp(whole.get_xlim()) == pytest.approx(4 / 14, abs=0.01)


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"region": (10, 40, 20, 50)}, "no usable measurement in the region west 10, south 40"),
        ({"method": "sirr"}, "did you mean 'sir'"),
        ({"resolution_km": 10}, "has pixels of 25, 12.5"),
        ({"iterations": 5}, "only the method 'sir'"),
        ({"method": "ave", "resolution_km": 1.5625}, "the limit is 120,000,000"),
        ({"grid": "global", "region": (0, 86, 10, 90)}, "covers no pixel"),
    ],
)
def test_what_gives_no_image_is_refused_and_leaves_no_file(passes, sensor, how, cause, tmp_path):
    with pytest.raises(hy2jax.InputError, match=cause):
        hy2jax.image(passes["dateline"], sensor, output=tmp_path / "map.nc", **how)
    assert not list(tmp_path.iterdir())


def test_granules_that_do_not_belong_together_are_refused(passes, sensor):
    other = passes["pole"].copy(deep=True)
    other.signal.attrs["units"] = "K"
    for stranger, trait in ((other, "quantity"), (passes["pole"].assign_attrs(platform="another"), "platform")):
        with pytest.raises(hy2jax.InputError, match=f" the {trait} .*do not belong"):
            hy2jax.image([passes["dateline"], stranger], sensor)
    with pytest.raises(hy2jax.InputError, match="is a Level 1B"):
        hy2jax.image(DATA / "version1" / "level1b.nc")


def test_sirs_limit_is_enforced(passes, sensor, monkeypatch):
    monkeypatch.setattr("hy2jax.products.images.MOST_SIR_WEIGHTS", 100_000)
    with pytest.raises(hy2jax.InputError, match="limit of 100,000.*smaller region"):
        hy2jax.image(passes["dateline"], sensor, method="sir", region=REGIONS["dateline"])
