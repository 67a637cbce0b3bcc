"""`fit_pointing` and `fit_gain`: from granules to a `Fit`."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from hy2jax.errors import InputError, suggest
from hy2jax.fit.gather import Evidence, Plan, gather
from hy2jax.fit.result import Fit
from hy2jax.fit.run import References, Request, fit_evidence
from hy2jax.io import netcdf
from hy2jax.io.corrections import CorrectionsLike
from hy2jax.io.gmf import GmfLike
from hy2jax.io.instrument import InstrumentLike
from hy2jax.io.targets import TargetsLike
from hy2jax.io.timescales import SECOND
from hy2jax.io.uncertainty import stated_uncertainty
from hy2jax.level1b.inputs import Options, Settings
from hy2jax.model.ellipsoid import GM
from hy2jax.model.labels import GAIN, POINTING, Names, split_names

METHODS = {"coast": ("coast",), "echo": ("echo",), "both": ("coast", "echo"), "targets": ()}
Progress = Callable[[str, int, int | None], None]  # of a stage's name, the work done, and the work in all if known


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
    **options: Unpack[Options],
) -> Fit:
    """Fit antenna and attitude misalignment to one or more granules: datasets, files, folders or glob patterns.

    `free` names the keys or elements to fit; by default, those that the data can separate. `method` is "coast", "echo"
    or "both" (the default where there are slices), or "targets" for the transponders in `targets` alone. `window`, in
    seconds or "orbit", adds a fit for each such stretch of time.
    """
    request = Request(free, POINTING, _method(method), References(targets), window, Settings(**options), progress)
    if method == "targets" and targets is None:
        raise InputError("method", "'targets' needs a file of transponders")
    return _fit(granules, instrument, corrections, request, workers, scheduler)


def fit_gain(
    granules: Any,
    instrument: InstrumentLike | None = None,
    corrections: CorrectionsLike = None,
    *,
    free: Names | None = None,
    targets: TargetsLike | None = None,
    winds: netcdf.Source | None = None,
    gmf: GmfLike | None = None,
    wind_error: float | None = None,
    ocean_uncertainty_db: float = 0.1,
    method: str | None = None,
    window: float | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Fit gain and loss terms to reference `targets`, to the ocean (`winds` and `gmf`), or to both.

    With neither, the reference is the built-in rainforests. `free` is "gain_db" by default; pointing keys in it make a
    joint fit, which adds the evidence of `method`. `wind_error` is the winds' error in each component, in m/s, and is
    estimated when not given. `ocean_uncertainty_db` is that of the winds' and the model function's mean.
    """
    if (winds is None) != (gmf is None):
        raise InputError("winds", "the ocean needs both winds and a model function (gmf)")
    if not (0 <= (wind_error or 0) <= 10 and 0 <= ocean_uncertainty_db <= 10):
        raise InputError("winds", "the wind error and the ocean's uncertainty must be from 0 to 10")
    names = split_names(free or "gain_db")
    joint = any(name.split("[")[0] in POINTING for name in names)
    targets = "rainforest" if targets is None and winds is None else targets
    references = References(targets, winds, gmf, wind_error, ocean_uncertainty_db)
    kinds = _method(method) if joint else ()
    request = Request(names, POINTING + GAIN, kinds, references, window, Settings(**options), progress)
    return _fit(granules, instrument, corrections, request, workers, scheduler)


def _method(method: str | None) -> tuple[str, ...]:
    if (method or "both") not in METHODS:
        raise InputError("method", f"there is no '{method}'; {suggest(str(method), METHODS)}")
    return METHODS[method or "both"]


def _fit(
    granules: Any,
    instrument: InstrumentLike | None,
    corrections: CorrectionsLike,
    request: Request,
    workers: int | None,
    scheduler: str | None,
) -> Fit:
    for name in split_names(request.free or ()):  # before any granule is read
        if (key := name.split("[")[0]) not in request.allowed:
            raise InputError("free", f"'{name}' cannot be fitted here; {suggest(key, request.allowed)}")
    if request.settings.precision != "float64":
        raise InputError("precision", "a fit needs float64")
    if request.window not in (None, "orbit") and not (isinstance(request.window, int | float) and request.window >= 1):
        raise InputError("window", f"must be 'orbit' or a number of seconds, not {request.window!r}")
    references, progress = request.references, request.progress
    plan = Plan(
        instrument, corrections, request.settings, frozenset(request.kinds), references.targets, references.winds
    )
    evidence = gather(granules, plan, workers, scheduler, progress and partial(progress, "reading"))
    tables = [references.targets] if isinstance(references.targets, str | os.PathLike) else references.targets or []
    inputs = [*evidence.sources, instrument, corrections, references.winds, *tables, *request.settings.files.values()]
    whole = fit_evidence(evidence, request, inputs, stated_uncertainty(corrections))
    return whole if request.window is None else replace(whole, windows=_windows(evidence, request, whole))


def _windows(evidence: Evidence, request: Request, whole: Fit) -> list[Fit]:
    """A fit of the same parameters to each stretch of time, starting from the fit to them all."""
    swath = evidence.samples["swath"]
    radius = np.linalg.norm(swath.track.state[:, 0, :3], axis=1).mean()
    length = (2 * np.pi * np.sqrt(radius**3 / GM) if request.window == "orbit" else float(request.window or 0)) * SECOND
    times = np.concatenate([sample.columns["time"] for sample in evidence.samples.values()])
    last = max(round(np.ptp(times) / length) - 1, 0)  # a short remainder joins the window before it

    def window_of(time: np.ndarray) -> np.ndarray:
        return np.minimum((time - times.min()) // length, last)

    fits = []
    numbers = np.unique(window_of(times))
    for done, number in enumerate(numbers):
        parts = {kind: sample[window_of(sample.columns["time"]) == number] for kind, sample in evidence.samples.items()}
        samples = {"swath": swath} | {kind: part for kind, part in parts.items() if len(part)}
        part = replace(evidence, corrections=whole.corrections, samples=samples)
        try:
            fits.append(fit_evidence(part, replace(request, free=whole.labels, progress=None), [], None, quiet=True))
        except InputError as error:
            whole.notes.append(f"Window {number + 1:.0f} has no fit: it {error.cause}.")
        if request.progress:
            request.progress("windows", done + 1, len(numbers))
    return fits
