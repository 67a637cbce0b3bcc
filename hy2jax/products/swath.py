"""JPL's swath grid: rows along the orbit and cells across it, and the orbit elements that lay it on the Earth.

Angles are in radians, times in seconds from any epoch, and latitudes geocentric unless they are called geodetic.
"""

from typing import NamedTuple

import erfa
import numpy as np

from hy2jax.errors import InputError
from hy2jax.io.outputs.cells import CELL_WIDTH, CELLS, ROWS
from hy2jax.model.ellipsoid import EARTH_RATE, ECCENTRICITY_SQUARED, EQUATORIAL_RADIUS, GM, J2

TURN = 2 * np.pi
SOUTHERNMOST = -np.pi / 2  # the argument of latitude at which an orbit's rows start
_STEPS = 6  # each shrinks the error in u by the factor q, about 0.07
_SEED_S = 600.0  # of track, for a first estimate of an orbit
_SHORTEST_S = 0.25  # below which the rounding of the points hides the track's direction
_OFF_PLANE = 25e3 / EQUATORIAL_RADIUS  # the most by which a track may leave its orbit
_OFF_PACE = 0.1  # and by which it may run ahead or behind
_SAME_PLANE = np.radians(5)
_PERIODS_S = (4_800, 9_000)
_TOO_SHORT = "its sub-satellite track is too short to give the orbit"
_NO_ORBIT = "the sub-satellite track is not that of one spacecraft in a low, near-circular orbit"


class Revolution(NamedTuple):
    """One revolution, from its southernmost point to the next."""

    inclination: float
    node_longitude: float  # of the ascending node, at the crossing
    node_time: float
    period: float  # from node to node
    earth_turns: float  # q: how far the Earth turns under the orbit's plane in one period

    @property
    def start(self) -> float:
        return self.node_time - self.period / 4

    @property
    def stop(self) -> float:
        return self.start + self.period

    def mean_argument(self, time: np.ndarray) -> np.ndarray:
        """The spacecraft's argument of latitude, if the orbit were circular."""
        return (time - self.node_time) * (TURN / self.period)

    def later(self, orbits: int) -> "Revolution":
        """The same elements, so many revolutions on."""
        return self._replace(
            node_longitude=self.node_longitude - orbits * TURN * self.earth_turns,
            node_time=self.node_time + orbits * self.period,
        )

    def heading(self, argument: np.ndarray) -> np.ndarray:
        """The direction of the ground track, clockwise from north."""
        sine, cosine = np.sin(self.inclination), np.cos(self.inclination)
        east = cosine - self.earth_turns * (1 - (sine * np.sin(argument)) ** 2)
        return np.arctan2(east, sine * np.cos(argument)) % TURN


class GroundTrack(NamedTuple):
    """Sub-satellite points, in order of time."""

    time: np.ndarray
    geodetic_latitude: np.ndarray
    longitude: np.ndarray

    def between(self, start: float, stop: float) -> "GroundTrack":
        chosen = slice(np.searchsorted(self.time, start), np.searchsorted(self.time, stop, side="right"))
        return GroundTrack(*(values[chosen] for values in self))

    def latitude(self, period: float) -> np.ndarray:
        """That of the spacecraft itself, at the height that its period implies."""
        return geocentric(self.geodetic_latitude, _semi_major_axis(period) - EQUATORIAL_RADIUS)


def geocentric(geodetic_latitude: np.ndarray, height: float = 0.0) -> np.ndarray:
    flattened = 1 - ECCENTRICITY_SQUARED * EQUATORIAL_RADIUS / (EQUATORIAL_RADIUS + height)
    return np.arctan(flattened * np.tan(geodetic_latitude))


def along_and_across(
    orbit: Revolution, latitude: np.ndarray, longitude: np.ndarray, spacecraft: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A point's argument of latitude u, in the turn nearest the `spacecraft`'s, and its angle left of the orbit."""
    sin_i, cos_i = np.sin(orbit.inclination), np.cos(orbit.inclination)
    sin_lat, cos_lat = np.sin(latitude), np.cos(latitude)
    from_node, raised, along = longitude - orbit.node_longitude, sin_lat * sin_i, spacecraft
    for _ in range(_STEPS):
        turned = from_node + orbit.earth_turns * along
        east = cos_lat * np.sin(turned)
        along = np.arctan2(east * cos_i + raised, cos_lat * np.cos(turned))
        along += TURN * np.rint((spacecraft - along) / TURN)
    return along, np.arcsin(np.clip(sin_lat * cos_i - east * sin_i, -1, 1))


def row_of(along: np.ndarray) -> np.ndarray:
    return np.floor((along - SOUTHERNMOST) * (ROWS / TURN)).astype(int)


def cell_of(across: np.ndarray) -> np.ndarray:
    return np.floor(CELLS / 2 - across * (EQUATORIAL_RADIUS / CELL_WIDTH)).astype(int)


def spacecraft_argument(orbit: Revolution, track: GroundTrack, time: np.ndarray) -> np.ndarray:
    """The spacecraft's own u at these times."""
    mean = orbit.mean_argument(track.time)
    along, _ = along_and_across(orbit, track.latitude(orbit.period), track.longitude, mean)
    return orbit.mean_argument(time) + np.interp(time, track.time, along - mean)


def passing_time(orbit: Revolution, track: GroundTrack, argument: np.ndarray) -> np.ndarray:
    """When the spacecraft's own u is `argument`: the inverse of `spacecraft_argument`."""
    time = orbit.node_time + argument * (orbit.period / TURN)
    return time - (spacecraft_argument(orbit, track, time) - argument) * (orbit.period / TURN)


def orbits_of(source: str, track: GroundTrack) -> dict[int, Revolution]:
    """Each revolution that the track touches, numbered from 0; those in a gap keep their numbers.

    A lone stretch that is too short to give its revolution is passed over.
    """
    orbits: dict[int, Revolution] = {}
    number = at = 0
    while at < len(track.time):
        time = track.time[at]
        if np.ptp((seed := track.between(time - _SEED_S, time + _SEED_S)).time) < _SHORTEST_S:
            at += 1
            continue
        rough = _fitted(source, seed, time)
        orbit = _fitted(source, track.between(rough.start - _SEED_S, rough.stop + _SEED_S), rough.node_time)
        if orbits:
            if abs(orbit.inclination - orbits[0].inclination) > _SAME_PLANE:
                tilts = " and ".join(f"{np.degrees(own.inclination):.0f}" for own in (orbits[0], orbit))
                raise InputError(source, f"joins the pulses of two satellites, in orbits inclined at {tilts} degrees")
            elapsed = orbits[number].node_time - orbits[0].node_time
            period = elapsed / number if number else orbit.period
            number += round((orbit.node_time - orbits[number].node_time) / period)
        orbits.setdefault(number, orbit)
        at = max(at + 1, int(np.searchsorted(track.time, orbit.stop)))
    if not orbits:
        raise InputError(source, _TOO_SHORT)
    return orbits


def _semi_major_axis(period: float) -> float:
    return (GM * (period / TURN) ** 2) ** (1 / 3)


def _fitted(source: str, track: GroundTrack, moment: float) -> Revolution:
    """The revolution that holds `moment`. Seen from its slowly turning plane, the track is a great circle."""
    if not track.time.size or np.ptp(track.time) < _SHORTEST_S:
        raise InputError(source, _TOO_SHORT)
    time = track.time - moment
    period, earth_rate, close = 6000.0, EARTH_RATE, np.diff(time) <= 2 * _SEED_S
    for _ in range(3):
        latitude, longitude = track.latitude(period), track.longitude + earth_rate * time
        points = erfa.s2c(longitude, latitude).T
        pole = np.linalg.eigh(points @ points.T)[1][:, 0]
        pole *= np.copysign(1, pole @ np.cross(points[:, :-1].T, points[:, 1:].T)[close].sum(axis=0))
        node = np.arctan2(pole[0], -pole[1])
        towards_node = np.array([np.cos(node), np.sin(node), 0])
        argument = np.arctan2(np.cross(pole, towards_node) @ points, towards_node @ points)
        expected = argument[np.abs(time).argmin()] + (time - time[np.abs(time).argmin()]) * (TURN / period)
        argument += TURN * np.rint((expected - argument) / TURN)
        terms = [np.ones_like(time), time]
        if np.ptp(argument) > np.pi and len(time) > 50:  # enough to tell the eccentricity from the mean motion
            terms += [np.sin(argument), np.cos(argument)]
        at_moment, rate = np.linalg.lstsq(np.transpose(terms), argument)[0][:2]
        if not TURN / _PERIODS_S[1] < rate < TURN / _PERIODS_S[0]:
            raise InputError(source, _NO_ORBIT)
        period = TURN / rate
        regression = 1.5 * J2 * (EQUATORIAL_RADIUS / _semi_major_axis(period)) ** 2 * rate * pole[2]
        earth_rate = EARTH_RATE + regression
    if np.abs(pole @ points).max() > _OFF_PLANE or np.abs(argument - at_moment - rate * time).max() > _OFF_PACE:
        raise InputError(source, _NO_ORBIT)
    argument -= TURN * np.floor((at_moment - SOUTHERNMOST) / TURN)
    nearest = np.abs(argument).argmin()
    crossing = time[nearest] - argument[nearest] / rate
    return Revolution(np.arccos(pole[2]), node - earth_rate * crossing, moment + crossing, period, earth_rate / rate)
