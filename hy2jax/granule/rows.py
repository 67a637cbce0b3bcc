"""The arrangement of a granule's pulses in rows of neighbours, and of rows in blocks of one size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hy2jax.model.track import ROW_SPAN

WIDTH = 64


@dataclass(frozen=True)
class Block:
    """Consecutive pulses as a full array of rows. Short rows, and a short block, repeat their last pulse."""

    pulses: slice
    rows: int
    index: np.ndarray | None  # (row, WIDTH) into `pulses`; None when they fill the block exactly
    filled: np.ndarray | None

    def pack(self, values: np.ndarray) -> np.ndarray:
        """One value for each of the block's pulses, rearranged as (row, WIDTH, ...)."""
        if self.index is None:
            return values.reshape(self.rows, WIDTH, *values.shape[1:])
        return values.take(self.index, axis=0)

    def unpack(self, values: np.ndarray) -> np.ndarray:
        """Values over (row, WIDTH, ...), as one for each of the block's pulses: the inverse of `pack`."""
        flat = values.reshape(self.rows * WIDTH, *values.shape[2:])
        return flat if self.filled is None else flat.take(self.filled, axis=0)


def row_bounds(seconds: np.ndarray, step: float) -> np.ndarray:
    """The index of each row's first pulse, and then the count of pulses. No row spans over `ROW_SPAN` knot steps."""
    count = len(seconds)
    runs = np.zeros(1, int)
    for attempt in range(3):
        if attempt == 1:
            runs = np.append(0, np.flatnonzero(np.diff(seconds) > step / 4) + 1)
        elif attempt == 2:
            runs = np.append(0, np.flatnonzero(np.diff(np.floor(seconds / step))) + 1)
        rows = -(-np.diff(runs, append=count) // WIDTH)
        row_in_run = np.arange(rows.sum()) - np.repeat(np.cumsum(rows) - rows, rows)
        bounds = np.append(np.repeat(runs, rows) + row_in_run * WIDTH, count)
        if not count or (seconds[bounds[1:] - 1] - seconds[bounds[:-1]]).max() <= ROW_SPAN * step:
            break
    return bounds


def blocks(bounds: np.ndarray, rows: int) -> Iterator[Block]:
    """The granule's rows, as `row_bounds` gives them, in blocks of `rows` rows each."""
    for first in range(0, len(bounds) - 1, rows):
        own = bounds[first : first + rows + 1]
        pulses = slice(int(own[0]), int(own[-1]))
        if pulses.stop - pulses.start == rows * WIDTH:
            yield Block(pulses, rows, None, None)
            continue
        own = np.pad(own - own[0], (0, rows + 1 - len(own)), mode="edge")
        index = own[:-1, None] + np.arange(WIDTH)
        yield Block(pulses, rows, np.minimum(index, own[1:, None] - 1), np.flatnonzero(index < own[1:, None]))
