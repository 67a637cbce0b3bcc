"""A fit's report: one HTML page with its pictures inside it."""

import base64
from io import BytesIO
from typing import TYPE_CHECKING

import jinja2
import numpy as np
from matplotlib.figure import Figure

from hy2jax.fit.evidence.base import AXES
from hy2jax.fit.evidence.swath import ACROSS_SWATH
from hy2jax.fit.sample import regions
from hy2jax.fit.verdict.covariance import correlation_of
from hy2jax.fit.verdict.patterns import Curve
from hy2jax.io.atomic import PathLike, check_output, write_text
from hy2jax.io.config.instrument import DATA
from hy2jax.io.timescales import iso
from hy2jax.model.history import ANGLES, times_of
from hy2jax.model.labels import decimals_of
from hy2jax.plots.maps import draw_cells

if TYPE_CHECKING:
    from hy2jax.fit.result import Details, Fit

_AXIS_UNITS = dict(zip(AXES, (" (°)", " (°)", " (hours)", ""), strict=True)) | {"sigma0": " (dB)", "incidence": " (°)"}
_AXIS_UNITS[ACROSS_SWATH] = " (°)"
_DIFFERENCE_AXES = ("sigma0", "antenna azimuth", "incidence", "time")
_SITES = 2
_SITE_DEG = 1.6  # half a map's side


def write_report(fit: "Fit", path: PathLike) -> None:
    """Write a fit's report as one self-contained HTML page.

    Args:
        fit: The result of `fit_pointing` or `fit_gain`.
        path: The file to write. It may not be one of the fit's inputs.
    """
    check_output(path, fit._details.inputs)
    write_text(path, _html(fit, fit._details))


def _html(fit: "Fit", details: "Details") -> str:
    figures = {
        "Difference from the other satellite, before (grey) and after": _residuals(
            [curve for curve in details.curves if curve.before is not None], _DIFFERENCE_AXES
        ),
        "Residuals": _residuals([curve for curve in details.curves if curve.before is None], AXES),
        "Coast before and after": _coast(details),
        "Attitude history": _history(fit),
        "Drift": _drift(fit),
        "Convergence": _convergence(fit, details),
    }
    template = jinja2.Environment(autoescape=True).from_string((DATA / "report.html").read_text(encoding="utf-8"))
    return template.render(
        fit=fit,
        decimals_of=decimals_of,
        instrument=details.instrument,
        span=[iso(moment) for moment in fit.span],
        rows=list(zip(fit.labels, fit.values, fit.deviations, correlation_of(fit.covariance), strict=True)),
        pictures={title: _embedded(figure) for title, figure in figures.items() if figure is not None},
    )


def _embedded(figure: Figure) -> str:
    picture = BytesIO()
    figure.savefig(picture, format="png", dpi=90)
    return base64.b64encode(picture.getvalue()).decode()


def _coast(details: "Details") -> Figure | None:
    """Map the sites with the most pulses that straddle a coast, before and after the fit."""
    if not details.views:
        return None
    after = details.views[-1]
    interest = after.weight * np.clip(after.reading * (1 - after.reading), 0, None)
    site = np.unique(regions(after.latitude, after.longitude, 2 * _SITE_DEG), return_inverse=True)[1]
    best = np.argsort(-np.bincount(site, interest))[:_SITES]
    figure = Figure((11, 4.6 * len(best)), layout="constrained")
    panels = figure.subplots(len(best), 2, squeeze=False)
    for row, number in zip(panels, best, strict=True):
        latitude, longitude = (float(np.median(values[site == number])) for values in (after.latitude, after.longitude))
        half = _SITE_DEG / max(np.cos(np.radians(latitude)), 0.3)
        box = (longitude - half, longitude + half, max(latitude - _SITE_DEG, -90), min(latitude + _SITE_DEG, 90))
        reading = np.where(after.weight > 0, after.reading, np.nan)
        for axes, view, title in zip(row, (details.views[0], after), ("before", "after"), strict=True):
            image = draw_cells(
                axes, view.latitude, view.longitude, reading, box, details.land_mask, vmin=0, vmax=1, cmap="BrBG_r"
            )
            axes.set_title(title)
    figure.colorbar(image, ax=panels, shrink=0.5, label="measurement, from the sea's level (0) to the land's (1)")
    return figure


def _residuals(curves: list[Curve], columns: tuple[str, ...]) -> Figure | None:
    """Draw a row for each series of residuals, and a column for each axis that it is tested against."""
    if not curves:
        return None
    titles = list(dict.fromkeys(after.title for after in curves))
    drawn = [curve.axis for curve in curves]
    columns = tuple(axis for axis in dict.fromkeys([*columns, *drawn]) if axis in drawn)
    widths = [1 if axis == "beam" else 3 for axis in columns]
    figure = Figure((11, 2.1 * len(titles) + 0.4))
    grid = figure.add_gridspec(len(titles), len(columns), width_ratios=widths, wspace=0.28, hspace=0.65)
    grid.update(left=0.07, right=0.99, bottom=0.5 / figure.get_figheight(), top=1 - 0.3 / figure.get_figheight())
    for curve in curves:
        axes = figure.add_subplot(grid[titles.index(curve.title), columns.index(curve.axis)])
        has_errors = np.isfinite(curve.error).any() and curve.axis != ACROSS_SWATH  # which is shown whole
        known = np.isfinite(curve.error if has_errors else curve.mean)
        colour = "#b00000" if curve.has_pattern else "#1f5fa8"
        axes.axhspan(-curve.tolerance, curve.tolerance, color="0.92")
        if curve.before is not None:
            axes.plot(curve.x[known], curve.before[known], "o", markersize=3, color="0.55", fillstyle="none")
        axes.errorbar(curve.x[known], curve.mean[known], curve.error[known], fmt="o", markersize=3, color=colour)
        axes.set_xlabel(f"{curve.axis}{_AXIS_UNITS.get(curve.axis, '')}", fontsize="small")
        axes.tick_params(labelsize="small")
        if curve.axis == "beam":
            axes.set(xticks=np.arange(len(curve.x)), xlim=(-0.6, len(curve.x) - 0.4))
        else:
            axes.set_title(f"{curve.title} ({curve.unit})", fontsize="medium")
    return figure


def _history(fit: "Fit") -> Figure | None:
    """Draw each angle of a history that has errors, with a band of one deviation, and with its gaps left open."""
    history, errors = fit.corrections.attitude_history, fit.uncertainty.history
    if history is None or errors is None:
        return None
    gaps = np.flatnonzero(history.bridged == 0) + 1
    hours, angles, deviations = (
        np.insert(values, gaps, np.nan, axis=0)
        for values in ((history.seconds - history.seconds[0]) / 3600, history.angles_deg, errors.angles_deg)
    )
    figure = Figure((11, 6), layout="constrained")
    for axes, key, angle, error in zip(figure.subplots(3, sharex=True), ANGLES, angles.T, deviations.T, strict=True):
        axes.fill_between(hours, angle - error, angle + error, color="#b9cde6", linewidth=0)
        axes.plot(hours, angle, color="#1f5fa8", linewidth=1)
        axes.set_ylabel(f"{key.removesuffix('_deg')} (°)")
    axes.set_xlabel(f"hours from {iso(times_of(history)[0])}")
    return figure


def _drift(fit: "Fit") -> Figure | None:
    if not fit.windows:
        return None
    hours = [
        (window.span[0] + (window.span[1] - window.span[0]) / 2 - fit.span[0]) / np.timedelta64(1, "h")
        for window in fit.windows
    ]
    figure = Figure((11, 2.2 * (rows := -(-len(fit.labels) // 2))), layout="constrained")
    for index, label in enumerate(fit.labels):
        axes = figure.add_subplot(rows, 2, index + 1, title=label, xlabel="hours from the start")
        axes.errorbar(
            hours, [w.values[index] for w in fit.windows], [w.deviations[index] for w in fit.windows], fmt="o"
        )
        axes.axhspan(*(fit.values[index] + np.array([-1, 1]) * fit.deviations[index]), color="grey", alpha=0.3)
    return figure


def _convergence(fit: "Fit", details: "Details") -> Figure:
    figure = Figure((11, 3.2), layout="constrained")
    values, steps = figure.subplots(1, 2)
    iterations = np.arange(1, len(details.iterations) + 1)
    values.plot(iterations, [entry.values for entry in details.iterations], ".-", label=fit.labels)
    values.set(xlabel="iteration", ylabel="value")
    steps.semilogy(iterations, [max(entry.step, 1e-6) for entry in details.iterations], "k.-")
    steps.set(xlabel="iteration", ylabel="step, in standard deviations")
    figure.legend(loc="outside right center", fontsize="small")
    return figure
