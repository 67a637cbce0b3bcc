"""The uncertainty of named parameters: a fit's covariance, or a table of tolerances."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from pydantic import RootModel
from scipy.linalg import block_diag

from hy2jax.errors import InputError, warn
from hy2jax.io.config.corrections import CorrectionsFile, read_corrections
from hy2jax.io.config.history import angle_lists
from hy2jax.io.config.identity import Identity, check_fits
from hy2jax.io.text.settings import Number, read_toml, validated
from hy2jax.model.corrections import Corrections, keys
from hy2jax.model.history import AttitudeHistory
from hy2jax.model.labels import Selection, select, with_room_for
from hy2jax.model.parameters import Instrument
from hy2jax.model.records import Extended


class _Covariance(NamedTuple):
    labels: tuple[str, ...]
    covariance: np.ndarray


class Uncertainty(Extended, _Covariance):  # type: ignore[misc]
    """The `covariance` of the parameters with these `labels`; and beside the tuple, that of an attitude history."""

    history: AttitudeHistory | None = None  # whose angles are the standard deviations at each time
    elsewhere_deg: np.ndarray | None = None  # the least deviations of roll, pitch and yaw away from those times

    def updated(self, newer: "Uncertainty") -> "Uncertainty":
        """`newer`, and independently of it the parameters that only this one has."""
        kept = [index for index, label in enumerate(self.labels) if label not in newer.labels]
        labels = (*newer.labels, *(self.labels[index] for index in kept))
        whole = Uncertainty(labels, block_diag(newer.covariance, self.covariance[np.ix_(kept, kept)]))
        latest = newer if newer.history else self
        return whole._replace(history=latest.history, elsewhere_deg=latest.elsewhere_deg)


class _Tolerances(RootModel[dict[str, list[Number]]]):
    pass


def stated_uncertainty(source: Any) -> Uncertainty | None:
    """The covariance in a fit's file, if `source` is one."""
    if (stated := (file := read_corrections(source)).covariance) is None:
        return None
    matrix = np.array(stated.matrix).reshape(len(stated.parameters), len(stated.parameters))
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    correlation = matrix / np.outer(scale, scale)
    if not np.allclose(correlation, correlation.T, atol=1e-4) or np.linalg.eigvalsh(correlation).min(initial=0) < -1e-4:
        raise InputError(file.name, "[covariance] is not symmetric and positive")
    return _with_history(Uncertainty(tuple(stated.parameters), matrix), file)


def _with_history(stated: Uncertainty, file: CorrectionsFile) -> Uncertainty:
    if file.history_errors is None or (history := file.corrections.attitude_history) is None:
        return stated
    return stated._replace(history=history._replace(angles_deg=file.history_errors), elsewhere_deg=file.elsewhere_deg)


def source_name(source: Any) -> object:
    """What messages call an uncertainty: its file, if it has one."""
    return source if isinstance(source, str | os.PathLike) else "uncertainty"


def load_uncertainty(
    source: Any, instrument: Instrument, corrections: Corrections, granule: Identity | None = None
) -> Uncertainty:
    """From a `Fit` or its file; or from tolerances, in a mapping or a TOML file, at the top or under [uncertainty].

    A tolerance is one standard deviation of an independent error. One number serves all of a key's elements. A fit's
    file of another platform than the `granule` gets a warning.
    """
    if isinstance(getattr(source, "uncertainty", None), Uncertainty):
        return source.uncertainty
    name = source_name(source)
    content = source if isinstance(source, Mapping) else read_toml(source)
    if isinstance(verdict := content.get("quality"), Mapping) and verdict.get("consistent") is False:
        warn(name, "is from a fit that was not consistent; its covariance lacks whatever the model was missing")
    if granule and isinstance(about := content.get("fit"), Mapping):
        check_fits([(str(name), {"fit": about})], granule)
    if "covariance" in content and (stated := stated_uncertainty(source)):
        return stated
    table = content.get("uncertainty", content)
    if not isinstance(table, Mapping):
        raise InputError(name, "'uncertainty' must be a table of keys and deviations")
    file = read_corrections(source) if "attitude_history" in table else None
    if file and file.history_errors is None:
        raise InputError(name, "a history's errors need both [attitude_history] and [uncertainty.attitude_history]")
    lists = {key: np.asarray(own, object).ravel().tolist() for key, own in table.items() if key != "attitude_history"}
    deviations: dict[str, float] = {}
    for key, values in validated(_Tolerances, lists, name).root.items():
        held = with_room_for(corrections, [key, f"{key}[{len(values) - 1}]"], instrument)
        labels = select(key, instrument, held, source=name).labels
        if key in keys(shape="harmonics"):
            labels = labels[: len(values)] if isinstance(table[key], list) else labels
        if len(values) not in (1, len(labels)) or min(values) < 0:
            raise InputError(name, f"'{key}' needs one deviation, or {len(labels)}, and none negative")
        deviations |= zip(labels, np.broadcast_to(values, len(labels)), strict=True)
    if not deviations and not file:
        raise InputError(name, "states no uncertainty")
    stated = Uncertainty(tuple(deviations), np.diag(np.square(list(deviations.values()))))
    return _with_history(stated, file) if file else stated


def assumed_uncertainty(chosen: Selection, instrument: Instrument) -> Uncertainty:
    """Independent errors of these parameters, each of its declared plausible size."""
    return Uncertainty(chosen.labels, np.diag(chosen.sizes(instrument, "tolerance") ** 2))


def square_root(covariance: np.ndarray) -> np.ndarray:
    """The deviations times the symmetric root of the correlation, which is kept just short of singular."""
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(deviations > 0, deviations, 1)
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale) + np.diag(deviations == 0))
    return deviations[:, None] * (axes * np.sqrt(np.maximum(variances, 1e-14)) @ axes.T)


def covariance_text(stated: Uncertainty) -> str:
    """The table [covariance] as TOML, for an output's attributes."""
    return tomli_w.dumps({"covariance": {"parameters": stated.labels, "matrix": stated.covariance.tolist()}})


def uncertainty_tables(uncertainty: Uncertainty, corrections: Corrections) -> dict[str, Any]:
    """[uncertainty], with the keys and shapes of the corrections and zero for a fixed element; and [covariance]."""
    table: dict[str, Any] = {}
    for label, variance in zip(uncertainty.labels, np.diag(uncertainty.covariance), strict=True):
        key, *index = re.findall(r"\w+", label)
        table.setdefault(key, np.zeros(np.shape(getattr(corrections, key))))[tuple(map(int, index))] = np.sqrt(variance)
    history = {"attitude_history": angle_lists(uncertainty.history.angles_deg)} if uncertainty.history else {}
    if history and uncertainty.elsewhere_deg is not None:
        history["attitude_history"]["elsewhere_deg"] = uncertainty.elsewhere_deg.tolist()
    return {
        "uncertainty": {key: values.tolist() for key, values in table.items()} | history,
        "covariance": {"parameters": list(uncertainty.labels), "matrix": uncertainty.covariance.tolist()},
    }
