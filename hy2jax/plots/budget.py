"""The figure of an error budget."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from hy2jax.analysis.budget.statistics import described, leading_indices
from hy2jax.analysis.ranking import texts
from hy2jax.model.corrections import keys
from hy2jax.model.labels import key_of
from hy2jax.plots.curves import beam_bars
from hy2jax.plots.maps import literal

_BARS, _LEAST_SHARE = 12, 0.005
_QUANTITIES = {
    "sigma0": ("sigma0_rms_db", "rms error of sigma0 (dB)"),
    "position": ("position_rms_m", "rms error of position (m)"),
}
_PERCENT_TICKS = np.array([1, 5, 25, 50, 75, 95, 99])


def budget_figure(budget: xr.Dataset) -> Figure:
    """For sigma0 and position: the ranking, and the error by azimuth and latitude; and linear beside nonlinear."""
    kinds = [kind for kind, (name, _) in _QUANTITIES.items() if np.isfinite(budget[name].values).any()]
    beams = [literal(beam) for beam in texts(budget["beam"])]
    figure = Figure((15 if "sigma0" in kinds else 12, 0.5 + 3.7 * len(kinds)), layout="constrained")
    layout = [[f"{kind} {part}" for part in ("ranking", "azimuth", "latitude")] for kind in kinds]
    panels = figure.subplot_mosaic([[*row, "percentiles"] for row in layout] if "sigma0" in kinds else layout)  # type: ignore[arg-type]
    for kind in kinds:
        _draw_ranking(panels[f"{kind} ranking"], budget, kind, beams)
        name, title = _QUANTITIES[kind]
        for axis, dim in (("azimuth", "antenna_azimuth"), ("latitude", "latitude")):
            axes, x = panels[f"{kind} {axis}"], budget[dim].values
            for index, beam in enumerate(beams):
                axes.plot(x, budget[f"{name}_by_{axis}"].values[:, index], f"C{index}.-", markersize=3, label=beam)
                if kind == "sigma0":
                    axes.plot(x, budget[f"sigma0_linear_rms_db_by_{axis}"].values[:, index], f"C{index}--", linewidth=1)
            axes.set(xlabel=f"{dim.replace('_', ' ')} (°)", ylabel=title, ylim=(0, 1.1 * axes.get_ylim()[1]))
        if kind == "sigma0":
            panels["sigma0 azimuth"].plot([], [], "k--", linewidth=1, label="linear budget")
        panels[f"{kind} azimuth"].legend(fontsize="small")
    if "sigma0" in kinds:
        _draw_percentiles(panels["percentiles"], budget, beams)
    figure.suptitle(literal(described(budget)), wrap=True)
    return figure


def _draw_ranking(axes: Axes, budget: xr.Dataset, kind: str, beams: list[str]) -> None:
    """Total Sobol indices as bars, with first-order ones as ticks; for correlated errors, the other way round."""
    is_correlated = budget.attrs["tolerances"] == "correlated"
    orders = {"total": "total", "first": "first-order"}
    bar, tick = reversed(orders) if is_correlated else orders
    rows: dict[str, np.ndarray] = {}
    for place in leading_indices(budget, [kind]):
        label = texts(budget["parameter"])[place]
        if not is_correlated and key_of(label) in keys(shape="beam"):  # each acts on one beam, so they can share a row
            label = key_of(label)
        title = f"{label} ± {budget['tolerance'].values[place]:.4g}"
        rows[title] = rows.get(title, 0) + np.array(
            [budget[f"{kind}_sobol_{own}"].values[place] for own in (bar, tick)]
        )
    shown = [title for title, shares in rows.items() if np.nan_to_num(shares).max() >= _LEAST_SHARE][:_BARS]
    bars, ticks = np.moveaxis(np.reshape([rows[title] for title in shown], (-1, 2, len(beams))), 1, 0)
    heights = beam_bars(axes, shown, bars, beams)
    ticks = np.where(np.maximum(bars, ticks) >= _LEAST_SHARE, ticks, np.nan)
    axes.plot(ticks.ravel(), heights.ravel(), "k|", markersize=7, label=orders[tick])
    axes.set(xlabel=f"share of the variance of {kind}\n({orders[bar]} Sobol index)", xlim=(0, None))
    axes.legend(fontsize="small")


def _draw_percentiles(axes: Axes, budget: xr.Dataset, beams: list[str]) -> None:
    """On a scale where a normal distribution is a straight line."""
    x = ndtri(budget["percentile"].values / 100)
    for index, beam in enumerate(beams):
        axes.plot(x, budget["sigma0_percentile_db"].values[:, index], f"C{index}-", label=beam)
        axes.plot(
            x,
            budget["sigma0_linear_percentile_db"].values[:, index],
            f"C{index}--",
            linewidth=1,
            label=f"{beam}, linear budget",
        )
    axes.set_xticks(ndtri(_PERCENT_TICKS / 100), list(map(str, _PERCENT_TICKS)))
    axes.set(xlabel="percentile of the pulses", ylabel="error of sigma0 (dB)")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
