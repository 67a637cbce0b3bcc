"""The budget's one compiled program: it draws pulses and errors, runs the chain for each, and returns only sums.

A replicate is one block of SciPy's scrambled Sobol sequence, under a random digital shift of its own. Each
point picks one pulse of each beam, and two independent draws of the errors, A and B. The chain then runs for A, for B,
for a small step either way along A, and for A with B's value along each of the directions of the Sobol indices.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hy2jax.analysis.budget.chain import Errors, Plan, Scenario, as_assumed, errors_of
from hy2jax.analysis.budget.pulses import PER_BEAM, Sample
from hy2jax.analysis.budget.sums import POINTS, Sums, Tally, sums_of_errors, variances_between
from hy2jax.model.numerics.fastmath import Value
from hy2jax.model.numerics.fusion import fusion_barrier
from hy2jax.model.vector import Vector

BITS = 23  # of a point's coordinates, which float32 holds exactly; they reach 5.3 standard deviations
_LINEAR_STEP = 0.02  # the share of a draw over which its slope is taken
_A, _B, _ABOVE, _BELOW = range(4)
_FIRST_RUNS = np.array([[1, 0], [0, 1], [_LINEAR_STEP, 0], [-_LINEAR_STEP, 0]])  # as multiples of A and B
_product = partial(jnp.matmul, precision="highest")


class Inputs(NamedTuple):
    """What each device is given once."""

    scenario: Scenario
    sample: Sample  # (beam, `PER_BEAM`)
    points: Value  # (1 + 2 parameters, `POINTS`), as whole numbers: the pulse, then A, then B
    root: Value  # this and the rest are as in `Tolerances`
    least: Value
    directions: Value


class Replicates(NamedTuple):
    """What one call of the program is given."""

    shifts: Value  # (replicate, 1 + 2 parameters)
    wanted: Value  # (replicate,): false for those that only fill the call
    factor: Value  # on the tolerances
    only_a: Value  # whether to skip every run but A's, which is enough for a percentile


def run_count(directions: np.ndarray) -> int:
    """Return how often the chain runs for each pulse that is drawn, that of the assumed instrument included."""
    return 1 + len(_FIRST_RUNS) + len(directions)


def budget_sums(inputs: Inputs, replicates: Replicates, plan: Plan) -> Sums:
    """Return `sums_of_errors` for the draw A, and the variances between runs that give the Sobol indices.

    `variance` is that between A and B. `from_a` and `from_b` have a last axis for the directions.
    """
    scenario, root, beams = inputs.scenario, inputs.root * replicates.factor, len(inputs.sample.pulse.azimuth)
    bits = (inputs.points[:, None] ^ replicates.shifts.T[:, :, None]).reshape(len(inputs.points), -1)
    sample = _drawn(inputs.sample, (bits[0] // (2**BITS // PER_BEAM)).astype(jnp.int32))
    normal_a, normal_b = jnp.split(_normal(bits[1:]).astype(root.dtype), 2)
    a, b, apart = _product(root, normal_a), _product(root, normal_b), normal_b - normal_a
    assumed = fusion_barrier(jax.vmap(partial(as_assumed, scenario, plan=plan))(sample))
    drawn = sample.pulse.valid & jnp.tile(jnp.repeat(replicates.wanted, POINTS), beams)
    holds_echo = False if assumed.radiometry is None else assumed.radiometry.holds_echo
    tally = Tally(beams, len(replicates.wanted), drawn, drawn & assumed.located, drawn & assumed.located & holds_echo)

    def run(mixture: Array, direction: Array) -> Errors:
        swapped = _product(root, direction)[:, None] * _product(direction, apart)
        draws = jnp.maximum(mixture[0] * a + mixture[1] * b + swapped, inputs.least[:, None])
        chain = jax.vmap(partial(errors_of, scenario, plan=plan), (0, 0, 1))
        return chain(sample, assumed, fusion_barrier(jnp.tile(draws, beams)))

    def step(first_runs: Errors, this: tuple[Array, Array, Array]) -> tuple[Errors, list[Array]]:
        number, *how = this
        found = lax.cond(replicates.only_a & (number != _A), lambda *_: _run_of(first_runs, _A), run, *how)
        # A later run's number lies past the end, so it is not kept.
        first_runs = jax.tree.map(lambda kept, own: kept.at[number].set(own, mode="drop"), first_runs, found)
        return first_runs, [variances_between(tally, found, _run_of(first_runs, other)) for other in (_A, _B)]

    first = len(_FIRST_RUNS)
    mixtures = jnp.asarray([*_FIRST_RUNS, *[_FIRST_RUNS[_A]] * len(inputs.directions)], root.dtype)
    directions = jnp.pad(inputs.directions, ((first, 0), (0, 0)))
    zero = jnp.zeros((first, len(drawn)), root.dtype)
    empty = Errors(zero, zero, Vector(zero, zero, zero), zero > 0, zero > 0)
    runs, variances = lax.scan(step, empty, (jnp.arange(len(mixtures)), mixtures, directions))
    from_a, from_b = variances
    linear_db = (runs.sigma0_db[_ABOVE] - runs.sigma0_db[_BELOW]) * (0.5 / _LINEAR_STEP)
    return sums_of_errors(tally, sample.pulse, assumed, _run_of(runs, _A), linear_db) | {
        "variance": from_a[_B],
        "from_a": jnp.moveaxis(from_a[first:], 0, -1),
        "from_b": jnp.moveaxis(from_b[first:], 0, -1),
    }


def _normal(bits: Array) -> Array:
    """Standard normal values in float32, from the middles of the intervals that these coordinates stand for."""
    return fusion_barrier(lax.erf_inv((2 * bits.astype(jnp.float32) + (1 - 2**BITS)) * 2.0**-BITS) * 2**0.5)


def _drawn(sample: Sample, index: Array) -> Sample:
    """Each beam's pulses at these indices, one beam after another."""
    beam = jnp.repeat(jnp.arange(len(sample.pulse.azimuth)), len(index))
    drawn = fusion_barrier(jax.tree.map(lambda values: values.at[:, index].get(mode="clip").ravel(), sample))
    return drawn._replace(pulse=drawn.pulse._replace(knot=0 * beam, offset=0 * drawn.pulse.azimuth, beam=beam))


def _run_of(runs: Errors, number: int) -> Errors:
    return jax.tree.map(lambda values: values[number], runs)
