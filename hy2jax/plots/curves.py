"""Means in bins of antenna azimuth or latitude."""

import numpy as np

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
