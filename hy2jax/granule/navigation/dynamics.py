"""How a satellite moves, as a judge of whether fixes can be right."""

from typing import NamedTuple

import numpy as np

from hy2jax.granule.navigation.series import Piece
from hy2jax.model.ellipsoid import EARTH_RATE, EQUATORIAL_RADIUS, GM, J2

SPIN = np.array([0, 0, EARTH_RATE])
BASELINE = 60.0  # s between the fixes that give an acceleration
FEW = 16  # fixes, too few to show their own noise or a good velocity
_JUMP = 1000.0  # m
_LONGEST_COAST = 2000.0  # s


class Arc(NamedTuple):
    """An unbroken stretch of orbit, its fixes' count and noise, and what is impossible about it, if anything."""

    piece: Piece
    fixes: int
    noise: float
    fault: str
    contradicted: bool  # by its own velocities
    unjudged: bool  # some fix is off, and they are too few to show which

    @property
    def duration(self) -> float:
        return self.piece.stop - self.piece.start


def gravity(position: np.ndarray) -> np.ndarray:
    """The Earth's gravitational acceleration, with J2, at (fix, 3) positions, in m/s2."""
    radius = np.linalg.norm(position, axis=1, keepdims=True)
    oblate = 1.5 * J2 * (EQUATORIAL_RADIUS / radius) ** 2 * ([1, 1, 3] - 5 * (position[:, 2:] / radius) ** 2)
    return -GM * position / radius**3 * (1 + oblate)


def acceleration(position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The acceleration of free fall in the Earth-fixed frame: gravity, with the Coriolis and centrifugal terms."""
    return gravity(position) - np.cross(SPIN, 2 * velocity + np.cross(SPIN, position))


def inclination_deg(state: np.ndarray) -> np.ndarray:
    """The inclination of the orbit through each of (fix, 6) Earth-fixed states, in degrees."""
    pole = np.cross(state[:, :3], state[:, 3:] + np.cross(SPIN, state[:, :3]))
    return np.degrees(np.arctan2(np.hypot(pole[:, 0], pole[:, 1]), pole[:, 2]))


def eccentricity(position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """The eccentricity of the orbit through each of (fix, 3) Earth-fixed positions and velocities."""
    inertial, radius = velocity + np.cross(SPIN, position), np.linalg.norm(position, axis=1, keepdims=True)
    return np.linalg.norm(np.cross(inertial, np.cross(position, inertial)) / GM - position / radius, axis=1)


def without_strays(arcs: list[Arc]) -> tuple[list[Arc], float]:
    """The arcs that belong to one orbit, and the largest jump in metres that is left between them.

    The longest possible arc is trusted, and the others are judged from it outwards.
    """
    possible = [arc for arc in arcs if not arc.fault]
    if sum(arc.fixes for arc in possible) <= sum(arc.fixes for arc in arcs) / 10:  # too few to show the fault
        return arcs, 0.0
    main = int(np.argmax([arc.fixes for arc in possible]))
    (earlier, back), (later, ahead) = _followed(possible[main::-1]), _followed(possible[main:])
    return earlier[:0:-1] + later, max(back, ahead)


def _followed(arcs: list[Arc]) -> tuple[list[Arc], float]:
    """The arcs that follow on from the first, and the largest jump between them in metres.

    An arc that free fall cannot reach is dropped if it is brief, or if the orbit goes on after it.
    """
    kept, largest = arcs[:1], 0.0
    for arc, following in zip(arcs[1:], [*arcs[2:], None], strict=False):
        if not _same_orbit(arcs[0], arc):
            continue
        if jump := _jump(kept[-1], arc):
            brief = arc.fixes < arcs[0].fixes / 10 and (arc.duration < BASELINE or arc.fixes < FEW)
            if brief or (following and _jump(arc, following) and not _jump(kept[-1], following)):
                continue
        kept.append(arc)
        largest = max(largest, jump)
    return kept, largest


def _same_orbit(one: Arc, other: Arc) -> bool:
    """Whether two arcs have about the same energy and inclination, which hold across any gap."""
    state = np.vstack([arc.piece.at(np.array([arc.piece.start + arc.duration / 2])) for arc in (one, other)])
    speed = np.linalg.norm(state[:, 3:] + np.cross(SPIN, state[:, :3]), axis=1)
    energy = speed**2 / 2 - GM / np.linalg.norm(state[:, :3], axis=1)
    allowed = 50 + _speed_error(one) + _speed_error(other)  # m/s, with room for the Earth's flattening and for burns
    return max(np.ptp(energy) / speed[0], np.radians(np.ptp(inclination_deg(state))) * speed[0]) < allowed


def _jump(one: Arc, other: Arc) -> float:
    """The metres by which free fall from the better known arc misses the other; zero if their errors explain it."""
    known, other = sorted((one, other), key=_speed_error)
    ahead = known.piece.start < other.piece.start
    start, stop = (known.piece.stop, other.piece.start) if ahead else (known.piece.start, other.piece.stop)
    if (gap := abs(stop - start)) > _LONGEST_COAST:
        return 0.0
    reached = _coast(known.piece.at(np.array([start])), stop - start)
    miss = float(np.linalg.norm((reached - other.piece.at(np.array([stop])))[0, :3]))
    return miss if miss > _JUMP + 10 * max(known.noise, other.noise) + gap * _speed_error(known) else 0.0


def likely_noise(noise: float, fixes: int) -> float:
    """The noise to allow for in metres: the measured noise, with a floor that is higher for a few fixes."""
    return max(noise, 50.0 if fixes < FEW else 5.0)


def _speed_error(arc: Arc) -> float:
    """The most that the velocity at an arc's end may be off, in m/s."""
    return (50 if arc.fixes < 4 else 5) + 50 * likely_noise(arc.noise, arc.fixes) / arc.duration


def _coast(state: np.ndarray, seconds: float) -> np.ndarray:
    """The position and velocity that a (1, 6) Earth-fixed state reaches after `seconds` of free fall."""
    from scipy.integrate import solve_ivp

    def rate(_: float, now: np.ndarray) -> np.ndarray:
        return np.append(now[3:], acceleration(now[None, :3], now[None, 3:]))

    return solve_ivp(rate, (0, seconds), state[0], rtol=1e-7, atol=0.1, first_step=min(abs(seconds), 60)).y[:, -1]
