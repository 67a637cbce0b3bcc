"""A granule that is ready for the model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hy2jax.errors import InputError
from hy2jax.flags import NOT_LOCATABLE
from hy2jax.granule.knots import Knots
from hy2jax.granule.receiver.record import Record, agc_record, powers_before_agc
from hy2jax.granule.rows import Block, blocks
from hy2jax.io.arrays.netcdf import Source
from hy2jax.io.config.identity import Identity, identity_of
from hy2jax.io.level1a import Level1A
from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import Pulse
from hy2jax.model.parameters import Instrument
from hy2jax.model.receiver import Powers, Receiver, slice_gains, subtract_noise
from hy2jax.model.surface import Surface
from hy2jax.model.track import Track, clock_at

Index = slice | np.ndarray


class SceneNoise(Protocol):
    """An estimator of the noise that the scene adds. It returns the three noise fields of `Powers`, as (3, pulse).

    The factor is NaN for an echo whose power no scene could give.
    """

    def __call__(self, index: Index) -> np.ndarray: ...
    def deferred(self, pulses: slice) -> Callable[[], np.ndarray]: ...


@dataclass(frozen=True)
class Granule:
    """The model's inputs for one granule, as NumPy arrays.

    `instrument`, `corrections`, `track`, `receiver`, `surface`, `usable`, `pulses`, `powers` and `rows` are public.
    Pulses are in the file's order, unless that is not chronological; `order` then gives each one's place in the file.
    """

    instrument: Instrument
    corrections: Corrections
    track: Track
    receiver: Receiver | None
    order: np.ndarray | None
    level1a: Level1A
    flags: np.ndarray
    seconds: np.ndarray  # since an epoch of the granule's own; never falling, for bad pulses take a neighbour's
    spin_rate: np.ndarray
    knots: Knots
    bounds: np.ndarray
    record: Record | None = None
    zenith_attenuation_db: np.ndarray | None = None
    surface: Surface | None = None  # None for the ellipsoid
    surface_source: Source = "ellipsoid"  # the name, file or dataset that it came from
    scene_noise: SceneNoise | None = None
    look_offset: np.ndarray | None = None  # of a located granule's rays from their beams' look angles, rad

    @property
    def source(self) -> str:
        return self.level1a.source

    @property
    def has_rays(self) -> bool:
        """False for a located granule of places alone, on which the model cannot run."""
        return not self.level1a.is_located or self.look_offset is not None

    @property
    def identity(self) -> Identity:
        """The granule's platform and span of time."""
        return identity_of(self.source, self.level1a.attrs, self.level1a.time)

    @property
    def usable(self) -> np.ndarray:
        """The echoes whose time, beam, azimuth, ephemeris, attitude and calibration are sound."""
        return self.flags == 0

    def pulses(self, index: Index = slice(None)) -> Pulse:
        """A batch of pulses for `jax.vmap`.

        Args:
            index: A slice, or an array of indices. By default, all pulses.

        Returns:
            Their times, beams, azimuths and spin rates. One that cannot be located has stand-ins, and is not `valid`.
        """
        knot, start = self.knots.of(self.seconds[index])
        return _pulse(knot, self.seconds[index] - start, **self._columns(index))

    def powers(self, index: Index = slice(None)) -> Powers:
        """What the receiver measured for `pulses(index)`.

        Args:
            index: As for `pulses`.

        Returns:
            The slice powers, the AGC settings and the scene's noise. That is estimated when it is first asked for.
        """
        return self._powers(self._reported(index), self.scene_noise(index) if self.scene_noise else None)

    def deferred_powers(self, pulses: slice) -> Callable[[], Powers]:
        """Read a run of pulses' powers now. Returns a function, for any thread, that adds the scene's noise to them."""
        reported, noise = self._reported(pulses), self.scene_noise and self.scene_noise.deferred(pulses)
        return lambda: self._powers(reported, noise() if noise else None)

    def echo_and_noise(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each slice's power, split into echo and noise.

        Args:
            index: The indices of pulses, in rising order.

        Returns:
            The echo and the noise over the calibration power, each as (pulse, slice). An unsound pulse's echo is NaN.
        """
        if self.record is None:
            raise InputError(self.source, "has no 'slice_power'")
        power = powers_before_agc(self.level1a, index)
        level, calibration = (
            np.interp(self.seconds[index], self.knots.times, values)[:, None]
            for values in (self.record.noise, self.record.calibration)
        )
        shape = self.record.noise_shape[self.knots.of(self.seconds[index])[0]]
        factor = None
        if self.scene_noise:
            power, factor = _without_impossible(power, self.scene_noise(index)[0])
            factor = factor[:, None]
        echo, noise = subtract_noise(power, level, shape, factor)
        if np.size(gain_db := self.corrections.slice_gain_db):
            calibration = calibration * slice_gains(np.asarray(gain_db), self.record.calibration_shape)
        return echo / calibration, noise / calibration

    def attitude_clock(self, index: Index) -> tuple[Any, Any]:
        """The UTC day and second at which these pulses read their attitude, as an attitude history takes them."""
        knot, start = self.knots.of(self.seconds[index])
        return clock_at(self.track, knot, self.seconds[index] - start + self.corrections.time_s, np)

    def rows(self) -> tuple[Pulse, np.ndarray]:
        """All pulses, arranged for `model.map_rows`.

        Returns:
            The pulses as rows of neighbours, and the index in `pulses()` of each. A few are repeated, to fill the rows.
        """
        (block,) = blocks(self.bounds, len(self.bounds) - 1)
        return self.block_rows(block), block.pack(np.arange(len(self.seconds)))

    def block_rows(self, block: Block) -> Pulse:
        """One block's pulses, as (row, pulse)."""
        columns = {name: block.pack(values) for name, values in self._columns(block.pulses).items()}
        return _pulse(*self.block_times(block), **columns)

    def block_times(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The knot of each of a block's rows, and each pulse's seconds after its row's knot."""
        seconds = block.pack(self.seconds[block.pulses])
        knot, start = self.knots.of(seconds[:, 0])
        return knot, seconds - start[:, None]

    def _powers(self, reported: tuple[np.ndarray, np.ndarray], noise: np.ndarray | None) -> Powers:
        if noise is None:
            return Powers(*reported)
        power, factor = _without_impossible(reported[0], noise[0])
        trust = None if self.receiver is None or self.receiver.agc is None else noise[2]  # only `agc_slope` needs it
        return Powers(power, reported[1])._replace(noise_factor=factor, noise_variance=noise[1], noise_trust=trust)

    def _reported(self, index: Index) -> tuple[np.ndarray, np.ndarray]:
        """The slice powers and AGC settings, as the telemetry gives them."""
        read, gain = self.level1a.read_power, self.level1a.agc_gain
        if read is None or gain is None:
            raise InputError(self.source, "has no 'slice_power'")
        return read(index) if isinstance(index, slice) else read(slice(None))[index], gain[index]

    def _columns(self, index: Index) -> dict[str, Any]:
        """The fields of `Pulse` but for its time, with stand-ins for bad values."""
        data, flags = self.level1a, self.flags[index]
        valid = flags & np.uint16(NOT_LOCATABLE) == 0
        beam, azimuth = data.beam[index], data.antenna_azimuth[index]
        if not valid.all():
            beam, azimuth = np.where(valid, beam, 0), np.where(valid, azimuth, 0)
        if azimuth.size and not -360 <= azimuth.min() <= azimuth.max() <= 720:
            azimuth = azimuth % 360
        columns = {"beam": beam, "azimuth": azimuth * (np.pi / 180), "valid": valid}
        columns["spin_rate"] = self.spin_rate[index].astype(np.float64)
        optional = {"doppler_command": data.doppler_command, "zenith_attenuation_db": self.zenith_attenuation_db}
        for name, values in optional.items():
            if values is not None:
                own = values[index].astype(np.float64, copy=False)
                columns[name] = own if (finite := np.isfinite(own)).all() else np.where(finite, own, 0)
        return columns if self.look_offset is None else columns | {"look_offset": self.look_offset[index]}


def with_agc_record(granule: Granule) -> Granule:
    """Return the granule with a receiver by which the model can be differentiated in `agc_slope`."""
    record, gain_db, slope = granule.record, granule.level1a.agc_gain, float(granule.corrections.agc_slope)
    if granule.receiver is None or record is None or gain_db is None:
        return granule
    agc = agc_record(record, gain_db, granule.seconds, granule.knots.times, slope)
    return replace(granule, receiver=granule.receiver._replace(agc=agc))


def _pulse(knot: np.ndarray, offset: np.ndarray, look_offset: np.ndarray | None = None, **columns: Any) -> Pulse:
    return Pulse(knot, offset, **columns)._replace(look_offset=look_offset)


def _without_impossible(power: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slice powers and noise factors, with NaN powers and a harmless factor where that was NaN."""
    if not (bad := np.isnan(factor)).any():
        return power, factor
    return np.where(bad[..., None], np.nan, power), np.where(bad, 1, factor)
