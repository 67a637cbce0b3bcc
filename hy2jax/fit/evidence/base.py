"""What a kind of evidence is. To add one, write a file in this folder that defines `EVIDENCE`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hy2jax.fit.forward import Predict, Predicted
from hy2jax.fit.problem import Problem
from hy2jax.fit.request import Request
from hy2jax.fit.residuals import Observations, Patches, robust_deviation
from hy2jax.fit.sample import Sample, Survey
from hy2jax.model.geolocation import Pulse
from hy2jax.model.numerics.fastmath import Value

AXES = ("antenna azimuth", "argument of latitude", "time", "beam")


class Arranged(NamedTuple):
    """What is worked out on the host before the first iteration, and then sent to the device with the sample."""

    columns: dict[str, Any]  # further ones. `region` numbers sets of pulses whose errors are independent of the rest
    constants: Any = None  # what all pulses share
    learnt: Any = None  # what the first iteration starts from
    patches: Patches | None = None
    tables: Any = None  # for `observe` alone, so that its shape may vary without the model being compiled again
    notes: tuple[str, ...] = ()  # on what was found here; `diagnose` has them after the sample's own


class Data(NamedTuple):
    """A whole sample on the device, padded with pulses that are not valid, as `observe` gets it."""

    pulses: Pulse
    columns: dict[str, Any]
    constants: Any
    learnt: Any
    patches: Patches | None
    tables: Any  # arrays with a row for each pulse are padded like the columns


class Observed(NamedTuple):
    """What `observe` makes of a sample, given the predictions for it."""

    outputs: Sequence[Any]  # `Observations` for each of the prediction's outputs
    learnt: Any = None  # small, and of fixed shapes: levels or variances for the next iteration
    settled: Value = True  # false while those are still changing
    aux: Any = None  # whatever else `diagnose` needs


class Series(NamedTuple):
    """Each pulse's residual in a physical unit, for the verdict to search for patterns."""

    title: str
    unit: str  # "m" or "dB"
    value: np.ndarray
    weight: np.ndarray
    tolerance: float  # the rms of a pattern that is too small to matter, or that an ordinary scene can give
    axes: tuple[str, ...] = AXES  # against which a pattern would mean something
    further: dict[str, np.ndarray] = {}  # axes of the evidence's own, by name: each pulse's place along them
    before: np.ndarray | None = None  # `value` at the starting corrections, for the report


class References(NamedTuple):
    """The references that a calibrating kind has read, for the verdict to set against each other."""

    names: list[str]
    stated_db: list[float]  # each one's error, less what it shares with the others
    reference: np.ndarray  # the index of each pulse's
    series: Series


class CoastView(NamedTuple):
    """Coastal pulses as the report maps them: 0 reads as sea and 1 as land."""

    latitude: np.ndarray
    longitude: np.ndarray
    reading: np.ndarray
    weight: np.ndarray


class Diagnosis(NamedTuple):
    """How well one kind of evidence fits at the end."""

    used: int  # pulses
    scatter: float  # of the residuals, over what noise and an ordinary scene would give
    series: Sequence[Series] = ()
    references: References | None = None
    notes: Sequence[str] = ()
    view: CoastView | None = None
    likelihood: np.ndarray | None = None  # (2, patch): the pulses that count in each patch, and their deviance
    absorbed_m: float = 0.0  # the rms shift that its learnt errors have taken up, and so hidden from the tests


def by_region(problem: Problem, sample: Sample) -> Arranged:
    """The default `arrange`: pulses some 5 degrees apart have independent errors."""
    return Arranged({"region": sample.areas(5.0)})


def by_scatter(problem: Problem, sample: Sample, predicted: Predicted, observed: Observed) -> Diagnosis:
    """The default `diagnose`: the residuals of the first output should scatter as its `scale` says."""
    first: Observations = observed.outputs[0]
    standard = (first.value - predicted.value[:, 0]) * first.scale
    return Diagnosis(int(np.count_nonzero(first.scale)), robust_deviation(standard, first.scale > 0))


@dataclass(frozen=True)
class Evidence:
    """A kind of evidence. `predict` and `observe` are pure JAX functions; the others run once, on the host, in NumPy.

    Attributes:
        choose: Picks one granule's pulses. It returns None if the request does not ask for this kind.
        predict: Gives what one pulse should read. The fit differentiates it.
        observe: Gives what all pulses did read, in the same unit, with the errors. It may learn from the predictions.
        lacking: Says in words what was asked for and is not in the sample, which is None if it was too small.
        fewest: The number of pulses below which the kind is left out.
        arrange: Works out further columns and constants, from the pulses of all granules.
        diagnose: Turns the last iteration's predictions and observations, as NumPy arrays, into what the verdict tests.
        trial: Picks enough of a sample to find the way and learn the weights.
        perturbation: A record of zeros, for `Given.perturbation`.
        held: Gives the columns that pin `predict`'s discrete choices to those of an earlier prediction.
        robust: Whether outliers lose weight. An average that must stay linear says no.
        calibrates: Whether it predicts a power, against a reference.
        sees_azimuth: Whether it measures a turn about the antenna's axis.
        measures: The radar's own values that it depends on, and can tell. They are fitted as nuisances.
    """

    choose: Callable[[Request, Survey], Sample | None]
    predict: Predict
    observe: Callable[[Data, Predicted], Observed]
    lacking: Callable[[Problem, Sample | None], list[str]]
    fewest: int
    arrange: Callable[[Problem, Sample], Arranged] = by_region
    diagnose: Callable[[Problem, Sample, Predicted, Observed], Diagnosis] = by_scatter
    trial: Callable[[Sample], Sample] = lambda sample: sample
    perturbation: Any = None
    held: Callable[[Predicted], dict[str, Value]] = lambda predicted: {}
    robust: bool = False
    calibrates: bool = False
    sees_azimuth: bool = False
    measures: tuple[str, ...] = ()


def unless_found(cause: str) -> Callable[[Problem, Sample | None], list[str]]:
    """Return a `lacking` that gives this cause when there is no sample."""
    return lambda _, sample: [] if sample else [cause]
