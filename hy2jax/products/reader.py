"""One pass over an image's granules, which checks that they belong together and takes each stretch of time once."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hy2jax import limits
from hy2jax.granule.prepared import Granule
from hy2jax.io.arrays import netcdf
from hy2jax.io.config.corrections import CorrectionsLike
from hy2jax.io.config.identity import Identity, platform_in
from hy2jax.io.config.instrument import InstrumentLike
from hy2jax.io.timescales import NAT, SECOND
from hy2jax.level1b.inputs import Settings, open_granule
from hy2jax.level1b.provenance import run_attributes
from hy2jax.products.batch import SAME_PULSE_NS, Progress, check_alike, check_platform, provenance, readable
from hy2jax.products.ease import Grid
from hy2jax.products.responses import Measurements, measurements

MOST_PIXELS = 120_000_000  # of all beams together: the globe at 3.125 km for two
_BREAK = 2 * SECOND  # without a usable pulse, which another granule may fill


def check_size(window: Grid, beams: int) -> None:
    limits.check("the image", "pixels in all its beams", beams * window.rows * window.columns, MOST_PIXELS)


@dataclass
class Reader:
    """The measurements on `wider`, which is the image's `window` with a margin, and a record of their granules."""

    window: Grid
    wider: Grid
    instrument: InstrumentLike | None
    corrections: CorrectionsLike
    settings: Settings
    places_suffice: bool = False  # whether a measurement's place will do, without its response
    names: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    traits: dict[str, Any] = field(default_factory=dict)  # which every granule must share with the first
    signal_units: str | None = None  # None for sigma0
    times: list[int] = field(default_factory=list)  # the first and last of the measurements, TAI nanoseconds
    _first_attrs: dict[str, Any] = field(default_factory=dict)
    _run: dict[str, Any] = field(default_factory=dict)
    _taken: dict[Any, np.ndarray] = field(default_factory=dict)  # by beam and clock, the (start, stop) of each stretch

    def batches(self, sources: Sequence[netcdf.Source], progress: Progress) -> Iterator[Measurements]:
        with ExitStack() as stack:

            def opened(source: netcdf.Source) -> Granule:
                return stack.enter_context(
                    open_granule(source, self.instrument, self.corrections, self.settings, self.places_suffice)
                )

            for granule in readable(sources, opened, self.left_out):
                self._admit(granule)
                for found, pulses in measurements(granule, self._new_pulses(granule), self.wider, self.settings):
                    times = np.append(granule.level1a.time[pulses], np.array(self.times, np.int64))
                    self.times = [times.min(), times.max()] if (times := times[times != NAT]).size else []
                    yield found
                    done = len(self.names) + len(self.left_out) - 1 + pulses[-1] / len(granule.flags)
                    progress("reading", done, len(sources))
                stack.close()
                progress("reading", len(self.names) + len(self.left_out), len(sources))

    def attributes(self) -> dict[str, Any]:
        """Enough to repeat the run."""
        return provenance("image", self.names, self.left_out, self._first_attrs) | self._run

    def _admit(self, granule: Granule) -> None:
        data, sensor = granule.level1a, granule.instrument
        platform = platform_in(granule.source, data.attrs) or sensor.name
        traits = {
            "quantity": "sigma0" if data.signal is None else f"signal in '{data.signal_units}'",
            "beams": [name or "unknown" for name in sensor.beams.polarizations],
            "look angles": np.round(sensor.beams.look_deg).tolist(),
        }
        if not self.names:
            check_size(self.window, sensor.beam_count)
            self.traits, self._first_attrs = traits, data.attrs
            self.signal_units = None if data.signal is None else data.signal_units
            self._run = {"platform": platform, **run_attributes(granule, self.settings)}
        self.names.append(granule.source)
        check_platform(Identity(granule.source, platform), Identity(self.names[0], self._run["platform"]))
        check_alike(granule.source, traits, self.names[0], self.traits)

    def _new_pulses(self, granule: Granule) -> np.ndarray:
        """The usable pulses at times for which no earlier granule had that beam.

        Files in rows that continue each other overlap in their pulses' own times, so the rows' times must overlap too.
        """
        data, new = granule.level1a, granule.usable
        clocks = {"own": (data.time, SAME_PULSE_NS), "given": (data.time, SAME_PULSE_NS)}
        if data.rough_time is not None:  # own times then depend a little on the orbit
            clocks = {"own": (data.time, _BREAK), "given": (data.rough_time, SAME_PULSE_NS)}
        for beam in range(granule.instrument.beam_count if granule.has_rays else 0):  # or its times cannot tell
            if (index := np.flatnonzero(new & (data.beam == beam))).size:
                own, given = (self._take((beam, clock), time[index], slack) for clock, (time, slack) in clocks.items())
                new[index[own & given]] = False
        return new

    def _take(self, key: tuple[int, str], time: np.ndarray, slack_ns: int) -> np.ndarray:
        """Record the stretches that these times cover, and return which of them lie in an earlier stretch."""
        taken, ordered = self._taken.get(key, np.zeros((0, 2), np.int64)), np.sort(time, kind="stable")
        started, stopped = (np.searchsorted(np.sort(ends), time) for ends in taken.T)
        breaks = np.flatnonzero(np.diff(ordered) > _BREAK)
        ends = ordered[np.append(0, breaks + 1)] - slack_ns, ordered[np.append(breaks, -1)] + slack_ns
        self._taken[key] = np.concatenate([taken, np.stack(ends, axis=1)])
        return started > stopped
