"""Pairs of pulses, one from each of two satellites, that see the same ground at nearly the same time."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from hy2jax.fit.sample import regions
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.ellipsoid import MEAN_RADIUS

NEAR_M = 20e3
SAME_AZIMUTH_DEG, ICE_AZIMUTH_DEG = 10.0, 25.0  # the second for sea ice that is known to be isotropic
SAME_INCIDENCE_DEG, WIDE_INCIDENCE_DEG = 8.0, 4.0  # the second where a wide swath offers every incidence
ANY_AZIMUTH_DEG = 200.0  # which admits every azimuth, and still prefers the nearer
_CELLS = 181 * 360  # of one degree


def with_cells(pulses: Columns) -> Columns:
    """Return the pulses with the column `cell`, which numbers areas of one degree."""
    return pulses | {"cell": regions(pulses["latitude"], pulses["longitude"], 1.0)}


def rows_of(pulses: Columns, index: np.ndarray) -> Columns:
    """Return these rows of every column."""
    return {name: values[index] for name, values in pulses.items()}


def joined(parts: list[Columns]) -> Columns:
    """Return the rows of all parts, which must not be none, in one set of columns."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def overlapping(parts: Iterable[Columns], others: Columns, within_ns: int) -> list[Columns]:
    """Return each part's pulses that lie in a cell at about the time that `others` do: a quick, generous test."""
    first, last = np.full(_CELLS, np.iinfo(np.int64).max), np.full(_CELLS, np.iinfo(np.int64).min)
    np.minimum.at(first, others["cell"], others["time"] - within_ns)
    np.maximum.at(last, others["cell"], others["time"] + within_ns)
    return [rows_of(p, (p["time"] >= first[p["cell"]]) & (p["time"] <= last[p["cell"]])) for p in parts]


def in_some_cells(pulses: Columns, most: int, rng: np.random.Generator) -> Columns:
    """Return all pulses of as many cells, drawn at random, as hold about `most`. Neighbours thus stay together."""
    counts, order = np.bincount(pulses["cell"], minlength=_CELLS), rng.permutation(_CELLS)
    kept = np.zeros(_CELLS, bool)
    kept[order] = np.cumsum(counts[order]) - counts[order] < most
    return rows_of(pulses, kept[pulses["cell"]])


def paired(
    own: Columns, others: Columns, within_ns: int, azimuth_deg: float, incidence_deg: float = SAME_INCIDENCE_DEG
) -> Columns:
    """Return the own pulses that have a partner, with the partner's columns as `other_...`.

    Partners are *mutual nearest neighbours* in place, time, azimuth and incidence. So each pulse is used once, and
    neither satellite is favoured.
    """
    (others,) = overlapping([others], own, within_ns)
    first = second = np.zeros(0, int)
    if len(own["time"]) and len(others["time"]):
        ours, theirs = (
            _coordinates(side, own["time"][0], within_ns, azimuth_deg, incidence_deg) for side in (own, others)
        )
        trees = [KDTree(side, balanced_tree=False, compact_nodes=False) for side in (ours, theirs)]
        second = trees[1].query(ours, distance_upper_bound=1.6)[1]
        first = np.flatnonzero(second < len(theirs))
        first = first[trees[0].query(theirs[second[first]])[1] == first]
        squares = np.add.reduceat((ours[first] - theirs[second[first]]) ** 2, [0, 3, 5, 6], axis=1)
        first = first[(squares <= 1).all(axis=1)]
        second = second[first]
    return rows_of(own, first) | {f"other_{name}": values[second] for name, values in others.items()}


def position_of(latitude_deg: np.ndarray, longitude_deg: np.ndarray) -> np.ndarray:
    """Return these places on a sphere of the Earth's size, as (place, xyz) in metres."""
    north, east = np.radians(latitude_deg), np.radians(longitude_deg)
    return MEAN_RADIUS * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _coordinates(pulses: Columns, epoch: int, within_ns: int, azimuth_deg: float, incidence_deg: float) -> np.ndarray:
    """Return place (3), look (2), time, incidence and polarisation, scaled so that partners differ by 1 at most."""
    azimuth = np.radians(pulses["azimuth_angle"])
    return np.column_stack(
        [
            position_of(pulses["latitude"], pulses["longitude"]) / NEAR_M,
            np.column_stack([np.sin(azimuth), np.cos(azimuth)]) / np.radians(azimuth_deg),
            (pulses["time"] - epoch) / within_ns,
            pulses["incidence_angle"] / incidence_deg,
            pulses["polarization"] * 10.0,
        ]
    )
