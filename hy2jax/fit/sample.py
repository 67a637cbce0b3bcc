"""The pulses that a fit keeps, with just enough track to run the model on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy.ndimage import maximum_filter1d

from hy2jax.granule.knots import MARGIN, padded
from hy2jax.granule.prepared import Granule
from hy2jax.io.level1b import Columns
from hy2jax.io.timescales import SECOND
from hy2jax.model.geolocation import Pulse
from hy2jax.model.track import Track


@dataclass(frozen=True)
class Sample:
    """Pulses of any number of granules.

    `columns` always has `time` (TAI ns), and `latitude` and `longitude` by the starting corrections. From telemetry it
    has `echo` and `noise`, each (pulse, slice) and over Pcal; from a measured granule it has `measured`.
    """

    pulses: Pulse
    track: Track
    columns: Columns

    def __len__(self) -> int:
        return len(self.pulses.knot)

    def __getitem__(self, index: np.ndarray) -> "Sample":
        pulses, columns = jax.tree.map(lambda values: values[index], (self.pulses, self.columns))
        return Sample(pulses, self.track, columns)

    @cached_property
    def padded_track(self) -> Track:
        return jax.tree.map(padded, self.track)

    @property
    def measurement(self) -> Columns:
        """The columns that the model is compared with."""
        return {name: self.columns[name] for name in ("echo", "noise", "measured") if name in self.columns}


def take(granule: Granule, cells: Columns, index: np.ndarray, **extra: np.ndarray) -> Sample:
    """These usable pulses, in rising order, less those with unsound powers. `extra` are their further columns."""
    data = granule.level1a
    pulses = granule.pulses(index)
    if pulses.doppler_command is None:
        pulses = pulses._replace(doppler_command=np.full(len(index), np.nan))
    columns = {"time": data.time[index], **{name: cells[name][index] for name in ("latitude", "longitude")}, **extra}
    sound = np.ones(len(index), bool)
    if granule.record:
        echo, noise = granule.echo_and_noise(index)
        sound = np.isfinite(echo).all(axis=1)
        columns |= {"echo": echo, "noise": noise.astype(np.float32)}
    else:
        measured = data.signal if data.sigma0 is None else data.sigma0
        columns["measured"] = np.asarray(measured)[index].astype(np.float64)
    reach = int((abs(granule.corrections.time_s) + MARGIN) / granule.knots.step)
    used = np.zeros(len(granule.knots.times), bool)
    used[pulses.knot] = True
    used = maximum_filter1d(used, 2 * reach + 1)
    track = jax.tree.map(lambda table: table[: len(used)][used], granule.track)
    return Sample(pulses._replace(knot=(np.cumsum(used) - 1).astype(np.int32)[pulses.knot]), track, columns)[sound]


def merged(samples: Sequence[Sample]) -> Sample:
    starts = np.cumsum([0, *(len(sample.track.day) for sample in samples)], dtype=np.int32)
    parts = [
        (sample.pulses._replace(knot=sample.pulses.knot + start), sample.track, sample.columns)
        for sample, start in zip(samples, starts, strict=False)
    ]
    return Sample(*jax.tree.map(lambda *values: np.concatenate(values), *parts))


def thinned(index: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of these, at random but repeatably, in order. A fixed stride would beat against the scan."""
    return index if len(index) <= most else np.sort(np.random.default_rng(0).choice(index, most, replace=False))


def regions(latitude: np.ndarray, longitude: np.ndarray, size_deg: float) -> np.ndarray:
    """The number of the roughly square cell, `size_deg` of latitude on a side, that holds each place."""
    row = np.floor((latitude + 90) / size_deg)
    count = np.maximum(np.rint(360 / size_deg * np.cos(np.radians((row + 0.5) * size_deg - 90))), 1)
    return (row * np.ceil(360 / size_deg) + np.floor((longitude % 360) / 360 * count)).astype(np.int64)


def passes(place: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A number from 0 for each visit to each place. Ten minutes without a pulse end a visit."""
    order = np.lexsort((time, place))
    starts = (np.diff(place[order]) != 0) | (np.diff(time[order]) > 600 * SECOND)
    numbers = np.zeros(len(order), np.int64)
    numbers[order[1:]] = np.cumsum(starts)
    return numbers
