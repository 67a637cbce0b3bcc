"""A granule that is ready for the model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hy2jax.errors import InputError, warn
from hy2jax.flags import NOT_LOCATABLE, Flag
from hy2jax.granule import timing
from hy2jax.granule.knots import Knots, knots_around, padded, track_on
from hy2jax.granule.orbit import LONGEST_GAP, orbit_arcs, usable_fixes
from hy2jax.granule.plausible import bad_azimuths, check_match, check_units
from hy2jax.granule.receiver import Record, receiver_record
from hy2jax.granule.rows import Block, blocks, row_bounds
from hy2jax.granule.series import Piece, attitude_pieces, outside, seconds_since
from hy2jax.io.level1a import ECHO, NOISE, Ephemeris, Level1A
from hy2jax.model.geolocation import Pulse
from hy2jax.model.parameters import Corrections, Instrument
from hy2jax.model.radiometry import Powers, Receiver
from hy2jax.model.track import Track
from hy2jax.timescales import NAT, SECOND, iso, to_utc

_FRAGMENT = 256  # pulses: so short a granule may simply have ended before its first calibration or noise pulse
Index = slice | np.ndarray


@dataclass(frozen=True)
class Granule:
    """The model's inputs for one granule, as NumPy arrays.

    `instrument`, `corrections`, `track`, `receiver`, `usable`, `pulses`, `powers` and `rows` are public. Pulses are in
    the file's order, unless the file is not chronological; `order` then gives each pulse's place in the file.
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

    @property
    def source(self) -> str:
        return self.level1a.source

    @property
    def usable(self) -> np.ndarray:
        """The echoes whose time, beam, azimuth, ephemeris, attitude and calibration are sound."""
        return self.flags == 0

    def pulses(self, index: Index = slice(None)) -> Pulse:
        """A batch of pulses for `jax.vmap`."""
        knot, start = self.knots.of(self.seconds[index])
        return Pulse(knot, self.seconds[index] - start, **self._columns(index))

    def powers(self, index: Index = slice(None)) -> Powers:
        """The slice powers and AGC settings of `pulses(index)`."""
        read, gain = self.level1a.read_power, self.level1a.agc_gain
        if read is None or gain is None:
            raise InputError(self.source, "has no 'slice_power'")
        power = read(index) if isinstance(index, slice) else read(slice(None))[index]
        return Powers(power, gain[index])

    def rows(self) -> tuple[Pulse, np.ndarray]:
        """All pulses arranged for `model.map_rows`, and the index in `pulses()` of each. A few are repeated."""
        (block,) = blocks(self.bounds, len(self.bounds) - 1)
        return self.block_rows(block), block.pack(np.arange(len(self.seconds)))

    def block_rows(self, block: Block) -> Pulse:
        seconds = block.pack(self.seconds[block.pulses])
        knot, start = self.knots.of(seconds[:, 0])
        columns = {name: block.pack(values) for name, values in self._columns(block.pulses).items()}
        return Pulse(knot, seconds - start[:, None], **columns)

    def _columns(self, index: Index) -> dict[str, Any]:
        data, flags = self.level1a, self.flags[index]
        valid = flags & np.uint16(NOT_LOCATABLE) == 0
        beam, azimuth = data.beam[index], data.antenna_azimuth[index]
        if not valid.all():
            beam, azimuth = np.where(valid, beam, 0), np.where(valid, azimuth, 0)
        if azimuth.size and not -360 <= azimuth.min() <= azimuth.max() <= 720:
            azimuth = azimuth % 360
        columns = {"beam": beam, "azimuth": azimuth * (np.pi / 180), "spin_rate": self.spin_rate[index], "valid": valid}
        optional = {"doppler_command": data.doppler_command, "zenith_attenuation_db": self.zenith_attenuation_db}
        for name, values in optional.items():
            if values is not None:
                columns[name] = np.where(np.isfinite(values[index]), values[index], 0).astype(np.float64, copy=False)
        return columns


def prepare_granule(data: Level1A, instrument: Instrument, corrections: Corrections, model: str) -> Granule:
    """Screen the pulses, and put the ephemeris, attitude and receiver record on knots."""
    check_match(data, instrument)
    check_units(data)
    flags = np.zeros(len(data.time), np.uint16)
    if not len(flags):
        knots = knots_around(data.source, np.zeros(1), np.zeros(1), 1.0, 0.0)
        receiver = Receiver(*np.ones((4, 1))) if data.read_power else None
        empty, track = np.zeros(0), track_on(knots, 0, [], [])
        return Granule(
            instrument, corrections, track, receiver, None, data, flags, empty, empty, knots, np.zeros(1, int)
        )
    time_s = float(corrections.time_s)
    epoch, step, attitude = _time_base(data)
    seconds = seconds_since(data.time, epoch)
    orbit = _cover(data, seconds, flags, epoch, attitude, time_s)
    data, seconds, flags, order = _in_order(data, seconds, flags)
    _mark(flags, Flag.NOT_AN_ECHO, data.pulse_type != ECHO)
    _mark(flags, Flag.BAD_BEAM, (data.beam < 0) | (data.beam >= instrument.beam_count))
    _mark(flags, Flag.BAD_AZIMUTH, bad_azimuths(data.antenna_azimuth))
    _mark(flags, Flag.BAD_SIGNAL, (data.pulse_type < 0) | (data.pulse_type > NOISE))
    for values in (data.doppler_command, data.signal if data.sigma0 is None else data.sigma0):
        _mark(flags, Flag.BAD_SIGNAL, None if values is None else ~np.isfinite(values) & (data.pulse_type == ECHO))
    timed = _lacking(flags, Flag.BAD_TIME | Flag.NO_EPHEMERIS)
    if timed is not None:
        seconds = np.maximum.accumulate(np.where(timed, seconds, seconds[timed.argmax()]))
    spin_rate = np.broadcast_to(0.0, len(flags))
    if model == "full" and instrument.radar is not None:
        spin_rate = _spin_rate(data, seconds, flags)
    bounds = row_bounds(seconds, step)
    knots = knots_around(data.source, seconds[bounds[:-1]], seconds[bounds[1:] - 1], step, time_s)
    record = _record(data, seconds, flags, timed, knots) if data.read_power else None
    receiver = record and Receiver(*(padded(np.where(np.isfinite(table), table, 1)) for table in record[:4]))
    track = track_on(knots, epoch, orbit, attitude)
    return Granule(
        instrument, corrections, track, receiver, order, data, flags, seconds, spin_rate, knots, bounds, record
    )


def _mark(flags: np.ndarray, flag: Flag, where: np.ndarray | None) -> None:
    if where is not None:
        flags[where] |= np.uint16(flag)


def _lacking(flags: np.ndarray, these: Flag) -> np.ndarray | None:
    """The pulses with none of these flags; None when that is all of them."""
    return flags & np.uint16(these) == 0 if np.bitwise_or.reduce(flags) & these else None


def _ephemeris(data: Level1A) -> Ephemeris:
    if data.ephemeris is None:
        raise InputError(data.source, "has no 'ephemeris_time' and 'position'; give an orbit file with --ephemeris")
    return data.ephemeris


def _time_base(data: Level1A) -> tuple[int, float, list[Piece]]:
    """The epoch, the step between knots, and the attitude. Knots fall on the attitude's samples where they can."""
    fixes = _ephemeris(data).time[usable_fixes(_ephemeris(data))]
    epoch = int(np.partition(fixes, len(fixes) // 2)[len(fixes) // 2])
    if data.attitude is None:
        return epoch, 1.0, []
    stamps = data.attitude.time[data.attitude.time != NAT]
    if stamps.size:
        epoch = int(stamps[np.abs(stamps - epoch).argmin()])
    pieces, times = attitude_pieces(data.attitude, epoch)
    return epoch, float(np.clip(np.median(np.diff(times)), 1 / 16, 1)), pieces


def _cover(
    data: Level1A, seconds: np.ndarray, flags: np.ndarray, epoch: int, attitude: list[Piece], time_s: float
) -> list[Piece]:
    """Flag the pulses that have no time, ephemeris or attitude, and return the orbit."""
    if data.time.min() == NAT:
        _mark(flags, Flag.BAD_TIME, data.time == NAT)
        if flags.all():
            raise InputError(data.source, "has no pulse with a valid time")
        seconds[data.time == NAT] = seconds[flags.argmin()]
    ephemeris = _ephemeris(data)
    orbit = orbit_arcs(ephemeris, epoch, (seconds.min() + time_s, seconds.max() + time_s))
    series = [(orbit, Flag.NO_EPHEMERIS, "ephemeris", ephemeris.source, ephemeris.time)]
    if data.attitude is not None:
        series.append((attitude, Flag.NO_ATTITUDE, "attitude", data.attitude.source, data.attitude.time))
    for pieces, flag, name, source, stamps in series:
        uncovered = outside(pieces, seconds, time_s)
        _mark(flags, flag, uncovered)
        if uncovered is not None and (uncovered | (data.time == NAT)).all():
            origin = "" if source == data.source else f" of {source}"
            raise InputError(
                data.source,
                f"the {name}{origin} ({_span(stamps)}) covers no pulse ({_span(data.time)}); "
                f"a gap of over {LONGEST_GAP:.0f} s in an ephemeris is never bridged",
            )
    return orbit


def _span(tai: np.ndarray) -> str:
    known = tai[tai != NAT]
    return " to ".join(iso(stamp) for stamp in to_utc(np.array([known.min(), known.max()]) // SECOND * SECOND))


def _in_order(
    data: Level1A, seconds: np.ndarray, flags: np.ndarray
) -> tuple[Level1A, np.ndarray, np.ndarray, np.ndarray | None]:
    """Sort a granule that is not chronological, and flag the time tags that break the order of one that is."""
    timed = _lacking(flags, Flag.BAD_TIME | Flag.NO_EPHEMERIS)
    index: Any = slice(None) if timed is None else np.flatnonzero(timed)
    time, order = seconds[index], None
    if (time[1:] > time[:-1]).all():
        return data, seconds, flags, None
    if not timing.is_chronological(time, data.beam[index]):
        order = np.argsort(seconds, kind="stable")
        columns = (
            "time",
            "beam",
            "antenna_azimuth",
            "pulse_type",
            "mode",
            "agc_gain",
            "doppler_command",
            "sigma0",
            "signal",
        )
        moved = {name: getattr(data, name)[order] for name in columns if getattr(data, name) is not None}
        reader = data.read_power and data.read_power(slice(None))[order].__getitem__
        data, seconds, flags = replace(data, read_power=reader, **moved), seconds[order], flags[order]
    index = np.flatnonzero(flags & np.uint16(Flag.BAD_TIME | Flag.NO_EPHEMERIS) == 0)
    _mark(
        flags, Flag.BAD_TIME, index[timing.out_of_order(seconds[index], data.beam[index], data.antenna_azimuth[index])]
    )
    return data, seconds, flags, order


def _spin_rate(data: Level1A, seconds: np.ndarray, flags: np.ndarray) -> np.ndarray:
    sound = _lacking(flags, Flag.BAD_TIME | Flag.NO_EPHEMERIS | Flag.BAD_AZIMUTH)
    index: Any = slice(None) if sound is None else np.flatnonzero(sound)
    found = timing.spin_rates(seconds[index], data.antenna_azimuth[index])
    if found is None:
        flags |= np.uint16(Flag.NO_SPIN_RATE)
        return np.zeros(len(flags))
    rates, wild = found
    _mark(flags, Flag.BAD_AZIMUTH, wild if sound is None else index[wild])
    return rates if sound is None else rates[np.maximum(np.cumsum(sound) - 1, 0)]


def _record(data: Level1A, seconds: np.ndarray, flags: np.ndarray, timed: np.ndarray | None, knots: Knots) -> Record:
    record = receiver_record(data, seconds, timed, knots.times)
    _mark(flags, Flag.BAD_SIGNAL, record.rejected)
    unknown = np.isnan(record.noise + record.calibration)
    if not unknown.any() or not (data.pulse_type == ECHO).any():
        return record
    lacking = [name for name in ("noise", "calibration") if np.isnan(getattr(record, name)).all()]
    if lacking:
        cause = f"has no usable {' or '.join(lacking)} pulses, so sigma0 cannot be found"
        if len(flags) > _FRAGMENT:
            raise InputError(data.source, f"{cause}; 'pulse_type' marks calibration pulses 1 and noise pulses 2")
        warn(data.source, f"{cause}; its pulses are located and flagged")
    nearby = np.convolve(unknown, np.ones(7), "same") > 0
    _mark(flags, Flag.NO_CALIBRATION, nearby[knots.of(seconds)[0]] & (data.pulse_type == ECHO))
    return record
