"""The table `[attitude_history]` of a corrections file, and its errors under `[uncertainty]`."""

from datetime import UTC, date
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.io.text.dates import parse_moment
from hy2jax.io.text.settings import Number, Schema, listed
from hy2jax.model.history import ANGLES, AttitudeHistory, history_of, times_of


def _as_list(value: Any) -> Any:
    return list(np.ravel(value)) if hasattr(value, "shape") else listed(value)


def _moment(value: Any) -> np.datetime64:
    if not isinstance(value, str | date | np.datetime64):
        raise ValueError("must be a UTC time, such as 2025-10-03T12:00:00Z")
    try:
        moment = parse_moment("time", value)
    except InputError as error:
        raise ValueError(error.cause) from error
    if np.isnat(moment):
        raise ValueError("must be a UTC time")
    return moment


_MOST = Field(max_length=limits.HISTORY_TIMES)
_Angles = Annotated[list[Annotated[Number, Field(ge=-360, le=360)]], _MOST, BeforeValidator(_as_list)]


class AngleLists(Schema):
    """A value for each of a history's times in each list. An angle that is left out is zero."""

    roll_deg: _Angles | None = None
    pitch_deg: _Angles | None = None
    yaw_deg: _Angles | None = None

    def stacked(self, count: int) -> np.ndarray:
        """Return the lists as (time, 3), or raise a `ValueError` if one has another length than `count`."""
        lists = {key: own for key in ANGLES if (own := getattr(self, key)) is not None}
        for key, own in lists.items():
            if len(own) != count:
                raise ValueError(f"'{key}' has {len(own):,} value(s), but the history has {count:,} times")
        return np.column_stack([lists.get(key, np.zeros(count)) for key in ANGLES])


class HistoryErrors(AngleLists):
    """The table `[uncertainty.attitude_history]`."""

    elsewhere_deg: Annotated[list[Annotated[Number, Field(ge=0)]], Field(min_length=3, max_length=3)] = [0.0] * 3


class HistoryTable(AngleLists):
    """The table as it is written."""

    time: Annotated[list[Annotated[Any, BeforeValidator(_moment)]], _MOST, BeforeValidator(_as_list)]

    @model_validator(mode="after")
    def _is_a_series(self) -> Self:
        if len(self.time) < 2:
            raise ValueError("needs at least two times; a constant error is 'roll_deg', 'pitch_deg' or 'yaw_deg'")
        if (late := np.flatnonzero(np.diff(self.time) < np.timedelta64(1, "us"))).size:
            raise ValueError(f"its times must rise, and 'time[{late[0] + 1}]' does not")
        self.stacked(len(self.time))
        return self

    @property
    def history(self) -> AttitudeHistory:
        """The table as the model takes it."""
        return history_of(np.array(self.time), self.stacked(len(self.time)))


def angle_lists(values: Any) -> dict[str, list[float]]:
    """Return (time, 3) values as the content of a table."""
    return dict(zip(ANGLES, np.asarray(values, float).T.tolist(), strict=True))


def history_table(history: AttitudeHistory) -> dict[str, Any]:
    """Return a history as the content of its table."""
    times = [moment.replace(tzinfo=UTC) for moment in times_of(history).tolist()]
    return {"time": times, **angle_lists(history.angles_deg)}
