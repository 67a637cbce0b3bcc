"""From measurements and their responses to pixels: GRD, AVE and SIR (Early and Long 2001)."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hy2jax.products.ease import Grid
from hy2jax.products.responses import Measurements

_REACH = 2.6  # standard deviations, or -15 dB, at which a response is cut off
_PIXEL_VARIANCE = 1 / 12  # averaging a response over a square pixel widens it by this
_CHUNK = 1 << 16  # weights that are worked on at a time


class Weights(NamedTuple):
    """Some rows of the sparse matrix that turns an image into measurements."""

    value: np.ndarray  # by measurement
    incidence: np.ndarray
    lengths: np.ndarray  # how many pixels each measurement covers; at least one
    pixel: np.ndarray  # by weight: the index in the flattened (beam, row, column)
    weight: np.ndarray


class Means:
    """Weighted means in each pixel, in memory that does not depend on the number of measurements."""

    def __init__(self, pixels: int) -> None:
        self.count = np.zeros(pixels, np.int32)
        self.weight, self.value, self.incidence = (np.zeros(pixels, np.float32) for _ in range(3))

    def add(self, rows: Weights) -> None:
        pixel = rows.pixel.astype(np.intp)
        np.add.at(self.count, pixel, np.int32(1))
        np.add.at(self.weight, pixel, rows.weight)
        np.add.at(self.value, pixel, rows.weight * np.repeat(rows.value, rows.lengths))
        np.add.at(self.incidence, pixel, rows.weight * np.repeat(rows.incidence, rows.lengths))

    def finish(self) -> None:
        """Turn the sums into means, with NaN where there is no measurement."""
        with np.errstate(invalid="ignore"):
            self.value /= self.weight
            self.incidence /= self.weight


def nearest_pixels(grid: Grid, found: Measurements) -> Iterator[Weights]:
    """GRD's weights: each measurement falls wholly in the pixel that holds its centre."""
    row = np.clip(np.rint(found.row), 0, grid.rows - 1).astype(int)
    column = np.clip(np.rint(found.column), 0, grid.columns - 1).astype(int)
    pixel = (found.beam.astype(int) * grid.rows + row) * grid.columns + column
    yield Weights(found.value, found.incidence, np.ones(len(pixel), int), pixel, found.weight)


def response_areas(found: Measurements) -> np.ndarray:
    """About how many pixels each response covers."""
    determinant = (found.row_variance + _PIXEL_VARIANCE) * (found.column_variance + _PIXEL_VARIANCE)
    return np.pi * _REACH**2 * np.sqrt(np.maximum(determinant - found.covariance**2, 0), dtype=float)


def response_pixels(grid: Grid, found: Measurements) -> Iterator[Weights]:
    """AVE's and SIR's weights: each measurement is spread over the pixels in its response."""
    cuts = np.flatnonzero(np.diff(np.cumsum(response_areas(found)) // _CHUNK)) + 1
    for start, stop in zip([0, *cuts], [*cuts, len(found.value)], strict=True):
        yield _spread(grid, found.take(slice(start, stop)))


def _spread(grid: Grid, found: Measurements) -> Weights:
    """A response is an ellipse, and so one run of pixels in each of a run of rows."""
    tall = found.row_variance.astype(float) + _PIXEL_VARIANCE
    shear = found.covariance / tall
    wide = np.maximum(found.column_variance - shear * found.covariance, 0) + _PIXEL_VARIANCE
    heights, row = _whole_numbers_near(found.row, _REACH * np.sqrt(tall), (0, grid.rows - 1))
    owner = np.repeat(np.arange(len(tall)), heights)
    down = row - found.row[owner]
    squared, middle = down**2 / tall[owner], found.column[owner] + shear[owner] * down
    half = np.minimum(np.sqrt(np.maximum(_REACH**2 - squared, 0) * wide[owner]), grid.columns / 2)
    widths, column = _whole_numbers_near(middle, half, (-np.inf, np.inf) if grid.wraps else (0, grid.columns - 1))
    peak = (found.weight / (2 * np.pi * np.sqrt(tall * wide)))[owner] * np.exp(-squared / 2)
    right = (column - np.repeat(middle, widths)).astype(np.float32)
    peak, fall = (np.repeat(values.astype(np.float32), widths) for values in (peak, -0.5 / wide[owner]))
    start = (found.beam[owner].astype(int) * grid.rows + row) * grid.columns
    pixel = np.repeat(start, widths) + (column % grid.columns if grid.wraps else column)
    lengths = np.bincount(owner, widths, len(tall)).astype(int)
    kept = lengths > 0
    weight = peak * np.exp(fall * right * right)
    return Weights(found.value[kept], found.incidence[kept], lengths[kept], pixel.astype(np.int32), weight)


def _whole_numbers_near(
    middle: np.ndarray, half: np.ndarray, bounds: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """How many whole numbers lie within `half` of each `middle` and within the bounds; and all of them in turn."""
    first = np.maximum(np.ceil(middle - half), bounds[0]).astype(int)
    counts = np.maximum(np.minimum(np.floor(middle + half), bounds[1]).astype(int) - first + 1, 0)
    return counts, np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)


def sir(matrix: Sequence[Weights], means: Means, iterations: int, progress: Callable[[int], None]) -> np.ndarray:
    """The image after so many of SIR's damped multiplicative updates, starting from AVE.

    Those need positive numbers. A response's weights sum to one, so an offset that is added to every measurement
    adds the same to the image, and is taken off at the end.
    """
    values = np.concatenate([rows.value for rows in matrix])
    offset = np.float32(max(0, -2 * np.quantile(values, 0.001)))
    floor = np.float32(max(1e-4 * np.abs(values).mean(), 1e-30))
    image = np.maximum(means.value + offset, floor)
    for done in range(1, iterations + 1):
        updates = np.zeros_like(image)
        for rows in matrix:
            pixel = rows.pixel.astype(np.intp)
            np.add.at(
                updates, pixel, _weighted_updates(rows, np.maximum(rows.value + offset, floor), image.take(pixel))
            )
        with np.errstate(invalid="ignore"):
            image = np.divide(updates, means.weight, out=updates)
        progress(done)
    image -= offset
    return image


def _weighted_updates(rows: Weights, measured: np.ndarray, under: np.ndarray) -> np.ndarray:
    """What each measurement would make of each pixel `under` it.

    With p the measurement that the image predicts and d = sqrt(measured / p), a pixel a becomes
    `a d / (1 + a (d - 1) / 2p)` if d > 1, and otherwise `a d + p (1 - d) / 2`.
    """
    starts = np.cumsum(rows.lengths) - rows.lengths
    predicted = np.add.reduceat(rows.weight * under, starts) / np.add.reduceat(rows.weight, starts)
    ratio = np.sqrt(measured / predicted)
    lift, brake = predicted * np.maximum(1 - ratio, 0) / 2, np.maximum(ratio - 1, 0) / (2 * predicted)
    update, divisor = (np.repeat(values, rows.lengths) for values in (ratio, brake))
    update *= under  # in place, since fresh arrays cost more than the arithmetic
    update += np.repeat(lift, rows.lengths)
    update *= rows.weight
    divisor *= under
    divisor += 1
    update /= divisor
    return update
