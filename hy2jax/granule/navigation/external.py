"""An orbit or attitude from outside, in place of the granule's own."""

from dataclasses import replace

import numpy as np

from hy2jax.errors import warn
from hy2jax.granule.navigation.orbit import fitted_orbit, states_at
from hy2jax.io.arrays import netcdf
from hy2jax.io.atomic import PathLike
from hy2jax.io.config.instrument import built_in_name
from hy2jax.io.level1a import Ephemeris, Level1A
from hy2jax.io.orbits.published import PublishedOrbit
from hy2jax.io.timescales import NAT, SECOND, check_leap_seconds
from hy2jax.model.parameters import Instrument

_LOOKED_AT = 10_000  # pulses
_MARGIN = 300  # s of orbit kept either side of the pulses, at least


def with_navigation(
    data: Level1A, instrument: Instrument, ephemeris: PathLike | None, attitude: PathLike | None, time_scale: str | None
) -> Level1A:
    """The granule with the orbit and attitude of these files, each checked against its own and against the platform."""
    times = data.time[:: len(data.time) // _LOOKED_AT + 1]
    times = np.sort(times[times != NAT])
    moments = times[(np.linspace(0.02, 0.98, 49) * len(times)).astype(int)] if times.size else times  # no stray stamp
    if moments.size:
        check_leap_seconds(data.source, int(moments[len(moments) // 2]))
    if ephemeris is None and attitude is None:
        return data
    from hy2jax.granule.navigation.crosscheck import best_reading, check_attitude, check_orbit
    from hy2jax.io.orbits.attitude import read_attitude
    from hy2jax.io.orbits.ephemeris import read_ephemeris

    platform = built_in_name(netcdf.attribute(data.attrs, "platform") or instrument.name)
    if ephemeris is not None:
        orbit = read_ephemeris(ephemeris, data.time, platform or instrument.name, time_scale)
        if moments.size:
            orbit = best_reading(orbit, data.ephemeris, moments)
            check_orbit(orbit, data.ephemeris, platform, moments)
        if isinstance(orbit, PublishedOrbit) and orbit.caveat:
            warn(orbit.source, orbit.caveat)
        data = replace(data, ephemeris=_resampled(orbit, data.time))
    if attitude is not None:
        angles = read_attitude(attitude, instrument.rotation_order, time_scale)
        if moments.size:
            check_attitude(angles, data.attitude, platform, moments)
        data = replace(data, attitude=angles)
    return data


def _resampled(orbit: Ephemeris, pulse_times: np.ndarray) -> Ephemeris:
    """The orbit with a fix every second near the pulses, if it has segments; otherwise unchanged.

    Level 1A cannot store segments, and such dense fixes keep their burns and spans sharp.
    """
    if not isinstance(orbit, PublishedOrbit) or not orbit.segments:
        return orbit
    epoch, last = int(orbit.time.min()) // SECOND * SECOND, orbit.time.max()
    near = pulse_times[(pulse_times > epoch - _MARGIN * SECOND) & (pulse_times < last + _MARGIN * SECOND)]
    if not near.size:
        return orbit
    blocks = np.unique(np.unique((near - epoch) // (_MARGIN * SECOND))[:, None] + [-1, 0, 1])
    seconds = (blocks[:, None] * _MARGIN + np.arange(_MARGIN)).ravel()
    state = states_at(fitted_orbit(orbit, epoch, (seconds[0], seconds[-1])).pieces, seconds.astype(float))
    if (known := np.isfinite(state[:, 0])).sum() < 2:
        return orbit
    return replace(orbit, time=epoch + seconds[known] * SECOND, position=state[known, :3], velocity=state[known, 3:])
