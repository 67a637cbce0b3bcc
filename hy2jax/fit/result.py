"""The result of a fit."""

from dataclasses import dataclass, field
from datetime import UTC
from typing import Any

import numpy as np
import tomli_w

import hy2jax
from hy2jax.fit.coast import CoastView
from hy2jax.fit.terms import Misfit
from hy2jax.io.atomic import PathLike, check_output, write_text
from hy2jax.io.corrections import corrections_table
from hy2jax.io.netcdf import Source
from hy2jax.io.uncertainty import Uncertainty, uncertainty_tables
from hy2jax.model.corrections import Corrections
from hy2jax.model.parameters import Instrument


@dataclass(frozen=True)
class Details:
    """What the report draws."""

    instrument: Instrument
    history: list[dict[str, Any]]
    misfits: list[tuple[Misfit, Misfit]]
    views: list[CoastView]
    land_mask: Source | None
    inputs: list[Any]
    earlier: Uncertainty | None = None  # of the starting corrections


@dataclass(frozen=True)
class Fit:
    """Fitted corrections with their errors. `labels` orders `values`, `deviations` and `covariance`."""

    corrections: Corrections  # those that were given, with the free ones fitted
    labels: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    converged: bool
    iterations: int
    inseparable: list[str]  # combinations that the data cannot see, whose errors are the prior's
    notes: list[str]
    pulses: dict[str, int]  # used by each kind of evidence
    location_error_m: float  # rms over the swath, from the covariance
    location_shift_m: float  # rms distance that the fit moved the cells
    span: tuple[np.datetime64, np.datetime64]
    granules: list[str]
    failures: list[str]  # granules that were left out, and why
    _details: Details = field(repr=False)
    windows: list["Fit"] = field(default_factory=list, repr=False)

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def uncertainty(self) -> Uncertainty:
        """The covariance, with that of any parameter that an earlier fit had set and this one left alone."""
        own = Uncertainty(self.labels, self.covariance)
        return own if self._details.earlier is None else self._details.earlier.updated(own)

    def save(self, path: PathLike) -> None:
        """Write a corrections file, with the tables [uncertainty], [covariance] and [fit]."""
        check_output(path, self._details.inputs)
        errors = uncertainty_tables(self.uncertainty, self.corrections)
        summary = self._summary() | {"granules": self.granules, "failures": self.failures, "pulses": self.pulses}
        if self.windows:
            summary["windows"] = [
                window._summary() | {"values": window.values.tolist(), "deviations": window.deviations.tolist()}
                for window in self.windows
            ]
        values = corrections_table(self.corrections, always=tuple(errors["uncertainty"]))
        write_text(path, tomli_w.dumps({**values, **errors, "fit": summary}))

    def report(self, path: PathLike) -> None:
        """Short for `hy2jax.write_report(self, path)`."""
        hy2jax.write_report(self, path)

    def _summary(self) -> dict[str, Any]:
        start, stop = (moment.astype("datetime64[ms]").item().replace(tzinfo=UTC) for moment in self.span)
        keys = ("converged", "iterations", "inseparable", "notes", "location_error_m", "location_shift_m")
        return {"free": list(self.labels), "start": start, "stop": stop, **{key: getattr(self, key) for key in keys}}
