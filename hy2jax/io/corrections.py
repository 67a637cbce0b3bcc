"""Corrections files, with the uncertainty and covariance that a fit adds."""

from collections.abc import Mapping
from dataclasses import fields
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.atomic import PathLike
from hy2jax.io.settings import Number, Numbers, Schema, read_toml, validated
from hy2jax.model.parameters import HARMONICS, PER_BEAM, Corrections, Instrument

CorrectionsLike = Corrections | Mapping[str, Any] | PathLike | None
_ORIGIN = datetime(2000, 1, 1, tzinfo=UTC)
_Angle = Annotated[Number, Field(ge=-360, le=360)]
_Decibels = Annotated[Number, Field(ge=-100, le=100)]
_Harmonics = Annotated[Numbers, Field(max_length=limits.HARMONICS)]


class _Covariance(Schema):
    parameters: list[str]
    matrix: list[list[Number]]

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        if {len(self.matrix), *map(len, self.matrix)} != {len(self.parameters)}:
            raise ValueError("the matrix needs one row and one column for each parameter")
        return self


class CorrectionsFile(Schema):
    roll_deg: _Angle = 0.0
    pitch_deg: _Angle = 0.0
    yaw_deg: _Angle = 0.0
    mount_roll_deg: _Angle = 0.0
    mount_pitch_deg: _Angle = 0.0
    time_s: Annotated[Number, Field(ge=-86_400, le=86_400)] = 0.0
    look_deg: Numbers | None = None
    azimuth_deg: Numbers | None = None
    gain_db: Numbers | None = None
    waveguide_loss_db: _Decibels = 0.0
    loop_loss_db: _Decibels = 0.0
    zenith_attenuation_db: _Decibels = 0.0
    rotary_cos_db: _Harmonics = []
    rotary_sin_db: _Harmonics = []
    drift_db_per_day: _Decibels = 0.0
    drift_epoch: datetime | date | None = None
    uncertainty: dict[str, Numbers] = {}
    covariance: _Covariance | None = None
    fit: dict[str, Any] = {}

    @model_validator(mode="after")
    def _drift_has_an_epoch(self) -> Self:
        if self.drift_db_per_day and self.drift_epoch is None:
            raise ValueError("'drift_db_per_day' needs 'drift_epoch', the time at which the drift is zero")
        return self


def read_corrections_file(source: Mapping[str, Any] | PathLike) -> CorrectionsFile:
    if isinstance(source, Mapping):
        content = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in source.items()}
        return validated(CorrectionsFile, content, "corrections")
    return validated(CorrectionsFile, read_toml(source), source)


def load_corrections(source: CorrectionsLike, instrument: Instrument | None = None) -> Corrections:
    """Corrections from a TOML file or a mapping of its keys; None means zeros.

    With an `instrument`, per-beam lists are checked against it and every value becomes a float64 array.
    """
    if source is None or isinstance(source, Corrections):
        corrections = source or Corrections()
        values = {key: getattr(corrections, key) for key in PER_BEAM}
    else:
        file = read_corrections_file(source)
        values = {item.name: getattr(file, item.name, None) for item in fields(Corrections)}
        values = {key: np.array(value) for key, value in values.items() if value is not None}
        corrections = Corrections(**values, drift_epoch_day=_day(file.drift_epoch))
    if instrument is None:
        return corrections
    for key in PER_BEAM:
        if (shape := np.shape(values.get(key, 0.0))) not in ((), (instrument.beam_count,)):
            raise InputError(
                "corrections" if isinstance(source, Corrections | Mapping) else source,
                f"'{key}' has {shape[0]} value(s), but '{instrument.name}' has {instrument.beam_count} beam(s)",
            )
    return corrections.expanded(instrument.beam_count)


def corrections_table(corrections: Corrections, always: tuple[str, ...] = ()) -> dict[str, Any]:
    """The keys that are not zero, and those in `always`, as the content of a TOML file."""
    values = {item.name: np.asarray(getattr(corrections, item.name), float) for item in fields(corrections)}
    epoch = float(values.pop("drift_epoch_day"))
    values |= {key: np.atleast_1d(values[key]) for key in HARMONICS}
    table: dict[str, Any] = {key: value.tolist() for key, value in values.items() if value.any() or key in always}
    if epoch or "drift_db_per_day" in table:
        table["drift_epoch"] = _ORIGIN + timedelta(milliseconds=round(epoch * 86_400e3))
    return table


def _day(epoch: datetime | date | None) -> float:
    if epoch is None:
        return 0.0
    moment = epoch if isinstance(epoch, datetime) else datetime(epoch.year, epoch.month, epoch.day)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _ORIGIN) / timedelta(days=1)
