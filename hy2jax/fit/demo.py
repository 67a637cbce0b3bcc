"""`demo`: the whole product on a simulated pass over Hainan, with no input and no network."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hy2jax.analysis.distance import location_difference
from hy2jax.fit.api import fit_pointing
from hy2jax.fit.result import Fit
from hy2jax.io.arrays.netcdf import write_dataset
from hy2jax.io.atomic import PathLike
from hy2jax.level1b.processor import process
from hy2jax.plots.images import draw_image
from hy2jax.plots.maps import save
from hy2jax.products.images import image
from hy2jax.simulator.telemetry import simulate

HAINAN = (19.2, 109.7)
# An error in azimuth moves the looks ahead and behind to opposite sides, which smears the coast.
HIDDEN: dict[str, Any] = {"roll_deg": 0.2, "pitch_deg": -0.15, "look_deg": [0.1, 0.15], "azimuth_deg": [1.5, 1.2]}
REGION = (107.6, 17.8, 111.8, 21.9)  # west, south, east, north
_DECIBELS = (-20.0, -10.0)  # the ends of the colour scale


class Demo(NamedTuple):
    """What `demo` found and wrote.

    Attributes:
        fit: The fit of the hidden error.
        error_before_m: The cells' rms distance from the true ones, with no corrections.
        error_after_m: The same with the fitted corrections.
        files: The picture, the fit's report and corrections, Level 1A and Level 1B.
    """

    fit: Fit
    error_before_m: float
    error_after_m: float
    files: list[Path]


def demo(output: PathLike = "demo", progress: Callable[[str], None] = lambda stage: None) -> Demo:
    """Simulate a pass with a hidden pointing error, fit the error, and draw the coast without and with the fit.

    Args:
        output: The folder to write to.
        progress: Called with each stage's name as it starts.

    Returns:
        The fit, the location error before and after it, and the files that were written.
    """
    files = [Path(output) / name for name in ("hainan.png", "fit.html", "fit.toml", "hainan_l1a.nc", "hainan_l1b.nc")]
    picture, report, fitted, level1a, level1b = files
    progress("simulating")
    write_dataset(simulate("HY-2A", HIDDEN, duration_s=330, over=HAINAN), level1a)
    progress("fitting")
    fit = fit_pointing(level1a)
    fit.save(fitted)
    progress("processing")
    truth, before, after = (process(level1a, corrections=given) for given in (HIDDEN, None, fitted))
    write_dataset(after, level1b)
    errors = [location_difference(product, truth) for product in (before, after)]
    progress("imaging")
    images = [image(level1a, corrections=given, method="sir", region=REGION) for given in (None, fitted)]
    progress("drawing")
    fit.report(report)
    save(_figure(images, errors, fit), picture)
    return Demo(fit, errors[0], errors[1], files)


def hidden_values() -> dict[str, float]:
    """`HIDDEN` by the labels of a fit."""
    lists = {key: value for key, value in HIDDEN.items() if isinstance(value, list)}
    elements = {f"{key}[{beam}]": each for key, value in lists.items() for beam, each in enumerate(value)}
    return {key: value for key, value in HIDDEN.items() if key not in lists} | elements


def _figure(images: Sequence[xr.Dataset], errors_m: Sequence[float], fit: Fit) -> Figure:
    figure = Figure((9.6, 7.3), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(5.7, 1.6))
    maps, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    panels = maps.subplots(1, 2)
    for axes, layer, title, error in zip(panels, images, ("Mispointed", "Fitted"), errors_m, strict=True):
        drawn = draw_image(axes, layer, graticule=False, vmin=_DECIBELS[0], vmax=_DECIBELS[1], cmap="viridis")
        axes.set_title(f"{title}: {error / 1e3:.1f} km rms from the truth")
    maps.colorbar(drawn, ax=panels, shrink=0.8, label="sigma0 (dB)")
    maps.suptitle("One simulated HY-2A pass over Hainan: the inner beam, under the mapped coast")
    _draw_errors(below.subplots(), fit)
    return figure


def _draw_errors(axes: Axes, fit: Fit) -> None:
    hidden = hidden_values()
    rows = [
        ["degrees", *(label.replace("_deg", "") for label in fit.labels)],
        ["true error", *(f"{hidden.get(label, 0):+.3f}" for label in fit.labels)],
        ["found", *(f"{value:+.3f} ± {error:.3f}" for value, error in zip(fit.values, fit.deviations, strict=True))],
    ]
    table = axes.table(rows, cellLoc="center", edges="horizontal", bbox=axes.viewLim.frozen())
    table.auto_set_font_size(False)
    axes.set_title(f"The fit's verdict: {'consistent' if fit.quality.consistent else 'NOT consistent'} with the data")
    axes.set_axis_off()
