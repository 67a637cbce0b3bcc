"""`demo`: the whole product on a simulated pass over Hainan, with no input and no network."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from hy2jax.analysis.distance import location_difference
from hy2jax.fit.jobs import fit_pointing
from hy2jax.fit.result import Fit
from hy2jax.io.atomic import PathLike
from hy2jax.io.netcdf import write_dataset
from hy2jax.level1b.processor import process
from hy2jax.plots.maps import draw_cells, save
from hy2jax.simulator.telemetry import simulate

HAINAN = (19.2, 109.7)
HIDDEN = {"roll_deg": 0.3, "pitch_deg": -0.4, "look_deg": [0.1, 0.15], "azimuth_deg": [0.3, 0.2]}
_BOX = (107.6, 111.8, 17.4, 21.9)


class Demo(NamedTuple):
    fit: Fit
    error_before_m: float  # rms distance from the true cells
    error_after_m: float
    files: list[Path]


def demo(output: PathLike = "demo", progress: Callable[[str], None] = lambda stage: None) -> Demo:
    """Simulate a pass with a hidden pointing error, process it, fit the error, reprocess, and draw both maps."""
    files = [Path(output) / name for name in ("hainan.png", "fit.html", "fit.toml", "hainan_l1a.nc", "hainan_l1b.nc")]
    picture, report, fitted, level1a, level1b = files
    progress("simulating")
    write_dataset(simulate("HY-2A", HIDDEN, duration_s=330, over=HAINAN), level1a)
    progress("processing")
    before, truth = process(level1a), process(level1a, corrections=HIDDEN)
    progress("fitting")
    fit = fit_pointing(level1a)
    fit.save(fitted)
    after = process(level1a, corrections=fitted)
    write_dataset(after, level1b)
    progress("drawing")
    fit.report(report)
    errors = [location_difference(product, truth) for product in (before, after)]
    figure = Figure((12, 6.4), layout="constrained")
    panels = figure.subplots(1, 2)
    for axes, product, title, error in zip(panels, (before, after), ("before", "after"), errors, strict=True):
        place = product["latitude"].values, product["longitude"].values
        image = draw_cells(axes, *place, product["sigma0"].values, _BOX, vmin=0, vmax=0.12)
        axes.set_title(f"{title} the fit: {error:,.0f} m rms from the truth")
    figure.colorbar(image, ax=panels, shrink=0.8, label="sigma0 (linear), both beams")
    figure.suptitle("Simulated HY-2A pass over Hainan")
    save(figure, picture)
    return Demo(fit, errors[0], errors[1], files)
