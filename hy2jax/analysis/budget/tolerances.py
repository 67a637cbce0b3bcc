"""A budget's uncertain parameters: the checks on their sizes, and the draws that a Sobol index compares."""

from dataclasses import dataclass

import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.config.uncertainty import Uncertainty, square_root
from hy2jax.model.corrections import KEYS, Corrections
from hy2jax.model.history import ANGLES
from hy2jax.model.labels import Selection, key_of
from hy2jax.model.parameters import Instrument

_POSITIVE = ("beamwidth_", "reference_range_m", "frequency_hz", "pulse_width_s", "gate_width_s", "slice_width_hz")
_DEVIATIONS = 3  # that must fit between such a value and zero
_LEAST_SHARE = 0.05  # of such a value, below which no draw takes it
_LONGEST_S = 20.0  # of a clock's error, for three of which a `falling_track` is right to some tens of metres


@dataclass(frozen=True)
class Tolerances:
    """Errors that are `root @ z` for independent standard normal `z`.

    The first are those of `chosen`. After them come the three angles of a fitted attitude history, if there is one, in
    units of each pulse's own standard deviation.
    """

    chosen: Selection
    labels: tuple[str, ...]
    root: np.ndarray
    least: np.ndarray  # the lowest error that is drawn
    is_correlated: bool
    room: float  # the greatest factor on the tolerances that leaves them all possible

    @property
    def deviations(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def deviation_of(self, key: str) -> float:
        """The greatest standard deviation among this key's elements; zero if it is not uncertain."""
        return float(self.deviations[[key_of(label) == key for label in self.labels]].max(initial=0))

    def directions(self) -> np.ndarray:
        """Return the unit vectors in `z` along which one draw takes the value of another, for the Sobol indices.

        Row k fixes parameter k, whose correlates follow it: that gives its first-order index. Of the last rows, one for
        each parameter too, each moves that parameter alone: that gives its total. Without correlations both sets
        are the same, and there is only one.
        """
        if not self.is_correlated:
            return np.eye(len(self.labels))
        scaled = self.root / np.where(self.deviations > 0, self.deviations, 1)[:, None]
        scaled += np.diag(self.deviations == 0)
        both = np.concatenate([scaled, np.linalg.inv(scaled).T])
        return both / np.linalg.norm(both, axis=1, keepdims=True)


def tolerances_of(
    stated: Uncertainty, chosen: Selection, instrument: Instrument, corrections: Corrections, source: object
) -> Tolerances:
    """Return the errors of the `chosen` parameters, whose covariance is `stated`. An impossible one is refused."""
    labels = (*chosen.labels, *(f"attitude_history.{key}" for key in (ANGLES if stated.history else ())))
    covariance, count = np.eye(len(labels)), len(chosen)
    covariance[:count, :count] = stated.covariance
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    least, room = np.full(len(labels), -np.inf), np.inf
    values = chosen.values(instrument, corrections) + chosen.nominal(instrument) * [
        key in KEYS for key, _ in chosen.items
    ]
    for place, (label, value, deviation) in enumerate(zip(chosen.labels, values, deviations, strict=False)):
        most, cause = _greatest_deviation(key_of(label), value)
        if deviation > most:
            raise InputError(source, f"'{label}' has a deviation of {deviation:g}, but the most is {most:g}: {cause}")
        least[place] = (_LEAST_SHARE - 1) * value if label.startswith(_POSITIVE) and value > 0 else -np.inf
        room = min(room, most / deviation if deviation else np.inf)
    is_correlated = bool(
        (np.abs(covariance - np.diag(np.diag(covariance))) > 1e-9 * np.outer(deviations, deviations)).any()
    )
    return Tolerances(
        chosen, labels, square_root(covariance) if is_correlated else np.diag(deviations), least, is_correlated, room
    )


def _greatest_deviation(key: str, value: float) -> tuple[float, str]:
    """The greatest standard deviation that a parameter of this true value can have, and why."""
    if key.startswith(_POSITIVE) and value > 0:
        return value / _DEVIATIONS, f"{_DEVIATIONS} deviations below its value of {value:g}, it would not be positive"
    if key == "time_s":
        return _LONGEST_S, "a budget follows the orbit only for a minute either side of a pulse"
    return KEYS[key].limit if key in KEYS else value, "no correction may be greater"
