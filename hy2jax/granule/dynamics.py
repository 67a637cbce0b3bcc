"""How a satellite moves, as a judge of whether fixes can be right."""

from typing import NamedTuple

import numpy as np

from hy2jax.granule.series import Piece
from hy2jax.model.ellipsoid import EARTH_RATE, EQUATORIAL_RADIUS, GM

_J2 = 1.08262668e-3
_SPIN = np.array([0, 0, EARTH_RATE])
_BASELINE = 60.0  # s between the fixes that give an acceleration
_LEAST_NOISE = 5.0  # m, for a few fixes cannot show their own
_UNMODELLED = 0.03  # m/s2: more than any thruster, or any force but those below
_JUMP = 1000.0  # m
_LONGEST_COAST = 2000.0  # s


class Arc(NamedTuple):
    """An unbroken stretch of orbit, its fixes' noise in metres, and what is impossible about it, if anything."""

    piece: Piece
    noise: float
    fault: str

    @property
    def duration(self) -> float:
        return self.piece.stop - self.piece.start


def gravity(position: np.ndarray) -> np.ndarray:
    """The Earth's pull, with its flattening, at (fix, 3) positions."""
    radius = np.linalg.norm(position, axis=1, keepdims=True)
    oblate = 1.5 * _J2 * (EQUATORIAL_RADIUS / radius) ** 2 * ([1, 1, 3] - 5 * (position[:, 2:] / radius) ** 2)
    return -GM * position / radius**3 * (1 + oblate)


def acceleration(position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Of free fall, as seen from the turning Earth."""
    return gravity(position) - np.cross(_SPIN, 2 * velocity + np.cross(_SPIN, position))


def inclination_deg(state: np.ndarray) -> np.ndarray:
    """Of the orbit through each of (fix, 6) Earth-fixed states."""
    pole = np.cross(state[:, :3], state[:, 3:] + np.cross(_SPIN, state[:, :3]))
    return np.degrees(np.arctan2(np.hypot(pole[:, 0], pole[:, 1]), pole[:, 2]))


def motion_fault(time: np.ndarray, position: np.ndarray, noise: float) -> str:
    """Why these fixes cannot be of a satellite in the Earth-fixed frame, or "" if they can."""
    if len(time) < 3:
        return ""
    stride = int(np.clip(_BASELINE * len(time) / (time[-1] - time[0]), 1, (len(time) - 1) // 2))
    middle = np.linspace(stride, len(time) - 1 - stride, 32).astype(int)
    before, after = (np.abs(time[middle + step] - time[middle])[:, None] for step in (-stride, stride))
    place = position[middle]
    arriving, leaving = (place - position[middle - stride]) / before, (position[middle + stride] - place) / after
    seen = 2 * (leaving - arriving) / (before + after)
    velocity = (arriving * after + leaving * before) / (before + after)
    pull = np.linalg.norm(gravity(place), axis=1, keepdims=True)
    turn = np.sqrt(pull / np.linalg.norm(place, axis=1, keepdims=True))  # radians a second
    truncation = pull * turn * (turn * np.maximum(before, after) ** 2 / 6 + np.abs(after - before) / 2)
    allowed = _UNMODELLED + truncation + 10 * max(noise, _LEAST_NOISE) / (before * after)
    fixed, inertial = (
        np.linalg.norm(seen - force, axis=1, keepdims=True) for force in (acceleration(place, velocity), gravity(place))
    )
    if np.median(fixed / allowed) > 1 > np.median(inertial / allowed) and np.median(fixed) > 3 * np.median(inertial):
        return "the positions move as in an inertial frame, but must be Earth-fixed"
    if np.median(fixed / (allowed + 0.02 * pull)) > 1:
        return "the positions do not move as a satellite does; check the axes' order and signs, and the units"
    return ""


def without_strays(arcs: list[Arc]) -> tuple[list[Arc], float]:
    """The arcs that belong to one orbit, and the largest jump in metres that is left between them.

    An arc is a stray if it is impossible while others are not, if the orbit leaves for it and comes back, or if it
    is brief and cannot be reached from its neighbour.
    """
    possible = [arc for arc in arcs if not arc.fault]
    if sum(arc.duration for arc in possible) < sum(arc.duration for arc in arcs) / 10:  # too brief to show the fault
        return arcs, 0.0
    kept: list[Arc] = []
    for arc in possible:
        if kept and _jump(kept[-1], arc):
            last = kept[-1]
            returns = len(kept) > 1 and last.duration < kept[-2].duration + arc.duration and not _jump(kept[-2], arc)
            if returns or last.duration < min(arc.duration / 10, _BASELINE):
                kept.pop()
            elif arc.duration < min(last.duration / 10, _BASELINE):
                continue
        kept.append(arc)
    return kept, max(map(_jump, kept[:-1], kept[1:]), default=0.0)


def _jump(earlier: Arc, later: Arc) -> float:
    """How far free fall from the longer arc misses the other; zero if by no more than their errors explain."""
    ends = [(earlier, earlier.piece.stop), (later, later.piece.start)]
    (other, stop), (known, start) = sorted(ends, key=lambda end: end[0].duration)
    if (gap := abs(stop - start)) > _LONGEST_COAST:
        return 0.0
    reached = _coast(known.piece.at(np.array([start])), stop - start)
    miss = float(np.linalg.norm((reached - other.piece.at(np.array([stop])))[0, :3]))
    noise = max(earlier.noise, later.noise, _LEAST_NOISE)
    return miss if miss > _JUMP + 10 * noise + gap * (5 + 20 * noise / known.duration) else 0.0


def _coast(state: np.ndarray, seconds: float) -> np.ndarray:
    from scipy.integrate import solve_ivp

    def rate(_: float, now: np.ndarray) -> np.ndarray:
        return np.append(now[3:], acceleration(now[None, :3], now[None, 3:]))

    return solve_ivp(rate, (0, seconds), state[0], rtol=1e-7, atol=0.1, first_step=min(abs(seconds), 60)).y[:, -1]
