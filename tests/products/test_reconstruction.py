"""The grid against NSIDC's definitions, and the responses and SIR against values derived by hand."""

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hy2jax
from hy2jax.products.ease import grid_for
from hy2jax.products.reconstruction import Means, Weights, response_pixels, sir
from hy2jax.products.responses import Measurements


@pytest.mark.parametrize(
    ("name", "size", "code", "shape", "corner"),
    [
        (None, 25, 6933, (584, 1388), (-17_367_530.45, 7_307_375.92)),
        ("global", 3.125, 6933, (4672, 11104), (-17_367_530.45, 7_307_375.92)),
        ("north", 25, 6931, (720, 720), (-9e6, 9e6)),
        ("south", 6.25, 6932, (2880, 2880), (-9e6, 9e6)),
    ],
)
def test_whole_grids_are_nsidcs(name, size, code, shape, corner):
    grid = grid_for(None, size, name)
    assert (grid.crs.to_epsg(), grid.rows, grid.columns) == (code, *shape)
    np.testing.assert_allclose((grid.x[0] - grid.pixel / 2, grid.y[0] + grid.pixel / 2), corner, atol=0.02, rtol=0)


@given(st.floats(-180, 360), st.floats(1, 359), st.floats(-84, 83), st.floats(1, 60), st.integers(0, 99))
def test_a_window_covers_its_region(west, width, south, height, seed):
    north = min(south + height, 90 if south > 10 else 84)
    grid = grid_for((west, south, (west + width + 180) % 360 - 180, north), 12.5)
    rng = np.random.default_rng(seed)
    longitude, latitude = rng.uniform(west, west + width, 50), rng.uniform(south, north, 50)
    x, y = pyproj.Transformer.from_crs(4326, grid.crs, always_xy=True).transform(
        (longitude + 180) % 360 - 180, latitude
    )
    row, column = np.rint(grid.row_column(latitude, longitude)).astype(int)
    assert min(row.min(), column.min()) >= 0
    assert np.abs([grid.x[column] - x, grid.y[row] - y]).max() <= grid.pixel / 2 + 0.1


@pytest.mark.parametrize("region", [(0, 10, 5, 5), (0, 0, 0, 5), (100, 120, 0, 30), (0, 0, 5), (np.nan, 0, 1, 1)])
def test_a_box_that_is_no_region_is_refused(region):
    with pytest.raises(hy2jax.InputError, match="WEST,SOUTH,EAST,NORTH"):
        grid_for(region, 25)


@given(st.floats(0, np.pi), st.floats(1.5, 6), st.floats(-0.5, 0.5))
def test_a_response_keeps_its_place_and_shape_across_the_dateline(turn, length, column):
    grid = grid_for(None, 25)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * [length, 1.5]
    shape = axes @ axes.T
    given = (1, 0.1, 0.4, 41.0, 100.3, column, shape[0, 0], shape[1, 1], shape[0, 1])
    (rows,) = response_pixels(grid, Measurements(*(np.array([value]) for value in given)))
    beam, down, right = np.unravel_index(rows.pixel, (2, grid.rows, grid.columns))
    places = np.stack([down, (right + 694) % 1388 - 694])
    assert (beam == 1).all() and rows.weight.sum() == pytest.approx(0.4 * (1 - np.exp(-(2.6**2) / 2)), rel=0.02)
    np.testing.assert_allclose(np.average(places, 1, rows.weight), (100.3, column), atol=0.06)
    found = np.cov(places, aweights=rows.weight, bias=True)  # the cut at 2.6 deviations leaves 0.88 of the variance
    np.testing.assert_allclose(found, 0.88 * (shape + np.eye(2) / 12), atol=0.06 * length**2)


def reconstructed(values, pixels, iterations):
    pixels = np.array(pixels)
    values, lengths = np.array(values, "f4"), np.full(len(values), pixels.shape[1])
    rows = Weights(values, 0 * values, lengths, pixels.ravel(), np.ones(pixels.size, "f4"))
    means = Means(pixels.max() + 1)
    means.add(rows)
    means.finish()
    return sir([rows], means, iterations, lambda _: None)


def test_one_step_of_sir_is_early_and_longs():
    # AVE is (1, 2.5, 4), which predicts 1.75 and 3.25.
    low, high = np.sqrt(1 / 1.75), np.sqrt(4 / 3.25)
    falls = [1.75 / 2 * (1 - low) + pixel * low for pixel in (1, 2.5)]
    rises = [1 / ((1 - 1 / high) / (2 * 3.25) + 1 / (pixel * high)) for pixel in (2.5, 4)]
    expected = [falls[0], (falls[1] + rises[0]) / 2, rises[1]]
    np.testing.assert_allclose(reconstructed([1, 4], [[0, 1], [1, 2]], 1), expected, rtol=1e-6)


def test_sir_keeps_negative_measurements_and_so_a_weak_seas_level():
    rng = np.random.default_rng(0)
    values = rng.normal(0.001, 0.002, 40_000)
    image = reconstructed(values, (rng.integers(0, 500, len(values))[:, None] + np.arange(7)) % 500, 30)
    assert np.maximum(values, 0).mean() > 0.00135
    assert image.mean() == pytest.approx(values.mean(), abs=0.0002)
