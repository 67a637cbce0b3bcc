"""`hy2jax fit-pointing` and `hy2jax fit-gain`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import hy2jax
from hy2jax.cli.console import show_table, working
from hy2jax.cli.options import Granules, Scheduler, Workers, numbers, output_option, panel, reads_granules
from hy2jax.errors import InputError

_reference = panel("References")
Output = Annotated[Path, output_option("The corrections file to write.", "FILE.toml")]
Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="The HTML report. By default, the output's name with .html.")
]
Method = Annotated[
    str | None,
    Option(
        metavar="coast|echo|both|targets", help="The evidence for pointing. By default, `both` where there are slices."
    ),
]
Optimizer = Annotated[
    str, Option(metavar="gauss-newton|lbfgs|adam", help="The solver. They agree; the default is the quickest.")
]
Window = Annotated[
    str | None, Option(metavar="SECONDS|orbit", help="Also fit each such stretch of time, to show drift.")
]


@reads_granules("precision", "attenuation")
def fit_pointing(
    granules: Granules,
    output: Output,
    free: Annotated[
        str | None,
        Option(
            metavar="KEY,KEY|auto",
            help="What to fit: by default, what the data can separate. `auto` frees what the verdict advises.",
        ),
    ] = None,
    method: Method = None,
    targets: Annotated[
        list[str] | None, Option(metavar="FILE.geojson", help="Transponders, as further evidence.")
    ] = None,
    window: Window = None,
    optimizer: Optimizer = "gauss-newton",
    report: Report = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    attitude_history: Annotated[
        float | None, Option(metavar="SECONDS", help="Also fit the attitude's error in time, with knots so far apart.")
    ] = None,
    **shared: Any,
) -> None:
    """Fit antenna and attitude misalignment against coastlines and the open sea's echo."""
    choices = {"free": free, "method": method, "targets": targets or None, "workers": workers, "scheduler": scheduler}
    further = {"optimizer": optimizer, "attitude_history": attitude_history}
    _run(hy2jax.fit_pointing, granules, output, report, window, choices | shared | further)


@reads_granules("precision")
def fit_gain(
    granules: Granules,
    output: Output,
    free: Annotated[
        str, Option(metavar="KEY,KEY|auto", help="What to fit. Pointing keys make it a joint fit.")
    ] = "gain_db",
    targets: Annotated[
        list[str] | None,
        _reference("NAME|FILE", "GeoJSON targets, or amazon, congo or rainforest (the default reference)."),
    ] = None,
    winds: Annotated[
        list[Path] | None, _reference("FILE|FOLDER", "Gridded 10 m winds in netCDF, to use the ocean. Repeatable.")
    ] = None,
    gmf: Annotated[
        list[str] | None,
        _reference("FILE|FOLDER", "KNMI model function tables, with hh or vv in their names; or HH=FILE."),
    ] = None,
    wind_error: Annotated[
        float | None, _reference("M/S", "The winds' error in each component. Estimated by default.")
    ] = None,
    ocean_uncertainty_db: Annotated[float, _reference("DB", "Of the winds' and the model function's mean.")] = 0.1,
    against: Annotated[
        list[Path] | None, _reference("L1B", "Another satellite's Level 1B: a file, folder or pattern. Repeatable.")
    ] = None,
    within: Annotated[float, _reference("MINUTES", "The longest time between two satellites' paired pulses.")] = 60.0,
    method: Method = None,
    window: Window = None,
    optimizer: Optimizer = "gauss-newton",
    report: Report = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **shared: Any,
) -> None:
    """Fit gain and loss terms against rainforest, the ocean, transponders or another satellite."""
    references = {
        "winds": winds or None,
        "gmf": gmf or None,
        "wind_error": wind_error,
        "ocean_uncertainty_db": ocean_uncertainty_db,
        "against": against or None,
        "within": within,
    }
    choices = {"free": free, "method": method, "targets": targets or None, "workers": workers, "scheduler": scheduler}
    _run(hy2jax.fit_gain, granules, output, report, window, choices | references | shared | {"optimizer": optimizer})


def show_fit(fit: Any, truth: dict[str, float] | None = None) -> None:
    """`truth` is a simulation's hidden values that are not zero, by label. With it, nuisances are left out."""
    from hy2jax.model.labels import decimals_of

    rows = [
        [label, f"{value:+.{decimals_of(label)}f}", f"{error:.{decimals_of(label)}f}"]
        for label, value, error in zip(fit.labels, fit.values, fit.deviations, strict=True)
    ]
    if truth is None:
        rows += [[label, f"{value:+.4g}", f"{error:.3g}"] for label, (value, error) in fit.nuisance.items()]
    else:
        rows = [[*row, f"{truth[row[0]]:+.4f}" if row[0] in truth else "0"] for row in rows]
    show_table(["parameter", "correction", "error", *(["true value"] if truth is not None else [])], rows)
    print("Verdict: consistent." if fit.quality.consistent else "Verdict: NOT consistent.")
    for finding in fit.quality.findings:
        print(f"  {finding}")
    used = ", ".join(f"{count:,} {kind}" for kind, count in fit.pulses.items())
    print(f"{'Converged' if fit.converged else 'Did NOT converge'} in {fit.iterations} iterations. Pulses: {used}.")
    if fit.location_error_m:
        moved, left = fit.location_shift_m, fit.location_error_m
        print(f"Cells moved {moved:,.0f} m rms; the fit leaves {left:,.0f} m rms, by its own estimate.")
    for window in fit.windows:
        print(
            f"From {window.span[0].astype('M8[s]')}:",
            *(f"{value:+.{decimals_of(label)}f}" for label, value in zip(window.labels, window.values, strict=True)),
            *([] if window.quality.consistent else ["(not consistent)"]),
        )
    for remark in fit._details.remarks:
        print(remark)
    if fit.quality.command:
        print(f"Run next: {fit.quality.command}")


def _run(
    job: Callable[..., Any],
    granules: list[Path],
    output: Path,
    report: Path | None,
    window: str | None,
    choices: dict[str, Any],
) -> None:
    from hy2jax.io.atomic import check_output
    from hy2jax.io.sources import expand

    report = report or output.with_suffix(".html")
    if report.resolve() == output.resolve():
        raise InputError(output, "is also the report's name; end the output's name in .toml")
    named = [item for value in choices.values() for item in (value if isinstance(value, list) else [value])]
    named += expand(choices["against"], {}) if choices.get("against") else []
    for path in (output, report):
        check_output(path, [*expand(granules), *named])
    length = window if window in (None, "orbit") else numbers("--window", str(window), "SECONDS")[0]
    with working("reading") as update:

        def progress(stage: str, done: int, total: int | None) -> None:
            if stage == "reading" and done == total:
                update("fitting")  # whose first step is long, for it compiles
            else:
                update(stage, done, total)

        fit = job(granules, window=length, progress=progress, **choices)
        fit.save(output)
        update("drawing")
        fit.report(report)
    show_fit(fit)
    print(f"Wrote {output} and {report}")
    if fit.failures or not fit.converged:
        raise Exit(1)
