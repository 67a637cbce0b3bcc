"""`fit_pointing` and `fit_gain`: from granules to a `Fit`."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, Unpack

from hy2jax.errors import warn
from hy2jax.execution.memory import release_freed_memory
from hy2jax.fit.auto import fitted
from hy2jax.fit.gather import gather
from hy2jax.fit.request import GAUSS_NEWTON, Progress, Request, request_of, rereadable
from hy2jax.fit.result import Fit
from hy2jax.fit.windows import check_window, with_windows
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.config.targets import TargetsLike
from hy2jax.io.earth.gmf import GmfLike
from hy2jax.level1b.inputs import Options
from hy2jax.model.labels import Names


def fit_pointing(
    granules: Any,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    free: Names | None = None,
    method: str | None = None,
    targets: TargetsLike | None = None,
    window: float | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    optimizer: Any = GAUSS_NEWTON,
    attitude_history: float | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit antenna and attitude misalignment against coastlines and the open sea's echo.

    The radar's reference ranges, chirp rate, beamwidths and slice gains are fitted too, where the evidence needs them.

    Args:
        granules: One or more Level 1A datasets, files, folders or glob patterns.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, what the granules name.
        corrections: Where to start. Keys that are not fitted keep these values.
        free: The keys or elements to fit, such as "roll_deg,look_deg[0]". By default, those that the data can separate.
            "auto" starts from those, and frees what the verdict advises until it is consistent; `notes` has each step.
        method: "coast", "echo", "both" (the default), or "targets" for the transponders alone.
        targets: GeoJSON files of transponders, as further evidence.
        window: A number of seconds, or "orbit". It adds a fit for each such stretch of time.
        workers: How many local Dask workers read the granules.
        scheduler: The address of an existing Dask scheduler, in place of `workers`.
        progress: Called with a stage's name, the work done, and the work in all if that is known.
        optimizer: "gauss-newton", "lbfgs", "adam" or any optax optimiser. Its learning rate need not be tuned.
        attitude_history: Seconds between knots. It also fits roll, pitch and yaw as functions of time.
        **options: The `Options` of every function that reads a granule.

    Returns:
        The corrections, their errors and the verdict. A bad verdict also gives a `Hy2jaxWarning`.
    """
    given = {"method": method, "targets": targets, "optimizer": optimizer, "attitude_history": attitude_history}
    request = request_of(False, instrument, corrections, free, options, **given)
    return _fit(granules, request, window, workers, scheduler, progress)


def fit_gain(
    granules: Any,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    free: Names | None = None,
    targets: TargetsLike | None = None,
    winds: netcdf.Source | Sequence[netcdf.Source] | None = None,
    gmf: GmfLike | None = None,
    wind_error: float | None = None,
    ocean_uncertainty_db: float = 0.1,
    against: Any = None,
    within: float = 60.0,
    method: str | None = None,
    window: float | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    optimizer: Any = GAUSS_NEWTON,
    **options: Unpack[Options],
) -> Fit:
    """Fit gain and loss terms against reference targets, the ocean, another satellite, or any of them together.

    Args:
        granules: One or more Level 1A datasets, files, folders or glob patterns.
        instrument: A built-in name, a TOML file or an `Instrument`. By default, what the granules name.
        corrections: Where to start; best a pointing fit. Keys that are not fitted keep these values.
        free: The keys or elements to fit; "gain_db" by default. Pointing keys make it a joint fit. "auto" is as for
            `fit_pointing`.
        targets: GeoJSON files, or "amazon", "congo" or "rainforest" (the default with no other reference).
        winds: Gridded 10 m winds, to use the ocean: datasets, files, folders or glob patterns.
        gmf: The sea's model function: KNMI's tables as a folder or files, or a mapping from polarisation to table.
        wind_error: The winds' error in each component, in m/s. By default it is estimated.
        ocean_uncertainty_db: How well the winds and the model function give the sea's mean.
        against: Another satellite's Level 1B, as datasets, files, folders or glob patterns. The fit is then relative
            to that satellite, and `targets` and `winds` become double differences.
        within: The most minutes between two pulses that are paired.
        method: The evidence for pointing in a joint fit, as for `fit_pointing`.
        window: A number of seconds, or "orbit". It adds a fit for each such stretch of time.
        workers: How many local Dask workers read the granules.
        scheduler: The address of an existing Dask scheduler, in place of `workers`.
        progress: Called with a stage's name, the work done, and the work in all if that is known.
        optimizer: "gauss-newton", "lbfgs", "adam" or any optax optimiser. Its learning rate need not be tuned.
        **options: The `Options` of every function that reads a granule.

    Returns:
        The corrections, their errors and the verdict. A bad verdict also gives a `Hy2jaxWarning`.
    """
    ocean = {"winds": winds, "gmf": gmf, "wind_error": wind_error, "ocean_uncertainty_db": ocean_uncertainty_db}
    given = ocean | {"targets": targets, "against": against, "within": float(within)}
    request = request_of(True, instrument, corrections, free, options, method=method, optimizer=optimizer, **given)
    return _fit(granules, request, window, workers, scheduler, progress)


def _fit(
    granules: Any,
    request: Request,
    window: float | str | None,
    workers: int | None,
    scheduler: str | None,
    progress: Progress | None,
) -> Fit:
    check_window(window)
    granules = rereadable(granules)
    given = granules if isinstance(granules, list | tuple) else [granules]
    named = [str(item) for item in given] if all(isinstance(item, str | os.PathLike) for item in given) else ["L1A..."]
    read = partial(gather, granules, workers=workers, scheduler=scheduler, progress=progress)
    fit, cautions, gathered, request = fitted(read, request, progress, named)
    release_freed_memory()
    for caution in cautions:
        warn(gathered.name, caution)
    return fit if window is None else with_windows(fit, gathered, request, window, progress)
