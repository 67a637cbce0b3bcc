"""The pulses that a budget draws from: a fixed number for each beam, from a granule or round a circular orbit.

Each carries the spacecraft's own state, so the program needs no track, and is the same for every granule.
"""

from typing import NamedTuple

import jax
import numpy as np

from hy2jax.analysis.budget.agc import Agc, agc_of
from hy2jax.analysis.thinning import spread_evenly
from hy2jax.errors import InputError
from hy2jax.granule.knots import MARGIN
from hy2jax.granule.prepared import Granule
from hy2jax.model.ellipsoid import EQUATORIAL_RADIUS
from hy2jax.model.flight import circular_state
from hy2jax.model.geolocation import Pulse
from hy2jax.model.history import history_at
from hy2jax.model.numerics.fastmath import Value, horner
from hy2jax.model.parameters import Instrument
from hy2jax.model.vector import Vector
from hy2jax.simulator.flight import elements_for

PER_BEAM = 16_384
_ALTITUDES_KM = (100.0, 50_000.0)
_FASTEST_SPIN = 3600.0  # deg/s
_GOLDEN = (5**0.5 - 1) / 2


class State(NamedTuple):
    """The spacecraft at a pulse's time tag: the arguments of `falling_track`."""

    position: Vector
    velocity: Vector
    attitude: Vector
    attitude_rate: Vector
    day: Value


class Sample(NamedTuple):
    """One pulse with all that is known of it; or many, as (beam, pulse)."""

    pulse: Pulse  # with no knot, offset or beam until it is drawn
    state: State  # as corrected by `time_s` and the attitude history
    uncorrected: State | None = None  # what the producer of a radar's measured sigma0 believed
    agc: Agc | None = None
    history_deg: Vector | None = None  # the standard deviations of a fitted attitude history


def chosen_pulses(granule: Granule) -> np.ndarray:
    """Return (beam, `PER_BEAM`) indices of usable pulses, spread evenly over the scan and over time.

    A short granule's are repeated. A beam that has none gets another beam's, which `granule_sample` marks not valid.
    """
    data, usable = granule.level1a, granule.usable
    if data.agc_gain is not None:
        usable = usable & np.isfinite(data.agc_gain)
    if not usable.any():
        raise InputError(granule.source, "has no usable pulse")
    chosen = np.full((granule.instrument.beam_count, PER_BEAM), usable.argmax())
    for beam, row in enumerate(chosen):
        if (own := np.flatnonzero(usable & (data.beam == beam))).size:
            row[:] = own[spread_evenly(data.antenna_azimuth[own], PER_BEAM)]
    return chosen


def granule_sample(granule: Granule, index: np.ndarray, clock_error_s: float) -> Sample:
    """Return the pulses at these (beam, pulse) indices. Attitude rates are means over `clock_error_s` either way."""
    pulse, corrections, data = granule.pulses(index), granule.corrections, granule.level1a
    span = float(np.clip(clock_error_s, 1e-3, MARGIN - 1))
    state = _state_of(granule, pulse, float(corrections.time_s), span)
    if corrections.attitude_history is not None:
        angles = np.radians(history_at(corrections.attitude_history, *granule.attitude_clock(index), np))
        state = state._replace(attitude=state.attitude + Vector(*np.moveaxis(angles, -1, 0)))
    uncorrected = None if data.sigma0 is None or not granule.instrument.radar else _state_of(granule, pulse, 0.0, span)
    is_own = pulse.beam == np.arange(len(index))[:, None]
    return Sample(
        pulse._replace(knot=None, offset=None, beam=None, valid=is_own),
        state,
        uncorrected,
        agc_of(granule, index, pulse.knot),
    )


def _state_of(granule: Granule, pulse: Pulse, time_s: float, span_s: float) -> State:
    """The granule's track `time_s` after these pulses' tags."""
    track = granule.track

    def at(seconds: float, columns: slice) -> np.ndarray:
        whole, fraction = np.divmod((pulse.offset + seconds) / granule.knots.step, 1)
        cubics = track.state[:, :, columns].take(pulse.knot + whole.astype(int), axis=0, mode="clip")
        return np.moveaxis(np.asarray(horner(np.moveaxis(cubics, -2, 0), fraction[..., None])), -1, 0)

    values = at(time_s, slice(None))
    turned = at(time_s + span_s, slice(6, 9)) - at(time_s - span_s, slice(6, 9))
    rate = ((turned + np.pi) % (2 * np.pi) - np.pi) / (2 * span_s)
    position, velocity, attitude = (Vector(*part) for part in np.split(values, 3))
    return State(position, velocity, attitude, Vector(*rate), track.day[pulse.knot] + pulse.offset / 86_400)


def checked_orbit(instrument: Instrument, orbit: tuple[float, float] | None) -> tuple[float, float]:
    """Return an altitude in km and an inclination in degrees: those given, or those that `simulate` would fly."""
    if orbit is None:
        elements = elements_for(instrument, None)
        return elements.a * elements.radiusearthkm - EQUATORIAL_RADIUS / 1e3, float(np.degrees(elements.inclo))
    try:
        altitude_km, inclination_deg = np.asarray(orbit, float).tolist()
    except (TypeError, ValueError) as error:
        raise InputError("orbit", f"must be an altitude in km and an inclination in degrees, not {orbit!r}") from error
    low, high = _ALTITUDES_KM
    if not low <= altitude_km <= high:
        raise InputError("orbit", f"the altitude must be from {low:.0f} to {high:,.0f} km, not {altitude_km:g}")
    if not 0 <= inclination_deg <= 180:
        raise InputError("orbit", f"the inclination must be from 0 to 180 degrees, not {inclination_deg:g}")
    return altitude_km, inclination_deg


def orbit_sample(beam_count: int, orbit: tuple[float, float], spin_deg_per_s: float) -> Sample:
    """Return pulses that are spread evenly round the scan and round a `checked_orbit`, with no attitude."""
    if not abs(spin_deg_per_s) <= _FASTEST_SPIN:
        raise InputError("spin", f"must be within {_FASTEST_SPIN:,.0f} deg/s either way, not {spin_deg_per_s:g}")
    number = np.arange(PER_BEAM) + 0.5
    flying = circular_state(orbit[0] * 1e3, np.radians(orbit[1]), 2 * np.pi * _GOLDEN * number, np)
    still = Vector(0.0, 0.0, 0.0)
    pulse = Pulse(
        knot=None, offset=None, beam=None, azimuth=2 * np.pi * number / PER_BEAM, spin_rate=-np.radians(spin_deg_per_s)
    )
    sample = Sample(pulse, State(*flying, still, still, None))
    return jax.tree.map(lambda values: np.broadcast_to(values, (beam_count, PER_BEAM)), sample)
