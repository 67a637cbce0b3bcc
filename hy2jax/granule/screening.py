"""From Level 1A to a `Granule`: the pulses screened and put in order, and the slow series put on knots."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from hy2jax.errors import InputError
from hy2jax.flags import Flag
from hy2jax.granule.knots import knots_around, track_on
from hy2jax.granule.marks import lacking, mark
from hy2jax.granule.navigation.orbit import LONGEST_GAP, orbit_arcs, usable_fixes
from hy2jax.granule.navigation.series import Piece, attitude_pieces, outside, seconds_since
from hy2jax.granule.plausible import bad_azimuths, check_attitude, check_clock, check_match, check_units
from hy2jax.granule.prepared import Granule
from hy2jax.granule.receiver.record import receiver_of, screened_record
from hy2jax.granule.receiver.signals import screened_signals
from hy2jax.granule.rows import row_bounds
from hy2jax.granule.scan import timing
from hy2jax.granule.scan.azimuths import wild_azimuths
from hy2jax.io.level1a import ECHO, NOISE, Ephemeris, Level1A, is_place
from hy2jax.io.timescales import NAT, SECOND, iso, to_utc
from hy2jax.model.corrections import Corrections
from hy2jax.model.geolocation import has_flight
from hy2jax.model.parameters import Instrument
from hy2jax.model.receiver import Receiver


def prepare_granule(data: Level1A, instrument: Instrument, corrections: Corrections, model: str) -> Granule:
    """Screen the pulses, and put the ephemeris, attitude and receiver record on knots.

    A located granule's scan is not judged here: it has no azimuths until `located.with_rays` gives it some.
    """
    check_match(data, instrument)
    check_units(data)
    if not data.is_located:
        check_clock(data)
    check_attitude(data, instrument)
    flags = np.zeros(len(data.time), np.uint16)
    if not len(flags):
        return _without_track(data, instrument, corrections, flags)
    time_s = float(corrections.time_s)
    epoch, step, attitude = _time_base(data)
    seconds = seconds_since(data.time, epoch)
    orbit = _cover(data, seconds, flags, epoch, attitude, time_s)
    data, seconds, flags, order = _in_order(data, seconds, flags)
    _flag_codes_and_azimuths(data, instrument, flags)
    timed = lacking(flags, Flag.BAD_TIME | Flag.NO_EPHEMERIS)
    if timed is not None:
        seconds = np.maximum.accumulate(np.where(timed, seconds, seconds[timed.argmax()]))
    bounds = row_bounds(seconds, step)
    knots = knots_around(data.source, seconds[bounds[:-1]], seconds[bounds[1:] - 1], step, time_s)
    with ThreadPoolExecutor(2) as aside:  # the receiver's part reads the file, so it stays in this thread
        on_knots, scan_flags = aside.submit(track_on, knots, epoch, orbit, attitude), flags.copy()
        scanned = aside.submit(
            _scan, data, seconds, scan_flags, instrument.radar is not None, has_flight(instrument, model)
        )
        data = _screened_measurements(data, instrument, corrections, flags)
        record = screened_record(data, seconds, flags, timed, knots) if data.read_power else None
    track, spin_rate, receiver = on_knots.result(), scanned.result(), record and receiver_of(record)
    flags |= scan_flags
    return Granule(
        instrument, corrections, track, receiver, order, data, flags, seconds, spin_rate, knots, bounds, record
    )


def prepare_places(data: Level1A, instrument: Instrument) -> Granule:
    """Screen a located granule that lacks the times or the orbit for rays. The model cannot run on the result."""
    check_match(data, instrument)
    check_units(data)
    if not data.has_beam and instrument.beam_count > 1:
        raise InputError(data.source, "has no 'beam', and no rays to tell it by; a mapping's 'beam.incidence_deg' can")
    flags = np.zeros(len(data.time), np.uint16)
    if len(flags):
        _flag_codes_and_azimuths(data, instrument, flags)
        data = _screened_measurements(data, instrument, Corrections(), flags)
    return _without_track(data, instrument, Corrections(), flags)


def _without_track(data: Level1A, instrument: Instrument, corrections: Corrections, flags: np.ndarray) -> Granule:
    """A granule with a stand-in for its track, and no rows for the model to run on."""
    knots = knots_around(data.source, np.zeros(1), np.zeros(1), 1.0, 0.0)
    receiver = Receiver(*np.ones((4, 1))) if data.read_power else None
    zeros, track = np.zeros(len(flags)), track_on(knots, 0, [], [])
    return Granule(instrument, corrections, track, receiver, None, data, flags, zeros, zeros, knots, np.zeros(1, int))


def _flag_codes_and_azimuths(data: Level1A, instrument: Instrument, flags: np.ndarray) -> None:
    """Flag each pulse by its own type, beam, and azimuth or place."""
    mark(flags, Flag.NOT_AN_ECHO, data.pulse_type != ECHO)
    mark(flags, Flag.BAD_BEAM, (data.beam < 0) | (data.beam >= instrument.beam_count))
    mark(flags, Flag.BAD_AZIMUTH, ~is_place(*data.places) if data.is_located else bad_azimuths(data.antenna_azimuth))
    mark(flags, Flag.BAD_SIGNAL, (data.pulse_type < 0) | (data.pulse_type > NOISE))


def _screened_measurements(
    data: Level1A, instrument: Instrument, corrections: Corrections, flags: np.ndarray
) -> Level1A:
    """Flag the echoes whose measurement or Doppler command is bad, and return `data` with NaN for those values."""
    data = screened_signals(data, instrument, corrections)
    for values in (data.doppler_command, data.signal if data.sigma0 is None else data.sigma0):
        mark(flags, Flag.BAD_SIGNAL, None if values is None else ~np.isfinite(values) & (data.pulse_type == ECHO))
    return data


def _ephemeris(data: Level1A) -> Ephemeris:
    if data.ephemeris is None:
        raise InputError(data.source, "has no 'ephemeris_time' and 'position'; give an orbit file with --ephemeris")
    return data.ephemeris


def _time_base(data: Level1A) -> tuple[int, float, list[Piece]]:
    """Choose the granule's epoch and the step between knots, so that knots fall on the attitude's samples.

    Returns:
        The epoch in TAI nanoseconds, the step in seconds, and the attitude as a function of seconds since the epoch.
    """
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
        mark(flags, Flag.BAD_TIME, data.time == NAT)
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
        if data.is_located and time_s and (nominal := outside(pieces, seconds, 0.0)) is not None:  # for its rays
            uncovered = nominal if uncovered is None else uncovered | nominal
        mark(flags, flag, uncovered)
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
    """Sort a granule that is stored in another order, whole or in parts, and flag the time tags that break it.

    A located granule's pulses may come in any order and share their times, so they are only sorted.

    Returns:
        The first three arguments in time order, and each pulse's place in the file; that is None if nothing moved.
    """
    timed = lacking(flags, Flag.BAD_TIME | Flag.NO_EPHEMERIS)
    index: Any = slice(None) if timed is None else np.flatnonzero(timed)
    time = seconds[index]
    if (time[1:] >= time[:-1] if data.is_located else time[1:] > time[:-1]).all():
        return data, seconds, flags, None
    if data.is_located:
        return _sorted(data, seconds, flags)
    index = np.arange(len(seconds))[index]
    if timing.is_chronological(time, data.beam[index]):
        astray = timing.out_of_order(time, data.beam[index], data.antenna_azimuth[index])
        misplaced = timing.in_misplaced_parts(time, astray)
        mark(flags, Flag.BAD_TIME, index[astray & ~misplaced])
        if not misplaced.any():
            return data, seconds, flags, None
    data, seconds, flags, order = _sorted(data, seconds, flags)
    index = np.flatnonzero(flags & np.uint16(Flag.BAD_TIME | Flag.NO_EPHEMERIS) == 0)
    mark(
        flags, Flag.BAD_TIME, index[timing.out_of_order(seconds[index], data.beam[index], data.antenna_azimuth[index])]
    )
    return data, seconds, flags, order


def _sorted(
    data: Level1A, seconds: np.ndarray, flags: np.ndarray
) -> tuple[Level1A, np.ndarray, np.ndarray, np.ndarray]:
    order = np.argsort(seconds, kind="stable")
    moved = {name: values[order] for name, values in vars(data).items() if isinstance(values, np.ndarray)}
    reader = data.read_power and data.read_power(slice(None))[order].__getitem__
    return replace(data, read_power=reader, **moved), seconds[order], flags[order], order  # type: ignore[arg-type]


def _scan(data: Level1A, seconds: np.ndarray, flags: np.ndarray, is_radar: bool, needs_rate: bool) -> np.ndarray:
    """Flag the azimuths that are out of step with the scan, and return each pulse's spin rate; zero if passive.

    A radar gets its rate under either model, since `prepare`'s pulses may go to both. Only a need of it flags any.
    """
    if data.is_located:
        return np.broadcast_to(0.0, len(flags))
    found, left_out = _sound_steps(data, seconds, flags, is_radar)
    if found is None:
        flags |= np.uint16(Flag.NO_SPIN_RATE if needs_rate else 0)
        return np.broadcast_to(0.0, len(flags))
    before = left_out - np.arange(len(left_out))  # the number of sound pulses before each of the others
    rates, wild = found
    mark(flags, Flag.BAD_AZIMUTH, wild + np.searchsorted(before, wild, side="right") if needs_rate else None)
    return np.insert(rates, before, rates[np.maximum(before - 1, 0)]) if left_out.size else rates


def _sound_steps(
    data: Level1A, seconds: np.ndarray, flags: np.ndarray, needs_rate: bool
) -> tuple[tuple[np.ndarray, np.ndarray] | None, np.ndarray]:
    """Flag the wild azimuths, and find the spin rate from the pulses whose time and azimuth are then sound.

    Returns:
        What `timing.spin_rates` gives for those pulses, or None if no rate is needed; and the indices of all others.
    """
    unsound = Flag.BAD_TIME | Flag.NO_EPHEMERIS | Flag.BAD_AZIMUTH
    sound = lacking(flags, unsound)
    time, azimuth = (values if sound is None else values[sound] for values in (seconds, data.antenna_azimuth))
    scan = timing.scan_of(time, azimuth)
    if (wild := wild_azimuths(time, azimuth, scan)).size:
        mark(flags, Flag.BAD_AZIMUTH, wild if sound is None else np.flatnonzero(sound)[wild])
        del time, azimuth  # a long granule has no room for two copies
        sound = flags & np.uint16(unsound) == 0
        time, azimuth = seconds[sound], data.antenna_azimuth[sound]
        scan = timing.scan_of(time, azimuth)
    found = timing.spin_rates(time, azimuth, scan) if needs_rate else None
    return found, np.zeros(0, int) if sound is None else np.flatnonzero(~sound)
