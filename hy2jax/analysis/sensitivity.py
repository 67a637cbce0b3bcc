"""How the reported sigma0 and position depend on each value that the processor assumes: Jacobians and their sizes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from hy2jax.analysis.ranking import ROWS_KEY, pulse_weight
from hy2jax.errors import InputError
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike, atomic_path, check_output
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.config.uncertainty import Uncertainty, assumed_uncertainty, load_uncertainty
from hy2jax.io.outputs.columns import write_columns
from hy2jax.io.outputs.level1b import FIELDS, Columns, Piece
from hy2jax.io.paths import check_netcdf_name
from hy2jax.io.timescales import to_utc
from hy2jax.level1b.contents import UNCERTAINTY
from hy2jax.level1b.inputs import Options, Settings, open_granule
from hy2jax.level1b.jacobians import (
    AXES,
    covariance_root,
    history_errors,
    jacobian_pieces,
    labels_of,
    per_pulse_errors,
    ready_for,
)
from hy2jax.level1b.kernels import collect
from hy2jax.model.corrections import keys
from hy2jax.model.labels import EVERY, Names, Selection, key_of, main_keys, select, split_names

_CPU_BLOCK = 16_384  # pulses; several blocks are held at a time, at up to a kilobyte a pulse
_DIMS = ("pulse", "parameter")
_ATTRS = {
    **{
        f"{axis}_jacobian": {"long_name": f"derivative of {axis}, in {unit} per unit of the parameter"}
        for axis, unit in AXES.items()
    },
    "sigma0": {"long_name": "sigma0, linear, at which the derivatives are taken"},
    **{name: FIELDS[name][1] for name in UNCERTAINTY},
}


def sensitivity(
    granule: netcdf.Source,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    parameters: Names | None = None,
    uncertainty: Any = None,
    output: PathLike | None = None,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Each pulse's derivatives of sigma0 (dB) and of position (metres east and north) by each parameter.

    They say what an assumed value does to the product. `budget` says what an error of the true instrument does.

    Args:
        granule: A Level 1A file or dataset.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, the granule's own.
        corrections: The values about which the parameters move.
        parameters: Keys or labels. By default, all corrections and continuous instrument values.
        uncertainty: A `Fit`, its file or a table of tolerances, in place of the assumed errors.
        output: A netCDF file to which the study is written block by block, so that a long granule needs little memory.
            The result then lacks the variables of each pulse.
        **options: As for `process`.

    Returns:
        The Jacobians, and each parameter's rms effect for one `tolerance`, in all and for each beam. With
        `uncertainty`, also the errors that all parameters give together, for each pulse and in total.
    """
    settings = Settings(**options)
    if settings.block_size is None and settings.runtime.on_cpu:
        settings = replace(settings, block_size=_CPU_BLOCK)
    if output is not None:
        check_netcdf_name(output)
        check_output(
            output, [netcdf.source_name(granule), instrument, corrections, uncertainty, *settings.files.values()]
        )
    with open_granule(granule, instrument, corrections, settings) as prepared:
        stated = None
        if uncertainty is not None:
            stated = load_uncertainty(uncertainty, prepared.instrument, prepared.corrections, prepared.identity)
        needed = labels_of(stated) if stated else []
        names = None if parameters is None else [*split_names(parameters), *needed]
        prepared = ready_for(prepared, [*(names or EVERY), *needed])
        chosen = select(names, prepared.instrument, prepared.corrections)
        if not len(prepared.flags):
            raise InputError(prepared.source, "has no pulses")
        study = _Study(prepared, chosen, stated)
        pieces = study.pieces(jacobian_pieces(prepared, settings, chosen))
        attrs = {"hy2jax_input": prepared.source, "hy2jax_model": settings.model}
        if output is None:
            columns = collect(len(prepared.flags), pieces, prepared.order)
            variables = {name: (_DIMS[: own.ndim], own, _ATTRS.get(name)) for name, own in columns.items()}
            return study.summary(names is None, attrs).assign(_identifiers(prepared) | variables)
        check_output(output, [prepared.surface_source])
        with atomic_path(output) as partial:
            sizes = {"pulse": len(prepared.flags), "parameter": len(chosen)}
            write_columns(partial, sizes, pieces, _ATTRS, prepared.order)
            summary = study.summary(names is None, attrs)
            summary.assign(_identifiers(prepared)).to_netcdf(partial, mode="a", engine="netcdf4")
    return summary


def _identifiers(granule: Granule) -> dict[str, Any]:
    """Each pulse's time, beam and antenna azimuth, in the order of the granule's file."""
    data, place = granule.level1a, slice(None) if granule.order is None else np.argsort(granule.order)
    columns = {"time": to_utc(data.time), "beam": data.beam, "antenna_azimuth": data.antenna_azimuth}
    return {name: ("pulse", values[place]) for name, values in columns.items()}


class _Study:
    """Keeps each beam's weighted sums of squares while the Jacobians go by."""

    def __init__(self, granule: Granule, chosen: Selection, stated: Uncertainty | None) -> None:
        self._granule, self._chosen, self._stated = granule, chosen, stated
        self._root = covariance_root(chosen, stated or assumed_uncertainty(chosen, granule.instrument))
        # Of sigma0 and of position. After the parameters come two more: an attitude history, and all together.
        self._squares = np.zeros((2, len(chosen) + 2, granule.instrument.beam_count))
        self._weights = np.zeros((2, 1, granule.instrument.beam_count))

    def pieces(self, jacobians: Iterator[Piece]) -> Iterator[Piece]:
        """Yield each block's variables under the study's names, and add them to the sums."""
        for pulses, piece in jacobians:
            joint: list[Columns] = []
            if self._stated:
                history = history_errors(self._granule, pulses, self._chosen, self._stated)
                joint = [per_pulse_errors(piece, root, history) for root in (self._root[:, :0], self._root)]
                piece |= joint[-1]
            self._add(self._granule.level1a.beam[pulses], piece, joint)
            yield pulses, {f"{name}_jacobian" if name in AXES else name: values for name, values in piece.items()}

    def _add(self, beam: np.ndarray, piece: Columns, joint: list[Columns]) -> None:
        in_beam = beam[:, None] == np.arange(self._weights.shape[-1])
        weights = np.nan_to_num(pulse_weight(piece["sigma0"].astype(float))), np.isfinite(piece["latitude"])
        for kind, (axes, weight, total) in enumerate(
            zip((["sigma0_db"], ["east", "north"]), weights, UNCERTAINTY, strict=True)
        ):
            counts = weight > 0
            shares = in_beam[counts] * weight[counts, None].astype(float)
            self._weights[kind] += shares.sum(axis=0)
            for axis in axes:
                self._squares[kind, :-2] += np.square(piece[axis][counts], dtype=float).T @ shares
            if joint:
                self._squares[kind, -2:] += np.square([own[total][counts] for own in joint], dtype=float) @ shares

    def summary(self, is_default: bool, attrs: dict[str, Any]) -> xr.Dataset:
        """Return the variables that sum up the pulses. `is_default` says that the user named no parameters."""
        instrument, chosen, tolerance = self._granule.instrument, self._chosen, np.linalg.norm(self._root, axis=1)
        beams = range(instrument.beam_count)
        acts = [[key not in keys(shape="beam") or index == beam for beam in beams] for key, index in chosen.items]
        counted = np.array([*acts, *[[True] * len(beams)] * 2])
        sizes = np.append(tolerance, [1, 1])[:, None]
        with np.errstate(invalid="ignore"):  # a beam may have no pulse, and a passive instrument has no sigma0
            by_beam = sizes * np.sqrt(self._squares / self._weights)
            overall = sizes[:, 0] * np.sqrt(self._squares.sum(axis=-1) / (self._weights * counted).sum(axis=-1))
        dataset = xr.Dataset(coords={"parameter": list(chosen.labels), "beam_name": list(instrument.beams.names)})
        meaning = "one standard deviation" if self._stated else "an assumed error"
        dataset["tolerance"] = ("parameter", tolerance, {"long_name": meaning})
        kinds: tuple[tuple[str, str, dict[str, str]], ...] = (
            ("sigma0_error_db", "sigma0, in dB", {}),
            ("position_error", "position", {"units": "m"}),
        )
        for kind, (name, what, unit) in enumerate(kinds):
            about = {"long_name": f"rms effect of one tolerance on {what}"} | unit
            dataset[name] = ("parameter", overall[kind, :-2], about | {"comment": "over the beams that it acts on"})
            dataset[f"beam_{name}"] = (("parameter", "beam_name"), by_beam[kind, :-2], about)
            if self._stated and self._stated.history:
                about = {"long_name": f"rms effect of the attitude history's errors on {what}"} | unit
                dataset[f"beam_history_{name}"] = ("beam_name", by_beam[kind, -2], about)
            if self._stated:
                about = {"long_name": f"rms of {UNCERTAINTY[kind]}, correlations included"} | unit
                dataset[f"total_{UNCERTAINTY[kind]}"] = ((), overall[kind, -1], about)
                dataset[f"beam_total_{UNCERTAINTY[kind]}"] = ("beam_name", by_beam[kind, -1], about)
        rows = [label for label, size in zip(chosen.labels, tolerance, strict=True) if size > 0]
        if is_default and not self._stated:
            acting = {
                key_of(label) for label, own in zip(chosen.labels, (overall > 0).any(axis=0), strict=False) if own
            }
            rows = [key for key in main_keys(instrument) if key in acting]
        return dataset.assign_attrs(attrs | {ROWS_KEY: " ".join(rows)})
