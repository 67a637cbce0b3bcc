"""What the figures of studies share: means in bins of antenna azimuth or latitude, and bars for each beam."""

import numpy as np
from matplotlib.axes import Axes

AZIMUTH_EDGES = np.linspace(0, 360, 25)


def latitude_edges(latitude: np.ndarray) -> np.ndarray:
    return np.linspace(np.nanmin(latitude) - 1e-6, np.nanmax(latitude) + 1e-6, 19)


def binned(
    x: np.ndarray, values: np.ndarray, edges: np.ndarray, weight: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The bins' centres and weighted means; NaN for a bin with next to no weight."""
    weight = np.where(np.isfinite(values), 1.0 if weight is None else weight, 0)
    total, summed = (np.histogram(x, edges, weights=part)[0] for part in (weight, weight * np.nan_to_num(values)))
    return (edges[:-1] + edges[1:]) / 2, summed / np.where(total > 0.02 * total.mean(), total, np.nan)


def beam_bars(axes: Axes, labels: list[str], values: np.ndarray, beams: list[str]) -> np.ndarray:
    """Draw (row, beam) values as horizontal bars, with the first row at the top. Returns where each bar lies."""
    thickness, rows = 0.8 / len(beams), np.arange(len(labels))[::-1]
    heights = rows[:, None] - (np.arange(len(beams)) - (len(beams) - 1) / 2) * thickness
    for index, beam in enumerate(beams if labels else ()):
        axes.barh(heights[:, index], np.nan_to_num(values[:, index]), thickness, color=f"C{index}", label=beam)
    axes.set_yticks(rows[::-1], labels[::-1])
    return heights
