"""The times at which a history is fitted, in windows that share no error but through the history itself.

Patches and groups of pulses are cut where windows meet. A pulse's whitened residual then depends on the knots of its
own window alone, so the Jacobian has a fixed width and the normal equations are banded, however long the span.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hy2jax import limits
from hy2jax.errors import InputError
from hy2jax.fit.sample import Sample
from hy2jax.model.history import AttitudeHistory, history_of, weights_at

BATCH = 8  # columns of a Jacobian that are whitened at a time, so that any number of unknowns share one program
_WINDOW_S = 900.0  # at least: some times what a swath takes to pass, and a patch to be seen from ahead and behind
_BRIDGED_S, _BRIDGED_STEPS = 3600.0, 20  # knots run on through a gap in the data that is under either


@dataclass(frozen=True)
class Knots:
    """Runs of evenly spaced times. A window's last knot is the first of the next, unless a run ends there."""

    time: np.ndarray  # UTC
    place: np.ndarray  # each one's number within its run
    step_s: float
    size: int  # the most knots in a window, a multiple of `BATCH`

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def first(self) -> np.ndarray:
        """The first knot of each window."""
        return np.flatnonzero((self.place % (self.size - 1) == 0) & (np.append(self.place[1:], 0) > 0))

    def window_of(self, knot: np.ndarray) -> np.ndarray:
        """Return the window in which each of these knots starts a step, or ends a run."""
        return np.searchsorted(self.first, knot, side="right") - 1

    def history(self, angles_deg: np.ndarray) -> AttitudeHistory:
        """Return the history that has these (knot, 3) angles."""
        return history_of(self.time, angles_deg)

    def cut(self, sample: Sample, time_s: float) -> Sample:
        """Return the sample with each pulse's `window`, and its `knot`: where it lies in that window, in steps."""
        clock = sample.attitude_clock(time_s)
        index, _, after = weights_at(self.history(np.zeros((len(self), 3))), *clock, np)
        window = self.window_of(np.asarray(index))
        return sample.with_columns({"window": window, "knot": index - self.first[window] + after})

    def places(self, sample: Sample, time_s: float) -> np.ndarray:
        """Return where each pulse lies among all the knots, in steps."""
        columns = self.cut(sample, time_s).columns
        return self.first[columns["window"]] + columns["knot"]

    def shares(self, sample: Sample, time_s: float) -> np.ndarray:
        """Return the share of a sample's pulses that is nearest to each knot."""
        return np.bincount(np.rint(self.places(sample, time_s)).astype(int), minlength=len(self)) / len(sample)


def _runs(spans: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the first second, since 1970, and the number of knots of each run that these spans need."""
    starts, stops = np.sort(spans.astype("M8[s]").astype(np.int64), axis=0).T + np.array([[-2], [3]])
    opens = np.flatnonzero(np.append(np.inf, starts[1:] - stops[:-1]) > max(_BRIDGED_S, _BRIDGED_STEPS * step_s))
    starts, stops = starts[opens], stops[np.append(opens[1:], len(stops)) - 1]
    return starts, np.ceil((stops - starts) / step_s).astype(int) + 1


def affordable_step_s(spans: np.ndarray, step_s: float) -> float:
    """Return `step_s`, doubled until knots over these spans would fill at most half of a history."""
    while _runs(spans, step_s)[1].sum() > limits.HISTORY_TIMES / 2:
        step_s *= 2
    return step_s


def knots_over(source: str, spans: np.ndarray, step_s: float) -> Knots:
    """Return knots `step_s` apart that cover these (granule, 2) spans of UTC time."""
    starts, counts = _runs(spans, step_s)
    if counts.sum() > limits.HISTORY_TIMES:
        raise InputError(
            source,
            f"would need {counts.sum():,} knots {step_s:g} s apart, and an attitude history holds at most "
            f"{limits.HISTORY_TIMES:,}; fit fewer granules at a time, or space the knots more widely",
        )
    place = np.concatenate([np.arange(count) for count in counts])
    milliseconds = np.repeat(starts, counts) * 1000 + np.rint(place * step_s * 1000).astype(np.int64)
    return Knots(milliseconds.view("M8[ms]"), place, step_s, BATCH * int(np.ceil((_WINDOW_S / step_s + 1) / BATCH)))
