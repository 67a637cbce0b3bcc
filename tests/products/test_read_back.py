"""hy2jax's own products, as users rewrite them and as other tools open them."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, run

import hy2jax

STORED = DATA / "version2"
REGION = (100, 10, 120, 28)


@pytest.fixture(scope="module")
def level1b():
    product = xr.load_dataset(STORED / "level1b.nc").drop_encoding()
    product["centroid_land_fraction"][:] = np.arange(product.sizes["pulse"]) % 10 / 11
    return product


@pytest.fixture(scope="module")
def cells(level1b):
    return hy2jax.cells(level1b, max_land=0.5)


def converted(product, names, change, units):
    return product.assign({name: change(product[name]).assign_attrs(units=units) for name in names})


def angles(product):
    return [name for name in product.variables if product[name].attrs.get("units", "").startswith("degree")]


SAME = {
    "dB": lambda own: converted(own, ["sigma0", "snr"], lambda values: 10 * np.log10(values), "dB"),
    "radians": lambda own: converted(own, angles(own), lambda values: np.radians(values.astype(float)), "rad"),
    "per cent": lambda own: converted(own, ["centroid_land_fraction", "land_fraction", "kp"], lambda v: v * 100, "%"),
    "reversed": lambda own: own.isel(pulse=slice(None, None, -1)),
    "joined": lambda own: xr.concat([own.isel(pulse=slice(100, None)), own.isel(pulse=slice(130))], "pulse"),
    "upper case": lambda own: own.rename(azimuth_angle="Azimuth Angle"),
    "renamed": lambda own: own.rename_dims(pulse="obs"),
}
REFUSED = {
    "mostly below -1, so it is not linear": lambda own: converted(own, ["sigma0"], lambda v: 10 * np.log10(v), "1"),
    "stays under 1.6, as radians do": lambda own: converted(own, ["incidence_angle"], np.radians, "degree"),
    "unit 'grad', which cannot be converted": lambda own: converted(own, ["azimuth_angle"], lambda v: v / 0.9, "grad"),
    "has no variable 'latitude'": lambda own: own.rename(latitude="phi"),
    "joins the platforms HY-2A and HY-2C": lambda own: own.assign_attrs(platform=["HY-2A", "HY-2C"]),
}


@settings(max_examples=25)
@given(st.sets(st.sampled_from(list(SAME))))
def test_a_rewritten_level1b_gives_the_same_cells(level1b, cells, changes):
    rewritten = level1b
    for name in filter(changes.__contains__, SAME):
        rewritten = SAME[name](rewritten)
    xr.testing.assert_allclose(hy2jax.cells(rewritten, max_land=0.5).drop_vars("time"), cells.drop_vars("time"))


@pytest.mark.parametrize("message", REFUSED)
def test_a_level1b_that_cannot_be_read_safely_names_the_cause(level1b, message):
    with pytest.raises(hy2jax.InputError, match=message):
        hy2jax.cells(REFUSED[message](level1b))


def test_negative_sigma0_lost_to_decibels_is_mentioned(level1b):
    lossy = SAME["dB"](level1b)
    lossy["sigma0"][:10] = np.nan
    with pytest.warns(hy2jax.Hy2jaxWarning, match="10 usable pulses have no sigma0 in dB"):
        hy2jax.cells(lossy, max_land=1)


def test_places_in_radians_are_the_same_places(level1b):
    assert hy2jax.location_difference(level1b, SAME["radians"](level1b)) < 1e-6


def test_an_image_in_db_and_km_and_upside_down_is_drawn_the_same():
    def drawn(image):
        picture = hy2jax.plot(image, bbox=(105, 12, 118, 26)).axes[0].images[0]
        return picture.get_array().filled(np.nan), picture.get_extent()

    image = xr.load_dataset(STORED / "image.nc")
    other = converted(converted(image, ["sigma0"], lambda v: 10 * np.log10(v), "dB"), "xy", lambda v: v / 1e3, "km")
    other = other.isel(x=slice(None, None, -1), y=slice(None, None, -1)).transpose().expand_dims("time")
    for found, expected in zip(drawn(other), drawn(image), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_bbox_has_one_order_and_region_keeps_its_own(capsys, tmp_path):
    for how in ({"bbox": (105, 12, 118, 26)}, {"region": (105, 118, 12, 26)}):
        axes = hy2jax.plot(STORED / "cells.nc", **how).axes[0]
        assert (*axes.get_xlim(), *axes.get_ylim()) == (105, 118, 12, 26)
    for command, source, output in (("plot", "cells.nc", "a.png"), ("image", "level1a.nc", "a.nc")):
        both = ["--bbox", "105,12,118,26", "--region", "1,2,3,4"]
        assert "given with a region too" in run(capsys, command, STORED / source, *both, "-o", tmp_path / output)[2]


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """A folder with two days' images in netCDF, and the first as a GeoTIFF; and the first itself."""
    folder, granule = tmp_path_factory.mktemp("images"), xr.load_dataset(STORED / "level1a.nc")
    later = granule.assign({name: granule[name] + np.timedelta64(1, "D") for name in granule if "time" in name})
    hy2jax.image(later, region=REGION, output=folder / "day1.nc")
    hy2jax.image(granule, bbox=REGION, output=folder / "day0.tif")
    return folder, hy2jax.image(granule, region=REGION, output=folder / "day0.nc")


@pytest.mark.parametrize("name", ["{}/day0.tif", "netcdf:{}/day0.nc:sigma0"])
def test_gdal_finds_each_pixel_in_its_place(images, name):
    folder, image = images
    seen = image["count"].values[1] > 0
    with rasterio.open(name.format(folder)) as file:
        to_map = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True)
        x, y = to_map.transform(image.longitude.values[seen], image.latitude.values[seen])
        np.testing.assert_allclose(rasterio.transform.xy(file.transform, *np.nonzero(seen)), [x, y], atol=1)
        np.testing.assert_array_equal(file.read(2), image.sigma0[1])


def test_a_geotiff_has_its_time_and_is_read_back(images):
    folder, image = images
    with rasterio.open(folder / "day0.tif") as file:
        assert (file.crs.to_epsg(), file.descriptions[3]) == (6933, "incidence_angle[1]")
        assert file.tags()["TIFFTAG_DATETIME"] == image.time.dt.strftime("%Y:%m:%d %H:%M:%S")
    assert hy2jax.info(folder / "day0.tif") == hy2jax.info(folder / "day0.nc")
    drawn = [hy2jax.plot(folder / name).axes[1].images[0] for name in ("day0.tif", "day0.nc")]
    np.testing.assert_allclose(drawn[0].get_extent(), drawn[1].get_extent())
    np.testing.assert_array_equal(drawn[0].get_array(), drawn[1].get_array())


def test_daily_images_stack_in_time(images):
    folder, image = images
    with xr.open_mfdataset(f"{folder}/day?.nc", combine="nested", concat_dim="time", data_vars="all") as stack:
        assert stack.sigma0.dims == ("time", "beam", "y", "x")
        days = (stack.time.values - image.time.values) / np.timedelta64(1, "D")
        np.testing.assert_allclose(days, [0, 1], atol=1e-9)
        np.testing.assert_array_equal(stack.sigma0[0], image.sigma0)
        with pytest.raises(hy2jax.InputError, match="stack of 2 images along 'time'"):
            hy2jax.plot(stack)


@pytest.mark.parametrize(
    ("command", "source", "name", "message"),
    [
        ("cells", "level1b.nc", "cells.bfr", "'.bfr' is no format that is written here; use .nc, .bufr"),
        ("image", "level1a.nc", "map.png", "use .nc, .tif, .tiff"),
        ("process", "level1a.nc", "l1b.csv", "would be netCDF, and not the format that '.csv' says"),
        ("sensitivity", "level1a.nc", "study.zarr", "would be netCDF"),
    ],
)
def test_an_output_named_for_another_format_is_refused(capsys, tmp_path, command, source, name, message):
    status, _, error = run(capsys, command, STORED / source, "-o", tmp_path / name)
    assert (status, message in error, list(tmp_path.iterdir())) == (1, True, [])
