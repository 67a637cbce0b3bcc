"""The antenna pattern, Gaussian or measured, and its two-way integral up to a straight line.

Angles here are *standard*: in units of the standard deviation of the two-way Gaussian of the same beamwidth. In them
the one-way Gaussian is exp(-(x² + y²)/4), with x in elevation and y in azimuth. A *scan offset* q puts the transmitting
and receiving patterns at y = -q and y = +q, which costs the Gaussian exp(-q²/2).
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hy2jax.model.grid import multilinear
from hy2jax.model.numerics.fastmath import Value, arctan2, normal_cdf
from hy2jax.model.parameters import Patterns, of_beam

STANDARD = float(1 / np.sqrt(16 * np.log(2)))  # one standard angle, in one-way 3 dB beamwidths
HALF_POWER = float(np.sqrt(2 * np.log(2)))  # the two-way 3 dB edge
REACH = 12.0  # how much of a measured pattern counts: 3.6 beamwidths from the boresight
_GAIN_STEP = 0.05
_LINE_STEP = 0.1
_HEADINGS = 48
_OFFSETS = 9
_OFFSET_SQUARED_STEP = 0.4


def one_way(patterns: Patterns | None, beam: Value, x: Value, y: Value) -> Array:
    """The one-way gain over the beam's own."""
    if patterns is None:
        return jnp.exp(-(x * x + y * y) / 4)
    return multilinear(patterns.gain, [(x + REACH) / _GAIN_STEP, (y + REACH) / _GAIN_STEP], beam)


def moments(patterns: Patterns | None, beam: Value) -> tuple[Any, ...]:
    """The two-way pattern's mean in x and y, and its variance in x and y."""
    if patterns is None:
        return 0.0, 0.0, 1.0, 1.0
    return tuple(of_beam(jnp.asarray(moment), beam) for moment in patterns.moments)


def share_below(
    patterns: Patterns | None, beam: Value, offset: Value, normal: tuple[Array, Array], line: Value
) -> Array:
    """The two-way pattern's integral where `normal · (x, y) < line`, over the Gaussian's whole at that offset."""
    if patterns is None:
        return normal_cdf(line)
    heading = (arctan2(normal[1], normal[0]) + np.pi) * (_HEADINGS / (2 * np.pi))
    return multilinear(patterns.below, [offset**2 / _OFFSET_SQUARED_STEP, heading, (line + REACH) / _LINE_STEP], beam)


def tabulate(gains: Sequence[Callable[[np.ndarray, np.ndarray], np.ndarray]]) -> Patterns:
    """The tables of each beam's one-way gain, given as a function of the grid of two vectors of standard angles."""
    fine = _axis(_GAIN_STEP)
    angles = _axis(_LINE_STEP)
    below, spreads = [], []
    for gain in gains:
        offsets = np.sqrt(np.arange(_OFFSETS) * _OFFSET_SQUARED_STEP)
        two_way = np.stack([gain(angles, angles - q) * gain(angles, angles + q) * np.exp(q * q / 2) for q in offsets])
        below.append(_half_plane_integrals(two_way * _LINE_STEP**2 / (2 * np.pi)))
        profiles = [two_way[0].sum(axis) / two_way[0].sum() for axis in (1, 0)]
        means = [profile @ angles for profile in profiles]
        spreads.append([*means, *(p @ (angles - mean) ** 2 for p, mean in zip(profiles, means, strict=True))])
    one_way_tables = np.pad(np.stack([gain(fine[1:-1], fine[1:-1]) for gain in gains]), ((0, 0), (1, 1), (1, 1)))
    return Patterns(one_way_tables, np.stack(below), np.transpose(spreads))


def _axis(step: float) -> np.ndarray:
    return np.linspace(-REACH, REACH, round(2 * REACH / step) + 1)


def _half_plane_integrals(masses: np.ndarray) -> np.ndarray:
    """(offset, heading, line) from (offset, x, y), by the projection-slice theorem, which has no binning noise."""
    angles = _axis(_LINE_STEP)
    period = 4 * REACH
    waves = (np.arange(80) + 0.5) * 2 * np.pi / period  # up to 10 radians per standard angle
    inverse = np.exp(1j * np.outer(waves, angles)) * (2 / (period * waves))[:, None]
    table = np.empty((len(masses), _HEADINGS + 1, len(angles)))
    for index, heading in enumerate(np.linspace(-np.pi, np.pi, _HEADINGS + 1)):
        along_x, along_y = (np.exp(-1j * np.outer(angles, waves * part)) for part in (np.cos(heading), np.sin(heading)))
        spectrum = ((masses @ along_y.real + 1j * (masses @ along_y.imag)) * along_x).sum(axis=1)
        table[:, index] = masses.sum(axis=(1, 2))[:, None] / 2 + (spectrum @ inverse).imag
    return table
