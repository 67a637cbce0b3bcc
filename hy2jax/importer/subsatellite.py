"""An orbit from a sub-satellite track with no height: the height follows from the incidence at the file's places."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_lsq_spline

from hy2jax.errors import InputError, warn
from hy2jax.granule.navigation.orbit import LONGEST_GAP
from hy2jax.granule.navigation.series import gap_limit, seconds_since, split
from hy2jax.io.level1a import REFERENCE, REFERENCE_ANGLES, SERVICEABLE_S, is_place
from hy2jax.io.orbits.ephemeris import geodetic_to_earth_fixed
from hy2jax.io.timescales import NAT, SECOND

_TRACK_PIECE_S, _HEIGHT_PIECE_S = 300.0, 600.0  # over which a quintic follows a low orbit to metres
_LONGEST_REACH_S = 10.0  # past the ends of the track
_FEWEST = 6  # points of the track, or pulses, in an arc
_LOOKED_AT = 10_000  # pulses in an arc
_SIDEWAYS = 0.25  # the least sine of the angle between a look and the track, for its azimuth to tell the time
_FLATTEST, _STEEPEST = 85.0, 3.0  # degrees of incidence that tell a height
_LOWEST = 100e3  # m
_DOUBTFUL_SCATTER = 0.05  # of the height


class GroundTrack(NamedTuple):
    """TAI nanoseconds, and the geodetic latitude and longitude below the spacecraft in degrees."""

    time: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray


class _Looks(NamedTuple):
    """Some pulses: their given times, places and the directions there as (pulse, 3), and incidences in radians."""

    seconds: np.ndarray
    point: np.ndarray
    up: np.ndarray
    incidence: np.ndarray
    side: np.ndarray | None  # level, and at right angles to the look; None if the given times are good enough


def orbit_over(
    source: str, track: GroundTrack, pulses: dict[str, np.ndarray], accuracy_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth fixes, one a second, above a track that may be rounded and have gaps and wild points.

    Args:
        source: What messages call the file.
        track: The sub-satellite points. Each arc is continued by a step and a half, to cover the last frame.
        pulses: Level 1A's `time` and `reference_` variables.
        accuracy_s: Of the pulses' times.

    Returns:
        The fixes' times in TAI nanoseconds, and their Earth-fixed positions.
    """
    by_azimuth = accuracy_s > 0 and REFERENCE_ANGLES[1] in pulses
    if accuracy_s > SERVICEABLE_S and not by_azimuth:
        raise InputError(
            source, f"with times good only to {accuracy_s:g} s, the height needs 'geolocation.azimuth' too"
        )
    known = np.flatnonzero((track.time != NAT) & is_place(track.latitude, track.longitude))
    known = known[np.unique(track.time[known], return_index=True)[1]]
    if len(known) < _FEWEST:
        raise InputError(source, f"has {len(known)} usable sub-satellite point(s); an orbit needs {_FEWEST}")
    epoch = int(track.time[known[len(known) // 2]])
    seconds = seconds_since(track.time[known], epoch)
    ground = np.hstack(point_and_up(track.latitude[known], track.longitude[known]))
    step, times, positions = float(np.median(np.diff(seconds))), [], []
    reach = min(1.5 * step, _LONGEST_REACH_S)
    for arc in split(seconds, min(gap_limit(step), LONGEST_GAP)):
        if arc.stop - arc.start < _FEWEST:
            continue
        below = _smoothed(seconds[arc], ground[arc], _TRACK_PIECE_S)
        span = seconds[arc.start] - reach, seconds[arc.stop - 1] + reach
        if height := _height(source, below, _looks(pulses, epoch, span, by_azimuth), span):
            grid = np.linspace(*span, int(span[1] - span[0]) + 2)
            times.append(epoch + np.rint(grid * SECOND).astype(np.int64))
            positions.append(_above(below(grid), height(grid)))
    if not times:
        raise InputError(
            source,
            "no height above its sub-satellite track gives the incidence at its places; check the times, and that "
            "the track and the places are of one satellite",
        )
    return np.concatenate(times), np.concatenate(positions)


def point_and_up(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points on the ellipsoid, and its normals there."""
    point, higher = (geodetic_to_earth_fixed(latitude, longitude, np.full(len(latitude), at)) for at in (0.0, 1e6))
    return point, (higher - point) / 1e6


def level_axes(up: np.ndarray, longitude: np.ndarray, azimuth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level unit vectors along each look and to its right, at places with these normals. Angles are in degrees."""
    turn, azimuth = np.radians(longitude, dtype=float), np.radians(azimuth, dtype=float)[:, None]
    east = np.column_stack([-np.sin(turn), np.cos(turn), 0 * turn])
    north = np.cross(up, east)
    return east * np.sin(azimuth) + north * np.cos(azimuth), east * np.cos(azimuth) - north * np.sin(azimuth)


def _above(ground: np.ndarray, height: np.ndarray) -> np.ndarray:
    """From points and normals side by side."""
    return ground[:, :3] + ground[:, 3:] * height[:, None]


def _looks(pulses: dict[str, np.ndarray], epoch: int, span: tuple[float, float], by_azimuth: bool) -> _Looks:
    """A fair sample of the pulses within a span of time that have a place and an incidence."""
    time, latitude, longitude, incidence = (pulses[name] for name in ("time", *REFERENCE, REFERENCE_ANGLES[0]))
    first, last = (epoch + int(end * SECOND) for end in span)
    sound = (time >= first) & (time <= last) & (incidence > _STEEPEST) & (incidence < _FLATTEST)
    index = np.flatnonzero(sound & is_place(latitude, longitude))
    index = np.random.default_rng(0).choice(index, min(len(index), _LOOKED_AT), replace=False)
    point, up = point_and_up(latitude[index], longitude[index])
    side = level_axes(up, longitude[index], pulses[REFERENCE_ANGLES[1]][index])[1] if by_azimuth else None
    return _Looks(seconds_since(time[index], epoch), point, up, np.radians(incidence[index], dtype=float), side)


def _height(
    source: str, below: BSpline, looks: _Looks, span: tuple[float, float]
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The spacecraft's height as a smooth function of time; None if too few pulses tell it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        seconds = looks.seconds if looks.side is None else _times_by_azimuth(below, looks, looks.side, span)
        heights = _heights(below(seconds), looks)
    told = np.flatnonzero((heights > _LOWEST) & (heights < 5e7))
    told = told[np.argsort(seconds[told])]
    if len(np.unique(seconds[told])) < _FEWEST or len(told) < 0.1 * len(seconds):
        return None
    height = _smoothed(seconds[told], heights[told], _HEIGHT_PIECE_S)
    if (scatter := np.median(np.abs(heights[told] / height(seconds[told]) - 1))) > _DOUBTFUL_SCATTER:
        warn(source, f"the heights that its incidences give scatter by {scatter:.0%}; check the times and the track")
    first, last = seconds[told[[0, -1]]]

    def continued(time: np.ndarray) -> np.ndarray:
        inside = np.clip(time, first, last)
        return height(inside) + height(inside, 1) * (time - inside)

    return continued


def _heights(ground: np.ndarray, looks: _Looks) -> np.ndarray:
    """The h at which `(apart + h normal) · up = |apart + h normal| cos(incidence)`, a quadratic."""
    apart, normal, square = ground[:, :3] - looks.point, ground[:, 3:], np.cos(looks.incidence) ** 2
    rise, tilt = dot(apart, looks.up), dot(normal, looks.up)
    a, half_b = tilt**2 - square, rise * tilt - square * dot(apart, normal)
    c = rise**2 - square * dot(apart, apart)
    return np.where(tilt > np.cos(looks.incidence), (np.sqrt(half_b**2 - a * c) - half_b) / a, np.nan)


def _times_by_azimuth(below: BSpline, looks: _Looks, side: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """When the spacecraft crosses each look's vertical plane, by Newton's method; NaN for looks along the track."""
    seconds, height = looks.seconds, np.zeros(len(side))
    for _ in range(6):
        velocity = _above(below(seconds, 1), height)
        step = -dot(_above(below(seconds), height) - looks.point, side) / dot(velocity, side)
        seconds = np.clip(seconds + step, *span)
        height = np.nan_to_num(_heights(below(seconds), looks)).clip(0, 5e7)
    sideways = np.abs(dot(velocity, side)) > _SIDEWAYS * np.linalg.norm(velocity, axis=1)
    return np.where(sideways & (np.abs(step) < 0.1), seconds, np.nan)


def _smoothed(seconds: np.ndarray, values: np.ndarray, piece_s: float) -> BSpline:
    """A least-squares spline, with pieces about this long, through all but the wild values. Times are in order."""
    kept = np.ones(len(seconds), bool)
    for _ in range(6):
        distinct = np.unique(seconds[kept])
        length = (distinct[-1] - distinct[0]) / piece_s
        degree = min(int(np.clip(2 + 4 * length, 2, 5)), len(distinct) - 1)
        pieces = int(np.clip(np.ceil(length), 1, max(len(distinct) // _FEWEST, 1)))
        knots = np.pad(distinct[np.linspace(0, len(distinct) - 1, pieces + 1).astype(int)], degree, mode="edge")
        spline = make_lsq_spline(seconds[kept], values[kept], knots, degree)
        misfit = np.linalg.norm((values - spline(seconds)).reshape(len(seconds), -1), axis=1)
        close = misfit <= 5 * np.median(misfit) + 1
        if (close == kept).all() or len(np.unique(seconds[close])) < 3:
            break
        kept = close
    return spline


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The scalar products of two arrays' rows."""
    return np.einsum("nk,nk->n", first, second)
