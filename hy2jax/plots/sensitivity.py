"""Figures of a sensitivity study and of a sweep."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hy2jax.plots.curves import AZIMUTH_EDGES, binned, latitude_edges
from hy2jax.plots.maps import literal

_BARS, _CURVES = 14, 6
_MOST_PULSES = 200_000


def sensitivity_figure(study: xr.Dataset) -> Figure:
    """For sigma0 and position: the ranking, and the leading parameters' rms effect around the scan and the orbit."""
    step = max(1, study.sizes["pulse"] // _MOST_PULSES) | 1
    labels, tolerance = [str(label) for label in study["parameter"].values], study["tolerance"].values
    sigma0, east, north = (
        study[f"{axis}_jacobian"].values[::step] * tolerance for axis in ("sigma0_db", "east", "north")
    )
    azimuth, latitude = study["antenna_azimuth"].values[::step] % 360, study["latitude"].values[::step]
    figure = Figure((14, 8), layout="constrained")
    rows = (
        ("sigma0 (dB)", sigma0, study["sigma0_error_db"]),
        ("position (m)", np.hypot(east, north), study["position_error"]),
    )
    for (ranking, *curves), (title, effect, overall) in zip(figure.subplots(2, 3), rows, strict=True):
        sizes = np.nan_to_num(overall.values)
        order = [index for index in np.argsort(-sizes)[:_BARS] if sizes[index] > 1e-4 * sizes.max()]
        ranking.barh([f"{labels[index]} ± {tolerance[index]:.2g}" for index in order[::-1]], sizes[order[::-1]])
        ranking.set_xlabel(f"rms effect on {title}")
        axes_of = (
            ("antenna azimuth (°)", azimuth, AZIMUTH_EDGES),
            ("latitude (°)", latitude, latitude_edges(latitude)),
        )
        for axes, (name, x, edges) in zip(curves, axes_of, strict=True):
            for index in order[:_CURVES]:
                centres, squares = binned(x, effect[:, index] ** 2, edges)
                axes.plot(centres, np.sqrt(squares), label=labels[index])
            axes.set(xlabel=name, ylabel=f"rms effect on {title}", ylim=(0, None))
        if order:
            curves[1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def sweep_figure(sweep: xr.Dataset) -> Figure:
    """Curves for one parameter; maps for two, with a row for each beam."""
    names = [str(dim) for dim in sweep["sigma0_change_db"].dims[:-1]]
    beams = [literal(beam) for beam in sweep["beam"].values]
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
