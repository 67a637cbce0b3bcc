"""The pulses that a fit keeps, with just enough track to run the model on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.ndimage import maximum_filter1d

from hy2jax.fit.nominal import NominalSlices
from hy2jax.granule.knots import MARGIN
from hy2jax.granule.prepared import Granule
from hy2jax.io.outputs.level1b import Columns
from hy2jax.io.timescales import SECOND
from hy2jax.model.geolocation import Pulse
from hy2jax.model.land import LandMap
from hy2jax.model.track import Track, clock_at

CAPTURE = 13e3  # m: the extra blur that lets a fit start half a degree off
ICE_FREE = 55.0  # degrees of latitude
ORBITS_IN_FULL = 20  # beyond this many, a fit thins every granule's evidence so that its memory stays the same
_ORBIT_S = 6300
_TRACK_KNOTS = 16_384  # that one call of compiled code is given, whatever the number of granules


class Chunk(NamedTuple):
    """A run of a sample's pulses."""

    start: int
    first_knot: int  # of its stretch of track
    track: int  # which stretch that is


@dataclass(frozen=True)
class Sample:
    """Pulses of any number of granules, in the order of their knots.

    `columns` always has `time` (TAI ns), `orbit_angle` (the argument of latitude, in degrees), and `latitude`,
    `longitude` and `height` by the starting corrections. From telemetry it has `echo` and `noise`, each (pulse, slice)
    and over Pcal; from a measured granule it has `measured`, and for a radar `nominal`.
    """

    pulses: Pulse
    track: Track
    columns: dict[str, Any]
    reach: int = 0  # knots either side of a pulse's own that the model may read
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.pulses.knot)

    def __getitem__(self, index: np.ndarray) -> "Sample":
        pulses, columns = jax.tree.map(lambda values: values[index], (self.pulses, self.columns))
        return replace(self, pulses=pulses, columns=columns)

    def with_columns(self, columns: dict[str, Any]) -> "Sample":
        """Return the sample with these further columns."""
        return replace(self, columns=self.columns | columns)

    def attitude_clock(self, time_s: float) -> tuple[Array, Array]:
        """Return the UTC day and second at which each pulse reads its attitude, under this correction of the clock."""
        return clock_at(self.track, self.pulses.knot, self.pulses.offset + time_s, np)

    def areas(self, size_deg: float) -> np.ndarray:
        """Return a number from 0 for each pulse, which those in one roughly square area of this size share."""
        return self.groups(regions(self.columns["latitude"], self.columns["longitude"], size_deg))

    def groups(self, labels: np.ndarray) -> np.ndarray:
        """Return a number from 0 for each pulse, which those of one label share; and of one `window`, if it has any."""
        numbers = numbered(labels)
        return numbered(self.columns["window"] << 32 | numbers) if "window" in self.columns else numbers

    def chunks(self, most: int) -> tuple[list[Chunk], list[Track]]:
        """Split the pulses into runs of at most `most`, and the track into stretches of one length that serve them."""
        length, knot, start = _TRACK_KNOTS, self.pulses.knot, 0
        while length < 4 * self.reach:
            length *= 4
        chunks: list[Chunk] = []
        tracks: list[Track] = []
        while start < len(self):
            first = max(int(knot[start]) - self.reach, 0)
            stop = int(np.searchsorted(knot, first + length - self.reach))
            chunks += [Chunk(pulse, first, len(tracks)) for pulse in range(start, stop, most)]
            rows, start = np.arange(first, first + length), stop
            tracks.append(jax.tree.map(partial(np.take, indices=rows, axis=0, mode="clip"), self.track))
        return chunks, tracks


@dataclass(frozen=True)
class Survey:
    """One granule, from which each kind of evidence chooses its pulses.

    `cells` has each pulse's `latitude`, `longitude`, `height` and `incidence_angle`; `usable`; `wide_land`, the share
    of land within the distance that a fit may move it; and `open_sea`, where there is none.
    """

    granule: Granule
    cells: Columns
    size: tuple[float, float]  # the least and greatest standard deviation of the footprints, m
    wide: LandMap  # the map that `wide_land` comes from
    granules: int  # in the whole fit
    nominal: NominalSlices | None = None  # of a radar's measured granule

    @property
    def open_sea(self) -> np.ndarray:
        """The indices of the usable pulses that are far from land and ice."""
        cells = self.cells
        return np.flatnonzero(cells["usable"] & cells["open_sea"] & (np.abs(cells["latitude"]) < ICE_FREE))

    def most(self, per_orbit: int) -> int:
        """Return how many pulses or patches this granule may give, if an orbit may give so many."""
        return int(np.ceil(per_orbit * min(max(self._orbits, 1), ORBITS_IN_FULL / self.granules)))

    def most_each_minute(self, per_minute: int) -> int:
        """Return how many pulses each minute may give, if it may give so many in a fit that uses its orbits in full."""
        return int(np.ceil(per_minute * min(1, ORBITS_IN_FULL / self.granules / self._orbits)))

    @property
    def _orbits(self) -> float:
        return len(self.granule.knots.times) * self.granule.knots.step / _ORBIT_S

    def take(self, index: np.ndarray, **extra: np.ndarray) -> Sample:
        """Return the pulses at these rising indices, less any with unsound powers. `extra` are further columns."""
        granule, data = self.granule, self.granule.level1a
        pulses = granule.pulses(index)
        if pulses.doppler_command is None:
            pulses = pulses._replace(doppler_command=np.full(len(index), np.nan))
        columns: dict[str, Any] = {
            name: self.cells[name][index].astype(float) for name in ("latitude", "longitude", "height")
        }
        columns |= {"time": data.time[index], "orbit_angle": self._orbit_angles[pulses.knot], **extra}
        sound = np.ones(len(index), bool)
        if granule.record:
            echo, noise = granule.echo_and_noise(index)
            sound = np.isfinite(echo).all(axis=1)
            columns |= {"echo": echo.astype(np.float32), "noise": noise.astype(np.float32)}
        else:
            columns["measured"] = np.asarray(data.signal if data.sigma0 is None else data.sigma0)[index].astype(float)
        if self.nominal is not None:
            columns["nominal"] = NominalSlices(*(values[index] for values in self.nominal))
            pulses = pulses._replace(doppler_command=self.nominal.doppler_command[index])
        reach = int((abs(granule.corrections.time_s) + MARGIN) / granule.knots.step)
        used = np.zeros(len(granule.knots.times), bool)
        used[pulses.knot] = True
        used = maximum_filter1d(used, 2 * reach + 1)
        track = jax.tree.map(lambda table: table[: len(used)][used], granule.track)
        pulses = pulses._replace(knot=(np.cumsum(used) - 1).astype(np.int32)[pulses.knot])
        return Sample(pulses, track, columns, reach)[sound]

    @cached_property
    def _orbit_angles(self) -> np.ndarray:
        """The argument of latitude at each knot, near enough to bin by: the Earth's turning is left out."""
        position, velocity = np.split(self.granule.track.state[:, 0, :6], 2, axis=1)
        north, northward = (part[:, 2] / (np.linalg.norm(part, axis=1) + 1e-9) for part in (position, velocity))
        return np.degrees(np.arctan2(north, northward)) % 360


def merged(samples: Sequence[Sample]) -> Sample:
    """Return the samples of several granules as one, with the column `granule` to tell them apart."""
    starts = np.cumsum([0, *(len(sample.track.day) for sample in samples)], dtype=np.int32)
    parts = [
        (
            sample.pulses._replace(knot=sample.pulses.knot + starts[number]),
            sample.track,
            sample.columns | {"granule": np.full(len(sample), number)},
        )
        for number, sample in enumerate(samples)
    ]
    pulses, track, columns = jax.tree.map(lambda *values: np.concatenate(values), *parts)
    notes = tuple(dict.fromkeys(note for sample in samples for note in sample.notes))
    return Sample(pulses, track, columns, max(sample.reach for sample in samples), notes)


def thinned(index: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` of these indices, in order, drawn at random: a stride would beat against the scan."""
    return index if len(index) <= most else np.sort(np.random.default_rng(0).choice(index, most, replace=False))


def regions(latitude: np.ndarray, longitude: np.ndarray, size_deg: float) -> np.ndarray:
    """Return the number of the roughly square cell, `size_deg` of latitude on a side, that holds each place."""
    row = np.floor((latitude + 90) / size_deg)
    count = np.maximum(np.rint(360 / size_deg * np.cos(np.radians((row + 0.5) * size_deg - 90))), 1)
    return (row * np.ceil(360 / size_deg) + np.floor((longitude % 360) / 360 * count)).astype(np.int64)


def numbered(labels: np.ndarray) -> np.ndarray:
    """Return a number from 0 in place of each distinct label."""
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def passes(area: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Return a number from 0 for each visit to each area. Ten minutes without a pulse end a visit."""
    order = np.lexsort((time, area))
    starts = (np.diff(area[order]) != 0) | (np.diff(time[order]) > 600 * SECOND)
    numbers = np.zeros(len(order), np.int64)
    numbers[order[1:]] = np.cumsum(starts)
    return numbers
