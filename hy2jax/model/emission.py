"""The noise under each echo, from the slices that the echo leaves nearly empty.

The noise includes the scene's emission, which changes at every coast, far faster than noise pulses can follow. Nothing
here uses the geometry: the echo is found in the powers themselves, so wrong pointing cannot pass for noise.

Arrays run along a beam's successive echoes, and slices come first. Levels are relative to what its noise pulses give.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.model.numerics.fastmath import Value, arctan2, safe_sqrt
from hy2jax.model.numerics.fusion import fusion_barrier, with_fusion_barrier

NEAR, WIDE = 4, 8  # echoes either side
FEWEST_SLICES = 3  # that can tell an echo's place and power from the noise
REACH = 3 * WIDE  # how far one echo's influence goes
_POSITIONS = 128  # across the band, for the echo's centre
_OCTAVES = 14  # of the echo's power, in slices of noise
_QUIET = 0.012  # the share of a weak echo at which a slice counts half
_SHAPE_ERROR = 0.4  # the relative uncertainty of a quiet slice's share of the echo
_SIDELOBES = 7e-4  # and the least uncertainty of that share
_SIGNIFICANT = 3.0  # standard deviations
_STEP, _SPECK = 3.0, 3.5  # those that mark an edge: between the two sides of an echo, and of the echo alone
_BRIGHTER = 3.0  # the contrast of echoes that marks the edge of land, ice or rain
_FARTHEST = 0.5  # a change of level beyond which it is hard to believe


class Estimate(NamedTuple):
    """Each echo's noise level, relative to that of the noise pulses, with its random and its systematic error."""

    level: Array
    variance: Array  # from speckle, which averaging reduces
    systematic: Array  # the standard deviation from the echo's unknown tails, which averaging does not


def scene_noise(slices: Array, run: Array, width: Value, looks: Value, scatter: Value) -> tuple[Array, ...]:
    """Return each echo's noise level, the variance that the scene leaves in it, and the trust. All are differentiable.

    The trust runs from 0, where the level is the noise pulses', to 1, where it is what the echo's own slices show.

    Args:
        slices: The powers as (slice, echo), scaled to 1 in a slice that holds only the noise of the noise pulses.
        run: A number that echoes of one beam share as long as no break comes between them.
        width: The echo's standard deviation, in slices.
        looks: The independent samples in a slice's power.
        scatter: The variance that the noise pulses show the scene to have. Where neither they nor the slices show
            any, the level is exactly 1.
    """
    neighbours = _Neighbours(run)
    x, y = fusion_barrier(_first_harmonic(slices))
    strength = fusion_barrier(safe_sqrt(x * x + y * y))
    centre = _echo_centre(*lax.stop_gradient((x, y, strength)), len(slices), looks, neighbours)
    own = _from_quiet_slices(slices, strength, centre, width, looks)
    return _as_far_as_trusted(*_smoothed(own, strength, looks, neighbours), scatter)


def steady_noise(slices: Array, centre: Array, width: Value, looks: Value) -> Array:
    """Return the level that `scene_noise` finds under an echo whose neighbours are all the same, with no speckle.

    `slices` is one echo's, and `centre` is where it lies among them, counted from the middle of the first.
    """
    x, y = _first_harmonic(slices)
    own = _from_quiet_slices(slices[:, None], safe_sqrt(x * x + y * y), centre, width, looks)
    error = own.variance + own.systematic**2
    return _as_far_as_trusted(own._replace(variance=error / (2 * NEAR + 1)), error / (2 * WIDE + 1), 0.0)[0][0]


def _as_far_as_trusted(found: Estimate, wide_variance: Array, scatter: Value) -> tuple[Array, ...]:
    """The level, drawn toward that of the noise pulses unless it clearly differs; its variance; and the trust."""
    departure, error = jnp.clip(found.level, 0.2, 5) - 1, found.variance + found.systematic**2
    spread = fusion_barrier(jnp.maximum(scatter, departure**2 - _SIGNIFICANT**2 * error))
    # The slices are trusted as far as a wide mean can be: shrinking each noisy level by itself would bias a coast.
    trust = fusion_barrier(spread**2 / (spread**2 + jnp.minimum(wide_variance + found.systematic**2, 1e15) ** 2))
    return 1 + trust * departure, trust**2 * error + (1 - trust) ** 2 * spread, trust


class _Neighbours:
    """Moving sums over the echoes either side of each, which stay within its run."""

    def __init__(self, run: Array) -> None:
        self._run = self._padded(run, np.iinfo(np.int32).min)

    @with_fusion_barrier
    def sums(self, values: Array, reach: int, *sides: int) -> Array:
        """The sum over `reach` echoes on these sides, where -1 is before and 1 after; by default, on both."""
        padded, count = self._padded(values, 0), len(values)
        starts = [WIDE + side * step for side in sides or (-1, 1) for step in range(1, reach + 1)]
        own = self._run[WIDE:-WIDE]
        return _total([jnp.where(self._run[at : at + count] == own, padded[at : at + count], 0) for at in starts])

    @staticmethod
    @with_fusion_barrier
    def _padded(values: Array, fill: int) -> Array:
        margin = jnp.full(WIDE, fill, values.dtype)
        return jnp.concatenate([margin, fusion_barrier(values), margin])


def _total(parts: Array | list[Array]) -> Array:
    """The sum over the first axis, written out so that it joins the loop over the echoes."""
    return sum((parts[index] for index in range(1, len(parts))), start=parts[0])


def _first_harmonic(slices: Array) -> tuple[Array, Array]:
    """The band's first Fourier harmonic. Noise adds nothing to it, and its phase locates the echo."""
    angles = 2 * np.pi * (np.arange(len(slices)) - (len(slices) - 1) / 2) / len(slices)
    x, y = (
        _total([slices[index] * part for index, part in enumerate(wave(angles).tolist())]) for wave in (np.cos, np.sin)
    )
    return x, y


@with_fusion_barrier
def _echo_centre(x: Array, y: Array, strength: Array, count: int, looks: Value, neighbours: _Neighbours) -> Array:
    """Where each echo lies among `count` slices, to one of `_POSITIONS` places, from its first harmonic `x`, `y`.

    A weak echo takes its neighbours' position, so that its own speckle does not choose its slices. So does one that
    lies far from theirs, which is more likely interference.
    """
    speckle = (count / looks) ** 0.5
    votes = fusion_barrier([part / (strength + 4 * speckle) for part in (x, y)])
    around = [neighbours.sums(vote, WIDE) for vote in votes]
    alike = 4 * jnp.maximum(x * around[0] + y * around[1], 0) ** 2 > strength**2 * (around[0] ** 2 + around[1] ** 2)
    own_weight = fusion_barrier(jnp.where(alike, jnp.maximum(strength * (4 / speckle) - 32, 0), 0))
    x, y = (others + own_weight * vote for others, vote in zip(around, votes, strict=True))
    position = jnp.clip(jnp.floor(arctan2(y, x) * (_POSITIONS / (2 * np.pi)) + _POSITIONS / 2), 0, _POSITIONS - 1)
    return (position + 0.5) * (count / _POSITIONS) - 0.5


@with_fusion_barrier
def _from_quiet_slices(slices: Array, strength: Array, centre: Array, width: Value, looks: Value) -> Estimate:
    """Each echo's own estimate: a weighted sum of its slices that keeps the noise and cancels a Gaussian echo."""
    count = len(slices)
    octave = jnp.clip(jnp.floor(jnp.log2(lax.stop_gradient(strength))) + 1, 0, _OCTAVES - 1)
    typical = fusion_barrier(0.75 * jnp.exp2(octave))  # the strength that sets the weights, which speckle seldom moves
    distance = (jnp.arange(count, dtype=slices.dtype)[:, None] - centre) * fusion_barrier(1 / width)
    shares = _normalised(jnp.exp(-jnp.minimum(distance**2 / 2, 20)))
    quiet = _normalised(1 / (1 + (shares * (jnp.maximum(typical / 4, 1) * (1 / _QUIET))) ** 2))
    leak = fusion_barrier(_total(quiet * shares))
    lever = fusion_barrier(leak / jnp.maximum(1 / count - leak, 1e-4))
    weights = quiet + lever * (quiet - 1 / count)
    x, y = _first_harmonic(shares)
    per_strength = fusion_barrier(1 / jnp.maximum(jnp.sqrt(x * x + y * y), 1e-3))
    level = fusion_barrier(_total(weights * slices))
    variance = _total((weights * (1 + typical * per_strength * shares)) ** 2) / looks
    systematic = per_strength * (_SHAPE_ERROR * leak + _SIDELOBES) * (1 + lever) * strength
    suspect = (abs(level - 1) > _FARTHEST) | ((level > 1.1) & (strength < 4))
    unexplained = _unexplained(slices, level, shares, quiet, looks)
    return Estimate(level, variance, systematic + jnp.where(suspect, 10 * unexplained, 0))


def _normalised(weights: Array) -> Array:
    """(slice, echo) weights, scaled to sum to 1 for each echo."""
    weights = fusion_barrier(weights)
    return weights * fusion_barrier(1 / _total(weights))


@with_fusion_barrier
def _unexplained(slices: Array, level: Array, shares: Array, quiet: Array, looks: Value) -> Array:
    """The rms by which each echo's quiet slices disagree beyond speckle, as under interference or a transponder."""
    echo = fusion_barrier(_total(slices) - len(slices) * level)
    mean_square = _total(quiet * (slices - level - echo * shares) ** 2)
    return safe_sqrt(mean_square - _SIGNIFICANT**2 / looks) + jnp.maximum(level - 1 - 4 * _FARTHEST, 0)


@with_fusion_barrier
def _smoothed(own: Estimate, strength: Array, looks: Value, neighbours: _Neighbours) -> tuple[Estimate, Array]:
    """The estimates averaged along the scan, and the variance that a wider average would have.

    Near a step in the noise or in the echo, which an average would smear, an echo keeps its own estimate.
    """
    weight = fusion_barrier(1 / (own.variance + own.systematic**2))
    weighted = weight * own.level
    total, level, systematic = (
        neighbours.sums(terms, NEAR) + terms for terms in (weight, weighted, weight * own.systematic)
    )
    variance = fusion_barrier(1 / total)
    found = fusion_barrier(Estimate(level * variance, variance, systematic * variance))
    (weight_0, level_0, echo_0), (weight_1, level_1, echo_1) = (
        [neighbours.sums(terms, WIDE, side) for terms in (weight, weighted, strength)] for side in (-1, 1)
    )
    around = weight_0 + weight_1
    step = (level_0 * weight_1 - level_1 * weight_0) ** 2 > _STEP**2 * weight_0 * weight_1 * around
    speck = (own.level - found.level) ** 2 * weight > _SPECK**2
    contrast = strength > _BRIGHTER / WIDE * jnp.minimum(echo_0, echo_1) + 16 / looks**0.5
    edge = fusion_barrier((step | speck | contrast).astype(weight.dtype))
    at_edge = (neighbours.sums(edge, WIDE) + edge > 0) & (own.systematic < _FARTHEST)
    kept = (jnp.where(at_edge, single, smooth) for single, smooth in zip(own, found, strict=True))
    return Estimate(*kept), 1 / (around + weight)
