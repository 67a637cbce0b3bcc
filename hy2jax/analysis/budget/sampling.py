"""Running a budget's replicates on every device in constant memory, and the search for tolerances that meet a limit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.stats import qmc

from hy2jax.analysis.budget.chain import Plan, Scenario
from hy2jax.analysis.budget.program import BITS, Inputs, Replicates, budget_sums
from hy2jax.analysis.budget.pulses import Sample
from hy2jax.analysis.budget.statistics import percentile_of_size, sampling_error
from hy2jax.analysis.budget.sums import GROUPS, POINTS, Sums
from hy2jax.analysis.budget.tolerances import Tolerances
from hy2jax.errors import InputError
from hy2jax.execution.runtime import CPU_STEP, Runtime

FEWEST_REPLICATES = 8  # whose scatter says something of the sampling error
_WIDEST_FACTOR = 1e6  # on the tolerances, either way
_SLOPE_STEP = 1.05


@dataclass(frozen=True)
class Sampler:
    """A budget that is ready to run. The same seed gives the same draws on any devices."""

    runtime: Runtime
    inputs: Inputs
    plan: Plan
    replicates: int
    seed: int

    def sums(self, factor: float = 1.0, only_a: bool = False, progress: Callable[..., None] | None = None) -> Sums:
        """Return `budget_sums` over all replicates, with the tolerances times `factor`."""
        beams = len(self.inputs.sample.pulse.azimuth)
        size = 2 ** int(np.log2(max(self.runtime.part_size(CPU_STEP) // (POINTS * beams), 1)))
        kernel, rng = self.runtime.compile(budget_sums, plan=self.plan), np.random.default_rng([self.seed, 1])
        starts = range(0, self.replicates, size)
        calls = (
            Replicates(
                (rng.random((size, len(self.inputs.points))) * 2**BITS).astype(np.uint32),
                start + np.arange(size) < self.replicates,
                np.float64(factor),
                np.bool_(only_a),
            )
            for start in starts
        )
        parts = self.runtime.spread(lambda inputs, call: self.runtime.fetch(kernel(inputs, call)), self.inputs, calls)
        totals: Sums = {}
        for start, part in zip(starts, parts, strict=True):
            totals = totals or jax.tree.map(lambda values: np.zeros((GROUPS, *values.shape[1:])), part)
            for total, values in zip(jax.tree.leaves(totals), jax.tree.leaves(part), strict=True):
                total[start % GROUPS :][: len(values)] += values
            if progress:
                progress(min(start + size, self.replicates), self.replicates)
        return jax.tree.map(lambda values: values[: self.replicates], totals)


def sampler_of(
    runtime: Runtime, scenario: Scenario, sample: Sample, tolerances: Tolerances, plan: Plan, draws: int, seed: int
) -> Sampler:
    """Return the sampler for at least so many draws of each beam."""
    sequence = qmc.Sobol(1 + 2 * len(tolerances.labels), rng=np.random.default_rng([seed, 0]))
    points = (sequence.random(POINTS).T * 2**BITS).astype(np.uint32, order="C")
    inputs = Inputs(scenario, sample, points, tolerances.root, tolerances.least, tolerances.directions())
    return Sampler(runtime, inputs, plan, max(-(-draws // POINTS), FEWEST_REPLICATES), seed)


def factor_within(sampler: Sampler, limit_db: float, room: float) -> tuple[float, float]:
    """Return the factor on the tolerances that puts the worst beam's 95th percentile at the limit, and its error.

    If the limit still holds at the greatest factor for which there is `room`, the factor is that, and its error NaN.
    """

    def worst(sums: Sums) -> float:
        return float(np.fmax.reduce(percentile_of_size(sums["sigma0_histogram"], 95)))

    @cache
    def histograms(log_factor: float) -> Sums:
        return {"sigma0_histogram": sampler.sums(float(np.exp(log_factor)), only_a=True)["sigma0_histogram"]}

    def excess(log_factor: float) -> float:
        found = worst(jax.tree.map(lambda values: values.sum(axis=0), histograms(log_factor)))
        return float(np.log(max(found, 1e-30) / limit_db))

    lowest, highest, here = -np.log(_WIDEST_FACTOR), np.log(min(room, _WIDEST_FACTOR)), 0.0
    while True:  # step past where a linear budget would put the limit, until it lies between two steps
        there = float(np.clip(here - np.clip(excess(here), -3, 3) - np.copysign(0.1, excess(here)), lowest, highest))
        if excess(here) * excess(there) <= 0 and there != here:
            break
        if there == highest and excess(there) <= 0:
            return float(np.exp(highest)), np.nan
        if there == lowest:
            raise InputError("limit", f"no factor on the tolerances keeps sigma0 within {limit_db:g} dB")
        here = there
    found = brentq(excess, here, there, xtol=1e-3)
    slope = (excess(found) - excess(found - np.log(_SLOPE_STEP))) / np.log(_SLOPE_STEP)
    error = sampling_error(lambda sums: {"worst": np.array(worst(sums))}, histograms(found))["worst"]
    return float(np.exp(found)), float(np.exp(found) * error / limit_db / max(slope, 1e-9))
