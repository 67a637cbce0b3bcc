"""Figures of a sensitivity study and of a sweep."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hy2jax.analysis.ranking import pulse_weight, ranking, texts
from hy2jax.plots.curves import AZIMUTH_EDGES, beam_bars, binned, latitude_edges
from hy2jax.plots.maps import literal

_BARS, _CURVES = 14, 6
_COLOURS = (*(f"C{index}" for index in range(2, 10)), "black", "navy", "gold", "teal")  # C0 and C1 are the beams'
_MOST_PULSES = 100_000


def sensitivity_figure(study: xr.Dataset) -> Figure:
    """For sigma0 and position: the ranking, and the leading parameters' rms effect around the scan and the orbit."""
    beams, ranked = ranking(study)
    some = _some_pulses(study)
    weight = np.nan_to_num(pulse_weight(some["sigma0"].astype(float))) if "sigma0" in some else None
    rows = [
        ("sigma0 (dB)", some["sigma0_db_jacobian"] ** 2, weight, [row.sigma0_db for row in ranked]),
        (
            "position (m)",
            some["east_jacobian"] ** 2 + some["north_jacobian"] ** 2,
            None,
            [row.position_m for row in ranked],
        ),
    ][0 if np.isfinite(study["sigma0_error_db"].values).any() else 1 :]
    latitude = some["latitude"]
    against = (
        ("antenna azimuth (°)", some["antenna_azimuth"] % 360, AZIMUTH_EDGES),
        ("latitude (°)", latitude, latitude_edges(latitude)),
    )
    colours: dict[int, str] = {}
    figure = Figure((14, 4 * len(rows)), layout="constrained")
    for (bars, *curves), (title, squares, weights, effects) in zip(
        figure.subplots(len(rows), 3, squeeze=False), rows, strict=True
    ):
        by_beam = np.reshape(effects, (len(ranked), len(beams)))
        sizes = np.nan_to_num(by_beam).max(axis=1)
        order = [index for index in np.argsort(-sizes, kind="stable")[:_BARS] if sizes[index] > 1e-3 * sizes.max()]
        labels = [f"{ranked[index].name} ± {ranked[index].tolerance}" for index in order]
        beam_bars(bars, labels, by_beam[order], list(map(literal, beams)))
        bars.set_xlabel(f"rms effect on {title}")
        for axes, (name, x, edges) in zip(curves, against, strict=True):
            for index in [index for index in order if ranked[index].columns][:_CURVES]:
                acts = np.isin(some["beam"], np.flatnonzero(by_beam[index] > 0)) | (len(beams) == 1)
                own = np.where(acts, squares[:, ranked[index].columns].sum(axis=1), np.nan)
                centres, means = binned(x, own, edges, weights)
                axes.plot(
                    centres,
                    np.sqrt(means),
                    color=colours.setdefault(index, _COLOURS[len(colours) % len(_COLOURS)]),
                    label=ranked[index].name,
                )
            axes.set(xlabel=name, ylabel=f"rms effect on {title}", ylim=(0, 1.05 * axes.get_ylim()[1]))
        if order:
            bars.legend(fontsize="small")
        if curves[1].lines:
            curves[1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _some_pulses(study: xr.Dataset) -> dict[str, np.ndarray]:
    """The variables of a few pulses from all over the study, with its Jacobians times the tolerances."""
    count = study.sizes["pulse"]
    step = -(-count // _MOST_PULSES)
    # At random, for a stride would beat against the beams and the scan; and block by block, for a file may be large.
    kept = np.random.default_rng(0).integers(step, size=count) == 0
    blocks = [slice(start, start + _MOST_PULSES) for start in range(0, count, _MOST_PULSES)]
    found = {}
    for name, variable in study.variables.items():
        if variable.dims[:1] == ("pulse",) and name != "time":
            values = np.concatenate([variable[block].values[kept[block]] for block in blocks])
            found[str(name)] = values * study["tolerance"].values if values.ndim == 2 else values
    return found


def sweep_figure(sweep: xr.Dataset) -> Figure:
    """Curves for one parameter; maps for two, with a row for each beam."""
    names = [str(dim) for dim in sweep["sigma0_change_db"].dims[:-1]]
    beams = [literal(beam) for beam in texts(sweep["beam"])]
    figure = Figure((13, 4 if len(names) == 1 else 3.5 * len(beams)), layout="constrained")
    panels = figure.subplots(1 if len(names) == 1 else len(beams), 3, squeeze=False)
    for column, variable in enumerate(("sigma0_change_db", "sigma0_rms_change_db", "position_rms_change_m")):
        values = sweep[variable].values
        if len(names) == 1:
            panels[0, column].plot(sweep[names[0]].values, values, label=beams)
            panels[0, column].set(xlabel=f"offset of {names[0]}", title=variable)
            panels[0, column].legend()
            continue
        for row, beam in enumerate(beams):
            mesh = panels[row, column].pcolormesh(sweep[names[0]].values, sweep[names[1]].values, values[..., row].T)
            panels[row, column].set(
                xlabel=f"offset of {names[0]}", ylabel=f"offset of {names[1]}", title=f"{variable}, {beam}"
            )
            figure.colorbar(mesh)
    return figure
