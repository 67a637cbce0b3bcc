"""What a kind of evidence is. To add one, write a file in `evidence/` that defines `KIND`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hy2jax.fit.problem import Prediction, Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Residuals
from hy2jax.fit.sample import Sample, Survey
from hy2jax.fit.verdict.patterns import Level, Misfit
from hy2jax.io.outputs.level1b import Columns
from hy2jax.model.corrections import Corrections


class CoastView(NamedTuple):
    """Coastal pulses as the report maps them: 0 reads as sea and 1 as land."""

    latitude: np.ndarray
    longitude: np.ndarray
    reading: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Weighed:
    """Evidence set against the model at some corrections."""

    prediction: Prediction
    at: Columns  # what `Problem.predict` gave
    residuals: list[Residuals]  # one for each of the prediction's outputs
    used: int  # pulses
    scatter: float  # of the residuals, over what noise and an ordinary scene would give
    misfits: list[Misfit]
    learnt: Any = None  # levels, weights and scales, to pass to the next call
    settled: bool = True  # false while those are still changing
    levels: list[Level] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    view: CoastView | None = None


@dataclass(frozen=True)
class Kind:
    """A kind of evidence, as pure functions."""

    choose: Callable[[Request, Survey], Sample | None]  # a granule's pulses; None if it is not asked for
    weigh: Callable[[Problem, Sample, Corrections, Any], Weighed]  # the last is what it has learnt, or None
    lacking: Callable[[Problem, Sample | None], list[str]]  # what was asked for and is not in the sample
    fewest: int  # pulses, below which it is left out
    calibrates: bool = False  # it predicts a power, against a reference
    sees_azimuth: bool = False
    measures: tuple[str, ...] = ()  # the radar's own values that it depends on, and can tell
    trial: Callable[[Sample], Sample] = lambda sample: sample  # enough of it to find the way and learn the weights
