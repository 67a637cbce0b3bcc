"""Telling sea ice from open polar water: by its level where that is known, and otherwise by its isotropy."""

import numpy as np

from hy2jax.fit.bands import KU_HZ, is_same_band
from hy2jax.fit.evidence import pairing
from hy2jax.fit.sample import ICE_FREE, numbered, regions
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.parameters import PER_DB, Instrument, frequency_of

ICE_SLOPE_DB = -0.25  # assumed: for each degree of incidence
ICE_LEVEL = 0.045  # polar water that is brighter is ice, or a storm
_LOOKS_DEG = (30.0, 50.0)  # between which that holds, at Ku band
# Assumed: in a cell of this size, ice varies by less than so many dB between looks whose mean unit vector is shorter.
_ICE_CELL_DEG, _ICE_SPREAD_DB, _ONE_DIRECTION = 0.5, 0.8, 0.9


def is_like_hy2(instrument: Instrument) -> bool:
    """Return whether the band and the look angles are those for which `ICE_LEVEL` holds."""
    looks = instrument.beams.look_deg
    return is_same_band(frequency_of(instrument), KU_HZ) and bool(
        _LOOKS_DEG[0] < min(looks) <= max(looks) < _LOOKS_DEG[1]
    )


def on_isotropic_ice(own: Columns, others: Columns) -> np.ndarray:
    """Return which of the own pulses lie on polar water that the other satellite finds alike from every direction.

    At any band, open water varies with azimuth or falls steeply with incidence, and ice does neither.
    """
    others = pairing.rows_of(others, (np.abs(others["latitude"]) > ICE_FREE) & (others["sigma0"] > 0))
    sides = [
        regions(side["latitude"], side["longitude"], _ICE_CELL_DEG) * 8 + side["polarization"] for side in (own, others)
    ]
    ours, theirs = np.split(numbered(np.concatenate(sides)), [len(own["time"])])

    def mean(values: np.ndarray) -> np.ndarray:
        count = len(ours) + len(theirs)
        return np.bincount(theirs, values, count) / np.maximum(np.bincount(theirs, minlength=count), 1)

    flat_db = np.log(others["sigma0"], dtype=float) / PER_DB - ICE_SLOPE_DB * others["incidence_angle"]
    azimuth = np.radians(others["azimuth_angle"])
    is_seen_all_round = np.hypot(mean(np.cos(azimuth)), mean(np.sin(azimuth))) < _ONE_DIRECTION * mean(1 + 0 * azimuth)
    return (is_seen_all_round & (mean(flat_db**2) - mean(flat_db) ** 2 < _ICE_SPREAD_DB**2))[ours] & ~own["land"]
