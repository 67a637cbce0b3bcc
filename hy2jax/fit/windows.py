"""A fit for each stretch of time, to show drift."""

from dataclasses import replace

import numpy as np

from hy2jax.errors import InputError
from hy2jax.fit.examine import examined
from hy2jax.fit.gather import Gathered
from hy2jax.fit.judge import judged
from hy2jax.fit.request import Progress, Request
from hy2jax.fit.result import Fit
from hy2jax.fit.run import solved
from hy2jax.io.timescales import SECOND
from hy2jax.model.ellipsoid import GM


def check_window(window: float | str | None) -> None:
    """Refuse a window that is neither "orbit" nor a number of seconds."""
    if window not in (None, "orbit") and not (isinstance(window, int | float) and window >= 1):
        raise InputError("window", f"must be 'orbit' or a number of seconds, not {window!r}")


def with_windows(
    whole: Fit, gathered: Gathered, request: Request, window: float | str, progress: Progress | None
) -> Fit:
    """Return the fit with one more of the same parameters for each window, which starts from the fit to them all."""
    radius = np.linalg.norm(gathered.swath.track.state[:, 0, :3], axis=1).mean()
    length = (2 * np.pi * np.sqrt(radius**3 / GM) if window == "orbit" else float(window)) * SECOND
    times = np.concatenate([sample.columns["time"] for sample in (gathered.swath, *gathered.samples.values())])
    last = max(round(np.ptp(times) / length) - 1, 0)  # a short remainder joins the window before it

    def window_of(time: np.ndarray) -> np.ndarray:
        return np.minimum((time - times.min()) // length, last)

    fits, notes = [], []
    numbers = np.unique(window_of(times))
    for count, number in enumerate(numbers):
        samples = {
            kind: sample[window_of(sample.columns["time"]) == number] for kind, sample in gathered.samples.items()
        }
        samples.pop("ground", None)  # which only a history needs
        part = replace(gathered, corrections=whole.corrections, samples=samples)
        try:
            done = solved(part, replace(request, free=whole.labels, attitude_history=None, auto=False))
            fits.append(judged(part, done, examined(part, done), [], [])[0])
        except InputError as error:
            notes.append(f"Window {number + 1:.0f} has no fit: it {error.cause}.")
        if progress:
            progress("windows", count + 1, len(numbers))
    if "agc_slope" in whole.labels:
        notes.append("Every window repeats the agc_slope of all the granules. To follow it, fit them one at a time.")
    if whole.corrections.attitude_history is not None and request.points:
        notes.append("Every window holds the attitude history, so a drift of the attitude shows there and not in them.")
    details = replace(whole._details, remarks=whole._details.remarks + notes)
    return replace(whole, windows=fits, notes=whole.notes + notes, _details=details)
