"""The result of a fit."""

from dataclasses import asdict, dataclass, field
from datetime import UTC
from typing import Any

import numpy as np
import tomli_w

from hy2jax.fit.evidence.base import CoastView
from hy2jax.fit.solve.solver import Iteration
from hy2jax.fit.verdict.patterns import Curve
from hy2jax.fit.verdict.quality import Quality
from hy2jax.io.arrays.netcdf import Source
from hy2jax.io.atomic import PathLike, check_output, write_text
from hy2jax.io.config.corrections import corrections_table
from hy2jax.io.config.instrument import built_in_name
from hy2jax.io.config.uncertainty import Uncertainty, uncertainty_tables
from hy2jax.model.corrections import Corrections
from hy2jax.model.parameters import Instrument


@dataclass(frozen=True)
class Details:
    """What the report draws, and what `save` needs."""

    instrument: Instrument
    iterations: list[Iteration]
    curves: list[Curve]
    views: list[CoastView]
    land_mask: Source | None
    inputs: list[Any]
    uncertainty: Uncertainty
    remarks: list[str]  # the notes that are no warnings
    platform: str | None = None  # that the granules name


@dataclass(frozen=True)
class Fit:
    """Fitted corrections, with their errors and a verdict.

    Attributes:
        corrections: Those that were given, with the free ones and the nuisances fitted.
        labels: The free parameters, such as "look_deg[0]". They order `values`, `deviations` and `covariance`.
        values: The fitted corrections, in the units of their keys.
        covariance: Theirs. It allows for the nuisances, and for the shift that a failed test implies.
        converged: Whether the steps became small.
        iterations: How many steps were taken.
        inseparable: Combinations that the data cannot see, whose errors are the prior's.
        notes: What else a user should know.
        pulses: How many each kind of evidence used.
        location_error_m: The rms error that is left over the swath. It includes what a failed test has found.
        location_shift_m: The rms distance that the fit moved the cells.
        span: The first and last time of the evidence, in UTC.
        granules: The granules that were used.
        failures: Those that were left out, and why.
        windows: A fit for each stretch of time, if `window` was given.
        nuisance: The radar's own values that were fitted beside the free ones: each label's correction and deviation.
        quality: The verdict.
    """

    corrections: Corrections
    labels: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    converged: bool
    iterations: int
    inseparable: list[str]
    notes: list[str]
    pulses: dict[str, int]
    location_error_m: float
    location_shift_m: float
    span: tuple[np.datetime64, np.datetime64]
    granules: list[str]
    failures: list[str]
    _details: Details = field(repr=False)
    windows: list["Fit"] = field(default_factory=list, repr=False)
    nuisance: dict[str, tuple[float, float]] = field(default_factory=dict)
    quality: Quality = field(default_factory=Quality)

    @property
    def deviations(self) -> np.ndarray:
        """One standard deviation of each of `values`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def uncertainty(self) -> Uncertainty:
        """The covariance of the free parameters, the nuisances, and any that an earlier fit had set."""
        return self._details.uncertainty

    def save(self, path: PathLike) -> None:
        """Write a corrections file, with the tables [uncertainty], [covariance], [quality] and [fit].

        Args:
            path: The TOML file to write. It may not be one of the fit's inputs.
        """
        check_output(path, self._details.inputs)
        errors = uncertainty_tables(self.uncertainty, self.corrections)
        summary = self._summary() | {"granules": self.granules, "failures": self.failures, "pulses": self.pulses}
        summary["platform"] = self._details.platform or built_in_name(self._details.instrument.name) or "unknown"
        if self.windows:
            summary["windows"] = [
                window._summary()
                | {
                    "values": window.values.tolist(),
                    "deviations": window.deviations.tolist(),
                    "consistent": window.quality.consistent,
                }
                for window in self.windows
            ]
        values = corrections_table(self.corrections, always=tuple(errors["uncertainty"]))
        verdict = asdict(self.quality)
        verdict |= verdict.pop("evidence")
        write_text(path, tomli_w.dumps({**values, **errors, "quality": verdict, "fit": summary}))

    def report(self, path: PathLike) -> None:
        """Short for `hy2jax.write_report(self, path)`.

        Args:
            path: The HTML file to write.
        """
        from hy2jax.fit.report import write_report  # which loads Matplotlib

        write_report(self, path)

    def _summary(self) -> dict[str, Any]:
        start, stop = (moment.astype("datetime64[ms]").item().replace(tzinfo=UTC) for moment in self.span)
        keys = ("converged", "iterations", "inseparable", "notes", "location_error_m", "location_shift_m")
        return {"free": list(self.labels), "start": start, "stop": stop, **{key: getattr(self, key) for key in keys}}
