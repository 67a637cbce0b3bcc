"""Corrections files, with the uncertainty and covariance that a fit adds."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field, create_model, model_validator

from hy2jax import limits
from hy2jax.errors import InputError, suggest, warn
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.combining import combined
from hy2jax.io.config.history import HistoryErrors, HistoryTable, history_table
from hy2jax.io.paths import local
from hy2jax.io.text.settings import Number, Numbers, Schema, listed, read_toml, validated
from hy2jax.model.corrections import KEYS, READINGS, Corrections, Key, is_cut, keys, reading_of, with_reading
from hy2jax.model.labels import nominal_value
from hy2jax.model.parameters import Instrument


class CorrectionsFile(NamedTuple):
    """Corrections that have been read, to serve many granules."""

    name: object  # the file, for messages
    corrections: Corrections
    covariance: "_Covariance | None" = None
    contents: tuple[tuple[str, Mapping[str, Any]], ...] = ()  # the name and the content of each file that went into it
    history_errors: np.ndarray | None = None  # (time, 3): the deviations of the attitude history
    elsewhere_deg: np.ndarray | None = None  # those of roll, pitch and yaw away from its times


CorrectionsLike = CorrectionsFile | Corrections | Mapping[str, Any] | PathLike | Sequence[Any] | None
_ORIGIN = datetime(2000, 1, 1, tzinfo=UTC)


class _Covariance(Schema):
    parameters: list[str]
    matrix: list[list[Number]]

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        if {len(self.matrix), *map(len, self.matrix)} != {len(self.parameters)}:
            raise ValueError("the matrix needs one row and one column for each parameter")
        return self


class _Deviations(Schema):
    """The table [uncertainty]: a list for any key, and a table for the attitude history."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Numbers]
    attitude_history: HistoryErrors | None = None


class _Tables(Schema):
    """What a corrections file may hold beside the declared keys."""

    drift_epoch: datetime | date | None = None
    sigma0_from: str | None = None
    footprint_is_cut: bool = False
    attitude_history: HistoryTable | None = None
    uncertainty: _Deviations | None = None
    covariance: _Covariance | None = None
    fit: dict[str, Any] = {}
    quality: dict[str, Any] = {}

    @model_validator(mode="after")
    def _drift_has_an_epoch(self) -> Self:
        if vars(self)["drift_db_per_day"] and self.drift_epoch is None:
            raise ValueError("'drift_db_per_day' needs 'drift_epoch', the time at which the drift is zero")
        return self


def _field(key: Key) -> Any:
    number: Any = Annotated[Number, Field(ge=-key.limit, le=key.limit)]
    most = Field(max_length=limits.HARMONICS if key.shape == "harmonics" else None)
    return (number if key.shape == "scalar" else Annotated[list[number], BeforeValidator(listed), most]) | None, None


_File = create_model("_File", __base__=_Tables, **{name: _field(key) for name, key in KEYS.items()})


def read_corrections(source: CorrectionsLike) -> CorrectionsFile:
    """Read corrections, and a fit's covariance, without yet checking them against an instrument."""
    if isinstance(source, CorrectionsFile):
        return source
    if source is None or isinstance(source, Corrections):
        return CorrectionsFile("corrections", source or Corrections())
    if isinstance(source, list | tuple):
        return _together([read_corrections(item) for item in source])
    if isinstance(source, Mapping):
        name: object = "corrections"
        content = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in source.items()}
    else:
        name, content = source, read_toml(path := local(str(source)))
        if not path.stat().st_size:
            warn(source, "is empty, as a failed copy leaves a file; no corrections are applied")
    file: Any = validated(_File, content, name)
    values = {key: np.array(value) for key in KEYS if (value := getattr(file, key)) is not None}
    history = file.attitude_history and file.attitude_history.history
    corrections = Corrections(**values, drift_epoch_day=_day(file.drift_epoch), attitude_history=history)
    corrections = with_reading(corrections, reading_named(name, file.sigma0_from), file.footprint_is_cut)
    return CorrectionsFile(name, corrections, file.covariance, ((str(name), content),), *_history_errors(name, file))


def _history_errors(name: object, file: _Tables) -> tuple[np.ndarray, ...]:
    if (
        file.uncertainty is None
        or (errors := file.uncertainty.attitude_history) is None
        or file.attitude_history is None
    ):
        return ()
    try:
        return np.abs(errors.stacked(len(file.attitude_history.time))), np.array(errors.elsewhere_deg)
    except ValueError as error:
        raise InputError(name, f"'uncertainty.attitude_history': {error}") from error


def _together(parts: list[CorrectionsFile]) -> CorrectionsFile:
    if len(parts) == 1:
        return parts[0]
    contents = [
        own for part in parts for own in part.contents or [("corrections", corrections_table(part.corrections))]
    ]
    name = " and ".join(dict.fromkeys(name for name, _ in contents))
    return read_corrections(combined(contents))._replace(name=name, contents=tuple(contents))


def reading_named(source: object, text: object) -> str | None:
    """Return which of `READINGS` a `sigma0_from` names, in any case and spacing. None and blank text name none."""
    words = " ".join(re.findall(r"[^\W_]+", str(text or "").lower())).removeprefix("the ").removeprefix("whole ")
    if words and words not in READINGS:
        raise InputError(source, f"'sigma0_from' is '{text}'; {suggest(words, READINGS)}")
    return words or None


def load_corrections(source: CorrectionsLike, instrument: Instrument | None = None) -> Corrections:
    """Read and check corrections.

    Args:
        source: A TOML file, a mapping of its keys or a `Corrections`; or a list of those, which may share no key. None
            means zeros.
        instrument: If given, the lists are checked against its beams, and every value becomes a float64 array.

    Returns:
        The corrections, as a pytree.
    """
    name, corrections = read_corrections(source)[:2]
    if instrument is None:
        return corrections
    for key in keys(shape="beam"):
        if (shape := np.shape(getattr(corrections, key))) not in ((), (instrument.beam_count,)):
            raise InputError(
                name, f"'{key}' has {shape[0]} value(s), but '{instrument.name}' has {instrument.beam_count} beam(s)"
            )
    slices = instrument.radar.slice_count if instrument.radar else 0
    if (count := np.size(corrections.slice_gain_db)) not in (0, slices):
        raise InputError(name, f"'slice_gain_db' has {count} value(s), but '{instrument.name}' has {slices} slice(s)")
    for key in keys("radar", shape="beam"):
        nominal = nominal_value(key, instrument)
        if ((nominal > 0) & (nominal + np.asarray(getattr(corrections, key)) <= 0)).any():
            raise InputError(
                name, f"'{key}' is added to the instrument's {nominal.tolist()}, and must leave it positive"
            )
    return corrections.expanded(instrument.beam_count)


def corrections_table(corrections: Corrections, always: tuple[str, ...] = ()) -> dict[str, Any]:
    """The keys that are not zero, and those in `always`, as the content of a TOML file."""
    values = {key: np.asarray(getattr(corrections, key), float) for key in KEYS}
    epoch = float(corrections.drift_epoch_day)
    values |= {key: np.atleast_1d(values[key]) for key in keys(shape="harmonics")}
    table: dict[str, Any] = {key: value.tolist() for key, value in values.items() if value.any() or key in always}
    if epoch or "drift_db_per_day" in table:
        table["drift_epoch"] = _ORIGIN + timedelta(milliseconds=round(epoch * 86_400e3))
    if corrections.attitude_history is not None:
        table["attitude_history"] = history_table(corrections.attitude_history)
    table |= {"footprint_is_cut": True} if is_cut(corrections.reading) else {}
    return table | ({"sigma0_from": reading} if (reading := reading_of(corrections)) else {})


def _day(epoch: datetime | date | None) -> float:
    if epoch is None:
        return 0.0
    moment = epoch if isinstance(epoch, datetime) else datetime(epoch.year, epoch.month, epoch.day)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _ORIGIN) / timedelta(days=1)
